"""An estimate from request to report."""

import shlex
from dataclasses import dataclass
from typing import Any

from models.channels import Channels
from pipeline.config.estimate import EstimateRequest
from pipeline.config.limits import MAX_VALUES
from pipeline.config.sweep import telling
from pipeline.estimate.results import publish, stored_config
from pipeline.estimators.base import Estimator
from pipeline.estimators.building import estimator_for, told_event
from pipeline.estimators.grid import Grid, read_area
from pipeline.estimators.methods import Method, find_method
from pipeline.experiment.systems import case_details, describe, read_case, solution_notes
from pipeline.recordings.reading import read_recording
from pipeline.store.folder import OutputFolder
from textfiles.errors import InputError


@dataclass(frozen=True)
class Setup:
    """What is known before any data: the method, the grid and the event."""

    request: EstimateRequest
    method: Method
    grid: Grid
    has_event: bool
    notes: list[str]

    @classmethod
    def of(cls, request: EstimateRequest, frequency: float | None = None) -> "Setup":
        settings = request.settings
        method = find_method(settings.filter, settings.chosen, request.module_folder)
        system = settings.systems[settings.system]
        if frequency:
            system = system.model_copy(update={"frequency": frequency})
        case = read_case(settings.system, system, method.needs_network)
        grid = Grid(case, area=read_area(case, system.area, "system.area"))
        has_event = told_event(settings, method, grid)["branch"] is not None
        return cls(
            request, method, grid, has_event, solution_notes(grid) if method.needs_network else []
        )

    def at_frequency(self, frequency: float | None) -> "Setup":
        """At the nominal frequency of the data, for a case that states none."""
        if self.grid.case.states_frequency or frequency in (None, self.grid.case.frequency):
            return self
        return self.of(self.request, frequency)

    def estimator(self, channels: Channels, **data: Any) -> Estimator:
        return estimator_for(self.request.settings, self.method, self.grid, channels, **data)

    def details(self, channels: Channels) -> dict[str, Any]:
        path = self.request.settings.systems[self.request.settings.system].path
        return case_details(self.grid, path, channels, self.notes)


def run_estimate(request: EstimateRequest) -> int:
    """Run the filter and write its results; the exit status is 1 if it failed."""
    settings, folder = request.settings, OutputFolder(request.output)
    if (existing := folder.existing()) and not (settings.overwrite or _is_same(existing, request)):
        raise InputError(
            f"{folder.store} holds other results; choose another output=, or add overwrite=true"
        )
    setup = Setup.of(request)
    recording = read_recording(settings.recording, setup.grid.case, setup.has_event)
    setup = setup.at_frequency(recording.frequency)
    estimator = setup.estimator(
        recording.channels,
        frame_rate=recording.rate,
        start_time=recording.time[0],
        incomplete=recording.incomplete,
    )
    if recording.plant:
        estimator.add_plant_signals(recording.plant)
    if (frames := len(recording.time)) * (states := len(estimator.state_labels)) > MAX_VALUES:
        raise InputError(
            f"{frames:,} frames of {states:,} states is over the limit of {MAX_VALUES:,.0f} "
            "values; set recording.stop"
        )
    if estimator.uses_later_data:
        estimator.check(frames)
    details = setup.details(recording.channels)
    print(describe(settings.system, details))
    print(
        f"{settings.recording.path}:", *recording.findings, *estimator.notes, sep="\n  ", flush=True
    )
    with folder.locked():
        run = estimator.run(recording.phasors).unless_uninformed()
        estimator.review(recording.time, run.estimates)
        print(*(f"  {finding}\n" for finding in estimator.findings), sep="", end="")
        about = {"details": details, "findings": recording.findings}
        publish(request, estimator, recording.time, run, about)
    return int(run.status != "ok")


def _is_same(stored: dict[str, Any], request: EstimateRequest) -> bool:
    """Equal settings, or the same command, whose defaults a later release may have changed."""
    _, _, module, *earlier = shlex.split(stored["commands"][-1])
    return module == request.module and (
        stored["config"] == stored_config(request) or telling(earlier) == telling(request.arguments)
    )
