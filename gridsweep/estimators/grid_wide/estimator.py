"""Any of `filters`' recursions on a model of the whole grid, whose case is taken to be exact."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import filters
from filters.adaptive import Adaptive
from filters.base import mahalanobis
from filters.catalogue import Factory
from gridsweep.estimators import diagnosis
from gridsweep.estimators.base import Estimator, Observer
from gridsweep.estimators.estimate import Estimate
from gridsweep.estimators.grid import Grid, check_covariances_fit
from gridsweep.estimators.grid_wide import moments
from gridsweep.estimators.grid_wide.first_frames import FIRST_FRAMES, has_voltage
from gridsweep.estimators.grid_wide.wrapping import part_of, wrapped
from gridsweep.estimators.inputs import FilterInputs
from gridsweep.estimators.run import Run
from gridsweep.estimators.trial import try_options
from models.case import MAX_STATES, Case
from models.dynamics.paper import SHOWN_TYPES, GridModel
from models.network.operating_point import OperatingPoint
from models.pmus.channels import Channel, Channels, phasors_at_rest
from models.pmus.noise import LEAST_NOISE, noise_levels
from models.uncertain.area import Area, whole_grid
from numerics.arrays import Array, Complex, Indices, Mask
from textfiles.errors import InputError

_NOISE_FRAMES = 120  # the first ones, for `auto`; they give a level to about a sixth
_PRIOR_HOLDS_FOR = 0.25  # seconds after the clearing, or a quarter of a swing
_ON_TIME = 0.5  # of a frame: one that is less before the clearing than this is the clearing's
_MOST_WAITING = 600  # frames with no voltage that are kept, which bounds a stream's memory


class GridWideEstimator(Estimator):
    """A filter on the whole grid. It waits for a few frames, which its prior and R depend on.

    A subclass changes the model through `_choose_area`, `_build_machines` and `_problem`.

    Attributes:
        area: the part of the grid that is estimated.
        machines: the model of its machines.
    """

    needs_network = True
    default_noise_std = 0.01
    default_parameter_uncertainty = 0.0

    def __init__(
        self, grid: Grid, channels: Channels, inputs: FilterInputs, factory: Factory
    ) -> None:
        super().__init__(grid, channels, inputs, factory)
        self.area, self.channels, self._used = self._choose_area()
        self._check_size()
        point, fidelity = self.area.point, inputs.fidelity
        self._measured_machines = [*self.area.channels.terminals()]
        self.substeps = grid.substeps(inputs.substeps, inputs.period, fidelity)
        self.notes = fidelity.notes(point.case.machines)
        self.notes += grid.stiffness_notes(inputs.substeps, inputs.period, fidelity)
        self.machines, self._shown = self._build_machines(point)
        self.state_labels = np.array(self.machines.state_labels)[self._shown].tolist()
        if tables := self.machines.controller_tables:
            self.uses_controllers = True
            self.notes += [f"in the grid-wide filters, {note}" for note in tables.notes]

        # The model is that of the grid after the trip, and has nothing to say of earlier frames.
        early = -inputs.start_time * inputs.frame_rate if inputs.branch is not None else 0
        self._before_clearing = max(math.ceil(early - _ON_TIME), 0)
        self._start_time = inputs.start_time + self._before_clearing * inputs.period
        if self._before_clearing:
            self.findings.append(
                f"frames before the clearing, which are not estimated: {self._before_clearing:,}"
            )
        self._mismatch = 0.0  # of the first currents
        self._is_checked = False
        self._waiting: list[Array] = []
        self._stream: filters.Stream | None = None

    @classmethod
    def tripped_branch(cls, case: Case, setting: str | None) -> int | None:
        if not setting or setting.lower() in ("auto", "none"):
            return None
        return case.find_branch(setting, "event.branch")[0]

    @classmethod
    def notes_on_case(cls, grid: Grid) -> list[str]:
        return grid.solution_notes()

    @property
    def takes_lead_in(self) -> bool:
        return self.inputs.finds_event

    @property
    def state_count(self) -> int:
        """The size of the filter that has run, with the states that are not reported."""
        return self._running.problem.states

    def check(self, frames: int = 0) -> None:
        choice = self.inputs.filter
        states = np.eye(len(self.machines.equilibrium))
        rows = np.eye(2 * len(self.channels))
        problem = filters.Problem(self.machines, np.zeros(len(states)), states, states, rows)
        trial = try_options(self.factory, choice, problem)
        if not isinstance(trial, filters.Filter):
            cause = f"{choice.method} is not a subclass of filters.Filter"
            raise InputError(f"{choice.place}.method: {cause}")
        self.uses_later_data = trial.uses_later_data
        if self.uses_later_data:
            check_covariances_fit(frames, len(states), choice.place)
        if not self._is_checked:
            self.notes += self._blind_spots(np.ones(len(self.channels), bool))
        self._is_checked = True

    def facts(self) -> dict[str, Any]:
        return {
            "prior": self.inputs.prior.name,
            "substeps": self.substeps,
            "process_noise": self.inputs.process_noise,
            "noise_from": self.inputs.noise_from,
            "event": "found" if self.inputs.finds_event else "told",
        }

    def plausible_frame(self) -> Complex:
        return phasors_at_rest(self.grid.point, self._given)

    def step(self, phasors: ArrayLike) -> list[Estimate]:
        rows = self.channels.to_rows(self._checked(phasors, 1)[self._used])
        if self._before_clearing:
            self._before_clearing -= 1
            return [self._unestimated(rows)]
        if self._stream:
            return [self._estimate(rows, self._stream.step(rows).innovation)]
        if self.uses_later_data:
            name = self.inputs.filter.name
            raise InputError(f"filter={name} is a smoother, and needs a whole recording")
        self._waiting.append(rows)
        if len(self._waiting) > _MOST_WAITING:
            self._start_time += self.inputs.period
            del self._waiting[0]
        frames = np.array(self._waiting)
        lacks_voltages = has_voltage(frames, self.channels).sum() < FIRST_FRAMES
        lacks_noise = any(self.inputs.finds_noise) and len(frames) < _NOISE_FRAMES
        return [] if lacks_voltages or lacks_noise else self._start_stream(frames)

    def start(self, frames: Array) -> tuple[Array, dict[str, Any]]:
        """Set the filter up from the first frames, (frame, row).

        Returns blank frames from the clearing to the first one, and the arguments of
        `filters.estimate`.
        """
        inputs = self.inputs
        at_clearing = inputs.branch is not None and self._start_time <= _PRIOR_HOLDS_FOR
        blank = max(round(self._start_time * inputs.frame_rate), 0) if at_clearing else 0
        padding = np.full((blank, frames.shape[1]), np.nan)
        self._noise = self._noise_levels(frames)
        try:
            problem = self._problem(np.vstack([padding, frames]), at_clearing)
        except InputError:
            raise
        except ValueError as failure:  # of linear algebra, on numbers that have overflowed
            raise filters.Halted(f"the first frames give no prior: {failure}") from None
        limits = {"seed": inputs.filter_seed, "divergence_limit": inputs.divergence_limit}
        return padding, {**problem, **limits, **inputs.filter.options}

    def distance(self, states: Indices, values: Array) -> float:
        running = self._running
        if len(states) == running.problem.states:  # the filter has a factor at hand
            return running.distance(values)
        return mahalanobis(self.covariance(states), running.mean[self._shown[states]] - values)

    def covariance(self, states: Indices) -> Array:
        rows = self._shown[states]
        return self._running.covariance[np.ix_(rows, rows)]

    def review(self, time: Array, estimates: Estimate) -> None:
        if self.inputs.branch is not None:  # the fault itself is no sign of a wrong model
            later = slice(np.searchsorted(time, -_ON_TIME * self.inputs.period), None)
            time = time[later]
            estimates = estimates.frames(later)
        if not len(time):
            return
        has_data = self._has_data(estimates.measurement)
        if not has_data.all():
            blind_spots = self._blind_spots(has_data)
            self.findings += [note for note in blind_spots if note not in self.notes]
        if not all(self.inputs.finds_noise):
            self.warnings += diagnosis.noise_unlike(estimates, self.channels, self._noise)
        self.warnings += self._unexplained(time, estimates)

        case = self.machines.point.case
        kinds = self.machines.state_types[self._shown]
        self.warnings += diagnosis.lost_synchronism(time, estimates.mean[:, kinds == "delta"], case)
        fluxes = np.flatnonzero(kinds == "eq_prime")
        sites = [case.sites[m] for m in self.machines.state_machines[self._shown[fluxes]]]
        self.warnings += diagnosis.reversed_field(time, estimates.mean[:, fluxes], sites)

    def _choose_area(self) -> tuple[Area, Channels, Indices]:
        """Return the area, the channels that serve it, and their places among the given ones."""
        channels, used = self._without_inverters(np.arange(len(self._given)))
        return whole_grid(self.grid.point, channels), channels, used

    def _without_inverters(self, places: Indices) -> tuple[Channels, Indices]:
        """Leave inverters' own currents out of some channels, and take their voltages as buses'."""
        kept: dict[Channel, int] = {}
        for k in places.tolist():
            if not (channel := self._given.members[k]).is_inverters_current:
                kept.setdefault(channel._replace(inverter=None), k)
        if len(places) and not kept:
            raise InputError(f"filter={self.inputs.filter.name} cannot use an inverter's current")
        if left_out := len(places) - len(kept):
            self.findings.append(f"inverters' own phasors, which only local uses: {left_out}")
        return Channels(tuple(kept)), np.array([*kept.values()], np.intp)

    def _build_machines(self, point: OperatingPoint) -> tuple[GridModel, Indices]:
        """Return the model of the machines, and which of its states are reported."""
        options = self.inputs.model_options(self.substeps)
        model = self.inputs.fidelity.exact(point, self.channels, options)
        return model, np.flatnonzero(np.isin(model.state_types, SHOWN_TYPES))

    def _problem(self, frames: Array, at_clearing: bool) -> dict[str, Any]:
        """Return the `method`, the `model` and the `Moments`, as `filters.estimate` takes them.

        `at_clearing` says that frame 0 is that of the clearing.
        """
        inputs, model = self.inputs, self.machines
        noise = self._noise[self.channels.of_row] ** 2
        if not at_clearing:
            self.findings.append(
                "there is no clearing near the first frame, so the prior is a wide one about the "
                "case's equilibrium"
            )
        if inputs.shared_model:
            chosen = moments.on_own_model(model, inputs, inputs.shared_model, noise)
        else:
            cleared = inputs.branch if at_clearing else None
            chosen, reference, self._mismatch = moments.on_other_data(
                model, inputs, cleared, frames, noise
            )
            self.findings.append(diagnosis.reference_kept(reference))
        return {"method": wrapped(self.factory, model, inputs), "model": model, **chosen}

    def _reported(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Pick the reported states, out of one frame or of every frame so far."""
        return mean[..., self._shown], variance[..., self._shown]

    def _unexplained(self, time: Array, estimates: Estimate) -> list[str]:
        """Warn of signs that the grid was not the one in the model."""
        steps = diagnosis.unknown_switching(time, estimates, self.channels, self.grid.case)
        return steps or diagnosis.other_grid(estimates, self.channels, self._mismatch)

    def _check_size(self) -> None:
        place = self.inputs.filter.place
        states = sum(machine.order for machine in self.area.point.case.machines)
        if states > MAX_STATES:
            raise InputError(
                f"{place}: {states:,} states is over the limit of {MAX_STATES:,} "
                "for a grid-wide filter; give an area, or use local"
            )
        if not self.channels.is_voltage.any():
            raise InputError(f"{place}: a grid-wide filter needs a voltage")

    def _run(self, frames: Complex, lead_in: int, observer: Observer | None) -> Run:
        rows = self.channels.to_rows(frames[:, self._used])
        early, later = np.split(rows, [self._before_clearing])
        blank = self._unestimated(early[lead_in:])
        if not len(later):
            return Run(blank).unless_uninformed()
        offset = len(blank.mean)
        shifted = observer and (lambda frame: observer(offset + frame))
        run = self._filter(later, max(lead_in - len(early), 0), shifted)
        if not offset:
            return run
        estimates = Estimate._make(map(np.concatenate, zip(blank, run.estimates, strict=True)))
        stop = None if run.stop_frame is None else offset + run.stop_frame
        return replace(run, estimates=estimates, stop_frame=stop)

    def _filter(self, frames: Array, lead_in: int, observer: Observer | None) -> Run:
        """Run the filter over (frame, row), none of which is before the clearing."""
        started = time.perf_counter()
        try:
            padding, arguments = self.start(frames)
        except (filters.Halted, filters.Diverged) as failure:
            return Run(self._unestimated(frames[lead_in:]), "halted", 0, str(failure))
        setting_up = time.perf_counter() - started
        first = len(padding) + lead_in
        frames = np.vstack([padding, frames])
        widening = np.ones((len(frames), len(self._measured_machines)))

        def observe(frame: int, running: filters.Filter) -> None:
            self._running = running
            if self.inputs.adaptive:
                widening[frame] = self._widening()
            if observer and frame >= first:
                observer(frame - first)

        result = filters.estimate(measurements=frames, observer=observe, **arguments)
        if self.uses_later_data:  # it is observed only on its way back
            widening[:] = np.nan
        elif result.stop_frame is not None:
            widening[result.stop_frame :] = np.nan
        mean, variance = self._reported(result.mean, result.variance)
        estimates = Estimate(
            mean=mean,
            variance=variance,
            measurement=frames,
            innovation=result.innovation,
            innovation_variance=result.innovation_variance,
            suspect=result.suspect,
            nis=result.nis,
            widening=widening,
        )
        return Run(
            estimates.frames(slice(first, None)),
            status=result.status,
            stop_frame=None if result.stop_frame is None else max(result.stop_frame - first, 0),
            message=result.message,
            repairs=result.repairs,
            repaired_frames=result.repaired_frames,
            seconds=result.seconds + setting_up,
        )

    def _start_stream(self, frames: Array) -> list[Estimate]:
        """Start from the frames that have waited, and return their estimates."""
        padding, arguments = self.start(frames)
        stream = self._stream = filters.Stream(**arguments)
        self._running = stream.filter
        frames = np.vstack([padding, frames])
        estimates = [self._estimate(frames[0], None)]  # which is the prior
        estimates += (self._estimate(rows, stream.step(rows).innovation) for rows in frames[1:])
        return estimates[len(padding) :]

    def _estimate(self, rows: Array, innovation: filters.Innovation | None) -> Estimate:
        """Return the running filter's estimate, for the frame that it has just taken."""
        if not innovation:
            nothing = np.full(len(rows), np.nan)
            innovation = filters.Innovation(nothing, nothing, np.nan)
        mean, variance = self._reported(self._running.mean, self._running.variance)
        return Estimate(
            mean=mean,
            variance=variance,
            measurement=rows,
            innovation=innovation.residual,
            innovation_variance=innovation.variance,
            suspect=np.isin(np.arange(len(rows)), innovation.suspects),
            nis=np.array(innovation.nis),
            widening=self._widening(),
        )

    def _unestimated(self, frames: Array) -> Estimate:
        """Return these frames, (..., row), with NaN for all that a filter would have added."""
        lead = frames.shape[:-1]
        return Estimate(
            mean=np.full((*lead, len(self._shown)), np.nan),
            variance=np.full((*lead, len(self._shown)), np.nan),
            measurement=frames,
            innovation=np.full(frames.shape, np.nan),
            innovation_variance=np.full(frames.shape, np.nan),
            suspect=np.zeros(frames.shape, bool),
            nis=np.full(lead, np.nan),
            widening=np.full((*lead, len(self._measured_machines)), np.nan),
        )

    def _widening(self) -> Array:
        if adaptive := part_of(self._running, Adaptive):
            return adaptive.factors[self._measured_machines]
        return np.ones(len(self._measured_machines))

    def _stated_noise(self) -> Array:
        return self.inputs.stated_noise(self.grid.case, self._given)[self._used]

    def _noise_levels(self, frames: Array) -> Array:
        """Return each channel's standard deviation, as stated or as the first frames show it."""
        channels, finds = self.channels, self.inputs.finds_noise
        stated = self._stated_noise()
        if not any(finds):
            return stated
        found = noise_levels(channels.to_phasors(frames[:_NOISE_FRAMES])).max(axis=0)
        if finds[0] and np.isnan(found[channels.is_voltage]).all():
            raise InputError(
                "pmu.noise_std: there are too few frames in a row to find it; give a number"
            )
        least = LEAST_NOISE * stated / stated[channels.is_voltage][0]
        is_found = np.where(channels.is_voltage, *finds) & np.isfinite(found)
        levels = np.where(is_found, np.hypot(found, least), stated)
        self.findings.append(diagnosis.noise_found(levels, channels))
        return levels

    def _has_data(self, frames: Array) -> Mask:
        """Say which channels have any value. A machine's PMU may lack its current."""
        return np.asarray(np.isfinite(frames[:, self.channels.rows[0]]).any(axis=0))

    def _blind_spots(self, has_data: Mask) -> list[str]:
        noise = np.where(has_data, self._stated_noise(), np.inf)
        return diagnosis.blind_spots(self.area, self.machines.point, noise)
