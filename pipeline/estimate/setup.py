"""What a filter that is ready for a recording offers, whether it is grid-wide or `local`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.case import Case
from models.operating_point import Array
from pipeline.config.estimate import EstimateSettings
from pipeline.recordings.reading import Recording


class Rows(NamedTuple):
    """Of one frame, or with a leading dimension, of many."""

    estimate: Array  # (state,)
    variance: Array  # (state,)
    measurement: Array  # (channel,)
    innovation: Array  # (channel,)
    innovation_variance: Array  # (channel,)
    suspect: NDArray[np.bool_]  # (channel,)
    nis: Array  # ()
    widening: Array  # (pmu,): the factor on the machine's process noise

    @property
    def has_estimate(self) -> bool:
        """In any frame that has a measurement."""
        estimated, measured = (
            np.isfinite(part).any(axis=-1) for part in (self.estimate, self.measurement)
        )
        return bool((estimated & measured).any())


@dataclass(frozen=True)
class Ending:
    status: str = "ok"
    stop_frame: int = -1
    message: str = ""
    repairs: int = 0

    def unless_nothing_in(self, rows: Rows) -> "Ending":
        """A filter that never took in a measurement has estimated nothing."""
        if self.status != "ok" or rows.has_estimate:
            return self
        return Ending("halted", 0, "nothing was estimated, since no frame had phasors to use")


@dataclass(kw_only=True)
class Setup:
    """Call `run` on a whole recording, or `step` on each frame of a stream, but not both."""

    pmus: list[int]  # the machines whose channels it uses
    labels: list[str]
    uses_later_data: bool = False
    findings: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def run(self, recording: Recording) -> tuple[Rows, Ending]:
        raise NotImplementedError

    def stepper(self) -> Callable[[Array], Rows]:
        """A function of one frame's channels, which raises `Halted` or `Diverged` if it fails."""
        raise NotImplementedError

    def review(self, time: Array, rows: Rows) -> None:
        """Add the findings and warnings that follow from the run."""


def stated_noise(settings: EstimateSettings, case: Case, pmus: list[int]) -> Array:
    """(voltage or current, pmu), until the data say otherwise.

    Unless it is stated, a current's is the voltage's, on the machine's base if that is the larger.
    """
    voltage = np.full(len(pmus), 0.01 if settings.noise_std == "auto" else settings.noise_std)
    if isinstance(stated := settings.pmu.current_noise_std, float):
        return np.array([voltage, np.full(len(pmus), stated)])
    sizes = np.maximum([case.machines[pmu].mva / case.base_mva for pmu in pmus], 1)
    return np.array([voltage, voltage * sizes])


def finds_noise(settings: EstimateSettings) -> tuple[bool, bool]:
    """Whether that of the voltages, and of the currents, is to come from the data."""
    voltage = settings.noise_std == "auto"
    return voltage, settings.pmu.current_noise_std == "auto" or (
        voltage and not settings.pmu.current_noise_std
    )
