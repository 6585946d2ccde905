"""How far a case is off, judged from how far the first frames are from it (empirical Bayes)."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from models.operating_point import Array

# Each spread is believed to be log-normal about its typical size, within a factor of a few.
TYPICAL = {"loads": 0.02, "dispatch": 0.01, "calibration": 0.001, "swing": 0.02, "speed": 0.03}
_LOG_SPREAD = 1.3
_STEPS = np.linspace(-3, 4, 11)  # in those logarithmic spreads
_LARGEST = {"loads": 0.5, "dispatch": 0.5, "calibration": 0.03, "swing": 2.0, "speed": 5.0}
_ROUNDS = 3


def surprise(residual: Array, covariance: Array) -> float:
    """Minus twice the logarithm of a normal density, less its constant."""
    factor = cho_factor(covariance, check_finite=False)
    solved = cho_solve(factor, residual, check_finite=False)
    return float(residual @ solved + 2 * np.log(factor[0].diagonal()).sum())


def likely_spreads(
    residual: Array, known: Array, unknown: dict[str, Array], typical: dict[str, float]
) -> tuple[dict[str, float], float]:
    """The residual's covariance is `known`, plus each of `unknown` times its spread squared.

    Each spread in turn becomes its posterior mean, given the others. Also returns the `surprise`
    of the data and the spreads together.
    """
    spreads = {name: typical[name] for name in unknown}

    def covariance(without: str | None = None) -> Array:
        parts = (spreads[name] ** 2 * part for name, part in unknown.items() if name != without)
        return sum(parts, known)

    for name in [*unknown] * min(_ROUNDS, len(unknown)):
        others, sizes = covariance(name), typical[name] * np.exp(_LOG_SPREAD * _STEPS)
        sizes = np.minimum(sizes, _LARGEST[name])
        costs = _STEPS**2 + [surprise(residual, others + s**2 * unknown[name]) for s in sizes]
        weights = np.exp((costs.min() - costs) / 2)
        spreads[name] = float(weights @ sizes / weights.sum())
    steps = [np.log(spread / typical[name]) / _LOG_SPREAD for name, spread in spreads.items()]
    return spreads, surprise(residual, covariance()) + float(np.square(steps).sum())
