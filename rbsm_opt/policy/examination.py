"""A point counts as a local maximum only once evaluations around it bear that out.

Nothing is taken from the solver but the point. The slopes are tested against differences, the multipliers are
worked out from those slopes, and points nearby are tried. A problem may have *kinks*: pairs of a price and a
slack, both >= 0, of which one is 0. The price counts as a coordinate and the slack as a function.

The binding constraints allow a cone of directions. A gradient g splits into a direction d within the cone,
and a part that the constraints absorb (Moreau):

    g = d + normals' multipliers + what the coordinates' own bounds absorb

The point is stationary exactly if d = 0. Otherwise d is the steepest feasible ascent.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import nnls

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land.data import Array, Mask
from rbsm_opt.policy.criteria import TOLERANCE
from rbsm_opt.words import listing

SLOPES = 1e-4  # how far a slope may be from the market's differences, relative to its size
STATIONARY = 1e-5  # the steepest feasible ascent that counts as none, relative to the objective's slopes
GAIN = 1e-6  # of the objective's scale: a neighbour that gains more is better
DIRECTIONS = 3  # random ones, for the differences and again for the neighbours
STEPS = (1e-4, 1e-5, 1e-3, 1e-6, 1e-7)  # of the differences; the next is tried if one disagrees
STRIDE = 0.05  # to a neighbour, in scaled decisions
LANCZOS = 20  # steps in the search for the direction that curves upwards most
BRANCHES = 200  # ways for the limits at a kink to bind or not
DEPENDENT = 1e-5  # unit normals repeat one another if a combination of them is shorter than this
IMMOVABLE = 1e-8  # a shorter normal is rounding


@dataclass(frozen=True, eq=False)
class Cone:
    """The masks run over the rows of `normals`, then over the coordinates."""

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


@dataclass(frozen=True, eq=False)
class Evaluation:
    state: Any  # what the problem wants kept with it
    point: Array  # the choices, then the prices at kinks
    values: Array  # the objective and the constraints without units, then the slacks at kinks


class Examinable(Protocol):
    """A problem around the point to be examined."""

    centre: Evaluation
    names: list[str]  # of the constraints
    row_bounds: Array  # [constraint, lower or upper]
    bounds: Array  # [choice, lower or upper]
    reach: Array  # for each coordinate, a move over which all stays smooth
    unit: float  # the slope of the objective by a typical choice
    pulls: Array  # on each of the first choices, a slope that only breaks ties

    def at(self, choices: Array) -> Evaluation | None:
        """None where the problem is not defined."""

    def slopes(self) -> Array:
        """[value, coordinate] at the centre. They are a claim to be tested."""

    def gradient(self, weights: Array, move: Array) -> Array:
        """The slopes of `weights @ values`, a very short `move` from the centre."""


class NotOptimalError(ConvergenceError):
    """A candidate fails. The search may go on from `restart`."""

    def __init__(self, reason: str, restart: Evaluation | None = None) -> None:
        super().__init__(reason)
        self.restart = restart


class Examination:
    """The *conditions* are the constraints, the slacks at kinks, then the coordinates, each within bounds."""

    def __init__(self, problem: Examinable, seed: int) -> None:
        self.problem, self.centre, self.unit = problem, problem.centre, problem.unit
        self.random, self.reach, self.slopes = np.random.default_rng(seed), problem.reach, problem.slopes()
        rows, n_kinks, pulls = problem.names, len(problem.reach) - len(problem.bounds), problem.pulls
        self.here = _conditions(self.centre)
        self.slacks = len(rows) + np.arange(n_kinks)
        self.prices = len(self.here) - n_kinks + np.arange(n_kinks)
        self.choices = slice(len(rows) + n_kinks, len(self.here) - n_kinks)
        self.lower, self.upper = np.zeros(len(self.here)), np.zeros(len(self.here))
        self.lower[: len(rows)], self.upper[: len(rows)] = problem.row_bounds.T
        self.lower[self.choices], self.upper[self.choices] = problem.bounds.T
        self.upper[self.slacks] = np.inf
        self.upper[self.prices] = np.where(self.here[self.slacks] > TOLERANCE, 0.0, np.inf)
        self.cone = self._cone(self.here[self.prices])
        # A multiplier no larger than this may be the tie-break's doing, and hold nothing back.
        self.negligible = np.full(len(self.here), pulls.max(initial=1e-3) * self.unit)
        self.negligible[self.choices][: len(pulls)] = np.maximum(1e-3, pulls) * self.unit

    def run(self) -> tuple[Array, float, float, int]:
        """The constraints' multipliers, the slopes' error, the ascent left, and the neighbours tried."""
        rows = self.problem.names
        if (misses := self._misses(self.centre)).max(initial=0.0) > TOLERANCE:
            raise NotOptimalError(f"in the market it misses '{rows[misses.argmax()]}'", self.centre)
        if not np.isfinite(self.slopes).all():
            raise NotOptimalError("the objective or a constraint has no finite slope there")
        slope_error = max(self._slope_error() for _ in range(DIRECTIONS))
        ascent, multipliers = self._first_order()
        return multipliers[: len(rows)], slope_error, ascent, self._second_order(multipliers)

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
        effects = self.slopes[1:][self.slacks, len(self.problem.bounds) :]
        idle = null_space(np.vstack([effects, np.diag(1.0 - tight)]), 1e-9)
        for k in np.flatnonzero(prices > TOLERANCE):
            others = np.abs(idle @ idle[k]) > 1e-6
            others[k], moved = False, prices.copy()
            if others.any():
                wanted = effects[:, others] @ prices[others] + effects[:, k] * prices[k]
                moved[k], (moved[others], gap) = 0.0, nnls(effects[:, others], wanted)
                if gap <= TOLERANCE:
                    yield moved

    def _misses(self, sample: Evaluation) -> Array:
        values = _conditions(sample)
        return np.maximum(self.lower - values, values - self.upper)[: len(self.problem.names)].clip(0)

    def _within_bounds(self, point: Array) -> Array:
        return point[: len(self.problem.bounds)].clip(self.lower[self.choices], self.upper[self.choices])

    def _slope_error(self) -> float:
        """Along a random direction, in which an error in any one slope would show.

        If the slopes leave r(t) of a step t unexplained, their error is (4 r(t) - r(2t)) / 2t + O(t^2).
        """
        centre, n = self.centre, len(self.problem.bounds)
        direction = self.random.choice([-1.0, 1.0], n) * self.random.uniform(0.5, 1.0, n) * self.reach[:n]
        above, below = (
            self.upper[self.choices] - centre.point[:n],
            centre.point[:n] - self.lower[self.choices],
        )
        cramped = np.minimum(above, below) < 2 * max(STEPS)
        direction = np.where(cramped, np.abs(direction) * np.sign(np.minimum(above, 1) - below), direction)
        sizes = np.linalg.norm(self.slopes * self.reach, axis=1) + 0.1
        errors = np.full(len(sizes), np.inf)
        for step in STEPS:
            near, far = (self.problem.at(centre.point[:n] + t * direction) for t in (step, 2 * step))
            if near and far:
                rest = [
                    s.values - centre.values - self.slopes @ (s.point - centre.point) for s in (near, far)
                ]
                errors = np.minimum(errors, np.abs(4 * rest[0] - rest[1]) / (2 * step) / sizes)
            if errors.max() <= SLOPES:
                return float(errors.max())
        if np.isinf(errors).all():
            raise NotOptimalError("the policies next to it have no equilibrium that passes the check")
        names = ["the objective", *(f"'{name}'" for name in self.problem.names)]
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
                raise NotOptimalError(
                    f"the objective still gains in a feasible direction, at a rate of {ascent:.1e}",
                    better or self.centre,
                )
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
                    raise NotOptimalError(
                        "a feasible policy nearby is better, although its slope is 0", better
                    )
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
            change = self.problem.gradient(weights, 1e-5 * self.reach * basis[-1]) - weights @ self.slopes
            images = np.vstack([images, np.nan_to_num(self.reach * change / 1e-5)])
            vector = images[-1] + (1e-4 * np.linalg.norm(images[-1]) + 1e-12) * self.random.normal(size=n)
        if len(basis):
            curvature = basis @ images.T
            upwards = np.linalg.eigh(curvature + curvature.T)[1].T[::-1][:2] @ basis
            for direction in *upwards, *map(tangent, self.random.normal(size=(DIRECTIONS, n))):
                yield from (direction, -direction)

    def _better(self, direction: Array, held: Mask, multipliers: Array) -> Evaluation | None:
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

    def _neighbour(self, move: Array, held: Mask, multipliers: Array) -> Evaluation | None:
        """The policy after a move, drawn back to the constraints, if it gains both with and without them."""
        point, m = self.centre.point + move, len(self.cone.normals)
        allowed = self._misses(self.centre) + 1e-9
        for _ in range(12):
            if (sample := self.problem.at(self._within_bounds(point))) is None:
                break
            values, gain = _conditions(sample), sample.values[0] - self.centre.values[0]
            if gain - multipliers[:m] @ (values - self.here)[:m] <= GAIN:
                break
            if gain > GAIN and (self._misses(sample) <= allowed).all():
                return sample
            held = held | (values < self.lower - 1e-9) | (values > self.upper + 1e-9)
            held[self.choices] |= ((values == self.lower) | (values == self.upper))[self.choices]
            on_bound = np.where(
                np.abs(values - self.lower) < np.abs(values - self.upper), self.lower, self.upper
            )
            gaps = np.where(held, on_bound - values, 0.0)
            normals, back = self.cone.normals[held[:m]], gaps[m:]
            back += np.linalg.lstsq(normals * ~held[m:], gaps[:m][held[:m]] - normals @ back, rcond=1e-7)[0]
            if np.abs(back).max() < 1e-12:
                break
            point = sample.point + back
        return None


def _conditions(sample: Evaluation) -> Array:
    return np.append(sample.values[1:], sample.point)
