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
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, Mask, Positions
from rbsm_opt.land.jacobian import REGULARISER, Jacobian, Linearisation, jacobian
from rbsm_opt.land.system import ACCEPTED, Point, State, inequalities
from rbsm_opt.policy.criteria import TOLERANCE
from rbsm_opt.policy.instruments import DecisionSpace
from rbsm_opt.policy.selection import picking

EXACT = 1e-12  # IPOPT takes differences of outcomes, so equilibria are solved almost to rounding
MOST_COLOURS = 70  # of subsidies; with more, each product with their derivatives is a pass of its own
FEW = 8  # outcomes of single zones, up to which each has its own backward pass


@dataclass(frozen=True, eq=False)
class Response:
    """From coordinates (decisions, then the kinks' prices) to values (outcomes, then the kinks' slacks)."""

    space: DecisionSpace
    outcomes: Callable[[City], Array]
    kinks: Positions = field(default_factory=lambda: np.zeros(0, np.intp))  # in `Point.vector`
    smoothing: float = 0.0  # the product of each other limit's shadow price and its slack
    zones: Positions | None = None  # for each outcome, the one zone whose market it depends on, or -1

    def values(self, state: State) -> Array:
        return np.append(self.outcomes(state.city), state.residuals.vector()[self.kinks])

    @quietly
    def equilibrium(self, coordinates: Array, start: Point, slopes: Jacobian | None = None) -> State | None:
        """By Newton's method from a point nearby, with the kinks' prices as given.

        A Jacobian, such as the `slopes` at the start, serves as long as each step with it gains a digit.
        """
        decisions, prices = np.split(coordinates, [len(self.space.scale)])
        economy, unknowns, limit = (
            self.space.economy_at(decisions),
            start.vector(),
            inequalities(self.space.economy),
        )
        unknowns[self.kinks] = prices
        state = State(economy, start.like(unknowns)).balanced()
        rows = self._conditions(state, limit)
        for _ in range(50):
            if not EXACT < (error := np.linalg.norm(rows[0])) < np.inf:
                break
            is_last_resort, slopes = slopes is None or error < 100 * EXACT, slopes or jacobian(state)
            try:
                step = slopes.combined(*rows[1:]).solve(-rows[0])
            except np.linalg.LinAlgError:
                return None
            for length in 0.4 ** np.arange(10 if error > ACCEPTED and is_last_resort else 1):
                trial = State(economy, start.like(state.point.vector() + length * step)).balanced()
                if (left := np.linalg.norm((after := self._conditions(trial, limit))[0])) < error:
                    state, rows = trial, after
                    break
            if is_last_resort and not left < error:
                break
            slopes = slopes if left < error / 10 or left < 100 * EXACT else None
        return state if np.linalg.norm(rows[0]) <= ACCEPTED else None

    def _conditions(self, state: State, limit: Mask) -> Array:
        """Residuals, with Fischer and Burmeister's smoothed function for limits, and its two slopes."""
        price, slack = state.point.vector(), state.residuals.vector()
        length = np.sqrt(price**2 + slack**2 + 2 * self.smoothing + 1e-300)
        rows = np.where(
            limit, [price + slack - length, 1 - slack / length, 1 - price / length + REGULARISER], 0.0
        )
        rows[0, ~limit], rows[1, ~limit], rows[:, self.kinks] = slack[~limit], 1.0, [[0.0], [0.0], [1.0]]
        return rows


