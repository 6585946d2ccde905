"""A sweep that is started from a notebook or a script."""

import os
import signal
import subprocess
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from gridsweep.own_packages import ROOT
from pipeline.config.sweep import read_sweep
from pipeline.runtime.errors import RunError
from textfiles.errors import InputError, nearest

if TYPE_CHECKING:
    import xarray as xr


def run_sweep(
    *overrides: str, system: str | None = None, config_dir: str | Path | None = None
) -> "xr.Dataset":
    """Run `python -m pipeline` with these arguments, and return its results, lazily.

    Like the command, it runs only what its output folder lacks. That folder is the dataset's
    attribute `output`. Bad settings raise `InputError`, and a run that breaks `RuntimeError`.

    Args:
        overrides: as on the command line, such as "+sweep=quick" and "sweep.seeds=2".
        system: whose results to return; by default the sweep's first.
        config_dir: the folder with your own YAML files, as for `--config-dir`.
    """
    from pipeline.store.reading import open_results

    multirun = any(word in ("-m", "--multirun") for word in overrides)
    settings = [word for word in overrides if word not in ("-m", "--multirun")]
    request = read_sweep(settings, Path(config_dir) if config_dir else None, multirun)
    if request.settings.dry_run:
        raise InputError("dry_run: it leaves no results to return; use the command")
    if system not in (None, *(systems := request.settings.sweep.systems)):
        raise InputError(f"system: the sweep has no '{system}'; {nearest(system, systems)}")
    _run([*overrides, *(["--config-dir", str(config_dir)] if config_dir else [])])
    results = open_results(request.output, system or systems[0])
    return results.assign_attrs(output=str(request.output))


def _run(arguments: list[str]) -> None:
    """Run a sweep in its own process, so that its threads and signals are not the caller's."""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    with subprocess.Popen(
        [sys.executable, "-P", "-u", "-m", "pipeline", *arguments],
        env=os.environ | {"PYTHONPATH": path, "PYTHONIOENCODING": "utf-8"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        start_new_session=True,  # so that an interrupt reaches it once, from here
    ) as process:
        assert process.stdout
        last = ""
        try:
            for last in process.stdout:
                print(last, end="", flush=True)
        except KeyboardInterrupt:
            process.send_signal(signal.SIGTERM)
            print(process.stdout.read(), end="")
            raise
    if process.returncode:
        kind = InputError if process.returncode == 2 else RunError
        raise kind(last.strip().removeprefix("error: "))
