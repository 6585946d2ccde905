"""Whatever happens to a run, a resume equals the uninterrupted store."""

import json
import os
import signal
import subprocess
import sys
import threading

import psutil
import pytest

from pipeline.runtime.errors import RunError
from pipeline.runtime.versions import PACKAGES
from pipeline.store import lock
from tests.commands import (
    LONG,
    ROOT,
    SMALL,
    assert_same_results,
    environment,
    load,
    run,
    started,
    wait_for,
    workers_of,
    written,
)

# Runs the command, and kills it just before a given rename: every change to a store is one.
KILLED_AT = """
import os, sys
from pipeline import cli
ending, left = sys.argv[1], int(sys.argv[2])
def guarded(rename):
    def call(source, target):
        global left
        if str(target).endswith(ending) and (left := left - 1) == 0:
            os.kill(os.getpid(), 9)
        rename(source, target)
    return call
os.replace, os.rename = guarded(os.replace), guarded(os.rename)
cli.run(cli.sweep, [*sys.argv[3:], "cluster.workers=0"])
"""


def killed_at(ending, count, *arguments):
    command = [sys.executable, "-c", KILLED_AT, ending, str(count), *arguments]
    assert (
        subprocess.run(command, env=environment(), capture_output=True, check=False).returncode
        == -9
    )


@pytest.mark.slow
def test_a_killed_worker_is_replaced(tmp_path, uninterrupted):
    with started(*LONG, f"output={tmp_path}/out", log=tmp_path / "log") as driver:
        wait_for(lambda: written(tmp_path / "out") > 20)
        everyone = [psutil.Process(driver.pid), *workers_of(driver)]
        listening = {
            c.laddr.ip for p in everyone for c in p.net_connections() if c.status == "LISTEN"
        }
        workers_of(driver)[0].kill()
        assert driver.wait(300) == 0
    assert listening == {"127.0.0.1"}
    assert_same_results(tmp_path / "out", uninterrupted)


@pytest.mark.slow
def test_ctrl_c_a_second_driver_and_a_partial_store(tmp_path, uninterrupted):
    command = [*LONG, f"output={tmp_path}/out"]
    with started(*command, log=tmp_path / "log") as driver:
        wait_for(lambda: written(tmp_path / "out") > 100)
        workers = workers_of(driver)
        os.killpg(driver.pid, signal.SIGSTOP)
        assert (load(tmp_path / "out")["status"] == 0).any()
        assert f"in use by process {driver.pid}" in run(*command, status=1)
        os.killpg(driver.pid, signal.SIGINT)
        os.killpg(driver.pid, signal.SIGCONT)
        assert driver.wait(60) == 130
    text = (tmp_path / "log").read_text()
    assert "the same command carries on" in text and "Traceback" not in text
    assert not psutil.wait_procs(workers, timeout=30)[1]
    missing = int((load(tmp_path / "out")["status"] == 0).sum())
    assert 0 < missing < 360
    assert f"{missing} of 360 jobs are missing" in run(tmp_path / "out", module="pipeline.report")
    assert f"{missing} to run" in run(*command)
    assert_same_results(tmp_path / "out", uninterrupted)


@pytest.mark.slow
def test_the_driver_is_killed_at_each_stage(tmp_path, uninterrupted):
    output = tmp_path / "out"
    first, whole = (
        [*LONG, "sweep.seeds=1", "sweep.filters=[sr_ukf]", f"output={output}"],
        [*LONG, f"output={output}"],
    )
    killed_at("zarr.json", 9, *first)  # creating the store
    killed_at("out/results.zarr", 1, *first)
    assert not (output / "results.zarr").exists()
    killed_at("wscc/status/c.0.0.0", 1, *first)  # folding, with all but the status written
    assert "12 to run" not in run(*first)
    before = load(output)
    for ending, count in (("zarr.json", 7), ("seed/c.0", 1), ("results.zarr/zarr.json", 1)):
        killed_at(ending, count, *whole)  # extending it
        assert load(output).identical(before)
    with started(*whole, log=tmp_path / "log") as driver:
        wait_for(lambda: list(output.glob(".gridsweep/journal-*/*.json")) and written(output) > 100)
        workers = workers_of(driver)
        driver.kill()
    assert not psutil.wait_procs(workers, timeout=30)[1]
    assert "348 to run" not in run(*whole)
    assert_same_results(output, uninterrupted)


@pytest.mark.slow
def test_a_failing_write_is_an_error_that_a_resume_mends(tmp_path, uninterrupted):
    command = [*LONG, f"output={tmp_path}"]
    run(*command, "sweep.seeds=1")
    obstacles = [
        tmp_path / "results.zarr/wscc" / name
        for name in ("variance/c.2.1.4.0.0", "truth/c.0.7.0.0")
    ]
    for obstacle in obstacles:
        obstacle.mkdir()
    text = run(*command, status=1)
    assert "4 jobs raised an error" in text and "filter=enkf seed=4: IsADirectoryError" in text
    for obstacle in obstacles:
        obstacle.rmdir()
    assert "4 to run" in run(*command)
    assert_same_results(tmp_path, uninterrupted)


def test_a_lock_from_another_host_holds_only_while_its_heart_beats(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "SILENCE_MEANS_DEAD", 2.0)
    done = threading.Event()

    def beat():
        for count in range(10_000):
            (tmp_path / "lock.3").write_text(
                json.dumps({"token": "t", "host": "elsewhere", "pid": 7, "beat": count})
            )
            if done.wait(0.1):
                return

    (thread := threading.Thread(target=beat)).start()
    wait_for((tmp_path / "lock.3").exists)
    with pytest.raises(RunError, match="in use by"), lock.Lock(tmp_path):
        pass
    done.set()
    thread.join()
    with lock.Lock(tmp_path) as taken:
        assert taken.is_held() and not lock.holds(tmp_path, "t")


@pytest.mark.slow
def test_an_existing_scheduler_with_threads_gives_the_same_results(
    scheduler, tmp_path, uninterrupted
):
    address = scheduler(environment(OPENBLAS_NUM_THREADS="2"))
    run(*LONG, "cluster=existing", f"cluster.address={address}", f"output={tmp_path}/out")
    assert_same_results(tmp_path / "out", uninterrupted)


def test_a_worker_with_other_code_is_refused(scheduler, tmp_path):
    for package in PACKAGES:
        subprocess.run(["cp", "-r", ROOT / package, tmp_path], check=True)
    with open(tmp_path / "filters/base.py", "a") as file:
        file.write("# edited\n")
    address = scheduler(environment(PYTHONPATH=str(tmp_path)))
    text = run(
        *SMALL, "cluster=existing", f"cluster.address={address}", f"output={tmp_path}/out", status=1
    )
    assert "has gridsweep 0." in text and written(tmp_path / "out") == 0


def test_a_worker_that_cannot_see_the_output_says_so(tmp_path):
    from pipeline.sweep.execution.worker import portable_entry

    assert "output must be a shared folder" in portable_entry()(
        str(tmp_path / "elsewhere/.gridsweep"), b"", b""
    )
