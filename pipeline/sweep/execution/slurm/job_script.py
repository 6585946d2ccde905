"""The workers' batch script, which dask-jobqueue writes."""

import shlex
import signal
import sys
from pathlib import Path
from typing import Any

from distributed import Client

from pipeline.config import schema
from pipeline.sweep.execution.slurm.workers import scheduler_address, worker_options
from textfiles.errors import InputError


def _job_class() -> Any:
    # Importing dask-jobqueue makes Ctrl-C exit with status 0, so our handler is put back.
    handler = signal.getsignal(signal.SIGINT)
    try:
        from dask_jobqueue.slurm import SLURMJob
    finally:
        signal.signal(signal.SIGINT, handler)
    return SLURMJob


def job_script(client: Client, settings: schema.SlurmCluster, keys: dict[str, Path] | None) -> str:
    limit = settings.walltime_seconds
    margin = min(300.0, limit / 4)
    lifetime = settings.lifetime or limit - margin
    options = worker_options(client, settings.interface, keys)
    # Staggered, so that the workers do not all leave at once.
    stagger = min(lifetime / 10, (limit - lifetime) / 2)
    options += ["--lifetime", f"{lifetime:.3f}s", "--lifetime-stagger", f"{stagger:.3f}s"]
    has_own_memory = any(
        line.startswith(("--mem=", "--mem ", "--mem-per")) for line in settings.directives
    )
    job = _job_class()(
        scheduler=scheduler_address(client),
        name="$SLURM_JOB_ID",
        job_name="gridsweep-worker",
        queue=settings.partition,
        account=settings.account and str(settings.account),
        cores=settings.cores,
        processes=settings.cores,
        walltime=settings.walltime,
        memory=settings.memory or f"{settings.cores}GB",
        job_script_prologue=list(settings.setup),
        job_extra_directives=list(settings.directives),
        job_directives_skip=["--mem="] if has_own_memory else [],
        shebang="#!/bin/bash -l" if settings.setup else "#!/bin/bash",
        python=shlex.quote(settings.python or sys.executable),
        death_timeout=60,
        worker_extra_args=[shlex.quote(option) for option in options],
    )
    return str(job.job_script())


def options_of(script: str) -> list[str]:
    """Return a job's directives as options of the command line.

    In the script they would lose to SBATCH_ variables.
    """
    lines = [
        line.removeprefix("#SBATCH") for line in script.splitlines() if line.startswith("#SBATCH")
    ]
    try:
        return [word for line in lines for word in shlex.split(line, comments=True)]
    except ValueError as error:
        raise InputError(f"cluster.directives: {error}") from None
