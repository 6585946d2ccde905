"""Bayesian linear regression on a filter's whitened innovations, for a model's parameters.

Each parameter has a normal prior about zero. An `Alternative` is another prior for some of them,
which holds if the data favour it by more than its odds are against it (George and McCulloch's
spike and slab). A surprise is -2 log of a probability, up to a constant.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from numerics.products import Array

Indices = NDArray[np.int64]
Order = Sequence[tuple[int, int, float]]  # the second parameter less the first is at least this

PLAUSIBLE = 2 * np.log(20)  # a surprise this far above the least has odds of 1 to 20
_TIE = 1e-6  # of surprise; rounding must not switch an alternative that the data are silent on
_HUBER = 3.0  # standard deviations, beyond which an innovation counts less


@dataclass(frozen=True)
class Evidence:
    """The data's surprise as a quadratic: constant - 2 score' x + x' information x."""

    constant: float
    score: Array
    information: Array

    @classmethod
    def of(cls, innovations: Array, slopes: Array, at: Array) -> "Evidence":
        """From whitened innovations at some parameters, and the slopes of their predictions."""
        size = np.maximum(abs(innovations), _HUBER)
        weighted = slopes * (_HUBER / size)[:, None]
        loss = np.where(size > _HUBER, _HUBER * (2 * size - _HUBER), innovations**2).sum()
        score, information = weighted.T @ innovations, weighted.T @ slopes
        constant = loss + 2 * score @ at + at @ information @ at
        return cls(constant, score + information @ at, information)

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(
            self.constant + other.constant,
            self.score + other.score,
            self.information + other.information,
        )

    def about(self, centres: Array) -> "Evidence":
        """In terms of the parameters' distances from these values."""
        score = self.score - self.information @ centres
        return Evidence(self.surprise(centres), score, self.information)

    def through(self, mapping: Array) -> "Evidence":
        """In terms of other parameters, which this matrix turns into these."""
        return Evidence(self.constant, self.score @ mapping, mapping.T @ self.information @ mapping)

    def with_bias(self, spreads: Array) -> "Evidence":
        """If each entry of the score may be off by about so much; the constant is then void."""
        scales = 1 / np.sqrt(np.diag(self.information) + spreads**2 + 1e-12)
        variance = (self.information + np.diag(spreads**2)) * np.outer(scales, scales)
        scaled = np.linalg.solve(
            variance + 1e-12 * np.eye(len(scales)), np.diag(scales * spreads**2)
        )
        lost = scaled.T * scales  # so that parameters with no bias lose nothing to rounding
        information = self.information - lost @ self.information
        return Evidence(0.0, self.score - lost @ self.score, (information + information.T) / 2)

    def surprise(self, at: Array) -> float:
        return float(self.constant - 2 * self.score @ at + at @ self.information @ at)


@dataclass(frozen=True, eq=False)
class Alternative:
    name: str
    members: Indices
    spreads: Array
    odds: float
    centre: float = 0.0


