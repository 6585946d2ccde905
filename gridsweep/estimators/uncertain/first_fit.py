"""How far the case is off, judged from the first frames on one network."""

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridsweep.estimators.grid_wide.first_frames import FIRST_FRAMES
from gridsweep.estimators.uncertain.prior import Prior
from gridsweep.estimators.uncertain.spreads import TYPICAL, likely_spreads
from models.pmus.channels import Channels
from models.uncertain.model import UncertainModel
from numerics.arrays import Array, Complex, Indices

_SWING_FOR_SPEED = 0.5  # the spread of the states, in those of `unsettled_moments`, for each rad/s
_ORDINARY_DISPATCH = 3 * TYPICAL["dispatch"]
_RUNAWAY = 50.0  # a rise in deviance
_PASSES = 3  # of Gauss and Newton, since a tenth of a radian is far from linear to a good PMU


@dataclass(frozen=True, eq=False)
class FirstFit:
    """The prior's spreads that suit the first few frames.

    With the rows y linearised in the first state, y = h(m) + H (x - m), and the prior's covariance
    P(s) for the spreads s, the residual r = y - h(m) has the covariance S = H P(s) H' + R. The
    spreads come from `likely_spreads`, and the next pass is linearised at

        x = m + P(s) H' S^-1 r.

    y is the median of those frames, so that an outlier does not count.

    Attributes:
        start, state: the likeliest state at frame 0, and that at the middle one of the frames.
        residual: r, (row,), with NaN for a row that none of the frames has.
        covariance: S of the other rows, with a dispatch that is no more than ordinary.
        deviance: -2 log p(r, s), less a constant.
    """

    start: Array
    state: Array
    residual: Array
    covariance: Array
    spreads: dict[str, float]
    deviance: float

    @classmethod
    def of(cls, model: UncertainModel, prior: Prior, frames: Array, noise: Array) -> "FirstFit":
        """Fit the first of `frames`, (frame, row), that have data. `noise` is R's diagonal."""
        used = np.flatnonzero(np.isfinite(frames).any(axis=1))[:FIRST_FRAMES]
        if not len(used):
            used = np.zeros(1, np.intp)
        fit = _one_pass(model, prior, prior.mean, used, frames[used], noise)
        # On a network that is far from the grid's, the steps may run away.
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            for _ in range(_PASSES - 1):
                again = _one_pass(model, prior, fit.start, used, frames[used], noise)
                if not again.deviance < fit.deviance + _RUNAWAY:
                    break
                fit = again
        return fit


class _Course(NamedTuple):
    """The model's run from a first state. Each array has an entry for each frame that is used."""

    states: Array
    rows: Array
    slopes: Array  # H, (frame, row, first state)


def _one_pass(
    model: UncertainModel, prior: Prior, start: Array, used: Indices, frames: Array, noise: Array
) -> FirstFit:
    """Fit the `frames`, whose numbers are `used`, with the model linearised at `start`."""
    channels = model.channels
    middle = len(used) // 2
    course = _course(model, start, used)
    residuals = frames - course.rows + course.slopes @ (start - prior.mean)
    # Parts are judged along and across each phasor, so that the reference does not matter.
    axes = np.exp(1j * np.angle(channels.to_phasors(course.rows[middle])))
    on_axes = _turned(residuals, axes.conj(), channels)

    # The machines' speeds show in how the residual changes, and the other causes in its size.
    change = _turned(_least_change(on_axes, used), axes, channels)
    speed = _speed_spread(prior, change, course.slopes[-1] - course.slopes[0], 2 * noise)
    # Machines that move are not where they rest.
    typical = TYPICAL | {"swing": max(TYPICAL["swing"], _SWING_FOR_SPEED * speed)}

    residual = _turned(_middle(on_axes), axes, channels)
    seen = np.isfinite(residual)
    known, by_cause = _row_covariances(prior, residual, course.slopes[middle], noise)
    known += speed**2 * by_cause.pop("speed")
    found, deviance = likely_spreads(residual[seen], known, by_cause, typical)
    covariance = sum((found[cause] ** 2 * part for cause, part in by_cause.items()), known)

    spreads = {"speed": speed} | found
    score = np.linalg.solve(covariance, residual[seen]) @ course.slopes[middle, seen]  # H' S^-1 r
    # A spread that has grown to hold a lost unit would hide it from the search for events.
    excess = max(found["dispatch"] ** 2 - _ORDINARY_DISPATCH**2, 0)
    return FirstFit(
        start=prior.shifted_mean(spreads, score),
        state=course.states[middle],
        residual=residual,
        covariance=covariance - excess * by_cause["dispatch"],
        spreads=spreads,
        deviance=deviance,
    )


def _speed_spread(prior: Prior, change: Array, slopes: Array, noise: Array) -> float:
    """Return the spread of the speeds, in rad/s, that suits the residual's `change`."""
    known, by_cause = _row_covariances(prior, change, slopes, noise)
    by_speed = {"speed": by_cause["speed"]}
    return likely_spreads(change[np.isfinite(change)], known, by_speed, TYPICAL)[0]["speed"]


def _turned(rows: Array, by: Complex, channels: Channels) -> Array:
    return channels.to_rows(channels.to_phasors(rows) * by)


def _least_change(residuals: Array, frames: Indices) -> Array:
    """Return each row's change from the first frame to the last, or NaN if a frame lacks it.

    It goes at the least rate between any two frames, since one may be bad.
    """
    before, after = np.triu_indices(len(frames), 1 if len(frames) > 1 else 0)
    spans = np.maximum(frames[after] - frames[before], 1)
    rates = (residuals[after] - residuals[before]) / spans[:, None]
    least = rates[abs(rates).argmin(axis=0), np.arange(rates.shape[1])]
    return np.asarray(least * (frames[-1] - frames[0]))


def _middle(residuals: Array) -> Array:
    """Return each row's median; or of two frames the less, since the other may be bad."""
    by_size = np.take_along_axis(residuals, abs(residuals).argsort(axis=0), axis=0)
    has_three = np.isfinite(residuals).sum(axis=0) > 2
    return np.asarray(np.where(has_three, np.median(residuals, axis=0), by_size[0]))


def _course(model: UncertainModel, state: Array, frames: Indices) -> _Course:
    states = []
    rows = []
    slopes = []
    by_first_state = np.eye(len(state))
    for frame in range(frames[-1] + 1):
        if frame:
            state, step = model.linearise_transition(state)
            by_first_state = step(by_first_state)
        if frame in frames:
            expected, jacobian = model.linearise_measure(state)
            states.append(state)
            rows.append(expected)
            slopes.append(jacobian(by_first_state))
    return _Course(np.array(states), np.array(rows), np.array(slopes))


def _row_covariances(
    prior: Prior, residual: Array, slopes: Array, noise: Array
) -> tuple[Array, dict[str, Array]]:
    """Return the parts of S for the rows that the residual has: the known one, and each cause's."""
    seen = np.isfinite(residual)
    known = slopes[seen] @ prior.known @ slopes[seen].T + np.diag(noise[seen])
    effects = {cause: slopes[seen] @ columns for cause, columns in prior.by_cause.items()}
    return known, {cause: effect @ effect.T for cause, effect in effects.items()}
