"""The likelihood of a plant's unknowns, from the innovations of its filter (Schweppe, 1965).

    -2 log p(data | unknowns) = sum of huber(e / sqrt(s)) + sum of log s + a constant

for the innovations e and their variances s. The first sum becomes normal equations. The second is
taken not to depend on the unknowns, and serves only to choose the process noise.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from filters.regression import NormalEquations
from gridsweep.calibration.fitting.copies import NoRest, Plant, Start
from gridsweep.calibration.fitting.kernel import NUDGE, Innovations, smooth_event
from gridsweep.calibration.fitting.unknowns import Unknowns
from numerics.arrays import Array, Indices, Mask

# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
_LEAST_DRIFTS = np.array([4e-5, 4e-4])  # of T_m and of E_fd, in pu in a second
_DRIFT_RATIO = 5.0  # from one scale to the next
_OWN_DRIFT = 0.01  # in a second, of each state of a plant that oscillates by itself
# Where a loop is unstable on a stiff bus, low gains may not hold the slopes, which then grow by
# more than this from those of the first pass.
_RUNAWAY = 300.0


class NoFit(Exception):
    """The filter overflows, even with the stated parameters."""


class WalkScales(NamedTuple):
    """The sizes of the random walks in T_m and E_fd, which take up what the model lacks.

    An inverter has them in its active and its reactive current.

    In each event, a walk's drift is its least one times `_DRIFT_RATIO` to the power of its scale.
    """

    tm: int
    efd: int


@dataclass(frozen=True)
class Filtered:
    """One event, at some values of the unknowns."""

    start: Start
    at: Array  # what its model took
    scales: WalkScales
    innovations: Innovations
    equations: NormalEquations  # for the whole vector

    @property
    def log_determinant(self) -> float:
        return log_determinant(self.innovations)


def log_determinant(innovations: Innovations) -> float:
    """Return the sum of log s."""
    return float(np.log(innovations.variances[innovations.variances != 0]).sum())


def summed(events: Iterable[Filtered]) -> NormalEquations:
    """Return the normal equations of several events together."""
    return reduce(add, (event.equations for event in events))


def smooth(plant: Plant, event: int, start: Start, scales: WalkScales) -> tuple[Innovations, Array]:
    """Run `smooth_event` with the process noise of these walks."""
    drifts = _LEAST_DRIFTS * _DRIFT_RATIO ** np.array(scales)
    noise = np.zeros(len(plant.states))
    for rows, drift in zip(plant.model.remainder_rows(), drifts, strict=True):
        noise[np.isin(plant.states, rows)] = drift**2
    if plant.events[event].recorded.own_cycle:  # whose phase must be free to wander
        noise[:-2] += _OWN_DRIFT**2
    noise *= plant.events[event].period
    return smooth_event(start.copies, start.record, plant.states, start.covariance, noise)


class Likelihood:
    """Filters a plant's events. Each method gives None where the values make no usable model."""

    def __init__(self, plant: Plant, unknowns: Unknowns) -> None:
        self.plant = plant
        self._mappings = unknowns.mappings
        self._first_slopes: dict[int, float] = {}  # by event, the largest of its first pass

    def filter_events(
        self, at: Array, scales: dict[int, WalkScales], wanted: Mask
    ) -> dict[int, Filtered] | None:
        """Filter the events that `scales` has, at the whole vector, with the `wanted` slopes."""
        values = np.array([self._mappings[event] @ at for event in scales])
        nudged = [np.flatnonzero(self._mappings[event] @ wanted) for event in scales]
        try:
            starts = self.plant.starts([*scales], values, nudged)
        except NoRest:
            return None
        found = {}
        for event, start, of_event in zip(scales, starts, values, strict=True):
            filtered = self.filter(event, start, of_event, scales[event])
            if not filtered:
                return None
            found[event] = filtered
        return found

    def filter(self, event: int, start: Start, at: Array, scales: WalkScales) -> Filtered | None:
        """Filter one event, from a start that was made for the values `at`."""
        innovations = smooth(self.plant, event, start, scales)[0]
        with np.errstate(all="ignore"):
            equations = self._equations(event, innovations, start.nudged, at)
        largest = abs(innovations.slopes).max()
        first = self._first_slopes.setdefault(event, largest)
        if not (np.isfinite(equations.constant) and largest <= _RUNAWAY * first):
            return None
        return Filtered(start, at, scales, innovations, equations)

    def in_stretches(self, event: int, filtered: Filtered, seconds: float) -> list[NormalEquations]:
        """Split an event's equations into those of stretches of about that length."""
        frames = len(filtered.innovations.values)
        count = max(round(frames * self.plant.events[event].period / seconds), 1)
        stretches = []
        for stretch in np.array_split(np.arange(frames), count):
            some = Innovations._make(part[stretch] for part in filtered.innovations)
            stretches.append(self._equations(event, some, filtered.start.nudged, filtered.at))
        return stretches

    def _equations(
        self, event: int, innovations: Innovations, nudged: Indices, at: Array
    ) -> NormalEquations:
        used = innovations.variances != 0
        slopes = innovations.slopes[used, 1 : 1 + len(nudged)] / NUDGE
        equations = NormalEquations.of(innovations.values[used], slopes, at[nudged])
        return equations.mapped(self._mappings[event][nudged])
