"""Many solves, of which any may fail, hang or die: for sweeps, stress tests and comparisons.

- `attempt` turns a failure into a row like any other.
- `run_all` hands cases to local processes, a Dask cluster or the user's own executor.
- `within_limits` stops one case at a limit of time or memory.
- `Records` keeps finished cases on disk, each under a hash of all that its answer depends on.
"""

import hashlib
import inspect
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
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from io import BytesIO
from multiprocessing import get_context, resource_tracker
from os import PathLike
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, Self, TypeVar

import cloudpickle
import loky
import pandas as pd
import psutil

from rbsm_opt.core import VERSION, Market
from rbsm_opt.core.formats import encode
from rbsm_opt.errors import (
    ConvergenceError,
    InfeasibleError,
    InputError,
    RbsmError,
    is_out_of_memory,
    suggestion,
)
from rbsm_opt.progress import progress_bar
from rbsm_opt.scenarios.common import arguments, reason
from rbsm_opt.solvers.interrupts import Interrupts

Key = TypeVar("Key")

OUT_OF_MEMORY = "out of memory"
FAILURES: dict[str, type[Exception]] = {  # by status
    "invalid": InputError,
    "infeasible": InfeasibleError,
    "not converged": ConvergenceError,
    OUT_OF_MEMORY: MemoryError,
    "crashed": RbsmError,
}
RETRIED = "crashed", OUT_OF_MEMORY  # perhaps the machine's fault
DIED = "The worker process died, perhaps for lack of memory. Try fewer workers, or another formulation."
QUEUED = 256  # cases handed at a time to an executor whose size we do not know
LOOK_EVERY = 0.05  # seconds between looks at a case that has limits
WARM_UP = 120.0  # seconds for such a case to get ready, which it is not charged for
_ONE_AT_A_TIME = threading.Lock()  # neither Pyomo nor IPOPT's linear solver is safe between threads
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


@dataclass(frozen=True, eq=False)
class CaseResult:
    """A case's cells in its study's table, and the result tables that are kept."""

    cells: dict[str, Any]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    @classmethod
    def of_failure(cls, error: BaseException, statuses: Mapping[str, Any] = FAILURES) -> Self:
        status = next((name for name, kind in statuses.items() if isinstance(error, kind)), "crashed")
        return cls({"status": OUT_OF_MEMORY if is_out_of_memory(error) else status, "reason": reason(error)})


def attempt(work: Callable[..., CaseResult], *arguments: Any) -> CaseResult:
    """The failure becomes a row where it happens, since not every exception can be sent back."""
    with _ONE_AT_A_TIME:
        try:
            return work(*arguments)
        except Exception as error:
            return CaseResult.of_failure(error)


# Checkpoints


class Records:
    """Finished cases in a folder. `keys` has a `key_of` for each case.

    Records are JSON, so that reading one runs no code. A damaged one is solved again.
    """

    def __init__(self, folder: str | PathLike[str], keys: Mapping[Any, str]) -> None:
        if not isinstance(folder, str | PathLike):
            raise InputError(f"checkpoint is a {type(folder).__name__}. Give the path of a folder.")
        self._paths = {case: Path(folder, f"scenario-{key}.json") for case, key in keys.items()}

    def read(self, case: Any) -> CaseResult | None:
        with suppress(OSError, ValueError, KeyError, TypeError):
            record = json.loads(self._paths[case].read_bytes())
            if record["sha256"] == key_of(record["cells"], record["tables"]):
                tables = {name: pd.DataFrame(columns) for name, columns in record["tables"].items()}
                return CaseResult(record["cells"], tables)
        return None

    def write(self, case: Any, outcome: CaseResult) -> None:
        if outcome.cells["status"] in ("invalid", *RETRIED):
            return
        tables = {name: table.to_dict("list") for name, table in outcome.tables.items()}
        record = {"cells": outcome.cells, "tables": tables, "sha256": key_of(outcome.cells, tables)}
        draft = self._paths[case].with_suffix(f".{os.getpid()}")
        try:
            draft.parent.mkdir(parents=True, exist_ok=True)
            draft.write_text(json.dumps(record))
            draft.replace(self._paths[case])
        except OSError as error:
            remedy = "Free space, or choose another folder."
            raise InputError(f"{draft.parent}: cannot be written ({error.strerror}). {remedy}") from None


