"""`local`, frame by frame: its settings, and the starting and stopping of each machine's filter."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from models import lone_machine, pmu_noise
from models.case import Machine
from models.lone_machine import DELTA, ED, EFD, EQ, I_D, I_Q, KD, KINDS, KQ, SLIP, STATES, TM
from models.operating_point import Array
from models.priors import UNCERTAIN
from models.windings import Windings, kept_in_order
from numerics.products import aligned_empty, padded_size
from numerics.vectors import LANES
from pipeline.config.schema import LocalOptions
from pipeline.experiment.local import kernel, start
from pipeline.experiment.local.kernel import GAP, RUNNING, SHOWN, Bank, Work
from pipeline.experiment.local.start import FalseStarts, Flags

_FIRST_NOISE = 0.01  # pu, until the data say otherwise
_PROBATION = 0.5  # seconds after a start, in which a machine must show that it is at rest
_LOST_ANGLE = 0.5  # rad of standard deviation, beyond which a gap cannot be bridged
_A_STEP = 0.03  # pu of current in one frame
_NUDGE = 0.01  # of a parameter, for the slope of the estimates
_TINY = 1e-9  # a drift for the states that have none, so that P keeps its factor


class LocalEstimate(NamedTuple):
    """One frame. A machine's states are NaN while its filter waits for phasors to start from."""

    mean: Array  # (state,), as in `LocalEstimator.state_labels`
    variance: Array  # (state,)
    residual: Array  # (2, machine): the voltage's real and imaginary part, less their prediction
    residual_variance: Array  # (2, machine)
    nis: Array  # (machine,), of those two; NaN without a voltage
    widening: Array  # (machine,): the factor that poor fit has put on its process noise
    suspect: Flags  # (2, machine): the voltage and the current, left out as outliers


