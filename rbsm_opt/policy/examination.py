"""A point counts as a local maximum only once evaluations around it bear that out.

Nothing is taken from the solver but the point. The slopes are tested against differences, the multipliers are
worked out from those slopes, and points nearby are tried. A problem may have *kinks*: pairs of a price and a
slack, both >= 0, of which one is 0. The price counts as a coordinate and the slack as a function.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import nnls

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land.data import Array, Mask, Positions
from rbsm_opt.land.solving import passes_check
from rbsm_opt.policy.criteria import TOLERANCE
from rbsm_opt.policy.program import THRIFT, Program, Trial
from rbsm_opt.policy.response import Derivatives, kinks_of
from rbsm_opt.policy.result import Optimality
from rbsm_opt.policy.selection import picking
from rbsm_opt.words import listing

SLOPES = 1e-4  # how far a slope may be from the market's differences, relative to its size
STATIONARY = 1e-5  # the steepest feasible ascent that counts as none, relative to the objective's slopes
GAIN = 1e-6  # of the objective's scale: a neighbour that gains more is better
DIRECTIONS = 3  # random ones, for the differences and again for the neighbours
STEPS = (1e-4, 1e-5, 1e-3, 1e-6, 1e-7)  # of the differences; the next is tried if one disagrees
STRIDE = 0.05  # to a neighbour, in scaled decisions
LANCZOS = 20  # steps in the search for the direction that curves upwards most
BRANCHES = 200  # ways for the limits at a kink to bind or not
STEEP = 1e3  # a shadow price without units, which may stand for an infinite one
NEAR = 1e-2  # a limit counts as a kink if its scaled shadow price and its slack are both below this
DEPENDENT = 1e-5  # unit normals repeat one another if a combination of them is shorter than this
IMMOVABLE = 1e-8  # a shorter normal is rounding


@dataclass(frozen=True, eq=False)
class Cone:
    """The directions that binding constraints allow.

    A gradient g splits into a direction d within their cone, and a part that they absorb (Moreau):

        g = d + normals' multipliers + what the coordinates' own bounds absorb

    The point is stationary exactly if d = 0. Otherwise d is the steepest feasible ascent. The masks run over
    the rows of `normals`, then over the coordinates.
    """

    normals: Array  # [constraint, coordinate]
    no_fall: Mask
    no_rise: Mask

    def rates(self, direction: Array) -> Array:
        """How fast each constraint, then each coordinate, moves."""
        return np.append(self.normals @ direction, direction)

    @property
    def lengths(self) -> Array:
        """Of each row's normal, then 1 for each coordinate. Infinite for a row that nothing moves."""
        lengths = np.linalg.norm(self.normals, axis=1)
        return np.append(np.where(lengths > IMMOVABLE, lengths, np.inf), np.ones(self.normals.shape[1]))

    def holding(self, which: Mask) -> "Cone":
        """The face on which these stay as they are."""
        return Cone(self.normals, self.no_fall | which, self.no_rise | which)

    def split(self, gradient: Array) -> tuple[Array, Array]:
        """The direction, and the multipliers of rows and coordinates: the gain from raising each bound.

        Where several sets of multipliers would do, those of the unit normals have the least sum of squares.
        """
        m, lengths = len(self.normals), self.lengths
        rising, falling = np.flatnonzero(self.no_rise[:m]), np.flatnonzero(self.no_fall[:m])
        rows, signs = np.append(rising, falling), np.repeat([1.0, -1.0], [len(rising), len(falling)])
        outward = self.normals[rows].T * (signs / lengths[rows])
        low, high = np.where(self.no_fall[m:], 0.0, -np.inf), np.where(self.no_rise[m:], 0.0, np.inf)
        weights = _least_weights(outward, gradient, low, high) if len(rows) else np.zeros(0)
        multipliers = np.bincount(rows, weights * signs / lengths[rows], m)
        rest = gradient - multipliers @ self.normals
        direction = rest.clip(low, high)
        return direction, np.append(multipliers, rest - direction)

    def dependent(self, groups: sparse.csr_array) -> Mask:
        """The groups whose binding rows follow from others, so that their multipliers have no one sum."""
        binding = self.no_fall | self.no_rise
        rows = np.flatnonzero(binding[: len(self.normals)])
        sums = groups[:, rows] / np.nan_to_num(self.lengths[rows], posinf=1.0)
        return ((sums @ self._spans(binding)[0]) ** 2).sum(axis=1) < (1 - 1e-8) * (sums**2).sum(axis=1)

    def tangent(self) -> Callable[[Array], Array]:
        """The projection on the directions in which all that can move neither way stays as it is."""
        held = self.no_fall & self.no_rise
        free, across = ~held[len(self.normals) :], self._spans(held)[1]
        return lambda direction: free * (direction - across @ (free * direction) @ across)

    def _spans(self, held: Mask) -> tuple[Array, Array]:
        """Orthonormal bases for the columns and the rows of the held normals, in the other coordinates."""
        rows, fixed = np.split(held, [len(self.normals)])
        units = self.normals[rows] / self.lengths[: len(rows)][rows, None] * ~fixed
        left, values, right = np.linalg.svd(units, full_matrices=False)
        return left[:, values > DEPENDENT], right[values > DEPENDENT]


