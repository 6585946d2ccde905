"""Workers under SLURM: as jobs of their own, or as the tasks of one allocation."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from distributed import Client
from distributed.comm import get_address_host

from models.errors import InputError
from pipeline.config import schema
from pipeline.errors import RunError
from pipeline.execution.pool import Pool

_QUEUE_EVERY = 5.0  # seconds; a shared controller should not be asked more often
_STILLBIRTHS_ALLOWED = 3
_JOB_ID = "$SLURM_JOB_ID"


def check_available(settings: schema.Cluster) -> None:
    """Refuse a SLURM cluster where there is none, before anything is written."""
    if isinstance(settings, schema.SlurmCluster) and not shutil.which("sbatch"):
        raise InputError(
            "cluster=slurm: there is no sbatch on the PATH; run this on a SLURM login node"
        )
    if isinstance(settings, schema.AllocationCluster) and "SLURM_JOB_ID" not in os.environ:
        raise InputError(
            "cluster=allocation: this is not inside a SLURM job; use sbatch slurm/sweep.sbatch"
        )


def _address(client: Client) -> str:
    return str(client.scheduler_info()["address"])


def _worker_options(
    client: Client, interface: str | None, keys: dict[str, Path] | None
) -> list[str]:
    options = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    host = get_address_host(_address(client))
    if interface:
        options += ["--interface", interface]
    elif ip_address(host).is_loopback:
        options += ["--host", host]
    for option, path in (keys or {}).items():
        options += [option, str(path)]
    return options


def _last_words(log: Path) -> str:
    lines = log.read_text(errors="replace").strip().splitlines() if log.exists() else []
    return f"{lines[-1][:300]} (see {log})" if lines else f"{log} is empty"


def _slurm(*command: str, script: str | None = None) -> subprocess.CompletedProcess[str]:
    # Its own session, lest Ctrl-C kill sbatch between the submission and its answer.
    return subprocess.run(
        command, input=script, capture_output=True, text=True, start_new_session=True, check=False
    )


def _job_class() -> Any:
    # Importing dask-jobqueue makes Ctrl-C exit with status 0, so our handler is put back.
    handler = signal.getsignal(signal.SIGINT)
    try:
        from dask_jobqueue.slurm import SLURMJob
    finally:
        signal.signal(signal.SIGINT, handler)
    return SLURMJob


class SlurmPool(Pool):
    """Keeps `jobs` worker jobs queued or running, replacing each one that ends.

    dask-jobqueue writes the job script. Its adaptive scaling learns only of workers that
    have connected, so the jobs are followed here through the queue itself.
    """

    def __init__(
        self,
        client: Client,
        settings: schema.SlurmCluster,
        keys: dict[str, Path] | None,
        logs: Path,
    ) -> None:
        super().__init__(client, settings.jobs * settings.cores)
        self._settings, self._logs = settings, logs
        self._script = self._job_script(keys)
        self._jobs: set[str] = set()
        self._connected: set[str] = set()
        self._stillbirths, self._asked, self._waiting = 0, 0.0, ""

    def _job_script(self, keys: dict[str, Path] | None) -> str:
        settings, limit = self._settings, self._settings.walltime_seconds
        margin = min(300.0, limit / 4)
        lifetime = settings.lifetime or limit - margin
        options = _worker_options(self.client, settings.interface, keys)
        # Staggered, so that the workers do not all leave at once.
        stagger = min(lifetime / 10, (limit - lifetime) / 2)
        options += ["--lifetime", f"{lifetime:.3f}s", "--lifetime-stagger", f"{stagger:.3f}s"]
        job = _job_class()(
            scheduler=_address(self.client),
            name=_JOB_ID,
            job_name="gridsweep-worker",
            queue=settings.partition,
            account=settings.account and str(settings.account),
            cores=settings.cores,
            processes=settings.cores,
            walltime=settings.walltime,
            memory=settings.memory or f"{settings.cores}GB",
            job_script_prologue=list(settings.setup),
            job_extra_directives=list(settings.directives),
            shebang="#!/bin/bash -l" if settings.setup else "#!/bin/bash",
            python=shlex.quote(settings.python or sys.executable),
            death_timeout=60,
            worker_extra_args=[shlex.quote(option) for option in options],
        )
        return str(job.job_script())

    def _news(self, slots: int) -> str:
        names = (
            str(worker["name"])
            for worker in self.client.scheduler_info(n_workers=-1)["workers"].values()
        )
        self._connected |= {name.partition("-")[0] for name in names}
        if time.monotonic() > self._asked + _QUEUE_EVERY:
            self._follow_queue()
            if len(self._jobs) < self._settings.jobs:
                self._top_up()
                self._follow_queue()
            self._asked = time.monotonic()
        return self._waiting or super()._news(slots)

    def _top_up(self) -> None:
        log = str(self._logs).replace("%", "%%") + "/%j.out"
        while len(self._jobs) < self._settings.jobs:
            answer = _slurm(
                "sbatch", "--parsable", "--no-requeue", f"--output={log}", script=self._script
            )
            if answer.returncode:
                raise RunError(
                    f"SLURM rejected the workers' job: {' '.join(answer.stderr.split())}"
                )
            self._jobs.add(answer.stdout.split()[-1].partition(";")[0])

    def _follow_queue(self) -> None:
        if not self._jobs:
            return
        answer = _slurm(
            "squeue", "--noheader", "--format=%i %T %r", f"--jobs={','.join(self._jobs)}"
        )
        if answer.returncode and "Invalid job id" not in answer.stderr:
            self._waiting = "SLURM's controller is not answering"
            return
        rows = [line.split(maxsplit=2) for line in answer.stdout.splitlines()]
        for job in sorted(self._jobs - {row[0] for row in rows}):
            self._jobs.remove(job)
            self._stillbirths = 0 if job in self._connected else self._stillbirths + 1
            self._connected.discard(job)
            if self._stillbirths >= _STILLBIRTHS_ALLOWED and not self._connected & self._jobs:
                raise RunError(
                    f"worker jobs end without connecting: {_last_words(self._logs / f'{job}.out')}"
                )
        reasons = [row[-1] for row in rows if row[1] == "PENDING"]
        why = ", ".join(sorted(set(reasons) - {"None"}))
        self._waiting = (
            f"{len(reasons)} of {self._settings.jobs} SLURM jobs waiting in the queue"
            if reasons
            else ""
        )
        self._waiting += f" ({why})" if why else ""

    def close(self) -> None:
        if self._jobs and _slurm("scancel", *self._jobs).returncode:
            print(
                f"Could not cancel the workers; run: scancel {' '.join(self._jobs)}",
                file=sys.stderr,
            )


class AllocationPool(Pool):
    """A worker on each task of the SLURM job that the driver runs in."""

    def __init__(
        self,
        client: Client,
        settings: schema.AllocationCluster,
        keys: dict[str, Path] | None,
        logs: Path,
    ) -> None:
        tasks = int(os.environ.get("SLURM_NTASKS") or os.environ.get("SLURM_JOB_NUM_NODES") or 1)
        super().__init__(client, tasks)
        self._log = logs / f"{os.environ['SLURM_JOB_ID']}.out"
        # One lost task or node must not take the others with it.
        command = ["srun", f"--ntasks={tasks}", "--kill-on-bad-exit=0", "--wait=0", "--no-kill"]
        command += [sys.executable, "-m", "distributed.cli.dask_worker", _address(client)]
        command += ["--nthreads=1", "--memory-limit=0", "--death-timeout=60"]
        with open(self._log, "ab") as log:
            self._step = subprocess.Popen(
                command + _worker_options(client, settings.interface, keys),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def _news(self, slots: int) -> str:
        if self._step.poll() is not None:
            raise RunError(f"the allocation's workers have ended: {_last_words(self._log)}")
        return super()._news(slots)

    def close(self) -> None:
        self._step.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._step.wait(10)
