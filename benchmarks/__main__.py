import argparse
import importlib
import os
import platform
import re
from pathlib import Path

from pipeline.cli import use_one_blas_thread

_BENCHMARKS = {
    "peers": "one NPCC run beside FilterPy and dynamax, on one core",
    "scaling": "time and memory for a frame, from 150 to 1,500 states",
    "sweeps": "the overhead and memory of whole sweeps on two workers",
    "tuning": "how busy two workers are in a tuning run on NPCC",
    "many_jobs": "a sweep of 50,000 short jobs",
    "local": "the per-machine filter beside FilterPy, from 1 to 30,000 machines",
    "plants": "with controllers: truth=detailed beside ANDES, and local",
    "areas": "a frame of npcc_realistic, and of an area of a grid of 2,000 buses",
    "area_peer": "an area of IEEE 39 beside PowerDynamicEstimator",
    "accuracy": "pipeline.estimate's errors and bands on events from ANDES and PSS/E",
    "calibration": "pipeline.calibrate and pipeline.validate on events from ANDES",
    "plant_calibration": "the same for inverters, and for plants of several units",
    "plant_estimates": "local and recommended with inverters, and with several units at a PMU",
    "contest": "pipeline.validate and local on the oscillation contest's recordings",
    "playback": "the time of a playback, and of a calibration, beside ANDES",
    "explore": "the waits and the memory of pipeline.explore, in Chromium",
    "live": "ten minutes of a stream of 100 machines",
    "reading": "an hour of 50 PMUs from CSV",
    "placement": "greedy PMU placement beside the paper's and random sets",
}


def main() -> None:
    listing = "\n".join(f"  {name:<19}{text}" for name, text in _BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks", epilog=listing, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("name", nargs="?", default="peers", choices=_BENCHMARKS)
    parser.add_argument("--small", action="store_true", help="only check that it runs")
    arguments = parser.parse_args()
    use_one_blas_thread()
    cpu = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", cpu.read_text()) if cpu.exists() else []
    print(f"{names[0] if names else platform.processor()}, {os.cpu_count()} cores", flush=True)
    name = arguments.name
    module, function = ("streams", name) if name in ("live", "reading") else (name, "main")
    getattr(importlib.import_module(f"benchmarks.{module}"), function)(arguments.small)


if __name__ == "__main__":
    main()
