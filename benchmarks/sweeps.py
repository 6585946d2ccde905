"""Whole sweeps on two workers: their wall time, overhead and memory."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks.harness import experiment, show
from filters.catalogue import FILTERS
from gridsweep.estimators.methods import Method
from pipeline.experiment.job import Job
from pipeline.experiment.scenario import simulate_scenario
from pipeline.experiment.scores import Scorer
from pipeline.experiment.systems import build_system
from pipeline.store.reading import open_results

WORKERS = 2


@dataclass(frozen=True)
class Measured:
    jobs: int
    wall: float
    filter_seconds: float
    driver_megabytes: float
    worker_megabytes: float
    driver_load: float  # its share of a core through the middle half of the run
    files: int
    gigabytes: float


def measure(*arguments: str) -> Measured:
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "pipeline",
            *arguments,
            f"cluster.workers={WORKERS}",
            f"output={folder}",
        ]
        started = time.monotonic()
        driver = psutil.Popen(command, stdout=subprocess.DEVNULL)
        driver_peak = 0
        worker_peak = 0
        busy = []
        while driver.poll() is None:
            with suppress(psutil.Error):
                driver_peak = max(driver_peak, driver.memory_info().rss)
                worker_peak = max(
                    [worker_peak, *(child.memory_info().rss for child in driver.children())]
                )
                busy.append((time.monotonic(), sum(driver.cpu_times()[:2])))
            time.sleep(0.25)
        wall = time.monotonic() - started
        if driver.returncode:
            raise SystemExit(f"the sweep ended with status {driver.returncode}")
        (t0, cpu0) = busy[len(busy) // 4]
        (t1, cpu1) = busy[3 * len(busy) // 4]
        seconds = open_results(folder)["seconds"].load()
        sizes = [
            path.stat().st_size
            for path in Path(folder, "results.zarr").rglob("*")
            if path.is_file()
        ]
        memory = driver_peak / 1e6, worker_peak / 1e6
        return Measured(
            seconds.size,
            wall,
            float(seconds.sum()),
            *memory,
            (cpu1 - cpu0) / (t1 - t0),
            len(sizes),
            sum(sizes) / 1e9,
        )


def work_over_filter_time(*arguments: str) -> float:
    """Simulating, filtering and scoring WSCC with no Dask and no store, over the filters' time."""
    setting = experiment(*arguments)
    system = build_system("wscc", setting.systems["wscc"])
    for seeds in (1, 10):  # the first pass loads the kernels
        started = time.perf_counter()
        in_filters = 0.0
        for seed in range(seeds):
            scenario = simulate_scenario(system, setting, "8-9", seed)
            for name in setting.filters:
                job = Job(system, setting, "8-9", name, seed)
                estimator = job.estimator(Method(FILTERS[name]), scenario.process_variance)
                scorer = Scorer(system, scenario.truth, [1], estimator)
                phasors = system.channels.to_phasors(scenario.measurement)
                result = estimator.run(phasors, observer=scorer.observe)
                scorer.scores(result.estimates, 0.02)
                in_filters += result.seconds
    return (time.perf_counter() - started) / in_filters


def main(small: bool) -> None:
    wscc = "+sweep=wscc_faults"
    short = ["sweep.faults.count=1", "simulation.duration=0.5"] if small else []
    ratio = work_over_filter_time(wscc, *short)
    runs = {
        f"wscc_faults, {seeds} seeds": measure(wscc, f"sweep.seeds={seeds}", *short)
        for seeds in ([1] if small else [5, 47])
    }
    if not small:
        runs["npcc_faults"] = measure("+sweep=npcc_faults")
    rows = [
        [
            name,
            f"{run.jobs:,}",
            f"{run.wall:.0f}",
            f"{run.filter_seconds:.0f}",
            f"{1.25 * run.filter_seconds / WORKERS + 15:.0f}",
            f"{1 - ratio * run.filter_seconds / WORKERS / run.wall:.0%}" if "wscc" in name else "",
            f"{run.driver_megabytes:.0f}",
            f"{run.worker_megabytes:.0f}",
            f"{run.gigabytes:.2f}",
        ]
        for name, run in runs.items()
    ]
    header = [
        "Sweep",
        "Jobs",
        "Wall (s)",
        "In filters (s)",
        "1.25 x filters / 2 + 15",
        "Overhead",
        "Driver MB",
        "Worker MB",
        "GB",
    ]
    show(
        "Overhead is the share of wall time that is not simulating, filtering or scoring",
        header,
        rows,
    )
