"""A system's settings made real: its case, operating point, PMUs and timing."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from models import placement
from models.case import Case
from models.errors import InputError
from models.operating_point import OperatingPoint, initialise
from models.power_flow import listed_voltages
from models.readers import load_case
from models.readers.native import format_case
from models.stiffness import StepLimit, step_limit
from pipeline.config import schema

MAX_FRAMES = 1_000_000
MAX_SUBSTEPS = 1000
MAX_COVARIANCE_BYTES = 16e9


@dataclass(frozen=True, eq=False)
class System:
    """What the driver works out once, so that workers need no file but the store."""

    name: str
    case: Case
    pmus: tuple[int, ...]  # machine indices
    step_limit: StepLimit

    @property
    def point(self) -> OperatingPoint:
        return _point(self)

    def substeps(self, setting: int | str, period: float) -> int:
        """`auto` is as few as are stable, and `fine` also keeps a step within half a cycle."""
        if isinstance(setting, int):
            return setting
        fine = int(np.ceil(2 * self.case.frequency * period - 1e-6)) if setting == "fine" else 1
        return max(fine, self.step_limit.substeps(period))

    def digests(self) -> dict[str, str]:
        """A digest of each part of the case that results depend on."""
        parts = zip(
            ("base", "buses", "branches", "machines"),
            format_case(self.case).split("\n["),
            strict=False,
        )
        return {part: hashlib.sha256(text.encode()).hexdigest()[:12] for part, text in parts}

    def details(self, path: str | None, pmus: Sequence[int]) -> dict[str, Any]:
        """What a store keeps of the system, for its report."""
        case = self.case
        return {
            "path": path,
            "buses": len(case.buses),
            "machines": len(case.machines),
            "states": sum(machine.order for machine in case.machines),
            "pmus": [case.sites[pmu] for pmu in pmus],
            "sites": {
                str(m.number): site for m, site in zip(case.machines, case.sites, strict=True)
            },
            "notes": self._notes(),
        }

    def _notes(self) -> list[str]:
        """What was reduced or ignored, and whether the file's own solution holds."""
        listed = listed_voltages(self.case)
        gaps = abs(self.point.voltage - listed)
        if gaps.max() < 0.01 or not np.ptp(np.angle(listed)):  # a flat start claims nothing
            return list(self.case.notes)
        bus = self.case.buses[int(gaps.argmax())].number
        gap = f"by up to {gaps.max():.2g} pu, at bus {bus}"
        return [*self.case.notes, f"the power flow differs from the file's voltages {gap}"]

    def stiffness_note(self, setting: int | str, period: float) -> str | None:
        needed, machine = self.step_limit.substeps(period), self.step_limit.machine
        if needed == 1 or (isinstance(setting, int) and setting >= needed):
            return None
        outcome = "do not get them" if isinstance(setting, int) else "get them"
        name = f"machine {machine.number} (bus {machine.bus})"
        need = f"{name} needs {needed} substeps a frame to be stable"
        return f"{need}; filters with substeps={setting} {outcome}"


def describe(name: str, details: dict[str, Any]) -> str:
    counts = ", ".join(f"{details[what]:,} {what}" for what in ("buses", "machines", "states"))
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


def build_system(name: str, settings: schema.System) -> System:
    place = f"systems.{name}"
    if settings.path is None:
        raise InputError(f"{place}.path: give the case file, as in {place}.path=grid.raw")
    case = load_case(settings.path, settings.dynamics)
    if settings.frequency:
        case = replace(case, frequency=settings.frequency)
    point = initialise(case)
    limit = step_limit(point)
    if limit.substeps(1 / case.frequency) > MAX_SUBSTEPS:
        cause = f"machine {limit.machine.number} needs steps of {limit.seconds:.1g} s"
        raise limit.machine.error(f"{cause}; check its inertia and time constants")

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
        gramians = placement.gramians(point, 2 * limit.substeps(placement.SAMPLE_PERIOD))
        pmus = placement.place_greedily(gramians, int(settings.pmus))
    return System(name, case, tuple(sorted(pmus)), limit)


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
