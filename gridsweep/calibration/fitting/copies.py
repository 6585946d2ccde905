"""Copies of a plant's model, each with its own values of the unknowns, at an event's first frame.

Each copy is in one lane of a vector. The first has the values that the fit stands at, and each of
the next has one unknown nudged, which gives the slopes.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridsweep.calibration.fitting import unknowns
from gridsweep.calibration.fitting.kernel import NUDGE, OMITTED, OUTPUTS, Copies, Record
from gridsweep.calibration.fitting.unknowns import EVENT_SIZE
from models.controllers import plant as control
from models.controllers.families import FAMILIES
from models.controllers.filter_states import state_rows
from models.controllers.rest import ControllerTables, controllers_at_rest
from models.machines.equations import MachineConstants
from models.playback import kernel as model
from models.playback.parameters import PlantParameters
from models.playback.speed_effects import FACTORS
from models.playback.terminals import Signals
from numerics.arrays import Array, Complex, Indices
from numerics.products import in_blocks, padded_size
from numerics.vectors import LANES

_LEAST_STEP_RATE = 240  # in a second
_MOST_DECAY = 0.5  # of a winding's flux in one step
_MOST_SWING = 0.12  # rad of a swing's phase in one step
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


class _Terminal(NamedTuple):
    """A rest at the terminals, for each of some lanes or events."""

    voltage: Complex
    power: Complex
    slip: Array


class _AtRest(NamedTuple):
    """Some lanes' machines and controllers."""

    machines: MachineConstants
    states: Array  # (row, lane)
    controllers: ControllerTables


