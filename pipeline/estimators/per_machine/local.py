"""`local`, frame by frame. examples/conf/filter/plain_local.py states its method in NumPy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from models import lone_machine
from models.case import Machine
from models.lone_machine import SHOWN, SLIP, STATES
from models.machines.data_sheet import kept_in_order
from models.machines.equations import MachineConstants
from models.operating_point import Array
from models.priors import SLOPE_STEP, UNCERTAIN
from numerics.products import aligned_zeros, padded_size
from numerics.vectors import LANES
from pipeline.config.schema import LocalOptions
from pipeline.estimators.per_machine import local_kernel as kernel
from pipeline.estimators.per_machine.bank import FilterBank, LocalEstimate, Noise
from pipeline.estimators.per_machine.local_kernel import in_blocks
from pipeline.estimators.per_machine.local_supervisor import Supervisor


class LocalEstimator(FilterBank):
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
        noise_std: Noise = "auto",
        current_noise_std: Noise | None = None,
        parameter_uncertainty: float = 0.0,
        angles: ArrayLike | None = None,
        simple: bool = False,
        **options: Any,
    ) -> None:
        if not (
            machines and min(base_mva, frequency, frame_rate) > 0 and parameter_uncertainty >= 0
        ):
            raise ValueError(
                "expected machines, positive rates and bases, and no negative uncertainty"
            )
        super().__init__(machines, noise_std, current_noise_std, angles)
        chosen, period, count = LocalOptions(**options), 1 / frame_rate, len(machines)
        lanes = [*machines, *[machines[-1]] * (padded_size(count) - count)]  # the spare ones idle
        variants = [lanes]
        for name in UNCERTAIN if parameter_uncertainty else ():
            changed = [replace(m, **{name: getattr(m, name) * (1 + SLOPE_STEP)}) for m in lanes]
            variants.append(list(map(kept_in_order, changed, lanes)))
        models = [MachineConstants.of(variant, frequency, simple) for variant in variants]
        steps = lone_machine.constants_of(models[0], period)[-1]
        self.substeps, self.starts_at_each_frame = int(steps.max()), period > chosen.longest_gap
        self._trackers = np.resize(self._trackers, (len(lanes), *self._trackers.shape[1:]))
        self._bank = kernel.Bank(
            constants=in_blocks(
                np.array([lone_machine.constants_of(m, period, steps) for m in models])
            ),
            mean=in_blocks(np.zeros((STATES, len(lanes)))),
            covariance=in_blocks(np.zeros((STATES**2, len(lanes)))),
            deviations=in_blocks(np.zeros((len(variants) - 1, STATES, len(lanes)))),
            drift=in_blocks(np.ones((STATES, len(lanes)))),
            history=np.zeros((len(lanes), kernel.HISTORY)),
            trackers=self._trackers,
            learns=np.array(self._learns, float),
            to_machine_base=np.array([base_mva / machine.mva for machine in lanes]),
            period=period,
            threshold=float(chosen.outlier_threshold**2),
            deviation_weight=(parameter_uncertainty / SLOPE_STEP) ** 2,
        )
        self._work = kernel.Work(*(aligned_zeros(rows, LANES) for rows in kernel.WORK_ROWS))
        self._report = aligned_zeros(kernel.REPORT, len(lanes))
        self._phasors = np.full((2, len(lanes)), complex(np.nan, np.nan))
        self._shown = self.state_kinds * len(lanes) + self.state_machines
        self._offsets = np.where(self.state_kinds == SLIP, 2 * np.pi * frequency, 0.0)
        self._supervisor = Supervisor(
            self, self._bank, self._report, models, chosen, self._extra_noise, self._expected_angles
        )

    def covariances(self) -> Array:
        lower = np.tril(kernel.by_machine(self._bank.covariance).T.reshape(-1, STATES, STATES))
        full = (lower + np.tril(lower, -1).transpose(0, 2, 1))[: len(self.machines), :SHOWN, :SHOWN]
        full[:, range(SHOWN), range(SHOWN)] = self._report[SHOWN : 2 * SHOWN, : len(full)].T
        return full

    def step(self, voltage: ArrayLike, current: ArrayLike) -> LocalEstimate:
        report, count = self._report, len(self.machines)
        if np.shape(voltage) != (count,) or np.shape(current) != (count,):
            raise ValueError(f"expected a voltage and a current for each of {count} machines")
        self._phasors[:, :count] = voltage, current
        kernel.step(self._bank, self._work, self._phasors[0], self._phasors[1], report)
        self._supervisor.after_step(self._phasors)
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
