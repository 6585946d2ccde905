"""What is known of an estimate before any data, and the estimator that follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gridsweep.calibration.calibrated_case import calibrated_case
from gridsweep.estimators.base import Estimator
from gridsweep.estimators.grid import Grid, read_area
from gridsweep.estimators.methods import Method
from gridsweep.recordings.recording import Recording
from models.case import Case
from models.pmus.channels import Channels
from pipeline.config.estimate import EstimateRequest, read_estimate
from pipeline.experiment.filter_inputs import filter_inputs
from pipeline.experiment.methods import find_method
from pipeline.experiment.systems import case_details, read_case
from pipeline.store.plants import older_fit_remarks, read_calibration
from textfiles.errors import InputError, first_few


@dataclass(frozen=True)
class Setup:
    """The method, the grid and the event."""

    request: EstimateRequest
    method: Method
    grid: Grid
    branch: int | None  # that the estimator is told has tripped at time 0
    notes: list[str]  # on the case

    @classmethod
    def of(cls, request: EstimateRequest, case: Case | None = None) -> "Setup":
        """Find the method, and unless a case is given, read the one that the settings name."""
        settings = request.settings
        method = find_method(settings.filter, settings.chosen, request.module_folder)
        system = settings.systems[settings.system]
        case = case or read_case(settings.system, system, method.kind.needs_network)
        grid = Grid(case, area=read_area(case, system.area, "system.area"))
        branch = method.kind.tripped_branch(case, settings.event.branch)
        return cls(request, method, grid, branch, method.kind.notes_on_case(grid))

    @classmethod
    def from_python(
        cls, case: Case, name: str, settings: Sequence[str], config_dir: str | Path | None
    ) -> "Setup":
        """Take the arguments of `build_estimator`."""
        arguments = [f"filter={name}", "recording.path=none", *settings]
        return cls.of(read_estimate(arguments, Path(config_dir) if config_dir else None), case)

    @property
    def has_event(self) -> bool:
        return self.branch is not None

    def at_frequency(self, frequency: float | None) -> "Setup":
        """Return it at the data's nominal frequency, if the case states none."""
        case = self.grid.case.unless_stated(frequency)
        if case.frequency == self.grid.case.frequency:
            return self
        return replace(self, grid=replace(self.grid, case=case))

    def estimator_of(self, recording: Recording) -> Estimator:
        """Build the estimator for a recording's channels and times."""
        estimator = self.estimator(
            recording.channels,
            frame_rate=recording.rate,
            start_time=recording.time[0],
            incomplete=recording.incomplete,
        )
        estimator.check_recording(recording)
        return estimator

    def estimator(self, channels: Channels, **data: Any) -> Estimator:
        """Build and check an estimator. `data` are the `FilterInputs` that describe the frames."""
        settings, grid = self.request.settings, self.grid
        finds_event = (settings.event.branch or "auto").lower() == "auto"
        data |= settings.pmu.model_dump() | {"branch": self.branch, "finds_event": finds_event}
        inputs = filter_inputs(settings.filter, settings, **data)
        findings: list[str] = []
        if folder := settings.estimator.calibration:
            case, findings = _calibrated(grid.case, Path(folder))
            if inputs.parameter_uncertainty == 0:
                cause = "with parameter_uncertainty=0 it is not used"
                raise InputError(f"estimator.calibration: {cause}")
            grid = replace(grid, case=case)
        estimator = self.method.build(grid, channels, inputs)
        estimator.findings += findings
        estimator.check()
        return estimator

    def details(self, channels: Channels) -> dict[str, Any]:
        """Return what a store keeps of the system."""
        settings = self.request.settings
        return case_details(self.grid, settings.systems[settings.system].path, channels, self.notes)


def _calibrated(case: Case, folder: Path) -> tuple[Case, list[str]]:
    """Return the case with a stored calibration's parameters, and findings on that."""
    try:
        attributes, results = read_calibration(folder)
        spread = attributes["config"]["calibrate"]["spread"]
        fitted, sites = calibrated_case(case, results, spread, str(folder))
    except InputError as error:
        raise InputError(f"estimator.calibration: {error}") from None
    findings = [f"figures and their covariance from {folder}, at bus {first_few(sites) or 'none'}"]
    if others := [site for site in case.sites if site not in sites]:
        findings.append(
            f"the stated figures, since it vouches for none, at bus {first_few(others)}"
        )
    findings += older_fit_remarks(attributes)
    return fitted, findings
