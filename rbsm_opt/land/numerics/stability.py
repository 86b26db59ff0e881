"""Whether an equilibrium survives a small disturbance, and the paper's bounds (Appendix B)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land.inputs.data import Array
from rbsm_opt.land.numerics.jacobian import active_jacobian
from rbsm_opt.land.numerics.point import Point
from rbsm_opt.land.numerics.state import State


@dataclass(frozen=True)
class Stability:
    """Whether an equilibrium survives a small disturbance. Made by `LandResult.stability`.

    Each figure should be below 1. The spectral radius decides. The three bounds are the paper's, for its
    fixed-point algorithm: they look at one entry at a time and prove nothing.

    Attributes
    ----------
    spectral_radius : float
        The factor by which a small disturbance of attributes and costs grows from one period to the next.
    location_bound : float
        The largest response of a location probability to itself (eq. B4).
    supply_bound : float
        The same for supply (eq. B8).
    regulation_bound : float
        The same for the regulations' shadow prices (eq. B16).
    """

    spectral_radius: float
    location_bound: float
    supply_bound: float
    regulation_bound: float

    @property
    def stable(self) -> bool:
        """Whether `spectral_radius` is below 1."""
        return self.spectral_radius < 1


def stability_of(state: State) -> Stability:
    return Stability(
        spectral_radius(state), location_bound(state), supply_bound(state), regulation_bound(state)
    )


def spectral_radius(state: State) -> float:
    """How fast a disturbance of attributes and costs grows when the market clears on lagged values."""
    economy, point = state.economy, state.point
    if not (economy.tastes.any() or economy.adjusts_costs):
        return 0.0
    zeros = Point.zeros(economy)
    feedback = np.flatnonzero(
        replace(zeros, attributes=zeros.attributes + 1, adjustments=zeros.adjustments + 1).vector()
    )
    live = active_jacobian(state)
    frozen = active_jacobian(
        State(economy.lagging(1.0, point.attributes, point.adjustments), point, state.auction)
    )

    def next_period(disturbance: Array) -> Array:
        lagged = zeros.vector()
        lagged[feedback] = disturbance
        return disturbance - (live @ frozen.solve(lagged))[feedback]

    if len(feedback) <= 60:
        return float(np.abs(np.linalg.eigvals([next_period(row) for row in np.eye(len(feedback))])).max())
    start = np.random.default_rng(0).normal(size=len(feedback))
    if np.abs(next_period(start)).max() < 1e-12:  # ARPACK cannot start from a map that is zero
        return 0.0
    try:
        operator = LinearOperator((len(feedback),) * 2, next_period, dtype=float)
        return float(np.abs(eigs(operator, 2, v0=start, ncv=40, tol=1e-7, return_eigenvectors=False)).max())
    except ArpackNoConvergence:
        raise ConvergenceError("The spectral radius did not converge, so stability is unknown.") from None


def location_bound(state: State) -> float:
    """The largest |mu P delta b| of eq. B3: the response of a location probability to itself."""
    economy, winners, mix = state.economy, state.auction.winners, state.mix
    traits, weights = economy.neighbourhoods.of_agents, mix.shares[..., None] * mix.slopes()[:, None]
    tastes = np.tile(economy.tastes, 2)  # for each of an attribute's sums
    own = weights @ (tastes * traits).T
    rivals = (weights * state.auction.means(tastes)) @ traits.T
    return float(np.abs(winners * (own - rivals)).max())


def supply_bound(state: State) -> float:
    """The largest |lambda P delta r| of eq. B7: the response of an option's supply to itself."""
    economy, mix = state.economy, state.mix
    if not economy.layout.builds.any():
        return 0.0
    tastes = state.auction.means(economy.tastes)
    in_city = (state.new.sum(axis=2) / state.new.sum())[:, None] @ tastes * len(economy.totals[:1])
    response = mix.new_shares.sum(axis=2) * (mix.marginal() * (tastes - in_city)).sum(axis=2)
    return float(economy.ratio * np.abs(response).max())


def regulation_bound(state: State) -> float:
    """The largest ratio of the two sides of eq. B16, over the zones' upper limits that bind."""
    economy, binds = state.economy, state.point.zone_prices > state.residuals.zone_prices
    weights = economy.zone_limits.per_unit[binds]
    new = state.new.reshape(len(binds), -1)[np.nonzero(binds)[0]]
    mean = (weights * new).sum(axis=1) / state.new.sum()
    mean *= len(economy.totals[:1])  # the bound is on what rho passes on to other zones
    return float((mean / np.where(weights > 0, weights, np.inf).min(axis=1)).max(initial=0.0))
