"""One call of IPOPT: its callbacks, its log, its progress and the ways it can be stopped."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, TextIO

import numpy as np

from rbsm_opt.errors import InputError
from rbsm_opt.progress import progress_bar
from rbsm_opt.solvers.evaluator import Evaluator
from rbsm_opt.solvers.greybox import UNDEFINED_HERE
from rbsm_opt.solvers.interrupts import Interrupts
from rbsm_opt.solvers.optimality import Bounds, Violation
from rbsm_opt.solvers.options import load_ipopt


class Exit(IntEnum):
    """IPOPT's return codes, and two of our own for points that it wrongly calls optimal."""

    SOLVED = 0
    ACCEPTABLE = 1
    INFEASIBLE = 2
    TINY_STEP = 3
    DIVERGING = 4
    STOPPED = 5
    FEASIBLE = 6
    ITERATIONS = -1
    RESTORATION_FAILED = -2
    NO_STEP = -3
    CPU_TIME = -4
    WALL_TIME = -5
    INVALID = -11
    BAD_OPTION = -12
    UNDEFINED = -13
    MEMORY = -102
    INACCURATE = 100
    DEGENERATE = 101


class IpoptLog(NamedTuple):
    level: int  # IPOPT's print_level
    streams: Sequence[TextIO]


@dataclass(frozen=True, eq=False)
class IpoptCall:
    """A problem as it is put to IPOPT."""

    x: np.ndarray
    bounds: Bounds
    row_bounds: Bounds
    options: dict[str, Any]
    multipliers: tuple[np.ndarray, ...] = ()  # to start from: the rows', the lower and the upper bounds'
    left_out: tuple[int, ...] = ()  # redundant equalities
    scaling: tuple[float, np.ndarray, np.ndarray] | None = None  # of the objective, variables and rows

    @property
    def freedom(self) -> int:
        """Variables less equalities, as IPOPT counts them."""
        equalities = np.count_nonzero(self.row_bounds.lower == self.row_bounds.upper) - len(self.left_out)
        return int(np.count_nonzero(self.bounds.lower < self.bounds.upper) - equalities)


@dataclass(frozen=True, eq=False)
class IpoptResult:
    """Prices are derivatives of the minimised objective with respect to bounds."""

    status: int
    x: np.ndarray
    prices: np.ndarray
    bound_prices: np.ndarray
    multipliers: tuple[np.ndarray, ...] = ()  # as IPOPT has them, for a warm start
    left_out: tuple[int, ...] = ()
    iterations: int = 0
    history: tuple[float, ...] = ()
    violation: Violation | None = None
    undefined_at: np.ndarray | None = None  # the last point at which an evaluation failed


def run_ipopt(evaluator: Evaluator, call: IpoptCall, log: IpoptLog) -> IpoptResult:
    width = len(call.x)
    # Idle variables keep IPOPT from refusing the problem, or from taking it for a system of equations.
    idle = max(1 - call.freedom, 0) if call.scaling or call.left_out or call.freedom < 0 else 0

    def padded(vector: np.ndarray, filler: float = 0.0) -> np.ndarray:
        return np.append(vector, np.full(idle, filler))

    row_lower, row_upper = call.row_bounds.without(np.array(call.left_out, dtype=int))
    bounds = padded(call.bounds.lower, -np.inf), padded(call.bounds.upper, np.inf), row_lower, row_upper
    start = padded(call.x), *call.multipliers[:1], *map(padded, call.multipliers[1:])
    with (
        _log(call.options, log) as (options, show_log),
        progress_bar("IPOPT") as bar,
        np.errstate(all="ignore"),
        Interrupts(deferred=True) as interrupts,
    ):
        problem_functions = _Padded(evaluator, width, idle) if idle else evaluator
        callbacks = _Callbacks(problem_functions, interrupts, show_log if log.level else bar.update)
        with closing(load_ipopt().Problem(width + idle, len(row_lower), callbacks, *bounds)) as problem:
            for name, value in options.items():
                problem.add_option(name, value)
            if call.scaling:
                of_objective, of_variables, of_rows = call.scaling
                problem.set_problem_scaling(of_objective, padded(of_variables, 1.0), of_rows)
            x, report = problem.solve(*start)
    if callbacks.error is not None:
        raise callbacks.error
    # IPOPT's Lagrangian is f + mult_g (g - bound) - mult_x_L (x - lower) + mult_x_U (x - upper).
    on_rows, on_lower, on_upper = report["mult_g"], report["mult_x_L"][:width], report["mult_x_U"][:width]
    on_rows[list(call.left_out)] = 0.0
    return IpoptResult(
        report["status"],
        x[:width],
        -on_rows,
        on_lower - on_upper,
        (on_rows, on_lower, on_upper),
        call.left_out,
        max(callbacks.errors, default=0),
        tuple(callbacks.errors.values()),
        undefined_at=None if callbacks.undefined_at is None else callbacks.undefined_at[:width],
    )


