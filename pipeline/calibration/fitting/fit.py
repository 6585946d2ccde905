"""Gauss-Newton steps on the likelihood of a plant's parameters, over one event or several."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from filters.regression import Alternative, Evidence, Indices, Posterior, likeliest
from models.operating_point import Array
from models.playback import kernel as model
from numerics.chi_square import BAND
from pipeline.calibration.fitting.copies import NoRest, Plant, Start
from pipeline.calibration.fitting.kernel import NUDGE, OMITTED, Innovations, smooth_event
from pipeline.calibration.fitting.parameters import Parameters, Prior

# These constants were set by trial; see "How the defaults were chosen" in docs/filters.md.
# What no term of the model explains is a random walk in T_m and in E_fd. In an event, each has a
# level: that many factors of `_FACTOR` above these drifts, in pu in a second.
_LEAST_DRIFTS, _FACTOR, _LEVELS, _FIRST_LEVEL = np.array([4e-5, 4e-4]), 5.0, 6, 4
_WORTH_A_LEVEL = 4.0  # of surprise
# The slopes follow noise that the walks have taken up, which biases each figure's score. This much
# is allowed for in any case, and this share of what the walks add to the log-determinant.
_LEAST_BIAS, _BIAS_OF_WALKS, _FIRST_BIAS = 3.0, 0.25, 10.0
_LONGEST_STEP = 0.4  # of a figure's logarithm
_SETTLED = 1.0  # of surprise that a step would save
_FIRST_STEPS, _MOST_STEPS, _MOST_HALVINGS, _MOST_ROUNDS = 3, 12, 4, 3
# Where a loop is unstable on a stiff bus, low gains may not hold the slopes, which then grow by
# more than this from those of the first pass.
_RUNAWAY = 300.0

Levels = tuple[int, int]


class NoFit(Exception):
    """The filter overflows, even with the stated figures."""


@dataclass(frozen=True)
class Filtered:
    """One event at some parameters."""

    start: Start
    at: Array
    levels: Levels
    innovations: Innovations
    evidence: Evidence  # in terms of the whole vector

    @property
    def log_determinant(self) -> float:
        return _log_determinant(self.innovations)


def _log_determinant(innovations: Innovations) -> float:
    return float(np.log(innovations.variances[innovations.variances != 0]).sum())


def smooth(plant: Plant, event: int, start: Start, levels: Levels) -> tuple[Innovations, Array]:
    noise, drifts = np.zeros(len(plant.states)), _LEAST_DRIFTS * _FACTOR ** np.array(levels)
    noise[np.isin(plant.states, (model.MORE_TM, model.MORE_EFD))] = drifts**2
    noise *= plant.events[event].period
    return smooth_event(start.copies, start.record, plant.states, start.covariance, noise)


class Fit:
    """`at` is the whole vector of parameters. `posteriors` has the likeliest first.

    `remaining` is the surprise that one more step would save.
    """

    def __init__(self, plant: Plant, prior: Prior) -> None:
        self.plant, self.parameters = plant, Parameters(plant.figures, prior, plant.events)
        self.spreads, self.alternatives = self.parameters.spreads, self.parameters.alternatives
        self.order, self.prior = self.parameters.order, prior
        self._mappings = [self.parameters.mapping(k) for k in range(len(plant.events))]
        size = len(self.spreads)
        self.trusted = Evidence(0.0, np.zeros(size), np.zeros((size, size)))
        self.posteriors = [Posterior.of(self.trusted, self.spreads)]
        self.at = self.posteriors[0].mode(self.order)
        self.filtered: dict[int, Filtered] = {}
        self._biases: dict[int, float] = {}
        self._first_slopes: dict[int, float] = {}
        self.remaining, self._felt = np.inf, self.spreads > 0

    @property
    def best(self) -> Posterior:
        return self.posteriors[0]

    @property
    def mean_square(self) -> float:
        """Of the whitened innovations, with the largest counted as in the fit."""
        used = sum(np.count_nonzero(own.innovations.variances) for own in self.filtered.values())
        return self._evidence(self.filtered).surprise(self.at) / used

    def take_in(self, events: Sequence[int]) -> "Fit":
        """Fit these events too, from where the fit stands."""
        self._felt = self.spreads > 0
        first = self._filter_all(self.at, dict.fromkeys(events, (_FIRST_LEVEL, _FIRST_LEVEL)))
        if first is None:
            raise NoFit
        self.filtered |= first
        self._biases |= dict.fromkeys(events, _FIRST_BIAS)
        # A figure that no frame feels, such as a limit that is never met, needs no lane.
        self._felt = np.diag(self._evidence(self.filtered).information) > 0
        self._felt |= np.arange(len(self.at)) >= self.parameters.figures
        # Far from the fit and with large walks, a new alternative may lead to a false minimum.
        holding = self.best.holding
        held = [alternative for alternative in self.alternatives if alternative in holding]
        self._descend(_FIRST_STEPS, held)
        self._choose_levels(events, are_new=True)
        for _ in range(_MOST_ROUNDS):
            self._descend(_MOST_STEPS, self.alternatives)
            if not self._choose_levels([*self.filtered], are_new=False):
                return self
        self._descend(_MOST_STEPS, self.alternatives)
        return self

    def given_figures(self, figures: Array) -> tuple[Array, Array]:
        """Return the whole vector with these figures, no omitted gains, and the rest to suit them.

        The rest, r, are the events' starts, the PMU's errors and the speed's factors. For the
        data's score s and information J, the figures f, and the prior's mean m and covariance P:

            r = m + (J_rr + P^-1)^-1 (s_r - J_rf f - J_rr m)

        Lest wrong figures hide in the starts and the errors, those stay within their intervals.
        Also returns the rest's standard deviations, given these figures.
        """
        fixed = len(figures) + OMITTED
        given, spreads = np.zeros(len(self.at)), self.spreads.copy()
        given[: len(figures)], spreads[:fixed] = figures, 0.0
        speed = self.parameters.speed_alternatives
        data = self._evidence(self.filtered).about(given)
        start = Posterior.of(data, spreads, self.best.holding & {*speed})
        posterior = likeliest(start, speed, spreads)[0]
        suited = given + posterior.mean

        mode, is_bounded = self.best.mode(self.order), np.arange(len(given)) >= fixed
        is_bounded[self.parameters.speed_factors] = False
        shift = shortened(suited - mode, BAND * self.best.deviations * is_bounded)
        return np.where(is_bounded, mode + shift, suited), posterior.deviations

    def of_event(self, event: int, whole: Array) -> Array:
        """Return the parameters of one event's model, from the whole vector."""
        return np.asarray(self._mappings[event] @ whole)

    def trusted_of(self, events: Sequence[int]) -> Evidence:
        """Their evidence, less what may be bias."""
        bias = _LEAST_BIAS + sum(self._biases[event] for event in events)
        data = self._evidence({event: self.filtered[event] for event in events})
        return data.with_bias(
            np.where(np.arange(len(self.at)) < self.parameters.figures, bias, 0.0)
        )

    def parts(self, seconds: float) -> list[Evidence]:
        """The evidence in stretches of that length."""
        parts = []
        for event, own in self.filtered.items():
            frames = len(own.innovations.values)
            count = max(round(frames * self.plant.events[event].period / seconds), 1)
            for stretch in np.array_split(np.arange(frames), count):
                some = Innovations._make(part[stretch] for part in own.innovations)
                parts.append(self._evidence_of(event, some, own.start.nudged, own.at))
        return parts

    def _descend(self, most_steps: int, alternatives: Sequence[Alternative]) -> None:
        for _ in range(most_steps):
            data = self._evidence(self.filtered)
            self.trusted = trusted = self.trusted_of([*self.filtered])
            self.posteriors = self._climbed(trusted, alternatives)
            step = self.best.mode(self.order) - self.at
            gain = self._cost(trusted, self.at) - self._cost(trusted, self.at + step)
            self.remaining = abs(gain)
            step *= _LONGEST_STEP / max(abs(step[: self.parameters.figures]).max(), _LONGEST_STEP)
            if self.remaining < _SETTLED or not self._take(step, data):
                return

    def _climbed(self, data: Evidence, alternatives: Sequence[Alternative]) -> list[Posterior]:
        """Return the better of two climbs: from the alternatives that hold, and without these.

        A climb lowers -2 log p(data, alternatives) by switching one or two alternatives at a time.
        Two wrong alternatives may make up for each other, so that neither can be dropped alone.
        """
        starts = dict.fromkeys([self.best.holding, self.best.holding - {*alternatives}])
        climbs = (
            likeliest(Posterior.of(data, self.spreads, holding), alternatives, self.spreads)
            for holding in starts
        )
        return min(climbs, key=lambda climb: climb[0].surprise)

    def _take(self, step: Array, data: Evidence) -> bool:
        """Or as much of it as costs no more than it should; say if that is any."""
        levels = {event: own.levels for event, own in self.filtered.items()}
        for _ in range(_MOST_HALVINGS):
            at = self.at + step
            most = max(self._cost(data, self.at), self._cost(data, at)) + _WORTH_A_LEVEL
            trial = self._filter_all(at, levels)
            if trial and self._cost(self._evidence(trial), at) < most:
                self.filtered, self.at = trial, at
                return True
            step = step / 2
        return False

    def _choose_levels(self, events: Sequence[int], are_new: bool) -> bool:
        """Climb to each event's likeliest levels, whatever the parameters; say if any changed."""
        changed = False
        for event in events:
            first = self.filtered[event]
            passes = self._climb_levels(event, are_new)
            changed |= self.filtered[event].levels != first.levels
            added = self.filtered[event].log_determinant - self._baseline(event, passes)
            self._biases[event] = _BIAS_OF_WALKS * added
        return changed

    def _climb_levels(self, event: int, is_new: bool) -> dict[Levels, Filtered]:
        """Give an event its likeliest levels. Return each pass of the filter that did not fail."""
        first = self.filtered[event]
        passes, surprises = {first.levels: first}, {first.levels: self._surprise(self.filtered)}
        tried = {first.levels}
        waiting = [(0, 0)] if is_new else [(0, 0), *_beside(first.levels)]
        while waiting := [levels for levels in dict.fromkeys(waiting) if levels not in tried]:
            tried.update(waiting)
            for levels in waiting:
                if trial := self._filter(event, first.start, first.at, levels):
                    passes[levels] = trial
                    surprises[levels] = self._surprise(self.filtered | {event: trial})
            best = min(surprises, key=surprises.__getitem__)
            self.filtered[event] = passes[best]
            waiting = [] if is_new and not any(best) else _beside(best)
        return passes

    def _baseline(self, event: int, passes: dict[Levels, Filtered]) -> float:
        """Return the log-determinant with the least walks that give one.

        A filter whose slopes ran away has one all the same, since its variances do not use them.
        """
        if (0, 0) in passes:
            return passes[0, 0].log_determinant
        start = self.filtered[event].start
        for level in range(_LEVELS):
            found = _log_determinant(smooth(self.plant, event, start, (level, level))[0])
            if np.isfinite(found):
                return found
        raise NoFit

    def _surprise(self, filtered: dict[int, Filtered]) -> float:
        """Return the surprise of all the data and their walks' levels, whatever the parameters."""
        found = self._climbed(self._evidence(filtered), self.parameters.speed_alternatives)[0]
        return found.surprise + sum(
            event.log_determinant + _WORTH_A_LEVEL * sum(event.levels)
            for event in filtered.values()
        )

    def _cost(self, data: Evidence, at: Array) -> float:
        free = self.best.spreads > 0
        free[self.parameters.speed_factors] = False  # 0 and 1 are equally likely
        distances = at[free] / self.best.spreads[free]
        return data.surprise(at) + float(distances @ distances)

    @staticmethod
    def _evidence(filtered: dict[int, Filtered]) -> Evidence:
        return reduce(add, (own.evidence for own in filtered.values()))

    def _filter_all(self, at: Array, levels: dict[int, Levels]) -> dict[int, Filtered] | None:
        """None if these parameters give no model."""
        own = np.array([self._mappings[event] @ at for event in levels])
        nudged = [np.flatnonzero(self._mappings[e] @ (self._felt * self.spreads)) for e in levels]
        try:
            starts = self.plant.starts([*levels], own, nudged)
        except NoRest:
            return None
        found = {}
        for event, start, row in zip(levels, starts, own, strict=True):
            if not (filtered := self._filter(event, start, row, levels[event])):
                return None
            found[event] = filtered
        return found

    def _filter(self, event: int, start: Start, at: Array, levels: Levels) -> Filtered | None:
        innovations = smooth(self.plant, event, start, levels)[0]
        with np.errstate(all="ignore"):
            evidence = self._evidence_of(event, innovations, start.nudged, at)
        largest = abs(innovations.slopes).max()
        first = self._first_slopes.setdefault(event, largest)
        if not (np.isfinite(evidence.constant) and largest <= _RUNAWAY * first):
            return None
        return Filtered(start, at, levels, innovations, evidence)

    def _evidence_of(self, event: int, found: Innovations, nudged: Indices, at: Array) -> Evidence:
        used = found.variances != 0
        slopes = found.slopes[used, 1 : 1 + len(nudged)] / NUDGE
        own = Evidence.of(found.values[used], slopes, at[nudged])
        return own.through(self._mappings[event][nudged])


def shortened(shift: Array, reach: Array) -> Array:
    """Scale a shift down until no entry is beyond its reach. A reach of zero sets no limit."""
    limited = reach > 0
    return np.asarray(shift / np.max(abs(shift[limited]) / reach[limited], initial=1.0))


def _beside(levels: Levels) -> list[Levels]:
    moves = ((-1, 0), (1, 0), (0, -1), (0, 1)) if any(levels) else ((1, 1),)
    pairs = ((levels[0] + tm, levels[1] + efd) for tm, efd in moves)
    return [pair for pair in pairs if min(pair) >= 0 and max(pair) < _LEVELS]
