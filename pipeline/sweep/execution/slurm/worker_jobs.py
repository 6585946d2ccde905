"""Workers as SLURM jobs of their own."""

import re
import sys
import time
from pathlib import Path

from distributed import Client

from pipeline.config import schema
from pipeline.runtime.errors import RunError
from pipeline.sweep.execution.pool import Pool
from pipeline.sweep.execution.slurm.job_script import job_script
from pipeline.sweep.execution.slurm.queue import Job, Queue, Refusal
from pipeline.sweep.execution.slurm.workers import last_words, scheduler_address

_QUEUE_EVERY = 5.0  # seconds; a shared controller should not be asked more often
_LONGEST_BACK_OFF = 60.0
_SLOW_START = 45.0
_STILLBIRTHS_ALLOWED = 3
_FIRST_TRIES = 3
_MAY_PASS = re.compile(
    r"timed out|unable to contact|temporarily|try again|MaxSubmit|zero bytes", re.I
)


class SlurmPool(Pool):
    """Keeps `jobs` worker jobs queued or running, replacing each one that ends.

    dask-jobqueue's adaptive scaling learns only of workers that have connected, so the jobs are
    followed here through the queue itself.
    """

    def __init__(
        self,
        client: Client,
        settings: schema.SlurmCluster,
        keys: dict[str, Path] | None,
        logs: Path,
    ) -> None:
        super().__init__(client, settings.jobs * settings.cores)
        self._wanted = settings.jobs
        self._logs = logs
        self._queue = Queue(job_script(client, settings, keys), logs)
        self._connected: set[str] = set()
        self._running_since: dict[Job, float] = {}
        self._stillbirths = self._refusals = 0
        self._has_been_accepted = False
        self._next_look = self._next_submission = 0.0
        self._waiting = self._refused = ""

    def _news(self) -> str:
        self._connected |= {str(worker["name"]).partition("-")[0] for worker in self._workers}
        if time.monotonic() > self._next_look:
            try:
                self._follow_queue()
                if (
                    len(self._queue.jobs) < self._wanted
                    and time.monotonic() > self._next_submission
                ):
                    self._top_up()
                    self._follow_queue()
            except Refusal as refusal:
                if self._refusals and not self._has_been_accepted:
                    self._count_refusal(refusal)
                self._waiting = f"SLURM's controller is not answering ({refusal})"
            self._next_look = time.monotonic() + _QUEUE_EVERY
        is_short = len(self._queue.jobs) < self._wanted
        return "; ".join(filter(None, [self._refused * is_short, self._waiting]))

    def _top_up(self) -> None:
        try:
            while len(self._queue.jobs) < self._wanted:
                self._queue.submit()
                self._has_been_accepted, self._refusals, self._refused = True, 0, ""
        except Refusal as refusal:
            self._count_refusal(refusal)
            self._refused = f"SLURM refused a job, which will be tried again ({refusal})"
            back_off = min(_QUEUE_EVERY * (2 ** min(self._refusals - 1, 9) - 1), _LONGEST_BACK_OFF)
            self._next_submission = time.monotonic() + back_off

    def _count_refusal(self, refusal: Refusal) -> None:
        """Until one job has been accepted, the fault is likely to be in the request."""
        self._refusals += 1
        may_pass = _MAY_PASS.search(str(refusal)) and self._refusals <= _FIRST_TRIES
        if not self._has_been_accepted and not may_pass:
            raise RunError(f"SLURM rejected the workers' job: {refusal}")

    def _follow_queue(self) -> None:
        states = self._queue.states()
        jobs = self._queue.jobs
        now = time.monotonic()
        self._has_been_accepted |= bool(jobs)
        for job in sorted(jobs - states.keys()):
            jobs.remove(job)
            self._stillbirths = 0 if job.number in self._connected else self._stillbirths + 1
            self._connected.discard(job.number)
            is_alone = not self._connected & {other.number for other in jobs}
            if self._stillbirths >= _STILLBIRTHS_ALLOWED and is_alone:
                raise RunError(f"worker jobs end without connecting: {self._last_words(job)}")
        self._running_since = {
            job: self._running_since.get(job, now)
            for job, (state, _) in states.items()
            if state == "RUNNING" and job.number not in self._connected
        }
        news = []
        if reasons := [reason for state, reason in states.values() if state == "PENDING"]:
            why = ", ".join(sorted(set(reasons) - {"None"}))
            news.append(
                f"{len(reasons)} of {self._wanted} SLURM jobs waiting in the queue"
                + (f" ({why})" if why else "")
            )
        if silent := [
            job for job, since in self._running_since.items() if now > since + _SLOW_START
        ]:
            news.append(
                f"job {silent[0].number} runs but has not reached "
                f"{scheduler_address(self.client)}: {self._last_words(silent[0])}"
            )
        self._waiting = "; ".join(news)

    def _last_words(self, job: Job) -> str:
        return last_words(self._logs / f"{job.number}.out")

    def close(self) -> None:
        for task in self._queue.cancel():
            print(f"Could not cancel the workers; {task}", file=sys.stderr)
