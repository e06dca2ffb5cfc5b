"""Ctrl-C and SIGTERM: heard soon, but never halfway through a step that must be whole."""

from __future__ import annotations

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from xletkf.kernels.jit import running_time


@contextlib.contextmanager
def _handled(number: int, handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Only the main thread hears signals, so elsewhere this does nothing."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)


class Shield:
    """Inside `with shield:`, a signal waits until the block ends. Entering it is cheap."""

    def __init__(self) -> None:
        self._raised = False
        self._waiting: list[Callable[[], object]] = []

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Stand between the signals and their handlers."""
        with contextlib.ExitStack() as stack:
            for number in (signal.SIGINT, signal.SIGTERM):
                if callable(handler := signal.getsignal(number)):
                    stack.enter_context(_handled(number, self._before(handler)))
            yield

    def _before(self, handler: Callable[[int, Any], object]) -> Callable[[int, Any], None]:
        def hear(number: int, frame: Any) -> None:
            if self._raised:
                self._waiting.append(lambda: handler(number, frame))
            else:
                handler(number, frame)

        return hear

    def __enter__(self) -> None:
        self._raised = True

    def __exit__(self, *_: object) -> None:
        self._raised = False
        while self._waiting:
            self._waiting.pop(0)()


class Pace:
    """Cuts compiled work, which hears no signal, into stretches of a fraction of a second."""

    _SECONDS, _GROWTH = 0.2, 32

    def __init__(self, size: int = 1) -> None:
        self.size = max(size, 1)
        self.too_slow = False  # whether even a stretch of one took too long

    def stretches(self, first: int, end: int) -> Iterator[tuple[int, int]]:
        """Ranges from `first` to `end`, each sized by how long the caller took over the last."""
        while first < end:
            last, began = min(first + self.size, end), running_time()
            yield first, last
            fitting = (last - first) * self._SECONDS / (running_time() - began + 1e-9)
            self.size = max(min(int(fitting), self._GROWTH * self.size), 1)
            self.too_slow, first = fitting < 0.5, last
