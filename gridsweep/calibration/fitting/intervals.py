"""What a fit says of each parameter: its interval, whether it is determined, and what to write."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from filters.regression import Posterior, jackknife_ratios
from gridsweep.calibration.fitting.copies import Plant
from gridsweep.calibration.fitting.fit import Fit, shortened
from gridsweep.calibration.fitting.kernel import OMITTED
from gridsweep.calibration.variables import TRADES_OFF
from numerics.arrays import Array, Indices, Mask
from numerics.chi_square import BAND

# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
NARROWED = 0.8  # of the prior's width, which takes a third off the variance
_UNKNOWN = 1.0  # the spread of a parameter of which nothing is stated
_BY_CHANCE = 3.0  # standard deviations
_STRETCH = 1.0  # seconds of data that are left out at a time
# No parameter is known to a smaller share, since simulators that take the same values differ.
_MACHINE_FLOOR = 0.003
_CONTROLLER_FLOOR = 0.02
_BOW_ERROR = 0.15  # of what the voltage's bow between frames is worth in inertia


@dataclass(frozen=True)
class Intervals:
    """Changes of the parameters' logarithms, each (parameter,), and their covariance."""

    likeliest: Array
    low: Array  # the ends of a 95% interval
    high: Array
    determined: Mask  # the data have narrowed it, and it may be written
    written: Array  # zero unless it is determined
    covariance: Array

    @property
    def rule_out_the_stated(self) -> bool:
        """Whether some parameter is further off than chance would put any of a plant's."""
        middle = (self.high + self.low) / 2
        deviations = (self.high - self.low) / (2 * BAND)
        return bool((abs(middle) > _BY_CHANCE * deviations).any())

    def about_the_stated(self) -> "Intervals":
        """Return the same intervals, with the stated values as the likeliest and the written."""
        return replace(self, likeliest=0 * self.likeliest, written=0 * self.written)

    @classmethod
    def of_prior(cls, spreads: Array) -> "Intervals":
        """Return what is known without any data."""
        zeros = np.zeros(len(spreads))
        return cls(
            likeliest=zeros,
            low=-BAND * spreads,
            high=BAND * spreads,
            determined=np.zeros(len(spreads), bool),
            written=zeros,
            covariance=np.diag(spreads**2),
        )

    @classmethod
    def candidates(cls, fit: Fit) -> tuple["Intervals", "Intervals"]:
        """Return a fit's intervals twice, with two choices of what to write.

        The first writes the likeliest values. The second writes the likeliest given that the
        undetermined parameters stay as stated.
        """
        count, best = fit.unknowns.parameter_count, fit.best
        spreads = fit.spreads[:count]
        mode = fit.mode[:count]
        low, high = _hull(fit, mode)
        deviations = (high - low) / (2 * BAND)
        is_refuted = (low > 0) | (high < 0)
        # A gross error is measured against the wide prior that allowed for it.
        widest = NARROWED * np.where(is_refuted, best.spreads[:count], spreads)
        determined = deviations * _without_neighbours_priors(fit) < widest
        determined &= fit.prior.chosen & ~_trades_off_with_a_neighbour(fit)
        # The best posterior's correlations, with the intervals' widths.
        scale = deviations / np.where(spreads > 0, best.deviations[:count], 1)
        covariance = best.covariance[:count, :count] * np.outer(scale, scale)

        def writing(changes: Array) -> "Intervals":
            written = _in_order(changes, covariance, determined, fit)
            reported = np.where(determined, written, mode)
            return cls(
                likeliest=mode,
                low=np.minimum(low, reported),
                high=np.maximum(high, reported),
                determined=determined,
                written=written,
                covariance=covariance,
            )

        is_unmoved = (deviations >= NARROWED * spreads) & ~is_refuted
        is_unmoved |= (deviations < widest) & ~determined & fit.prior.chosen
        unmoved = np.flatnonzero(is_unmoved & (spreads > 0))
        shift = _shift_for(unmoved, fit, deviations * determined)
        return writing(mode), writing(mode + shift)


def narrows_any(fit: Fit, event: int) -> bool:
    """Say whether this event alone would determine a parameter, or a mean over several units."""
    count = fit.unknowns.parameter_count
    rows = np.vstack([np.eye(count), *fit.plant.parameters.means().values()])
    covariance = Posterior.of(fit.trusted_of([event]), fit.spreads).covariance[:count, :count]
    variances = np.einsum("ij,ij->i", rows @ covariance, rows)
    return bool((variances < NARROWED**2 * rows**2 @ fit.spreads[:count] ** 2).any())


class Means(NamedTuple):
    """Changes of the logarithms of `PlantParameters.means`, each (mean,)."""

    likeliest: Array
    low: Array
    high: Array
    determined: Mask

    @classmethod
    def of(cls, fit: Fit, has_doubts: bool) -> "Means":
        """Find the intervals as `_hull` does, each widened as the most widened of its members."""
        count = fit.unknowns.parameter_count
        rows = np.reshape([*fit.plant.parameters.means().values()], (-1, count))
        prior = np.sqrt(rows**2 @ fit.spreads[:count] ** 2)
        if has_doubts or not len(rows):
            return cls(0 * prior, -BAND * prior, BAND * prior, np.zeros(len(rows), bool))
        widening = np.max((rows > 0) * _widening(fit)[:count], axis=1)
        floors = rows @ np.minimum(_floors(fit.plant), fit.spreads[:count])
        likeliest = rows @ fit.mode[:count]
        ends = []
        for posterior in fit.posteriors:
            variances = np.einsum("ij,ij->i", rows @ posterior.covariance[:count, :count], rows)
            reach = BAND * np.sqrt(variances * widening + floors**2)
            centre = likeliest + rows @ (posterior.mean - fit.best.mean)[:count]
            ends += [centre - reach, centre + reach]
        low, high = np.min(ends, axis=0), np.max(ends, axis=0)
        return cls(likeliest, low, high, high - low < 2 * BAND * NARROWED * prior)


