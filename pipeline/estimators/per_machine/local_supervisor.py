"""Starting and stopping each of `local`'s filters, which is too rare to be worth compiling."""

import numpy as np

from models import lone_machine
from models.controllers.filter_states import LEAST_DRIFTS
from models.lone_machine import DELTA, ED, EFD, EQ, I_D, I_Q, KD, KQ, SHOWN, SLIP, STATES, TM
from models.machines.equations import MachineConstants
from models.network import Complex
from models.operating_point import Array
from numerics.vectors import LANES
from pipeline.config.schema import LocalOptions
from pipeline.estimators.base import Indices
from pipeline.estimators.per_machine import local_kernel as kernel
from pipeline.estimators.per_machine.bank import FilterBank, whole_turns
from pipeline.estimators.per_machine.controller_belief import ControllerBelief
from pipeline.estimators.per_machine.first_belief import (
    FalseStarts,
    first_belief,
    motion_covariance,
)
from pipeline.estimators.per_machine.local_kernel import GAP, LAST_VOLTAGE, RUNNING, by_machine

_REST_CHECK = 0.5  # seconds after a start: half a swing, in which any motion shows
_LOST_ANGLE = 0.5  # rad of standard deviation; the cubature points then span half a turn
_SWITCHING = 0.03  # pu of current in a frame, which a swing of 0.3 pu at 1 Hz does not exceed
_TINY = 1e-9  # a drift for the states that have none, so that P keeps its factor