def discard(folder: Path) -> None:
    """Remove a checkpoint's records, and its folder if nothing else is in it."""
    with suppress(OSError):
        for path in list(folder.iterdir()):
            if re.fullmatch(r"scenario-[0-9a-f]{64}\.(json|\d+)", path.name):
                path.unlink()
        folder.rmdir()


def key_of(*parts: Any) -> str:
    """A hash of markets, tables and plain values, which is the same in every process."""
    return hashlib.sha256(json.dumps([VERSION, *parts], default=_described).encode()).hexdigest()


def _described(part: Any) -> Any:
    """What stands for a part that JSON has no form for."""
    if isinstance(part, Market):
        key_of(part.settings)  # which refuses a function, before `files` does so in the words of `save`
        mechanisms = getattr(part, "mechanisms", ())  # code is in no file
        files = (part.replace(mechanisms=[]) if mechanisms else part).files()
        return [*([name, encode(name, files[name])] for name in sorted(files)), *map(_pickled, mechanisms)]
    if isinstance(part, bytes):
        return hashlib.sha256(part).hexdigest()
    if isinstance(part, pd.DataFrame):
        return encode("rows.csv", part.reset_index(allow_duplicates=True))  # a matrix has labels there
    if callable(part):
        raise InputError("A checkpoint cannot tell one Python function from another. Use a named utility.")
    return _pickled(part)


def _pickled(thing: Any) -> list[bytes]:
    """A user's object with its code. A pickle holds the code of a script, but only names what is imported."""
    sources: dict[str, None] = {}

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            reduced = super().reducer_override(part)
            if isinstance(part, type) and reduced is not NotImplemented:
                return list, (part.__qualname__, part.__bases__), *reduced[2:]  # without its random id
            if isinstance(part, type | FunctionType | ModuleType) and reduced is NotImplemented:
                for module in map(inspect.getmodule, getattr(part, "__mro__", [part])):
                    if (file := getattr(module, "__file__", None) or "").endswith(".py"):
                        sources[file] = None
            return reduced

    Pickler(pickled := BytesIO()).dump(thing)
    return [pickled.getvalue(), *(Path(file).read_bytes() for file in sources)]


# Running many cases


def check_choice(choice: Executor | str, workers: int | None) -> int | None:
    """The checked number of workers."""
    local, name = ("processes", "dask"), choice if isinstance(choice, str) else type(choice).__name__
    if not isinstance(choice, Executor) and name not in local and "://" not in name:
        remedy = "Give a concurrent.futures executor, or a Dask scheduler's tcp:// or tls:// address."
        raise InputError(f"There is no executor '{name}'. {suggestion(name, local)} {remedy}")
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
        size = min(workers or loky.cpu_count(), len(waiting))
        at_a_time = size if executor == "processes" else QUEUED
        running, suspects = dict[Future, Key](), list[Key]()
        # Ctrl-C is deferred: raised at once, it could be lost in a library's finaliser.
        with open_executor(executor, size) as pool, Interrupts(deferred=True) as ctrl_c, ExitStack() as stack:
            if executor != "processes":  # loky cannot shut down over a cancelled task
                stack.callback(lambda: [task.cancel() for task in running])
            while (running or (waiting and not suspects)) and not ctrl_c.pressed:
                if waiting and not suspects and len(running) < at_a_time:
                    key = waiting.popleft()
                    running[_submitted(pool, work, cases[key])] = key
                else:
                    wait(running, 0.2, "FIRST_COMPLETED")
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


def _submitted(pool: Executor, work: Callable[..., Any], *arguments: Any) -> Future:
    """Whatever the executor, a case travels by cloudpickle, which carries the classes of a user's script."""
    try:
        return pool.submit(loky.wrap_non_picklable_objects(lambda: work(*arguments), keep_wrapper=False))
    except Exception as error:  # a refusal fails only this case, so that the finished ones are kept
        refused: Future = Future()
        refused.set_exception(error)
        return refused


