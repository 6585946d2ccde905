"""A system's settings made real: its case, operating point, PMUs and timing."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from models import placement
from models.case import DETAILS, MAX_STATES, Case, Machine
from models.detailed import detailed_point
from models.dynamics import state_labels
from models.operating_point import OperatingPoint, initialise
from models.power_flow import LOW_VOLTAGE, is_flat, listed_voltages, why_unlike_the_file
from models.readers import load_case, load_machines
from models.readers.native import format_case
from models.stiffness import StepLimit, step_limit
from models.windings import left_out
from pipeline.config import schema
from pipeline.config.limits import MAX_COVARIANCE_BYTES, MAX_FRAMES, MAX_SUBSTEPS
from pipeline.experiment.truths.andes_inputs import AndesInputs
from textfiles.errors import InputError


@dataclass(frozen=True, eq=False)
class System:
    """What the driver works out once, so that workers need no file but the store."""

    name: str
    case: Case
    pmus: tuple[int, ...]  # machine indices
    for_andes: AndesInputs | None = None

    @property
    def point(self) -> OperatingPoint:
        return _point(self)

    @cached_property
    def state_labels(self) -> list[str]:
        """The states that a sweep stores and scores, which are those of the paper's model."""
        return state_labels(self.case)

    def substeps(self, setting: int | str, period: float, detailed: bool = False) -> int:
        """`auto` is as few as are stable, and `fine` also keeps a step within half a cycle."""
        if isinstance(setting, int):
            return setting
        fine = int(np.ceil(2 * self.case.frequency * period - 1e-6)) if setting == "fine" else 1
        return max(fine, self.step_limit(detailed).substeps(period))

    def step_limit(self, detailed: bool = False) -> StepLimit:
        if detailed not in self._step_limits:
            limit = step_limit(detailed_point(self.point) if detailed else self.point)
            if limit.substeps(1 / self.case.frequency) > MAX_SUBSTEPS:
                cause = f"machine {limit.machine.number} needs steps of {limit.seconds:.1g} s"
                raise limit.machine.error(f"{cause}; check its inertia and time constants")
            self._step_limits[detailed] = limit
        return self._step_limits[detailed]

    @cached_property
    def _step_limits(self) -> dict[bool, StepLimit]:
        return {}

    @cached_property
    def digests(self) -> dict[str, str]:
        """A digest of each part of the case; the paper's model depends on the first four alone."""
        absent: dict[str, Any] = dict.fromkeys(DETAILS, 0.0)
        simple = replace(
            self.case, machines=tuple(replace(m, **absent) for m in self.case.machines)
        )
        names = ("base", "buses", "branches", "machines")
        parts = dict(zip(names, format_case(simple).split("\n["), strict=False))
        parts["machine details"] = repr(
            [getattr(m, name) for m in self.case.machines for name in DETAILS]
        )
        if self.for_andes:
            parts["generators and DYR records"] = repr(self.for_andes)
        return {
            part: hashlib.sha256(text.encode()).hexdigest()[:12] for part, text in parts.items()
        }

    def check_fits_a_dense_filter(self, place: str) -> None:
        if (states := len(self.state_labels)) > MAX_STATES:
            raise InputError(
                f"{place}: {states:,} states is over the limit of {MAX_STATES:,} for a grid-wide "
                "filter; local has none"
            )

    def model_notes(self, detailed: bool) -> list[str]:
        return model_notes(self.case.machines, detailed)

    def details(self, path: str | None, pmus: Sequence[int]) -> dict[str, Any]:
        return case_details(self.case, path, pmus) | {"notes": self._notes()}

    def _notes(self) -> list[str]:
        """What was reduced or ignored, and whether the file's own solution holds."""
        notes, voltage = list(self.case.notes), self.point.voltage
        gaps = abs(voltage - listed_voltages(self.case))
        if gaps.max() >= 0.01 and not is_flat(self.case):
            bus = self.case.buses[int(gaps.argmax())].number
            gap = f"the power flow differs from the file's voltages by up to {gaps.max():.2g} pu"
            notes.append("; ".join([f"{gap}, at bus {bus}", *why_unlike_the_file(self.case)]))
        if (lowest := abs(voltage).min()) < LOW_VOLTAGE:
            bus = self.case.buses[int(abs(voltage).argmin())].number
            notes.append(f"the power flow has only {lowest:.3f} pu at bus {bus}")
        return notes

    def stiffness_note(self, setting: int | str, period: float, detailed: bool) -> str | None:
        limit = self.step_limit(detailed)
        needed, machine = limit.substeps(period), limit.machine
        if needed == 1 or (isinstance(setting, int) and setting >= needed):
            return None
        outcome = "do not get them" if isinstance(setting, int) else "get them"
        name = f"machine {machine.number} (bus {machine.bus})"
        need = f"{name} needs {needed} substeps a frame to be stable"
        return f"{need}; filters with substeps={setting} {outcome}"


def model_notes(machines: Sequence[Machine], detailed: bool) -> list[str]:
    """What the paper's model, or the detailed one, makes no use of."""
    counts = left_out(machines, simple=not detailed)
    model = "detailed" if detailed else "paper's"
    listed = [f"{what} ({count})" for what, count in counts.items() if count]
    return [f"in the {model} model of the machines, {'; '.join(listed)}"] * bool(listed)


