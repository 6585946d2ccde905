"""How busy two workers are through a whole tuning run, from the command to its report."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import psutil

from benchmarks.harness import show

_WORKERS = 2


def main(small: bool) -> None:
    sweep = ["+sweep=npcc_faults", "sweep.filters=[ekf,ukf_gps]"]
    if small:
        sweep += ["sweep.faults.count=2", "simulation.duration=0.2", "tune.trials=2"]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pipeline.tune", *sweep, f"output={folder}"]
        started = time.monotonic()
        used = dict[int, float]()
        driver = psutil.Popen([*command, f"cluster.workers={_WORKERS}"], stdout=subprocess.DEVNULL)
        while driver.poll() is None:
            with suppress(psutil.Error):
                used |= {child.pid: sum(child.cpu_times()[:2]) for child in driver.children()}
            time.sleep(0.25)
        wall = time.monotonic() - started
    if driver.returncode:
        raise SystemExit(f"the tuning run ended with status {driver.returncode}")
    busy = sum(used.values()) / _WORKERS / wall
    title = "Busy is the workers' processor time over the wall time"
    show(title, ["Tuning", "Wall (s)", "Busy"], [[" ".join(sweep), f"{wall:.0f}", f"{busy:.0%}"]])
