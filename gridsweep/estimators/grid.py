"""A case as an estimator has it, with what follows from the case alone."""

import re
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from gridsweep.limits import MAX_COVARIANCE_BYTES, MAX_SUBSTEPS
from models.case import Case
from models.dynamics.fidelity import PAPER, Fidelity
from models.dynamics.stiffness import StepLimit
from models.network.operating_point import OperatingPoint, initialise
from models.network.power_flow import LOW_VOLTAGE, is_flat, listed_voltages, why_unlike_the_file
from models.pmus.channels import Channels
from models.uncertain.area import area_of
from numerics.arrays import Array
from textfiles.errors import InputError

_TYPICAL_LOAD_ANGLE = 30  # degrees
_VOLTAGE_GAP = 0.01  # pu, between our power flow and the file's, that is worth a note


@dataclass(frozen=True, eq=False)
class Grid:
    case: Case
    # The case before its parameters were made wrong on purpose, so that the paper's steps stay.
    nominal: "Grid | None" = None
    area: frozenset[int] | None = None  # the numbers of the buses to estimate, if not all

    @property
    def point(self) -> OperatingPoint:
        return _point(self)

    def rough_angles(self) -> Array | None:
        """Guess the rotors' angles with no power flow, to settle their counts of whole turns."""
        if self.nominal:
            return self.nominal.rough_angles()
        if not self.case.branches:
            return None
        buses = (self.case.buses[self.case.bus_index[m.bus]] for m in self.case.machines)
        return np.radians([bus.angle + _TYPICAL_LOAD_ANGLE for bus in buses])

    def substeps(self, setting: int | str, period: float, fidelity: Fidelity = PAPER) -> int:
        """Count a frame's steps: `auto` is as few as are stable, and `fine` a half cycle each."""
        if isinstance(setting, int):
            return setting
        fine = int(np.ceil(2 * self.case.frequency * period - 1e-6)) if setting == "fine" else 1
        return max(fine, self.step_limit(fidelity).substeps(period))

    def step_limit(self, fidelity: Fidelity = PAPER) -> StepLimit:
        """Find the longest stable step, and refuse a machine that needs absurdly short ones."""
        if self.nominal and not fidelity.has_dampers:  # wrong parameters can make those far stiffer
            return self.nominal.step_limit(fidelity)
        if fidelity.name not in self._step_limits:
            point = area_of(self.point, self.area, Channels(())).point if self.area else self.point
            limit = fidelity.step_limit(point)
            if limit.substeps(1 / self.case.frequency) > MAX_SUBSTEPS:
                cause = f"machine {limit.machine.number} needs steps of {limit.seconds:.1g} s"
                raise limit.machine.error(f"{cause}; check its inertia and time constants")
            self._step_limits[fidelity.name] = limit
        return self._step_limits[fidelity.name]

    @cached_property
    def _step_limits(self) -> dict[str, StepLimit]:
        return {}

    def stiffness_notes(self, setting: int | str, period: float, fidelity: Fidelity) -> list[str]:
        """Name a machine that needs more than one step in a frame, or more than it is given."""
        limit = self.step_limit(fidelity)
        needed = limit.substeps(period)
        if needed == 1 or (isinstance(setting, int) and setting >= needed):
            return []
        outcome = "do not get them" if isinstance(setting, int) else "get them"
        name = f"machine {limit.machine.number} (bus {limit.machine.bus})"
        need = f"{name} needs {needed} substeps a frame to be stable"
        return [f"{need}; filters with substeps={setting} {outcome}"]

    def solution_notes(self) -> list[str]:
        """Say where the file's own solution of the power flow does not hold, or is very low."""
        case, voltage = self.case, self.point.voltage
        notes = []
        gaps = abs(voltage - listed_voltages(case))
        if gaps.max() >= _VOLTAGE_GAP and not is_flat(case):
            bus = case.buses[int(gaps.argmax())].number
            gap = f"the power flow differs from the file's voltages by up to {gaps.max():.2g} pu"
            notes.append("; ".join([f"{gap}, at bus {bus}", *why_unlike_the_file(case)]))
        if (lowest := abs(voltage).min()) < LOW_VOLTAGE:
            bus = case.buses[int(abs(voltage).argmin())].number
            notes.append(f"the power flow has only {lowest:.3f} pu at bus {bus}")
        return notes


@lru_cache(maxsize=8)
def _point(grid: Grid) -> OperatingPoint:
    return initialise(grid.case)


def read_area(case: Case, listed: list[int | str] | None, place: str) -> frozenset[int] | None:
    """Find an area's buses, from their numbers and from ranges such as `37..82`."""
    if listed is None:
        return None
    buses: set[int] = set()
    for entry in listed:
        if not (span := re.fullmatch(r"(\d{1,15})(?:\.\.(\d{1,15}))?", str(entry), re.ASCII)):
            raise InputError(f"{place}: '{entry}' is neither a bus nor a range such as 37..82")
        low = int(span[1])
        high = int(span[2] or span[1])
        if not (found := {bus for bus in case.bus_index if low <= bus <= high}):
            raise InputError(f"{place}: the case has no bus {entry}")
        buses |= found
    if not any(machine.bus in buses for machine in case.machines):
        raise InputError(f"{place}: there is no machine at any of these buses")
    return frozenset(buses)


def check_covariances_fit(count: int, states: int, place: str) -> None:
    """Refuse a run that would hold so many full covariances."""
    if (size := 8 * count * states**2) > MAX_COVARIANCE_BYTES:
        cause = f"one run would hold {size / 1e9:.0f} GB of covariances"
        raise InputError(f"{place}: {cause}; the limit is {MAX_COVARIANCE_BYTES / 1e9:.0f} GB")
