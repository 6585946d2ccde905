"""The first frames beside what a prior expects of them, on one network."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from models.network import Complex
from models.operating_point import Array
from models.uncertain.model import UncertainModel
from pipeline.estimators.base import Indices
from pipeline.estimators.grid_wide.first_frames import FIRST_FRAMES
from pipeline.estimators.uncertain.prior import Prior
from pipeline.estimators.uncertain.spreads import TYPICAL, likely_spreads

_SWING_FOR_SPEED = 0.5  # the spread of the states, in those of `unsettled_moments`, for each rad/s
_ORDINARY_DISPATCH = 3 * TYPICAL["dispatch"]
_RUNAWAY = 50.0  # a rise in surprise
_PASSES = 3  # of Gauss and Newton, since a tenth of a radian is far from linear to a good PMU


@dataclass(frozen=True, eq=False)
class FirstFit:
    """The fit is to the median of those frames, so that an outlier does not count."""

    start: Array  # the likeliest state at frame 0
    state: Array  # and at the middle one of those frames
    residual: Array  # (row,), from the prior's mean; NaN for a row that none of them has
    covariance: Array  # of the rows that are there, with a dispatch that is no more than ordinary
    spreads: dict[str, float]
    surprise: float

    @classmethod
    def of(cls, model: UncertainModel, prior: Prior, frames: Array, noise: Array) -> "FirstFit":
        """`noise` is each row's variance."""
        heard = np.flatnonzero(np.isfinite(frames).any(axis=1))[:FIRST_FRAMES]
        heard, start = heard if len(heard) else np.zeros(1, np.intp), prior.mean
        fit = cls._linearised(model, prior, start, heard, frames[heard], noise)
        # On a network that is far from the grid's, the steps may run away.
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            for _ in range(_PASSES - 1):
                again = cls._linearised(model, prior, fit.start, heard, frames[heard], noise)
                if not again.surprise < fit.surprise + _RUNAWAY:
                    break
                fit = again
        return fit

    @classmethod
    def _linearised(
        cls,
        model: UncertainModel,
        prior: Prior,
        start: Array,
        heard: Indices,
        frames: Array,
        noise: Array,
    ) -> "FirstFit":
        states, expected, slopes = _course(model, start, heard)
        misses, middle = frames - expected + slopes @ (start - prior.mean), len(heard) // 2
        # Parts are judged along and across each phasor, so that the reference does not matter.
        axes = np.exp(1j * np.angle(model.channels.to_phasors(expected[middle])))

        def turned(rows: Array, by: Complex) -> Array:
            return model.channels.to_rows(model.channels.to_phasors(rows) * by)

        misses = turned(misses, axes.conj())
        change = turned(_least_change(misses, heard), axes)
        known, unknown = _row_covariances(prior, change, slopes[-1] - slopes[0], 2 * noise)
        moving = {"speed": unknown["speed"]}
        spreads = likely_spreads(change[np.isfinite(change)], known, moving, TYPICAL)[0]
        # Machines that move are not where they rest.
        typical = TYPICAL | {"swing": max(TYPICAL["swing"], _SWING_FOR_SPEED * spreads["speed"])}

        residual = turned(_middle(misses), axes)
        seen = np.isfinite(residual)
        known, unknown = _row_covariances(prior, residual, slopes[middle], noise)
        known += spreads["speed"] ** 2 * unknown.pop("speed")
        found, surprise = likely_spreads(residual[seen], known, unknown, typical)
        covariance = sum((found[name] ** 2 * part for name, part in unknown.items()), known)
        pull = np.linalg.solve(covariance, residual[seen]) @ slopes[middle, seen]
        spreads |= found
        start = prior.mean + prior.known @ pull
        start += sum(
            spreads[name] ** 2 * part @ (pull @ part) for name, part in prior.unknown.items()
        )
        # A spread that has grown to hold a lost unit would hide it from the search for events.
        excess = max(found["dispatch"] ** 2 - _ORDINARY_DISPATCH**2, 0)
        ordinary = covariance - excess * unknown["dispatch"]
        return cls(start, states[middle], residual, ordinary, spreads, surprise)


def _least_change(misses: Array, frames: Indices) -> Array:
    """From the first frame to the last, at the least rate between any two, as one may be bad."""
    before, after = np.triu_indices(len(frames), 1 if len(frames) > 1 else 0)
    rates = (misses[after] - misses[before]) / np.maximum(frames[after] - frames[before], 1)[
        :, None
    ]
    least = rates[abs(rates).argmin(axis=0), np.arange(rates.shape[1])]  # NaN if any is
    return np.asarray(least * (frames[-1] - frames[0]))


def _middle(misses: Array) -> Array:
    """Each row's median; or of two, the less, as the other may be bad."""
    ordered = np.take_along_axis(misses, abs(misses).argsort(axis=0), axis=0)
    return np.asarray(
        np.where(np.isfinite(misses).sum(axis=0) > 2, np.median(misses, axis=0), ordered[0])
    )


def _course(model: UncertainModel, state: Array, frames: Indices) -> tuple[Array, Array, Array]:
    """At those frames: the states, the rows, and the rows' slopes by the first state."""
    states, rows, slopes, along = [], [], [], np.eye(len(state))
    for frame in range(frames[-1] + 1):
        if frame:
            state, step = model.linearise_transition(state)
            along = step(along)
        if frame in frames:
            expected, jacobian = model.linearise_measure(state)
            states.append(state)
            rows.append(expected)
            slopes.append(jacobian(along))
    return np.array(states), np.array(rows), np.array(slopes)


def _row_covariances(
    prior: Prior, residual: Array, slopes: Array, noise: Array
) -> tuple[Array, dict[str, Array]]:
    """The prior's parts, for the rows that the residual has."""
    seen = np.isfinite(residual)
    effects = {name: slopes[seen] @ part for name, part in prior.unknown.items()}
    known = slopes[seen] @ prior.known @ slopes[seen].T + np.diag(noise[seen])
    return known, {name: effect @ effect.T for name, effect in effects.items()}
