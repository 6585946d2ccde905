"""Versions of a plant's model, each with parameters of its own, at the first frame of an event."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from filters.regression import Indices
from models.controllers import plant as control
from models.controllers.families import FAMILIES
from models.controllers.filter_states import state_rows
from models.controllers.rest import ControllerTables, controllers_at_rest
from models.machines.equations import MachineConstants
from models.network import Complex
from models.operating_point import Array
from models.playback import kernel as model
from models.playback.figures import PlantFigures
from models.playback.speed_effects import FACTORS
from models.playback.terminals import Signals
from numerics.products import in_blocks, padded_size
from numerics.vectors import LANES
from pipeline.calibration.fitting import parameters as own
from pipeline.calibration.fitting.kernel import NUDGE, OMITTED, Copies, Record

# The least steps in a second; and in one, the most that a winding decays and a swing turns through.
_STEP_RATE, _MOST_DECAY, _MOST_SWING = 240, 0.5, 0.12
# A recording that begins in motion had a past, which is taken as this many tenths of a second
# with a voltage that is known to about so many pu. A fault may have filled the last.
_TENTHS, _UNSEEN = 4, 0.1


class NoRest(Exception):
    """With these figures a controller cannot give the plant's output at the start."""


@dataclass(frozen=True)
class Start:
    copies: Copies
    covariance: Array  # of the states
    record: Record
    nudged: Indices  # the parameter of each lane after the first


