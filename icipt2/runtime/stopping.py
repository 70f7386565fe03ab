"""Turns signals and a time limit into a request that the kernels see."""

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .._kernels import kernels

# LSF sends SIGUSR2 at its run limit, and the system SIGXCPU at a limit on CPU time, once a second.
STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU, signal.SIGINT)


@contextmanager
def stopping_cleanly(seconds: float | None = None, *, until_exit: bool = False) -> Iterator[None]:
    """Catch the stop signals and any time limit for a while, so that the run can save and end.

    With `until_exit` the signals stay caught, so that a repeated one cannot change the exit status.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    before = {number: signal.getsignal(number) for number in STOP_SIGNALS if in_main_thread}
    kernels.reset_stop(math.inf if seconds is None else seconds)
    for number in before:
        kernels.stop_on_signal(number)
    try:
        yield
    finally:
        for number, handler in [] if until_exit else before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        kernels.reset_stop()