class Derivatives:
    """Of a response's values by its coordinates, at an equilibrium. Limits with `slack` keep a price of 0."""

    @quietly
    def __init__(self, response: Response, state: State, decisions: Array, slack: Mask | None = None) -> None:
        self.response, self.state, self.decisions = response, state, decisions
        prices, slacks, self._limit = (
            state.point.vector(),
            state.residuals.vector(),
            inequalities(state.economy),
        )
        self._unknowns, self._slack = prices, prices <= slacks if slack is None else slack
        linear, (self._responds, on_price) = Linearisation(state), self._weights(prices, slacks)
        self.jacobian, self._linear = linear.jacobian(), linear
        self._matrix = self.jacobian.combined(self._responds, on_price)
        self.of_city = np.arange(len(prices)) >= len(prices) - linear.colouring.border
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
        if (~zonal).sum() + min(zonal.sum(), shared) > 3 * width:  # a column costs about three rows
            return self._columns(np.eye(width))
        partials = np.zeros((len(zones) + len(kinks), n + len(self.decisions)))
        if zonal.sum() <= shared:
            zonal[:] = False
        else:
            partials[: len(zones)] = _zonal_partials(
                self.response.space, self.response.outcomes, zones, self._linear, self.decisions
            )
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
            responds, on_price = self._weights(constant(both)[:n], constant(residuals))
            on_residuals = (on_slacks - responds * adjoint) * (1 + logarithm * (constant(residuals) - here))
            return (
                anp.dot(on_outcomes, outcomes)
                + anp.dot(on_residuals, residuals)
                - anp.dot(on_price * adjoint, both[:n])
            )

        return adjoint, quietly(
            lambda move: autograd.grad(value)(np.append(self._unknowns, self.decisions) + move)
        )

    def lifted(self, move: Array) -> Array:
        """A move of the coordinates, as one of the unknowns and the decisions."""
        return np.concatenate([self.along(move)[0], move[: len(self.decisions)]])

    def reduced(self, partials: Array) -> Array:
        """The transpose of that: slopes by the coordinates, from those by the unknowns and the decisions."""
        none = np.zeros(partials[: len(self._unknowns)].shape)
        return self._slopes(partials, none, self._adjoint(partials, none))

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
        return self.shift(forced, prices), forced

    def shift(self, forced: Array, prices: Array | float = 0.0) -> Array:
        """The change in the unknowns that undoes one in the residuals, as the kinks' prices move."""
        wanted = (-self._responds * forced.T).T
        wanted[self.response.kinks] = prices
        return self._matrix.solve(wanted)

    @quietly
    def of_outcomes(self, shift: Array, decisions: Array) -> Array:
        """How the outcomes change with the unknowns and the decisions."""
        here = np.append(self._unknowns, self.decisions)
        return autograd.make_jvp(self._outcomes)(here)(np.append(shift, decisions))[1]

    def _columns(self, moves: Array) -> Array:
        shifts, forced = self.along(moves)
        outcomes = map(self.of_outcomes, shifts.T, moves[: len(self.decisions)].T)
        return np.vstack(
            [np.transpose(list(outcomes)), (self.jacobian @ shifts + forced)[self.response.kinks]]
        )

    def _adjoint(self, partials: Array, on_slacks: Array) -> Array:
        by_unknowns = partials[: len(self._unknowns)]
        return self._transposed.solve(
            by_unknowns + self.jacobian.T @ on_slacks if on_slacks.any() else by_unknowns
        )

    def _slopes(self, partials: Array, on_slacks: Array, adjoint: Array) -> Array:
        through_market = self._forcing.T @ (on_slacks - (self._responds * adjoint.T).T)
        return np.concatenate(
            [partials[len(self._unknowns) :] + through_market, adjoint[self.response.kinks]]
        )

    def _weights(self, prices: Array, slacks: Array) -> tuple[Array, Array]:
        """Of each residual, and of each unknown, in the condition that a move must keep."""
        on_price = slacks / (prices + slacks) if self.response.smoothing else 1.0 * self._slack
        on_price[~self._limit], on_price[self.response.kinks] = 0.0, 1.0
        return 1 - on_price, np.maximum(on_price, REGULARISER * self._limit)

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
    space: DecisionSpace, state: State, decisions: Array, near: float, most: int | None = None
) -> Positions:
    """Limits whose price and slack are both `near` 0, and binding twins that a decision can part.

    Beyond the `most` nearest, only those count that are almost on their kinks.
    """
    prices, slacks, limit = state.point.vector(), state.residuals.vector(), inequalities(state.economy)
    distances = np.where(limit, np.maximum(prices, slacks), np.inf)
    kinks = distances <= min(near, max(np.sort(distances)[:most][-1], near / 100))
    if space.on_room.nnz:
        derivatives = Derivatives(
            Response(space, lambda city: city.levels), state, decisions, slacks > TOLERANCE
        )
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
    if (
        space.curves
        or n_colours > MOST_COLOURS
        or linear.terms_reach
        or _terms_see_policy(space, state, decisions)
    ):
        return _traced_forcing(space, state, decisions)
    by_limits = space.on_room
    if by_limits.nnz:
        limits = state.economy.zone_limits, state.economy.joint_limits
        slope = autograd.elementwise_grad(lambda room, one: replace(one, room=room).slack(state.flows))
        zone, joint = (slope(one.room, one) for one in limits)
        by_limits = by_limits * space.of_prices(zone, joint, 0.0)[:, None]
    operator = aslinearoperator(by_limits)
    return (
        operator + linear.forcing(space.patterns()) @ aslinearoperator(space.in_zones)
        if n_colours
        else operator
    )


