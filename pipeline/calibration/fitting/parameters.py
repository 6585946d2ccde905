"""All that is fitted for a plant, and its prior. Every parameter is a change from what is stated.

The model of one event takes the figures, the gains of what the model may omit, and the `OWN`
parameters. The whole vector has the first two, the PMU's lasting errors, and each event's own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from filters.regression import Alternative, Indices
from models.operating_point import Array
from models.playback.figures import PlantFigures
from models.playback.kernel import MOST_STEPS
from models.playback.speed_effects import FACTORS
from models.playback.terminals import Signals
from pipeline.calibration.fitting.kernel import OMITTED

# The parameters of one event, after the figures and the omitted gains. The first ones may last
# from event to event: the PMU's errors, and the factors of `speed_effects`.
VOLTAGE_GAIN, CURRENT_GAIN, PHASE, FIELD_GAIN, FREQUENCY_LAG, SPEED_FACTORS = range(6)
LASTING = SPEED_FACTORS + len(FACTORS)
# Then the rest that the plant was at, and the voltage's change in a fault before the first frame.
MAGNITUDE, ANGLE, P, Q, SLIP, DIP = range(LASTING, LASTING + 6)
# Last, for each step of the voltage, its time, and what an integrated angle missed of it.
STEP_TIMES = DIP + 2
MISSED_ANGLES = STEP_TIMES + MOST_STEPS
OWN = MISSED_ANGLES + MOST_STEPS

# These constants were set by trial; see "How the defaults were chosen" in docs/filters.md.
_SPEED_FACTOR = 0.02  # about its 0 or 1; it needs some spread to have a slope
_FREQUENCY_LAG = 0.05  # seconds, as of a PMU's window or a simulator's filter
_MISSED_ANGLE = 0.3  # rad, as far as a fault nearby turns a voltage
_FIELD_GAIN = 0.02
_AT_REST, _IN_MOTION = (0.01, 0.01, 0.01, 0.01, 0.1), (0.05, 0.3, 0.2, 0.2, 0.3)
_DIP, _STEP_TIME = 0.3, 0.7  # simulators put every step at an end of its frame
_GROSS, _ODDS_OF_GROSS = 0.7, 0.01  # a factor of two is then one standard deviation
# For each controller: the gains in pu that any model may omit, and those of a whole controller.
_OMITTED = {
    "governor": ((0.2, 0.2, 0.2), (2.0, 20.0, 20.0)),
    "exciter": ((0.2, 0.5, 0.5), (50.0, 50.0, 50.0)),
    "stabiliser": ((5.0, 5.0, 5.0), (500.0, 500.0, 500.0)),
}
_ODDS_OF_WRONG, _ODDS_OF_MISSING = 0.02, 0.5


@dataclass(frozen=True)
class Prior:
    spreads: Array  # (figure,), relative; zero for one that is fixed
    pmu_error: float  # of a gain, and in radians
    chosen: NDArray[np.bool_]  # the figures that may be written; the others are only allowed for


class Parameters:
    def __init__(self, plant: PlantFigures, prior: Prior, events: Sequence[Signals]) -> None:
        self.figures = count = len(plant.figures)
        self.shared = count + OMITTED + LASTING
        self.speed_factors = np.arange(self.shared - len(FACTORS), self.shared)
        self.order = plant.order()
        has_field = any(event.plays_field or event.compares_field for event in events)
        pmu = np.r_[np.full(3, prior.pmu_error), _FIELD_GAIN * has_field]
        omitted = np.ravel([usual for usual, _ in _OMITTED.values()])
        if plant.machine.order == 2 or all(event.plays_field for event in events):
            omitted[3:] = 0
        # A PMU's errors may last, or change with the load and the temperature.
        lasting = np.r_[pmu, 0.0, np.full(len(FACTORS), _SPEED_FACTOR)]
        own = (_own_spreads(event, pmu) for event in events)
        self.spreads = np.concatenate([prior.spreads, omitted, lasting, *own])

        # The alternatives that find fault with the plant's model.
        self.faults = [
            Alternative("gross", np.array([k]), np.array([_GROSS]), _ODDS_OF_GROSS)
            for k in range(count)
            if 0 < prior.spreads[k] < _GROSS
        ]
        listed = {controller.kind for controller in plant.controllers}
        for kind, (_, wide) in _OMITTED.items():
            if self.spreads[members := self.omitted_by(kind)].all():
                is_usual = kind in listed or kind == "stabiliser"
                odds = _ODDS_OF_WRONG if is_usual else _ODDS_OF_MISSING
                self.faults.append(Alternative(kind, members, np.array(wide), odds))
        self.speed_alternatives = [
            Alternative("speed", np.array([k]), np.array([_SPEED_FACTOR]), odds=1.0, centre=1.0)
            for k in self.speed_factors
        ]
        self.alternatives = [*self.faults, *self.speed_alternatives]

    def omitted_by(self, kind: str) -> Indices:
        return self.figures + 3 * [*_OMITTED].index(kind) + np.arange(3)

    def mapping(self, event: int) -> Array:
        """The matrix that takes the whole vector to that of an event's model."""
        common, first = self.figures + OMITTED, self.shared + OWN * event
        mapping = np.eye(common + OWN, len(self.spreads))
        mapping[self.shared :] = 0
        mapping[common:, first : first + OWN] = np.eye(OWN)
        return mapping


def _own_spreads(event: Signals, pmu: Array) -> Array:
    rest = _IN_MOTION if event.starts_in_motion else _AT_REST
    dip = np.full(2, _DIP * event.starts_in_motion)
    is_step = np.arange(MOST_STEPS) < event.steps
    is_integrated = event.recorded.frequency is not None
    lasting = np.r_[pmu, _FREQUENCY_LAG * is_integrated, np.zeros(len(FACTORS))]
    step_times = _STEP_TIME * is_step
    missed_angles = _MISSED_ANGLE * is_step * is_integrated
    return np.concatenate([lasting, rest, dip, step_times, missed_angles])
