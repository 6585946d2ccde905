"""A bank of filters on the plants that have both a voltage and a current."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridsweep.estimators import diagnosis
from gridsweep.estimators.base import Estimator, Observer
from gridsweep.estimators.estimate import Estimate
from gridsweep.estimators.grid import Grid
from gridsweep.estimators.inputs import FilterInputs
from gridsweep.estimators.per_machine.bank import BankArguments, FilterBank, LocalEstimate, Noise
from gridsweep.estimators.per_machine.choice import PlantPhasors, chosen_plants, plant_channels
from gridsweep.estimators.per_machine.forcing import suspect_oscillations, with_periodic_remainders
from gridsweep.estimators.per_machine.local import LocalEstimator, local_options
from gridsweep.estimators.per_machine.machine_filter import MachineFilter, MachineFilterBank
from gridsweep.estimators.per_plant import remarks
from gridsweep.estimators.per_plant.bank import PlantBank
from gridsweep.estimators.per_plant.plant_filter import PlantFilter
from gridsweep.estimators.run import Run
from gridsweep.oscillations.oscillation import Oscillation
from models.playback.model import PlantModel
from models.playback.parameters import PlantParameters
from models.pmus.channels import PLANT_SIGNALS, Channels
from numerics.arrays import Array, Complex, Indices, Mask
from textfiles.errors import InputError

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
    """A filter for each plant, which its PMU cuts off from the network and the event."""

    needs_network = False
    only_at_pmus = True
    has_dense_covariance = False
    default_noise_std = "auto"
    default_parameter_uncertainty = 0.05

    def __init__(self, grid: Grid, channels: Channels, inputs: FilterInputs, factory: Any) -> None:
        super().__init__(grid, channels, replace(inputs, branch=None, finds_event=False), factory)
        case, choice = grid.case, inputs.filter
        kind = bank_for(factory)
        assert kind is not None
        self._bank_kind = kind
        self._plants, left_out = chosen_plants(grid, channels, self.inputs, kind.takes_whole_plants)
        self.findings += left_out + remarks.on_shared_pmus(case, self._plants)
        for key in choice.overrides:
            raise InputError(f"{choice.place}.{key}: {choice.method} chooses this for each machine")
        self._is_lone = np.array([plant.layout.is_lone_machine for plant in self._plants])
        self._phasors = PlantPhasors(self._plants, len(channels))
        self.channels = plant_channels(case, self._plants)
        self._stated_noise = self._phasors.noise(self.inputs.stated_noise(case, channels))
        # A lone machine's current is its filter's input, and any other plant's voltage is.
        self._is_measured = np.array([self._is_lone, ~self._is_lone])[:, None]
        self._bank = bank = self._build_bank()
        self._signals: Array | None = None  # (frame, kind, plant); innovations, after a run
        self.state_labels = bank.state_labels
        self.substeps = bank.substeps
        self.uses_controllers = bank.uses_controllers

        # One PMU cannot show its own gain or phase error, which moves some states about as much.
        spread = 0.0 if inputs.calibration_uncertainty == "auto" else inputs.calibration_uncertainty
        is_moved = np.isin(bank.state_types, _MOVED_BY_CALIBRATION)
        self._from_calibration = np.where(is_moved, spread**2, 0.0)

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
        self._signals = np.full((frames, len(PLANT_SIGNALS), len(self._plants)), np.nan)
        places = {self._plants[k].units[0]: k for k in np.flatnonzero(self._is_lone)}
        for (machine, kind), values in signals.items():
            if machine in places:
                self._signals[:, PLANT_SIGNALS.index(kind), places[machine]] = values

    @property
    def units_by_site(self) -> dict[str, list[int]]:
        return {plant.site: [u.number for u in plant.layout.units] for plant in self._plants}

    def step(self, phasors: ArrayLike) -> list[Estimate]:
        terminals = self._phasors.of(self._checked(phasors, 1))
        self._last = self._bank.step(*terminals)
        return [self._estimate(terminals, self._last)]

    def distance(self, states: Indices, values: Array) -> float:
        return self._bank.distance(states, self._last.mean[states] - values, self._from_calibration)

    def covariance(self, states: Indices) -> Array:
        return self._bank.covariance(states, self._from_calibration)

    def oscillation_checks(self, time: Array, estimates: Estimate) -> Iterator[list[Oscillation]]:
        period, count = self.inputs.period, len(self._plants)
        plants = with_periodic_remainders(estimates, self.channels, period)
        phasors = self.channels.to_phasors(estimates.measurement)
        for k in plants:
            pair = phasors[:, k], phasors[:, count + k]
            yield suspect_oscillations(self.grid.case, self._plants[k], time, pair, period)

    def review(self, time: Array, estimates: Estimate) -> None:
        bank, case = self._bank, self.grid.case
        later_notes = [note for note in bank.notes if note not in self._first_notes]
        self.findings += later_notes[:_MOST_NOTES]
        self._review_noise(estimates)
        if not case.branches:  # a whole case has bases of its own
            self._add(diagnosis.loading(estimates, self.channels, case))
        sites = [plant.site for plant in self._plants]
        if self._signals is not None:
            self._add(diagnosis.plant_signals(self._signals, sites))
        self._add(diagnosis.restarts(bank.starts, bank.failures, sites))
        self.findings += remarks.on_limits(case, time, estimates, self.state_labels)
        self.oscillations = [*chain.from_iterable(self.oscillation_checks(time, estimates))]

    def _build_bank(self) -> FilterBank:
        lone = self._lone_bank() if self._is_lone.any() else None
        if lone and self._is_lone.all():
            return lone
        filters = [self._plant_filter(k) for k in np.flatnonzero(~self._is_lone).tolist()]
        return PlantBank(lone, filters, self._is_lone)

    def _noise(self, plants: Mask | int) -> tuple[Noise, Noise]:
        """Return that of their voltages, and of their currents."""
        pairs = zip(self.inputs.finds_noise, self._stated_noise[:, plants], strict=True)
        voltage, current = ("auto" if is_found else stated for is_found, stated in pairs)
        return voltage, current

    def _plant_filter(self, place: int) -> PlantFilter:
        case, inputs, plant = self.grid.case, self.inputs, self._plants[place]
        return PlantFilter(
            PlantModel(PlantParameters(plant.layout), case.frequency),
            inputs.period,
            self._noise(place),
            inputs.parameter_uncertainty or 0.0,
            np.radians(case.buses[case.bus_index[plant.bus]].angle),
            local_options(inputs.filter),
        )

    def _lone_bank(self) -> FilterBank:
        case, inputs = self.grid.case, self.inputs
        indices = [plant.units[0] for plant in compress(self._plants, self._is_lone)]
        angles = self.grid.rough_angles()
        noise = self._noise(self._is_lone)
        arguments = BankArguments(
            base_mva=case.base_mva,
            frequency=case.frequency,
            frame_rate=inputs.frame_rate,
            noise_std=noise[0],
            current_noise_std=noise[1],
            parameter_uncertainty=inputs.parameter_uncertainty or 0.0,
            angles=None if angles is None else angles[indices],
            simple=not inputs.fidelity.has_dampers,
            controllers=case.controllers if inputs.own_controllers else (),
        )
        machines = [case.machines[machine] for machine in indices]
        bank = self._bank_kind.of(self.factory, inputs.filter, machines, arguments)
        if shared := inputs.truths_noise:
            bank.add_process_noise(shared.frame_variance(case, bank.state_labels))
        return bank

    def _run(self, frames: Complex, lead_in: int, observer: Observer | None) -> Run:
        terminals = self._phasors.of(frames)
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

        def in_rows(parts: Array) -> Array:
            """Give each plant's input NaN, since it has no innovation."""
            return np.where(self._is_measured, parts[..., None, :, :], np.nan).reshape(shape)

        variances = np.where(np.isnan(local.residual), np.nan, local.residual_variance)
        return Estimate(
            mean=local.mean,
            variance=local.variance + self._from_calibration,
            measurement=self.channels.to_rows(terminals.reshape(shape)),
            innovation=in_rows(local.residual),
            innovation_variance=in_rows(variances),
            suspect=local.suspect.repeat(2, axis=-2).reshape(shape),
            nis=np.where(np.isnan(local.nis).all(axis=-1), np.nan, np.nansum(local.nis, axis=-1)),
            widening=local.widening,
        )

    def _review_noise(self, estimates: Estimate) -> None:
        finds = self.inputs.finds_noise
        if any(finds):
            levels = self._bank.noise_std.max(axis=1).ravel()
            self.findings.append(diagnosis.noise_found(levels, self.channels))
        if not all(finds):
            stated = np.where(np.array(finds)[:, None], np.nan, self._stated_noise).ravel()
            self.warnings += diagnosis.noise_unlike(estimates, self.channels, stated)

    def _add(self, found: diagnosis.Remarks) -> None:
        self.findings += found.findings
        self.warnings += found.warnings
