"""The market's response to a policy, and its derivatives: for the search, the proof and sensitivities.

With the market's conditions F(y, p) = 0, an outcome O(y, p) moves by O_p - O_y F_y^-1 F_p. F_y and F_p come
from land's linearisation and autograd gives the rest, so nothing here knows a mechanism.

The response has a kink wherever a limit only just binds. So near one, the limit's shadow price counts as one
more coordinate and its slack as one more value, and in those terms everything is smooth.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import autograd
import autograd.numpy as anp
import numpy as np
import pandas as pd
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from rbsm_opt.land.arithmetic import constant, quietly
from rbsm_opt.land.arrow import derivative
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, Mask, Positions
from rbsm_opt.land.formulations.newton import Newton, Steps
from rbsm_opt.land.jacobian import REGULARISER, Jacobian, Linearisation
from rbsm_opt.land.system import ACCEPTED, State, inequalities
from rbsm_opt.policy.criteria import TOLERANCE
from rbsm_opt.policy.selection import picking
from rbsm_opt.policy.space import DecisionSpace

EXACT = 1e-11  # the proof takes differences of outcomes, so equilibria are solved almost to rounding
ALMOST = 1e-3  # of a price and a slack
ROUNDING = 1e-12  # in a slope
MOST_COLOURS = 70  # of subsidies; with more, each product with their derivatives is a pass of its own
FEW = 8  # outcomes of single zones, up to which each has its own backward pass


@dataclass(frozen=True, eq=False)
class Response:
    """From coordinates (decisions, then the kinks' prices) to values (outcomes, then the kinks' slacks)."""

    space: DecisionSpace
    outcomes: Callable[[City], Array]
    kinks: Positions = field(default_factory=lambda: np.zeros(0, np.intp))  # in `Point.vector`
    zones: Positions | None = None  # for each outcome, the one zone whose market it depends on, or -1

    def values(self, state: State) -> Array:
        return np.append(self.outcomes(state.city), state.residuals.vector()[self.kinks])


class Derivatives:
    """Of a response's values by its coordinates, at an equilibrium. Limits with `slack` keep a price of 0."""

    @quietly
    def __init__(self, response: Response, state: State, decisions: Array, slack: Mask | None = None) -> None:
        self.response, self.state, self.decisions = response, state, decisions
        self._unknowns, self._limit = state.point.vector(), inequalities(state.economy)
        # A move keeps each condition that `responds`. Of the others, it keeps or sets the price.
        is_given = self._limit & (self._unknowns <= state.residuals.vector() if slack is None else slack)
        is_given[response.kinks] = True
        self._responds, self._on_price = 1.0 - is_given, np.maximum(is_given, REGULARISER * self._limit)
        linear = Linearisation(state)
        self.jacobian, self._linear = linear.jacobian(), linear
        self._matrix = self.jacobian.combined(self._responds, self._on_price)
        self.of_city = np.arange(len(is_given)) >= len(is_given) - linear.colouring.border
        self._adjoints: Array | None = None  # [unknown, value]

    @quietly
    def matrix(self) -> Array:
        """[value, coordinate]: by adjoints, or by a pass for each column if that is less work."""
        kinks, n, zones = self.response.kinks, len(self._unknowns), self.response.zones
        zones = np.full(len(self._backward[1]), -1) if zones is None else zones
        zonal, width = zones >= 0, len(self.decisions) + len(kinks)
        shared = 2 + ranks(zones[zonal]).max(initial=0) if zonal.sum() > FEW else np.inf  # passes
        if self.state.economy.nests or self.state.economy.clearance or self.response.space.curves:
            shared = np.inf  # zones have more in common than that pass knows
        if not len(zones) + len(kinks):
            return np.zeros((0, width))
        if (~zonal).sum() + min(zonal.sum(), shared) > 3 * width:  # a column costs about three rows
            return self._columns(width)
        partials = np.zeros((len(zones) + len(kinks), n + len(self.decisions)))
        if zonal.sum() <= shared:
            zonal[:] = False
        else:
            partials[: len(zones)] = _zonal_partials(self.response, zones, self._linear, self.decisions)
        for row in np.flatnonzero(~zonal).tolist():
            partials[row] = self._backward[0](np.eye(1, len(zones), row)[0])
        on_slacks = np.zeros((n, len(partials)))
        on_slacks[kinks, len(zones) + np.arange(len(kinks))] = 1.0
        self._adjoints = self._adjoint(partials.T, on_slacks)
        return self._slopes(partials.T, on_slacks, self._adjoints).T

    @quietly
    def gradient(self, weights: Array, move: Array) -> Array:
        """The slopes of `weights @ values`, a very short move away, where the first order will do.

        It takes one pass over the Lagrangian there. The Jacobian here corrects the adjoint for what is left.
        """
        adjoint, slopes = self.lagrangian(weights)
        moved = self.reduced(slopes(self.lifted(move)))
        moved[len(self.decisions) :] += adjoint[self.response.kinks]
        return moved

    @quietly
    def lagrangian(self, weights: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The adjoint of `weights @ values`, and the Lagrangian's slopes after a `lifted` move.

        The city's conditions are stated without their logarithms, so that it is a sum over zones.
        """
        kinks, n = self.response.kinks, len(self._unknowns)
        on_outcomes, on_slacks = weights[: len(weights) - len(kinks)], np.zeros(n)
        on_slacks[kinks] = weights[len(on_outcomes) :]
        if self._adjoints is None:
            adjoint = self._adjoint(self._backward[0](on_outcomes), on_slacks)
        else:
            adjoint = self._adjoints @ weights
        here, logarithm = self.state.residuals.vector(), 1.0 * (self.of_city & ~self._limit)

        def value(both: Array) -> Array:
            state, outcomes = self._traced(both)
            residuals = state.residuals.vector()
            scale = 1 + logarithm * (constant(residuals) - here)
            on_residuals = (on_slacks - self._responds * adjoint) * scale
            priced = anp.dot(on_residuals, residuals) - anp.dot(self._on_price * adjoint, both[:n])
            return anp.dot(on_outcomes, outcomes) + priced

        centre = np.append(self._unknowns, self.decisions)
        return adjoint, quietly(lambda move: autograd.grad(value)(centre + move))

    def lifted(self, move: Array) -> Array:
        """A move of the coordinates, as one of the unknowns and the decisions."""
        return np.concatenate([self.along(move)[0], move[: len(self.decisions)]])

    def reduced(self, partials: Array) -> Array:
        """The transpose of that: slopes by the coordinates, from those by the unknowns and the decisions."""
        none = np.zeros(partials[: len(self._unknowns)].shape)
        return self._slopes(partials, none, self._adjoint(partials, none))

    def factors(self, matrix: Array) -> tuple[Array, Array, Array]:
        """The `matrix` as A + B C, with as few entries as may be.

        C is the city's residuals while each zone answers alone, and A has the values then. So A has only a
        block for each zone, unless zones have more in common than the city's unknowns.
        """
        if self._adjoints is not None and len(matrix) > self.of_city.sum():
            alone, border = self.of_zones(), self.of_city.sum()
            city = np.eye(len(self.of_city), border, border - len(self.of_city)) * self._responds[:, None]
            none = np.zeros((len(city) + len(self.decisions), border))
            by_city = -self._adjoints[self.of_city].T
            residuals = alone._slopes(none, city, alone._adjoint(none, city)).T
            direct = matrix - by_city @ residuals
            direct[np.abs(direct) < ROUNDING] = 0.0
            if np.count_nonzero(direct) + by_city.size + residuals.size < matrix.size:
                return direct, by_city, residuals
        return matrix, matrix[:, :0], matrix[:0]

    def of_zones(self) -> "Derivatives":
        """The same, for zones that each answer alone while the city's unknowns stand still."""
        alone = copy(self)
        vars(alone).pop("_transposed", None)
        alone._forcing, alone._responds = self._forcing, self._responds * ~self.of_city
        alone._matrix = self._matrix.combined(1.0 * ~self.of_city, 1.0 * self.of_city)
        return alone

    @quietly
    def along(self, move: Array) -> tuple[Array, Array]:
        """How a move of the coordinates shifts the unknowns, and the residuals at given unknowns."""
        decisions, prices = np.split(move, [len(self.decisions)])
        forced = self._forcing @ decisions
        wanted = (-self._responds * forced.T).T
        wanted[self.response.kinks] = prices
        return self._matrix.solve(wanted), forced

    def equilibrium(self, decisions: Array, prices: Array | float = 0.0) -> State:
        """Under other decisions, by Newton's method from where the slopes expect it. It may not converge.

        `prices` is the rise that is expected in those of the kinks.
        """
        move = np.append(decisions - self.decisions, prices + np.zeros(len(self.response.kinks)))
        guess = self._unknowns + self.along(move)[0]
        start = self.state.point.like(np.where(self._limit, guess.clip(0), guess))
        economy = self.response.space.economy_at(decisions)
        steps = Steps(State(economy, start).balanced(), slopes=self.jacobian)
        for _ in range(Newton.patience):
            error = steps.state.error
            if not EXACT < error < np.inf or not steps.advance() or error / 2 < steps.state.error <= ACCEPTED:
                break
        return steps.state

    def _columns(self, width: int) -> Array:
        """The `matrix`, by a forward pass for each coordinate."""
        shifts, forced = self.along(np.eye(width))
        forward = autograd.make_jvp(self._outcomes)(np.append(self._unknowns, self.decisions))
        outcomes = [forward(move)[1] for move in np.vstack([shifts, np.eye(len(self.decisions), width)]).T]
        return np.vstack([np.transpose(outcomes), (self.jacobian @ shifts + forced)[self.response.kinks]])

    def _adjoint(self, partials: Array, on_slacks: Array) -> Array:
        by_slacks = self.jacobian.T @ on_slacks if on_slacks.any() else 0.0
        return self._transposed.solve(partials[: len(self._unknowns)] + by_slacks)

    def _slopes(self, partials: Array, on_slacks: Array, adjoint: Array) -> Array:
        by_market = self._forcing.T @ (on_slacks - (self._responds * adjoint.T).T)
        return np.concatenate([partials[len(self._unknowns) :] + by_market, adjoint[self.response.kinks]])

    def _traced(self, both: Array) -> tuple[State, Array]:
        space, n = self.response.space, len(self._unknowns)
        state = State(space.economy_at(both[n:]), self.state.point.like(both[:n]))
        return state, self.response.outcomes(state.city)

    def _outcomes(self, both: Array) -> Array:
        return anp.concatenate([self._traced(both)[1], both[:0]])  # traced even if constant

    @cached_property
    def _transposed(self) -> Jacobian:
        return self._matrix.T

    @cached_property
    def _forcing(self) -> LinearOperator:
        return _forcing(self.response.space, self._linear, self.decisions)

    @cached_property
    def _backward(self) -> tuple[Callable[[Array], Array], Array]:
        return autograd.make_vjp(self._outcomes)(np.append(self._unknowns, self.decisions))


def kinks_of(
    space: DecisionSpace, state: State, decisions: Array, reach: Array | float, most: int | None = None
) -> Positions:
    """The limits that are almost on their kinks, the `most` nearest of those whose price and slack are both
    within `reach` of that, and binding twins that a decision can part.
    """
    prices, slacks, limit = state.point.vector(), state.residuals.vector(), inequalities(state.economy)
    distances = np.where(limit, np.maximum(prices, slacks), np.inf)
    is_near = distances <= reach + ALMOST
    kinks = is_near & (distances <= np.sort(distances[is_near])[:most].max(initial=ALMOST))
    if space.on_room.nnz:
        response = Response(space, lambda city: city.levels)
        derivatives = Derivatives(response, state, decisions, slacks > TOLERANCE)
        shift, _ = derivatives.along(np.random.default_rng(0).normal(size=len(decisions)))
        kinks |= np.abs(shift) > 1e-3 / REGULARISER
    return np.flatnonzero(limit & kinks)


# Partial derivatives that zones share a pass for, since each zone's part depends on that zone alone


def ranks(zones: Positions) -> Positions:
    """Each member's place among those of its zone."""
    return np.asarray(pd.Series(zones).groupby(zones).cumcount(), np.intp)


def _forcing(space: DecisionSpace, linear: Linearisation, decisions: Array) -> LinearOperator:
    """The residuals by the decisions, at given unknowns."""
    state, n_colours = linear.state, space.colours.max(initial=-1) + 1
    is_plain = not (space.curves or n_colours > MOST_COLOURS or linear.terms_reach)
    if not is_plain or _terms_see_policy(space, state, decisions):
        return derivative(lambda x: State(space.economy_at(x), state.point).residuals.vector(), decisions)
    by_limits = space.on_room
    if by_limits.nnz:
        limits = state.economy.zone_limits, state.economy.joint_limits
        slope = autograd.elementwise_grad(lambda room, one: replace(one, room=room).slack(state.flows))
        zone, joint = (slope(one.room, one) for one in limits)
        by_limits = by_limits * space.of_prices(zone, joint, 0.0)[:, None]
    if not n_colours:
        return aslinearoperator(by_limits)
    return aslinearoperator(by_limits) + linear.forcing(space.patterns()) @ aslinearoperator(space.in_zones)


def _terms_see_policy(space: DecisionSpace, state: State, decisions: Array) -> bool:
    """Whether a mechanism reads the subsidies or the limits themselves, in `city.data`."""
    if state.economy.holds_terms:
        return False
    other = space.economy_at(decisions + np.random.default_rng(0).random(len(decisions))).data
    moved = State(replace(state.economy, data=other), state.point, state.auction)
    return not np.array_equal(moved.condition("terms"), state.condition("terms"))


def _zonal_partials(response: Response, zones: Positions, linear: Linearisation, decisions: Array) -> Array:
    """[outcome, unknown or decision], for the outcomes of single `zones`. The other rows are 0.

    One backward pass serves an outcome of each zone. What the zones have in common is told apart by giving
    each its own levels, profits and b3.
    """
    state, space, economy = linear.state, response.space, response.space.economy
    gaps, n_zones = np.reshape(state.rent_gaps, (-1, 1, 1)), len(economy.stock)
    unknowns = state.point.vector()
    own = len(unknowns) - linear.colouring.border  # the zones' unknowns come first

    def traced(inputs: tuple[Array, ...]) -> Array:
        vector, levels, b3, effects = *inputs[:3], (inputs[3], inputs[4], inputs[5])
        point = replace(state.point.like(anp.concatenate([vector, unknowns[own:]])), levels=levels)
        apart = State(economy.with_policy(*effects), point)
        city = apart.given(rent_gaps=b3).city
        city.levels, city.counts = state.city.levels, state.city.counts  # no outcome of one zone reads them
        return anp.concatenate([response.outcomes(city), anp.array(apart.rent_gaps)])

    levels = np.tile(state.point.levels, (n_zones, 1, 1))
    inputs = unknowns[:own], levels, np.tile(gaps, (n_zones, 1)), *space.effects(decisions)
    backward, values = autograd.make_vjp(traced)(inputs)
    sizes = own, economy.data.bids.size, economy.costs.size
    of_cells = [*(np.arange(n_zones).repeat(n // n_zones) for n in sizes), economy.data.regulations.zone]

    def by_zone(rows: Positions) -> tuple[Array, Array]:
        """Each zone's part in the slopes of the sum of these rows, and in their slopes by b3."""
        by_own, by_levels, by_b3, *by_effects = backward(1.0 * np.bincount(rows, minlength=len(values)))
        by_log_new = by_effects[1].reshape(n_zones, 1, -1) / economy.data.lambda_
        by_city = linear.colouring.spread(by_levels, by_log_new @ linear.direct[..., linear.colouring.own :])
        parts = [
            (picking(cells, n_zones) * slopes.reshape(-1, 1)).T
            for cells, slopes in zip(of_cells, (by_own, *by_effects), strict=True)
        ]
        by_decisions = parts[1] @ space.on_bids + parts[2] @ space.on_profits + parts[3] @ space.on_limits
        return np.hstack([parts[0].toarray(), by_city[:, 0], by_decisions.toarray()]), by_b3[..., 0].T

    partials = np.zeros((len(zones), len(unknowns) + len(decisions)))
    on_gaps = np.zeros((len(zones), len(gaps)))
    colours = np.where(zones >= 0, ranks(zones), -1)
    for colour in range(colours.max() + 1):
        rows = np.flatnonzero(colours == colour)
        partials[rows], on_gaps[rows] = (part[zones[rows]] for part in by_zone(rows))
    for group in np.flatnonzero(on_gaps.any(axis=0)):
        partials += np.outer(on_gaps[:, group], by_zone(np.array([len(zones) + group]))[0].sum(axis=0))
    return partials
