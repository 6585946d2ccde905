"""A bank of filters, one for each machine, whatever their method."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from models import pmu_noise
from models.case import Machine
from models.lone_machine import KINDS
from models.operating_point import Array

Flags = NDArray[np.bool_]
Noise = ArrayLike | Literal["auto"]


class LocalEstimate(NamedTuple):
    """One frame. A machine's states are NaN while its filter waits for phasors to start from."""

    mean: Array  # (state,), as in `state_labels`
    variance: Array  # (state,)
    residual: Array  # (2, machine): the voltage's real and imaginary part, less their prediction
    residual_variance: Array  # (2, machine)
    nis: Array  # (machine,), of those two; NaN without a voltage
    widening: Array  # (machine,): the factor that poor fit has put on its process noise
    suspect: Flags  # (2, machine): the voltage and the current, left out as outliers


class FilterBank:
    """The arguments are those of `LocalEstimator`."""

    substeps = 1
    starts_at_each_frame = False  # the frames are too far apart to be filtered

    def __init__(
        self,
        machines: Sequence[Machine],
        noise_std: Noise,
        current_noise_std: Noise | None,
        angles: ArrayLike | None,
    ) -> None:
        self.machines, count = tuple(machines), len(machines)
        levels = [noise_std, noise_std if current_noise_std is None else current_noise_std]
        self._learns = [isinstance(level, str) for level in levels]
        self._trackers = np.zeros((count, 2, pmu_noise.SIZE))
        for k, level in enumerate(levels):
            first = pmu_noise.FIRST_GUESS if self._learns[k] else level
            given = np.broadcast_to(np.asarray(first, float), count)
            if not (given > 0).all() or (self._learns[k] and level != "auto"):
                raise ValueError('a noise level must be positive, or "auto"')
            self._trackers[:, k] = pmu_noise.new_trackers(given)
        order = np.array([machine.order for machine in machines])
        # The kinds are rows of `covariances`.
        has_kind = [order > least for least in (0, 0, 2, 3, 0, 2)]
        self.state_kinds, self.state_machines = np.nonzero(has_kind)
        self.state_types = np.array(KINDS)[self.state_kinds]
        self.starts, self.failures = np.zeros((2, count), int)
        self.extra_noise = np.zeros((len(KINDS), count))
        self.expected_angles = np.full(count, np.nan) if angles is None else np.array(angles, float)

    @property
    def notes(self) -> list[str]:
        """On its controllers, once it has started."""
        return []

    @property
    def state_labels(self) -> list[str]:
        pairs = zip(self.state_types, self.state_machines, strict=True)
        return [f"{kind}_{self.machines[owner].number}" for kind, owner in pairs]

    @property
    def noise_std(self) -> Array:
        """As stated or found, (voltage or current, along or across the phasor, machine), in pu."""
        variances = self._trackers[: len(self.machines), :, [pmu_noise.ALONG, pmu_noise.ACROSS]]
        return np.sqrt(variances).transpose(1, 2, 0)

    @property
    def restarts(self) -> int:
        """Of all machines, after a failure or after a gap that was too long."""
        return int(np.maximum(self.starts - 1, self.failures).sum())

    def add_process_noise(self, variances: ArrayLike) -> None:
        """More variance in each frame, (state,), than the drifts give. Call it before any step."""
        self.extra_noise[self.state_kinds, self.state_machines] += np.asarray(variances)

    def covariances(self) -> Array:
        """Each machine's own, (machine, 6, 6), of delta, omega, eq_prime, ed_prime, tm and efd."""
        raise NotImplementedError

    def step(self, voltage: ArrayLike, current: ArrayLike) -> LocalEstimate:
        """Take in one frame of complex phasors, (machine,) each, with NaN for what is missing.

        They are in pu at the terminals, with the current flowing out and on `base_mva`.
        """
        raise NotImplementedError


def whole_turns(expected: Array, angle: Array) -> Array:
    """What brings an angle nearest to the expected one; nothing, if none is expected."""
    return np.asarray(2 * np.pi * np.nan_to_num(np.round((expected - angle) / (2 * np.pi))))
