"""The signals that ask for a clean stop. Windows has only some of them."""

import multiprocessing.resource_tracker
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

WALL_TIME = getattr(signal, "SIGUSR1", None)  # what the batch script has SLURM send
_NAMES = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGHUP", "SIGBREAK")


@contextmanager
def stop_signals(names: tuple[str, ...] = _NAMES) -> Iterator[list[int]]:
    """A list that collects them. One that is ignored, as under nohup, stays so."""
    received: list[int] = []
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []  # only the main thread can have handlers
    before = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in numbers
        if signal.getsignal(number) != signal.SIG_IGN
    }
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def ctrl_c_kept_from_children() -> Iterator[None]:
    """Processes started meanwhile inherit a blocked SIGINT, where signals can be blocked."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    multiprocessing.resource_tracker.ensure_running()  # it would unblock the signal later
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
