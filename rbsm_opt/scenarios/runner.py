"""One attempt at a case, whose failure is a row like any other."""

import hashlib
import json
import logging
import multiprocessing
import os
import re
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing import resource_tracker
from os import PathLike
from pathlib import Path
from time import perf_counter
from typing import Any, TypeVar

import loky
import pandas as pd
import psutil

from rbsm_opt.core import VERSION, Market
from rbsm_opt.core.formats import encode
from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError, RbsmError, suggestion
from rbsm_opt.progress import progress_bar
from rbsm_opt.scenarios.common import arguments, reason
from rbsm_opt.solvers.interrupts import Interrupts

FAILURES: dict[str, type[RbsmError]] = {  # by status
    "invalid": InputError,
    "infeasible": InfeasibleError,
    "not converged": ConvergenceError,
    "crashed": RbsmError,
}
OF_A_METHOD: dict[type[Exception], str] = {  # in a comparison, where the model is not at fault
    InputError: "refused",
    ConvergenceError: "failed",
    MemoryError: "failed",
}
_ONE_AT_A_TIME = threading.Lock()  # neither Pyomo nor IPOPT's linear solver is safe between threads


@dataclass(frozen=True, eq=False)
class CaseResult:
    """A case's cells in its study's table, and the result tables that are kept."""

    cells: dict[str, Any]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    @classmethod
    def of_failure(cls, error: BaseException) -> "CaseResult":
        status = next((name for name, kind in FAILURES.items() if isinstance(error, kind)), "crashed")
        return cls({"status": status, "reason": reason(error)})


def attempt(work: Callable[..., CaseResult], *arguments: Any) -> CaseResult:
    with _ONE_AT_A_TIME:
        try:
            return work(*arguments)
        except Exception as error:
            return CaseResult.of_failure(error)


# Finished cases on disk, each under a hash of everything that its answer depends on.


_RECORD = re.compile(r"scenario-[0-9a-f]{64}\.(json|\d+)")


class Records:
    """Records are JSON, so that reading one runs no code. A damaged one is solved again."""

    def __init__(self, folder: str | PathLike[str], keys: Mapping[Any, str]) -> None:
        """`keys` has a `key_of` for each case."""
        if not isinstance(folder, str | PathLike):
            raise InputError(f"checkpoint is a {type(folder).__name__}. Give the path of a folder.")
        self.folder = Path(folder)
        self._paths = {case: self.folder / f"scenario-{key}.json" for case, key in keys.items()}

    def read(self, case: Any) -> CaseResult | None:
        try:
            record = json.loads(self._paths[case].read_bytes())
            tables = {name: pd.DataFrame(columns) for name, columns in record["tables"].items()}
            intact = record["sha256"] == key_of([record["cells"], record["tables"]])
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None
        return CaseResult(record["cells"], tables) if intact else None

    def write(self, case: Any, outcome: CaseResult) -> None:
        if outcome.cells["status"] in (
            "invalid",
            "crashed",
        ):  # perhaps the machine's fault: retry
            return
        tables = {name: table.to_dict("list") for name, table in outcome.tables.items()}
        record = {"cells": outcome.cells, "tables": tables, "sha256": key_of([outcome.cells, tables])}
        draft = self._paths[case].with_suffix(f".{os.getpid()}")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            draft.write_text(json.dumps(record))
            draft.replace(self._paths[case])
        except OSError as error:
            raise InputError(
                f"{self.folder}: cannot be written ({error.strerror}). Free space, or choose another folder."
            ) from None


def market_key(market: Market) -> str:
    if any(map(callable, market.settings.values())):
        raise InputError(
            "A checkpoint cannot tell one Python function from another. Use a named utility, or none."
        )
    files = sorted(market.files().items())
    return key_of([VERSION, *(key_of([name, encode(name, part)]) for name, part in files)])


def discard(folder: Path) -> None:
    """Remove a checkpoint's records, and its folder if nothing else is in it."""
    with suppress(OSError):
        for path in list(folder.iterdir()):
            if _RECORD.fullmatch(path.name):
                path.unlink()
        folder.rmdir()


def key_of(parts: Iterable[Any]) -> str:
    def other(part: Any) -> str:
        return hashlib.sha256(part).hexdigest() if isinstance(part, bytes) else repr(part)

    return hashlib.sha256(json.dumps(list(parts), default=other).encode()).hexdigest()


# Where cases run: local processes, a Dask cluster, or the user's own executor.


Key = TypeVar("Key")

DIED = "The worker process died, perhaps for lack of memory. Try fewer workers, or another formulation."
QUEUED = 256  # cases handed at a time to an executor whose size we do not know
_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e18",  # loky would take a large model for a leak
}
_ON_LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},  # its status port
    "threads_per_worker": 1,
    "silence_logs": logging.CRITICAL,
}


def check_choice(choice: Executor | str, workers: int | None) -> int | None:
    """The checked number of workers."""
    local = ("processes", "dask")
    if isinstance(choice, str) and choice not in local and "://" not in choice:
        raise InputError(
            f"There is no executor '{choice}'. {suggestion(choice, local)} "
            "The address of a Dask scheduler starts with tcp:// or tls://."
        )
    if not isinstance(choice, str | Executor):
        raise InputError(
            f"executor is a {type(choice).__name__}. Give a concurrent.futures executor, such as a Dask "
            "client's get_executor(), or 'processes' or 'dask'."
        )
    if workers is not None and choice not in local:
        raise InputError("workers does not apply to an executor that is already running. Leave it out.")
    return arguments("executor", workers=workers).workers


