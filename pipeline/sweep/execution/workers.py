"""A command's workers, started when there is first something to do, and stopped by a signal."""

import signal
from collections.abc import Callable
from contextlib import ExitStack
from typing import Self

from pipeline.config import schema
from pipeline.runtime.signals import WALL_TIME, stop_signals
from pipeline.store.folder import OutputFolder
from pipeline.store.lock import Lock
from pipeline.sweep.execution.clusters import open_pool
from pipeline.sweep.execution.driver import Assignment, BatchSource, Driver
from pipeline.sweep.execution.pool import Pool

TRY_AGAIN = 75  # sysexits.h's EX_TEMPFAIL: stopped by the wall-time signal


class _Stopped(Exception):
    pass


def ends_cleanly(command: Callable[[list[int]], int]) -> int:
    """Run a command, and return its exit status or that of the signal which stopped it."""
    # The wall-time signal leaves time to finish a report, and must not kill the driver in one.
    with stop_signals(("SIGUSR1",)) as early_signals:
        try:
            return command(early_signals)
        except _Stopped as stopped:
            by = signal.Signals(stopped.args[0])
    print(f"Stopped by {by.name}. Finished jobs are stored; the same command carries on.")
    return TRY_AGAIN if by == WALL_TIME else 128 + by


class Workers(ExitStack):
    """No more local ones are started than there are `jobs`."""

    def __init__(
        self, cluster: schema.Cluster, folder: OutputFolder, jobs: int, early_signals: list[int]
    ) -> None:
        super().__init__()
        self._arguments = (cluster, folder, jobs)
        self._early_signals = early_signals
        self._pool: Pool | None = None
        self._stop: list[int] = []

    def __enter__(self) -> Self:
        return self

    def drive(self, assignment: Assignment, batches: BatchSource, lock: Lock) -> None:
        driver = Driver(assignment, batches, lock)
        try:
            if not self._pool:
                self._stop = self.enter_context(stop_signals())
                self._stop += self._early_signals
                self._pool = self.enter_context(open_pool(*self._arguments))
            driver.run(self._pool, self._stop)
        finally:
            if self._stop:
                self.close()  # first, so that all that the workers finished is folded
            driver.fold()
        if self._stop:
            raise _Stopped(self._stop[0])
