"""What a fit says of each figure: its interval, whether it is determined, and what to write."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from filters.regression import Indices, Posterior, disagreement
from models.operating_point import Array
from numerics.chi_square import BAND
from pipeline.calibration.fitting.copies import Plant
from pipeline.calibration.fitting.fit import Fit, shortened
from pipeline.calibration.fitting.kernel import OMITTED

# These constants were set by trial; see "How the defaults were chosen" in docs/filters.md.
NARROWED = 0.8  # of the prior's width, which takes a third off the variance
_BY_CHANCE = 3.0  # standard deviations
_STRETCH = 1.0  # seconds of data that are left out at a time
# No figure is known better than this, since simulators that take the same figures differ.
_MACHINE_FLOOR, _CONTROLLER_FLOOR = 0.003, 0.02
_BOW_ERROR = 0.15  # of what the voltage's bow between frames is worth in inertia


@dataclass(frozen=True)
class Intervals:
    """Each is a change of a figure's logarithm."""

    likeliest: Array
    low: Array
    high: Array
    determined: NDArray[np.bool_]
    written: Array  # zero unless it is determined
    covariance: Array

    @property
    def rule_out_the_stated(self) -> bool:
        """Whether some figure is further off than chance would put any of a plant's."""
        middle, deviations = (self.high + self.low) / 2, (self.high - self.low) / (2 * BAND)
        return bool((abs(middle) > _BY_CHANCE * deviations).any())

    def about_the_stated(self) -> "Intervals":
        """Return the same intervals, with the stated figures as the likeliest and the written."""
        return replace(self, likeliest=0 * self.likeliest, written=0 * self.written)

    @classmethod
    def of_prior(cls, spreads: Array) -> "Intervals":
        zeros, reach = np.zeros(len(spreads)), BAND * spreads
        return cls(zeros, -reach, reach, zeros > 0, zeros, np.diag(spreads**2))

    @classmethod
    def candidates(cls, fit: Fit) -> tuple["Intervals", "Intervals"]:
        """Return the hull of the intervals of all plausible choices of alternatives.

        It comes twice: with the likeliest figures as the written ones, and with the likeliest given
        that the undetermined ones stay as stated.
        """
        best, figures = fit.best, fit.plant.figures.figures
        count, spreads = len(figures), fit.spreads[: len(figures)]
        mode, widening = best.mode(fit.order), _widening(fit)
        floors = np.minimum(_floors(fit.plant), spreads)

        def edges(own: Posterior) -> Array:
            variance = (np.diag(own.covariance) * widening)[:count]
            floored = np.maximum(
                variance, np.minimum(variance + floors**2, own.spreads[:count] ** 2)
            )
            centre = (mode + own.mean - best.mean)[:count]
            return np.array([centre - BAND * np.sqrt(floored), centre + BAND * np.sqrt(floored)])

        found = np.array([edges(own) for own in fit.posteriors])
        low, high = found[:, 0].min(axis=0), found[:, 1].max(axis=0)
        deviations = (high - low) / (2 * BAND)
        is_refuted = (low > 0) | (high < 0)
        determined = deviations < NARROWED * np.where(is_refuted, best.spreads[:count], spreads)
        determined &= fit.prior.chosen

        scale = deviations / np.where(spreads > 0, best.deviations[:count], 1)
        covariance = best.covariance[:count, :count] * np.outer(scale, scale)
        kept = np.flatnonzero((deviations >= NARROWED * spreads) & ~is_refuted & (spreads > 0))

        def writing(changes: Array) -> "Intervals":
            written = _in_order(changes, covariance, determined, fit)
            reported = np.where(determined, written, mode[:count])
            hull = np.minimum(low, reported), np.maximum(high, reported)
            return cls(mode[:count], *hull, determined, written, covariance)

        shift = _shift_for(kept, fit, deviations * determined)
        return writing(mode[:count]), writing(mode[:count] + shift)


def narrowed_by(fit: Fit, event: int) -> NDArray[np.bool_]:
    """The figures that this event alone would determine."""
    count = fit.parameters.figures
    deviations = Posterior.of(fit.trusted_of([event]), fit.spreads).deviations
    return np.asarray(deviations[:count] < NARROWED * fit.spreads[:count])


def _floors(plant: Plant) -> Array:
    is_machine = [figure.part == "machine" for figure in plant.figures.figures]
    floors = np.where(is_machine, _MACHINE_FLOOR, _CONTROLLER_FLOOR)
    period = max(event.period for event in plant.events)
    floors[0] += _BOW_ERROR * (plant.swing * period) ** 2 / 12  # H comes first
    return floors


def _widening(fit: Fit) -> Array:
    """A factor on each variance, for innovations that are too large, or parts that disagree."""
    centres = fit.best.centres
    by_parts = [
        disagreement([part.about(centres) for part in fit.parts(seconds)], fit.best.spreads)
        for seconds in (_STRETCH, np.inf)
    ]
    return np.asarray(np.maximum(np.max(by_parts, axis=0), max(fit.mean_square, 1.0)))


def _shift_for(kept: Indices, fit: Fit, reach: Array) -> Array:
    """Return how the figures' likeliest values move, given that the `kept` ones stay as stated.

    The fit moves all figures together, and gives T_m and E_fd small extra responses. A written file
    has only some of the first and none of the second, and they may have made up for each other. For
    the posterior's mean m and covariance C, and those parameters k that go back to zero:

        shift = -C[:, k] C[k, k]^-1 m[k]

    The shift is shortened until no figure with a `reach` moves further than that.
    """
    count = fit.parameters.figures
    omitted = count + np.flatnonzero(fit.spreads[count : count + OMITTED])
    shift = (fit.best.mode(fit.order, [*kept, *omitted]) - fit.best.mode(fit.order))[:count]
    return shortened(shift, reach)


def _in_order(mode: Array, covariance: Array, determined: NDArray[np.bool_], fit: Fit) -> Array:
    """The determined figures, moved as little as keeps their order beside the stated others."""
    order = [pair for pair in fit.order if determined[pair[0]] or determined[pair[1]]]
    variances = np.diag(np.diag(covariance) * determined)
    return Posterior(mode * determined, variances, mode, frozenset(), 0.0).mode(order)
