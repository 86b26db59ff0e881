"""One run of IPOPT: its options, its callbacks, its log and the ways in which it can end."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from enum import Enum
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType, SimpleNamespace
from typing import Any, TextIO

import numpy as np

from rbsm_opt.errors import InputError, RbsmError
from rbsm_opt.progress import progress_bar
from rbsm_opt.solvers import HAS_CYIPOPT, IPOPT_NAME, as_options
from rbsm_opt.solvers.evaluator import Evaluator
from rbsm_opt.solvers.interrupts import Interrupts
from rbsm_opt.solvers.optimality import Bounds

EXACT = {"bound_relax_factor": 0.0, "acceptable_iter": 0}  # bounds hold, and there is no early stop
_SILENT = {"print_level": 0, "sb": "yes", "option_file_name": ""}  # and deaf to a stray ipopt.opt
_DAMPED = {"perturb_always_cd": "yes", "jacobian_regularization_value": 1e-2}
_OPTIONS_PAGE = "https://coin-or.github.io/Ipopt/OPTIONS.html"
_BAD_OPTION = -12  # IPOPT's code for an option that fails only once it is used


class Exit(Enum):
    """How a run ended: IPOPT's codes, our words, and Pyomo's termination condition."""

    SOLVED = (0, 6), "optimal", "optimal"
    ACCEPTABLE = (1,), "stopped at an acceptable level only", "other"
    INFEASIBLE = (2,), "locally infeasible", "infeasible"
    SUFFICIENT = (5,), "the caller's own test is met"
    TINY_STEP = (3,), "search direction too small"
    DIVERGING = (4,), "iterates diverge", "unbounded"
    ITERATIONS = (-1,), "iteration limit reached", "maxIterations"
    RESTORATION_FAILED = (-2,), "restoration phase failed"
    NO_STEP = (-3,), "no step could be computed"
    TIME = (-4, -5), "time limit reached", "maxTimeLimit"
    UNDEFINED = (-13,), "a function or derivative is not finite"
    MEMORY = (-102,), "out of memory"
    OTHER = (), "internal error"
    # These two are ours, for points that IPOPT wrongly calls optimal.
    INACCURATE = (), "inaccurate", "other"
    DEGENERATE = (), "inaccurate: the multipliers grow without limit", "other"

    def __init__(self, codes: tuple[int, ...], words: str, condition: str = "internalSolverError") -> None:
        self.codes, self.words, self.condition = codes, words, condition


@dataclass(frozen=True, eq=False)
class IpoptCall:
    """A problem as it is put to IPOPT."""

    x: np.ndarray
    bounds: Bounds
    row_bounds: Bounds
    options: dict[str, Any]
    multipliers: tuple[np.ndarray, ...] = ()  # to start from: the rows', the lower and the upper bounds'
    damped: bool = False  # whether the steps of the multipliers are, since equalities may repeat one another
    scaling: tuple[float, np.ndarray, np.ndarray] | None = None  # of the objective, variables and rows

    @property
    def freedom(self) -> int:
        """Variables less equalities, as IPOPT counts them."""
        equalities = np.count_nonzero(self.row_bounds.lower == self.row_bounds.upper)
        return int(np.count_nonzero(self.bounds.lower < self.bounds.upper) - equalities)


@dataclass(frozen=True, eq=False)
class IpoptResult:
    """Prices are derivatives of the minimised objective with respect to bounds."""

    exit: Exit
    x: np.ndarray
    prices: np.ndarray
    bound_prices: np.ndarray
    detail: str = ""  # a status that says more than the exit's words
    multipliers: tuple[np.ndarray, ...] = ()  # as IPOPT has them, for a warm start
    damped: bool = False
    history: tuple[float, ...] = ()  # the error at the start and after each iteration


Until = Callable[[float, Callable[[], IpoptResult]], bool]  # whether to stop, by the error and the iterate


def load_ipopt() -> ModuleType:
    """cyipopt if it is installed, and otherwise the same interface to CasADi's IPOPT."""
    try:
        return import_module("cyipopt" if HAS_CYIPOPT else "rbsm_opt.solvers.casadi_ipopt")
    except (ImportError, OSError) as error:
        raise RbsmError(
            f"{IPOPT_NAME} cannot be loaded ({error}). Install the package again in a new environment, "
            "or use the conda environment in environment.yml."
        ) from error


