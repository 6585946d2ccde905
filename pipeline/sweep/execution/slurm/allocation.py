"""A worker on each CPU of the SLURM job that the driver runs in."""

import os
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from distributed import Client

from pipeline.config import schema
from pipeline.runtime.errors import RunError
from pipeline.sweep.execution.pool import Pool
from pipeline.sweep.execution.slurm.commands import environment, slurm
from pipeline.sweep.execution.slurm.workers import last_words, scheduler_address, worker_options

# Each node's one task starts as many workers as its entry in the first argument.
_START = 'count=$(echo "$0" | cut -d, -f$((SLURM_NODEID + 1))); exec "$@" --nworkers="$count"'


def cpus_by_node() -> list[int]:
    """SLURM writes 4, 4 and 2 as `4(x2),2`."""
    listed = os.environ.get("SLURM_JOB_CPUS_PER_NODE") or os.environ.get("SLURM_CPUS_ON_NODE", "1")
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", listed)
    return [int(cpus) for cpus, times in runs for _ in range(int(times or 1))]


class AllocationPool(Pool):
    def __init__(
        self,
        client: Client,
        settings: schema.AllocationCluster,
        keys: dict[str, Path] | None,
        logs: Path,
    ) -> None:
        cpus = cpus_by_node()
        job = os.environ["SLURM_JOB_ID"]
        super().__init__(client, sum(cpus))
        self._log = logs / f"{job}.out"
        command = ["srun", f"--nodes={len(cpus)}", f"--ntasks={len(cpus)}", "--ntasks-per-node=1"]
        # One lost node must not take the others with it.
        command += ["--kill-on-bad-exit=0", "--wait=0", "--no-kill", "--cpu-bind=none"]
        # Before 20.11 these did not exist, and every step was whole and could overlap.
        known = slurm("srun", "--help").stdout
        command += [option for option in ("--overlap", "--whole") if option in known]
        command += ["sh", "-c", _START, ",".join(map(str, cpus))]
        command += [sys.executable, "-m", "distributed.cli.dask_worker", scheduler_address(client)]
        command += ["--nthreads=1", "--death-timeout=60"]
        with open(self._log, "ab") as log:
            self._step = subprocess.Popen(
                command + worker_options(client, settings.interface, keys),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=environment(
                    "SLURM_JOB_ID", "SLURM_JOBID", "SLURM_CLUSTER_NAME", "SLURM_WORKING_CLUSTER"
                ),
                start_new_session=True,
            )

    def _news(self) -> str:
        if self._step.poll() is not None:
            raise RunError(f"the allocation's workers have ended: {last_words(self._log)}")
        return f"the others' log says: {last_words(self._log)}" if self._are_overdue() else ""

    def close(self) -> None:
        self._step.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._step.wait(10)
