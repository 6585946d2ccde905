"""Validation and calibration from Python, with the results of the commands."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from threadpoolctl import threadpool_limits

from gridsweep.calibration import summary, tables
from gridsweep.calibration.calibrated_case import calibrated_case
from gridsweep.calibration.events import names_of
from gridsweep.calibration.options import Options
from gridsweep.calibration.results import Results
from gridsweep.calibration.study import Study
from gridsweep.recordings.recording import Recording
from models.case import Case
from textfiles.errors import InputError
from textfiles.settings import checked

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Calibration:
    """What `calibrate` found.

    Attributes:
        summary: the outcome, in a sentence.
        parameters: a table like parameters.csv, with a row for each parameter in the file.
        validation: a table like validation.csv, with the fitted model's errors too.
        means: like `parameters`, for the mean of a parameter over a plant's units, by rating.
        units: each unit's output in each event, where a plant has several or is an inverter.
        notes: the caveats, the reasons for not vouching for a machine, and all other remarks.
        case: with the likeliest parameters and their covariance, for `build_estimator`.
    """

    summary: str
    parameters: pd.DataFrame = field(repr=False)
    validation: pd.DataFrame = field(repr=False)
    means: pd.DataFrame = field(repr=False)
    units: pd.DataFrame = field(repr=False)
    notes: list[str] = field(repr=False)
    case: Case = field(repr=False)
    _results: Results = field(repr=False)
    _file_name: str = field(repr=False)
    _file_content: bytes = field(repr=False)

    def to_dataset(self) -> "xr.Dataset":
        """Return all that the command stores, with the playbacks, as an xarray dataset."""
        return self._results.to_dataset()

    def write(self, path: str | Path) -> None:
        """Write the case's DYR file or machine table, with the determined parameters changed.

        A case that came from neither, or whose machines were changed in Python, is written whole,
        as a `.case` file. No file is ever replaced.
        """
        path = Path(path).expanduser()
        suffix = Path(self._file_name).suffix
        if path.suffix.lower() != suffix:
            raise InputError(f"{path}: this calibration is written as a {suffix} file")
        try:
            with path.open("xb") as file:
                file.write(self._file_content)
        except OSError as error:
            raise InputError(f"{path}: cannot be written ({error.strerror})") from None


def validate(
    case: Case, recordings: Recording | Iterable[Recording], **options: Any
) -> pd.DataFrame:
    """Test each plant's stated model against the recordings, as `pipeline.validate` does.

    Args:
        case: the grid, or just its machines.
        recordings: from `recordings.read_recording`, with the same case.
        options: any of `Options`.

    Returns:
        A table like validation.csv, with a row for each plant and event, worst first. Its
        `attrs` hold a `summary` and the `notes`, as a `Calibration` does.
    """
    study = _study(case, recordings, options, calibrates=False)
    results = study.results(_run(study)).worst_first()
    sentence, caveats = summary.of_validation(results, study.options.tolerance)
    table = tables.validation_rows(results).drop(columns="machine")
    table.attrs = {"summary": sentence, "notes": _notes(study, results, caveats)}
    return table


def calibrate(
    case: Case, recordings: Recording | Iterable[Recording], **options: Any
) -> Calibration:
    """Fit each plant's parameters to the recordings, as `pipeline.calibrate` does.

    The arguments are those of `validate`. The plants are fitted one after another; the command
    spreads them over workers.
    """
    study = _study(case, recordings, options, calibrates=True)
    outcomes = _run(study)
    results = study.results(outcomes)
    ranked = results.worst_first()
    sentence, caveats = summary.of_calibration(ranked, study.calibrated_name)
    return Calibration(
        summary=sentence,
        parameters=tables.parameter_rows(results).drop(columns="machine"),
        validation=tables.validation_rows(ranked).drop(columns="machine"),
        means=tables.mean_rows(results).drop(columns="machine"),
        units=tables.unit_rows(results).drop(columns="machine"),
        notes=_notes(study, ranked, caveats),
        case=calibrated_case(study.case, results, study.options.spread, "the calibration")[0],
        _results=results,
        _file_name=study.calibrated_name,
        _file_content=study.calibrated_file(outcomes),
    )


def _study(
    case: Case, recordings: Recording | Iterable[Recording], given: dict[str, Any], calibrates: bool
) -> Study:
    as_lists = {
        key: [*value] if isinstance(value, tuple) else value for key, value in given.items()
    }
    options = checked(Options, as_lists)
    listed = [recordings] if isinstance(recordings, Recording) else [*recordings]
    if not listed or not all(isinstance(recording, Recording) for recording in listed):
        raise InputError("recordings: give at least one, as recordings.read_recording returns it")
    names = names_of([recording.path for recording in listed])
    return Study.of(case, zip(names, listed, strict=True), options, calibrates)


def _run(study: Study) -> list[dict[str, Any]]:
    with threadpool_limits(1):  # the matrices are small, and the commands' workers round so too
        return [job.run() for job in study.jobs()]


def _notes(study: Study, results: Results, caveats: list[str]) -> list[str]:
    findings = [finding.strip() for finding in study.findings]
    return [*caveats, *findings, *study.case.notes, *summary.remarks(results, "notes")]