class Plant:
    """A plant's figures and events, and what does not change while it is fitted."""

    def __init__(self, figures: PlantFigures, frequency: float, events: Sequence[Signals]) -> None:
        self.figures, self.frequency, self.events = figures, frequency, events
        self._machine = stated = MachineConstants.of([figures.machine], frequency)
        self.reactance = float(stated.x[0])
        self._rests = [event.first_rest(self.reactance) for event in events]
        self.swing = float(np.sqrt(stated.acceleration / stated.x)[0])  # rad/s, on a stiff bus
        decay = float(stated.fastest_decay(shorted=True)[0])
        rate = max(_STEP_RATE, decay / _MOST_DECAY, self.swing / _MOST_SWING)
        self._steps = [int(np.ceil(event.period * rate - 1e-6)) for event in events]
        voltage, power, slip = np.array(self._rests).T
        # Unequal changes, lest a lead that cancels its lag as stated hide a state.
        changes = np.array(
            [np.zeros(len(figures.figures)), np.linspace(0, 1e-3, len(figures.figures))]
        )
        self.stated, unequal = (
            self._at_rest(own[None], np.zeros(len(events), int), voltage, power, slip.real)[2]
            for own in changes
        )
        needed = state_rows(unequal).max(axis=1) >= 0
        for first in control.FIRST_ROW.values():  # a reference is constant, and an output follows
            needed[first : first + control.STATES] = False
        fluxes = [model.EQ, model.ED, model.KD, model.KQ] if figures.machine.order > 2 else []
        self.states = np.array(
            [
                *(model.DELTA, model.SLIP, model.MORE_TM, model.MORE_EFD, *fluxes),
                *(model.MEMORY + np.flatnonzero(needed)),
                *(model.VOLTAGE, model.VOLTAGE + 1),
            ]
        )

    def starts(self, events: Sequence[int], at: Array, nudged: Sequence[Indices]) -> list[Start]:
        """`at` has a row of parameters for each of these events. All rests are found at once."""
        count, rows, owners = len(self.figures.figures), [], []
        for event, centre, chosen in zip(events, at, nudged, strict=True):
            spare = 2 * _TENTHS * self.events[event].starts_in_motion
            lanes = np.tile(centre, (padded_size(1 + len(chosen)) + padded_size(spare), 1))
            lanes[1 + np.arange(len(chosen)), chosen] += NUDGE
            rows.append(lanes)
            owners += [event] * len(lanes)
        lanes = np.vstack(rows)
        constants, states, rest = self._lanes(
            np.array(owners), lanes[:, :count], lanes[:, -own.OWN :]
        )
        parts = np.split(np.arange(len(lanes)), np.cumsum([len(own) for own in rows])[:-1])
        return [
            self._start(event, constants[:, k], states[:, k], rest[k], lanes[k], chosen)
            for event, k, chosen in zip(events, parts, nudged, strict=True)
        ]

    def _lanes(self, events: Indices, changes: Array, rows: Array) -> tuple[Array, Array, Complex]:
        """The constants and the states at rest, (row, lane), and each lane's voltage at rest."""
        e, (voltage, power, slip) = rows.T, np.array(self._rests)[events].T
        voltage = voltage * np.exp(e[own.MAGNITUDE] + 1j * e[own.ANGLE])
        gain, factor = 1 + e[own.VOLTAGE_GAIN], np.exp(e[own.CURRENT_GAIN] + 1j * e[own.PHASE])
        power = (power + e[own.P] + 1j * e[own.Q]) * gain / factor.conj()
        slip = slip.real + e[own.SLIP]
        versions, version = np.unique(changes, axis=0, return_inverse=True)
        # Many lanes differ only in what a rest does not depend on.
        keys = np.column_stack([version, voltage * gain, power, slip]).view(float)
        _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        machines, states, tables = self._at_rest(
            versions, version[first], (voltage * gain)[first], power[first], slip[first]
        )
        if any((tables.has(own) != self.stated.has(own)[events[first]]).any() for own in FAMILIES):
            raise NoRest
        periods = np.array(
            [own.period / n for own, n in zip(self.events, self._steps, strict=True)]
        )
        synchronous = np.full(len(events), 2 * np.pi * self.frequency)
        # A unit of either remainder moves every version alike, or a fit would favour those in
        # which the remainders explain most.
        tm_unit = self._machine.acceleration / machines.acceleration[same]
        efd_unit = self._machine.eq_rate / np.maximum(machines.eq_rate[same], 1e-9)
        by_name = {
            "step": periods[events],
            "synchronous": synchronous,
            "per_synchronous": 1 / synchronous,
            "voltage_gain": gain,
            "current_real": factor.real,
            "current_imaginary": factor.imag,
            "field_gain": 1 + e[own.FIELD_GAIN],
            "tm_unit": tm_unit,
            "efd_unit": efd_unit,
            "frequency_lag": e[own.FREQUENCY_LAG],
            "slip_at_rest": slip,
        }
        by_name |= dict(zip(FACTORS, e[own.SPEED_FACTORS : own.LASTING], strict=True))
        for k in range(model.MOST_STEPS):
            by_name[f"step_time_{k}"] = 0.5 + e[own.STEP_TIMES + k]
            by_name[f"missed_angle_{k}"] = e[own.MISSED_ANGLES + k]
        head = [by_name[name] for name in model.CONSTANTS[: len(by_name)]]
        constants = np.vstack([head, machines.values[:, same], tables.constants[:, same]])
        return constants, states[:, same], voltage

    def _at_rest(
        self, versions: Array, version: Indices, voltage: Complex, power: Complex, slip: Array
    ) -> tuple[MachineConstants, Array, ControllerTables]:
        machines, controllers = [], []
        for number, changes in enumerate(versions, 1):
            machine, own = self.figures.changed(changes)
            machines.append(replace(machine, number=number))
            controllers += [replace(controller, machine=number) for controller in own]
        constants = MachineConstants.of(machines, self.frequency)[version]
        rest = constants.at_rest(voltage, (power / voltage).conj())
        states = np.zeros((model.ROWS, len(voltage)))
        torque, fluxes = (
            rest.tm + slip * constants.damping,
            (rest.eq_prime, rest.ed_prime, rest.kd, rest.kq),
        )
        states[: model.MEMORY] = torque, rest.efd, rest.i_d, rest.i_q, slip, *fluxes
        listed = [machines[k] for k in version]
        tables = controllers_at_rest(
            listed, controllers, constants, self.frequency, states[: model.MEMORY]
        )
        states[model.MEMORY : model.DELTA] = tables.memory
        states[model.DELTA] = np.angle(voltage) + np.angle(np.exp(1j * rest.delta) / voltage)
        return constants, states, tables

    def _start(
        self, event: int, constants: Array, states: Array, rest: Complex, at: Array, nudged: Indices
    ) -> Start:
        signals, steps, size = self.events[event], self._steps[event], len(self.states)
        covariance, slip = np.zeros((size, size)), float(states[model.SLIP, 0])
        constants, lanes = in_blocks(constants), in_blocks(states)
        if signals.starts_in_motion:
            _go_through_past(constants, lanes, rest, at[:, -own.OWN :], signals.period, steps)
            spread = lanes[-1, self.states] - lanes[0, self.states, :1]
            covariance, constants, lanes = spread @ spread.T, constants[:-1], lanes[:-1]
        lanes[:, model.VOLTAGE : model.VOLTAGE + 2] = signals.drive[0, :2, None]
        covariance[-2:], covariance[:, -2:] = 0, 0
        covariance[-2:, -2:] = np.eye(2) * signals.input_noise[0, :2].max() ** 2
        omitted = in_blocks(at[: LANES * len(lanes), -own.OWN - OMITTED : -own.OWN].T)
        given = (
            signals.drive,
            signals.input_noise,
            signals.measured,
            signals.noise,
            signals.angle_walk,
            signals.only_noise,
            signals.denoised.view(float),
        )
        record = Record(*given, steps, float(abs(rest[0])), slip)
        return Start(Copies(constants, omitted, lanes), covariance, record, nudged)


def _go_through_past(
    constants: Array, lanes: Array, rest: Complex, at: Array, period: float, steps: int
) -> None:
    """Each of the last block's lanes has another voltage in one tenth of a second."""
    tenth, slip = max(round(0.1 / period), 1), lanes[:, model.SLIP].ravel()
    before = period * np.arange(-_TENTHS * tenth, 1)[:, None]
    shares = np.ones((len(before), len(rest)), complex)
    shares[-tenth:] += at[:, own.DIP] + 1j * at[:, own.DIP + 1]
    shares[1:, -LANES:] += _UNSEEN * np.kron(np.eye(_TENTHS), np.tile([1, 1j], (tenth, 1)))
    voltage = rest * shares * np.exp(1j * slip * before)
    rows = in_blocks(np.stack([voltage.real, voltage.imag, *np.zeros((2, *voltage.shape))], axis=1))
    lanes[:, model.DELTA] += (slip * before[0]).reshape(-1, LANES)
    lanes[:, model.VOLTAGE : model.VOLTAGE + 2] = rows[:, 0, :2]
    drive, unused = np.zeros((len(before) - 1, model.DRIVE)), np.empty((len(before), 3, LANES))
    for c, block, offsets in zip(constants, lanes, rows, strict=True):
        model.play(c, block, drive, steps, offsets[1:], unused)
