"""An event that is under way: how the filter rides through it, and when it is over."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from filters.base import Filter, Innovation
from gridsweep.estimators.grid_wide.moments import FAULT_TIME
from gridsweep.estimators.uncertain.detection import Expected, largest_by_chance
from gridsweep.estimators.uncertain.explanations import Explanation, Explanations
from gridsweep.estimators.uncertain.fault_sites import FaultSites
from gridsweep.estimators.uncertain.rivals import HOPELESS, MOST_RIVALS
from models.uncertain.model import UncertainModel
from numerics.arrays import Array, Complex

_LONGEST_FAULT = 0.3  # seconds; a current that lasts longer is a change of load or generation
_LONGEST_DEEP_FAULT = 1.0  # seconds, as for a breaker that fails
_LONGEST_RINGING = 0.1  # seconds, of a PMU's filter
# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
_STILL_ON = 0.02  # the chance of a current into one bus, above which a fault may still be there
_SURE_DIPS = 1.5  # frames
_STEP_ERROR = 0.01  # of a large step in a phasor
_STEP_BACK = 0.3  # of the first step, which marks a clearing
_UNEXPLAINED = 0.05  # of the step's square


class Transient:
    """The model keeps its network, and unknown currents at the buses drive the machines.

    The filter's own update gives way to an extended one that allows for those, and that leaves
    some states as they are (Schmidt, 1966). `fault_frames` are those before a clearing, if any.
    """

    def __init__(self, running: Filter, model: UncertainModel, level: float) -> None:
        self._running, self._model, self._level = running, model, level
        self.sites, self.fault_frames = FaultSites(model), 0
        self._noise = np.sqrt(running.problem.measurement_noise.diagonal())
        self._frames, self._calm = 0, 0  # the latter in a row, that are unlike a fault
        self._dips = 0.0  # the frames so far with a fault, by their chances
        self._lingering = 0  # and those after a step back
        self._residual = self._change = np.zeros(len(self._noise))
        self._largest, self._step_back = 0.0, 0.0

    def take(self, expected: Expected) -> Innovation | None:
        """Returns nothing once the event is over, and the frame is the filter's own to take."""
        model, seen, mean = self._model, np.isfinite(expected.residual), self._running.mean
        predicted = mean
        sizes = abs(model.channels.to_phasors(np.nan_to_num(expected.residual)))
        errors = _STEP_ERROR * sizes[model.channels.of_row][seen]
        self._covariance, residual = expected.covariance + np.diag(errors**2), expected.residual
        self._follow(residual)
        found = self._explain(mean, residual, self.sites.chances)
        # A sag that has lasted is a fault until it steps back, however poorly one bus explains it.
        is_on = not self.fault_frames and (
            found.chance_of("injection") > _STILL_ON or self._dips > _SURE_DIPS
        )
        dip = found.chance_of_fault()
        # A line that has opened at one end is still fed from the other.
        lingers = bool(self.fault_frames) and (dip > 0.5 or not self._explains(found))
        self._calm = 0 if is_on or lingers else self._calm + 1
        self._dips, self._lingering = self._dips + dip, self._lingering + lingers
        if self._is_over(seen, is_deep=dip > 1 - _STILL_ON):
            self.found, self._last = found, residual
            model.disturbance = np.zeros_like(model.disturbance)
            return None
        if is_on and (step := self.sites.update(mean, found)).any():
            before, after = model.measure(np.column_stack([mean, mean := mean + step])).T
            found = self._explain(mean, residual := residual + before - after, self.sites.chances)

        added, disturbance, disturbance_errors = found.disturbance(
            found.likeliest_node if lingers else self.sites.leader,
            1.0 if lingers else found.chance_of("injection"),
        )
        factor = cho_factor(self._covariance + added)
        gain = cho_solve(factor, expected.cross).T
        # These currents last, and the loads would learn to stand in for them. So would the
        # machines, for a switching that is still in question.
        fixed = ~np.char.startswith(model.state_types, "source")
        fixed &= (model.state_machines < 0) | (not is_on)
        narrowing = gain @ expected.cross
        narrowing[np.ix_(fixed, fixed)] = 0
        gain[fixed] = 0
        if is_on:
            self.sites.correct(gain, seen)
        self._drive(
            mean + gain @ residual[seen],
            self._running.covariance - narrowing,
            disturbance,
            # Such an error is much the same from frame to frame, so its effects add up.
            disturbance_errors * np.sqrt(2 * (self._calm or self._frames) - 1),
        )
        before, after = model.measure(np.column_stack([predicted, self._running.mean])).T
        self._residual += before - after
        variance = np.full(len(seen), np.nan)
        variance[seen] = (self._covariance + added).diagonal()
        return Innovation(
            residual, variance, float(residual[seen] @ cho_solve(factor, residual[seen]))
        )

    def widen_inverters(self) -> None:
        """After a dip, allow in each frame for a recovery that their models have not begun.

        It would otherwise pass for a step of generation.
        """
        if self._has_dipped and len(self._model.inverters):
            rows = self._model.inverter_rows
            covariance = self._running.covariance.copy()
            covariance[rows, rows] += self._after_dip
            self._running.reset(self._running.mean, covariance)

    def skip(self) -> None:
        """A frame with no phasors."""
        self._frames += 1

    def _explain(self, mean: Array, residual: Array, faulted: Array) -> Explanations:
        after = faulted if self.fault_frames else None
        return Explanations(self._model, mean, residual, self._covariance, after)

    def _follow(self, residual: Array) -> None:
        """The clearing of a fault is the largest step back towards the prediction."""
        self._change = np.nan_to_num(residual - self._residual)
        before, after, step = (
            float(np.linalg.norm(rows / self._noise))
            for rows in (self._residual, self._residual + self._change, self._change)
        )
        self._residual, self._largest = self._residual + self._change, max(self._largest, after)
        by_chance = np.sqrt(2 * self._level * largest_by_chance(len(residual)))
        least = max(_STEP_BACK * self._largest, by_chance, self._step_back)
        if self._lingering > _SURE_DIPS:
            least = max(_STEP_BACK * before, by_chance)
        if self._has_dipped and after < before and step > least:
            self._lingering = 0
            self.fault_frames, self._step_back, self._calm = self._frames, step, 0
        self._frames += 1

    def _is_over(self, seen: Array, is_deep: bool) -> bool:
        period = self._model.period
        if not self._calm:
            return self._frames * period > (_LONGEST_DEEP_FAULT if is_deep else _LONGEST_FAULT)
        change, by_chance = self._change[seen], 2 * self._level * largest_by_chance(int(seen.sum()))
        is_steady = change @ np.linalg.solve(self._covariance, change) < by_chance
        return bool(self._calm > 1 and (is_steady or self._calm * period > _LONGEST_RINGING))

    def _drive(self, mean: Array, covariance: Array, disturbance: Complex, errors: Complex) -> None:
        """Take on a new disturbance, which came at some time within the last frame."""
        model = self._model
        currents = np.column_stack([disturbance, model.disturbance, disturbance[:, None] + errors])
        moved = model.transition(np.repeat(mean[:, None], currents.shape[1], axis=1), currents)
        effects = moved[:, 1:] - moved[:, :1]
        effects[:, 0] /= -2
        model.disturbance = disturbance
        self._running.reset(mean + effects[:, 0], covariance + effects @ effects.T)

    def outcomes(self) -> list[tuple[Explanation, Array]]:
        """Once it is over: the likeliest lasting changes, each with the deviation of its mean."""
        sites, mean = self.sites, self._running.mean
        if not self.fault_frames:
            return [(own, 0 * mean) for own in self.found.likeliest(MOST_RIVALS, HOPELESS)]
        outcomes, behind = [], sites.surprises - sites.surprises.min()
        nodes = np.argsort(behind.round(6), kind="stable")[:MOST_RIVALS]
        for node in nodes[behind[nodes] < HOPELESS]:
            deviation = sites.deviations[:, node]
            before, after = self._model.measure(np.column_stack([mean, mean + deviation])).T
            at_node = (np.arange(len(behind)) == node) * 1.0
            found = self._explain(mean + deviation, self._last + before - after, at_node)
            outcomes += [
                (replace(own, surprise=own.surprise + behind[node]), deviation.copy())
                for own in found.at_level(self.found.level).likeliest(MOST_RIVALS, HOPELESS)
            ]
        outcomes.sort(key=lambda outcome: round(outcome[0].surprise, 6))
        return outcomes[:MOST_RIVALS]

    @property
    def _has_dipped(self) -> bool:
        """Whether it is likely to have had a fault."""
        return self._dips > 0.5

    @cached_property
    def _after_dip(self) -> Array:
        return self._model.after_dip(FAULT_TIME)

    @property
    def is_explained(self) -> bool:
        return self._explains(self.found)

    def _explains(self, found: Explanations) -> bool:
        """Whether the best explanation leaves little more than noise, or little of the step."""
        is_noise = found.level < 4 * self._level
        return is_noise or found.least_square < _UNEXPLAINED * found.unexplained
