"""The interface that every estimator has."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from gridsweep.estimators.estimate import Estimate
from gridsweep.estimators.found_events import FoundEvent
from gridsweep.estimators.grid import Grid
from gridsweep.estimators.inputs import FilterInputs
from gridsweep.estimators.run import Labels, Run
from gridsweep.limits import MAX_VALUES
from gridsweep.oscillations.oscillation import Oscillation
from gridsweep.recordings.recording import Recording
from models.case import Case
from models.pmus.channels import Channels
from numerics.arrays import Array, Complex, Indices
from textfiles.errors import InputError

Observer = Callable[[int], None]

_SAME_TIME = 0.01  # of a frame's period


class Estimator:
    """A filter that is joined to a case and its channels. `build_estimator` makes one.

    Call `run` once on a whole record, or `step` on each frame of a stream. A frame has a complex
    phasor for each of the channels that the estimator was built with, in per unit on the system
    base, with NaN for what is missing.

    Attributes:
        state_labels: such as `delta_1`, for the states that it reports.
        notes: on what its model leaves out.
        findings, warnings: on its data; `review` adds to both.
        events: each `FoundEvent` so far, if it looks for them.
        oscillations: each `Oscillation` that is or may be forced, after `review`, if it looks.
        uses_later_data: whether it is a smoother; known after `check`.
    """

    needs_network: ClassVar[bool]  # or a table of machines will do for a case
    only_at_pmus: ClassVar[bool] = False  # it says nothing of a machine that has no PMU
    has_dense_covariance: ClassVar[bool] = True
    # What holds where a recording's settings are silent.
    default_noise_std: ClassVar[float | Literal["auto"]]
    default_parameter_uncertainty: ClassVar[float]

    state_labels: list[str]
    substeps: int
    uses_controllers = False  # the case's own
    uses_later_data = False
    events: Sequence[FoundEvent] = ()
    oscillations: Sequence[Oscillation] = ()

    def __init__(
        self, grid: Grid, channels: Channels, inputs: FilterInputs, factory: Callable[..., Any]
    ) -> None:
        if inputs.noise_std is None:
            inputs = replace(inputs, noise_std=self.default_noise_std)
        if inputs.parameter_uncertainty is None:
            spread = grid.case.parameter_uncertainty or self.default_parameter_uncertainty
            inputs = replace(inputs, parameter_uncertainty=spread)
        self.grid = grid
        self.inputs = inputs
        self.factory = factory
        self.channels = channels  # those that it uses
        self._given = channels  # those of a frame
        self.notes: list[str] = []
        self.findings: list[str] = []
        self.warnings: list[str] = []
        self._has_taken_frames = False

    @classmethod
    def tripped_branch(cls, case: Case, setting: str | None) -> int | None:
        """Return the index of the branch that `event.branch` names, if it has a use for one."""
        return None

    @classmethod
    def notes_on_case(cls, grid: Grid) -> list[str]:
        """Say what is doubtful in the parts of the case that it rests on."""
        return []

    @property
    def takes_lead_in(self) -> bool:
        """Whether it runs from before an event, and not from the clearing."""
        return True

    @property
    def units_by_site(self) -> dict[str, list[int]]:
        """The numbers of the units behind each PMU that has a `widening`, in that order."""
        case = self.grid.case
        return {case.sites[k]: [case.machines[k].number] for k in self.channels.terminals()}

    def check(self, frames: int = 0) -> None:
        """Raise `InputError` unless its options are sound, and a run of so many frames fits."""
        raise NotImplementedError

    def check_recording(self, recording: Recording) -> None:
        """Raise `InputError` unless it can run on this recording."""
        case, inputs = self.grid.case, self.inputs
        recording.check_case(case)
        recording.check_angles(case)
        frames, states = len(recording.time), len(self.state_labels)
        is_on_time = abs(recording.time[0] - inputs.start_time) < _SAME_TIME * inputs.period
        is_on_time &= math.isclose(recording.rate, inputs.frame_rate)
        is_at_frequency = case.unless_stated(recording.frequency).frequency == case.frequency
        has_channels = {*self._given.members} <= {*recording.channels.members}
        if not (is_on_time and has_channels and is_at_frequency):
            raise InputError(
                f"{recording.path}: this estimator was built for other channels, times or "
                "frequency; give the recording to build_estimator"
            )
        if frames * states > MAX_VALUES:
            raise InputError(
                f"{frames:,} frames of {states:,} states is over the limit of {MAX_VALUES:,.0f} "
                "values; set recording.stop"
            )
        if self.uses_later_data:
            self.check(frames)

    def facts(self) -> dict[str, Any]:
        """Say what it was given, for a report to set beside its figures."""
        raise NotImplementedError

    def run(
        self, phasors: ArrayLike | Recording, lead_in: int = 0, observer: Observer | None = None
    ) -> Run:
        """Estimate every frame of a record.

        Args:
            phasors: (frame, channel), or a `Recording`. Of a recording, what the plants measured
                besides is used too, and the run is reviewed, as `pipeline.estimate` does.
            lead_in: so many first frames are left out of the result.
            observer: gets each frame's number while `distance` and `covariance` are that frame's.
        """
        if isinstance(phasors, Recording):
            return self._run_recording(phasors, lead_in, observer)
        frames = self._checked(phasors, 2)
        time = self.inputs.start_time + np.arange(lead_in, len(frames)) * self.inputs.period
        return self.labelled(self._run(frames, lead_in, observer), np.asarray(time))

    def step(self, phasors: ArrayLike) -> list[Estimate]:
        """Take in the next frame, and return the estimates of the latest frames that had none.

        That is one, except while an estimator waits for the few frames that it starts from. It
        raises `filters.Halted` or `filters.Diverged` if it cannot go on.
        """
        raise NotImplementedError

    def add_plant_signals(self, signals: dict[tuple[int, str], Array]) -> None:
        """Give `run` measured courses, by a machine's index and `efd`, `ifd` or `speed`."""
        self.findings.append("measured E_fd, field current and speed are used by local alone")

    def distance(self, states: Indices, values: Array) -> float:
        """Return the squared Mahalanobis distance of some states to these values."""
        raise NotImplementedError

    def covariance(self, states: Indices) -> Array:
        """Return the covariance of some states, by their places in `state_labels`."""
        raise NotImplementedError

    def review(self, time: Array, estimates: Estimate) -> None:
        """Add the findings and warnings that follow from a run on real data."""
        raise NotImplementedError

    def oscillation_checks(self, time: Array, estimates: Estimate) -> Iterator[list[Oscillation]]:
        """Look for forced oscillations in some frames, one plant in each step of the iterator."""
        return iter(())

    def plausible_frame(self) -> Complex:
        """Return phasors that it can start from, as for loading its kernels before a stream."""
        return np.ones(len(self._given), complex)

    def labelled(
        self, run: Run, time: Array, findings: Sequence[str] = (), on_case: Sequence[str] = ()
    ) -> Run:
        """Return the run with what `Run.to_dataset` needs. `findings` are the data's."""
        attributes = {
            "filter": self.inputs.filter.name,
            "uses_later_data": self.uses_later_data,
            "only_at_pmus": self.only_at_pmus,
            "events": [event.as_record() for event in self.events],
            "oscillations": [found.as_record() for found in self.oscillations],
            "plants": self.units_by_site,
            "case_notes": [*self.grid.case.notes, *on_case],
            "findings": [*findings, *self.notes, *self.findings],
            "warnings": [*self.warnings],
        }
        labels = Labels(self.grid.case, self.channels, self.state_labels, time, attributes)
        return replace(run, labels=labels)

    def _run(self, frames: Complex, lead_in: int, observer: Observer | None) -> Run:
        """Estimate checked frames, (frame, channel)."""
        raise NotImplementedError

    def _run_recording(self, recording: Recording, lead_in: int, observer: Observer | None) -> Run:
        if self._has_taken_frames:  # its state, events and warnings would carry over
            raise InputError(f"{recording.path}: this estimator has run already; build another")
        self.check_recording(recording)
        if recording.plant:
            self.add_plant_signals(recording.plant)
        phasors = recording.phasors
        if recording.channels != self._given:
            phasors = phasors[:, [*map(recording.channels.members.index, self._given.members)]]
        run = self._run(self._checked(phasors, 2), lead_in, observer).unless_uninformed()
        time = recording.time[lead_in:]
        self.review(time, run.estimates)
        assumed = recording.assumptions if self.inputs.branch is not None else []
        findings = recording.findings + [text for text in assumed if text not in recording.findings]
        return self.labelled(run, time, findings, self.notes_on_case(self.grid))

    def _checked(self, phasors: ArrayLike, dimensions: int) -> Complex:
        """Accept phasors, and return them as complex numbers with both parts NaN if either is."""
        frames = np.asarray(phasors, complex)
        if frames.ndim != dimensions or frames.shape[-1] != len(self._given):
            shape = f"({'frame, ' if dimensions > 1 else ''}{len(self._given)})"
            raise ValueError(f"expected phasors of shape {shape}, not {frames.shape}")
        self._has_taken_frames = True
        return np.where(np.isnan(frames), complex(np.nan, np.nan), frames)
