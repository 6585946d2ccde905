"""Starting and stopping each of `local`'s filters, which is too rare to be worth compiling."""

import numpy as np

from gridsweep.estimators.options import LocalOptions
from gridsweep.estimators.per_machine import local_arrays as arrays
from gridsweep.estimators.per_machine.bank import FilterBank, whole_turns
from gridsweep.estimators.per_machine.controller_belief import ControllerBelief
from gridsweep.estimators.per_machine.first_belief import (
    FalseStarts,
    first_belief,
    motion_covariance,
    state_change,
)
from gridsweep.estimators.per_machine.local_arrays import GAP, LAST_VOLTAGE, RUNNING, by_machine
from models.controllers.filter_states import LEAST_DRIFTS
from models.machines import lone_machine
from models.machines.equations import MachineConstants
from models.machines.lone_machine import (
    DELTA,
    ED,
    EFD,
    EQ,
    I_D,
    I_Q,
    KD,
    KQ,
    SHOWN,
    SLIP,
    STATES,
    TM,
)
from numerics.arrays import Array, Complex, Indices
from numerics.vectors import LANES

_LOST_ANGLE = 0.5  # rad of standard deviation; the cubature points then span half a turn
_TINY = 1e-9  # a drift for the states that have none, so that P keeps its factor
# For the check that a machine was at rest when its filter started.
_REST_CHECK = 0.5  # seconds: half a swing, in which any motion shows
_LEAST_REST = 5  # frames, before which a step of the current does not pass for a switching
_SWITCHING = 0.03  # pu of current in a frame, which a swing of 0.3 pu at 1 Hz does not exceed
_BEYOND_NOISE = 6  # standard deviations
_LEAST_MOTION = 0.002  # pu of current, beyond that
_STRAINED = 2  # the logarithm of a factor on the process noise


