"""What the benchmarks share: a scenario, and a process of its own on one core."""

import multiprocessing
import os
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

from pipeline.config.schema import Experiment
from pipeline.config.sweep import read_sweep
from pipeline.report.formats import Table

_UNSCENTED = ("ukf_modified", "ukf_kappa", "ukf_gps", "ukf_schol", "ukf_delta_q", "sr_ukf")
TIMED_FILTERS = (*_UNSCENTED, "ekf", "recommended")


def experiment(*arguments: str) -> Experiment:
    return read_sweep(list(arguments)).variations.at({})


def _pin() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def one_core() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), initializer=_pin)


def peak_megabytes() -> float:
    """This process's peak memory. Linux's own count starts anew at exec; getrusage's does not."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1.024e-3


def show(title: str, header: list[str], rows: list[list[str]]) -> None:
    print("", Table("", title, header, rows).as_text(), sep="\n", flush=True)
