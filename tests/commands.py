"""Running the commands as a user does, and reading what they leave."""

import fcntl
import io
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import psutil

from pipeline import cli

ROOT = Path(__file__).parents[1]
SMALL = ["+sweep=wscc_faults", "sweep.faults.count=2", "simulation.duration=1"]
# Long enough to be interrupted: 360 jobs.
LONG = [
    "+sweep=wscc_faults",
    "sweep.filters=[sr_ukf,enkf,recommended]",
    "sweep.seeds=10",
    "simulation.duration=3",
    "report=false",
]


def environment(**extra):
    return os.environ | {"PYTHONPATH": str(ROOT)} | extra


def run(*arguments, module="pipeline", status=0, page=False):
    """A command's output, from this process, once it has ended with this status.

    Unless the arguments say otherwise, a sweep runs on a thread, and only `page` draws one.
    """
    name = module.removeprefix("pipeline").lstrip(".") or "sweep"
    words = [*map(str, arguments)]
    if name in ("sweep", "tune", "validate", "calibrate") and not any(
        word.startswith("cluster") for word in words
    ):
        words.append("cluster.workers=0")
    if name in ("sweep", "tune", "estimate", "live", "validate", "calibrate") and not page:
        words.append("report=false")
    with redirect_stdout(output := io.StringIO()), redirect_stderr(output):
        ended = cli.run(getattr(cli, name), words)
    assert ended == status, output.getvalue()
    return output.getvalue()


def spawn(*arguments, module="pipeline", status=0, cwd=None, env=None):
    """A command's output, from a process of its own that ended so and without a traceback."""
    done = subprocess.run(
        [sys.executable, "-m", module, *map(str, arguments)],
        cwd=cwd,
        env=env or environment(),
        capture_output=True,
        text=True,
        timeout=600,
        check=False,
    )
    output = done.stdout + done.stderr
    assert done.returncode == status, output
    assert "Traceback" not in output, output
    return output


def made_once(factory, name, make):
    """A folder that `make` fills once for all of a run's parallel test processes."""
    base = factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / name
    with open(f"{folder}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (done := Path(f"{folder}.done")).exists():
            folder.mkdir(exist_ok=True)
            make(folder)
            done.touch()
    return folder


@contextmanager
def started(*arguments, log, env=None, module="pipeline"):
    """A command running in a session of its own; whatever is left of it is killed afterwards."""
    with open(log, "w") as file:
        command = [sys.executable, "-m", module, *map(str, arguments)]
        process = subprocess.Popen(
            command,
            stdout=file,
            stderr=file,
            env=env or environment(),
            start_new_session=True,
            # A shell's background jobs ignore Ctrl-C, and the driver would inherit that.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    try:
        yield process
    finally:
        if process.poll() is None:
            os.killpg(process.pid, 9)
        process.wait()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return found


def written(output):
    """How many estimates are on disk."""
    return len(list(Path(output).glob("results.zarr/*/estimate/c.*")))


def workers_of(process):
    children = psutil.Process(process.pid).children()
    return [child for child in children if "spawn_main" in " ".join(child.cmdline())]


def load(output, system="wscc"):
    import xarray as xr  # the tests of models and filters have no need of it

    return xr.open_zarr(Path(output) / "results.zarr", group=system, chunks=None).load()


def assert_same_results(output, expected):
    """Bit for bit, but for the timings and the order of labels."""
    results = load(output).sel({dim: expected[dim].values for dim in expected["status"].dims})
    assert (results["status"] != 0).all()
    for name in set(expected.data_vars) - {"seconds"}:
        np.testing.assert_array_equal(results[name].values, expected[name].values, name)
