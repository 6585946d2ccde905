"""The 2021 IEEE-NASPI contest's recordings, as they come. They need GRIDSWEEP_REFERENCE_DATA."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from benchmarks.harness import show
from pipeline.store.reading import open_results


def _timed(command: str, *arguments: str) -> str:
    """Run it as a user does, with its start and its page. Return the seconds."""
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", command, *arguments], check=True, capture_output=True)
    return f"{time.perf_counter() - started:.0f}"


def _validated(system: list[str], recording: Path, output: Path) -> list[str]:
    seconds = _timed("pipeline.validate", *system, f"recordings={recording}", f"output={output}")
    rows = pd.read_csv(output / "validation.csv")
    named = [
        f"{row['bus']}, {row['forced_by']}, {row['forced_hz']:.3f} Hz"
        for row in rows[rows["verdict"] == "forced"].to_dict("records")
    ]
    counts = ", ".join(f"{n} {name}" for name, n in rows["verdict"].value_counts().items())
    return ["; ".join(named) or "none", counts, seconds]


def _estimated(system: list[str], recording: Path, output: Path) -> list[str]:
    arguments = "filter=local", f"recording.path={recording}", f"output={output}"
    seconds = _timed("pipeline.estimate", *system, *arguments)
    named = [
        f"{found['site']}, {found['cause']}, {found['enters_by']}, {found['frequency']:.3f} Hz"
        for found in open_results(output).attrs["oscillations"]
    ]
    return ["; ".join(named) or "none", seconds]


def main(small: bool) -> None:
    if not (setting := os.environ.get("GRIDSWEEP_REFERENCE_DATA")):
        print("Set GRIDSWEEP_REFERENCE_DATA to the folder that has recordings/contest.")
        return
    stem = Path(setting, "cases/psse/wecc240")
    system = [f"system.path={stem}.raw", f"system.dynamics={stem}.dyr"]
    cases = sorted(Path(setting, "recordings/contest").glob("case*"), key=lambda p: int(p.name[4:]))
    rows = []
    for recording in cases[:1] if small else cases:
        with tempfile.TemporaryDirectory() as made:
            some = ["machines=[2634]"] * small
            row = _validated([*system, *some], recording, Path(made, "validation"))
            row += ["", ""] if small else _estimated(system, recording, Path(made, "estimate"))
            rows.append([recording.name, *row])
    show("The contest", ["Case", "validate names", "Verdicts", "s", "local names", "s"], rows)