class _Padded:
    """A problem with more variables, which no row uses. Half their squares, as a cost, keeps them at 0."""

    def __init__(self, evaluator: Evaluator, width: int, idle: int) -> None:
        self._evaluator, self._width, self._idle = evaluator, width, width + np.arange(idle)
        self.jacobianstructure = evaluator.jacobianstructure

    def objective(self, x: np.ndarray) -> float:
        return self._evaluator.objective(x[: self._width]) + float(x[self._idle] @ x[self._idle]) / 2

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return np.append(self._evaluator.gradient(x[: self._width]), x[self._idle])

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self._evaluator.constraints(x[: self._width])

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self._evaluator.jacobian(x[: self._width])

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, objective_factor: float) -> np.ndarray:
        entries = self._evaluator.hessian(x[: self._width], multipliers, objective_factor)
        return np.append(entries, np.full(len(self._idle), objective_factor))

    def hessianstructure(self) -> tuple[np.ndarray, ...]:
        return tuple(np.append(side, self._idle) for side in self._evaluator.hessianstructure())


class _Callbacks:
    """Lets nothing but finite numbers reach IPOPT. After an exception, every evaluation fails at once."""

    def __init__(
        self, evaluator: Evaluator | _Padded, interrupts: Interrupts, tick: Callable[[], object]
    ) -> None:
        self.error: BaseException | None = None
        self.errors: dict[int, float] = {}  # by iteration
        self.undefined_at: np.ndarray | None = None
        self._interrupts, self._tick = interrupts, tick
        self._undefined = load_ipopt().CyIpoptEvaluationError
        self.jacobianstructure = evaluator.jacobianstructure
        self.hessianstructure = evaluator.hessianstructure
        for name in "objective", "gradient", "constraints", "jacobian", "hessian":
            setattr(self, name, partial(self._guarded, getattr(evaluator, name)))

    def intermediate(self, mode: int, iteration: int, f: float, primal: float, dual: float, *_: Any) -> bool:
        self.errors[iteration] = max(primal, dual)
        self._tick()
        return self._running()

    def _running(self) -> bool:
        return self.error is None and not self._interrupts.pressed

    def _guarded(self, function: Callable[..., Any], x: np.ndarray, *arguments: Any) -> Any:
        result = np.nan
        try:
            try:
                self._interrupts.deferred = False
                if self._running():
                    result = function(x, *arguments)
            finally:
                self._interrupts.deferred = True
        except UNDEFINED_HERE:
            pass
        except BaseException as error:
            self.error = error
        if not np.isfinite(result).all():
            self.undefined_at = x.copy()
            raise self._undefined
        return result


@contextmanager
def _log(options: dict[str, Any], log: IpoptLog) -> Iterator[tuple[dict[str, Any], Callable[[], object]]]:
    """IPOPT prints only to standard output or a file. Yields options for a file, and what copies its news."""
    if not log.level:
        yield options, lambda: None
        return
    with ExitStack() as stack:
        path = Path(options.get("output_file") or Path(stack.enter_context(TemporaryDirectory()), "log"))
        try:
            path.write_text("")
        except OSError as error:
            raise InputError(f"IPOPT's output_file cannot be written: {error}. Choose another.") from error
        file = stack.enter_context(path.open(errors="replace"))

        def show() -> None:
            news = file.read()
            for stream in log.streams:
                print(news, end="", file=stream, flush=True)

        stack.callback(show)
        yield {"file_print_level": log.level, **options, "output_file": str(path)}, show
