"""Running SLURM's commands, without what the shell would add to them unasked."""

import os
import shutil
import subprocess

from pipeline.config import schema
from textfiles.errors import InputError

# These say how to reach SLURM. Its other variables describe some job that we are running in,
# or filter what a command sees.
_KEPT = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT")
_DROPPED = (
    *("SLURM_", "SRUN_", "SQUEUE_", "SCANCEL_", "SINFO_"),
    *("SBATCH_MEM", "SBATCH_ARRAY", "SBATCH_WAIT", "SBATCH_ERROR", "SBATCH_SIGNAL"),
)
_PATIENCE = 120  # seconds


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


def is_spare_task(settings: schema.Cluster) -> bool:
    """Say whether this is one of `srun`'s further copies, since a sweep needs one driver."""
    return (
        isinstance(settings, schema.AllocationCluster)
        and os.environ.get("SLURM_PROCID", "0") != "0"
    )


def environment(*also_kept: str) -> dict[str, str]:
    return {
        name: value
        for name, value in os.environ.items()
        if name in (*_KEPT, *also_kept) or not name.startswith(_DROPPED)
    }


def slurm(*command: str, script: str = "") -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command,
            input=script,
            capture_output=True,
            text=True,
            errors="replace",
            env=environment(*(["SLURM_CLUSTERS"] if command[0] == "sbatch" else [])),
            start_new_session=True,  # lest Ctrl-C kill sbatch between a submission and its answer
            timeout=_PATIENCE,
            check=False,
        )
    except subprocess.TimeoutExpired:
        return subprocess.CompletedProcess(command, 1, "", f"{command[0]} timed out")
    except OSError as error:
        return subprocess.CompletedProcess(command, 1, "", f"{command[0]}: {error.strerror}")
