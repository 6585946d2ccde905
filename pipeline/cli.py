"""The commands. Each imports its heavy parts only once its arguments have been checked."""

import argparse
import io
import os
import sys
from collections.abc import Callable
from pathlib import Path

from models.errors import InputError
from pipeline.errors import RunError

Command = Callable[[list[str]], int]


def _parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(add_help=False, usage="see --help", prog="gridsweep")
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--config-dir", "-cd", type=Path)
    parser.add_argument("--help", "-h", action="store_true")
    parser.add_argument("--version", action="store_true")
    return parser.parse_intermixed_args(arguments)


def sweep(arguments: list[str]) -> int:
    parsed = _parse(arguments)
    if parsed.version:
        from pipeline.versions import VERSION

        print(f"gridsweep {VERSION}")
        return 0
    if parsed.help:
        from pipeline.config.catalogue import Catalogue
        from pipeline.config.help import sweep_help

        print(sweep_help(Catalogue(parsed.config_dir)))
        return 0
    from pipeline.config.sweep import read_sweep
    from pipeline.kernel_cache import choose_kernel_cache

    request = read_sweep(parsed.overrides, parsed.config_dir)
    choose_kernel_cache()
    from pipeline.sweep import run_sweep

    return run_sweep(request)


def estimate(arguments: list[str]) -> int:
    parsed = _parse(arguments)
    if parsed.help:
        from pipeline.config.catalogue import Catalogue
        from pipeline.config.help import estimate_help

        print(estimate_help(Catalogue(parsed.config_dir)))
        return 0
    from pipeline.config.estimate import read_estimate
    from pipeline.kernel_cache import choose_kernel_cache

    request = read_estimate(parsed.overrides, parsed.config_dir)
    choose_kernel_cache()
    from pipeline.estimate.run import run_estimate

    return run_estimate(request)


def report(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "python -m pipeline.report", description="Rebuild a report from its store."
    )
    parser.add_argument("folder", type=Path, help="the output folder of a sweep or an estimate")
    folder = parser.parse_args(arguments).folder
    from pipeline.report.files import write_report

    write_report(folder.parent if folder.name == "results.zarr" else folder)
    return 0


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
    from pipeline.recordings.export import export_scenario

    export_scenario(parsed.folder, parsed.csv, parsed.choices)
    return 0


def use_one_blas_thread() -> None:
    """Results are bit for bit the same only with one BLAS thread; workers inherit this."""
    os.environ.update(OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", OMP_NUM_THREADS="1")


def run(command: Command, arguments: list[str] | None = None) -> int:
    """Run a command, turning what a user can mend into one line and an exit status."""
    use_one_blas_thread()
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
    commands = {"report": report, "estimate": estimate, "export": export}
    if sys.argv[1:] and sys.argv[1] in commands:
        return run(commands[sys.argv[1]], sys.argv[2:])
    return run(sweep)
