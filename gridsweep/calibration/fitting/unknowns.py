"""All that is fitted for a plant, and its prior. Every unknown is a change from what is stated.

    one event's model takes    [ parameters | omitted gains | its nuisances ]
    the whole vector is        [ parameters | omitted gains | LASTING | each event's nuisances ]

A parameter's unknown is the change of its logarithm. The omitted gains are of `OMITTED_LAGS`.
An event's first `LASTING` nuisances are the sum of a part that all events share and of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from filters.regression import Alternative
from gridsweep.calibration.fitting.kernel import OMITTED
from models.plants.dispatch import shift_spreads
from models.playback.parameters import PlantParameters
from models.playback.rows import MOST_STEPS
from models.playback.speed_effects import FACTORS
from models.playback.terminals import Signals
from numerics.arrays import Array, Indices, Mask

# The places of an event's nuisances. First the PMU's errors, and the factors of `speed_effects`.
VOLTAGE_GAIN = 0
CURRENT_GAIN = 1
PHASE = 2  # of the current against the voltage
FIELD_GAIN = 3
FREQUENCY_LAG = 4
SPEED_FACTORS = 5
LASTING = SPEED_FACTORS + len(FACTORS)
# Then the rest that the plant was at.
MAGNITUDE = LASTING  # of the voltage
ANGLE = LASTING + 1
P = LASTING + 2
Q = LASTING + 3
SLIP = LASTING + 4
DIP = LASTING + 5  # the two parts of the voltage's change in a fault before the first frame
# Then, for each step of the voltage: its time, and what an integrated angle missed of it.
STEP_TIMES = DIP + 2
MISSED_ANGLES = STEP_TIMES + MOST_STEPS
# Last, in a plant of several units, the shifts of their shares; see `models.plants.dispatch`.
SHIFTS = MISSED_ANGLES + MOST_STEPS

# These spreads and odds were set by trial; see "How the defaults were chosen" in docs/filters.md.
_SPEED_FACTOR = 0.02  # about its 0 or 1; it needs some spread to have a slope
_FREQUENCY_LAG = 0.05  # seconds, as of a PMU's window or a simulator's filter
_MISSED_ANGLE = 0.3  # rad, as far as a fault nearby turns a voltage
_FIELD_GAIN = 0.02
_AT_REST = (0.01, 0.01, 0.01, 0.01, 0.1)  # from `MAGNITUDE` to `SLIP`
_IN_MOTION = (0.05, 0.3, 0.2, 0.2, 0.3)
_DIP = 0.3  # pu
_STEP_TIME = 0.7  # of a frame; simulators put every step at one of its ends
_GROSS = 0.7  # of a parameter with a gross error: a factor of two is one standard deviation
_ODDS_OF_GROSS = 0.01
_ODDS_OF_WRONG = 0.02  # that a controller is of another kind than the one on file
_ODDS_OF_MISSING = 0.5  # that a plant has an exciter or a governor, if none is on file


class _OmittedGains(NamedTuple):
    """The spreads of one controller's three omitted gains, in pu."""

    usual: tuple[float, float, float]  # of what any model may leave out
    whole: tuple[float, float, float]  # of a controller that is missing or wrong


_OMITTED = {
    "governor": _OmittedGains((0.2, 0.2, 0.2), (2.0, 20.0, 20.0)),
    "exciter": _OmittedGains((0.2, 0.5, 0.5), (50.0, 50.0, 50.0)),
    "stabiliser": _OmittedGains((5.0, 5.0, 5.0), (500.0, 500.0, 500.0)),
}


@dataclass(frozen=True)
class Prior:
    """What the user believes of a plant."""

    spreads: Array  # (parameter,), relative; zero for one that is fixed
    pmu_error: float  # of a gain, and in radians
    chosen: Mask  # the parameters that may be written; the others are only allowed for