def open_executor(choice: Executor | str, size: int) -> AbstractContextManager[Executor]:
    if isinstance(choice, Executor):
        return nullcontext(choice)  # the user's own is left running
    return processes(size) if choice == "processes" else _dask(choice, size)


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
    if os.name == "posix":  # the locks of Pyomo and tqdm then leave no name behind
        multiprocessing.set_start_method("fork", force=True)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _dask(choice: str, size: int) -> Iterator[Executor]:
    """A client of the scheduler at an address, or of a cluster on loopback that ends with the block."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError("Dask is not installed. Add the extra 'dask', or: pip install distributed") from None
    with ExitStack() as stack:
        with _interrupts_held():
            own = choice == "dask" and stack.enter_context(LocalCluster(n_workers=size, **_ON_LOOPBACK))
        try:
            client = stack.enter_context(Client(own or choice, set_as_default=False))
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(f"No Dask scheduler answers at {choice} ({error}). Check the address.") from None
        if not client.nthreads():  # no error, as a cluster may start its workers on demand
            remedy = f"Start one with 'dask worker {choice} --nthreads 1', or stop with Ctrl-C."
            warnings.warn(f"The Dask scheduler at {choice} has no workers yet. {remedy}", stacklevel=1)
        yield client.get_executor(pure=False)


# Running one case within limits


def within_limits(
    warm_up: Callable[[], Any], work: Callable[[], CaseResult], seconds: float, memory: float, fork: bool
) -> CaseResult:
    """The outcome of `work`, with its `seconds` and `memory_mb`. Past a limit, its status says which.

    A solver in C cannot be interrupted, nor its memory taken back, so each call has a new process. To `fork`
    it saves seconds of imports, but is safe only in a worker of `processes` on Linux.
    """
    multiprocessing.current_process().daemon = False  # or a Dask worker could start no process
    own = ProcessPoolExecutor(1, get_context("fork"), _serve, (os.getpid(),)) if fork else processes(1)
    with own as pool:
        process = psutil.Process(pool.submit(os.getpid).result())
        try:
            _submitted(pool, warm_up).result(WARM_UP)
            return _watched(process, _submitted(pool, work), seconds, memory)
        except BrokenExecutor:
            return CaseResult.of_failure(RbsmError(DIED))
        finally:
            with suppress(psutil.Error):
                for member in (process, *process.children(recursive=True)):
                    member.kill()


def _watched(process: psutil.Process, task: Future, seconds: float, memory: float) -> CaseResult:
    """Time is that of the processor, or of waiting for something else if that is more."""
    (before, peak, _), asleep = _usage(process), 0.0
    while True:
        done = wait([task], LOOK_EVERY).done
        used, held, busy = _usage(process)
        peak = max(peak, held)
        asleep += 0.0 if busy else LOOK_EVERY
        outcome = task.result() if done else CaseResult({})
        spent = {"seconds": outcome.cells.get("seconds", max(used - before, asleep)), "memory_mb": peak / 1e6}
        if peak > memory:
            return CaseResult(spent | {"status": "memory limit", "reason": f"It passed {memory / 1e9:g} GB."})
        if spent["seconds"] > seconds:
            return CaseResult(spent | {"status": "time limit", "reason": f"It passed {seconds:g} s."})
        if done:
            return CaseResult(outcome.cells | spent, outcome.tables)


def _usage(process: psutil.Process) -> tuple[float, float, bool]:
    """Processor seconds and peak bytes so far, and whether it is at work. What it starts counts too."""
    seconds, held, busy = 0.0, 0.0, False
    with suppress(psutil.Error):  # any of them may end meanwhile
        for member in (process, *process.children(recursive=True)):
            seconds += sum(member.cpu_times()[:4])
            held += _peak(member)
            busy |= member.status() == psutil.STATUS_RUNNING
    return seconds, held, busy


def _peak(process: psutil.Process) -> int:
    """Linux keeps each process's high-water mark. Elsewhere a peak between two looks is missed."""
    with suppress(OSError, IndexError):
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[0])
    return int(process.memory_info().rss)
