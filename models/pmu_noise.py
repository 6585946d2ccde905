"""A phasor's noise level, found from the data as they come.

The fourth difference of its magnitude, and of its angle, leaves little of a power swing and 70
times the noise's variance. The level follows the mean logarithm of that, with each sample's
pull limited, so that faults and outliers hardly move it. Noise that a PMU's window has smoothed
over several frames is found too low.
"""

import math

import numpy as np

from models.network import Complex
from models.operating_point import Array
from numerics.compiling import inlined, kernel

# A tracker is a row: the last phasor, the frames in a row that it has seen, the samples that it
# has had, and for magnitude and then angle, the variance and the last three changes.
REAL, IMAGINARY, RUN, SAMPLES, ALONG, ACROSS, SIZE = 0, 1, 2, 3, 4, 8, 12

_MEMORY = 300  # frames
_LEAST_VARIANCE = 1e-14
# The logarithm of a chi-square of one degree, clipped to this range, has this mean.
_LOWEST, _HIGHEST, _MEAN_LOG = 1e-3, 9.0, -1.2206


def new_trackers(first_guess: Array) -> Array:
    """From standard deviations, which the first samples soon replace."""
    trackers = np.zeros((len(first_guess), SIZE))
    trackers[:, ALONG] = trackers[:, ACROSS] = first_guess**2
    return trackers


@inlined
def _learn(row: Array, at: int, change: float, scale: float, gain: float) -> None:
    fourth = (change - 3 * row[at + 1] + 3 * row[at + 2] - row[at + 3]) * scale
    row[at + 1], row[at + 2], row[at + 3] = change, row[at + 1], row[at + 2]
    if gain:
        ratio = min(max(fourth * fourth / (70 * row[at]), _LOWEST), _HIGHEST)
        pull = gain * (math.log(ratio) - _MEAN_LOG)
        factor = 1 + pull * (1 + pull / 2) if gain < 0.01 else math.exp(pull)
        row[at] = max(row[at] * factor, _LEAST_VARIANCE)


@inlined
def track(row: Array, real: float, imaginary: float) -> None:
    """Take in one frame's phasor, which is NaN if it is missing."""
    size = math.sqrt(real * real + imaginary * imaginary)
    if not size > 0:
        row[RUN] = 0
        return
    if row[RUN]:
        before = math.sqrt(row[REAL] ** 2 + row[IMAGINARY] ** 2)
        turn = (imaginary * row[REAL] - real * row[IMAGINARY]) / (size * before)
        gain = 0.0
        if row[RUN] >= 4:
            row[SAMPLES] += 1
            gain = max(1.5 / (row[SAMPLES] + 3), 1 / _MEMORY)
        _learn(row, ALONG, size - before, 1.0, gain)
        _learn(row, ACROSS, turn, size, gain)
    row[REAL], row[IMAGINARY], row[RUN] = real, imaginary, row[RUN] + 1


def noise_levels(phasors: Complex) -> Array:
    """Standard deviations along and across each phasor of (frame, phasor), as (2, phasor).

    Each is the median of the tracked level; NaN where there are too few frames in a row.
    """
    levels = np.full((2, phasors.shape[1]), np.nan)
    for column, series in enumerate(phasors.T):
        history = _tracked(np.ascontiguousarray(series), new_trackers(np.array([0.01]))[0])
        if len(history) > 10:
            levels[:, column] = np.sqrt(np.median(history[len(history) // 4 :], axis=0))
    return levels


@kernel
def _tracked(series: Complex, row: Array) -> Array:
    history = np.empty((len(series), 2))
    count = 0
    for phasor in series:
        track(row, phasor.real, phasor.imag)
        if row[SAMPLES] > count:
            history[count, 0], history[count, 1] = row[ALONG], row[ACROSS]
            count += 1
    return history[:count]
