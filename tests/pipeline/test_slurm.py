"""Both SLURM modes, on a real SLURM."""

import os
import signal
import stat

import pytest

from tests.commands import (
    LONG,
    ROOT,
    SMALL,
    assert_same_results,
    load,
    run,
    started,
    wait_for,
    written,
)

WORKERS = ["cluster=slurm", "cluster.host=127.0.0.1", "cluster.jobs=2"]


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


def test_a_batch_stops_on_the_wall_time_signal_and_survives_a_requeue(
    slurm, tmp_path, uninterrupted
):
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
    # Two workers' unfinished batches hold 90 jobs at most.
    wait_for(lambda: written(tmp_path / "out") > 100 or job not in slurm.jobs())
    slurm("scancel", "--batch", "--signal=USR1", job)
    text = ending(job)
    assert "ExitCode=75:0" in text and "Stopped by SIGUSR1" in text and "Traceback" not in text, (
        text
    )
    assert 0 < (load(tmp_path / "out")["status"] == 1).sum() < 360

    job, before = submit(), written(tmp_path / "out")
    wait_for(lambda: written(tmp_path / "out") > before or job not in slurm.jobs())
    slurm("scontrol", "requeue", job)
    wait_for(lambda: job in slurm.jobs("PENDING") and not slurm.jobs("COMPLETING"))
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now")
    text = ending(job)
    assert "Restarts=1" in text and "ExitCode=0:0" in text and "Traceback" not in text, text
    assert not list(tmp_path.rglob("*.pem"))
    assert_same_results(tmp_path / "out", uninterrupted)
