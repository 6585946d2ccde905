"""Bayesian linear regression on a filter's whitened innovations, for a model's parameters x.

Each parameter has a normal prior about zero. An `Alternative` is another prior for some of them,
which is active if the data favour it by more than its odds are against it (the spike and slab of
George and McCulloch, 1993). A deviance is -2 log of a probability, up to a constant.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from numerics.arrays import Array, Indices

Order = Sequence[tuple[int, int, float]]  # the second parameter less the first is at least this

PLAUSIBLE = 2 * np.log(20)  # a deviance this far above the least has odds of 1 to 20
_TIE = 1e-6  # of deviance; rounding must not switch an alternative that the data are silent on
_HUBER = 3.0  # standard deviations, beyond which an innovation counts less


@dataclass(frozen=True)
class NormalEquations:
    """The data's deviance as a quadratic: D(x) = constant - 2 score' x + x' information x."""

    constant: float
    score: Array  # (parameter,)
    information: Array  # (parameter, parameter)

    @classmethod
    def of(cls, innovations: Array, slopes: Array, at: Array) -> "NormalEquations":
        """Linearise whitened innovations as e(x) = e - G (x - a), with Huber's loss on each.

        With Huber's weights W = diag(min(1, c / |e|)):

            information = G'W G,        score = G'W e + information a

        Args:
            innovations: e, (row,).
            slopes: G, (row, parameter), those of the predictions.
            at: a, (parameter,).
        """
        sizes = np.maximum(abs(innovations), _HUBER)
        loss = np.where(sizes > _HUBER, _HUBER * (2 * sizes - _HUBER), innovations**2).sum()
        weighted = slopes * (_HUBER / sizes)[:, None]
        score = weighted.T @ innovations
        information = weighted.T @ slopes
        constant = loss + 2 * score @ at + at @ information @ at
        return cls(constant, score + information @ at, information)

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(
            self.constant + other.constant,
            self.score + other.score,
            self.information + other.information,
        )

    def deviance(self, at: Array) -> float:
        """Return D(x)."""
        return float(self.constant - 2 * self.score @ at + at @ self.information @ at)

    def centred_at(self, centres: Array) -> "NormalEquations":
        """Return the equations for z, where x = centres + z."""
        score = self.score - self.information @ centres
        return NormalEquations(self.deviance(centres), score, self.information)

    def mapped(self, mapping: Array) -> "NormalEquations":
        """Return the equations for z, where x = mapping z."""
        information = mapping.T @ self.information @ mapping
        return NormalEquations(self.constant, self.score @ mapping, information)

    def with_bias(self, spreads: Array) -> "NormalEquations":
        """Return what is left of the equations if each entry of the score may be off by so much.

        The score is J x plus noise of covariance J. With a bias of covariance B = diag(spreads^2)
        besides, both J and the score are multiplied by I - B (J + B)^-1. The constant is void.
        """
        scales = 1 / np.sqrt(np.diag(self.information) + spreads**2 + 1e-12)  # for conditioning
        covariance = (self.information + np.diag(spreads**2)) * np.outer(scales, scales)
        regular = covariance + 1e-12 * np.eye(len(scales))
        # B (J + B)^-1, in a form in which parameters with no bias lose nothing to rounding.
        lost = np.linalg.solve(regular, np.diag(scales * spreads**2)).T * scales
        information = self.information - lost @ self.information
        score = self.score - lost @ self.score
        return NormalEquations(0.0, score, (information + information.T) / 2)


@dataclass(frozen=True, eq=False)
class Alternative:
    """Another normal prior for some `members`, and the odds that it is the right one."""

    name: str
    members: Indices
    spreads: Array
    odds: float
    centre: float = 0.0


