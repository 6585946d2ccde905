"""A validation or a calibration before any fit: its events, its plants, and a job for each."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridsweep.calibration.entries import Entries
from gridsweep.calibration.events import Event, PlantKey, events_in, refuse_repeats
from gridsweep.calibration.gathering import gathered
from gridsweep.calibration.job import PlantJob
from gridsweep.calibration.options import Options
from gridsweep.calibration.oscillating import Oscillating
from gridsweep.calibration.priors import check_names, prior_of
from gridsweep.calibration.results import Results
from gridsweep.recordings.recording import Recording
from models.case import Case
from models.dynamics.fidelity import DETAILED
from models.plants.finding import MeasuredPlant
from models.playback.parameters import PlantParameters, with_units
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
    plants: dict[MeasuredPlant, PlantParameters]
    oscillating: dict[PlantKey, list[Oscillating]]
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
        wanted = [_unit_at(case, site) for site in options.machines or ()]
        events: list[Event] = []
        findings = []
        oscillating: dict[PlantKey, list[Oscillating]] = defaultdict(list)
        measured: dict[PlantKey, MeasuredPlant] = {}
        for name, recording in recordings:
            recording.check_case(case)
            case = case.unless_stated(recording.frequency)
            plants, passed_over = _agreeing(recording.plants(case), measured)
            found: list[Event] = []
            if plants or not passed_over:
                found, by_plant = events_in(recording, name, plants, options)
                for key, stretches in by_plant.items():
                    spans = _spans(key, events, found)
                    oscillating[key] += [replace(stretch, events=spans) for stretch in stretches]
            events += found
            findings.append(f"{name}: {'; '.join(recording.findings)}")
            findings += [
                f"  {remark}" for remark in (*(e.description for e in found), *passed_over)
            ]
        refuse_repeats(events)

        recorded = {key for event in events for key in event.stretches}
        if lacking := [case.unit_sites[k] for k in wanted if all(k not in key for key in recorded)]:
            cause = f"no recording has enough whole frames of {first_few(lacking)}"
            raise InputError(f"machines: {cause}")
        chosen = [
            measured[key]
            for key in sorted(recorded, key=min)
            if (not wanted or not {*key}.isdisjoint(wanted))
            and all(machine.h < INFINITE_INERTIA for machine in measured[key].layout.machines)
        ]
        if not chosen:
            raise InputError("recordings: no machine with a model has enough whole frames in a row")
        file = DynamicsFile.of(case)
        parameters = {p: PlantParameters(p.layout, file.listings if file else None) for p in chosen}
        check_names(options, [*parameters.values()])

        findings += [] if wanted else _not_tested(case, chosen)
        if units := sources_without_model(case):
            findings.append(f"not tested, for want of a model here: {first_few(units, 4, '; ')}")
        findings += DETAILED.notes([m for plant in chosen for m in plant.layout.machines])
        return cls(case, options, calibrates, file, events, parameters, oscillating, findings)

    def jobs(self) -> list[PlantJob]:
        """Return a job for each of the `plants`, in their order."""
        return [self._job(plant.units, parameters) for plant, parameters in self.plants.items()]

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
        fitted = []
        for plant, entries in zip(self.plants.values(), outcomes, strict=True):
            determined = np.flatnonzero(entries.get("determined", []))
            values = {int(k): float(entries["fitted"][k]) for k in determined}
            by_place |= plant.by_place(values)
            fitted += plant.with_values(values)
        if file := self.file:
            return file.rewritten({key: value for key, value in by_place.items() if file.has(*key)})
        return format_case(with_units(self.case, fitted)).encode()

    def _job(self, key: PlantKey, plant: PlantParameters) -> PlantJob:
        stretches = [event.stretches[key] for event in self.events if key in event.stretches]
        records = [r for unit in plant.layout.units for r in unmodelled(self.case.records, unit)]
        return PlantJob(
            parameters=plant,
            frequency=self.case.frequency,
            events=[stretch.terminals for stretch in stretches],
            oscillating=self.oscillating.get(key, []),
            prior=prior_of(plant, self.options),
            tolerance=self.options.tolerance,
            calibrates=self.calibrates,
            unmodelled=tuple((record.kind, record.model) for record in records),
        )


def _spans(key: PlantKey, earlier: list[Event], new: list[Event]) -> dict[int, tuple[float, float]]:
    """Return the times of a plant's new events, by their places among all of its events."""
    count = sum(key in event.stretches for event in earlier)
    times = (event.time for event in new if key in event.stretches)
    return {k: (float(time[0]), float(time[-1])) for k, time in enumerate(times, count)}


def _unit_at(case: Case, site: int | str) -> int:
    if (inverter := case.find_inverter(site)) is not None:
        return len(case.machines) + inverter
    return case.find_machine(site, "machines")


def _agreeing(
    plants: list[MeasuredPlant], known: dict[PlantKey, MeasuredPlant]
) -> tuple[list[MeasuredPlant], list[str]]:
    """Keep the plants that earlier recordings show in the same way or not at all, and note them.

    Also returns a remark on any others. A unit in two plants would get two sets of parameters.
    """
    kept, others = [], []
    taken = {unit for key in known for unit in key}
    for plant in plants:
        if taken.isdisjoint(plant.units):
            known[plant.units] = plant
        earlier = known.get(plant.units)
        if earlier and earlier.layout.is_like(plant.layout):
            kept.append(plant)
        else:
            others.append(plant.site)
    why = "since an earlier recording measures its units in another way"
    return kept, [f"not used at bus {first_few(others)}, {why}"] if others else []


def _not_tested(case: Case, plants: list[MeasuredPlant]) -> list[str]:
    tested = {unit for plant in plants for unit in plant.units}
    others = [site for k, site in enumerate(case.unit_sites) if k not in tested]
    remark = f"not tested, for want of a recording or an inertia: bus {first_few(others)}"
    return [remark] if others else []
