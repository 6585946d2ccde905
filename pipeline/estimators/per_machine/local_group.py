"""`local` for machines whose filters have the same states, and so can share one kernel's arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from models import lone_machine
from models.case import Controller, Machine
from models.channels import PLANT_SIGNALS
from models.controllers import plant
from models.lone_machine import SHOWN, SLIP, STATES
from models.machines.equations import MachineConstants
from models.operating_point import Array
from models.priors import SLOPE_STEP, UNCERTAIN, nearby_machine
from numerics.products import aligned_zeros, in_blocks, padded_size
from numerics.vectors import LANES
from pipeline.config.schema import LocalOptions
from pipeline.estimators.per_machine import local_kernel as kernel
from pipeline.estimators.per_machine import plant_update
from pipeline.estimators.per_machine.bank import FilterBank, LocalEstimate, Noise
from pipeline.estimators.per_machine.controller_belief import ControllerBelief
from pipeline.estimators.per_machine.local_supervisor import Supervisor


@dataclass(frozen=True)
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
    """`rows` are those of the controllers' memory that are states."""

    def __init__(
        self,
        machines: Sequence[Machine],
        levels: tuple[Noise, Noise],
        angles: Array,
        rows: NDArray[np.int64],
        settings: LocalSettings,
    ) -> None:
        super().__init__(machines, *levels, angles)
        period, count, frequency = settings.period, len(machines), settings.frequency
        lanes = [*machines, *[machines[-1]] * (padded_size(count) - count)]  # the spare ones idle
        variants = [lanes]
        spread = settings.parameter_uncertainty
        for steps in np.eye(len(UNCERTAIN)) if spread else ():
            variants.append([nearby_machine(machine, steps, spread) for machine in lanes])
        models = [MachineConstants.of(variant, frequency, settings.simple) for variant in variants]
        self.belief = ControllerBelief(machines, settings.controllers, frequency, rows)
        size, steps = self.belief.size, lone_machine.steps_needed(models[0], period)
        if size > STATES:  # a controller's step cannot be left out for one lane
            steps[:] = steps.max()
        self.substeps = int(steps.max())
        self.starts_at_each_frame = period > settings.options.longest_gap
        self._trackers = np.resize(self._trackers, (len(lanes), *self._trackers.shape[1:]))
        constants = [
            lone_machine.constants_of(model, period, frequency, steps, size > STATES)
            for model in models
        ]
        self._bank = kernel.Bank(
            constants=in_blocks(np.array(constants)),
            memory=in_blocks(np.zeros((plant.MEMORY, len(lanes)))),
            rows=rows,
            mean=in_blocks(np.zeros((size, len(lanes)))),
            covariance=in_blocks(np.zeros((size**2, len(lanes)))),
            deviations=in_blocks(np.zeros((len(variants) - 1, size, len(lanes)))),
            drift=in_blocks(np.ones((size, len(lanes)))),
            history=np.zeros((len(lanes), kernel.HISTORY)),
            trackers=self._trackers,
            learns=np.array(self._learns, float),
            to_machine_base=np.array([settings.base_mva / machine.mva for machine in lanes]),
            period=period,
            threshold=float(settings.options.outlier_threshold**2),
            deviation_weight=(settings.parameter_uncertainty / SLOPE_STEP) ** 2,
        )
        self._work = kernel.Work(*(aligned_zeros(n, LANES) for n in kernel.work_rows(size)))
        self._step = kernel.step_with_controllers if size > STATES else kernel.step
        self._report = aligned_zeros(kernel.REPORT, len(lanes))
        self._phasors = np.full((2, len(lanes)), complex(np.nan, np.nan))
        self._shown = self.state_kinds * len(lanes) + self.state_machines
        self._offsets = np.where(self.state_kinds == SLIP, 2 * np.pi * frequency, 0.0)
        options, self.signal_innovations = settings.options, np.zeros((len(PLANT_SIGNALS), count))
        noise_std = np.array([options.field_noise, options.field_noise, options.speed_noise])
        given = self._bank, self._report, models[0], 2 * np.pi * frequency
        self._take_in = partial(plant_update.take_in, *given, noise_std=noise_std)
        self._supervisor = Supervisor(
            self, self._bank, self._report, models, settings.options, self.belief
        )

    def covariances(self) -> Array:
        size, count = self.belief.size, len(self.machines)
        blocks = self._bank.covariance.reshape(-1, size, size, LANES)[:, :SHOWN, :SHOWN]
        lower = np.tril(blocks.transpose(0, 3, 1, 2).reshape(-1, SHOWN, SHOWN)[:count])
        full = lower + np.tril(lower, -1).transpose(0, 2, 1)
        full[:, range(SHOWN), range(SHOWN)] = self._report[SHOWN : 2 * SHOWN, :count].T
        return full

    def step(
        self, voltage: ArrayLike, current: ArrayLike, signals: Array | None = None
    ) -> LocalEstimate:
        report, count = self._report, len(self.machines)
        self._phasors[:, :count] = voltage, current
        self._step(self._bank, self._work, self._phasors[0], self._phasors[1], report)
        self._supervisor.after_step(self._phasors)
        if signals is not None:
            self.signal_innovations = self._take_in(signals)
        flags = report[kernel.FLAGS, :count]
        return LocalEstimate(
            mean=report.take(self._shown) + self._offsets,
            variance=report[SHOWN:].take(self._shown),
            residual=report[kernel.RESIDUAL : kernel.RESIDUAL_VARIANCE, :count].copy(),
            residual_variance=report[kernel.RESIDUAL_VARIANCE : kernel.NIS, :count].copy(),
            nis=report[kernel.NIS, :count].copy(),
            widening=report[kernel.FACTOR, :count].copy(),
            suspect=np.array([flags % 2 == 1, flags >= kernel.BAD_CURRENT]),
        )