class Plant:
    """A plant's parameters and events, and what does not change while it is fitted.

    Attributes:
        reactance: x'' as stated.
        swing: its natural frequency on a stiff bus, in rad/s.
        stated: the stated controllers, at each event's rest.
        states: the rows of a lane that the filter estimates.
    """

    def __init__(
        self, parameters: PlantParameters, frequency: float, events: Sequence[Signals]
    ) -> None:
        self.parameters = parameters
        self.frequency = frequency
        self.events = events
        self._machine = machine = MachineConstants.of([parameters.machine], frequency)
        self.reactance = float(machine.x[0])
        self.swing = float(np.sqrt(machine.acceleration / machine.x)[0])
        decay = float(machine.fastest_decay(shorted=True)[0])
        step_rate = max(_LEAST_STEP_RATE, decay / _MOST_DECAY, self.swing / _MOST_SWING)
        self._steps = [int(np.ceil(event.period * step_rate - 1e-6)) for event in events]

        voltage, power, slip = np.array([event.first_rest(self.reactance) for event in events]).T
        self._rests = _Terminal(voltage, power, slip.real)
        count = len(parameters.parameters)
        self.stated = self._controllers_in_events(np.zeros(count))
        # Unequal changes, lest a lead that cancels its lag as stated hide a state.
        self.states = self._state_rows(self._controllers_in_events(np.linspace(0, 1e-3, count)))

    def starts(self, events: Sequence[int], at: Array, nudged: Sequence[Indices]) -> list[Start]:
        """Start these events, all at once since finding rests is slow.

        Args:
            at: (event, unknown), what each event's model takes.
            nudged: for each event, the unknowns whose slopes are wanted.
        """
        values = [self._lane_values(*given) for given in zip(events, at, nudged, strict=True)]
        counts = [len(lanes) for lanes in values]
        constants, states, voltage = self._lanes(np.repeat(events, counts), np.vstack(values))
        places = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        return [
            self._start(event, constants[:, k], states[:, k], voltage[k], lanes, chosen)
            for event, k, lanes, chosen in zip(events, places, values, nudged, strict=True)
        ]

    def _controllers_in_events(self, changes: Array) -> ControllerTables:
        every_event = np.zeros(len(self.events), int)
        return self._at_rest(changes[None], every_event, self._rests).controllers

    def _state_rows(self, controllers: ControllerTables) -> Indices:
        """List the filter's states. The kernel needs the angle first, and the voltage last."""
        is_state = state_rows(controllers).max(axis=1) >= 0
        for first in control.FIRST_ROW.values():  # a reference is constant, and an output follows
            is_state[first : first + control.STATES] = False
        has_fluxes = self.parameters.machine.order > 2
        return np.array(
            [
                *(model.DELTA, model.SLIP, model.MORE_TM, model.MORE_EFD),
                *((model.EQ, model.ED, model.KD, model.KQ) if has_fluxes else ()),
                *(model.MEMORY + np.flatnonzero(is_state)),
                *(model.VOLTAGE, model.VOLTAGE + 1),
            ]
        )

    def _lane_values(self, event: int, at: Array, nudged: Indices) -> Array:
        """Return (lane, unknown). A start in motion has a last block of lanes for its past."""
        for_past = 2 * _PAST_TENTHS if self.events[event].starts_in_motion else 0
        lanes = np.tile(at, (padded_size(1 + len(nudged)) + padded_size(for_past), 1))
        lanes[1 + np.arange(len(nudged)), nudged] += NUDGE
        return lanes

    def _lanes(self, events: Indices, values: Array) -> tuple[Array, Array, Complex]:
        """Put each lane at rest, given its event and its `values`, (lane, unknown).

        Returns the constants and the states, each (row, lane), and the voltage as the PMU has it.
        """
        nuisances = values[:, -EVENT_SIZE:].T
        voltage_gain = 1 + nuisances[unknowns.VOLTAGE_GAIN]
        current_factor = np.exp(nuisances[unknowns.CURRENT_GAIN] + 1j * nuisances[unknowns.PHASE])
        voltage_change = nuisances[unknowns.MAGNITUDE] + 1j * nuisances[unknowns.ANGLE]
        voltage = self._rests.voltage[events] * np.exp(voltage_change)
        power = self._rests.power[events] + nuisances[unknowns.P] + 1j * nuisances[unknowns.Q]
        true = _Terminal(
            voltage=voltage * voltage_gain,
            power=power * voltage_gain / current_factor.conj(),
            slip=self._rests.slip[events] + nuisances[unknowns.SLIP],
        )
        changes = values[:, : len(self.parameters.parameters)]
        machines, states, controllers = self._distinct_rests(events, changes, true)

        steps = [event.period / n for event, n in zip(self.events, self._steps, strict=True)]
        synchronous = np.full(len(events), 2 * np.pi * self.frequency)
        by_name = {
            "step": np.array(steps)[events],
            "synchronous": synchronous,
            "per_synchronous": 1 / synchronous,
            "voltage_gain": voltage_gain,
            "current_real": current_factor.real,
            "current_imaginary": current_factor.imag,
            "field_gain": 1 + nuisances[unknowns.FIELD_GAIN],
            # A unit of either walk moves every copy alike, or a fit would favour the copies in
            # which the walks explain most.
            "tm_unit": self._machine.acceleration / machines.acceleration,
            "efd_unit": self._machine.eq_rate / np.maximum(machines.eq_rate, 1e-9),
            "frequency_lag": nuisances[unknowns.FREQUENCY_LAG],
            "slip_at_rest": true.slip,
        }
        for k, name in enumerate(FACTORS):
            by_name[name] = nuisances[unknowns.SPEED_FACTORS + k]
        for k in range(model.MOST_STEPS):
            by_name[f"step_time_{k}"] = 0.5 + nuisances[unknowns.STEP_TIMES + k]
            by_name[f"missed_angle_{k}"] = nuisances[unknowns.MISSED_ANGLES + k]
        of_playback = [by_name[name] for name in model.CONSTANTS[: len(by_name)]]
        return np.vstack([of_playback, machines.values, controllers]), states, voltage

    def _distinct_rests(
        self, events: Indices, changes: Array, terminals: _Terminal
    ) -> tuple[MachineConstants, Array, Array]:
        """Return each lane's machine, its states at rest, and its controllers' constants.

        Many lanes differ only in what a rest does not depend on, so each rest is found once.
        """
        versions, version = np.unique(changes, axis=0, return_inverse=True)
        keys = np.column_stack([version, *terminals]).view(float)
        _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        distinct = _Terminal._make(part[first] for part in terminals)
        machines, states, controllers = self._at_rest(versions, version[first], distinct)
        for family in FAMILIES:
            if (controllers.has(family) != self.stated.has(family)[events[first]]).any():
                raise NoRest
        return machines[same], states[:, same], controllers.constants[:, same]

    def _at_rest(self, versions: Array, version: Indices, terminals: _Terminal) -> _AtRest:
        """Find rests. `versions` are changes of the parameters, and each lane has one of them."""
        machines, controllers = [], []
        for number, changes in enumerate(versions, 1):
            machine, of_machine = self.parameters.changed(changes)
            machines.append(replace(machine, number=number))
            controllers += [replace(controller, machine=number) for controller in of_machine]
        constants = MachineConstants.of(machines, self.frequency)[version]
        voltage, power, slip = terminals
        rest = constants.at_rest(voltage, (power / voltage).conj())
        torque = rest.tm + slip * constants.damping
        fluxes = rest.eq_prime, rest.ed_prime, rest.kd, rest.kq
        states = np.zeros((model.ROWS, len(voltage)))
        states[: model.MEMORY] = torque, rest.efd, rest.i_d, rest.i_q, slip, *fluxes
        by_lane = [machines[k] for k in version]
        tables = controllers_at_rest(
            by_lane, controllers, constants, self.frequency, states[: model.MEMORY]
        )
        states[model.MEMORY : model.DELTA] = tables.memory
        states[model.DELTA] = np.angle(voltage) + np.angle(np.exp(1j * rest.delta) / voltage)
        return _AtRest(constants, states, tables)

    def _start(
        self,
        event: int,
        constants: Array,
        states: Array,
        voltage: Complex,
        values: Array,
        nudged: Indices,
    ) -> Start:
        """Bring one event's lanes, as `_lanes` gives them, to its first frame."""
        signals, steps = self.events[event], self._steps[event]
        record = Record(
            drive=signals.drive,
            input_noise=signals.input_noise,
            measured=signals.measured,
            noise=signals.noise,
            angle_walk=signals.angle_walk,
            only_noise=signals.only_noise,
            denoised=signals.denoised.view(float),
            steps=steps,
            voltage=float(abs(voltage[0])),
            slip=float(states[model.SLIP, 0]),
        )
        constants, lanes = in_blocks(constants), in_blocks(states)
        covariance = np.zeros((len(self.states),) * 2)
        if signals.starts_in_motion:
            nuisances = values[:, -EVENT_SIZE:]
            dips = nuisances[:, unknowns.DIP] + 1j * nuisances[:, unknowns.DIP + 1]
            _go_through_past(constants, lanes, voltage, dips, signals.period, steps)
            by_past = lanes[-1, self.states] - lanes[0, self.states, :1]
            covariance = by_past @ by_past.T
            constants, lanes = constants[:-1], lanes[:-1]
        # The last two states are the first frame's true voltage, which only its noise hides.
        lanes[:, model.VOLTAGE : model.VOLTAGE + 2] = signals.drive[0, :2, None]
        covariance[-2:] = covariance[:, -2:] = 0
        covariance[-2:, -2:] = np.eye(2) * signals.input_noise[0, :2].max() ** 2
        omitted = values[: LANES * len(lanes), -EVENT_SIZE - OMITTED : -EVENT_SIZE]
        return Start(Copies(constants, in_blocks(omitted.T), lanes), covariance, record, nudged)


def _go_through_past(
    constants: Array, lanes: Array, rest: Complex, dips: Complex, period: float, steps: int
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
    slip = lanes[:, model.SLIP].ravel()
    voltage = rest * shares * np.exp(1j * slip * times)
    offsets = in_blocks(model.voltage_offsets(voltage))  # (block, frame, row, lane)

    lanes[:, model.DELTA] += (slip * times[0]).reshape(-1, LANES)
    lanes[:, model.VOLTAGE : model.VOLTAGE + 2] = offsets[:, 0, :2]
    drive = np.zeros((len(times) - 1, model.DRIVE))
    unused = np.empty((len(times), OUTPUTS, LANES))
    for block in range(len(lanes)):
        model.play(constants[block], lanes[block], drive, steps, offsets[block, 1:], unused)
