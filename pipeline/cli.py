"""The commands. Each imports its heavy parts only once its arguments have been checked."""

import argparse
import gc
import importlib.util
import io
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from gridsweep.own_packages import take_names
from pipeline.runtime.errors import RunError
from textfiles.errors import InputError

if TYPE_CHECKING:
    from pipeline.config.estimate import EstimateRequest

Command = Callable[[list[str]], int]


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(add_help=False, usage="see --help", prog="gridsweep")
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--config-dir", "-cd", type=Path)
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--cfg", "-c", choices=["job", "all"])
    parser.add_argument("--package", "-p")
    parser.add_argument("--resolve", action="store_true")  # --cfg always does
    parser.add_argument("--help", "-h", action="store_true")
    parser.add_argument("--version", action="store_true")
    return parser.parse_intermixed_args(arguments)


def _only_shows(parsed: argparse.Namespace, root: str) -> bool:
    """Print what a flag asks for, if one does."""
    if parsed.version:
        from pipeline.runtime.versions import VERSION

        print(f"gridsweep {VERSION}")
        return True
    if parsed.help:
        from pipeline.config.catalogue import Catalogue
        from pipeline.config.help import sweep_help, tune_help

        print((tune_help if root == "tune" else sweep_help)(Catalogue(parsed.config_dir)))
        return True
    if parsed.cfg:
        from pipeline.config.catalogue import Catalogue
        from pipeline.config.shown import config_text
        from pipeline.config.sweep import compose_sweep

        values = compose_sweep(
            parsed.overrides, Catalogue(parsed.config_dir), parsed.multirun, root
        ).values
        chosen = values["sweep"] if isinstance(values["sweep"], dict) else {}
        print(
            config_text(
                values, {key: chosen.get(key) for key in ("systems", "filters")}, parsed.package
            )
        )
        return True
    return False


def sweep(arguments: list[str]) -> int:
    if _only_shows(parsed := _parse(arguments), "config"):
        return 0
    from pipeline.config.sweep import read_sweep

    request = read_sweep(parsed.overrides, parsed.config_dir, parsed.multirun)
    from pipeline.sweep.run import run_sweep

    return run_sweep(request)


def tune(arguments: list[str]) -> int:
    if _only_shows(parsed := _parse(arguments), "tune"):
        return 0
    from pipeline.config.tune import read_tune

    request = read_tune(parsed.overrides, parsed.config_dir, parsed.multirun)
    from pipeline.tune.run import run_tune

    return run_tune(request)


def _estimate_request(arguments: list[str], live: bool) -> "EstimateRequest | None":
    """Read an estimate's request; None if all that was asked for has been printed."""
    parsed = _parse(arguments)
    from pipeline.config.catalogue import Catalogue

    if parsed.help:
        from pipeline.config.help import estimate_help, live_help

        print((live_help if live else estimate_help)(Catalogue(parsed.config_dir)))
        return None
    if parsed.multirun:
        raise InputError("-m is for sweeps; to compare filters on recordings, see truth=files")
    from pipeline.config.estimate import compose_estimate, read_estimate
    from pipeline.config.shown import config_text

    if parsed.cfg:
        composed, chosen = compose_estimate(parsed.overrides, Catalogue(parsed.config_dir), live)
        used = {f"{group}s": [name] for group, name in chosen.items()}
        print(config_text(chosen | composed.values, used, parsed.package))
        return None
    request = read_estimate(parsed.overrides, parsed.config_dir, live)
    return request


def estimate(arguments: list[str]) -> int:
    if not (request := _estimate_request(arguments, live=False)):
        return 0
    from pipeline.estimate.run import run_estimate

    return run_estimate(request)


def live(arguments: list[str]) -> int:
    if not (request := _estimate_request(arguments, live=True)):
        return 0
    from pipeline.estimate.live.run import run_live

    return run_live(request)


def _check_plants(arguments: list[str], command: str) -> int:
    parsed = _parse(arguments)
    from pipeline.config.calibration import compose_plants, read_plants
    from pipeline.config.catalogue import Catalogue

    if parsed.help:
        from pipeline.config.help import plants_help

        print(plants_help(Catalogue(parsed.config_dir)))
        return 0
    if parsed.multirun:
        raise InputError("-m is for sweeps; list several recordings as 'recordings=[a.csv,b.csv]'")
    if parsed.cfg:
        from pipeline.config.shown import config_text

        values = compose_plants(parsed.overrides, Catalogue(parsed.config_dir)).values
        print(config_text(values, {"systems": [values["system"]], "filters": []}, parsed.package))
        return 0

    request = read_plants(command, parsed.overrides, parsed.config_dir)
    from pipeline.calibration.run import run_plants

    return run_plants(request)


def validate(arguments: list[str]) -> int:
    return _check_plants(arguments, "validate")


def calibrate(arguments: list[str]) -> int:
    return _check_plants(arguments, "calibrate")


