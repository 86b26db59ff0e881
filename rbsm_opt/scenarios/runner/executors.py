"""Where cases run: local processes, a Dask cluster, or the user's own executor."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from typing import Any, TypeVar

import loky
import psutil

from rbsm_opt.errors import InputError, RbsmError, suggestion
from rbsm_opt.progress import progress_bar
from rbsm_opt.scenarios.common import arguments
from rbsm_opt.scenarios.runner.attempts import CaseResult
from rbsm_opt.scenarios.runner.records import Records
from rbsm_opt.solvers.interrupts import Interrupts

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
