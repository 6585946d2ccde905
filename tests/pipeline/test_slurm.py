"""Both SLURM modes, on a private one-node SLURM that listens on loopback only."""

import os
import shutil
import signal
import socket
import stat
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.commands import (
    LONG,
    ROOT,
    SMALL,
    assert_same_results,
    environment,
    free_port,
    load,
    run,
    started,
    wait_for,
    written,
)

WORKERS = ["cluster=slurm", "cluster.host=127.0.0.1", "cluster.jobs=2"]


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
SlurmdPort={free_port()}
SlurmUser=root
AuthInfo=socket={folder}/munge.sock
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/ctld.pid
SlurmdPidFile={folder}/d.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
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
        start("slurmd", "-D")
        wait_for(lambda: "idle" in slurm("sinfo", "-h"))
        yield slurm


@pytest.fixture
def slurm(daemons):
    yield daemons
    daemons("scancel", "--user=root")
    wait_for(lambda: not daemons.jobs("PENDING,RUNNING,COMPLETING"))


def test_worker_jobs_use_private_keys_and_survive_scancel(slurm, tmp_path, uninterrupted):
    output = tmp_path / "it's a $folder"
    options = [
        "cluster.jobs=1",
        "cluster.setup=['echo set up']",
        "cluster.directives=['--comment=mine']",
        "cluster.partition=debug",
    ]
    with started(
        *LONG, *WORKERS, *options, f"output={output}", log=tmp_path / "log", env=slurm.env
    ) as driver:
        wait_for(lambda: written(output) > 20 or driver.poll())
        (job,) = slurm.jobs("RUNNING")
        script, keys = (
            slurm("scontrol", "write", "batch_script", job, "-"),
            list(output.rglob("*.pem")),
        )
        assert "tls://127.0.0.1" in script and "--comment=mine" in script and len(keys) == 3
        assert {stat.S_IMODE(path.stat().st_mode) for path in (*keys, keys[0].parent)} == {
            0o600,
            0o700,
        }
        slurm("scancel", job)
        assert driver.wait(300) == 0, (tmp_path / "log").read_text()
    assert not slurm.jobs() and not list(output.rglob("*.pem"))
    assert sum("set up" in log.read_text() for log in output.glob(".gridsweep/logs/*")) >= 2
    assert_same_results(output, uninterrupted)


def test_workers_retire_and_are_replaced(slurm, tmp_path, uninterrupted):
    run(
        *LONG, *WORKERS, "cluster.jobs=1", "cluster.lifetime=6", f"output={tmp_path}", env=slurm.env
    )
    logs = [log.read_text() for log in tmp_path.glob(".gridsweep/logs/*")]
    assert len(logs) >= 2 and any("lifetime" in log for log in logs)
    assert_same_results(tmp_path, uninterrupted)


def test_a_wait_in_the_queue_is_reported_and_leaving_cancels_only_our_jobs(slurm, tmp_path):
    other = slurm("sbatch", "--parsable", "-p", "closed", "--wrap", "true", cwd=tmp_path).strip()
    with started(
        *SMALL,
        *WORKERS,
        "cluster.partition=closed",
        f"output={tmp_path}/out",
        log=tmp_path / "log",
        env=slurm.env,
    ) as driver:
        wait_for(
            lambda: (
                "2 of 2 SLURM jobs waiting in the queue (PartitionDown)"
                in (tmp_path / "log").read_text()
            )
        )
        os.killpg(driver.pid, signal.SIGINT)
        assert driver.wait(60) == 130
    assert slurm.jobs() == [other]


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("cluster.partition=nowhere", "invalid partition specified: nowhere"),
        ("cluster.python=/no/python", "/no/python: No such file"),
    ],
)
def test_jobs_that_cannot_run_give_slurms_reason(slurm, tmp_path, argument, message):
    assert message in run(*SMALL, *WORKERS, argument, f"output={tmp_path}", env=slurm.env, status=1)
    assert not slurm.jobs()


def test_a_batch_stops_on_the_wall_time_signal_and_carries_on(slurm, tmp_path, uninterrupted):
    def submit():
        script = ROOT / "slurm/sweep.sbatch"
        return slurm(
            "sbatch",
            "--parsable",
            script,
            *LONG,
            "cluster.host=127.0.0.1",
            "output=out",
            cwd=tmp_path,
        ).strip()

    def ending(job):
        wait_for(lambda: job not in slurm.jobs("PENDING,RUNNING,COMPLETING"), 300)
        return slurm("scontrol", "show", "job", job) + (tmp_path / f"slurm-{job}.out").read_text()

    job = submit()
    wait_for(lambda: written(tmp_path / "out") > 60 or job not in slurm.jobs())
    slurm("scancel", "--batch", "--signal=USR1", job)
    text = ending(job)
    assert "ExitCode=75:0" in text and "Stopped by SIGUSR1" in text and "Traceback" not in text, (
        text
    )
    assert 0 < (load(tmp_path / "out")["status"] == 1).sum() < 360
    assert "ExitCode=0:0" in ending(submit())
    assert not list(tmp_path.rglob("*.pem"))
    assert_same_results(tmp_path / "out", uninterrupted)