@dataclass(frozen=True)
class Posterior:
    mean: Array
    covariance: Array
    spreads: Array  # of the prior, with the alternatives that hold
    holding: frozenset[Alternative]
    surprise: float  # of the data and of those alternatives, whatever the parameters

    @classmethod
    def of(
        cls, data: Evidence, spreads: Array, holding: frozenset[Alternative] = frozenset()
    ) -> "Posterior":
        """A parameter with no spread stays at zero."""
        spreads = spreads.copy()
        for alternative in holding:
            spreads[alternative.members] = alternative.spreads
        scales = np.outer(spreads, spreads)
        precision = data.information * scales + np.eye(len(spreads))
        covariance = np.linalg.inv(precision) * scales
        centres = _centres(holding, len(spreads))
        data = data.about(centres)
        shift = covariance @ data.score
        mean = centres + shift
        surprise = data.constant - shift @ data.score + np.linalg.slogdet(precision)[1]
        # A set's order differs between processes, and `fsum` does not depend on it.
        surprise -= 2 * math.fsum(math.log(alternative.odds) for alternative in holding)
        return cls(mean, covariance, spreads, holding, float(surprise))

    @property
    def centres(self) -> Array:
        """The prior's means, with the alternatives that hold."""
        return _centres(self.holding, len(self.mean))

    @property
    def deviations(self) -> Array:
        return np.sqrt(np.diag(self.covariance).clip(0))

    def switched(self, alternative: Alternative, usual: Array) -> "Posterior":
        """Switch that alternative on, or if it holds, go back to zero and the `usual` spreads.

        The ratio of the two priors is exp(-(x'A x - 2 b'x + k) / 2) over its members x, with a
        diagonal A. For their mean m and covariance C, and g = b - A m, the posterior moves by the
        gain C (I + A C)^-1 on g, as in a Kalman filter's update.
        """
        at, holds = alternative.members, alternative in self.holding
        spreads = self.spreads.copy()
        spreads[at] = usual[at] if holds else alternative.spreads
        new, old = spreads[at] ** -2.0, self.spreads[at] ** -2.0
        new_centre, old_centre = (0.0, alternative.centre) if holds else (alternative.centre, 0.0)
        mean, columns = self.mean[at], self.covariance[:, at]
        added = np.diag(new - old)
        inner = np.eye(len(at)) + added @ columns[at]
        pull = new * (new_centre - mean) - old * (old_centre - mean)
        gain = columns @ np.linalg.inv(inner)
        surprise = self.surprise + new @ (mean - new_centre) ** 2 - old @ (mean - old_centre) ** 2
        surprise -= pull @ gain[at] @ pull
        surprise += np.linalg.slogdet(inner)[1] + 2 * np.log(spreads[at] / self.spreads[at]).sum()
        return Posterior(
            self.mean + gain @ pull,
            self.covariance - gain @ added @ columns.T,
            spreads,
            self.holding ^ {alternative},
            float(surprise + (2 if holds else -2) * np.log(alternative.odds)),
        )

    def neighbours(
        self, alternatives: Sequence[Alternative], usual: Array
    ) -> Iterator["Posterior"]:
        """With one alternative more, one fewer, or one in the place of another."""
        fewer = [self.switched(own, usual) for own in alternatives if own in self.holding]
        yield from fewer
        for base in (self, *fewer):
            yield from (
                base.switched(own, usual) for own in alternatives if own not in self.holding
            )

    def given(self, rows: Array, values: Array) -> Array:
        """The mean, if these combinations of the parameters have these values."""
        columns = self.covariance @ rows.T
        pulls = np.linalg.lstsq(rows @ columns, values - rows @ self.mean, rcond=1e-13)[0]
        return np.asarray(self.mean + columns @ pulls)

    def mode(self, order: Order, zeros: Sequence[int] = ()) -> Array:
        """The likeliest parameters that keep the order, with some held at zero."""
        unit = np.eye(len(self.mean))
        rows, values, mode = [unit[k] for k in zeros], [0.0] * len(zeros), self.mean
        free = [(unit[high] - unit[low], least) for low, high, least in order]
        while True:
            mode = self.given(np.array(rows), np.array(values)) if rows else mode
            shortfalls = [least - row @ mode for row, least in free]
            if max(shortfalls, default=0) <= 1e-12:
                return np.where(unit[list(zeros)].any(axis=0), 0.0, mode)
            row, least = free.pop(int(np.argmax(shortfalls)))
            rows, values = [*rows, row], [*values, least]


def _centres(holding: frozenset[Alternative], size: int) -> Array:
    centres = np.zeros(size)
    for alternative in holding:
        centres[alternative.members] = alternative.centre
    return centres


def likeliest(
    start: Posterior, alternatives: Sequence[Alternative], usual: Array
) -> list[Posterior]:
    """The best choice of alternatives that a climb finds, and then its plausible neighbours."""
    visited = set()
    while True:
        visited.add(start.holding)
        others = [
            own
            for own in start.neighbours(alternatives, usual)
            if own.surprise < start.surprise + PLAUSIBLE
        ]
        others.sort(key=lambda own: own.surprise)
        is_better = others and others[0].surprise < start.surprise - _TIE
        if not is_better or others[0].holding in visited:
            return [start, *others]
        start = others[0]


def disagreement(parts: Sequence[Evidence], spreads: Array) -> Array:
    """How much further each parameter moves, as each part of the data is left out in turn, than
    it would if the model were right: a ratio of variances, from the jackknife.
    """
    size = len(spreads)
    if len(parts) < 2:
        return np.ones(size)
    scales = np.outer(spreads, spreads)
    precision = sum(part.information for part in parts) * scales + np.eye(size)
    variance, found, expected = np.diag(np.linalg.inv(precision)), np.zeros(size), np.zeros(size)
    mean = spreads * np.linalg.solve(precision, spreads * sum(part.score for part in parts))
    for part in parts:
        without = np.linalg.inv(precision - part.information * scales)
        found += (without @ (spreads * (part.score - part.information @ mean))) ** 2
        expected += np.diag(without) - variance
    # Where the data say next to nothing, both are next to nothing beside the variance.
    return np.asarray(1 + (found - expected) / np.maximum(expected, variance))
