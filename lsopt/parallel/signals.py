"""Signals that ask a run to write a checkpoint and stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

STOP_SIGNALS = tuple(
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)
)

_received: list[int] = []
_listeners = 0


def stop_requested() -> bool:
    return bool(_received)


@contextmanager
def listening() -> Iterator[None]:
    """While this is open a stop signal only sets a flag, though a second Ctrl-C interrupts at once.

    It may be nested. Outside the main thread, where Python delivers no signals, it does nothing.
    """
    global _listeners
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = {number: signal.signal(number, _note) for number in STOP_SIGNALS}
    _listeners += 1
    try:
        yield
    finally:
        _listeners -= 1
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if not _listeners:
            _received.clear()


def _note(number: int, _: FrameType | None) -> None:
    if number == signal.SIGINT and number in _received:
        raise KeyboardInterrupt
    _received.append(number)
