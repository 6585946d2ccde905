"""`local` for machines whose filters have the same states, and so can share one kernel's arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gridsweep.estimators.options import LocalOptions
from gridsweep.estimators.per_machine import local_arrays as arrays
from gridsweep.estimators.per_machine import local_kernel
from gridsweep.estimators.per_machine.bank import FilterBank, LocalEstimate, Noise
from gridsweep.estimators.per_machine.controller_belief import ControllerBelief
from gridsweep.estimators.per_machine.local_supervisor import Supervisor
from gridsweep.estimators.per_machine.plant_update import SignalUpdate
from models.case import Controller, Machine
from models.controllers import plant
from models.dynamics.priors import SLOPE_STEP, UNCERTAIN, nearby_machine
from models.machines import lone_machine
from models.machines.equations import MachineConstants
from models.machines.lone_machine import SHOWN, SLIP, STATES
from models.pmus.channels import PLANT_SIGNALS
from numerics.arrays import Array, Indices
from numerics.products import aligned_zeros, in_blocks, padded_size
from numerics.vectors import LANES


@dataclass(frozen=True, kw_only=True)
class LocalSettings:
    """What all of a `LocalEstimator`'s machines share."""

    base_mva: float
    frequency: float
    period: float
    parameter_uncertainty: float
    simple: bool
    controllers: Sequence[Controller]
    options: LocalOptions


class LocalGroup(FilterBank):
    """Some of `local`'s filters. The kernel steps them, and a `Supervisor` starts and stops them.

    Args:
        levels: the noise of the voltages, and of the currents.
        rows: those of the controllers' memory that are states.
    """

    def __init__(
        self,
        machines: Sequence[Machine],
        levels: tuple[Noise, Noise],
        angles: Array,
        rows: Indices,
        settings: LocalSettings,
    ) -> None:
        super().__init__(machines, *levels, angles)
        count = len(machines)
        options = settings.options
        synchronous = 2 * np.pi * settings.frequency
        lanes = [*machines, *[machines[-1]] * (padded_size(count) - count)]  # the spare ones idle
        models = _models(lanes, settings)
        self.belief = ControllerBelief(machines, settings.controllers, settings.frequency, rows)
        is_controlled = self.belief.size > STATES
        steps = lone_machine.steps_needed(models[0], settings.period)
        if is_controlled:  # a controller's step cannot be left out for one lane
            steps[:] = steps.max()
        self.substeps = int(steps.max())
        self.starts_at_each_frame = settings.period > options.longest_gap

        self._trackers = np.resize(self._trackers, (len(lanes), *self._trackers.shape[1:]))
        self._bank = self._empty_bank(lanes, models, steps, settings)
        self._work = arrays.Work.of(self.belief.size)
        self._step = local_kernel.step_with_controllers if is_controlled else local_kernel.step
        self._report = aligned_zeros(arrays.REPORT, len(lanes))
        self._phasors = np.full((2, len(lanes)), complex(np.nan, np.nan))
        self._shown = self.state_kinds * len(lanes) + self.state_machines  # in the flat report
        self._slip_to_speed = np.where(self.state_kinds == SLIP, synchronous, 0.0)
        self._innovations = np.zeros((len(PLANT_SIGNALS), count))
        self._signal_update = SignalUpdate(
            self._bank, self._report, models[0], synchronous, options
        )
        self._supervisor = Supervisor(self, self._bank, self._report, models, options, self.belief)

    def _empty_bank(
        self,
        lanes: list[Machine],
        models: list[MachineConstants],
        steps: Array,
        settings: LocalSettings,
    ) -> arrays.Bank:
        count = len(lanes)
        size = self.belief.size
        constants = [
            lone_machine.constants_of(
                model, settings.period, settings.frequency, steps, controlled=size > STATES
            )
            for model in models
        ]
        return arrays.Bank(
            constants=in_blocks(np.array(constants)),
            memory=in_blocks(np.zeros((plant.MEMORY, count))),
            rows=self.belief.rows,
            mean=in_blocks(np.zeros((size, count))),
            covariance=in_blocks(np.zeros((size**2, count))),
            deviations=in_blocks(np.zeros((len(models) - 1, size, count))),
            drift=in_blocks(np.ones((size, count))),
            history=np.zeros((count, arrays.HISTORY)),
            trackers=self._trackers,
            finds_noise=np.array(self._finds_noise, float),
            to_machine_base=np.array([settings.base_mva / machine.mva for machine in lanes]),
            period=settings.period,
            threshold=float(settings.options.outlier_threshold**2),
            deviation_weight=(settings.parameter_uncertainty / SLOPE_STEP) ** 2,
        )

    @property
    def signal_innovations(self) -> Array:
        return self._innovations

    def covariances(self) -> Array:
        size = self.belief.size
        count = len(self.machines)
        blocks = self._bank.covariance.reshape(-1, size, size, LANES)[:, :SHOWN, :SHOWN]
        full = arrays.symmetric(blocks.transpose(0, 3, 1, 2).reshape(-1, SHOWN, SHOWN)[:count])
        variances = self._report[arrays.VARIANCE : arrays.VARIANCE + SHOWN, :count]
        full[:, range(SHOWN), range(SHOWN)] = variances.T
        return full

    def step(
        self, voltage: ArrayLike, current: ArrayLike, signals: Array | None = None
    ) -> LocalEstimate:
        report = self._report
        count = len(self.machines)
        self._phasors[:, :count] = voltage, current
        self._step(self._bank, self._work, self._phasors[0], self._phasors[1], report)
        self._supervisor.after_step(self._phasors)
        if signals is not None:
            self._innovations = self._signal_update.take_in(signals)
        flags = report[arrays.FLAGS, :count]
        return LocalEstimate(
            mean=report.take(self._shown) + self._slip_to_speed,
            variance=report[arrays.VARIANCE :].take(self._shown),
            residual=report[arrays.RESIDUAL : arrays.RESIDUAL_VARIANCE, :count].copy(),
            residual_variance=report[arrays.RESIDUAL_VARIANCE : arrays.NIS, :count].copy(),
            nis=report[arrays.NIS, :count].copy(),
            widening=report[arrays.FACTOR, :count].copy(),
            suspect=np.array([flags % 2 == arrays.BAD_VOLTAGE, flags >= arrays.BAD_CURRENT]),
        )


def _models(machines: list[Machine], settings: LocalSettings) -> list[MachineConstants]:
    """Return the stated constants; and if the parameters may be off, those with each error."""
    variants = [machines]
    if spread := settings.parameter_uncertainty:
        for steps in np.eye(len(UNCERTAIN)):
            variants.append([nearby_machine(machine, steps, spread) for machine in machines])
    return [
        MachineConstants.of(variant, settings.frequency, settings.simple) for variant in variants
    ]
