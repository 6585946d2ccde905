"""Ten minutes of a live stream of 100 machines, and reading an hour of 50 PMUs from CSV."""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.harness import one_core, peak_megabytes
from benchmarks.local import swinging
from gridsweep.recordings.options import RecordingFile
from gridsweep.recordings.reading import read_file
from models import load_machines
from models.case import DETAILS

_COLUMNS = ("mva", "h", "d", "xd", "xq", "xd_prime", "td0_prime", "tq0_prime", *DETAILS)


def write_files(folder: Path, count: int, frames: int, repeats: int = 1) -> None:
    """machines.csv and event.csv, in which the frames go to and fro `repeats` times."""
    machines, voltage, current = swinging(count, frames)
    rows = [
        [str(bus), *(repr(getattr(m, name)) for name in _COLUMNS)]
        for bus, m in enumerate(machines, 1)
    ]
    (folder / "machines.csv").write_text("\n".join(map(",".join, [["bus", *_COLUMNS], *rows])))
    parts = abs(voltage), np.angle(voltage, deg=True), abs(current), np.angle(current, deg=True)
    lines = [
        ",".join(f"{value:.6f}" for value in row)
        for row in np.stack(parts, axis=2).reshape(frames, -1).tolist()
    ]
    with open(folder / "event.csv", "w") as file:
        print(
            "time",
            *(f"{bus}_{name}" for bus in range(1, count + 1) for name in ("vm", "va", "im", "ia")),
            sep=",",
            file=file,
        )
        for repeat in range(repeats):
            for k, line in enumerate(lines[::-1] if repeat % 2 else lines):
                print(f"{(repeat * frames + k) / 60:.6f},{line}", file=file)


def _read(folder: Path) -> tuple[int, float, float]:
    started = time.perf_counter()
    nothing = dict.fromkeys(["channels", "cleared_at", "start", "stop", "frame_rate"])
    settings = RecordingFile(path=str(folder / "event.csv"), **nothing)
    frames = len(read_file(settings, load_machines(folder / "machines.csv"), False).time)
    return frames, time.perf_counter() - started, peak_megabytes()


def reading(small: bool) -> None:
    with tempfile.TemporaryDirectory() as made, one_core() as process:
        folder = Path(made)
        write_files(folder, 50, 600, 1 if small else 360)
        frames, seconds, megabytes = process.submit(_read, folder).result()
        size = (folder / "event.csv").stat().st_size / 1e6
    print(
        f"{frames:,} frames of 50 PMUs, {size:.0f} MB of CSV: read in {seconds:.1f} s, with "
        f"a peak of {megabytes:.0f} MB."
    )


def live(small: bool) -> None:
    seconds = 3 if small else 600
    memory = []
    with tempfile.TemporaryDirectory() as made:
        folder = Path(made)
        write_files(folder, 100, 600, -(-seconds // 10))
        command = [sys.executable, "-m", "pipeline.replay", str(folder / "event.csv"), "port=0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            assert server.stdout
            source = next(
                found[0] for line in server.stdout if (found := re.search(r"tcp://[\d.:]+", line))
            )
            command = [
                sys.executable,
                "-m",
                "pipeline.live",
                f"source={source}",
                "filter=local",
                "report=false",
            ]
            command += [
                f"system.dynamics={folder}/machines.csv",
                f"output={folder}/out",
                f"recording.stop={seconds - 0.01}",
            ]
            with open(folder / "log", "w") as log:
                client = psutil.Popen(command, stdout=log)
            while server.poll() is None and client.poll() is None:
                if (folder / "out/estimates.csv").exists():
                    memory.append(
                        (
                            client.memory_info().rss / 1e6,
                            sum(client.cpu_times()[:2]),
                            time.monotonic(),
                        )
                    )
                time.sleep(0.5)
            server.terminate()
        if client.wait():
            raise SystemExit("the live run failed")
        said = (folder / "log").read_text()
    print(
        *re.findall(r"(?m)^.* frames, .* lost.*", said)[-1:],
        *re.findall(r"99% of .*|falling behind.*", said),
        sep="\n",
    )
    (early, cpu_0, at_0) = memory[len(memory) // 10]
    (late, cpu_1, at_1) = memory[-1 - len(memory) // 50]
    print(
        f"Memory went from {early:.1f} to {late:.1f} MB, and it used "
        f"{(cpu_1 - cpu_0) / (at_1 - at_0):.0%} of a core."
    )