class Supervisor:
    """`models` are the stated constants, and then those with one figure changed."""

    def __init__(
        self,
        owner: FilterBank,
        bank: kernel.Bank,
        report: Array,
        models: list[MachineConstants],
        options: LocalOptions,
        belief: ControllerBelief,
    ) -> None:
        count = len(owner.machines)
        self._owner, self._bank, self._models, self._options = owner, bank, models, options
        self._report, self._history = report[:, :count], bank.history[:count]
        self._belief, self._expected = belief, owner.expected_angles
        self._frame, self._checks_until = 0, -1.0
        # `_trusted_from` is the frame at which the check of a machine's rest ends.
        self._stopped_slip, self._stopped_at, self._trusted_from = np.zeros((3, count))
        self._first_current, self._false_starts = np.zeros(count, complex), FalseStarts(count)

    def after_step(self, phasors: Complex) -> None:
        history, flags = self._history, self._report[kernel.FLAGS]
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
        whole = np.isfinite(phasors).all(axis=0) & (history[:, RUNNING] > 0)
        outlying, flagged = report[kernel.NIS] > self._bank.threshold, report[kernel.FLAGS] > 0
        false = self._false_starts.found(whole, outlying, flagged)
        history[false, RUNNING] = 0
        self._owner.starts -= false

    def _stop_and_start(self, phasors: Complex) -> None:
        bank, history, flags = self._bank, self._history, self._report[kernel.FLAGS]
        running, failed = history[:, RUNNING] > 0, flags == kernel.FAILED
        angle_variance = by_machine(bank.covariance[:, :1])[0, : len(history)]
        lost = history[:, GAP] * bank.period > self._options.longest_gap
        lost |= (history[:, GAP] > 0) & (angle_variance > _LOST_ANGLE**2)
        self._owner.failures += running & failed
        if (leaving := running & (lost | failed)).any():
            self._expected[leaving] = history[leaving, kernel.LAST_ANGLE]
            self._stopped_slip[leaving] = history[leaving, kernel.MEAN_SLIP]
            self._stopped_at[leaving] = self._frame - history[leaving, GAP]
        if not (idle := ~running | lost | failed).any():
            return
        history[idle], flags[idle] = 0, 0
        self._report[: kernel.FACTOR, idle] = np.nan
        can_start = (abs(phasors[0]) > 0) & np.isfinite(phasors.sum(axis=0))
        if len(chosen := np.flatnonzero(idle & can_start)):
            self._start(chosen, *phasors[:, chosen])

    def _start(self, chosen: Indices, voltage: Complex, current: Complex) -> None:
        bank, history, at = self._bank, self._history, (chosen // LANES, ..., chosen % LANES)
        base, again = bank.to_machine_base[chosen], self._owner.starts[chosen] > 0
        current, (stated, *others) = current * base, (model[chosen] for model in self._models)
        variances = (self._owner.noise_std[:, :, chosen] ** 2).max(axis=1)
        variances[1] *= base**2
        state, covariance = first_belief(stated, voltage, current, variances)
        drift, size = self._drift(stated, state), self._belief.size
        drift[:STATES] += self._owner.extra_noise[:, chosen]
        at_rest = state
        if size > STATES:
            state, covariance, tables = self._belief.extended(chosen, stated, state, covariance)
            bank.memory[at] = tables.memory.T
            bank.constants[at[0], :, lone_machine.CONTROLLERS :, at[2]] = tables.constants.T[
                :, None
            ]
        motion = motion_covariance(stated, voltage, current, in_motion=True)
        covariance[:STATES, :STATES] += again * motion
        deviations = np.zeros((len(others), size, len(chosen)))
        for deviation, other in zip(deviations, others, strict=True):
            deviation[:STATES] = (
                lone_machine.state_at_rest(other, voltage, current, current) - at_rest
            )
            deviation[DELTA] = np.angle(np.exp(1j * deviation[DELTA]))

        away = (self._frame - self._stopped_at[chosen]) * bank.period
        expected = self._expected[chosen] + self._stopped_slip[chosen] * away
        state[DELTA] += whole_turns(expected, state[DELTA])
        bank.mean[at], bank.covariance[at] = state.T, covariance.reshape(size**2, -1).T
        bank.deviations[at] = deviations.transpose(2, 0, 1)
        bank.drift[at] = drift.T
        history[chosen, RUNNING] = not self._owner.starts_at_each_frame
        history[chosen, kernel.LAST_ANGLE] = state[DELTA]
        if self._owner.starts_at_each_frame:
            self._expected[chosen] = state[DELTA]
        history[chosen, kernel.MEAN_SLIP] = self._stopped_slip[chosen]
        history[chosen, LAST_VOLTAGE], history[chosen, LAST_VOLTAGE + 1] = (
            voltage.real,
            voltage.imag,
        )
        spread = np.einsum("iim->im", covariance) + bank.deviation_weight * (deviations**2).sum(
            axis=0
        )
        self._report[: 2 * SHOWN, chosen] = np.vstack([state[:SHOWN], spread[:SHOWN]])
        self._owner.starts[chosen] += 1
        self._false_starts.started(chosen)
        self._first_current[chosen] = state[I_Q] + 1j * state[I_D]
        self._checks_until = self._frame + _REST_CHECK / bank.period
        self._trusted_from[chosen] = np.where(again, 0, self._checks_until)

    def _drift(self, machines: MachineConstants, state: Array) -> Array:
        options, spreads = self._options, np.full((self._belief.size, state.shape[1]), _TINY)
        spreads[DELTA], spreads[SLIP] = options.angle_drift, options.speed_drift
        spreads[TM] = options.torque_drift * np.maximum(abs(state[TM]), 1)
        spreads[EFD], spreads[EQ] = options.field_drift, options.flux_drift
        # Without a q-axis winding, a drift of e'_d could not be told from one of the angle.
        spreads[ED] = np.where(machines.ed_rate > 0, options.flux_drift, _TINY)
        spreads[KD] = spreads[KQ] = options.flux_drift
        drifts = LEAST_DRIFTS | {"reference": options.reference_drift}
        for row, kind in enumerate(self._belief.kinds, STATES):
            spreads[row] = drifts[kind]
        return spreads**2 * self._bank.period

    def _watch_for_motion(self) -> None:
        """A start takes the machine for at rest. If it moves before any switching, it was not."""
        bank, report, history = self._bank, self._report, self._history
        checked = (self._frame < self._trusted_from) & (history[:, RUNNING] > 0)
        mean, noise = by_machine(bank.mean)[:, : len(history)], self._owner.noise_std.max(axis=1)
        # An error in the first voltage turns the rotor's axes, and so the current on them.
        current_noise = noise[1] * bank.to_machine_base[: len(history)]
        allowed = 6 * np.hypot(current_noise, noise[0] * abs(self._first_current))
        has_rested = self._trusted_from - self._frame < _REST_CHECK / bank.period - 5  # frames
        switched = has_rested & (report[kernel.CURRENT_STEP] > np.maximum(_SWITCHING, allowed))
        moved = abs(mean[I_Q] + 1j * mean[I_D] - self._first_current) > allowed + 0.002
        moving = checked & (moved | (history[:, kernel.LOG_FACTOR] > 2)) & ~switched
        self._trusted_from[moving | switched] = 0
        if len(chosen := np.flatnonzero(moving)):
            current = (mean[I_Q] - 1j * mean[I_D])[chosen] * np.exp(1j * mean[DELTA, chosen])
            voltage = history[chosen, LAST_VOLTAGE] + 1j * history[chosen, LAST_VOLTAGE + 1]
            more = motion_covariance(self._models[0][chosen], voltage, current, in_motion=True)
            matrices = bank.covariance.reshape(-1, self._belief.size, self._belief.size, LANES)
            matrices[chosen // LANES, :STATES, :STATES, chosen % LANES] += more.transpose(2, 0, 1)
            report[SHOWN : 2 * SHOWN, chosen] += np.einsum("iim->im", more)[:SHOWN]
