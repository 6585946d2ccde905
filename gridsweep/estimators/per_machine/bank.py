"""A bank of filters, one for each machine, whatever their method."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from gridsweep.estimators.options import FilterChoice
from models.case import Controller, Machine
from models.machines.lone_machine import KINDS, LEAST_ORDERS, SHOWN
from models.pmus import noise as pmu_noise
from numerics.arrays import Array, Indices, Mask

Noise = ArrayLike | Literal["auto"]


class LocalEstimate(NamedTuple):
    """One frame. A machine's states are NaN while its filter waits for phasors to start from.

    Attributes:
        mean, variance: (state,), as in `state_labels`.
        residual, residual_variance: (2, machine), of the voltage's real and imaginary part.
        nis: (machine,), of those two; NaN without a voltage.
        widening: (machine,), the factor that poor fit has put on its process noise.
        suspect: (2, machine), whether the voltage and the current were left out as outliers.
    """

    mean: Array
    variance: Array
    residual: Array
    residual_variance: Array
    nis: Array
    widening: Array
    suspect: Mask


class BankArguments(TypedDict):
    """What every bank is given. `LocalEstimator` describes each."""

    base_mva: float
    frequency: float
    frame_rate: float
    noise_std: Noise
    current_noise_std: Noise
    parameter_uncertainty: float
    angles: ArrayLike | None
    simple: bool
    controllers: Sequence[Controller]


class FilterBank:
    """Filters that each take one machine's voltage and current.

    Attributes:
        state_kinds, state_machines: (state,), each reported state's row in `covariances`, and
            its machine.
        starts, failures: (machine,), counts so far.
        expected_angles: (machine,), which settle the counts of whole turns; NaN if unknown.
    """

    takes_signals: ClassVar[bool] = False  # a plant's E_fd, field current and speed
    takes_whole_plants: ClassVar[bool] = False  # beside it, `per_plant` takes the other plants
    uses_controllers = False  # the case's own
    starts_at_each_frame = False  # the frames are too far apart to be filtered
    substeps = 1

    def __init__(
        self,
        machines: Sequence[Machine],
        noise_std: Noise,
        current_noise_std: Noise | None,
        angles: ArrayLike | None,
    ) -> None:
        count = len(machines)
        self.machines = tuple(machines)
        levels = [noise_std, noise_std if current_noise_std is None else current_noise_std]
        self._finds_noise = [isinstance(level, str) for level in levels]
        self._trackers = np.stack([trackers_for(level, count) for level in levels], axis=1)

        orders = np.array([machine.order for machine in machines])
        has_kind = [orders >= LEAST_ORDERS.get(kind, 0) for kind in KINDS[:SHOWN]]
        self.state_kinds, self.state_machines = np.nonzero(has_kind)
        self.state_types = np.array(KINDS)[self.state_kinds]
        self.starts = np.zeros(count, int)
        self.failures = np.zeros(count, int)
        self.extra_noise = np.zeros((len(KINDS), count))
        self.expected_angles = np.full(count, np.nan) if angles is None else np.array(angles, float)

    @classmethod
    def of(
        cls,
        factory: Callable[..., Any],
        choice: FilterChoice,
        machines: Sequence[Machine],
        arguments: BankArguments,
    ) -> "FilterBank":
        """Build the bank for a filter's settings, whose `method` names the factory."""
        raise NotImplementedError

    def check(self) -> None:
        """Raise `InputError` unless the options that it was built with are sound."""

    @property
    def notes(self) -> list[str]:
        """Remarks on its controllers; there may be more once it has started."""
        return []

    @property
    def state_labels(self) -> list[str]:
        """A name for each reported state, such as `delta_1`."""
        pairs = zip(self.state_types, self.state_machines, strict=True)
        return [f"{kind}_{self.machines[machine].number}" for kind, machine in pairs]

    @property
    def noise_std(self) -> Array:
        """The noise in pu, as stated or found: (voltage or current, along or across, machine)."""
        variances = self._trackers[: len(self.machines), :, [pmu_noise.ALONG, pmu_noise.ACROSS]]
        return np.sqrt(variances).transpose(1, 2, 0)

    @property
    def restarts(self) -> int:
        """How often any machine's filter started again, after a failure or too long a gap."""
        return int(np.maximum(self.starts - 1, self.failures).sum())

    @property
    def signal_innovations(self) -> Array:
        """The innovations of the last frame's `signals`, in standard deviations."""
        raise NotImplementedError

    def add_process_noise(self, variances: ArrayLike) -> None:
        """Add variances, (state,), to what the drifts give each frame. Call it before any step."""
        self.extra_noise[self.state_kinds, self.state_machines] += np.asarray(variances)

    def covariances(self) -> Array:
        """Return (machine, 6, 6), of delta, omega, eq_prime, ed_prime, tm and efd."""
        raise NotImplementedError

    def covariance(self, states: Indices, added: Array) -> Array:
        """Return that of some reported states, with variances `added`, (state,)."""
        kinds, machines = self.state_kinds, self.state_machines
        i, j = np.ix_(states, states)
        entries = self._blocks(added)[machines[i], kinds[i], kinds[j]]
        return np.where(machines[i] == machines[j], entries, 0.0)

    def distance(self, states: Indices, errors: Array, added: Array) -> float:
        """Return the squared Mahalanobis length of some states' errors, by that covariance."""
        # The covariance is a block for each machine, and is never formed whole for this.
        blocks = self._blocks(added)
        at = self.state_machines[states], self.state_kinds[states]
        placed = np.zeros(blocks.shape[:2])
        placed[at] = errors
        chosen = np.zeros(blocks.shape[:2], bool)
        chosen[at] = True
        marginal = np.where(chosen[:, :, None] & chosen[:, None], blocks, np.eye(blocks.shape[1]))
        try:
            return float(np.vdot(placed, np.linalg.solve(marginal, placed[..., None])))
        except np.linalg.LinAlgError:
            return np.nan

    def _blocks(self, added: Array) -> Array:
        blocks = self.covariances().copy()
        blocks[self.state_machines, self.state_kinds, self.state_kinds] += added
        return blocks

    def step(
        self, voltage: ArrayLike, current: ArrayLike, signals: Array | None = None
    ) -> LocalEstimate:
        """Take in one frame, with NaN for what is missing.

        Args:
            voltage, current: complex phasors at the terminals, (machine,), in pu. The current
                flows out, and is on `base_mva`.
            signals: any measured E_fd, field current and speed, (3, machine), in pu.
        """
        raise NotImplementedError


def trackers_for(level: Noise, count: int) -> Array:
    is_auto = isinstance(level, str)
    first = np.broadcast_to(np.asarray(pmu_noise.FIRST_GUESS if is_auto else level, float), count)
    if not (first > 0).all() or (is_auto and level != "auto"):
        raise ValueError('a noise level must be positive, or "auto"')
    return pmu_noise.new_trackers(first)


def whole_turns(expected: Array, angle: Array) -> Array:
    """Return the multiple of 2 pi that brings an angle nearest to the expected one; 0 for NaN."""
    return np.asarray(2 * np.pi * np.nan_to_num(np.round((expected - angle) / (2 * np.pi))))
