"""A validation or a calibration before any fit: its events, its plants, and a job for each."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from gridsweep.calibration.events import Event, events_in, refuse_repeats
from gridsweep.calibration.gathering import gathered
from gridsweep.calibration.job import Entries, PlantJob
from gridsweep.calibration.options import Options
from gridsweep.calibration.priors import check_names, prior_of
from gridsweep.calibration.results import Results
from gridsweep.recordings.recording import Recording
from models.case import Case
from models.dynamics.fidelity import DETAILED
from models.playback.parameters import PlantParameters, with_plants
from models.readers.dynamics_file import DynamicsFile
from models.readers.dyr_accounts import sources_without_model, unmodelled
from models.readers.native import format_case
from models.readers.reduction import INFINITE_INERTIA
from textfiles.errors import InputError, first_few


@dataclass(frozen=True)
class Study:
    """What is to be tested. The commands run its `jobs` on workers, and Python one by one."""

    case: Case
    options: Options
    calibrates: bool
    file: DynamicsFile | None  # that the parameters are from, if the case is not their only one
    events: list[Event]
    plants: dict[int, PlantParameters]  # by their machines' places in the case
    findings: list[str]

    @classmethod
    def of(
        cls,
        case: Case,
        recordings: Iterable[tuple[str, Recording]],
        options: Options,
        calibrates: bool,
    ) -> "Study":
        """Find the events in some named recordings, which may be read one at a time."""
        wanted = {case.find_machine(site, "machines") for site in options.machines or ()}
        events, findings = [], []
        for name, recording in recordings:
            recording.check_case(case)
            case = case.unless_stated(recording.frequency)
            found = events_in(recording, name, case, options)
            events += found
            findings.append(f"{name}: {'; '.join(recording.findings)}")
            findings += [f"  {event.description}" for event in found]
        refuse_repeats(events)

        recorded = {machine for event in events for machine in event.stretches}
        if lacking := [case.sites[machine] for machine in sorted(wanted - recorded)]:
            cause = f"no recording has enough whole frames of {first_few(lacking)}"
            raise InputError(f"machines: {cause}")
        file = DynamicsFile.of(case)
        plants = {
            index: PlantParameters.of(case, index, file.listings if file else None)
            for index in sorted(wanted or recorded)
            if case.machines[index].h < INFINITE_INERTIA
        }
        if not plants:
            raise InputError("recordings: no machine with a model has enough whole frames in a row")
        check_names(options, [*plants.values()])

        if not wanted and (others := [s for k, s in enumerate(case.sites) if k not in plants]):
            findings.append(
                f"not tested, for want of a recording or an inertia: bus {first_few(others)}"
            )
        if units := sources_without_model(case):
            findings.append(f"not tested, for want of a model here: {first_few(units, 4, '; ')}")
        findings += DETAILED.notes([plant.machine for plant in plants.values()])
        return cls(case, options, calibrates, file, events, plants, findings)

    def jobs(self) -> list[PlantJob]:
        """Return a job for each of the `plants`, in their order."""
        return [self._job(index, plant) for index, plant in self.plants.items()]

    def results(self, outcomes: Sequence[Entries]) -> Results:
        """Put together what the `jobs` returned."""
        return gathered(self.case, self.plants, self.events, outcomes, self.calibrates)

    @property
    def calibrated_name(self) -> str:
        if self.file is None:
            return "calibrated.case"
        return "calibrated.dyr" if self.file.is_dyr else "calibrated.csv"

    def calibrated_file(self, outcomes: Sequence[Entries]) -> bytes:
        """Return the dynamics file with the determined values; or if there is none, the case."""
        by_place: dict[tuple[str, str], float] = {}
        fitted = {}
        for (index, plant), entries in zip(self.plants.items(), outcomes, strict=True):
            determined = np.flatnonzero(entries.get("determined", []))
            values = {int(k): float(entries["fitted"][k]) for k in determined}
            by_place |= plant.by_place(values)
            fitted[index] = plant.with_values(values)
        if file := self.file:
            return file.rewritten({key: value for key, value in by_place.items() if file.has(*key)})
        return format_case(with_plants(self.case, fitted)).encode()

    def _job(self, index: int, plant: PlantParameters) -> PlantJob:
        stretches = [event.stretches[index] for event in self.events if index in event.stretches]
        records = unmodelled(self.case.records, plant.machine)
        return PlantJob(
            parameters=plant,
            frequency=self.case.frequency,
            events=[stretch.terminals for stretch in stretches],
            prior=prior_of(plant, self.options),
            tolerance=self.options.tolerance,
            calibrates=self.calibrates,
            unmodelled=tuple((record.kind, record.model) for record in records),
        )