class Unknowns:
    """The whole vector's layout and prior.

    Attributes:
        parameter_count: the plant's parameters are the first so many.
        spreads: each unknown's prior standard deviation, about zero.
        order: the pairs of parameters that must keep their order.
        faults: the alternatives that find fault with the plant's model.
        speed_alternatives: those that put one of the `speed_factors` at 1.
    """

    def __init__(self, plant: PlantParameters, prior: Prior, events: Sequence[Signals]) -> None:
        self.parameter_count = len(plant.parameters)
        self._shared = self.parameter_count + OMITTED + LASTING
        self.speed_factors = np.arange(self._shared - len(FACTORS), self._shared)
        self.order = plant.order()

        omitted = np.ravel([gains.usual for gains in _OMITTED.values()])
        has_machines = bool(plant.machines)
        if not plant.has_field or all(event.plays_field for event in events):
            omitted[3:] = 0  # no model moves its E_fd
        omitted *= has_machines
        has_field = any(event.plays_field or event.compares_field for event in events)
        # A PMU's errors may last, or change with the load and the temperature.
        pmu = np.r_[np.full(3, prior.pmu_error), _FIELD_GAIN * has_field]
        lasting = np.r_[pmu, 0.0, np.full(len(FACTORS), _SPEED_FACTOR * has_machines)]
        shifts = shift_spreads(plant.layout)
        self._event_size = SHIFTS + len(shifts)
        of_events = [np.r_[_event_spreads(event, pmu), shifts] for event in events]
        self.spreads = np.concatenate([prior.spreads, omitted, lasting, *of_events])
        self.is_parameter = np.arange(len(self.spreads)) < self.parameter_count

        self.faults = [*_gross_errors(prior), *self._wrong_controllers(plant)]
        self.speed_alternatives = [
            Alternative("speed", np.array([k]), np.array([_SPEED_FACTOR]), odds=1.0, centre=1.0)
            for k in self.speed_factors
            if has_machines
        ]
        self.alternatives = [*self.faults, *self.speed_alternatives]
        # By event, the matrix that takes the whole vector to what that event's model takes.
        self.mappings = [self._mapping(event) for event in range(len(events))]

    def of_event(self, event: int, whole: Array) -> Array:
        """Return what one event's model takes, from the whole vector."""
        return np.asarray(self.mappings[event] @ whole)

    def nuisance_places(self, first: int, stop: int | None = None) -> Indices:
        """Return where some nuisances are in what an event's model takes."""
        return self.parameter_count + OMITTED + np.arange(first, stop or self._event_size)

    def _mapping(self, event: int) -> Array:
        common = self.parameter_count + OMITTED
        size = self._event_size
        first = self._shared + size * event
        mapping = np.eye(common + size, len(self.spreads))
        mapping[self._shared :] = 0
        mapping[common:, first : first + size] = np.eye(size)
        return mapping

    def _wrong_controllers(self, plant: PlantParameters) -> list[Alternative]:
        on_file = {controller.kind for controller in plant.controllers}
        alternatives = []
        for place, (kind, gains) in enumerate(_OMITTED.items()):
            members: Indices = self.parameter_count + 3 * place + np.arange(3)
            if self.spreads[members].all():
                # Many plants have no stabiliser, so it is not expected where none is on file.
                is_missing = kind not in on_file and kind != "stabiliser"
                odds = _ODDS_OF_MISSING if is_missing else _ODDS_OF_WRONG
                alternatives.append(Alternative(kind, members, np.array(gains.whole), odds))
        return alternatives


def _gross_errors(prior: Prior) -> list[Alternative]:
    return [
        Alternative("gross", np.array([k]), np.array([_GROSS]), _ODDS_OF_GROSS)
        for k, spread in enumerate(prior.spreads)
        if 0 < spread < _GROSS
    ]


def _event_spreads(event: Signals, pmu: Array) -> Array:
    is_step = np.arange(MOST_STEPS) < event.steps
    is_integrated = event.recorded.frequency is not None
    spreads = np.zeros(SHIFTS)
    spreads[:FREQUENCY_LAG] = pmu
    spreads[FREQUENCY_LAG] = _FREQUENCY_LAG * is_integrated
    spreads[MAGNITUDE:DIP] = _IN_MOTION if event.starts_in_motion else _AT_REST
    spreads[DIP:STEP_TIMES] = _DIP * event.starts_in_motion
    spreads[STEP_TIMES:MISSED_ANGLES] = _STEP_TIME * is_step
    spreads[MISSED_ANGLES:] = _MISSED_ANGLE * is_step * is_integrated
    return spreads
