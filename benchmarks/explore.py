"""The explorer on the store of `make run`, in Chromium: its waits, and its server's memory."""

import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
from playwright.sync_api import Page, sync_playwright

import gridsweep
from benchmarks.harness import show

_DRAWN = "() => window.Bokeh?.documents[0]?.is_idle"
_CHANGED = """() => new Promise(done => {
    const lines = Bokeh.documents[0].get_model_by_name('upper lines')
    lines.properties.data.change.connect(() => requestAnimationFrame(() => done(true)))
    const menu = Bokeh.documents[0].get_model_by_name('fault')
    menu.value = menu.options[(menu.options.indexOf(menu.value) + 1) % menu.options.length]
})"""


def _opened(page: Page, url: str) -> float:
    started = time.perf_counter()
    page.goto(url)
    page.wait_for_function(_DRAWN)
    return time.perf_counter() - started


def _picked(page: Page) -> float:
    started = time.perf_counter()
    page.evaluate(_CHANGED)
    return time.perf_counter() - started


def main(small: bool) -> None:
    smaller = ["sweep.faults.count=2", "simulation.duration=0.2"] if small else []
    folder = Path(
        gridsweep.run_sweep("+sweep=npcc_faults", "report=false", *smaller).attrs["output"]
    )
    size = sum(path.stat().st_size for path in folder.rglob("c.*"))
    command = [sys.executable, "-m", "pipeline.explore", str(folder), "port=0"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server,
        sync_playwright() as playwright,
    ):
        try:
            assert server.stdout
            (url,) = re.findall(r"http\S+", server.stdout.readline())
            page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
            seconds = [_opened(page, url), _opened(page, url)]
            memory = [psutil.Process(server.pid).memory_info().rss]
            seconds.append(float(np.median([_picked(page) for _ in range(3 if small else 100)])))
            memory.append(psutil.Process(server.pid).memory_info().rss)
        finally:
            server.terminate()
    header = ["Store (MB)", "First page (s)", "Again", "Another fault", "Server (MB)", "After all"]
    cells = [
        f"{size / 1e6:.0f}",
        *(f"{duration:.2f}" for duration in seconds),
        *(f"{size / 1e6:.0f}" for size in memory),
    ]
    show("The explorer", header, [cells])
