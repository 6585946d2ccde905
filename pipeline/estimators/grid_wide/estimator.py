"""Any of `filters`' recursions on a model of the whole grid, whose case is taken to be exact."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

import filters
from filters.adaptive import Adaptive
from filters.base import mahalanobis
from filters.catalogue import Factory
from models.case import MAX_STATES
from models.channels import Channels
from models.dynamics import SHOWN_TYPES, GridModel
from models.operating_point import Array, OperatingPoint
from models.pmu_noise import LEAST_NOISE, noise_levels
from models.uncertain.area import Area, whole_grid
from pipeline.estimators import diagnosis
from pipeline.estimators.base import Estimate, Estimator, Indices, Run
from pipeline.estimators.grid import Grid, check_covariances_fit, model_notes
from pipeline.estimators.grid_wide import moments
from pipeline.estimators.grid_wide.first_frames import FIRST_FRAMES
from pipeline.estimators.grid_wide.wrapping import part_of, tripped_model, wrapped
from pipeline.estimators.inputs import FilterInputs
from pipeline.estimators.options import try_options
from textfiles.errors import InputError

_NOISE_FRAMES = 120  # the first ones, for `auto`; they give a level to about a sixth
_FRESH_FOR = 0.25  # seconds after the clearing, or a quarter of a swing, that the prior holds for
_ON_TIME = 0.5  # of a frame: one that is less before the clearing than this is the clearing's
_MOST_WAITING = 600  # frames with no voltage that are kept, which bounds a stream's memory


class GridWideEstimator(Estimator):
    needs_network, _is_checked = True, False
    default_noise_std, default_parameter_uncertainty = 0.01, 0.0

    def __init__(
        self, grid: Grid, channels: Channels, inputs: FilterInputs, factory: Factory
    ) -> None:
        super().__init__(grid, channels, inputs, factory)
        self.area = self._take_part()
        point, self._measured = self.area.point, [*self.area.channels.terminals()]
        if (states := sum(machine.order for machine in point.case.machines)) > MAX_STATES:
            raise InputError(
                f"filters.{inputs.name}: {states:,} states is over the limit of {MAX_STATES:,} "
                "for a grid-wide filter; give an area, or use local"
            )
        if not self.channels.is_voltage.any():
            raise InputError(f"filters.{inputs.name}: a grid-wide filter needs a voltage")
        stepping = inputs.substeps, inputs.period, inputs.detailed
        self.substeps = grid.substeps(*stepping)
        self.notes = model_notes(point.case.machines, inputs.detailed)
        self.notes += grid.stiffness_notes(*stepping)
        self.machines, self._shown = self._build_machines(point)
        self.state_labels = np.array(self.machines.state_labels)[self._shown].tolist()
        if controllers := getattr(self.machines, "controllers", None):
            self.uses_controllers = True
            self.notes += [f"in the grid-wide filters, {note}" for note in controllers[0].notes]
        # The model is that of the grid after the trip, and has nothing to say of earlier frames.
        early = -inputs.start_time * inputs.frame_rate if inputs.branch is not None else 0
        self._before_clearing = max(math.ceil(early - _ON_TIME), 0)
        self._start_time = inputs.start_time + self._before_clearing * inputs.period
        if self._before_clearing:
            self.findings.append(
                f"frames before the clearing, which are not estimated: {self._before_clearing:,}"
            )
        self._waiting: list[Array] = []
        self._stream: filters.Stream | None = None

    def _take_part(self) -> Area:
        """Settle which of the grid is estimated, and which of the given channels are `_used`."""
        self._used = np.arange(len(self.channels))
        return whole_grid(self.grid.point, self.channels)

    def _build_machines(self, point: OperatingPoint) -> tuple[GridModel, Indices]:
        """With the states that are reported."""
        model = tripped_model(point, self.channels, self.inputs, self.substeps)
        return model, np.flatnonzero(np.isin(model.state_types, SHOWN_TYPES))

    def check(self, frames: int = 0) -> None:
        states, rows = np.eye(len(self.machines.equilibrium)), np.eye(2 * len(self.channels))
        problem = filters.Problem(self.machines, np.zeros(len(states)), states, states, rows)
        trial, place = (
            try_options(self.factory, self.inputs, problem),
            f"filters.{self.inputs.name}",
        )
        if not isinstance(trial, filters.Filter):
            method = self.inputs.filter.method
            raise InputError(f"{place}.method: {method} is not a subclass of filters.Filter")
        self.uses_later_data = trial.uses_later_data
        if self.uses_later_data:
            check_covariances_fit(frames, len(states), place)
        if not self._is_checked:
            self.notes += self._blind_spots(np.ones(len(self.channels), bool))
        self._is_checked = True

    def _blind_spots(self, has_data: NDArray[np.bool_]) -> list[str]:
        noise = self.inputs.stated_noise(self.grid.case, self._given)[self._used]
        noise = np.where(has_data, noise, np.inf)
        return diagnosis.blind_spots(self.area, self.machines.point, noise)

    def _has_data(self, frames: Array) -> NDArray[np.bool_]:
        """By channel. A recording's PMU at a machine has a channel for a current that it lacks."""
        return np.asarray(np.isfinite(frames[:, self.channels.rows[0]]).any(axis=0))

    def facts(self) -> dict[str, Any]:
        given = {"prior": self.inputs.prior.name, "substeps": self.substeps}
        return given | {key: getattr(self.inputs, key) for key in ("process_noise", "noise_from")}

    def run(
        self, phasors: ArrayLike, lead_in: int = 0, observer: Callable[[int], None] | None = None
    ) -> Run:
        frames = self.channels.to_rows(self._checked(phasors, 2)[:, self._used])
        early, later = np.split(frames, [self._before_clearing])
        blank = self._unestimated(early[lead_in:])
        if not len(later):
            return Run(blank).unless_uninformed()
        offset = len(blank.mean)
        run = self._run(
            later, max(lead_in - len(early), 0), observer and (lambda k: observer(offset + k))
        )
        if not offset:
            return run
        estimates = Estimate._make(map(np.concatenate, zip(blank, run.estimates, strict=True)))
        stop = None if run.stop_frame is None else offset + run.stop_frame
        return replace(run, estimates=estimates, stop_frame=stop)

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
            widening=np.full((*lead, len(self._measured)), np.nan),
        )

    def _run(self, frames: Array, lead_in: int, observer: Callable[[int], None] | None) -> Run:
        started = time.perf_counter()
        try:
            padding, arguments = self.start(frames)
        except (filters.Halted, filters.Diverged) as failure:
            return Run(self._unestimated(frames[lead_in:]), "halted", 0, str(failure))
        setting_up, first = time.perf_counter() - started, len(padding) + lead_in
        frames = np.vstack([padding, frames])
        widening = np.ones((len(frames), len(self._measured)))

        def observe(frame: int, running: filters.Filter) -> None:
            self._running = running
            if self.inputs.adaptive:
                widening[frame] = self._widening()
            if observer and frame >= first:
                observer(frame - first)

        result = filters.estimate(measurements=frames, observer=observe, **arguments)
        stop = result.stop_frame
        widening[0 if self.uses_later_data else len(frames) if stop is None else stop :] = np.nan
        states = self._reported(result.mean, result.variance)
        fit = result.innovation, result.innovation_variance, result.suspect, result.nis, widening
        return Run(
            Estimate._make(part[first:] for part in (*states, frames, *fit)),
            result.status,
            None if stop is None else max(stop - first, 0),
            result.message,
            result.repairs,
            result.repaired_frames,
            seconds=result.seconds + setting_up,
        )

    def step(self, phasors: ArrayLike) -> list[Estimate]:
        rows = self.channels.to_rows(self._checked(phasors, 1)[self._used])
        if self._before_clearing:
            self._before_clearing -= 1
            return [self._unestimated(rows)]
        if self._stream:
            return [self._estimate(rows, self._stream.step(rows).innovation)]
        if self.uses_later_data:
            raise InputError(
                f"filter={self.inputs.name} is a smoother, and needs a whole recording"
            )
        self._waiting.append(rows)
        if len(self._waiting) > _MOST_WAITING:
            self._start_time += self.inputs.period
            del self._waiting[0]
        frames, voltages = np.array(self._waiting), self.channels.rows[0, self.channels.is_voltage]
        if np.isfinite(frames[:, voltages]).any(axis=1).sum() < FIRST_FRAMES or (
            any(self.inputs.finds_noise) and len(frames) < _NOISE_FRAMES
        ):
            return []
        padding, arguments = self.start(frames)
        stream = self._stream = filters.Stream(**arguments)
        self._running, frames = stream.filter, np.vstack([padding, frames])
        estimates = [self._estimate(frames[0], None)]  # which is the prior
        estimates += (self._estimate(rows, stream.step(rows).innovation) for rows in frames[1:])
        return estimates[len(padding) :]

    def start(self, frames: Array) -> tuple[Array, dict[str, Any]]:
        """Blank frames from the clearing to the first, and the arguments of `filters.estimate`."""
        inputs = self.inputs
        fresh = inputs.branch is not None and self._start_time <= _FRESH_FOR
        blank = max(round(self._start_time * inputs.frame_rate), 0) if fresh else 0
        padding = np.full((blank, frames.shape[1]), np.nan)
        self._noise = self._noise_levels(frames)
        try:
            known = self._problem(np.vstack([padding, frames]), fresh)
        except InputError:
            raise
        except ValueError as failure:  # of linear algebra, on numbers that have overflowed
            raise filters.Halted(f"the first frames give no prior: {failure}") from None
        limits = {"seed": inputs.filter_seed, "divergence_limit": inputs.divergence_limit}
        return padding, {**known, **limits, **inputs.filter.options}

    def _problem(self, frames: Array, fresh: bool) -> dict[str, Any]:
        """The method, the model and its moments. If `fresh`, frame 0 is that of the clearing."""
        inputs, model, noise = self.inputs, self.machines, self._noise[self.channels.of_row] ** 2
        if not fresh:
            self.findings.append(
                "there is no clearing near the first frame, so the prior is a wide one about the "
                "case's equilibrium"
            )
        if inputs.shared_model:
            known = moments.on_own_model(model, inputs, inputs.shared_model, noise)
        else:
            known, reference, self._mismatch = moments.on_other_data(
                model, inputs, inputs.branch if fresh else None, frames, noise
            )
            self.findings.append(diagnosis.reference_kept(reference))
        return {"method": wrapped(self.factory, model, inputs), "model": model, **known}

    def _reported(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Of every frame so far, or of the last one alone."""
        return mean[..., self._shown], variance[..., self._shown]

    @property
    def state_count(self) -> int:
        """Of the filter that has run, with those that are not reported."""
        return self._running.problem.states

    def distance(self, states: Indices, values: Array) -> float:
        running = self._running
        if len(states) == running.problem.states:  # its own factor is at hand
            return running.distance(values)
        return mahalanobis(self.covariance(states), running.mean[self._shown[states]] - values)

    def covariance(self, states: Indices) -> Array:
        return self._running.covariance[np.ix_(*[self._shown[states]] * 2)]

    def review(self, time: Array, estimates: Estimate) -> None:
        if not (has_data := self._has_data(estimates.measurement)).all():
            self.findings += [own for own in self._blind_spots(has_data) if own not in self.notes]
        if not all(self.inputs.finds_noise):
            self.warnings += diagnosis.noise_unlike(estimates, self.channels, self._noise)
        self.warnings += self._unexplained(time, estimates)
        case, kinds = self.machines.point.case, self.machines.state_types[self._shown]
        self.warnings += diagnosis.lost_synchronism(time, estimates.mean[:, kinds == "delta"], case)
        fluxes = np.flatnonzero(kinds == "eq_prime")
        sites = [case.sites[m] for m in self.machines.state_machines[self._shown[fluxes]]]
        self.warnings += diagnosis.reversed_field(time, estimates.mean[:, fluxes], sites)

    def _unexplained(self, time: Array, estimates: Estimate) -> list[str]:
        steps = diagnosis.unknown_switching(time, estimates, self.channels, self.grid.case)
        return steps or diagnosis.other_grid(estimates, self.channels, self._mismatch)

    def _noise_levels(self, frames: Array) -> Array:
        channels, inputs = self.channels, self.inputs
        levels = inputs.stated_noise(self.grid.case, self._given)[self._used]
        if not any(inputs.finds_noise):
            return levels
        found = noise_levels(channels.to_phasors(frames[:_NOISE_FRAMES])).max(axis=0)
        if inputs.finds_noise[0] and np.isnan(found[channels.is_voltage]).all():
            raise InputError(
                "pmu.noise_std: there are too few frames in a row to find it; give a number"
            )
        least = LEAST_NOISE * levels / levels[channels.is_voltage][0]
        wanted = np.where(channels.is_voltage, *inputs.finds_noise) & np.isfinite(found)
        levels = np.where(wanted, np.hypot(found, least), levels)
        self.findings.append(diagnosis.noise_found(levels, channels))
        return levels

    def _widening(self) -> Array:
        adaptive = part_of(self._running, Adaptive)
        return adaptive.factors[self._measured] if adaptive else np.ones(len(self._measured))

    def _estimate(self, rows: Array, seen: filters.Innovation | None) -> Estimate:
        nothing, running = np.full(len(rows), np.nan), self._running
        residual, variance, nis, suspects = seen or filters.Innovation(nothing, nothing, np.nan)
        states = self._reported(running.mean, running.variance)
        suspect = np.isin(np.arange(len(rows)), suspects)
        return Estimate(*states, rows, residual, variance, suspect, np.array(nis), self._widening())
