"""A call in a process of its own, which is stopped at a limit of time or memory.

A solver in C cannot be interrupted, nor its memory taken back. The process is kept for the next call, since
starting it costs more than most solves.
"""

import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from time import perf_counter

import loky
import psutil

from rbsm_opt.errors import RbsmError
from rbsm_opt.scenarios.runner.attempts import CaseResult
from rbsm_opt.scenarios.runner.executors import DIED, processes

LOOK_EVERY = 0.05  # seconds
LEFT_OVER = 1e8  # bytes that a process may keep from earlier calls, before it is replaced
WARM_UP = 120.0  # seconds to get ready, which no call is charged for
_idle: list["_Process"] = []
_busy: set["_Process"] = set()


class _Process:
    def __init__(self) -> None:
        multiprocessing.current_process().daemon = False  # or a Dask worker could start no process
        self.stack = ExitStack()
        self._pool = self.stack.enter_context(processes(1))
        _busy.add(self)  # starting takes seconds, in which it may have to be stopped
        self._own = psutil.Process(self._pool.submit(os.getpid).result())
        self.fresh = 0.0  # bytes in use when it was first ready

    def call(self, work: Callable[[], CaseResult | None], seconds: float, memory: float) -> CaseResult:
        """Time is that of the processor, or of waiting for something else if that is more."""
        (before, most, _), asleep, last = self.measure(), 0.0, perf_counter()
        task = self._pool.submit(work)
        while True:
            done = wait([task], LOOK_EVERY).done
            used, held, busy = self.measure()
            asleep, last, most = (
                asleep + (0 if busy else perf_counter() - last),
                perf_counter(),
                max(most, held),
            )
            outcome = (task.result() if done else None) or CaseResult({})
            cells = {"seconds": max(used - before, asleep), "memory_mb": most / 1e6} | outcome.cells
            if most > memory:
                cause = {"status": "memory limit", "reason": f"It needed more than {memory / 1e9:g} GB."}
            elif cells["seconds"] > seconds:
                cause = {"status": "time limit", "reason": f"It took more than {seconds:g} s."}
            elif done:
                return CaseResult(cells, outcome.tables)
            else:
                continue
            self.fresh = -LEFT_OVER  # so it is not used again
            return CaseResult(cause | {name: cells[name] for name in ("seconds", "memory_mb")})

    def measure(self) -> tuple[float, float, bool]:
        """Processor seconds so far, bytes in use, and whether it is at work. What it starts counts too."""
        seconds, held, busy = 0.0, 0.0, False
        with suppress(psutil.Error):
            for process in (self._own, *self._own.children(recursive=True)):
                with suppress(psutil.Error), process.oneshot():
                    seconds += sum(process.cpu_times()[:4])
                    held += process.memory_info().rss
                    busy |= process.status() == psutil.STATUS_RUNNING
        return seconds, held, busy


def within_limits(
    warm_up: Callable[[], None], work: Callable[[], CaseResult], seconds: float, memory: float
) -> CaseResult:
    """The outcome of `work`, with its `seconds` and `memory_mb`. Past a limit, its status says which."""
    try:
        _busy.add(process := _idle.pop())
    except IndexError:
        process = _Process()
    with ExitStack() as unless_kept:
        unless_kept.push(process.stack)
        try:
            if "status" in (outcome := process.call(warm_up, WARM_UP, float("inf"))).cells:
                return outcome
            process.fresh = process.fresh or process.measure()[1]
            outcome = process.call(work, seconds, memory)
        except BrokenExecutor:
            return CaseResult.of_failure(RbsmError(DIED))
        finally:
            _busy.discard(process)
        if process.measure()[1] < process.fresh + LEFT_OVER:
            unless_kept.pop_all()
            _idle.append(process)
        return outcome


@contextmanager
def watchers(choice: Executor | str, workers: int | None) -> Iterator[Executor | str]:
    """Where to call `within_limits`. Each call has its own process, so a thread is enough to watch it."""
    with ExitStack() as stack:
        stack.callback(_stop_idle)
        threads = stack.enter_context(ThreadPoolExecutor(workers or loky.cpu_count()))
        try:
            yield threads if choice == "processes" else choice
        except BaseException:
            for process in list(_busy):
                process.stack.close()
            raise


def _stop_idle() -> None:
    with suppress(IndexError):
        while True:
            _idle.pop().stack.close()
