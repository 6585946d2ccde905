"""Feeding batches to the workers, a few at a time, until none are left or a signal comes."""

import pickle
import queue
import signal
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle
from distributed import Future, KilledWorker

from pipeline.errors import RunError
from pipeline.execution.batches import Backlog, Batch, Outcome, SystemWork
from pipeline.execution.pool import Pool
from pipeline.execution.progress import Progress
from pipeline.execution.tasks import Assignment
from pipeline.execution.worker import portable_entry
from pipeline.store import journal
from pipeline.store.lock import Lock

_FOLD_EVERY = 4.0  # seconds
_LOOK_EVERY = 1.0
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGHUP)


@contextmanager
def stop_signals() -> Iterator[list[int]]:
    """A list that collects the signals that ask for a clean stop."""
    received: list[int] = []
    heeded = [
        number for number in _STOP_SIGNALS if signal.getsignal(number) != signal.SIG_IGN
    ]  # nohup
    before = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in heeded
    }
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class Driver:
    def __init__(self, assignment: Assignment, work: dict[str, SystemWork], lock: Lock) -> None:
        self._assignment, self._work, self._lock = assignment, work, lock
        self._journal = assignment.folder.journal(assignment.store_id)
        try:
            self._packed = zlib.compress(cloudpickle.dumps(assignment))
        except (TypeError, pickle.PicklingError) as error:
            raise RunError(
                f"a filter's module holds something that cannot be sent to workers: {error}"
            ) from None
        self._entry = portable_entry()
        self._running: dict[Future[Any], Batch] = {}
        self._finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        cost = sum(system.jobs * system.job_seconds for system in work.values())
        self._progress = Progress(sum(system.jobs for system in work.values()), cost)

    def run(self, pool: Pool, stop: list[int]) -> None:
        backlog = Backlog(self._work, pool.expected_workers)
        folded, looked, slots, note = time.monotonic(), 0.0, 1, ""
        try:
            while not stop:
                if time.monotonic() > looked + _LOOK_EVERY:
                    self._lock.check()
                    (slots, note), looked = pool.tend(), time.monotonic()
                # A short queue keeps the workers busy and the scheduler's memory flat.
                while len(self._running) < 2 * slots + 1 and (batch := backlog.next()):
                    self._submit(pool, batch)
                if not self._running:
                    break
                self._collect(backlog)
                if time.monotonic() > folded + _FOLD_EVERY:
                    self.fold()
                    folded = time.monotonic()
                self._progress.show(note)
        finally:
            self._progress.show(final=True)
            self._running.clear()

    def fold(self) -> None:
        self._lock.check()
        folder, layouts = self._assignment.folder, self._assignment.layouts
        journal.fold(
            self._journal, {name: folder.chunks(name, layout) for name, layout in layouts.items()}
        )

    def _submit(self, pool: Pool, batch: Batch) -> None:
        key = f"{'filter' if batch.per_job else 'simulate'}-{uuid.uuid4().hex}"
        arguments = str(self._assignment.folder.work), self._packed, pickle.dumps(batch)
        future = pool.client.submit(self._entry, *arguments, key=key)
        self._running[future] = batch
        future.add_done_callback(self._finished.put)

    def _collect(self, backlog: Backlog) -> None:
        try:
            future = self._finished.get(timeout=0.2)
        except queue.Empty:
            return
        batch = self._running.pop(future)
        if future.cancelled():
            raise RunError("the connection to the Dask scheduler was lost")
        try:
            answer = future.result(timeout=10)
        except TimeoutError:  # its worker left with the answer
            backlog.retries.append(batch)
            return
        except KilledWorker:
            if len(batch.indices) > 1:  # find the job that is to blame
                backlog.retries.extend(batch._replace(indices=[index]) for index in batch.indices)
                return
            answer = [(batch.indices[0], "its worker died each time; did it run out of memory?")]
        except Exception as error:
            answer = [(index, f"{type(error).__name__}: {error}") for index in batch.indices]
        finally:
            future.release()
        if isinstance(answer, str):
            raise RunError(answer)
        self._account(batch, [Outcome(*outcome) for outcome in answer], backlog)

    def _account(self, batch: Batch, outcomes: list[Outcome], backlog: Backlog) -> None:
        work = self._work[batch.system]
        errors = [(outcome.index, outcome.error) for outcome in outcomes if outcome.error]
        if not batch.per_job:
            backlog.add_scenarios(
                batch.system, (outcome.index for outcome in outcomes if not outcome.error)
            )
            errors = [
                (job, f"in the simulation: {error}")
                for at, error in errors
                for job in work.jobs_of(at)
            ]
        if errors:
            records = [journal.error_record(batch.system, job, message) for job, message in errors]
            journal.append(self._journal, records, self._assignment.folder.staging)
        if ended := len(outcomes if batch.per_job else errors):
            self._progress.advance(ended, ended * work.job_seconds)