def run_ipopt(evaluator: Evaluator, call: IpoptCall, log: list[TextIO], until: Until | None) -> IpoptResult:
    """IPOPT's own word on one problem. Its log goes to the streams in `log`."""
    width, height = len(call.x), len(call.row_bounds.lower)
    # Idle variables keep IPOPT from refusing the problem, or from taking it for a system of equations.
    idle = max(1 - call.freedom, 0) if call.scaling or call.damped or call.freedom < 0 else 0

    def padded(vector: np.ndarray, filler: float = 0.0) -> np.ndarray:
        return np.append(vector, np.full(idle, filler))

    def result(ending: Exit, report: dict[str, Any], detail: str = "") -> IpoptResult:
        """IPOPT's Lagrangian is f + mult_g (g - bound) - mult_x_L (x - lower) + mult_x_U (x - upper)."""
        x, on_lower, on_upper = (report[name][:width] for name in ("x", "mult_x_L", "mult_x_U"))
        raw, history = (report["mult_g"], on_lower, on_upper), tuple(callbacks.history.values())
        return IpoptResult(ending, x, -raw[0], on_lower - on_upper, detail, raw, call.damped, history)

    def suffices(error: float) -> bool:
        return bool(until and until(error, lambda: result(Exit.SOLVED, problem.get_current_iterate())))

    bounds = padded(call.bounds.lower, -1.0), padded(call.bounds.upper, 1.0), *call.row_bounds
    start = padded(call.x), *call.multipliers[:1], *map(padded, call.multipliers[1:])
    with (
        _logging(call.options, log) as (options, read_log),
        progress_bar("IPOPT") as bar,
        Interrupts(deferred=True) as interrupts,
    ):
        callbacks = _Callbacks(evaluator, interrupts, read_log if log else bar.update, suffices)
        with closing(load_ipopt().Problem(width + idle, height, callbacks, *bounds)) as problem:
            for name, value in (_SILENT | (_DAMPED if call.damped else {}) | options).items():
                problem.add_option(name, value)
            if call.scaling:
                of_objective, of_variables, of_rows = call.scaling
                problem.set_problem_scaling(of_objective, padded(of_variables, 1.0), of_rows)
            x, report = problem.solve(*start)
        lacks_memory = report["status"] != 0 and "out of memory" in read_log()
    if callbacks.error is not None:
        raise callbacks.error
    if report["status"] == _BAD_OPTION:
        raise InputError(
            f"This build of IPOPT cannot run with the options {call.options}. It may lack a "
            "library, such as HSL. Leave out any that name one, or ask for the log, which shows why."
        )
    ending = next((one for one in Exit if report["status"] in one.codes), Exit.OTHER)
    if lacks_memory or ending is Exit.MEMORY:  # IPOPT takes MUMPS's complaint for a failed step
        raise MemoryError("IPOPT ran out of memory. Use the formulation newton, or a smaller model.")
    detail = f"internal error {report['status']}" if ending is Exit.OTHER else ""
    if ending is Exit.UNDEFINED and callbacks.undefined_at is not None:
        detail = evaluator.undefined(callbacks.undefined_at)
    return result(ending, report | {"x": x}, detail)


