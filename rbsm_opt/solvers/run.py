"""One call of IPOPT: its callbacks, its log, its progress and the ways it can be stopped."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError

from rbsm_opt.errors import InputError
from rbsm_opt.progress import progress_bar
from rbsm_opt.solvers.evaluator import Evaluator
from rbsm_opt.solvers.interrupts import Interrupts
from rbsm_opt.solvers.options import load_cyipopt


def run_ipopt(
    evaluator: Evaluator,
    start: tuple[np.ndarray, ...],
    bounds: tuple[np.ndarray, ...],
    options: dict[str, Any],
    log_level: int,
) -> dict[str, Any]:
    """cyipopt's report, with `iterations` and `history` added.

    `start` is x and perhaps the multipliers; `bounds` are the variables' two, then the rows' two.
    """
    with (
        _log(options, log_level) as (options, show_log),
        progress_bar("IPOPT") as bar,
        np.errstate(all="ignore"),
        Interrupts(deferred=True) as interrupts,
    ):
        callbacks = _Callbacks(evaluator, interrupts, show_log if log_level else bar.update)
        with closing(load_cyipopt().Problem(len(bounds[0]), len(bounds[2]), callbacks, *bounds)) as problem:
            for name, value in options.items():
                problem.add_option(name, value)
            _, report = problem.solve(*start)
    if callbacks.error is not None:
        raise callbacks.error
    return {**report, "iterations": max(callbacks.errors, default=0), "history": callbacks.errors.values()}


class _Callbacks:
    """Lets nothing but finite numbers reach IPOPT. After an exception, every evaluation fails at once."""

    def __init__(self, evaluator: Evaluator, interrupts: Interrupts, tick: Callable[[], object]) -> None:
        self.error: BaseException | None = None
        self.errors: dict[int, float] = {}  # by iteration
        self._interrupts, self._tick = interrupts, tick
        self._undefined = load_cyipopt().CyIpoptEvaluationError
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

    def _guarded(self, function: Callable[..., Any], *arguments: Any) -> Any:
        result = np.nan
        try:
            try:
                self._interrupts.deferred = False
                if self._running():
                    result = function(*arguments)
            finally:
                self._interrupts.deferred = True
        except PyNumeroEvaluationError:  # how a grey box says that it is undefined here
            pass
        except BaseException as error:
            self.error = error
        if not np.isfinite(result).all():
            raise self._undefined
        return result


@contextmanager
def _log(options: dict[str, Any], level: int) -> Iterator[tuple[dict[str, Any], Callable[[], object]]]:
    """IPOPT prints only to standard output or a file. Yields options for a file, and what copies its news."""
    if not level:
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
            print(file.read(), end="", file=sys.stderr, flush=True)

        stack.callback(show)
        yield {"file_print_level": level, **options, "output_file": str(path)}, show