def _units_of(fit: Fit) -> Indices:
    return np.array([parameter.unit for parameter in fit.plant.parameters.parameters])


def _trades_off_with_a_neighbour(fit: Fit) -> Mask:
    """Say which parameters are closely correlated with one of another unit."""
    count, units = fit.unknowns.parameter_count, _units_of(fit)
    deviations = fit.best.deviations[:count]
    is_tied = abs(fit.best.covariance[:count, :count]) > TRADES_OFF * np.outer(
        deviations, deviations
    )
    return np.asarray((is_tied & np.not_equal.outer(units, units)).any(axis=1))


def _without_neighbours_priors(fit: Fit) -> Array:
    """Return how much wider each interval would be, if the other units' parameters were unknown.

    Where the data show only a sum, each term is narrowed by what is stated of the others alone.
    """
    units = _units_of(fit)
    factors = np.ones(len(units))
    best = fit.best
    for unit in range(units.max() + 1) if units.any() else ():
        spreads = best.spreads.copy()
        others = np.flatnonzero((units != unit) & (fit.spreads[: len(units)] > 0))
        spreads[others] = np.maximum(spreads[others], _UNKNOWN)
        mine = np.flatnonzero((units == unit) & (best.deviations[: len(units)] > 0))
        factors[mine] = Posterior.of(fit.trusted, spreads).deviations[mine] / best.deviations[mine]
    return factors


def _hull(fit: Fit, mode: Array) -> tuple[Array, Array]:
    """Return the ends of intervals that hold those of every plausible choice of alternatives.

    Each is its centre -+ 1.96 sqrt(w C_ii + floor^2), for the `_widening` w. The floor takes no
    interval beyond its prior's.
    """
    count = len(mode)
    widening = _widening(fit)[:count]
    floors = np.minimum(_floors(fit.plant), fit.spreads[:count])
    lows, highs = [], []
    for posterior in fit.posteriors:
        variance = np.diag(posterior.covariance)[:count] * widening
        floored = np.minimum(variance + floors**2, posterior.spreads[:count] ** 2)
        reach = BAND * np.sqrt(np.maximum(variance, floored))
        centre = mode + posterior.mean[:count] - fit.best.mean[:count]
        lows.append(centre - reach)
        highs.append(centre + reach)
    return np.min(lows, axis=0), np.max(highs, axis=0)


def _floors(plant: Plant) -> Array:
    """Return the least error of each parameter.

    A straight line between frames misses (swing T)^2 / 12 of a swing, which passes for inertia.
    """
    is_machine = [parameter.part == "machine" for parameter in plant.parameters.parameters]
    floors = np.where(is_machine, _MACHINE_FLOOR, _CONTROLLER_FLOOR)
    period = max(event.period for event in plant.events)
    for place, swing in zip(plant.parameters.places, plant.model.swings, strict=False):
        floors[place.start] += _BOW_ERROR * (swing * period) ** 2 / 12  # H comes first
    return floors


def _widening(fit: Fit) -> Array:
    """Return a factor of at least 1 on each variance, for a model that is not quite right.

    It is the larger of the innovations' mean square, and of the jackknife's ratios for leaving
    out each second of data, and each event.
    """
    ratios = []
    for seconds in (_STRETCH, np.inf):
        parts = [part.centred_at(fit.best.centres) for part in fit.in_stretches(seconds)]
        ratios.append(jackknife_ratios(parts, fit.best.spreads))
    return np.asarray(np.maximum(np.max(ratios, axis=0), max(fit.mean_square, 1.0)))


def _shift_for(unmoved: Indices, fit: Fit, reach: Array) -> Array:
    """Return how the likeliest values move, given that the `unmoved` parameters stay as stated.

    The fit moves all parameters together, and gives T_m and E_fd small extra responses. A written
    file has only some of the first and none of the second, and they may have made up for each
    other. For the posterior's mean m and covariance C, and the unknowns k that go back to zero:

        shift = -C[:, k] C[k, k]^-1 m[k]

    The shift is shortened until no parameter with a `reach` moves further than that.
    """
    count = fit.unknowns.parameter_count
    omitted = count + np.flatnonzero(fit.spreads[count : count + OMITTED])
    shift = fit.best.mode(fit.unknowns.order, zeros=[*unmoved, *omitted]) - fit.mode
    return shortened(shift[:count], reach)


def _in_order(changes: Array, covariance: Array, determined: Mask, fit: Fit) -> Array:
    """Keep the determined changes, moved as little as keeps their order among the stated ones."""
    order = [pair for pair in fit.unknowns.order if determined[pair[0]] or determined[pair[1]]]
    variances = np.diag(np.diag(covariance) * determined)
    independent = Posterior(changes * determined, variances, changes, frozenset(), deviance=0.0)
    return independent.mode(order)