class Supervisor:
    """Starts a machine's filter at a whole frame, and stops it when it fails or is lost in a gap.

    Args:
        owner: the bank whose counts of starts and failures it keeps.
        models: the stated constants, and then those with one parameter changed.
    """

    def __init__(
        self,
        owner: FilterBank,
        bank: arrays.Bank,
        report: Array,
        models: list[MachineConstants],
        options: LocalOptions,
        belief: ControllerBelief,
    ) -> None:
        count = len(owner.machines)
        self._owner = owner
        self._bank = bank
        self._models = models
        self._options = options
        self._belief = belief
        self._report = report[:, :count]
        self._history = bank.history[:count]
        self._frame = 0
        # Of each machine's last stop, from which its count of whole turns is carried over.
        self._stopped_at = np.zeros(count)
        self._stopped_slip = np.zeros(count)
        # Of its last start.
        self._false_starts = FalseStarts(count)
        self._first_current = np.zeros(count, complex)  # i_q + j i_d
        self._trusted_from = np.zeros(count)  # the frame at which the check of its rest ends
        self._checks_until = -1.0  # the last such frame of any machine

    def after_step(self, phasors: Complex) -> None:
        """Act on the frame that the kernel has just taken, (voltage or current, lane)."""
        history = self._history
        flags = self._report[arrays.FLAGS]
        if self._frame < self._checks_until:
            self._take_back_false_starts(phasors[:, : len(history)])
        if history[:, GAP].any() or flags.any() or not history[:, RUNNING].all():
            with np.errstate(all="ignore"):
                self._stop_and_start(phasors[:, : len(history)])
        if self._frame < self._checks_until:
            self._watch_for_motion()
        self._frame += 1

    def _take_back_false_starts(self, phasors: Complex) -> None:
        report, history = self._report, self._history
        false = self._false_starts.found(
            whole=np.isfinite(phasors).all(axis=0) & (history[:, RUNNING] > 0),
            outlying=report[arrays.NIS] > self._bank.threshold,
            flagged=report[arrays.FLAGS] > 0,
        )
        history[false, RUNNING] = 0
        self._owner.starts -= false

    def _stop_and_start(self, phasors: Complex) -> None:
        bank = self._bank
        history = self._history
        flags = self._report[arrays.FLAGS]
        running = history[:, RUNNING] > 0
        failed = flags == arrays.FAILED
        angle_variance = by_machine(bank.covariance[:, :1])[0, : len(history)]
        lost = history[:, GAP] * bank.period > self._options.longest_gap
        lost |= (history[:, GAP] > 0) & (angle_variance > _LOST_ANGLE**2)
        self._owner.failures += running & failed

        stopping = running & (lost | failed)
        if stopping.any():
            self._owner.expected_angles[stopping] = history[stopping, arrays.LAST_ANGLE]
            self._stopped_slip[stopping] = history[stopping, arrays.MEAN_SLIP]
            self._stopped_at[stopping] = self._frame - history[stopping, GAP]
        idle = ~running | stopping
        if not idle.any():
            return
        history[idle] = 0
        flags[idle] = 0
        self._report[: arrays.FACTOR, idle] = np.nan
        can_start = (abs(phasors[0]) > 0) & np.isfinite(phasors.sum(axis=0))
        chosen = np.flatnonzero(idle & can_start)
        if len(chosen):
            self._start(
                chosen, phasors[0, chosen], phasors[1, chosen] * bank.to_machine_base[chosen]
            )

    def _start(self, chosen: Indices, voltage: Complex, current: Complex) -> None:
        """Start these machines' filters from their phasors, which are on their own bases."""
        bank = self._bank
        owner = self._owner
        at = arrays.lanes_of(chosen)
        stated = self._models[0][chosen]
        is_restart = owner.starts[chosen] > 0
        variances = (owner.noise_std[:, :, chosen] ** 2).max(axis=1)
        variances[1] *= bank.to_machine_base[chosen] ** 2
        state, covariance = first_belief(stated, voltage, current, variances)
        deviations = self._first_deviations(chosen, voltage, current, state)
        drift = self._drift(stated, state)
        drift[:STATES] += owner.extra_noise[:, chosen]
        if self._belief.size > STATES:
            state, covariance = self._with_controllers(chosen, state, covariance)
        motion = motion_covariance(stated, voltage, current, in_motion=True)
        covariance[:STATES, :STATES] += is_restart * motion

        away = (self._frame - self._stopped_at[chosen]) * bank.period
        expected = owner.expected_angles[chosen] + self._stopped_slip[chosen] * away
        state[DELTA] += whole_turns(expected, state[DELTA])

        bank.mean[at] = state.T
        bank.covariance[at] = covariance.reshape(-1, len(chosen)).T
        bank.deviations[at] = deviations.transpose(2, 0, 1)
        bank.drift[at] = drift.T
        from_deviations = bank.deviation_weight * (deviations**2).sum(axis=0)
        variance = np.einsum("iim->im", covariance) + from_deviations
        self._report[: arrays.RESIDUAL, chosen] = np.vstack([state[:SHOWN], variance[:SHOWN]])
        self._note_start(chosen, voltage, state)
        self._trusted_from[chosen] = np.where(is_restart, 0, self._checks_until)

    def _first_deviations(
        self, chosen: Indices, voltage: Complex, current: Complex, state: Array
    ) -> Array:
        """Return how far each other model's rest is from the stated: (model, state, machine)."""
        others = self._models[1:]
        deviations = np.zeros((len(others), self._belief.size, len(chosen)))
        for deviation, other in zip(deviations, others, strict=True):
            rest = lone_machine.state_at_rest(other[chosen], voltage, current, current)
            deviation[:STATES] = state_change(rest, state)
        return deviations

    def _with_controllers(
        self, chosen: Indices, state: Array, covariance: Array
    ) -> tuple[Array, Array]:
        """Start the machines' controllers at rest with them, and return the joint belief."""
        stated = self._models[0][chosen]
        state, covariance, tables = self._belief.extended(chosen, stated, state, covariance)
        blocks, _, lanes = at = arrays.lanes_of(chosen)
        self._bank.memory[at] = tables.memory.T
        for_every_model = tables.constants.T[:, None]
        self._bank.constants[blocks, :, lone_machine.CONTROLLERS :, lanes] = for_every_model
        return state, covariance

    def _note_start(self, chosen: Indices, voltage: Complex, state: Array) -> None:
        history, owner = self._history, self._owner
        history[chosen, RUNNING] = not owner.starts_at_each_frame
        history[chosen, arrays.LAST_ANGLE] = state[DELTA]
        history[chosen, arrays.MEAN_SLIP] = self._stopped_slip[chosen]
        history[chosen, LAST_VOLTAGE] = voltage.real
        history[chosen, LAST_VOLTAGE + 1] = voltage.imag
        if owner.starts_at_each_frame:
            owner.expected_angles[chosen] = state[DELTA]
        owner.starts[chosen] += 1
        self._false_starts.started(chosen)
        self._first_current[chosen] = state[I_Q] + 1j * state[I_D]
        self._checks_until = self._frame + _REST_CHECK / self._bank.period

    def _drift(self, machines: MachineConstants, state: Array) -> Array:
        """Return Q's diagonal, (state, machine): drift^2 T, for a frame of T seconds."""
        options = self._options
        spreads = np.full((self._belief.size, state.shape[1]), _TINY)
        spreads[DELTA] = options.angle_drift
        spreads[SLIP] = options.speed_drift
        spreads[TM] = options.torque_drift * np.maximum(abs(state[TM]), 1)
        spreads[EFD] = options.field_drift
        spreads[[EQ, KD, KQ]] = options.flux_drift
        # Without a q-axis winding, a drift of e'_d could not be told from one of the angle.
        spreads[ED] = np.where(machines.ed_rate > 0, options.flux_drift, _TINY)
        of_controllers = LEAST_DRIFTS | {"reference": options.reference_drift}
        for row, kind in enumerate(self._belief.kinds, STATES):
            spreads[row] = of_controllers[kind]
        return spreads**2 * self._bank.period

    def _watch_for_motion(self) -> None:
        """Widen the belief of a machine that moves before any switching: it was not at rest."""
        bank, history = self._bank, self._history
        mean = by_machine(bank.mean)[:, : len(history)]
        voltage_noise, current_noise = self._owner.noise_std.max(axis=1)
        current_noise = current_noise * bank.to_machine_base[: len(history)]
        # An error in the first voltage turns the rotor's axes, and so the current on them.
        allowed = _BEYOND_NOISE * np.hypot(current_noise, voltage_noise * abs(self._first_current))

        has_rested = self._trusted_from - self._frame < _REST_CHECK / bank.period - _LEAST_REST
        has_stepped = self._report[arrays.CURRENT_STEP] > np.maximum(_SWITCHING, allowed)
        switched = has_rested & has_stepped
        moved = abs(mean[I_Q] + 1j * mean[I_D] - self._first_current) > allowed + _LEAST_MOTION
        strained = history[:, arrays.LOG_FACTOR] > _STRAINED
        checked = (self._frame < self._trusted_from) & (history[:, RUNNING] > 0)
        moving = checked & (moved | strained) & ~switched
        self._trusted_from[moving | switched] = 0
        if moving.any():
            self._allow_for_motion(np.flatnonzero(moving), mean[:, moving])

    def _allow_for_motion(self, chosen: Indices, mean: Array) -> None:
        history, size = self._history, self._belief.size
        current = (mean[I_Q] - 1j * mean[I_D]) * np.exp(1j * mean[DELTA])
        voltage = history[chosen, LAST_VOLTAGE] + 1j * history[chosen, LAST_VOLTAGE + 1]
        more = motion_covariance(self._models[0][chosen], voltage, current, in_motion=True)
        matrices = self._bank.covariance.reshape(-1, size, size, LANES)
        blocks, _, lanes = arrays.lanes_of(chosen)
        matrices[blocks, :STATES, :STATES, lanes] += more.transpose(2, 0, 1)
        self._report[arrays.VARIANCE : arrays.RESIDUAL, chosen] += np.einsum("iim->im", more)[
            :SHOWN
        ]