@dataclass(frozen=True)
class Posterior:
    """The parameters' normal posterior, given that just the `active` alternatives hold.

    Attributes:
        spreads: the prior's standard deviations, with those alternatives.
        deviance: -2 log p(data, those alternatives), whatever the parameters.
    """

    mean: Array
    covariance: Array
    spreads: Array
    active: frozenset[Alternative]
    deviance: float

    @classmethod
    def of(
        cls, data: NormalEquations, spreads: Array, active: frozenset[Alternative] = frozenset()
    ) -> "Posterior":
        """Combine the data with a prior. A parameter with no spread stays at zero.

        For the prior's means c and spreads S, and the data's J, score s and deviance D at c:

            C = S (I + S J S)^-1 S,        mean = c + C s
            deviance = D - s'C s + log det(I + S J S) - 2 sum of log odds
        """
        spreads = spreads.copy()
        for alternative in active:
            spreads[alternative.members] = alternative.spreads
        centres = _centres(active, len(spreads))
        data = data.centred_at(centres)
        scales = np.outer(spreads, spreads)
        precision = data.information * scales + np.eye(len(spreads))
        covariance = np.linalg.inv(precision) * scales
        shift = covariance @ data.score
        deviance = data.constant - shift @ data.score + np.linalg.slogdet(precision)[1]
        # A set's order differs between processes, and `fsum` does not depend on it.
        deviance -= 2 * math.fsum(math.log(alternative.odds) for alternative in active)
        return cls(centres + shift, covariance, spreads, active, float(deviance))

    @property
    def centres(self) -> Array:
        """The prior's means, with the active alternatives."""
        return _centres(self.active, len(self.mean))

    @property
    def deviations(self) -> Array:
        """The posterior's standard deviations."""
        return np.sqrt(np.diag(self.covariance).clip(0))

    def switched(self, alternative: Alternative, usual: Array) -> "Posterior":
        """Switch an alternative on; or if it is active, go back to zero and the `usual` spreads.

        The ratio of the two priors is exp(-(x'A x - 2 b'x + k) / 2) over its members x, with a
        diagonal A. For their mean m and covariance C, and g = b - A m, the posterior moves by the
        gain C (I + A C)^-1 on g, as in a Kalman filter's update.
        """
        members = alternative.members
        was_active = alternative in self.active
        spreads = self.spreads.copy()
        spreads[members] = usual[members] if was_active else alternative.spreads
        new_precision = spreads[members] ** -2.0
        old_precision = self.spreads[members] ** -2.0
        from_new = self.mean[members] - (0.0 if was_active else alternative.centre)
        from_old = self.mean[members] - (alternative.centre if was_active else 0.0)

        a = np.diag(new_precision - old_precision)
        g = old_precision * from_old - new_precision * from_new
        columns = self.covariance[:, members]
        inner = np.eye(len(members)) + a @ columns[members]
        gain = columns @ np.linalg.inv(inner)

        deviance = self.deviance + new_precision @ from_new**2 - old_precision @ from_old**2
        deviance -= g @ gain[members] @ g
        log_widening = np.log(spreads[members] / self.spreads[members]).sum()
        deviance += np.linalg.slogdet(inner)[1] + 2 * log_widening
        deviance += (2 if was_active else -2) * np.log(alternative.odds)
        return Posterior(
            mean=self.mean + gain @ g,
            covariance=self.covariance - gain @ a @ columns.T,
            spreads=spreads,
            active=self.active ^ {alternative},
            deviance=float(deviance),
        )

    def neighbours(
        self, alternatives: Sequence[Alternative], usual: Array
    ) -> Iterator["Posterior"]:
        """Yield the posteriors with one alternative fewer, one more, or one in another's place."""
        fewer = [self.switched(other, usual) for other in alternatives if other in self.active]
        inactive = [other for other in alternatives if other not in self.active]
        yield from fewer
        for base in (self, *fewer):
            yield from (base.switched(other, usual) for other in inactive)

    def given(self, rows: Array, values: Array) -> Array:
        """Return the mean given that R x = v, which is m + C R' (R C R')^+ (v - R m)."""
        columns = self.covariance @ rows.T
        multipliers = np.linalg.lstsq(rows @ columns, values - rows @ self.mean, rcond=1e-13)[0]
        return np.asarray(self.mean + columns @ multipliers)

    def mode(self, order: Order, zeros: Sequence[int] = ()) -> Array:
        """Return the likeliest parameters that keep the order, with some held at zero.

        The pair that is furthest out of order is held at its limit, until none is out of order.
        """
        unit = np.eye(len(self.mean))
        rows = [unit[k] for k in zeros]
        values = [0.0] * len(zeros)
        free = [(unit[high] - unit[low], least) for low, high, least in order]
        while True:
            mode = self.given(np.array(rows), np.array(values)) if rows else self.mean
            shortfalls = [least - row @ mode for row, least in free]
            if max(shortfalls, default=0) <= 1e-12:
                return np.where(unit[list(zeros)].any(axis=0), 0.0, mode)
            row, least = free.pop(int(np.argmax(shortfalls)))
            rows.append(row)
            values.append(least)


def _centres(active: frozenset[Alternative], size: int) -> Array:
    centres = np.zeros(size)
    for alternative in active:
        centres[alternative.members] = alternative.centre
    return centres


def search_alternatives(
    start: Posterior, alternatives: Sequence[Alternative], usual: Array
) -> list[Posterior]:
    """Go to the best of the `neighbours` until none is better.

    Returns the last posterior, and then its plausible neighbours, likeliest first.
    """
    best = start
    visited = set()
    while True:
        visited.add(best.active)
        limit = best.deviance + PLAUSIBLE
        others = [other for other in best.neighbours(alternatives, usual) if other.deviance < limit]
        others.sort(key=lambda other: other.deviance)
        is_better = others and others[0].deviance < best.deviance - _TIE
        if not is_better or others[0].active in visited:
            return [best, *others]
        best = others[0]


def jackknife_ratios(parts: Sequence[NormalEquations], spreads: Array) -> Array:
    """Return each parameter's variance by the jackknife, over what a right model would give.

    Leaving out part k, with the score s_k and the information J_k, moves the mean m by
    -C_k (s_k - J_k m), where C_k is the covariance without it. If the model is right, that move has
    the variance diag(C_k - C). Both are summed over the parts.
    """
    size = len(spreads)
    if len(parts) < 2:
        return np.ones(size)
    # All of these are for the parameters in units of their spreads, but for the mean.
    scales = np.outer(spreads, spreads)
    precision = sum(part.information for part in parts) * scales + np.eye(size)
    variance = np.diag(np.linalg.inv(precision))
    mean = spreads * np.linalg.solve(precision, spreads * sum(part.score for part in parts))
    found = np.zeros(size)
    expected = np.zeros(size)
    for part in parts:
        without = np.linalg.inv(precision - part.information * scales)
        found += (without @ (spreads * (part.score - part.information @ mean))) ** 2
        expected += np.diag(without) - variance
    # Where the data say next to nothing, both are next to nothing beside the variance.
    return np.asarray(1 + (found - expected) / np.maximum(expected, variance))