def _terms_see_policy(space: DecisionSpace, state: State, decisions: Array) -> bool:
    """Whether a mechanism reads the subsidies or the limits themselves, in `city.data`."""
    if state.economy.holds_terms:
        return False
    other = space.economy_at(decisions + np.random.default_rng(0).random(len(decisions))).data
    moved = State(replace(state.economy, data=other), state.point, state.auction)
    return not np.array_equal(moved.condition("terms"), state.condition("terms"))


def _traced_forcing(space: DecisionSpace, state: State, decisions: Array) -> LinearOperator:
    def residuals(policy: Array) -> Array:
        return State(space.economy_at(policy), state.point).residuals.vector()

    forward, (backward, _) = autograd.make_jvp(residuals)(decisions), autograd.make_vjp(residuals)(decisions)
    return LinearOperator(
        space.on_room.shape,
        lambda move: forward(move.ravel())[1],
        lambda weights: backward(weights.ravel()),
        dtype=float,
    )


def _zonal_partials(
    space: DecisionSpace,
    outcomes: Callable[[City], Array],
    zones: Positions,
    linear: Linearisation,
    decisions: Array,
) -> Array:
    """[outcome, unknown or decision], for the outcomes of single `zones`. The other rows are 0.

    One backward pass serves an outcome of each zone. What the zones have in common is told apart by giving
    each its own levels, profits and b3.
    """
    state, economy, n_zones = linear.state, space.economy, len(space.economy.stock)
    gaps = np.reshape(state.rent_gaps, (-1, 1, 1))
    unknowns = state.point.vector()
    own = len(unknowns) - linear.colouring.border  # the zones' unknowns come first

    def traced(inputs: tuple[Array, ...]) -> Array:
        vector, levels, b3, effects = *inputs[:3], (inputs[3], inputs[4], inputs[5])
        point = replace(state.point.like(anp.concatenate([vector, unknowns[own:]])), levels=levels)
        apart = State(economy.with_policy(*effects), point)
        city = apart.given(rent_gaps=b3).city
        city.levels, city.counts = state.city.levels, state.city.counts  # no outcome of one zone reads them
        return anp.concatenate([outcomes(city), anp.array(apart.rent_gaps)])

    levels = np.tile(state.point.levels, (n_zones, 1, 1))
    inputs = unknowns[:own], levels, np.tile(gaps, (n_zones, 1)), *space.effects(decisions)
    backward, values = autograd.make_vjp(traced)(inputs)
    sizes = own, economy.data.bids.size, economy.costs.size
    of_cells = [*(np.arange(n_zones).repeat(n // n_zones) for n in sizes), economy.data.regulations.zone]

    def by_zone(rows: Positions) -> tuple[Array, Array]:
        """Each zone's part in the slopes of the sum of these rows, and in their slopes by b3."""
        by_own, by_levels, by_b3, *by_effects = backward(
            np.bincount(rows, minlength=len(values)).astype(float)
        )
        by_log_new = by_effects[1].reshape(n_zones, 1, -1) / economy.data.lambda_
        by_city = linear.colouring.spread(by_levels, by_log_new @ linear.direct[..., linear.colouring.own :])
        parts = [
            (picking(cells, n_zones) * slopes.reshape(-1, 1)).T
            for cells, slopes in zip(of_cells, (by_own, *by_effects), strict=True)
        ]
        by_decisions = parts[1] @ space.on_bids + parts[2] @ space.on_profits + parts[3] @ space.on_limits
        return np.hstack([parts[0].toarray(), by_city[:, 0], by_decisions.toarray()]), by_b3[..., 0].T

    partials, on_gaps = (
        np.zeros((len(zones), len(unknowns) + len(decisions))),
        np.zeros((len(zones), len(gaps))),
    )
    colours = np.where(zones >= 0, ranks(zones), -1)
    for colour in range(colours.max() + 1):
        rows = np.flatnonzero(colours == colour)
        partials[rows], on_gaps[rows] = (part[zones[rows]] for part in by_zone(rows))
    for group in np.flatnonzero(on_gaps.any(axis=0)):
        partials += np.outer(on_gaps[:, group], by_zone(np.array([len(zones) + group]))[0].sum(axis=0))
    return partials
