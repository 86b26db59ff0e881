"""What a formulation must offer, and how it is led to an equilibrium that a cold start misses.

*Continuation* solves easier markets by the same formulation. It holds attributes and terms fixed, which makes
the problem convex, and sharpens choices from almost random. It then lets the feedback go, by degrees.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from rbsm_opt.land.economy import Economy
from rbsm_opt.land.stability import growing_mode
from rbsm_opt.land.starts import cold_start
from rbsm_opt.land.system import ACCEPTED, OF_ZONES, Point, State

TARGET = 1e-10  # the error at which every formulation stops, unless the user gives a `tol`
PUSH = 0.05  # off an unstable point, in scaled attributes and terms
PUSHES = 30  # each may end on another unstable point


@dataclass(eq=False)
class Formulation(ABC):
    """One formulation at work on one market, over as many attempts as continuation needs."""

    solver_name = "NumPy"
    allowance: ClassVar[int] = 5_000  # iterations in all, unless the user says otherwise
    patience: ClassVar[int] = 80  # iterations for one attempt
    longest_step: ClassVar[float] = float("inf")  # of continuation, in periods of the feedback
    stage_target: ClassVar[float] = 0.0  # the error that will do for a stage of continuation
    options: ClassVar[tuple[str, ...]] = ()  # the fields that a subclass adds for the user to set

    max_iterations: int | None = None
    tol: float | None = None  # the user's bound on the check's residual
    target: float = TARGET  # for the system's error

    continues: bool = True  # whether an attempt that fails is followed by continuation
    attempts: int = 0
    iterations: int = 0
    status: str = ""
    history: list[float] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    build_seconds: float = 0.0
    variables: int = 0
    constraints: int = 0

    @property
    def remaining(self) -> int:
        return (self.allowance if self.max_iterations is None else self.max_iterations) - self.iterations

    def accepts(self, state: State) -> bool:
        """Rounding may keep a search from its target. The check has the last word."""
        return state.error <= max(self.target, ACCEPTED)

    def run(self, economy: Economy, start: Point) -> State:
        self.attempts += 1
        return self.attempt(economy, start)

    @abstractmethod
    def attempt(self, economy: Economy, start: Point) -> State:
        """Try once. Returns the last state, converged or not, and says in `status` why it stopped."""

    @classmethod
    def memory(cls, economy: Economy) -> float:
        """An estimate of the peak memory, in bytes."""
        zeros = Point.zeros(economy)
        width = sum(getattr(zeros, name).shape[1] for name in OF_ZONES)
        border = len(zeros.vector()) - width * len(economy.stock) - zeros.nests.size
        # Arrays of the size of the bids:
        arrays = 10 + 8 * bool(economy.cutoffs) + 2 * (economy.terms.width + economy.tastes.shape[1])
        arrays += 8 * economy.joint_limits.per_agent.size // economy.bids.size
        arrays += bool(economy.nests) * (3 + width)
        return 8.0 * (arrays * economy.bids.size + 12 * len(economy.stock) * width * (width + border))


def converge(method: Formulation, economy: Economy, start: Point) -> State:
    """Try directly. Failing that, freeze the feedback, sharpen choices step by step, then let it go.

    With frozen feedback the problem is convex and its solution moves smoothly with mu and lambda.
    Returns the direct attempt's last state if nothing converges.
    """
    direct = method.run(economy, start)
    if method.accepts(direct) or not method.continues:
        return direct
    neighbourhoods = replace(cold_start(economy), attributes=start.attributes, terms=start.terms)
    return settle(method, economy, neighbourhoods) or direct


def settle(method: Formulation, economy: Economy, start: Point) -> State | None:
    """The equilibrium towards which neighbourhoods drift from the attributes of `start`, if any."""
    frozen = _sharpen(method, economy.lagging(1.0, start.attributes, start.terms), start)
    if frozen is None:
        return None
    return _release(method, economy, frozen) if economy.has_feedback else State(economy, frozen)


def stabilised(method: Formulation, state: State) -> State | None:
    """The state if it is stable. Otherwise the stable equilibrium that it drifts to when pushed, if any.

    It is pushed along its fastest-growing disturbance, and the other way only if that leads nowhere.
    """
    for _ in range(PUSHES):
        if (mode := growing_mode(state)) is None:
            return state
        rate, direction = mode
        pushed = (state.point.like(state.point.vector() + push * direction) for push in (PUSH, -PUSH))
        sides = (_release(method, state.economy, point, min(0.5 / rate, 10.0), True) for point in pushed)
        if (end := next(filter(None, sides), None)) is None:
            break
        state = end
    return None


def _solved(method: Formulation, economy: Economy, start: Point, is_stage: bool) -> State | None:
    """A stage only leads to the next, so it may be rough."""
    target = method.target
    method.target = max(target, method.stage_target * is_stage)
    state = method.run(economy, start)
    is_solved, method.target = method.accepts(state), target
    return state if is_solved else None


def _sharpen(method: Formulation, economy: Economy, start: Point) -> Point | None:
    """Raise mu and lambda from where choices are almost random to their true values."""
    spreads = [
        np.ptp(values[np.isfinite(values)])
        for values in (economy.bids, economy.costs)
        if np.isfinite(values).any()
    ]
    sharpness = min(0.5, 2 / max(2.0, *spreads), 1 / economy.ratio, economy.ratio)
    path: list[tuple[float, Point]] = []
    growth = 2.0
    while method.remaining > 0 and growth > 1.002 and sharpness > 1e-9:
        guess, is_stage = (
            _extrapolate(path, sharpness) if path else start,
            sharpness < 1 or economy.has_feedback,
        )
        state = _solved(method, economy.softened(sharpness), guess, is_stage)
        if state is not None and sharpness == 1:
            return state.point
        if state is not None:
            path.append((sharpness, state.point))
            growth = min(growth**1.5, 4.0)
        elif path:
            growth = (sharpness / path[-1][0]) ** 0.5
        sharpness = min(1.0, path[-1][0] * growth) if path else sharpness / 30
    return None


def _extrapolate(path: list[tuple[float, Point]], sharpness: float) -> Point:
    """Levels and shadow prices grow almost linearly with sharpness."""
    if len(path) == 1:
        return path[0][1]
    (before, earlier), (last, point) = path[-2:]
    slope = (point.vector() - earlier.vector()) / (last - before)
    guess = point.like(point.vector() + slope * (sharpness - last))
    return replace(guess, zone_prices=guess.zone_prices.clip(0), cap_gaps=guess.cap_gaps.clip(0))


def _release(
    method: Formulation, economy: Economy, point: Point, length: float = 0.25, patient: bool = False
) -> State | None:
    """Follow the feedback's own drift by implicit steps, which lengthen until they are Newton's.

    A step of length t solves x = (t X(x) + x_last) / (t + 1). Unlike a path of equilibria, this has no folds.
    Long steps also converge on unstable points, so `patient` ones lengthen only as the drift slows.
    """
    first, speed = length, 0.0
    while method.remaining > 0 and length > 1e-7:
        last = length > 300
        stage = economy if last else economy.lagging(1 / (1 + length), point.attributes, point.terms)
        state = _solved(method, stage, point, not (last or patient))
        if state is None:
            length /= 5
        elif last:
            return state
        elif (settled := State(economy, state.point, state.auction)).error <= max(
            method.target, ACCEPTED / 10
        ):
            return settled
        else:
            longer = length * 2.5
            if patient:
                longer = min(longer, max(first, 1.1 * length * speed / settled.error))
            point, length, speed = state.point, min(longer, method.longest_step), settled.error
    return None
