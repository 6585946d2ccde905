"""Both SLURM modes, on a real SLURM."""

import os
import shutil
import signal
import stat
import subprocess
import sys

import psutil
import pytest

from tests.commands import (
    LONG,
    ROOT,
    SMALL,
    assert_same_results,
    load,
    spawn,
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
    spawn(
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
    assert message in spawn(
        *SMALL, *WORKERS, argument, f"output={tmp_path}", env=slurm.env, status=1
    )
    assert not slurm.jobs()


def test_a_batch_stops_on_the_wall_time_signal_and_survives_a_requeue(
    slurm, tmp_path, uninterrupted
):
    def submit():
        script = ROOT / "slurm/sweep.sbatch"
        return slurm(
            "sbatch",
            "--parsable",
            "--nodes=2",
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


def batch(slurm, folder, *options, sweep=LONG):
    job = slurm(
        "sbatch",
        "--parsable",
        *options,
        ROOT / "slurm/sweep.sbatch",
        *sweep,
        "output=out",
        cwd=folder,
    ).strip()
    log = folder / f"slurm-{job}.out"
    return job, lambda: log.read_text() if log.exists() else ""


@pytest.mark.parametrize(
    ("options", "workers"),
    [
        ("--nodes=2 --ntasks-per-node=4", 8),
        ("--exclusive --mem=2G", 4),
        ("--ntasks=5", 5),
        ("--nodes=2 --cpus-per-task=2", 4),
    ],
)
def test_every_cpu_of_an_allocation_gets_a_worker(slurm, tmp_path, options, workers):
    job, log = batch(slurm, tmp_path, *options.split(), sweep=[*LONG, "sweep.seeds=200"])
    wait_for(lambda: f"{workers} of {workers} workers" in log() or job not in slurm.jobs())
    assert f"{workers} of {workers} workers" in log() and "tls://127.0.0.1" in log(), log()


def test_a_lost_node_is_reported_and_the_other_finishes(slurm, tmp_path, uninterrupted):
    job, log = batch(slurm, tmp_path, "--nodes=2")
    wait_for(lambda: "2 of 2 workers" in log() or job not in slurm.jobs())
    for process in psutil.process_iter(["environ"]):
        variables = process.info["environ"] or {}
        is_ours = (variables.get("SLURM_CONF"), variables.get("SLURM_JOB_ID")) == (
            slurm.env["SLURM_CONF"],
            job,
        )
        if is_ours and variables.get("SLURM_NODEID") == "1":
            process.kill()
    wait_for(lambda: job not in slurm.jobs(), 300)
    assert "1 of 2 workers, 1 gone" in log()
    assert_same_results(tmp_path / "out", uninterrupted)


@pytest.mark.parametrize(
    "cluster",
    [["cluster=allocation"], [*WORKERS, "cluster.jobs=1", "cluster.setup=['srun true || exit']"]],
)
def test_it_runs_from_inside_a_step_that_has_its_own_memory(slurm, tmp_path, cluster):
    sweep = [
        sys.executable,
        "-m",
        "pipeline",
        *SMALL,
        *cluster,
        "report=false",
        f"output={tmp_path}",
    ]
    step = ["srun", "--mem-per-cpu=2G", f"--ntasks={2 if len(cluster) == 1 else 1}"]
    subprocess.run([*step, *sweep], env=slurm.env, timeout=300, check=True)
    assert (load(tmp_path)["status"] != 0).all()


def with_stand_ins(slurm, folder, **scripts):
    """An environment in which these commands are shell scripts, with the real one as $real."""
    for name, script in scripts.items():
        count = f"echo >>{folder}/{name}.calls; call=$(wc -l <{folder}/{name}.calls)"
        (folder / name).write_text(f"#!/bin/bash\nreal={shutil.which(name)}\n{count}\n{script}\n")
        (folder / name).chmod(0o755)
    return slurm.env | {"PATH": f"{folder}:{slurm.env['PATH']}"}


def test_refusals_are_retried_and_a_job_whose_answer_was_lost_is_not_left(slurm, tmp_path):
    sbatch = """case $call in
        2) echo "sbatch: error: QOSMaxSubmitJobPerUserLimit" >&2; exit 1;;
        3) $real "$@" >/dev/null; echo "sbatch: error: Socket timed out" >&2; exit 1;;
        *) exec $real "$@";; esac"""
    env = with_stand_ins(slurm, tmp_path, sbatch=sbatch) | {
        "SQUEUE_PARTITION": "debug",
        "SCANCEL_PARTITION": "debug",
    }
    other = slurm("sbatch", "--parsable", "-p", "closed", "--wrap", "true", cwd=tmp_path).strip()
    sweep, log = [*SMALL, *WORKERS, "cluster.jobs=3", "cluster.partition=closed"], tmp_path / "log"
    with started(*sweep, f"output={tmp_path}/out", log=log, env=env) as driver:
        wait_for(lambda: "3 of 3 SLURM jobs waiting" in log.read_text() or driver.poll())
        assert "QOSMaxSubmit" in log.read_text() and "timed out" in log.read_text()
        assert len(slurm.jobs()) == 4
        os.killpg(driver.pid, signal.SIGINT)
        assert driver.wait(60) == 130
    assert slurm.jobs() == [other]


def test_a_job_on_another_cluster_is_cancelled_there(slurm, tmp_path):
    mine = slurm("sbatch", "--parsable", "-p", "closed", "--wrap", "true", cwd=tmp_path).strip()
    env = with_stand_ins(
        slurm,
        tmp_path,
        sbatch=f"echo '{mine};far'",
        squeue=f'[[ $1 = --clusters=far ]] && echo "CLUSTER: far" && echo {mine} PENDING Priority',
        scancel=f'[[ $1 = --clusters=far ]] && echo "$@" >{tmp_path}/cancelled || $real "$@"',
    )
    sweep, log = (
        [*SMALL, *WORKERS, "cluster.jobs=1", "cluster.directives=['--clusters=far']"],
        tmp_path / "log",
    )
    with started(*sweep, f"output={tmp_path}/out", log=log, env=env) as driver:
        wait_for(lambda: "(Priority)" in log.read_text() or driver.poll())
        os.killpg(driver.pid, signal.SIGINT)
        assert driver.wait(60) == 130
    assert (tmp_path / "cancelled").read_text().split() == ["--clusters=far", mine]
    assert slurm.jobs() == [mine]


def test_the_config_beats_the_shell_and_little_memory_does_not_stall(slurm, tmp_path):
    env = slurm.env | {
        "SBATCH_PARTITION": "closed",
        "SBATCH_TIMELIMIT": "1",
        "SBATCH_MEM_PER_CPU": "1",
    }
    asked = [
        "cluster.jobs=1",
        "cluster.partition=other",
        "cluster.walltime=00:30:00",
        "cluster.memory=300MB",
    ]
    setup = f"cluster.setup=['squeue -h -j ${{SLURM_JOB_ID}} -o %P,%l >{tmp_path}/got']"
    spawn(*SMALL, *WORKERS, *asked, setup, "report=false", f"output={tmp_path}/out", env=env)
    assert (tmp_path / "got").read_text().strip() == "other,30:00"


@pytest.mark.parametrize(
    ("own", "nodes", "chosen"),
    [
        ("192.0.2.1", "", "192.0.2.1"),
        ("127.0.1.1", "127.0.1.1 192.0.2.7", "towards 192.0.2.7"),
        ("127.0.1.1", "127.0.0.1", "127.0.0.1"),
    ],
)
def test_the_scheduler_listens_where_the_nodes_reach_it(monkeypatch, own, nodes, chosen):
    """No socket is opened: the route is a stand-in."""
    from pipeline.sweep.execution.slurm import address

    monkeypatch.setattr(address.socket, "gethostname", lambda: own)
    monkeypatch.setattr(address, "slurm", lambda *_: subprocess.CompletedProcess((), 0, nodes))
    monkeypatch.setattr(address, "_route_to", lambda node: f"towards {node}")
    assert address.reachable_address() == chosen


def test_andes_simulates_on_a_worker_job(slurm, andes_cases, tmp_path):
    sweep = [
        "+sweep=npcc_detailed",
        "sweep.systems=[kundur]",
        "sweep.faults.count=1",
        "simulation.duration=0.5",
    ]
    text = spawn(
        *sweep, *WORKERS, "cluster.jobs=1", "report=false", f"output={tmp_path}", env=slurm.env
    )
    assert "1/1 faults simulated" in text and (load(tmp_path, "kundur")["status"] == 1).all()
