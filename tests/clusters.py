"""Fixtures: a private two-node SLURM and a Dask scheduler, both on loopback only."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.commands import environment, free_port, wait_for


class Slurm:
    def __init__(self, folder):
        self.env = environment(SLURM_CONF=f"{folder}/slurm.conf", GRIDSWEEP_PYTHON=sys.executable)

    def __call__(self, *command, cwd=None):
        return subprocess.run(
            [*map(str, command)], env=self.env, cwd=cwd, capture_output=True, text=True, check=False
        ).stdout

    def jobs(self, state="PENDING,RUNNING"):
        return self("squeue", "-h", "-o", "%i", "-t", state).split()


@pytest.fixture(scope="module")
def daemons():
    if not all(map(shutil.which, ["slurmctld", "slurmd", "munged"])) or os.geteuid():
        reason = "needs root, and Debian's slurm-wlm and munge, to start a private SLURM"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    with ExitStack() as stack:
        folder, host = (
            Path(stack.enter_context(tempfile.TemporaryDirectory())),
            socket.gethostname().split(".")[0],
        )
        folder.chmod(0o755)
        (folder / "slurm.conf").write_text(f"""
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={free_port()}
SlurmUser=root
AuthInfo=socket={folder}/munge.sock
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/%n
SlurmctldPidFile={folder}/ctld.pid
SlurmdPidFile={folder}/%n.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_Core_Memory
DefMemPerCPU=1000
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0
SlurmdParameters=config_overrides
NodeName=n1 NodeHostname={host} NodeAddr=127.0.0.1 Port={free_port()} CPUs=4 RealMemory=8000
NodeName=n2 NodeHostname={host} NodeAddr=127.0.0.1 Port={free_port()} CPUs=4 RealMemory=8000
PartitionName=other Nodes=ALL
PartitionName=debug Nodes=ALL Default=YES
PartitionName=closed Nodes=ALL State=DOWN
""")
        slurm = Slurm(folder)
        slurm("mungekey", "-c", "-k", folder / "key")

        def start(*command):
            process = subprocess.Popen(
                command, env=slurm.env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            stack.callback(process.wait)
            stack.callback(process.terminate)

        start(
            "munged",
            "-F",
            f"--socket={folder}/munge.sock",
            *(f"--{name}-file={folder}/{name}" for name in ("key", "pid", "seed")),
        )
        wait_for((folder / "munge.sock").exists)
        start("slurmctld", "-D")
        for node in ("n1", "n2"):
            (folder / node).mkdir()
            start("slurmd", "-D", "-N", node)
        wait_for(
            lambda: slurm("sinfo", "-h", "-N", "-p", "debug", "-o", "%T").split() == ["idle"] * 2
        )
        yield slurm


@pytest.fixture
def slurm(daemons):
    yield daemons
    daemons("scancel", "--user=root")
    wait_for(lambda: not daemons.jobs("PENDING,RUNNING,COMPLETING"))


@pytest.fixture
def scheduler(tmp_path):
    """A function that starts a scheduler and a worker on loopback, and returns the address."""

    def start(env):
        port = free_port()
        address, local = (
            f"tcp://127.0.0.1:{port}",
            ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"],
        )
        for command in (
            ["dask_scheduler", f"--port={port}"],
            ["dask_worker", address, "--nthreads=2", "--no-nanny"],
        ):
            command[0] = f"distributed.cli.{command[0]}"
            process = subprocess.Popen(
                [sys.executable, "-m", *command, *local],
                env=env,
                cwd=tmp_path,
                stderr=subprocess.DEVNULL,
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
        return address

    with ExitStack() as stack:
        yield start
