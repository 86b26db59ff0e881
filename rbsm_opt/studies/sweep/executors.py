"""Where scenarios run: local processes, a Dask cluster, or the user's own executor."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from typing import Any

import loky
import psutil

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.solvers.interrupts import Interrupts

QUEUED = 256  # scenarios handed at a time to an executor whose size we do not know
_LOOK_EVERY = 1.0  # seconds between counts of a Dask scheduler's workers
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_ON_LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False},  # its status port
    "threads_per_worker": 1,
    "silence_logs": logging.CRITICAL,
}


@contextmanager
def open_executor(choice: Executor | str, workers: int | None, jobs: int) -> Iterator[tuple[Executor, int]]:
    """The executor, and how many scenarios to hand it at a time. The user's own is left running."""
    size = min(workers or loky.cpu_count(), jobs)
    if not isinstance(choice, str):
        of_dask = type(choice).__module__.startswith("distributed.")
        with _watching_workers(getattr(choice, "_client", None) if of_dask else None):
            yield choice, QUEUED
    elif choice == "processes":
        with Processes(size) as processes:
            yield processes, size
    else:
        with _dask(None if choice == "dask" else choice, size) as executor:
            yield executor, QUEUED


def check_choice(choice: Executor | str, workers: int | None) -> None:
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


class Processes(Executor):
    """A pool for each worker, so that one which dies takes only its own scenario with it.

    At most `size` tasks may be unfinished. loky does not import the user's script again in the workers.
    """

    def __init__(self, size: int) -> None:
        self._pools: list[Any] = [None] * size
        self._tasks: list[Future | None] = [None] * size

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future:
        idle = next(i for i, task in enumerate(self._tasks) if task is None or task.done())
        task: Future | None = None
        if self._pools[idle] is not None:
            with suppress(BrokenExecutor):
                task = self._pools[idle].submit(fn, *args, **kwargs)
        if task is None:
            with _interrupts_held():
                self._pools[idle] = loky.ProcessPoolExecutor(
                    1, initializer=serve, initargs=(os.getpid(),), env=ONE_THREAD
                )
                task = self._pools[idle].submit(fn, *args, **kwargs)
        while not (task.running() or task.done()):  # loky cannot shut down over a cancelled task
            time.sleep(1e-4)
        self._tasks[idle] = task
        return task

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Stops the workers at once, whatever they are solving."""
        with _interrupts_held():
            for pool in filter(None, self._pools):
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


def serve(parent: int) -> None:
    """A worker leaves Ctrl-C to its parent, and ends with it even if the parent is killed."""

    def watch() -> None:
        while os.getppid() == born_to and psutil.pid_exists(parent):
            time.sleep(0.2)
        os._exit(1)

    born_to = os.getppid()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stderr = open(os.devnull, "w")  # noqa: SIM115 - a solver's progress bar would garble the sweep's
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
        with _watching_workers(client):
            yield client.get_executor(pure=False)


@contextmanager
def _watching_workers(client: Any) -> Iterator[None]:
    """Warn when a Dask scheduler has no workers. The sweep waits, as a cluster may start them on demand."""

    def look(had_workers: bool) -> bool:
        try:
            has_workers, address = bool(client.nthreads()), client.scheduler.address
        except Exception:  # a lost scheduler fails the scenarios, and they say so
            return had_workers
        if had_workers and not has_workers:
            warnings.warn(
                f"The Dask scheduler at {address} has no workers, so the sweep is waiting. "
                f"Start one with 'dask worker {address} --nthreads 1', or stop with Ctrl-C.",
                stacklevel=1,
            )
        return has_workers

    def watch(has_workers: bool) -> None:
        while not ended.wait(_LOOK_EVERY):
            has_workers = look(has_workers)

    ended = threading.Event()
    if client is not None:
        threading.Thread(target=watch, args=(look(True),), daemon=True).start()
    try:
        yield
    finally:
        ended.set()
