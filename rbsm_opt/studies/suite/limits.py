"""A call in a process of its own, which is stopped at a limit of time or memory.

A solver in C cannot be interrupted, nor its memory taken back. The process is kept for the next call, since
starting it costs more than most solves.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from time import perf_counter
from typing import IO, Any

import psutil

from rbsm_opt.errors import RbsmError
from rbsm_opt.studies.sweep.executors import ONE_THREAD, serve

LOOK_EVERY = 0.05  # seconds
LEFT_OVER = 1e8  # bytes that a process may keep from earlier calls, before it is replaced
_idle: SimpleQueue["LimitedProcess"] = SimpleQueue()


class LimitError(RbsmError):
    """`status` is "time limit" or "memory limit"."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass
class Usage:
    seconds: float = 0.0  # of the processor, or of waiting for something else if that is more
    memory: float = 0.0  # the most bytes seen in use


class LimitedProcess:
    def __init__(self) -> None:
        command = [sys.executable, "-P", "-c", f"from {__name__} import answer_calls; answer_calls()"]
        environment = {
            **os.environ,
            **ONE_THREAD,
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        }
        self._pipes = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment
        )
        self._process, self._replies = psutil.Process(self._pipes.pid), SimpleQueue[Any]()
        self._fresh = 0  # bytes in use after the first call
        threading.Thread(target=self._listen, args=(self._pipes.stdout,), daemon=True).start()

    @classmethod
    def borrow(cls) -> "LimitedProcess":
        try:
            return _idle.get_nowait()
        except Empty:
            return cls()

    def give_back(self) -> None:
        with suppress(psutil.Error):
            if self._pipes.poll() is None and self._process.memory_info().rss < self._fresh + LEFT_OVER:
                return _idle.put(self)
        return self.stop()

    def call(self, work: Callable[[], Any], usage: Usage, seconds: float, memory: float) -> Any:
        """What `work` returns. Past a limit, the process is stopped. Programs that it starts count too."""
        assert self._pipes.stdin is not None
        try:
            with suppress(BrokenPipeError, psutil.Error):  # its death comes as a reply
                self._pipes.stdin.write(pickle.dumps(work))
                before, asleep, last = self._measure()[0], 0.0, perf_counter()
                self._pipes.stdin.flush()
                while True:
                    used, held, busy = self._measure()
                    asleep, last = asleep + (perf_counter() - last) * (not busy), perf_counter()
                    usage.seconds, usage.memory = max(used - before, asleep), max(usage.memory, held)
                    if usage.memory > memory:
                        raise LimitError("memory limit", f"It needed more than {memory / 1e9:g} GB.")
                    if usage.seconds > seconds:
                        raise LimitError("time limit", f"It took more than {seconds:g} s.")
                    with suppress(Empty):
                        return self._opened(self._replies.get(timeout=LOOK_EVERY))
            return self._opened(None)
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        for process in self._family():
            with suppress(psutil.Error):
                process.kill()
        self._pipes.wait()
        with suppress(OSError):
            self._pipes.stdin.close()  # type: ignore[union-attr]

    def _opened(self, reply: list[Any] | None) -> Any:
        if reply is None:
            raise RbsmError("The solver's process died, perhaps for lack of memory.")
        self._fresh = self._fresh or self._process.memory_info().rss
        return reply[0]

    def _family(self) -> list[psutil.Process]:
        try:
            return [self._process, *self._process.children(recursive=True)]
        except psutil.Error:
            return []

    def _measure(self) -> tuple[float, float, bool]:
        """Processor seconds so far, bytes in use, and whether any of the processes is at work."""
        seconds, held, busy = 0.0, 0.0, False
        for process in self._family():
            with suppress(psutil.Error), process.oneshot():
                seconds += sum(process.cpu_times()[:4])
                held += process.memory_info().rss
                busy |= process.status() == psutil.STATUS_RUNNING
        return seconds, held, busy

    def _listen(self, stream: IO[bytes]) -> None:
        with stream, suppress(Exception):
            while True:
                self._replies.put([pickle.load(stream)])
        self._replies.put(None)


def stop_idle() -> None:
    with suppress(Empty):
        while True:
            _idle.get_nowait().stop()


def answer_calls() -> None:
    """The process's own side. It ends with its parent."""
    serve(os.getppid())
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a solver prints must not mix with the replies
    with suppress(EOFError):
        while True:
            replies.write(pickle.dumps(pickle.load(sys.stdin.buffer)()))
            replies.flush()