def _least_weights(columns: Array, target: Array, low: Array, high: Array) -> Array:
    """min |clip(target - columns w, low, high)|^2 + |DEPENDENT w|^2 over w >= 0, by Newton's method."""

    def loss(weights: Array) -> float:
        rest = (target - columns @ weights).clip(low, high)
        return float(rest @ rest + DEPENDENT**2 * weights @ weights)

    n = columns.shape[1]
    weights, counted = np.zeros(n), np.isinf(low) & np.isinf(high)
    for attempt in range(100):
        matrix = np.vstack([columns[counted], DEPENDENT * np.eye(n)])
        step = nnls(matrix, np.append(target[counted], np.zeros(n)), maxiter=50 * n)[0] - weights
        if attempt:
            step *= min(0.5 ** np.arange(30), key=lambda length: loss(weights + length * step))
            if not loss(weights + step) < (1 - 1e-9) * loss(weights):
                break
        weights = weights + step
        rest = target - columns @ weights
        counted = (low < rest) & (rest < high) | np.isinf(low) & np.isinf(high)
    return weights


class Sample(NamedTuple):
    """A policy with checked equilibria."""

    trial: Trial
    point: Array  # its coordinates
    values: Array  # the objective and the constraints without units, then the slacks at kinks

    @property
    def conditions(self) -> Array:
        return np.append(self.values[1:], self.point)


class Market(NamedTuple):
    """One scenario's response, and its places in an `Examination`."""

    derivatives: Derivatives
    matrix: Array
    coordinates: Positions
    values: Positions  # among all readings, and then all slacks


class NotOptimalError(ConvergenceError):
    """A candidate fails. The search may go on from `restart`."""

    def __init__(self, reason: str, restart: Trial | None = None) -> None:
        super().__init__(reason)
        self.restart = restart


