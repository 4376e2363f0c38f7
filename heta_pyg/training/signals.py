"""Turning Ctrl-C and SIGTERM into a request to save and stop."""

import signal
import threading
import time
from typing import Any, Self

# Within this time a repeat is the same request, which reached a rank from the terminal and from its supervisor.
_REPEAT_SECONDS = 1.0


class StopRequest:
    """While this is entered, `number` is the signal that asked to stop, or 0. A second Ctrl-C does not wait."""

    def __init__(self) -> None:
        self.number = 0
        self._time = 0.0
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._handlers = {n: signal.signal(n, self._receive) for n in (signal.SIGINT, signal.SIGTERM)}
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _receive(self, number: int, frame: object) -> None:
        if not self.number:
            self.number, self._time = number, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() - self._time > _REPEAT_SECONDS:
            raise KeyboardInterrupt
