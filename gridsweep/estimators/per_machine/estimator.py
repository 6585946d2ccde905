"""A bank of filters on the machines that have both a voltage and a current."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridsweep.estimators import diagnosis
from gridsweep.estimators.base import Estimator, Observer
from gridsweep.estimators.estimate import Estimate
from gridsweep.estimators.grid import Grid
from gridsweep.estimators.inputs import FilterInputs
from gridsweep.estimators.per_machine.bank import BankArguments, FilterBank, LocalEstimate, Noise
from gridsweep.estimators.per_machine.local import LocalEstimator
from gridsweep.estimators.per_machine.machine_filter import MachineFilter, MachineFilterBank
from gridsweep.estimators.run import Run
from models.pmus.channels import PLANT_SIGNALS, Channels
from numerics.arrays import Array, Complex, Indices
from textfiles.errors import InputError, first_few

# The class that a `method` derives from, and the bank that runs it.
_BANKS: dict[type, type[FilterBank]] = {
    LocalEstimator: LocalEstimator,
    MachineFilter: MachineFilterBank,
}
_MOVED_BY_CALIBRATION = ("delta", "eq_prime", "ed_prime")
_MOST_NOTES = 8


def bank_for(factory: Callable[..., Any]) -> type[FilterBank] | None:
    """Return the bank that runs this method, if it is a filter for one machine."""
    bases = getattr(factory, "__mro__", ())
    return next((bank for base, bank in _BANKS.items() if base in bases), None)


class PerMachineEstimator(Estimator):
    """A filter for each machine, which its PMU cuts off from the network and the event."""

    needs_network = False
    only_at_pmus = True
    has_dense_covariance = False
    default_noise_std = "auto"
    default_parameter_uncertainty = 0.05

    def __init__(self, grid: Grid, channels: Channels, inputs: FilterInputs, factory: Any) -> None:
        super().__init__(grid, channels, replace(inputs, branch=None, finds_event=False), factory)
        case, choice = grid.case, inputs.filter
        terminals = self._whole_terminals()
        for key in choice.overrides:
            raise InputError(f"{choice.place}.{key}: {choice.method} chooses this for each machine")
        self._machines = [*terminals]
        self._picked = np.array([*terminals.values()]).T  # (voltage or current, machine)
        self.channels = Channels.at_machines(case, terminals)
        self._stated_noise = self.inputs.stated_noise(case, channels)[self._picked]
        self._bank = bank = self._build_bank()
        self._signals: Array | None = None  # (frame, kind, machine); innovations, after a run
        self.state_labels = bank.state_labels
        self.substeps = bank.substeps
        self.uses_controllers = bank.uses_controllers

        # One PMU cannot show its own gain or phase error, which moves some states about as much.
        spread = 0.0 if inputs.calibration_uncertainty == "auto" else inputs.calibration_uncertainty
        self._from_calibration = spread**2 * np.isin(bank.state_types, _MOVED_BY_CALIBRATION)

        self._first_notes = bank.notes
        self.notes = inputs.fidelity.notes(bank.machines)
        self.notes += [f"in {choice.name}, {note}" for note in self._first_notes]
        if not all(machine.errors for machine in bank.machines):
            self.findings.append(
                f"the bands allow for errors of {self.inputs.parameter_uncertainty:.0%} in the "
                "machines' figures (estimator.parameter_uncertainty)"
            )
        if bank.starts_at_each_frame:
            self.warnings.append(
                f"The frames are {inputs.period:g} s apart, which is over the filter's "
                "longest_gap, so each is estimated alone, as of a machine at rest, and the fit "
                "cannot be judged."
            )

    def check(self, frames: int = 0) -> None:
        self._bank.check()

    def facts(self) -> dict[str, Any]:
        return {
            "prior": "its first frame",
            "substeps": "by machine",
            "process_noise": "frame",
            "noise_from": "truth" if self.inputs.noise_from == "truth" else "drifts",
            "event": "not needed",
        }

    def add_plant_signals(self, signals: dict[tuple[int, str], Array]) -> None:
        if not self._bank.takes_signals:
            super().add_plant_signals(signals)
            return
        frames = len(next(iter(signals.values())))
        self._signals = np.full((frames, len(PLANT_SIGNALS), len(self._machines)), np.nan)
        for (machine, kind), values in signals.items():
            if machine in self._machines:
                self._signals[:, PLANT_SIGNALS.index(kind), self._machines.index(machine)] = values

    def step(self, phasors: ArrayLike) -> list[Estimate]:
        terminals = self._checked(phasors, 1)[self._picked]
        self._last = self._bank.step(*terminals)
        return [self._estimate(terminals, self._last)]

    def distance(self, states: Indices, values: Array) -> float:
        # The covariance is a block for each machine, and is never formed whole for this.
        blocks = self._blocks()
        at = self._bank.state_machines[states], self._bank.state_kinds[states]
        errors = np.zeros(blocks.shape[:2])
        errors[at] = self._last.mean[states] - values
        chosen = np.zeros(blocks.shape[:2], bool)
        chosen[at] = True
        marginal = np.where(chosen[:, :, None] & chosen[:, None], blocks, np.eye(blocks.shape[1]))
        try:
            return float(np.vdot(errors, np.linalg.solve(marginal, errors[..., None])))
        except np.linalg.LinAlgError:
            return np.nan

    def covariance(self, states: Indices) -> Array:
        kinds, machines = self._bank.state_kinds, self._bank.state_machines
        i, j = np.ix_(states, states)
        entries = self._blocks()[machines[i], kinds[i], kinds[j]]
        return np.where(machines[i] == machines[j], entries, 0.0)

    def review(self, time: Array, estimates: Estimate) -> None:
        bank, case = self._bank, self.grid.case
        later_notes = [note for note in bank.notes if note not in self._first_notes]
        self.findings += later_notes[:_MOST_NOTES]
        self._review_noise(estimates)
        if not case.branches:  # a whole case has bases of its own
            self._add(diagnosis.loading(estimates, self.channels, case))
        sites = [case.sites[machine] for machine in self._machines]
        if self._signals is not None:
            self._add(diagnosis.plant_signals(self._signals, sites))
        self._add(diagnosis.restarts(bank.starts, bank.failures, sites))

    def _whole_terminals(self) -> dict[int, tuple[int, int]]:
        """Return the voltage's and the current's channel of each machine that can be estimated."""
        case, area = self.grid.case, self.grid.area
        whole = {}
        lacking = []
        for machine, pair in self._given.terminals().items():
            if area and case.machines[machine].bus not in area:
                continue
            if min(pair) >= 0 and machine not in self.inputs.incomplete:
                whole[machine] = pair
            else:
                lacking.append(case.sites[machine])
        if not whole:
            name = self.inputs.filter.name
            raise InputError(
                f"filter={name} needs a machine's voltage, and its current or its P and Q"
            )
        if lacking:
            self.findings.append(
                f"not estimated, for want of a voltage or a current: {first_few(lacking)}"
            )
        return whole

    def _build_bank(self) -> FilterBank:
        case, inputs = self.grid.case, self.inputs
        angles = self.grid.rough_angles()
        pairs = zip(inputs.finds_noise, self._stated_noise, strict=True)
        noise: list[Noise] = ["auto" if is_found else stated for is_found, stated in pairs]
        arguments = BankArguments(
            base_mva=case.base_mva,
            frequency=case.frequency,
            frame_rate=inputs.frame_rate,
            noise_std=noise[0],
            current_noise_std=noise[1],
            parameter_uncertainty=inputs.parameter_uncertainty or 0.0,
            angles=None if angles is None else angles[self._machines],
            simple=not inputs.fidelity.has_dampers,
            controllers=case.controllers if inputs.own_controllers else (),
        )
        kind = bank_for(self.factory)
        assert kind is not None
        machines = [case.machines[machine] for machine in self._machines]
        bank = kind.of(self.factory, inputs.filter, machines, arguments)
        if shared := inputs.truths_noise:
            bank.add_process_noise(shared.frame_variance(case, bank.state_labels))
        return bank

    def _run(self, frames: Complex, lead_in: int, observer: Observer | None) -> Run:
        terminals = frames[:, self._picked]
        bank = self._bank
        for frame in range(lead_in):
            self._step_in_run(frame, terminals[frame])
        seconds = 0.0
        for row, frame in enumerate(range(lead_in, len(frames))):
            started = time.perf_counter()
            self._step_in_run(frame, terminals[frame])
            seconds += time.perf_counter() - started
            if not row:
                parts = (np.empty((len(frames) - lead_in, *p.shape), p.dtype) for p in self._last)
                history = LocalEstimate._make(parts)
            for part, values in zip(history, self._last, strict=True):
                part[row] = values
            if observer:
                observer(row)
        return Run(
            self._estimate(terminals[lead_in:], history),
            repairs=int(bank.failures.sum()),
            repaired_frames=int(bank.failures.max()),
            restarts=bank.restarts,
            seconds=seconds,
        ).unless_uninformed()

    def _step_in_run(self, frame: int, terminals: Complex) -> None:
        if self._signals is None:
            self._last = self._bank.step(terminals[0], terminals[1])
        else:
            self._last = self._bank.step(terminals[0], terminals[1], self._signals[frame])
            self._signals[frame] = self._bank.signal_innovations

    def _estimate(self, terminals: Complex, local: LocalEstimate) -> Estimate:
        """Put the bank's results, of one frame or of many, in the rows of the channels."""
        shape = (*local.nis.shape[:-1], -1)

        def with_currents(of_voltages: Array) -> Array:
            """Add NaN for the currents, which are inputs and have no innovation."""
            none = np.full(of_voltages.shape, np.nan)
            return np.concatenate([of_voltages, none], axis=-2).reshape(shape)

        variances = np.where(np.isnan(local.residual), np.nan, local.residual_variance)
        return Estimate(
            mean=local.mean,
            variance=local.variance + self._from_calibration,
            measurement=self.channels.to_rows(terminals.reshape(shape)),
            innovation=with_currents(local.residual),
            innovation_variance=with_currents(variances),
            suspect=local.suspect.repeat(2, axis=-2).reshape(shape),
            nis=np.where(np.isnan(local.nis).all(axis=-1), np.nan, np.nansum(local.nis, axis=-1)),
            widening=local.widening,
        )

    def _blocks(self) -> Array:
        """Return each machine's covariance, (machine, 6, 6), as the bands have it."""
        bank = self._bank
        blocks = bank.covariances().copy()
        blocks[bank.state_machines, bank.state_kinds, bank.state_kinds] += self._from_calibration
        return blocks

    def _review_noise(self, estimates: Estimate) -> None:
        finds = self.inputs.finds_noise
        if any(finds):
            levels = self._bank.noise_std.max(axis=1).ravel()
            self.findings.append(diagnosis.noise_found(levels, self.channels))
        if not all(finds):
            stated = np.where(np.array(finds)[:, None], np.nan, self._stated_noise).ravel()
            self.warnings += diagnosis.noise_unlike(estimates, self.channels, stated)

    def _add(self, remarks: diagnosis.Remarks) -> None:
        self.findings += remarks.findings
        self.warnings += remarks.warnings
