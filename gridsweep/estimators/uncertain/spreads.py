"""The sizes of a case's errors, from how far the data are from it (empirical Bayes)."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from numerics.arrays import Array

# Each cause's spread is believed to be log-normal about its typical size. `swing` is in the spreads
# of `unsettled_moments`, `speed` is in rad/s, and the others are shares.
TYPICAL = {"loads": 0.02, "dispatch": 0.01, "calibration": 0.001, "swing": 0.02, "speed": 0.03}
_LARGEST = {"loads": 0.5, "dispatch": 0.5, "calibration": 0.03, "swing": 2.0, "speed": 5.0}
_LOG_SPREAD = 1.3  # a factor of about four
_GRID = np.linspace(-3, 4, 11)  # the sizes that are tried, in `_LOG_SPREAD`s from the typical one
_ROUNDS = 3


def deviance(residual: Array, covariance: Array) -> float:
    """Return r' S^-1 r + log det S, which is -2 log of a normal density, less its constant."""
    factor = cho_factor(covariance, check_finite=False)
    solved = cho_solve(factor, residual, check_finite=False)
    return float(residual @ solved + 2 * np.log(factor[0].diagonal()).sum())


def likely_spreads(
    residual: Array, known: Array, by_cause: dict[str, Array], typical: dict[str, float]
) -> tuple[dict[str, float], float]:
    """Estimate the spreads s in r ~ N(0, known + sum of s_c^2 S_c over the causes c).

    Each spread in turn becomes its posterior mean on a grid, given the others.

    Args:
        residual: r, (row,).
        known, by_cause: the known covariance, and each S_c; (row, row).
        typical: each spread's median before the data.

    Returns:
        The spreads, and the deviance of r and the spreads together.
    """
    spreads = {cause: typical[cause] for cause in by_cause}

    def covariance(without: str | None = None) -> Array:
        causes = (cause for cause in by_cause if cause != without)
        return sum((spreads[cause] ** 2 * by_cause[cause] for cause in causes), known)

    for _ in range(min(_ROUNDS, len(by_cause))):
        for cause, part in by_cause.items():
            others = covariance(without=cause)
            sizes = np.minimum(typical[cause] * np.exp(_LOG_SPREAD * _GRID), _LARGEST[cause])
            deviances = _GRID**2 + [deviance(residual, others + size**2 * part) for size in sizes]
            weights = np.exp((deviances.min() - deviances) / 2)
            spreads[cause] = float(weights @ sizes / weights.sum())
    distances = [np.log(size / typical[cause]) / _LOG_SPREAD for cause, size in spreads.items()]
    return spreads, deviance(residual, covariance()) + float(np.square(distances).sum())