def run_all(
    work: Callable[[Any], CaseResult],
    cases: Mapping[Key, Any],
    executor: Executor | str,
    workers: int | None,
    records: Records | None = None,
    labels: tuple[str, str] = ("Sweep", "scenarios"),
) -> tuple[dict[Key, CaseResult], set[Key]]:
    """The outcome of `work` for each value, by key and in order; and the keys that `records` had already.

    A worker that dies breaks its pool, so each case that was under way is tried once more, alone.
    """
    found = {key: record for key in cases if records and (record := records.read(key))}
    resumed, left = set(found), deque(key for key in cases if key not in found)

    def until_broken(waiting: deque[Key]) -> list[Key]:
        size, suspects = min(workers or loky.cpu_count(), len(waiting)), list[Key]()
        running: dict[Future, Key] = {}
        with (
            open_executor(executor, size) as (pool, at_a_time),
            Interrupts(deferred=True) as ctrl_c,  # raised at once, it could be lost in a library's finaliser
            ExitStack() as cleanup,
        ):
            if executor != "processes":  # loky cannot shut down over a cancelled task
                cleanup.callback(lambda: [task.cancel() for task in running])
            has_workers = True
            while (running or (waiting and not suspects)) and not ctrl_c.pressed:
                if waiting and not suspects and len(running) < at_a_time:
                    key = waiting.popleft()
                    running[_submitted(pool, work, cases[key])] = key
                elif not wait(running, 0.2, "FIRST_COMPLETED").done:
                    has_workers = _has_workers(pool, has_workers)
                for task in [task for task in running if task.done()]:
                    error = RbsmError("The executor cancelled it.") if task.cancelled() else task.exception()
                    if isinstance(error, BrokenExecutor):
                        suspects.append(running.pop(task))
                    else:
                        finish(running.pop(task), CaseResult.of_failure(error) if error else task.result())
        return suspects

    def finish(key: Key, outcome: CaseResult) -> None:
        found[key] = outcome
        if records:
            records.write(key, outcome)
        bar.update()

    with progress_bar(labels[0], len(left), labels[1]) as bar:
        while left:
            for suspect in until_broken(left):
                if until_broken(deque([suspect])):
                    finish(suspect, CaseResult.of_failure(RbsmError(DIED)))
    return {key: found[key] for key in cases}, resumed


def _submitted(pool: Executor, work: Callable[[Any], CaseResult], case: Any) -> Future:
    """An executor that refuses a case fails it like any other, so that the finished ones are kept."""
    try:
        return pool.submit(work, case)
    except Exception as error:
        refused: Future = Future()
        refused.set_exception(error)
        return refused


def _has_workers(pool: Any, had_workers: bool) -> bool:
    """Warn when a Dask scheduler is left without. The study waits, as a cluster may start them on demand."""
    if type(pool).__module__.startswith("distributed.") and pool._client.status == "running":
        with suppress(OSError):  # a lost scheduler fails the cases, and they say so
            address, has_workers = pool._client.scheduler.address, bool(pool._client.nthreads())
            if had_workers and not has_workers:
                warnings.warn(
                    f"The Dask scheduler at {address} has no workers, so the sweep is waiting. "
                    f"Start one with 'dask worker {address} --nthreads 1', or stop with Ctrl-C.",
                    stacklevel=1,
                )
            return has_workers
    return had_workers


@contextmanager
def open_executor(choice: Executor | str, size: int) -> Iterator[tuple[Executor, int]]:
    """The executor, and how many cases to hand it at a time. The user's own is left running."""
    if not isinstance(choice, str):
        yield choice, QUEUED
    elif choice == "processes":
        with processes(size) as pool:
            yield pool, size
    else:
        with _dask(None if choice == "dask" else choice, size) as pool:
            yield pool, QUEUED


@contextmanager
def processes(size: int) -> Iterator[Executor]:
    """Workers that are stopped with the block, whatever they are solving. They import no script again."""
    pool = loky.ProcessPoolExecutor(size, initializer=_serve, initargs=(os.getpid(),), env=_ENVIRONMENT)
    try:
        with _interrupts_held():
            pool.submit(int)  # which starts them
        yield pool
    finally:
        with _interrupts_held():
            pool.shutdown(kill_workers=True)


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Ctrl-C waits for the end of this block, and never reaches the processes that start in it."""
    with Interrupts(deferred=True), ExitStack() as stack:
        if hasattr(signal, "pthread_sigmask"):
            resource_tracker.ensure_running()  # its first start would lift the hold
            before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


def _serve(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and ends with it even if the parent is killed."""

    def watch() -> None:
        while os.getppid() == born_to and psutil.pid_exists(parent):
            time.sleep(0.2)
        os._exit(1)

    born_to = os.getppid()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stderr = open(os.devnull, "w")  # noqa: SIM115 - a solver's progress bar would garble the study's
    if os.name == "posix":  # nothing forks, but the locks of Pyomo and tqdm then leave no name behind
        multiprocessing.set_start_method("fork", force=True)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _dask(address: str | None, size: int) -> Iterator[Executor]:
    """A client of the scheduler at `address`, or of a cluster on loopback that lasts as long as the block."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError("Dask is not installed. Add the extra 'dask', or: pip install distributed") from None
    with ExitStack() as stack:
        with _interrupts_held():
            cluster = address or stack.enter_context(LocalCluster(n_workers=size, **_ON_LOOPBACK))
        try:
            client = stack.enter_context(Client(cluster, set_as_default=False))
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"Cannot reach the Dask scheduler at {cluster} ({error}). Check the address."
            ) from None
        yield client.get_executor(pure=False)


# A call in a process of its own, which is stopped at a limit of time or memory.
#
# A solver in C cannot be interrupted, nor its memory taken back. The process is kept for the next call, since
# starting it costs more than most solves.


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
