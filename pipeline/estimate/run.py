"""An estimate from request to report."""

import shlex
from dataclasses import dataclass
from typing import Any

import numpy as np

from models.case import Case
from pipeline.config.estimate import EstimateRequest
from pipeline.config.limits import MAX_VALUES
from pipeline.config.sweep import telling
from pipeline.estimate.grid_wide import GridWideSetup
from pipeline.estimate.per_machine import LocalSetup
from pipeline.estimate.results import publish, stored_config
from pipeline.estimate.setup import Setup
from pipeline.experiment.systems import System, build_system, case_details, describe, read_case
from pipeline.recordings.reading import Recording, read_recording
from pipeline.store.folder import OutputFolder
from textfiles.errors import InputError


@dataclass(frozen=True)
class Subject:
    """The grid and the event. `local` needs neither a power flow nor a branch."""

    request: EstimateRequest
    case: Case
    system: System | None
    branch: int | None

    @classmethod
    def of(cls, request: EstimateRequest, frequency: float | None = None) -> "Subject":
        settings = request.settings
        chosen = settings.systems[settings.system]
        if frequency:
            chosen = chosen.model_copy(update={"frequency": frequency})
        if settings.chosen.is_local:
            return cls(request, read_case(settings.system, chosen, needs_network=False), None, None)
        system, branch = (
            build_system(settings.system, chosen.model_copy(update={"pmus": "all"})),
            None,
        )
        if (label := str(settings.event.branch)).lower() != "none":
            branch = system.case.find_branch(label, "event.branch")[0]
        return cls(request, system.case, system, branch)

    def at_frequency(self, frequency: float | None) -> "Subject":
        """At the nominal frequency of the data, for a case that states none."""
        if self.case.states_frequency or frequency in (None, self.case.frequency):
            return self
        return self.of(self.request, frequency)

    def set_up(self, recording: Recording, complete: list[bool]) -> Setup:
        settings = self.request.settings
        if self.system is None:
            return LocalSetup(settings, self.case, recording.pmus, complete, recording.rate)
        return GridWideSetup(
            settings, self.system, self.branch, recording, self.request.module_folder
        )

    def details(self, pmus: list[int]) -> dict[str, Any]:
        path = self.request.settings.systems[self.request.settings.system].path
        return (
            self.system.details(path, pmus) if self.system else case_details(self.case, path, pmus)
        )


def run_estimate(request: EstimateRequest) -> int:
    """Run the filter and write its results; the exit status is 1 if it failed."""
    settings, folder = request.settings, OutputFolder(request.output)
    if (existing := folder.existing()) and not (settings.overwrite or _is_same(existing, request)):
        raise InputError(
            f"{folder.store} holds other results; choose another output=, or add overwrite=true"
        )
    subject = Subject.of(request)
    recording = read_recording(settings.recording, subject.case, subject.branch is not None)
    subject = subject.at_frequency(recording.frequency)
    complete = [bool(np.isfinite(both).any()) for both in (recording.voltage + recording.current).T]
    setup = subject.set_up(recording, complete)
    if (frames := len(recording.time)) * len(setup.labels) > MAX_VALUES:
        raise InputError(
            f"{frames:,} frames of {len(setup.labels):,} states is over the limit of "
            f"{MAX_VALUES:,.0f} values; set recording.stop"
        )
    details, said = subject.details(recording.pmus), len(setup.findings)
    print(describe(settings.system, details))
    print(
        "\n  ".join([f"{settings.recording.path}:", *recording.findings, *setup.findings]),
        flush=True,
    )
    with folder.locked():
        rows, ending = setup.run(recording)
        ending = ending.unless_nothing_in(rows)
        setup.review(recording.time, rows)
        print(*(f"  {finding}\n" for finding in setup.findings[said:]), sep="", end="")
        about = {"details": details, "findings": recording.findings}
        publish(request, subject.case, setup, recording.time, rows, ending, about)
    return int(ending.status != "ok")


def _is_same(stored: dict[str, Any], request: EstimateRequest) -> bool:
    """Equal settings, or the same command, whose defaults a later release may have changed."""
    _, _, module, *earlier = shlex.split(stored["commands"][-1])
    return module == request.module and (
        stored["config"] == stored_config(request) or telling(earlier) == telling(request.arguments)
    )
