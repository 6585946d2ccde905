"""Copies of a plant's model, each with its own values of the unknowns, at an event's first frame.

Each copy is in one lane of a vector. The first has the values that the fit stands at, and each of
the next has one unknown nudged, which gives the slopes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridsweep.calibration.fitting import unknowns
from gridsweep.calibration.fitting.kernel import NUDGE, OMITTED, Copies, Record
from models.plants.dispatch import shift_spreads
from models.playback import kernel, rows
from models.playback.model import Lanes, PlantModel, Rest
from models.playback.rows import Structure
from models.playback.speed_effects import FACTORS
from models.playback.terminals import Signals
from numerics.arrays import Array, Complex, Indices
from numerics.products import in_blocks, padded_size
from numerics.vectors import LANES

# A recording that begins in motion had a past. A fault may have filled its last tenth of a second.
_PAST_TENTHS = 4  # of a second
_PAST_VOLTAGE_SPREAD = 0.1  # pu, in each tenth


class NoRest(Exception):
    """With these parameters a controller cannot give the plant's output at the start."""


@dataclass(frozen=True)
class Start:
    """All that the kernel needs to filter one event."""

    copies: Copies
    covariance: Array  # of the states
    record: Record
    nudged: Indices  # the unknown of each lane after the first


class Plant:
    """A plant's model and events, and what does not change while it is fitted.

    Attributes:
        stated: the stated model, with a lane at each event's rest.
        states: the rows of a lane that the filter estimates.
    """

    def __init__(self, model: PlantModel, events: Sequence[Signals]) -> None:
        self.model = model
        self.parameters = model.parameters
        self.events = events
        self._count = len(self.parameters.parameters)
        self._structures = [model.structure(event.period) for event in events]
        voltage, power, slip = np.array([event.first_rest() for event in events]).T
        shifts = np.zeros((len(shift_spreads(model.layout)), len(events)))
        self._rests = Rest(voltage, power, slip.real, shifts)
        self.stated = model.at_rest(np.zeros((len(events), self._count)), self._rests, {"step": 1})
        self._has_controllers = self.stated.has_controllers(len(model.layout.machines))
        self.states = model.state_rows(self._rests)

    def with_events(self, events: Sequence[int]) -> "Plant":
        """Return it with only some of its events."""
        if len(events) == len(self.events):
            return self
        return Plant(self.model, [self.events[event] for event in events])

    def starts(self, events: Sequence[int], at: Array, nudged: Sequence[Indices]) -> list[Start]:
        """Start these events, all at once since finding rests is slow.

        Args:
            at: (event, unknown), what each event's model takes.
            nudged: for each event, the unknowns whose slopes are wanted.
        """
        values = [self._lane_values(*given) for given in zip(events, at, nudged, strict=True)]
        counts = [len(lanes) for lanes in values]
        lanes, voltage = self.lanes(np.repeat(events, counts), np.vstack(values))
        places = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        return [
            self._start(event, lanes.constants[:, k], lanes.rows[:, k], voltage[k], given, chosen)
            for event, k, given, chosen in zip(events, places, values, nudged, strict=True)
        ]

    def _lane_values(self, event: int, at: Array, nudged: Indices) -> Array:
        """Return (lane, unknown). A start in motion has a last block of lanes for its past."""
        for_past = 2 * _PAST_TENTHS if self.events[event].starts_in_motion else 0
        lanes = np.tile(at, (padded_size(1 + len(nudged)) + padded_size(for_past), 1))
        lanes[1 + np.arange(len(nudged)), nudged] += NUDGE
        return lanes

    def lanes(self, events: Indices, values: Array) -> tuple[Lanes, Complex]:
        """Put each lane at rest, given its event and its `values`, (lane, unknown).

        Also returns the voltage as the PMU has it.
        """
        nuisances = values[:, self._count + OMITTED :].T
        voltage_gain = 1 + nuisances[unknowns.VOLTAGE_GAIN]
        current_factor = np.exp(nuisances[unknowns.CURRENT_GAIN] + 1j * nuisances[unknowns.PHASE])
        voltage_change = nuisances[unknowns.MAGNITUDE] + 1j * nuisances[unknowns.ANGLE]
        voltage = self._rests.voltage[events] * np.exp(voltage_change)
        power = self._rests.power[events] + nuisances[unknowns.P] + 1j * nuisances[unknowns.Q]
        true = Rest(
            voltage=voltage * voltage_gain,
            power=power * voltage_gain / current_factor.conj(),
            slip=self._rests.slip[events] + nuisances[unknowns.SLIP],
            shifts=nuisances[unknowns.SHIFTS :],
        )
        pairs = zip(self.events, self._structures, strict=True)
        given = {
            "step": np.array([event.period / plant.steps for event, plant in pairs])[events],
            "voltage_gain": voltage_gain,
            "current_real": current_factor.real,
            "current_imaginary": current_factor.imag,
            "field_gain": 1 + nuisances[unknowns.FIELD_GAIN],
            "frequency_lag": nuisances[unknowns.FREQUENCY_LAG],
        }
        for k, name in enumerate(FACTORS):
            given[name] = nuisances[unknowns.SPEED_FACTORS + k]
        for k in range(rows.MOST_STEPS):
            given[f"step_time_{k}"] = 0.5 + nuisances[unknowns.STEP_TIMES + k]
            given[f"missed_angle_{k}"] = nuisances[unknowns.MISSED_ANGLES + k]
        lanes = self.model.at_rest(values[:, : self._count], true, given)
        has_controllers = lanes.has_controllers(len(self.model.layout.machines))
        if (has_controllers != self._has_controllers[..., events]).any():
            raise NoRest
        return lanes, voltage

    def _start(
        self,
        event: int,
        constants: Array,
        states: Array,
        voltage: Complex,
        values: Array,
        nudged: Indices,
    ) -> Start:
        """Bring one event's lanes, as `lanes` gives them, to its first frame."""
        signals, structure = self.events[event], self._structures[event]
        nuisances = values[:, self._count + OMITTED :]
        slip = self._rests.slip[event] + nuisances[:, unknowns.SLIP]
        record = Record(
            drive=signals.drive,
            input_noise=signals.input_noise,
            measured=signals.measured,
            noise=signals.noise,
            angle_walk=signals.angle_walk,
            only_noise=signals.only_noise,
            denoised=signals.denoised.view(float),
            structure=structure,
            voltage=float(abs(voltage[0])),
            slip=float(slip[0]),
        )
        constants, lanes = in_blocks(constants), in_blocks(states)
        covariance = np.zeros((len(self.states),) * 2)
        if signals.starts_in_motion:
            dips = nuisances[:, unknowns.DIP] + 1j * nuisances[:, unknowns.DIP + 1]
            _go_through_past(constants, lanes, voltage, slip, dips, signals.period, structure)
            by_past = lanes[-1, self.states] - lanes[0, self.states, :1]
            covariance = by_past @ by_past.T
            constants, lanes = constants[:-1], lanes[:-1]
        # The last two states are the first frame's true voltage, which only its noise hides.
        lanes[:, rows.VOLTAGE : rows.VOLTAGE + 2] = signals.drive[0, :2, None]
        covariance[-2:] = covariance[:, -2:] = 0
        covariance[-2:, -2:] = np.eye(2) * signals.input_noise[0, :2].max() ** 2
        omitted = values[: LANES * len(lanes), self._count : self._count + OMITTED]
        return Start(Copies(constants, in_blocks(omitted.T), lanes), covariance, record, nudged)


