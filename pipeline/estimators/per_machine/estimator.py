"""A bank of filters on the machines that have both a voltage and a current."""

import time
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from models.channels import PLANT_SIGNALS, Channels
from models.dynamics import state_labels
from models.network import Complex
from models.operating_point import Array
from pipeline.config import schema
from pipeline.config.validation import validate
from pipeline.estimators import diagnosis
from pipeline.estimators.base import Estimate, Estimator, Indices, Run
from pipeline.estimators.grid import Grid, model_notes
from pipeline.estimators.inputs import FilterInputs
from pipeline.estimators.options import try_options
from pipeline.estimators.per_machine.bank import FilterBank, LocalEstimate
from pipeline.estimators.per_machine.local import LocalEstimator
from pipeline.estimators.per_machine.machine_filter import MachineFilterBank, Terminals
from textfiles.errors import InputError, first_few

_MOST_NOTES = 8


class PerMachineEstimator(Estimator):
    """The factory is `LocalEstimator`, or a subclass of `MachineFilter`."""

    needs_network = False
    _signals: Array | None = None  # (frame, kind, machine); a run replaces each by its innovation
    default_noise_std, default_parameter_uncertainty = "auto", 0.05

    def __init__(self, grid: Grid, channels: Channels, inputs: FilterInputs, factory: Any) -> None:
        super().__init__(grid, channels, inputs, factory)
        case, terminals = grid.case, channels.terminals()
        if grid.area:
            terminals = {
                m: own for m, own in terminals.items() if case.machines[m].bus in grid.area
            }
        used = {
            m: pair
            for m, pair in terminals.items()
            if min(pair) >= 0 and m not in inputs.incomplete
        }
        if not used:
            raise InputError(
                f"filter={inputs.name} needs a machine's voltage, and its current or its P and Q"
            )
        self._machines, self._picked = [*used], np.array([*used.values()]).T
        self.channels = Channels.at_machines(case, used)
        self._stated = self.inputs.stated_noise(case, channels)[self._picked]
        self._check_options()
        self.state_labels, self.substeps = self._bank.state_labels, self._bank.substeps
        # One PMU cannot show its own gain or phase error, which moves these about as much.
        spread = 0.0 if inputs.calibration_uncertainty == "auto" else inputs.calibration_uncertainty
        moved = np.isin(self._bank.state_types, ("delta", "eq_prime", "ed_prime"))
        self._from_calibration = spread**2 * moved
        self.notes = model_notes(self._bank.machines, inputs.detailed)
        has_any = inputs.own_controllers and bool(case.controllers)
        self.uses_controllers = has_any and factory is LocalEstimator
        self._first_notes = self._bank.notes
        self.notes += [f"in {inputs.name}, {note}" for note in self._first_notes]
        if lacking := [case.sites[machine] for machine in terminals if machine not in used]:
            self.findings.append(
                f"not estimated, for want of a voltage or a current: {first_few(lacking)}"
            )
        if not all(machine.errors for machine in self._bank.machines):
            self.findings.append(
                f"the bands allow for errors of {self.inputs.parameter_uncertainty:.0%} in the "
                "machines' figures (estimator.parameter_uncertainty)"
            )
        if self._bank.starts_at_each_frame:
            self.warnings.append(
                f"The frames are {inputs.period:g} s apart, which is over the filter's "
                "longest_gap, so each is estimated alone, as of a machine at rest, and the fit "
                "cannot be judged."
            )

    def _check_options(self) -> None:
        place, chosen = f"filters.{self.inputs.name}", self.inputs.filter
        for key in ("prior", "substeps", "process_noise"):
            if getattr(chosen, key) is not None:
                raise InputError(f"{place}.{key}: {chosen.method} chooses this for each machine")
        if self.factory is LocalEstimator:
            try:
                validate(schema.LocalOptions, chosen.options, {})
            except InputError as error:
                raise InputError(f"{place}.{error}") from None

    @cached_property
    def _bank(self) -> FilterBank:
        case, inputs, angles = self.grid.case, self.inputs, self.grid.rough_angles()
        levels = [
            "auto" if finds else s
            for finds, s in zip(inputs.finds_noise, self._stated, strict=True)
        ]
        controllers = case.controllers if inputs.own_controllers else ()
        build: Callable[..., FilterBank] = partial(LocalEstimator, controllers=controllers)
        if self.factory is not LocalEstimator:
            build = partial(MachineFilterBank, self.factory)
        bank = build(
            [case.machines[machine] for machine in self._machines],
            base_mva=case.base_mva,
            frequency=case.frequency,
            frame_rate=inputs.frame_rate,
            noise_std=levels[0],
            current_noise_std=levels[1],
            parameter_uncertainty=inputs.parameter_uncertainty,
            angles=None if angles is None else angles[self._machines],
            simple=not inputs.detailed,
            **inputs.filter.options,
        )
        if (shared := inputs.shared_model) and inputs.noise_from == "truth":
            known = dict(zip(state_labels(case), shared.step_variance, strict=True))
            steps = shared.steps_per_frame
            bank.add_process_noise([steps * known.get(label, 0.0) for label in bank.state_labels])
        return bank

    def check(self, frames: int = 0) -> None:
        if isinstance(self._bank, MachineFilterBank):
            at_half_load = Terminals(1 + 0j, 0.5 + 0j, 0.01, 0.01)
            try_options(self.factory, self.inputs, self._bank.problems[0], at_half_load)

    def facts(self) -> dict[str, Any]:
        noise_from = "truth" if self.inputs.noise_from == "truth" else "drifts"
        given = {"prior": "its first frame", "substeps": "by machine", "process_noise": "frame"}
        return given | {"noise_from": noise_from}

    def add_plant_signals(self, signals: dict[tuple[int, str], Array]) -> None:
        if not isinstance(self._bank, LocalEstimator):
            super().add_plant_signals(signals)
            return
        shape = len(next(iter(signals.values()))), len(PLANT_SIGNALS), len(self._machines)
        self._signals = np.full(shape, np.nan)
        for (machine, kind), values in signals.items():
            if machine in self._machines:
                self._signals[:, PLANT_SIGNALS.index(kind), self._machines.index(machine)] = values

    def run(
        self, phasors: ArrayLike, lead_in: int = 0, observer: Callable[[int], None] | None = None
    ) -> Run:
        frames, bank, seconds = self._checked(phasors, 2)[:, self._picked], self._bank, 0.0
        for frame, terminals in enumerate(frames, -lead_in):
            started = time.perf_counter()
            if self._signals is not None and isinstance(bank, LocalEstimator):
                self._last = bank.step(terminals[0], terminals[1], self._signals[frame + lead_in])
                self._signals[frame + lead_in] = bank.signal_innovations
            else:
                self._last = bank.step(*terminals)
            if frame < 0:
                continue
            seconds += time.perf_counter() - started
            if not frame:
                parts = (np.empty((len(frames) - lead_in, *p.shape), p.dtype) for p in self._last)
                steps = LocalEstimate._make(parts)
            for part, values in zip(steps, self._last, strict=True):
                part[frame] = values
            if observer:
                observer(frame)
        return Run(
            self._estimate(frames[lead_in:], steps),
            repairs=int(bank.failures.sum()),
            repaired_frames=int(bank.failures.max()),
            restarts=bank.restarts,
            seconds=seconds,
        ).unless_uninformed()

    def step(self, phasors: ArrayLike) -> list[Estimate]:
        terminals = self._checked(phasors, 1)[self._picked]
        self._last = self._bank.step(*terminals)
        return [self._estimate(terminals, self._last)]

    def _estimate(self, terminals: Complex, own: LocalEstimate) -> Estimate:
        """Of one frame or many. A current is an input, and has no innovation."""
        shape, none = (*own.nis.shape[:-1], -1), np.full(own.residual.shape, np.nan)
        spread = np.where(np.isnan(own.residual), np.nan, own.residual_variance)
        fit = (np.concatenate([part, none], -2).reshape(shape) for part in (own.residual, spread))
        rows = self.channels.to_rows(terminals.reshape(shape))
        nis = np.where(np.isnan(own.nis).all(axis=-1), np.nan, np.nansum(own.nis, axis=-1))
        suspect = own.suspect.repeat(2, axis=-2).reshape(shape)
        variance = own.variance + self._from_calibration
        return Estimate._make([own.mean, variance, rows, *fit, suspect, nis, own.widening])

    def _blocks(self) -> Array:
        bank, blocks = self._bank, self._bank.covariances().copy()
        blocks[bank.state_machines, bank.state_kinds, bank.state_kinds] += self._from_calibration
        return blocks

    def distance(self, states: Indices, values: Array) -> float:
        """The covariance is a block for each machine, and is never formed whole for this."""
        bank, blocks = self._bank, self._blocks()
        at = bank.state_machines[states], bank.state_kinds[states]
        errors, chosen = np.zeros(blocks.shape[:2]), np.zeros(blocks.shape[:2], bool)
        errors[at], chosen[at] = self._last.mean[states] - values, True
        marginal = np.where(chosen[:, :, None] & chosen[:, None], blocks, np.eye(blocks.shape[1]))
        try:
            return float(np.vdot(errors, np.linalg.solve(marginal, errors[..., None])))
        except np.linalg.LinAlgError:
            return np.nan

    def covariance(self, states: Indices) -> Array:
        kinds, owners, (i, j) = (
            self._bank.state_kinds,
            self._bank.state_machines,
            np.ix_(states, states),
        )
        blocks = self._blocks()
        return np.where(owners[i] == owners[j], blocks[owners[i], kinds[i], kinds[j]], 0.0)

    def review(self, time: Array, estimates: Estimate) -> None:
        bank, case, finds = self._bank, self.grid.case, self.inputs.finds_noise
        self.findings += [note for note in bank.notes if note not in self._first_notes][
            :_MOST_NOTES
        ]
        if any(finds):
            self.findings.append(
                diagnosis.noise_found(bank.noise_std.max(axis=1).ravel(), self.channels)
            )
        if not all(finds):
            stated = np.where(np.array(finds)[:, None], np.nan, self._stated).ravel()
            self.warnings += diagnosis.noise_unlike(estimates, self.channels, stated)
        if not case.branches:  # a whole case has bases of its own
            findings, warnings = diagnosis.loading(estimates, self.channels, case)
            self.findings += findings
            self.warnings += warnings
        sites = np.array([case.sites[machine] for machine in self._machines])
        if self._signals is not None:
            findings, warnings = diagnosis.plant_signals(self._signals, sites.tolist())
            self.findings += findings
            self.warnings += warnings
        if not bank.starts.all():
            self.warnings.append(
                f"Nothing was estimated at bus {first_few(sites[bank.starts == 0])}, for want of "
                "a frame with both a voltage and a current."
            )
        after_gaps = bank.starts - bank.failures - 1
        for counts, what, into in (
            (after_gaps, "started again after a gap that it could not bridge", self.findings),
            (bank.failures, "The filter failed, and started again,", self.warnings),
        ):
            if named := [f"{site} ({n})" for site, n in zip(sites, counts, strict=True) if n > 0]:
                into.append(f"{what} at bus {first_few(named)}")
