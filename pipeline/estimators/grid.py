"""A case as an estimator has it, with what follows from the case alone."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from models.case import Case, Machine
from models.channels import Channels
from models.detailed import detailed_point
from models.machines.data_sheet import left_out
from models.operating_point import Array, OperatingPoint, initialise
from models.stiffness import StepLimit, step_limit
from models.uncertain.area import area_of
from pipeline.config.limits import MAX_COVARIANCE_BYTES, MAX_SUBSTEPS
from textfiles.errors import InputError


@dataclass(frozen=True, eq=False)
class Grid:
    case: Case
    # The case before its figures were made wrong on purpose, so that the paper's steps stay.
    nominal: "Grid | None" = None
    area: frozenset[int] | None = None  # the numbers of the buses to estimate, if not all

    @property
    def point(self) -> OperatingPoint:
        return _point(self)

    def rough_angles(self) -> Array | None:
        """Of the machines, to settle their counts of whole turns with no power flow."""
        if self.nominal or not self.case.branches:
            return self.nominal.rough_angles() if self.nominal else None
        buses = (self.case.buses[self.case.bus_index[m.bus]] for m in self.case.machines)
        return np.radians([bus.angle + 30 for bus in buses])  # with a typical load angle

    def substeps(self, setting: int | str, period: float, detailed: bool = False) -> int:
        """`auto` is as few as are stable, and `fine` also keeps a step within half a cycle."""
        if isinstance(setting, int):
            return setting
        fine = int(np.ceil(2 * self.case.frequency * period - 1e-6)) if setting == "fine" else 1
        return max(fine, self.step_limit(detailed).substeps(period))

    def step_limit(self, detailed: bool = False) -> StepLimit:
        if self.nominal and not detailed:  # wrong figures can make a damper far stiffer
            return self.nominal.step_limit(detailed)
        if detailed not in self._step_limits:
            point = area_of(self.point, self.area, Channels(())).point if self.area else self.point
            limit = step_limit(detailed_point(point) if detailed else point)
            if limit.substeps(1 / self.case.frequency) > MAX_SUBSTEPS:
                cause = f"machine {limit.machine.number} needs steps of {limit.seconds:.1g} s"
                raise limit.machine.error(f"{cause}; check its inertia and time constants")
            self._step_limits[detailed] = limit
        return self._step_limits[detailed]

    @cached_property
    def _step_limits(self) -> dict[bool, StepLimit]:
        return {}

    def stiffness_notes(self, setting: int | str, period: float, detailed: bool) -> list[str]:
        limit = self.step_limit(detailed)
        needed, machine = limit.substeps(period), limit.machine
        if needed == 1 or (isinstance(setting, int) and setting >= needed):
            return []
        outcome = "do not get them" if isinstance(setting, int) else "get them"
        name = f"machine {machine.number} (bus {machine.bus})"
        need = f"{name} needs {needed} substeps a frame to be stable"
        return [f"{need}; filters with substeps={setting} {outcome}"]


@lru_cache(maxsize=8)
def _point(grid: Grid) -> OperatingPoint:
    return initialise(grid.case)


def read_area(case: Case, listed: list[int | str] | None, place: str) -> frozenset[int] | None:
    """From buses' numbers, and ranges of them such as `37..82`."""
    if listed is None:
        return None
    buses: set[int] = set()
    for entry in listed:
        if not (span := re.fullmatch(r"(\d{1,15})(?:\.\.(\d{1,15}))?", str(entry), re.ASCII)):
            raise InputError(f"{place}: '{entry}' is neither a bus nor a range such as 37..82")
        low, high = int(span[1]), int(span[2] or span[1])
        if not (found := {bus for bus in case.bus_index if low <= bus <= high}):
            raise InputError(f"{place}: the case has no bus {entry}")
        buses |= found
    if not any(machine.bus in buses for machine in case.machines):
        raise InputError(f"{place}: there is no machine at any of these buses")
    return frozenset(buses)


def model_notes(machines: Sequence[Machine], detailed: bool) -> list[str]:
    """What the paper's model, or the detailed one, makes no use of."""
    counts = left_out(machines, simple=not detailed)
    model = "detailed" if detailed else "paper's"
    listed = [f"{what} ({count})" for what, count in counts.items() if count]
    return [f"in the {model} model of the machines, {'; '.join(listed)}"] if listed else []


def check_covariances_fit(count: int, states: int, place: str) -> None:
    if (size := 8 * count * states**2) > MAX_COVARIANCE_BYTES:
        cause = f"one run would hold {size / 1e9:.0f} GB of covariances"
        raise InputError(f"{place}: {cause}; the limit is {MAX_COVARIANCE_BYTES / 1e9:.0f} GB")