def _go_through_past(
    constants: Array,
    lanes: Array,
    rest: Complex,
    slip: Array,
    dips: Complex,
    period: float,
    plant: Structure,
) -> None:
    """Drive the lanes from their rests through the unrecorded past, up to the first frame.

    Each has its voltage at `rest`, which changes by the share in `dips` for the last tenth of a
    second. Each lane of the last block also has one part of it off for one tenth, so that those
    lanes' distances from the first one are a square root of the states' covariance.
    """
    tenth = max(round(0.1 / period), 1)
    times = period * np.arange(-_PAST_TENTHS * tenth, 1)[:, None]
    shares = np.ones((len(times), len(rest)), complex)
    shares[-tenth:] += dips
    in_one_tenth = np.kron(np.eye(_PAST_TENTHS), np.tile([1, 1j], (tenth, 1)))
    shares[1:, -LANES:] += _PAST_VOLTAGE_SPREAD * in_one_tenth
    voltage = rest * shares * np.exp(1j * slip * times)
    offsets = in_blocks(kernel.voltage_offsets(voltage))  # (block, frame, row, lane)

    lanes[:, rows.angle_rows(plant)] += (slip * times[0]).reshape(-1, 1, LANES)
    lanes[:, rows.VOLTAGE : rows.VOLTAGE + 2] = offsets[:, 0, :2]
    drive = np.zeros((len(times) - 1, kernel.DRIVE))
    kernel.play_blocks(constants, lanes, drive, plant, offsets[:, 1:])