class Examination:
    """The program around a candidate, with the markets solved out.

    The *coordinates* are the continuous choices, and then the prices at each scenario's kinks. The
    *conditions* are the constraints, the slacks at kinks and the coordinates, each within bounds.
    """

    def __init__(self, program: Program, trial: Trial, seed: int) -> None:
        self.program, self.random, self.unit = program, np.random.default_rng(seed), 1 / program.n_options
        self.solves, self.width = len(trial.states) * bool(len(program.moving)), len(program.unknown)
        if not all(map(passes_check, trial.states)):
            raise NotOptimalError("the market has no equilibrium there that passes its check")
        self._readings = program.read(trial.worlds, trial.states)
        self.rows = program.rows_that_can_bind(trial.choices, self._readings)
        self._add_markets(trial)
        self.centre = self._sample(trial)
        self.here, kinks = self.centre.conditions, len(self.reach) - self.width
        places = np.arange(len(self.rows), len(self.here))
        self.slacks, self.choices, self.prices = np.split(places, [kinks, kinks + self.width])
        self.lower, self.upper = np.zeros(len(self.here)), np.full(len(self.here), np.inf)
        self.lower[: len(self.rows)], self.upper[: len(self.rows)] = program.row_bounds[self.rows].T
        bounds = np.array(program.bounds(trial.worlds))
        self.lower[self.choices], self.upper[self.choices] = bounds[:, program.unknown]
        self.upper[self.prices[self.here[self.slacks] > TOLERANCE]] = 0.0
        self.slopes, by_markets = self._partials(trial.choices, self._readings)
        for market in self._markets:
            self.slopes[:, market.coordinates] += by_markets[:, market.values] @ market.matrix
        self.cone = self._cone(self.here[self.prices])
        # A multiplier no larger than this may be the tie-break's doing, and hold nothing back.
        pulls = np.maximum(1e-3, 2 * program.thrift * np.abs(trial.choices[program.moving] + program.signs))
        self.negligible = np.full(len(self.here), pulls.max(initial=1e-3) * self.unit)
        self.negligible[self.choices[: len(pulls)]] = pulls * self.unit

    def run(self) -> tuple[Array, Optimality]:
        """Each constraint's gain from raising its bound by one in every scenario, and what was shown."""
        names, sizes = self.program.names, self.program.sizes
        if (misses := self._misses(self.centre)).max(initial=0.0) > TOLERANCE:
            reason = f"in the market it misses '{names[self.rows[misses.argmax()]]}'"
            raise NotOptimalError(reason, self.centre.trial)
        if not np.isfinite(self.slopes).all():
            raise NotOptimalError("the objective or a constraint has no finite slope there")
        slope_error = max(self._slope_error() for _ in range(DIRECTIONS))
        ascent, multipliers = self._first_order()
        neighbours = self._second_order(multipliers)
        multipliers[np.abs(multipliers) <= THRIFT / 10 * self.unit] = 0.0  # they are the tie-break's
        owners = np.append(self.rows % len(sizes), np.full(len(self.slacks), -1))
        written = slice(1, 1 + len(self.program.criteria.rows))
        constraints = sparse.csr_array(picking(owners, len(sizes)).T)[written]
        prices, repeats = constraints @ multipliers[: len(owners)], self.cone.dependent(constraints)
        prices[repeats & (prices != 0) | (np.abs(prices) > STEEP)] = np.nan  # others fit as well
        dependent = tuple(dict.fromkeys(compress(names[written], repeats)))
        shown = Optimality(self.solves, len(self.program.free), slope_error, ascent, neighbours, dependent)
        return prices * abs(sizes[0]) / sizes[written], shown

    # The markets

    def _add_markets(self, trial: Trial) -> None:
        """And for each coordinate its `reach`, over which all stays smooth: 1, or a limit's room if less."""
        self._markets, self.reach, count = list[Market](), np.ones(self.width), self._readings.shape[1]
        decisions = trial.choices[self.program.moving]
        for n, (response, state) in enumerate(zip(self.program.responses(trial), trial.states, strict=False)):
            space, kinks = response.space, kinks_of(response.space, state, decisions, NEAR)
            found = Derivatives(replace(response, kinks=kinks), state, decisions)
            prices = len(self.reach) + np.arange(len(kinks))
            values = np.r_[n * count : (n + 1) * count, self._readings.size - self.width + prices]
            self._markets.append(Market(found, found.matrix(), np.r_[: len(decisions), prices], values))
            room = space.of_prices(state.economy.zone_limits.room, state.economy.joint_limits.room, 1.0)
            self.reach, moved = np.append(self.reach, np.ones(len(kinks))), space.on_room.tocoo()
            with np.errstate(all="ignore"):
                np.fmin.at(self.reach, moved.col, np.abs(room[moved.row] / moved.data))

    def _whole(self, point: Array) -> Array:
        """All of the program's choices."""
        choices = self.centre.trial.choices.copy()
        choices[self.program.unknown] = point[: self.width]
        return choices

    def _sample(self, trial: Trial) -> Sample:
        functions = self.program.at(trial.choices, self.program.read(trial.worlds, trial.states))[0]
        point, values = [trial.choices[self.program.unknown]], [functions[np.r_[0, 1 + self.rows]]]
        for market, state in zip(self._markets, trial.states, strict=False):
            point.append(state.point.vector()[market.derivatives.response.kinks])
            values.append(state.residuals.vector()[market.derivatives.response.kinks])
        return Sample(trial, np.concatenate(point), np.concatenate(values))

    def _at(self, point: Array) -> Sample | None:
        """None where the program has no value."""
        choices, centre = self._whole(point), self.centre.trial
        states = [one.derivatives.equilibrium(choices[self.program.moving]) for one in self._markets]
        self.solves += len(states)
        if not all(map(passes_check, states)):
            return None
        found = self._sample(Trial(choices, centre.worlds, states or centre.states))
        return found if np.isfinite(found.values).all() else None

    def _partials(self, choices: Array, readings: Array) -> tuple[Array, sparse.csr_array]:
        """The values by the coordinates with the markets held, and by the readings and the kinks' slacks."""
        partials = self.program.at(choices, readings)[1][np.r_[0, 1 + self.rows]]
        kinks = sparse.eye_array(len(self.slacks))
        direct = sparse.block_diag([partials[:, self.program.unknown], 0 * kinks]).toarray()
        return direct, sparse.csr_array(sparse.block_diag([partials[:, len(choices) :], kinks]))

    def _gradient(self, weights: Array, move: Array) -> Array:
        """The slopes of `weights @ values`, a very short `move` from the centre."""
        readings = self._readings.copy()
        for own, market in zip(readings, self._markets, strict=False):
            own += market.matrix[: len(own)] @ move[market.coordinates]
        partials = self._partials(self._whole(self.centre.point + move), readings)
        slopes, by_markets = weights @ partials[0], weights @ partials[1]
        for derivatives, _, own, values in self._markets:
            slopes[own] += derivatives.gradient(by_markets[values], move[own])
        return slopes

    # The tests

    def _cone(self, prices: Array) -> Cone:
        """The feasible directions, given the prices of the limits near a kink. A priced one stays tight."""
        no_fall, no_rise = self.here - self.lower <= TOLERANCE, self.upper - self.here <= TOLERANCE
        no_fall[self.prices], no_rise[self.slacks] = prices <= TOLERANCE, prices > TOLERANCE
        return Cone(self.slopes[1:], no_fall, no_rise)

    def _other_prices(self) -> Iterator[Array]:
        """Where tight limits repeat one another, the same equilibrium with the price of one on the others."""
        prices, tight = self.here[self.prices], self.here[self.slacks] <= TOLERANCE
        if not prices.any():
            return
        effects = self.slopes[1:][self.slacks, self.width :]
        idle = null_space(np.vstack([effects, np.diag(1.0 - tight)]), 1e-9)
        for k in np.flatnonzero(prices > TOLERANCE):
            others = np.abs(idle @ idle[k]) > 1e-6
            others[k], moved = False, prices.copy()
            if others.any():
                wanted = effects[:, others] @ prices[others] + effects[:, k] * prices[k]
                moved[k], (moved[others], gap) = 0.0, nnls(effects[:, others], wanted)
                if gap <= TOLERANCE:
                    yield moved

    def _misses(self, sample: Sample) -> Array:
        return np.abs(sample.conditions - sample.conditions.clip(self.lower, self.upper))[: len(self.rows)]

    def _slope_error(self) -> float:
        """Along a random direction, in which an error in any one slope would show.

        If the slopes leave r(t) of a step t unexplained, their error is (4 r(t) - r(2t)) / 2t + O(t^2).
        """
        (_, point, values), n, here = self.centre, self.width, self.here[self.choices]
        direction = self.random.choice([-1.0, 1.0], n) * self.random.uniform(0.5, 1.0, n) * self.reach[:n]
        above, below = self.upper[self.choices] - here, here - self.lower[self.choices]
        cramped = np.minimum(above, below) < 2 * max(STEPS)
        direction = np.where(cramped, np.abs(direction) * np.sign(np.minimum(above, 1) - below), direction)
        sizes = np.linalg.norm(self.slopes * self.reach, axis=1) + 0.1
        errors = np.full(len(sizes), np.inf)
        for step in STEPS:
            near, far = (self._at(here + t * direction) for t in (step, 2 * step))
            if near and far:
                rest = [s.values - values - self.slopes @ (s.point - point) for s in (near, far)]
                errors = np.minimum(errors, np.abs(4 * rest[0] - rest[1]) / (2 * step) / sizes)
            if errors.max() <= SLOPES:
                return float(errors.max())
        if np.isinf(errors).all():
            raise NotOptimalError("the policies next to it have no equilibrium that passes the check")
        names = ["the objective", *(f"'{name}'" for name in np.array(self.program.names)[self.rows])]
        names += ["a regulation's slack"] * len(self.slacks)
        wrong = listing(list(dict.fromkeys(names[n] for n in np.flatnonzero(errors > SLOPES))))
        raise NotOptimalError(f"the slopes of {wrong} are {errors.max():.1e} from the market's differences")

    def _first_order(self) -> tuple[float, Array]:
        """The steepest ascent that is left, and the multipliers.

        A limit at its kink may gain a price or a slack, but not both. Sides are tried only if that matters.
        """
        gradient, pending, leaves = self.slopes[0], [*map(self._cone, self._other_prices()), self.cone], []
        size = max(np.abs(gradient).max(), self.unit)
        for _ in range(len(pending) + BRANCHES):
            cone = pending.pop()
            direction, multipliers = cone.split(gradient)
            # Judged by the multipliers themselves, each of which must have the sign of a bound that holds.
            allowed = np.where(multipliers > 0, cone.no_rise, cone.no_fall) * multipliers
            on_rows, on_coordinates = np.split(allowed, [len(cone.normals)])
            ascent = float(np.abs(gradient - on_rows @ cone.normals - on_coordinates).max() / size)
            rates = cone.rates(direction) / cone.lengths / size
            both = np.minimum(rates[self.slacks], rates[self.prices])
            if ascent <= STATIONARY:
                leaves.append((ascent, allowed))
            elif both.max(initial=0.0) > 1e-3 * ascent:
                sides = self.slacks[both.argmax()], self.prices[both.argmax()]
                pending += [cone.holding(np.arange(len(rates)) == side) for side in sides]
            else:
                better = self._better(direction, self._priced(cone, allowed), allowed)
                reason = f"the objective still gains in a feasible direction, at a rate of {ascent:.1e}"
                raise NotOptimalError(reason, (better or self.centre).trial)
            if not pending:
                return max(ascent for ascent, _ in leaves), leaves[0][1]
        raise NotOptimalError("too many regulations only just bind there to try each side of them")

    def _priced(self, cone: Cone, multipliers: Array) -> Mask:
        """The conditions that it would cost something to leave, and the equalities."""
        costly = np.abs(multipliers) * np.nan_to_num(cone.lengths, posinf=0.0) > self.negligible
        return costly | cone.no_fall & cone.no_rise

    def _second_order(self, multipliers: Array) -> int:
        """Try neighbours in the directions that cost nothing at first order, and count them."""
        held = self._priced(self.cone, multipliers)
        cone = Cone(self.cone.normals * self.reach, self.cone.no_fall, self.cone.no_rise).holding(held)
        tried: list[Array] = []
        for wanted in self._directions(cone, multipliers):
            direction = cone.split(wanted)[0] if (cone.no_fall != cone.no_rise).any() else wanted
            if (length := np.linalg.norm(direction)) < 1e-3 * np.linalg.norm(wanted):
                continue
            if all(direction @ other < 0.999 * length for other in tried):
                tried.append(direction / length)
                if better := self._better(direction * self.reach, held, multipliers):
                    raise NotOptimalError("a policy nearby is better, although its slope is 0", better.trial)
        return len(tried)

    def _directions(self, cone: Cone, multipliers: Array) -> Iterator[Array]:
        """Both ways along the two in which the Lagrangian curves upwards most (Lanczos), and random ones."""
        tangent, n = cone.tangent(), len(self.reach)
        weights = np.append(1.0, -multipliers[: len(cone.normals)])
        basis, images = np.zeros((0, n)), np.zeros((0, n))
        vector = self.random.normal(size=n)
        for _ in range(LANCZOS):
            vector = vector / np.linalg.norm(vector)
            for _ in range(2):  # once leaves rounding
                vector = tangent(vector - basis @ vector @ basis)
            if (length := np.linalg.norm(vector)) < 1e-6:
                break
            basis = np.vstack([basis, vector / length])
            change = self._gradient(weights, 1e-5 * self.reach * basis[-1]) - weights @ self.slopes
            images = np.vstack([images, np.nan_to_num(self.reach * change / 1e-5)])
            vector = images[-1] + (1e-4 * np.linalg.norm(images[-1]) + 1e-12) * self.random.normal(size=n)
        if len(basis):
            curvature = basis @ images.T
            upwards = np.linalg.eigh(curvature + curvature.T)[1].T[::-1][:2] @ basis
            for direction in *upwards, *map(tangent, self.random.normal(size=(DIRECTIONS, n))):
                yield from (direction, -direction)

    def _better(self, direction: Array, held: Mask, multipliers: Array) -> Sample | None:
        """A feasible neighbour that gains, if there is one this way, and as far as it goes on gaining."""
        if not direction.any():
            return None
        move, best = STRIDE * direction / np.abs(direction / self.reach).max(), None
        for stride in 1, 4, 16:
            found = self._neighbour(stride * move, held, multipliers)
            if found is None or (best and found.values[0] <= best.values[0]):
                break
            best = found
        return best

    def _neighbour(self, move: Array, held: Mask, multipliers: Array) -> Sample | None:
        """The policy after a move, drawn back to the constraints, if it gains both with and without them."""
        point, m = self.centre.point + move, len(self.cone.normals)
        allowed = self._misses(self.centre) + 1e-9
        for _ in range(12):
            if (sample := self._at(point.clip(self.lower[m:], self.upper[m:]))) is None:
                break
            values, gain = sample.conditions, sample.values[0] - self.centre.values[0]
            if gain - multipliers[:m] @ (values - self.here)[:m] <= GAIN:
                break
            if gain > GAIN and (self._misses(sample) <= allowed).all():
                return sample
            held = held | (values < self.lower - 1e-9) | (values > self.upper + 1e-9)
            held[self.choices] |= ((values == self.lower) | (values == self.upper))[self.choices]
            to_lower, to_upper = self.lower - values, self.upper - values
            gaps = np.where(held, np.where(np.abs(to_lower) < np.abs(to_upper), to_lower, to_upper), 0.0)
            normals, back = self.cone.normals[held[:m]], gaps[m:]
            back += np.linalg.lstsq(normals * ~held[m:], gaps[:m][held[:m]] - normals @ back, rcond=1e-7)[0]
            if np.abs(back).max() < 1e-12:
                break
            point = sample.point + back
        return None