def _parse_tool(name: str, description: str, keys: str, arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(f"python -m pipeline.{name}", description=description)
    parser.add_argument(
        "file", type=Path, help="a CSV export, a COMTRADE file or a C37.118 capture"
    )
    parser.add_argument("settings", nargs="*", metavar="key=value", help=keys)
    return parser.parse_args(arguments)


def inspect(arguments: list[str]) -> int:
    description = "List what a recording holds, and write a draft channel map."
    keys = "map=FILE for the draft (NAME_map.yaml, in this folder); overwrite=true to replace it"
    parsed = _parse_tool("inspect", description, keys, arguments)
    from pipeline.config.tools import Inspect, read_tool

    settings = read_tool(Inspect, parsed.settings)
    from pipeline.estimate.inspection import inspect_recording

    inspect_recording(parsed.file, settings)
    return 0


def replay(arguments: list[str]) -> int:
    description = "Serve a recording as a C37.118 stream, on loopback unless host= says otherwise."
    keys = (
        "port=4712 host=127.0.0.1 protocol=tcp|udp idcode=1 version=2011|2005 "
        "numbers=float|integer form=polar|rectangular speed=1 loop=false; and for a file that "
        "needs them, recording.channels= and system= as for pipeline.estimate"
    )
    parsed = _parse_tool("replay", description, keys, arguments)
    from pipeline.config.tools import Replay, read_tool

    settings = read_tool(Replay, parsed.settings)
    from pipeline.estimate.live.replay import replay_recording

    replay_recording(parsed.file, settings)
    return 0


def report(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "python -m pipeline.report",
        description="Rebuild a report from its store, or set several stores' filters side by side.",
    )
    parser.add_argument(
        "folder",
        nargs="+",
        help="the output folder of any command; output=DIR may follow, for the report to go there",
    )
    words = parser.parse_args(arguments).folder
    output = None
    if len(words) > 1 and words[-1].startswith("output="):
        output = Path(words.pop().removeprefix("output=")).expanduser()
    folders = [_output_folder(Path(word)) for word in words]
    if len(folders) > 1:
        from pipeline.report.comparison import write_comparison

        write_comparison(folders, output)
    else:
        from pipeline.report.files import write_report

        write_report(folders[0], output=output)
    return 0


def explore(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "python -m pipeline.explore", description="Browse an output folder, even as it grows."
    )
    parser.add_argument("folder", type=Path, help="the output folder of any command")
    keys = (
        "host=127.0.0.1; port=5006, or a free one if that is taken; browser=true to open one; "
        "proxy=URL, where a proxy shows the page"
    )
    parser.add_argument("settings", nargs="*", metavar="key=value", help=keys)
    parsed = parser.parse_args(arguments)
    from pipeline.config.tools import Explore, read_tool

    settings = read_tool(Explore, parsed.settings)
    if not importlib.util.find_spec("bokeh"):
        raise InputError("explore needs Bokeh: python -m pip install 'gridsweep[explore]'")
    from pipeline.explore.server import explore as serve

    return serve(_output_folder(parsed.folder), settings)


def _output_folder(path: Path) -> Path:
    return path.parent if path.name == "results.zarr" else path


def export(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "python -m pipeline.export", description="Write a sweep's scenario as a PMU recording."
    )
    parser.add_argument("folder", type=Path, help="a sweep's output folder")
    parser.add_argument("csv", type=Path, help="the file to write")
    parser.add_argument(
        "choices",
        nargs="*",
        metavar="key=value",
        help="system, fault, seed or an extra axis; each defaults to its first value",
    )
    parsed = parser.parse_args(arguments)
    from pipeline.report.scenario_export import export_scenario

    export_scenario(parsed.folder, parsed.csv, parsed.choices)
    return 0


def collect_garbage_less_often() -> None:
    """Spare a quarter of a command's start, which would go to scanning newly imported modules."""
    gc.set_threshold(20_000)


def use_one_blas_thread() -> None:
    """Results are bit for bit the same only with one BLAS thread; workers inherit this."""
    os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", OMP_NUM_THREADS="1")


def run(command: Command, arguments: list[str] | None = None) -> int:
    """Run a command, turning what a user can mend into one line and an exit status."""
    use_one_blas_thread()
    collect_garbage_less_often()
    take_names()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a user's names may not fit an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return command(sys.argv[1:] if arguments is None else arguments)
    except (InputError, RunError) as error:
        message, status = f"error: {error}", 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        message, status = f"error: {error.filename or 'system'}: {error.strerror or error}", 1
    except KeyboardInterrupt:
        message, status = "Interrupted.", 130
    print(message, file=sys.stderr)
    return status


def main() -> int:
    """The `gridsweep` script."""
    commands = {
        command.__name__: command
        for command in (
            report,
            explore,
            tune,
            estimate,
            export,
            inspect,
            live,
            replay,
            validate,
            calibrate,
        )
    }
    if sys.argv[1:] and sys.argv[1] in commands:
        return run(commands[sys.argv[1]], sys.argv[2:])
    return run(sweep)
