"""Gauss-Newton steps on the posterior of a plant's unknowns, over one event or several."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from filters.regression import Alternative, NormalEquations, Posterior, search_alternatives
from gridsweep.calibration.fitting.copies import Plant
from gridsweep.calibration.fitting.kernel import OMITTED
from gridsweep.calibration.fitting.likelihood import Filtered, Likelihood, NoFit, summed
from gridsweep.calibration.fitting.unknowns import Prior, Unknowns
from gridsweep.calibration.fitting.walks import FIRST_SCALES, SCALE_PENALTY, choose_walks
from numerics.arrays import Array
from numerics.chi_square import BAND

# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
# The slopes follow noise that the walks have taken up, which biases each parameter's score.
_LEAST_BIAS = 3.0  # that is allowed for in any case
_BIAS_OF_WALKS = 0.25  # and for each event, this share of what they add to the log-determinant
_FIRST_BIAS = 10.0  # for an event whose walks have not been chosen yet
_LONGEST_STEP = 0.4  # of a parameter's logarithm
_SETTLED = 1.0  # of deviance that a step would save
_TOLERATED_RISE = 4.0  # of deviance in a step, since the slopes are not quite the cost's
_FIRST_STEPS = 3  # before a new event's walks are chosen
_MOST_STEPS = 12  # in a round
_MOST_HALVINGS = 4  # of a step
_MOST_ROUNDS = 3  # of steps, and then a choice of walks


class Fit:
    """Minimises the data's deviance plus sum((unknown / spread)^2), and chooses the alternatives.

    Attributes:
        at: the whole vector of `unknowns`, where the fit stands.
        filtered: each event that has been taken in, filtered there.
        trusted: their normal equations, less what may be bias.
        posteriors: for each plausible choice of alternatives, the likeliest first.
        remaining: the deviance that one more step would save.
    """

    def __init__(self, plant: Plant, prior: Prior) -> None:
        self.plant = plant
        self.prior = prior
        self.unknowns = Unknowns(plant.parameters, prior, plant.events)
        self.likelihood = Likelihood(plant, self.unknowns)
        self.spreads = self.unknowns.spreads
        size = len(self.spreads)
        self.trusted = NormalEquations(0.0, np.zeros(size), np.zeros((size, size)))
        self.posteriors = [Posterior.of(self.trusted, self.spreads)]
        self.at = self.mode
        self.filtered: dict[int, Filtered] = {}
        self.remaining = np.inf
        self._biases: dict[int, float] = {}  # by event
        self._needs_slope = self.spreads > 0

    @property
    def best(self) -> Posterior:
        return self.posteriors[0]

    @property
    def mode(self) -> Array:
        """The likeliest unknowns that keep the parameters' order."""
        return self.best.mode(self.unknowns.order)

    @property
    def mean_square(self) -> float:
        """The mean of Huber's loss over the whitened innovations; 1 for a right model."""
        events = self.filtered.values()
        count = sum(np.count_nonzero(event.innovations.variances) for event in events)
        return summed(events).deviance(self.at) / count

    def take_in(self, events: Sequence[int]) -> "Fit":
        """Fit these events too, from where the fit stands."""
        is_free = self.spreads > 0
        first = self.likelihood.filter_events(self.at, dict.fromkeys(events, FIRST_SCALES), is_free)
        if first is None:
            raise NoFit
        self.filtered |= first
        self._biases |= dict.fromkeys(events, _FIRST_BIAS)
        # A parameter that no frame feels, such as a limit that is never met, needs no lane.
        is_felt = np.diag(summed(self.filtered.values()).information) > 0
        self._needs_slope = is_free & (is_felt | ~self.unknowns.is_parameter)

        # Far from the fit and with large walks, a new alternative may lead to a false minimum.
        alternatives = self.unknowns.alternatives
        self._descend(_FIRST_STEPS, [other for other in alternatives if other in self.best.active])
        self._choose_walks(events, are_new=True)
        for _ in range(_MOST_ROUNDS):
            self._descend(_MOST_STEPS, alternatives)
            if not self._choose_walks([*self.filtered], are_new=False):
                return self
        self._descend(_MOST_STEPS, alternatives)
        return self

    def given_parameters(self, changes: Array) -> tuple[Array, Array]:
        """Return the whole vector with these parameters, no omitted gains, and the rest to suit.

        The rest, r, are the events' starts, the PMU's errors and the speed's factors. For the
        data's score s and information J, the parameters f, and the prior's mean m and covariance P:

            r = m + (J_rr + P^-1)^-1 (s_r - J_rf f - J_rr m)

        Lest wrong parameters hide in the starts and the errors, those stay within their intervals.
        Also returns the rest's standard deviations, given these parameters.
        """
        given = np.zeros(len(self.at))
        given[: len(changes)] = changes
        is_rest = np.arange(len(given)) >= len(changes) + OMITTED
        spreads = self.spreads * is_rest
        speed = self.unknowns.speed_alternatives
        data = summed(self.filtered.values()).centred_at(given)
        start = Posterior.of(data, spreads, self.best.active & {*speed})
        posterior = search_alternatives(start, speed, spreads)[0]
        suited = given + posterior.mean

        is_bounded = is_rest.copy()
        is_bounded[self.unknowns.speed_factors] = False
        mode = self.mode
        shift = shortened(suited - mode, BAND * self.best.deviations * is_bounded)
        return np.where(is_bounded, mode + shift, suited), posterior.deviations

    def trusted_of(self, events: Sequence[int]) -> NormalEquations:
        """Return some events' normal equations, less what may be bias."""
        bias = _LEAST_BIAS + sum(self._biases[event] for event in events)
        data = summed(self.filtered[event] for event in events)
        return data.with_bias(np.where(self.unknowns.is_parameter, bias, 0.0))

    def in_stretches(self, seconds: float) -> list[NormalEquations]:
        """Split all events' normal equations into those of stretches of about that length."""
        return [
            stretch
            for event, filtered in self.filtered.items()
            for stretch in self.likelihood.in_stretches(event, filtered, seconds)
        ]

    def _descend(self, most_steps: int, alternatives: Sequence[Alternative]) -> None:
        """Step towards the posterior's mode, each time with the best of these alternatives."""
        for _ in range(most_steps):
            self.trusted = self.trusted_of([*self.filtered])
            self.posteriors = self._best_alternatives(self.trusted, alternatives)
            step = self.mode - self.at
            saved = self._cost(self.trusted, self.at) - self._cost(self.trusted, self.at + step)
            self.remaining = abs(saved)
            longest = abs(step[self.unknowns.is_parameter]).max()
            step *= _LONGEST_STEP / max(longest, _LONGEST_STEP)
            if self.remaining < _SETTLED or not self._line_search(step):
                return

    def _best_alternatives(
        self, data: NormalEquations, alternatives: Sequence[Alternative]
    ) -> list[Posterior]:
        """Return the better of two searches: from the active alternatives, and without these.

        A search lowers -2 log p(data, alternatives) by switching one or two alternatives at a time.
        Two wrong alternatives may make up for each other, so that neither can be dropped alone.
        """
        starts = dict.fromkeys([self.best.active, self.best.active - {*alternatives}])
        searches = (
            search_alternatives(
                Posterior.of(data, self.spreads, active), alternatives, self.spreads
            )
            for active in starts
        )
        return min(searches, key=lambda posteriors: posteriors[0].deviance)

    def _line_search(self, step: Array) -> bool:
        """Halve the step until the cost is no more than expected. Return whether one was taken."""
        data = summed(self.filtered.values())
        scales = {event: filtered.scales for event, filtered in self.filtered.items()}
        for _ in range(_MOST_HALVINGS):
            at = self.at + step
            limit = max(self._cost(data, self.at), self._cost(data, at)) + _TOLERATED_RISE
            trial = self.likelihood.filter_events(at, scales, self._needs_slope)
            if trial and self._cost(summed(trial.values()), at) < limit:
                self.filtered = trial
                self.at = at
                return True
            step = step / 2
        return False

    def _cost(self, data: NormalEquations, at: Array) -> float:
        """Return the deviance of the data and of the prior, with the active alternatives."""
        counted = self.best.spreads > 0
        counted[self.unknowns.speed_factors] = False  # 0 and 1 are equally likely
        distances = at[counted] / self.best.spreads[counted]
        return data.deviance(at) + float(distances @ distances)

    def _choose_walks(self, events: Sequence[int], are_new: bool) -> bool:
        """Give each event its likeliest walks, and the bias of those. Say if any changed."""
        changed = False
        for event in events:
            current = self.filtered[event]
            deviance = partial(self._marginal_deviance, event)
            chosen = choose_walks(self.likelihood, event, current, deviance, are_new)
            changed |= chosen.filtered.scales != current.scales
            self.filtered[event] = chosen.filtered
            self._biases[event] = _BIAS_OF_WALKS * chosen.added
        return changed

    def _marginal_deviance(self, event: int, trial: Filtered) -> float:
        """Return -2 log p(data, walks), whatever the unknowns, with a trial for one event."""
        events = (self.filtered | {event: trial}).values()
        posterior = self._best_alternatives(summed(events), self.unknowns.speed_alternatives)[0]
        of_walks = (other.log_determinant + SCALE_PENALTY * sum(other.scales) for other in events)
        return posterior.deviance + sum(of_walks)


def shortened(shift: Array, reach: Array) -> Array:
    """Scale a shift down until no entry is beyond its reach. A reach of zero sets no limit."""
    limited = reach > 0
    return np.asarray(shift / np.max(abs(shift[limited]) / reach[limited], initial=1.0))
