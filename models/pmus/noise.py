"""A phasor's noise level, found from the data as they come.

The fourth difference of its magnitude, and of its angle, leaves little of a power swing and 70
times the noise's variance. The level follows the mean logarithm of that, with each sample's
pull limited, so that faults and outliers hardly move it.

That measures noise near half the frame rate, which a real PMU's window has damped, and estimates
suffer from slower noise. So the sixth difference of every other frame, which measures it near a
quarter of the frame rate, is held against it. Their ratio, the noise's colour, raises the level.
A filter is given that factor twice over, as if the spectrum rose as much again towards zero.
"""

import math

import numpy as np

from numerics.arrays import Array, Complex
from numerics.compiling import inlined, kernel

# A tracker is a row with these entries.
REAL = 0  # of the last phasor
IMAGINARY = 1
RUN = 2  # the frames in a row that it has seen
SAMPLES = 3  # that it has had of the fourth difference
SLOW_SAMPLES = 4  # and of the sixth
ALONG = 5  # a block for the magnitude
ACROSS = 17  # and one for the angle
SIZE = 29
# A block begins with the variance, and then has these.
FOR_A_FILTER = 1  # the variance with the colour twice over
_FAST = 2  # the variance that the fourth difference shows
_COLOUR = 3
_CHANGES = 4  # the last three over one frame
_SLOW_CHANGES = 7  # the last five over two frames

FIRST_GUESS = 0.01  # pu, the paper's level
LEAST_NOISE = 2e-4  # pu, that of field PMUs' voltages; a filter needs it for what its model lacks
ENOUGH_FRAMES = 20_000  # for `noise_levels`; more would only take longer

_MEMORY = 300  # frames, which give a level to a tenth
_LEAST_VARIANCE = 1e-14
# The logarithm of a chi-square of one degree, clipped to this range, has this mean.
_LOWEST = 1e-3
_HIGHEST = 9.0
_MEAN_LOG = -1.2206
# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
_LEAST_COLOUR = 0.1  # still data would give none
_MOST_COLOUR = 6.0  # and a violent swing any
_WHITE_SAMPLES = 30  # that the belief in white noise is worth
_BY_CHANCE = 6.0  # over the root of the samples: the colour that white noise seldom passes


def new_trackers(first_guess: Array) -> Array:
    """Start trackers from standard deviations, which the first samples soon replace."""
    trackers = np.zeros((len(first_guess), SIZE))
    for at in (ALONG, ACROSS):
        trackers[:, at : at + _COLOUR] = first_guess[:, None] ** 2
        trackers[:, at + _COLOUR] = 1
    return trackers


@inlined
def _pulled(variance: float, square: float, gain: float) -> float:
    pull = gain * (math.log(min(max(square / variance, _LOWEST), _HIGHEST)) - _MEAN_LOG)
    return variance * (1 + pull * (1 + pull / 2) if gain < 0.01 else math.exp(pull))


@inlined
def _learn(row: Array, at: int, change: float, scale: float, gain: float, slow_gain: float) -> None:
    """Update one block with the last change of its magnitude or angle.

    `slow_gain` is negative in the frames that the slow difference passes over.
    """
    k = at + _CHANGES
    fourth = (change - 3 * row[k] + 3 * row[k + 1] - row[k + 2]) * scale
    over_two = change + row[k]
    row[k], row[k + 1], row[k + 2] = change, row[k], row[k + 1]
    if gain:
        row[at + _FAST] = max(_pulled(row[at + _FAST], fourth**2 / 70, gain), _LEAST_VARIANCE)
    if slow_gain >= 0:
        k = at + _SLOW_CHANGES
        sixth = over_two - row[k + 4] + 5 * (row[k + 3] - row[k]) + 10 * (row[k + 1] - row[k + 2])
        for older in range(k + 4, k, -1):
            row[older] = row[older - 1]
        row[k] = over_two
        if slow_gain:
            square = (sixth * scale) ** 2 / (924 * row[at + _FAST])
            found = _pulled(row[at + _COLOUR], square, slow_gain)
            row[at + _COLOUR] = min(max(found, _LEAST_COLOUR), _MOST_COLOUR)
    samples = min(row[SLOW_SAMPLES] + _WHITE_SAMPLES, 2 * _MEMORY)
    colour = max(row[at + _COLOUR] / (1 + _BY_CHANCE / math.sqrt(samples)), 1.0)
    row[at], row[at + FOR_A_FILTER] = row[at + _FAST] * colour, row[at + _FAST] * colour**2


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
        slow_gain = -(row[RUN] % 2)
        if row[RUN] >= 12 and not slow_gain:
            row[SLOW_SAMPLES] += 1
            slow_gain = max(1.5 / (row[SLOW_SAMPLES] + _WHITE_SAMPLES), 1 / _MEMORY)
        _learn(row, ALONG, size - before, 1.0, gain, slow_gain)
        _learn(row, ACROSS, turn, size, gain, slow_gain)
    row[REAL], row[IMAGINARY], row[RUN] = real, imaginary, row[RUN] + 1


@kernel
def track_all(trackers: Array, phasors: Complex) -> None:
    for k, phasor in enumerate(phasors):
        track(trackers[k], phasor.real, phasor.imag)


def noise_levels(phasors: Complex) -> Array:
    """Standard deviations along and across each phasor of (frame, phasor), as (2, phasor).

    Each is the median of the tracked level; NaN where there are too few frames in a row.
    """
    levels = np.full((2, phasors.shape[1]), np.nan)
    for column, series in enumerate(phasors.T):
        history = _tracked(np.ascontiguousarray(series), new_trackers(np.array([FIRST_GUESS]))[0])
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