class LocalEstimator:
    """A cubature filter for each machine, with its current as input and its voltage as measurement.

    Args:
        machines: as from `models.load_machines`, or a case's.
        base_mva: the base of the currents.
        frequency, frame_rate: in Hz, and frames a second.
        noise_std: of each part of a voltage, in pu, or "auto" to find it for each phasor.
        current_noise_std: the same for currents; by default `noise_std`.
        parameter_uncertainty: the relative error of the machines' figures, which widens the bands.
        angles: roughly each machine's angle, which settles only its count of whole turns.
        simple: use the paper's model of the machines, whatever else their data allow.
        options: as in `conf/filter/local.yaml`.
    """

    def __init__(
        self,
        machines: Sequence[Machine],
        *,
        base_mva: float = 100.0,
        frequency: float = 60.0,
        frame_rate: float = 60.0,
        noise_std: ArrayLike | Literal["auto"] = "auto",
        current_noise_std: ArrayLike | Literal["auto"] | None = None,
        parameter_uncertainty: float = 0.0,
        angles: ArrayLike | None = None,
        simple: bool = False,
        **options: Any,
    ) -> None:
        if not machines or not min(base_mva, frequency, frame_rate) > 0 <= parameter_uncertainty:
            raise ValueError(
                "expected machines, positive rates and bases, and no negative uncertainty"
            )
        self.machines, self._options = tuple(machines), LocalOptions(**options)
        self._synchronous, count = 2 * np.pi * frequency, len(machines)
        lanes = [*machines, *[machines[-1]] * (padded_size(count) - count)]  # the spare ones idle
        variants = [lanes]
        for name in UNCERTAIN if parameter_uncertainty else ():
            nudged = [replace(m, **{name: getattr(m, name) * (1 + _NUDGE)}) for m in lanes]
            variants.append(list(map(kept_in_order, nudged, lanes)))
        self._windings = [Windings.of(variant, frequency, simple) for variant in variants]
        steps = lone_machine.constants_of(self._windings[0], 1 / frame_rate)[-1]
        self.substeps = int(steps.max())
        constants = [lone_machine.constants_of(w, 1 / frame_rate, steps) for w in self._windings]

        levels = [noise_std, noise_std if current_noise_std is None else current_noise_std]
        learns = [isinstance(level, str) for level in levels]
        trackers = np.zeros((len(lanes), 2, pmu_noise.SIZE))
        for k, level in enumerate(levels):
            given = np.broadcast_to(np.asarray(_FIRST_NOISE if learns[k] else level, float), count)
            if not (given > 0).all() or (learns[k] and level != "auto"):
                raise ValueError('a noise level must be positive, or "auto"')
            trackers[:, k] = pmu_noise.new_trackers(np.resize(given, len(lanes)))
        self._bank = Bank(
            constants=_blocks(np.array(constants)),
            mean=_blocks(np.zeros((STATES, len(lanes)))),
            covariance=_blocks(np.zeros((STATES**2, len(lanes)))),
            deviations=_blocks(np.zeros((len(variants) - 1, STATES, len(lanes)))),
            drift=_blocks(np.ones((STATES, len(lanes)))),
            notes=np.zeros((len(lanes), kernel.NOTES)),
            trackers=trackers,
            learns=np.array(learns, float),
            to_machine_base=np.array([base_mva / machine.mva for machine in lanes]),
            period=1 / frame_rate,
            threshold=float(self._options.outlier_threshold**2),
            doubt=(parameter_uncertainty / _NUDGE) ** 2,
        )
        self._work = Work(**{name: _zeros(rows, LANES) for name, rows in kernel.WORK_ROWS.items()})
        self._report = _zeros(kernel.REPORT, len(lanes))
        self._phasors = np.full((2, len(lanes)), complex(np.nan, np.nan))

        order = np.array([machine.order for machine in machines])
        kinds, self.state_machines = np.nonzero([order > least for least in (0, 0, 2, 3, 0, 2)])
        self.state_kinds = kinds  # as rows of `covariances`
        self.state_types = np.array(KINDS)[kinds]
        self._shown = kinds * len(lanes) + self.state_machines
        self._offsets = self._synchronous * (kinds == SLIP)
        self._extra_drift = np.zeros((STATES, count))
        self.starts, self.failures = np.zeros((2, count), int)
        self._frame = 0
        self._expected = np.full(count, np.nan) if angles is None else np.array(angles, float)
        self._stopped_slip, self._stopped_at = np.zeros((2, count))
        self._trusted_from = np.zeros(count)  # the frame at which its probation ends
        self._probation_until = -1.0
        self._first_current, self._false_starts = np.zeros(count, complex), FalseStarts(count)

    @property
    def state_labels(self) -> list[str]:
        pairs = zip(self.state_types, self.state_machines, strict=True)
        return [f"{kind}_{self.machines[owner].number}" for kind, owner in pairs]

    @property
    def noise_std(self) -> Array:
        """As stated or found, (voltage or current, along or across the phasor, machine), in pu."""
        variances = self._bank.trackers[: len(self.machines)][
            ..., [pmu_noise.ALONG, pmu_noise.ACROSS]
        ]
        return np.sqrt(variances).transpose(1, 2, 0)

    @property
    def starts_at_each_frame(self) -> bool:
        """Whether the frames are so far apart that the gap between any two is too long."""
        return self._bank.period > self._options.longest_gap

    @property
    def restarts(self) -> int:
        """Of all machines, after a failure or after a gap that was too long."""
        return int(np.maximum(self.starts - 1, self.failures).sum())

    def add_process_noise(self, variances: ArrayLike) -> None:
        """More variance in each frame, (state,), than the drifts give. Call it before any step."""
        self._extra_drift[self.state_kinds, self.state_machines] += np.asarray(variances)

    def covariances(self) -> Array:
        """Each machine's own, (machine, 6, 6), of delta, omega, eq_prime, ed_prime, tm and efd."""
        lower = np.tril(_unblocked(self._bank.covariance).T.reshape(-1, STATES, STATES))
        full = (lower + np.tril(lower, -1).transpose(0, 2, 1))[: len(self.machines), :SHOWN, :SHOWN]
        full[:, range(SHOWN), range(SHOWN)] = self._report[SHOWN : 2 * SHOWN, : len(full)].T
        return full

    def step(self, voltage: ArrayLike, current: ArrayLike) -> LocalEstimate:
        """Take in one frame of complex phasors, (machine,) each, with NaN for what is missing.

        They are in pu at the terminals, with the current flowing out and on `base_mva`.
        """
        bank, report, count = self._bank, self._report, len(self.machines)
        if np.shape(voltage) != (count,) or np.shape(current) != (count,):
            raise ValueError(f"expected a voltage and a current for each of {count} machines")
        self._phasors[:, :count] = voltage, current
        kernel.step(bank, self._work, self._phasors[0], self._phasors[1], report)
        notes, verdict = bank.notes[:count], report[kernel.VERDICT, :count]
        if self._frame < self._probation_until:
            self._take_back_false_starts()
        if notes[:, GAP].any() or verdict.any() or not notes[:, RUNNING].all():
            with np.errstate(all="ignore"):
                self._stop_and_start()
        if self._frame < self._probation_until:
            self._watch_for_motion()
        self._frame += 1
        return LocalEstimate(
            mean=report.take(self._shown) + self._offsets,
            variance=report[SHOWN:].take(self._shown),
            residual=report[kernel.RESIDUAL : kernel.SPREAD, :count].copy(),
            residual_variance=report[kernel.SPREAD : kernel.NIS, :count].copy(),
            nis=report[kernel.NIS, :count].copy(),
            widening=report[kernel.FACTOR, :count].copy(),
            suspect=np.array([verdict % 2 == 1, verdict >= kernel.BAD_CURRENT]),
        )

    def _take_back_false_starts(self) -> None:
        report, notes = (
            self._report[:, : len(self.machines)],
            self._bank.notes[: len(self.machines)],
        )
        whole = np.isfinite(self._phasors[:, : len(notes)]).all(axis=0) & (notes[:, RUNNING] > 0)
        surprising, blamed = report[kernel.NIS] > self._bank.threshold, report[kernel.VERDICT] > 0
        false = self._false_starts.found(whole, surprising, blamed)
        notes[false, RUNNING] = 0
        self.starts -= false

    def _stop_and_start(self) -> None:
        bank, report, count = self._bank, self._report, len(self.machines)
        notes, verdict = bank.notes[:count], report[kernel.VERDICT, :count]
        running, failed = notes[:, RUNNING] > 0, verdict == kernel.FAILED
        lost = notes[:, GAP] * bank.period > self._options.longest_gap
        lost |= (notes[:, GAP] > 0) & (
            _unblocked(bank.covariance[:, :1])[0, :count] > _LOST_ANGLE**2
        )
        self.failures += running & failed
        if (leaving := running & (lost | failed)).any():
            self._expected[leaving] = notes[leaving, kernel.LAST_ANGLE]
            self._stopped_slip[leaving] = notes[leaving, kernel.LASTING_SLIP]
            self._stopped_at[leaving] = self._frame - notes[leaving, GAP]
        if not (idle := ~running | lost | failed).any():
            return
        notes[idle], verdict[idle] = 0, 0
        report[: kernel.FACTOR, :count][:, idle] = np.nan
        voltage, current = self._phasors[:, :count]
        if len(
            starting := np.flatnonzero(idle & (abs(voltage) > 0) & np.isfinite(voltage + current))
        ):
            self._start(starting)

    def _start(self, chosen: NDArray[np.intp]) -> None:
        bank, at = self._bank, (chosen // LANES, ..., chosen % LANES)
        base = bank.to_machine_base[chosen]
        voltage, current = self._phasors[0, chosen], self._phasors[1, chosen] * base
        windings, *others = (Windings(*(column[chosen] for column in w)) for w in self._windings)
        variances = (self.noise_std[:, :, chosen] ** 2).max(axis=1) * [
            np.ones(len(chosen)),
            base**2,
        ]
        state, covariance = start.first_belief(windings, voltage, current, variances)
        again = self.starts[chosen] > 0
        covariance += again * start.unrest(windings, voltage, current, in_motion=True)
        deviations = np.zeros((len(others), STATES, len(chosen)))
        for deviation, other in zip(deviations, others, strict=True):
            deviation[:] = lone_machine.state_at_rest(other, voltage, current, current) - state
            deviation[DELTA] = np.angle(np.exp(1j * deviation[DELTA]))

        away = (self._frame - self._stopped_at[chosen]) * bank.period
        expected = self._expected[chosen] + self._stopped_slip[chosen] * away
        state[DELTA] += 2 * np.pi * np.nan_to_num(np.round((expected - state[DELTA]) / (2 * np.pi)))
        bank.mean[at], bank.covariance[at] = state.T, covariance.reshape(STATES**2, -1).T
        bank.deviations[at] = deviations.transpose(2, 0, 1)
        bank.drift[at] = self._drift(windings, state, chosen).T
        bank.notes[chosen, RUNNING], bank.notes[chosen, kernel.LAST_ANGLE] = 1, state[DELTA]
        bank.notes[chosen, kernel.LASTING_SLIP] = self._stopped_slip[chosen]
        bank.notes[chosen, kernel.LAST_VOLTAGE] = voltage.real
        bank.notes[chosen, kernel.LAST_VOLTAGE + 1] = voltage.imag
        spread = np.einsum("iim->im", covariance) + bank.doubt * (deviations**2).sum(axis=0)
        self._report[: 2 * SHOWN, chosen] = np.vstack([state[:SHOWN], spread[:SHOWN]])
        if self.starts_at_each_frame:
            bank.notes[chosen, RUNNING], self._expected[chosen] = 0, state[DELTA]
        self.starts[chosen] += 1
        self._false_starts.started(chosen)
        self._first_current[chosen] = state[I_Q] + 1j * state[I_D]
        self._probation_until = self._frame + _PROBATION / bank.period
        self._trusted_from[chosen] = np.where(again, 0, self._probation_until)

    def _drift(self, windings: Windings, state: Array, chosen: NDArray[np.intp]) -> Array:
        options, spreads = self._options, np.full(state.shape, _TINY)
        spreads[DELTA], spreads[SLIP] = options.angle_drift, options.speed_drift
        spreads[TM] = options.torque_drift * np.maximum(abs(state[TM]), 1)
        spreads[EFD], spreads[EQ] = options.field_drift, options.flux_drift
        # Without a q-axis winding, a drift of e'_d could not be told from one of the angle.
        spreads[ED] = np.where(windings.ed_rate > 0, options.flux_drift, _TINY)
        spreads[KD] = spreads[KQ] = options.flux_drift
        return spreads**2 * self._bank.period + self._extra_drift[:, chosen]

    def _watch_for_motion(self) -> None:
        """A start takes the machine for at rest. If it moves before any step, it was not."""
        bank, report, count = self._bank, self._report, len(self.machines)
        on_trial = (self._frame < self._trusted_from) & (bank.notes[:count, RUNNING] > 0)
        mean = _unblocked(bank.mean)[:, :count]
        noise = self.noise_std.max(axis=1)
        # An error in the first voltage turns the rotor's axes, and so the current on them.
        allowed = 6 * np.hypot(
            noise[1] * bank.to_machine_base[:count], noise[0] * abs(self._first_current)
        )
        stepped = report[kernel.STEPPED, :count] > np.maximum(_A_STEP, allowed)
        settled = self._trusted_from - self._frame < _PROBATION / bank.period - 5
        moved = abs(mean[I_Q] + 1j * mean[I_D] - self._first_current) > allowed + 0.002
        moving = (
            on_trial & (moved | (bank.notes[:count, kernel.WIDENING] > 2)) & ~(stepped & settled)
        )
        self._trusted_from[moving | (stepped & settled)] = 0
        if len(chosen := np.flatnonzero(moving)):
            windings = Windings(*(column[chosen] for column in self._windings[0]))
            current = (mean[I_Q] - 1j * mean[I_D])[chosen] * np.exp(1j * mean[DELTA, chosen])
            voltage = (
                bank.notes[chosen, kernel.LAST_VOLTAGE]
                + 1j * bank.notes[chosen, kernel.LAST_VOLTAGE + 1]
            )
            more = start.unrest(windings, voltage, current, in_motion=True)
            bank.covariance[chosen // LANES, :, chosen % LANES] += more.reshape(STATES**2, -1).T
            report[SHOWN : 2 * SHOWN, chosen] += np.einsum("iim->im", more)[:SHOWN]


def _zeros(rows: int, columns: int) -> Array:
    zeros = aligned_empty(rows, columns)
    zeros.fill(0)
    return zeros


def _blocks(values: Array) -> Array:
    """(..., machine) as (block, ..., lane), on whole cache lines."""
    split = np.moveaxis(values.reshape(*values.shape[:-1], values.shape[-1] // LANES, LANES), -2, 0)
    blocks = _zeros(split.size // LANES, LANES).reshape(split.shape)
    blocks[...] = split
    return blocks


def _unblocked(blocks: Array) -> Array:
    return blocks.transpose(1, 0, 2).reshape(blocks.shape[1], -1)
