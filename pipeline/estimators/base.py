"""The interface that every estimator has."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from models.channels import Channels
from models.operating_point import Array
from pipeline.estimators.found_events import FoundEvent
from pipeline.estimators.grid import Grid
from pipeline.estimators.inputs import FilterInputs

Indices = NDArray[np.intp]


class Estimate(NamedTuple):
    """Of one frame, or with a leading dimension, of many. The rows are the `Channels`'."""

    mean: Array  # (state,)
    variance: Array  # (state,)
    measurement: Array  # (row,)
    innovation: Array  # (row,)
    innovation_variance: Array  # (row,)
    suspect: NDArray[np.bool_]  # (row,): treated as an outlier
    nis: Array  # ()
    widening: Array  # (machine with a PMU,): the factor that poor fit put on its process noise

    @property
    def is_informed(self) -> bool:
        """Whether any frame has both a measurement and an estimate."""
        known, measured = (np.isfinite(part).any(axis=-1) for part in (self.mean, self.measurement))
        return bool((known & measured).any())


@dataclass(frozen=True)
class Run:
    """A whole record's estimates. If the filter failed, they are NaN from `stop_frame` on."""

    estimates: Estimate
    status: Literal["ok", "halted", "diverged"] = "ok"
    stop_frame: int | None = None
    message: str = ""
    repairs: int = 0
    repaired_frames: int = 0
    restarts: int = 0
    seconds: float = 0.0  # in the filter and its prior

    def unless_uninformed(self) -> "Run":
        """A filter that never had phasors to use has failed."""
        if self.status != "ok" or self.estimates.is_informed:
            return self
        message = "nothing was estimated, since no frame had phasors to use"
        return replace(self, status="halted", stop_frame=0, message=message)


class Estimator:
    """Call `run` once on a whole record, or `step` on each frame of a stream.

    A frame has a complex phasor for each of the channels that the estimator was built with, in
    per unit on the system base, with NaN for what is missing.
    """

    needs_network: ClassVar[bool]
    # What holds where a recording's settings are silent.
    default_noise_std: ClassVar[float | Literal["auto"]]
    default_parameter_uncertainty: ClassVar[float]

    state_labels: list[str]
    substeps: int
    uses_controllers = False  # the case's own
    uses_later_data = False  # known after `check`
    events: Sequence[FoundEvent] = ()  # so far, where it looks for them

    def __init__(
        self, grid: Grid, channels: Channels, inputs: FilterInputs, factory: Callable[..., Any]
    ) -> None:
        if inputs.noise_std is None:
            inputs = replace(inputs, noise_std=self.default_noise_std)
        if inputs.parameter_uncertainty is None:
            inputs = replace(inputs, parameter_uncertainty=self.default_parameter_uncertainty)
        self.grid, self.inputs, self.factory = grid, inputs, factory
        self.channels = self._given = channels  # those that it uses, and those of a frame
        self.notes: list[str] = []  # on what its model leaves out
        self.findings: list[str] = []  # on its data
        self.warnings: list[str] = []

    @property
    def takes_lead_in(self) -> bool:
        """Whether it runs from before an event, and not from the clearing."""
        return not self.needs_network or self.inputs.finds_event

    def check(self, frames: int = 0) -> None:
        """Raise `InputError` unless its options are sound, and a run of so many frames fits."""
        raise NotImplementedError

    def facts(self) -> dict[str, Any]:
        """What it was given, for a report to set beside its figures."""
        raise NotImplementedError

    def run(
        self, phasors: ArrayLike, lead_in: int = 0, observer: Callable[[int], None] | None = None
    ) -> Run:
        """Estimate (frame, channel), leaving the first `lead_in` frames out of the result.

        `observer` gets each frame's number while `distance` and `covariance` are that frame's.
        """
        raise NotImplementedError

    def step(self, phasors: ArrayLike) -> list[Estimate]:
        """Take in the next frame, and return the estimates of the latest frames that had none.

        That is one, except while an estimator waits for the few frames that it starts from. It
        raises `filters.Halted` or `filters.Diverged` if it cannot go on.
        """
        raise NotImplementedError

    def add_plant_signals(self, signals: dict[tuple[int, str], Array]) -> None:
        """For the frames that `run` will get, by a machine's index and one of `PLANT_SIGNALS`."""
        self.findings.append("measured E_fd, field current and speed are used by local alone")

    def distance(self, states: Indices, values: Array) -> float:
        """The squared Mahalanobis distance of some states to these values."""
        raise NotImplementedError

    def covariance(self, states: Indices) -> Array:
        raise NotImplementedError

    def review(self, time: Array, estimates: Estimate) -> None:
        """Add the findings and warnings that follow from a run on real data."""
        raise NotImplementedError

    def _checked(self, phasors: ArrayLike, dimensions: int) -> Any:
        frames = np.asarray(phasors, complex)
        if frames.ndim != dimensions or frames.shape[-1] != len(self._given):
            shape = f"({'frame, ' if dimensions > 1 else ''}{len(self._given)})"
            raise ValueError(f"expected phasors of shape {shape}, not {frames.shape}")
        return np.where(np.isnan(frames), complex(np.nan, np.nan), frames)
