"""Ctrl-C while compiled code is running."""

from __future__ import annotations

import signal
import threading
from typing import Self


class Interrupts:
    """Notes a Ctrl-C, and ends the block with a plain `KeyboardInterrupt` whatever a library made of it.

    While `deferred`, it is only noted: an exception at the border between IPOPT and Python would leave
    IPOPT working on memory that was never filled. An application's own handler is left in place.
    """

    def __init__(self, *, deferred: bool = False) -> None:
        self.deferred = deferred
        self.pressed = False

    def __enter__(self) -> Self:
        self._installed = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if self._installed:
            signal.signal(signal.SIGINT, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        if self._installed:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if self.pressed:
            raise KeyboardInterrupt from None

    def _note(self, *_: object) -> None:
        self.pressed = True
        if not self.deferred:
            raise KeyboardInterrupt
