"""Turns signals and a time limit into a request that the kernels see."""

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .._kernels import kernels

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)


@contextmanager
def stopping_cleanly(seconds: float | None = None) -> Iterator[None]:
    in_main_thread = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in STOP_SIGNALS if in_main_thread}
    kernels.reset_stop(math.inf if seconds is None else seconds)
    for number in before:
        kernels.stop_on_signal(number)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        kernels.reset_stop()
