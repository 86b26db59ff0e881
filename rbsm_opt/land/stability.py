"""Whether an equilibrium survives a small disturbance, and the paper's bounds (Appendix B).

A market that clears at given attributes and mechanisms' terms x brings about new ones, X(x). Neighbourhoods
drift by dx/dt = X(x) - x, so an equilibrium is stable unless an eigenvalue of dX/dx has a real part above 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land.arrow import Coupled
from rbsm_opt.land.data import Array
from rbsm_opt.land.jacobian import REGULARISER, jacobian
from rbsm_opt.land.system import Point, State, inequalities

Which = Literal["LM", "LR"]  # the largest magnitude, or the largest real part


@dataclass(frozen=True)
class Stability:
    """Whether an equilibrium survives a small disturbance. Made by `LandResult.stability`.

    The three bounds are the paper's, for its fixed-point algorithm: they look at one entry at a time and
    prove nothing.

    Attributes
    ----------
    spectral_radius : float
        The factor by which a small disturbance of attributes and terms grows from one period to the next,
        if each period clears on the last one's. Below 1 the equilibrium is stable.
    location_bound : float
        The largest response of a location probability to itself (eq. B4).
    supply_bound : float
        The same for supply (eq. B8).
    regulation_bound : float
        The same for the regulations' shadow prices (eq. B16).
    stable : bool
        Whether a disturbance dies away as neighbourhoods change gradually. It may do so with a radius
        above 1, where the feedback is negative and a whole period's response would overshoot.
    """

    spectral_radius: float
    location_bound: float
    supply_bound: float
    regulation_bound: float
    stable: bool


def stability_of(state: State, stable: bool) -> Stability:
    radius = abs(_leading_mode(state, "LM")[0])
    return Stability(radius, location_bound(state), supply_bound(state), regulation_bound(state), stable)


def growing_mode(state: State) -> tuple[float, Array] | None:
    """The rate and the direction of the disturbance that grows fastest. None where all die away."""
    if state.economy.nests:  # attachment damps the feedback, and without it the test is far less work
        held = State(replace(state.economy, holds_nests=True), state.point, state.auction)
        if _leading_mode(held, "LR")[0].real < 0.8:
            return None
    value, direction = _leading_mode(state, "LR")
    return (value.real - 1, direction) if value.real > 1 + 1e-6 else None


def _leading_mode(state: State, which: Which) -> tuple[complex, Array]:
    """The eigenvalue of dX/dx with the largest magnitude or real part, and a direction whose peak is 1."""
    economy, zeros = state.economy, Point.zeros(state.economy)
    if not (economy.tastes.any() or economy.terms.width):
        return 0.0, zeros.vector()
    is_feedback = replace(zeros, attributes=zeros.attributes + 1, terms=zeros.terms + 1).vector()
    feedback, limit = np.flatnonzero(is_feedback), inequalities(economy)
    slack = limit & (state.point.vector() <= state.residuals.vector())  # these keep their shadow prices at 0
    live = jacobian(state).combined(1.0 - slack, np.where(slack, 1.0, REGULARISER * limit))
    # The market at given feedback. Links other than the nests bear on the feedback's own rows alone.
    has_nests = economy.nests and not economy.holds_nests
    market = live.arrow if isinstance(live, Coupled) and not has_nests else live
    frozen = market.combined(1 - is_feedback, is_feedback)

    def in_point(disturbance: Array) -> Array:
        return np.bincount(feedback, disturbance, len(is_feedback))

    def next_period(disturbance: Array) -> Array:
        return disturbance - (live @ frozen.solve(in_point(disturbance)))[feedback]

    values, vectors = _eigenpairs(next_period, len(feedback), which)
    best = np.argmax(values.real if which == "LR" else np.abs(values))
    direction = (vectors[:, best] / max(vectors[:, best], key=abs)).real
    # The sign goes by the zones' names. Welfare, or the side of the start, would flip under a small policy
    # in a nearly symmetric city, and the jump would pass for the policy's effect.
    by_zone = direction.reshape(len(economy.stock), -1)[economy.data.zones.argsort()]
    side = by_zone.ravel() @ np.arange(1.0, len(direction) + 1) ** -0.5
    return complex(values[best]), in_point(direction if side >= 0 else -direction)


def _eigenpairs(times: Callable[[Array], Array], size: int, which: Which) -> tuple[Array, Array]:
    """Some of a linear map's, among which is the leading one."""
    start = np.random.default_rng(0).normal(size=size)
    if np.abs(times(start)).max() < 1e-12:  # ARPACK cannot start from a map that is zero
        return np.zeros(1), start[:, None]
    if size <= 60:
        return np.linalg.eig(np.transpose([times(row) for row in np.eye(size)]))
    # ARPACK's tolerance is relative, so a rightmost eigenvalue near 0 must be shifted to meet it.
    shift = 1.0 if which == "LR" else 0.0
    operator = LinearOperator((size, size), lambda x: times(x) + shift * x, dtype=float)
    try:  # every solve asks for the real part, and a rough one will do where it is far below 1
        for tolerance, basis in [(3e-3, 20), (1e-7, 40)] if which == "LR" else [(1e-7, 40)]:
            values, vectors = eigs(operator, 2, which=which, v0=start, ncv=basis, tol=tolerance)
            if values.real.max() - shift < 0.8:
                break
    except ArpackNoConvergence:
        remedy = "Try slightly different tastes or mechanisms."
        raise ConvergenceError(f"The test of stability did not converge. {remedy}") from None
    return values - shift, vectors


def location_bound(state: State) -> float:
    """The largest |mu P delta b| of eq. B3: the response of a location probability to itself."""
    economy, winners, mix = state.economy, state.winners, state.mix
    traits, weights = economy.neighbourhoods.of_agents, mix.shares[..., None] * mix.slopes()[:, None]
    tastes = np.tile(economy.tastes, 2)  # for each of an attribute's sums
    own = weights @ (tastes * traits).T
    rivals = (weights * state.mean_of(tastes)) @ traits.T
    return float(np.abs(winners * (own - rivals)).max())


def supply_bound(state: State) -> float:
    """The largest |lambda P delta r| of eq. B7: the response of an option's supply to itself."""
    economy, mix = state.economy, state.mix
    if not economy.layout.builds.any():
        return 0.0
    tastes = state.mean_of(economy.tastes)
    in_city = (state.new.sum(axis=2) / state.new.sum())[:, None] @ tastes * len(economy.totals[:1])
    response = mix.new_shares.sum(axis=2) * (mix.marginal() * (tastes - in_city)).sum(axis=2)
    return float(economy.ratio * np.abs(response).max())


def regulation_bound(state: State) -> float:
    """The largest ratio of the two sides of eq. B16, over the zones' upper limits that bind."""
    economy, binds = state.economy, state.point.zone_prices > state.residuals.zone_prices
    weights, new = economy.zone_limits.per_unit, state.flows.reshape(len(binds), 1, -1)
    mean = (weights * new).sum(axis=2) / state.flows.sum() * bool(economy.totals.size)  # rho passes it on
    ratios = mean / weights.min(axis=2, where=weights > 0, initial=np.inf)
    return float(ratios[binds].max(initial=0.0))
