"""Our jobs in SLURM's queue: submitting, following and cancelling them, and no others."""

import os
import re
import time
import uuid
from pathlib import Path
from typing import NamedTuple

from pipeline.sweep.execution.slurm.commands import slurm
from pipeline.sweep.execution.slurm.job_script import options_of

_CANCEL_WAITS = (0, 2, 5)  # seconds


class Job(NamedTuple):
    number: str
    cluster: str  # blank for the local one; numbers repeat between clusters


class Refusal(Exception):
    """A command failed, for the reason given."""


class Queue:
    def __init__(self, script: str, logs: Path) -> None:
        self.jobs: set[Job] = set()
        self._script = script
        # The queue shows a job's script, so its name finds one whose number we never heard.
        self._path = logs / f"workers-{uuid.uuid4().hex[:12]}.sbatch"
        self._path.write_text(script, "utf-8")
        log = str(logs).replace("%", "%%") + "/%j.out"
        self._options = [*options_of(script), "--parsable", "--no-requeue", f"--output={log}"]
        self._may_have_strays = False

    def submit(self) -> None:
        answer = slurm("sbatch", *self._options, str(self._path), script=self._script)
        accepted = re.search(r"^(\d+)(?:;(\S+))?$", answer.stdout, re.M)
        if answer.returncode or not accepted:
            self._may_have_strays = True
            raise Refusal(" ".join((answer.stderr or answer.stdout).split()))
        self.jobs.add(Job(accepted[1], accepted[2] or ""))

    def states(self) -> dict[Job, tuple[str, str]]:
        """The state and reason of each job of ours that has not ended."""
        self._adopt_strays()
        found = {}
        for cluster, numbers in self._by_cluster().items():
            for row in _squeue(cluster, "%i %T %r", f"--jobs={','.join(numbers)}"):
                number, state, reason = [*row.split(maxsplit=2), "", ""][:3]
                if number in numbers:
                    found[Job(number, cluster)] = state, reason
        return found

    def cancel(self) -> list[str]:
        """Returns what is left for the user to do."""
        for wait in _CANCEL_WAITS:
            time.sleep(wait)
            left = []
            try:
                self._adopt_strays()
            except Refusal:
                left.append(f"cancel any job whose command is {self._path}")
            for cluster, numbers in self._by_cluster().items():
                command = ["scancel", *_on(cluster), *numbers]
                if slurm(*command).returncode:
                    left.append(f"run {' '.join(command)}")
            if not left:
                break
        return left

    def _by_cluster(self) -> dict[str, list[str]]:
        clusters = {job.cluster for job in self.jobs}
        return {c: sorted(job.number for job in self.jobs if job.cluster == c) for c in clusters}

    def _adopt_strays(self) -> None:
        """A submission that timed out may have been accepted all the same."""
        for cluster in self._clusters() if self._may_have_strays else ():
            for row in _squeue(cluster, "%i %o", "--all", f"--user={os.getuid()}"):
                if self._path.name in row:
                    self.jobs.add(Job(row.split()[0], cluster))

    def _clusters(self) -> list[str]:
        asked = re.findall(r"(?:^| )(?:--clusters?[= ]|-M ?)(\S+)", " ".join(self._options))
        inherited = os.environ.get("SBATCH_CLUSTERS") or os.environ.get("SLURM_CLUSTERS") or ""
        return (asked[-1] if asked else inherited).split(",")


def _on(cluster: str) -> list[str]:
    return [f"--clusters={cluster}"] if cluster else []


def _squeue(cluster: str, columns: str, *options: str) -> list[str]:
    answer = slurm("squeue", *_on(cluster), "--noheader", f"--format={columns}", *options)
    if answer.returncode and "Invalid job id" not in answer.stderr:
        raise Refusal(" ".join(answer.stderr.split()))
    return answer.stdout.splitlines()