class _Callbacks:
    """Lets nothing but finite numbers reach IPOPT. After an exception, every evaluation fails at once.

    Any variables beyond the evaluator's are idle: nothing depends on them.
    """

    def __init__(
        self, evaluator: Evaluator, interrupts: Interrupts, tick: Callable, suffices: Callable
    ) -> None:
        self.error: BaseException | None = None
        self.history: dict[int, float] = {}  # by iteration, since IPOPT may report one twice
        self.undefined_at: np.ndarray | None = None
        self._evaluator, self._interrupts, self._tick, self._suffices = evaluator, interrupts, tick, suffices
        self._width = len(evaluator.program.variables)
        self.jacobianstructure, self.hessianstructure = (
            evaluator.jacobianstructure,
            evaluator.hessianstructure,
        )
        for name in "objective", "constraints", "jacobian", "hessian":
            setattr(self, name, partial(self._guarded, getattr(evaluator, name)))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return np.append(self._guarded(self._evaluator.gradient, x), np.zeros(len(x) - self._width))

    def intermediate(self, mode: int, iteration: int, f: float, primal: float, dual: float, *_: Any) -> bool:
        self.history[iteration] = max(primal, dual)
        self._shielded(self._tick)
        is_restoring = mode == 1  # its iterates are those of another problem
        met = not is_restoring and self._shielded(self._suffices, self.history[iteration]) is True
        return not met and self.error is None and not self._interrupts.pressed

    def _guarded(self, function: Callable[..., Any], x: np.ndarray, *arguments: Any) -> Any:
        result = self._shielded(function, x[: self._width], *arguments)
        if not np.isfinite(result).all():
            self.undefined_at = x[: self._width].copy()
            raise load_ipopt().CyIpoptEvaluationError
        return result

    def _shielded(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """NaN after an exception. Ctrl-C may break off the evaluation itself, but nothing around it."""
        try:
            try:
                self._interrupts.deferred = False
                if self.error is None and not self._interrupts.pressed:
                    return function(*arguments)
            finally:
                self._interrupts.deferred = True
        except BaseException as error:
            self.error = error
        return np.nan


@contextmanager
def _logging(options: dict[str, Any], log: list[TextIO]) -> Iterator[tuple[dict[str, Any], Callable]]:
    """IPOPT prints only to standard output or a file. Yields options for a file, and what reads it.

    Each reading copies the news to `log`. Where nobody wants a log, the file gets only errors.
    """
    with TemporaryDirectory() as folder, opened(options.get("output_file") or Path(folder, "log")) as file:
        pieces = []

        def read() -> str:
            pieces.append(file.read())
            for stream in log:
                print(pieces[-1], end="", file=stream, flush=True)
            return "".join(pieces)

        level = {} if log or "output_file" in options else {"file_print_level": 1}
        try:
            yield {**options, **level, "output_file": file.name}, read
        finally:
            read()


def opened(logfile: str | Path) -> TextIO:
    """An empty file, to write or to watch."""
    try:
        return open(str(logfile), "w+", errors="replace")
    except OSError as error:
        raise InputError(f"The logfile cannot be written: {error}. Choose another.") from error


def with_defaults(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The user's options over ours, each accepted by IPOPT and in the type that it wants."""
    accepted = {str(name).lower(): _accepted(str(name), value) for name, value in as_options(options).items()}
    if (file := accepted.get("option_file_name")) and not Path(file).is_file():  # IPOPT would carry on
        raise InputError(f"IPOPT's option_file_name '{file}' does not exist. Check the path.")
    if accepted.get("obj_scaling_factor", 1) <= 0:
        raise InputError("obj_scaling_factor must be positive. To maximise, set the objective's sense.")
    # This ordering is QAMD: the automatic choice fills in badly around dense rows. IPOPT raises the memory
    # at need, but would start by reserving 1000%.
    for name, value in ("mumps_pivot_order", 6), ("mumps_mem_percent", 50):
        with suppress(InputError):  # not every build has MUMPS
            accepted.setdefault(name, _accepted(name, value))
    return EXACT | accepted


def _accepted(name: str, value: Any) -> Any:
    """IPOPT tells 1 from 1.0, so a number is offered in both types."""
    given = ("yes" if value else "no") if isinstance(value, bool | np.bool_) else value
    for kind in (str,) if isinstance(given, str | Path) else (float, int):
        with suppress(TypeError, ValueError, OverflowError):
            if kind is str or kind(given) == given:
                _quiet_problem(load_ipopt()).add_option(name, kind(given))
                return kind(given)
    raise InputError(f"IPOPT has no option '{name}', or it cannot be {value!r}. See {_OPTIONS_PAGE}.")


@cache
def _quiet_problem(ipopt: ModuleType) -> Any:
    """A problem to try options on. IPOPT prints its complaints until a solve has told it where they go."""
    flat = SimpleNamespace(objective=lambda x: 0.0, gradient=np.zeros_like, intermediate=lambda *_: True)
    flat.constraints = flat.jacobian = flat.hessian = lambda *_: np.zeros(0)
    flat.jacobianstructure = flat.hessianstructure = lambda: np.zeros((2, 0), int)
    problem = ipopt.Problem(1, 0, flat, [-np.inf], [np.inf], [], [])
    for name, value in _SILENT.items():
        problem.add_option(name, value)
    problem.solve(np.zeros(1))
    return problem