def case_details(case: Case, path: str | None, pmus: Sequence[int]) -> dict[str, Any]:
    """What a store keeps of the system, for its report."""
    return {
        "path": path,
        "buses": len(case.buses),
        "machines": len(case.machines),
        "states": sum(machine.order for machine in case.machines),
        "pmus": [case.sites[pmu] for pmu in pmus],
        "sites": {str(m.number): site for m, site in zip(case.machines, case.sites, strict=True)},
        "notes": list(case.notes),
    }


def describe(name: str, details: dict[str, Any]) -> str:
    counts = ", ".join(
        f"{details[many]:,} {one if details[many] == 1 else many}"
        for one, many in (("bus", "buses"), ("machine", "machines"), ("state", "states"))
    )
    pmus = details["pmus"]
    sites = f"PMUs at {', '.join(pmus)}" if len(pmus) <= 12 else f"{len(pmus):,} PMUs"
    return "\n  ".join([f"{name}: {counts}, {sites}", *details["notes"]])


def check_covariances_fit(count: int, states: int, place: str) -> None:
    if (size := 8 * count * states**2) > MAX_COVARIANCE_BYTES:
        cause = f"one run would hold {size / 1e9:.0f} GB of covariances"
        raise InputError(f"{place}: {cause}; the limit is {MAX_COVARIANCE_BYTES / 1e9:.0f} GB")


@lru_cache(maxsize=8)
def _point(system: System) -> OperatingPoint:
    return initialise(system.case)


def read_case(name: str, settings: schema.System, needs_network: bool = True) -> Case:
    place = f"systems.{name}"
    if settings.path is None and settings.dynamics and not needs_network:
        case = load_machines(settings.dynamics, settings.base_mva or 100.0)
        return _at_frequency(replace(case, states_frequency=False), settings.frequency)
    if settings.path is None:
        alone = "" if needs_network else f", or a machine table alone as {place}.dynamics"
        raise InputError(f"{place}.path: give the case file, as in {place}.path=grid.raw{alone}")
    case = load_case(settings.path, settings.dynamics)
    if settings.base_mva not in (None, case.base_mva):
        raise InputError(f"{place}.base_mva: the case has its own, {case.base_mva:g}")
    if not case.machines:
        raise case.error(
            "there is no machine model; give a DYR file or a machine table as dynamics"
        )
    return _at_frequency(case, settings.frequency)


def _at_frequency(case: Case, frequency: float | None) -> Case:
    return replace(case, frequency=frequency, states_frequency=True) if frequency else case


def build_system(name: str, settings: schema.System) -> System:
    place, case = f"systems.{name}", read_case(name, settings)
    point = initialise(case)

    count = len(case.machines)
    if isinstance(settings.pmus, list):
        pmus = [case.find_machine(site, f"{place}.pmus") for site in settings.pmus]
        if len(set(pmus)) < len(pmus):
            raise InputError(f"{place}.pmus: a site is listed twice")
    elif settings.pmus in ("all", count):
        pmus = list(range(count))
    elif int(settings.pmus) > count:
        raise InputError(
            f"{place}.pmus: {settings.pmus} PMUs for {count} machines; list buses as "
            f"[{settings.pmus}]"
        )
    elif (states := sum(machine.order for machine in case.machines)) > placement.MAX_STATES:
        raise InputError(
            f"{place}.pmus: placement takes up to {placement.MAX_STATES} states, not {states}; "
            "list the buses"
        )
    else:
        gramians = placement.gramians(
            point, 2 * step_limit(point).substeps(placement.SAMPLE_PERIOD)
        )
        pmus = placement.place_greedily(gramians, int(settings.pmus))
    return System(name, case, tuple(sorted(pmus)))


@dataclass(frozen=True)
class Timing:
    frame_rate: float
    steps_per_frame: int  # of the truth, each with its own process noise
    frames: int  # with the one at t = 0

    @classmethod
    def of(cls, case: Case, experiment: schema.Experiment) -> "Timing":
        frame_rate = experiment.pmu.frame_rate or case.frequency
        rate = experiment.simulation.rate or 2 * case.frequency
        steps, frames = (
            round(rate / frame_rate),
            int(experiment.simulation.duration * frame_rate + 1e-6),
        )
        if abs(steps * frame_rate - rate) > 1e-9 * rate:
            raise InputError(
                f"pmu.frame_rate: {frame_rate:g} does not divide simulation.rate, {rate:g}; "
                f"set that to a multiple, such as {2 * frame_rate:g}"
            )
        if not 1 <= frames <= MAX_FRAMES or frames * steps > 10 * MAX_FRAMES:
            raise InputError(
                f"simulation.duration: gives {frames:,} frames; the range is 1 to {MAX_FRAMES:,}"
            )
        return cls(frame_rate, steps, frames + 1)

    @property
    def step(self) -> float:
        return 1 / (self.frame_rate * self.steps_per_frame)

    @property
    def times(self) -> list[float]:
        return (np.arange(self.frames) / self.frame_rate).tolist()

    def snapshot_frames(self, setting: int | str) -> list[int]:
        """Evenly spaced, and ending with the last frame."""
        if isinstance(setting, str) or setting >= self.frames:
            return list(range(self.frames))
        return [round((self.frames - 1) * k / setting) for k in range(1, setting + 1)]
