"""The scores that follow from a run's stored trajectories alone."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import erf

from numerics.arrays import Array
from numerics.chi_square import BAND
from pipeline.store.variables import STATE_TYPES

TRAJECTORY_SCORES: tuple[str, ...] = ("error_at_pmus", "coverage", "band_index", "unestimated")
TRAJECTORY_SCORES += ("crps", "crps_at_pmus", "median_machine")


def mean_by_type(
    values: Array, states: Sequence[str], over_machines: Callable[[Array], Any] = np.mean
) -> Array:
    """The mean of (frame, state) for each state type, over the entries that are known."""
    known = ~np.isnan(values)
    sums = np.where(known, values, 0).sum(axis=0)
    counts = known.sum(axis=0)
    kinds = np.array([label.rpartition("_")[0] for label in states])
    means = np.full(len(STATE_TYPES), np.nan)
    for position, kind in enumerate(STATE_TYPES):
        if (chosen := (kinds == kind) & (counts > 0)).any():
            means[position] = over_machines(sums[chosen] / counts[chosen])
    return means


def gaussian_crps(error: Array, variance: Array) -> Array:
    """The continuous ranked probability score (Gneiting and Raftery, 2007, eq. 21, negated)."""
    std = np.sqrt(variance)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        z = error / (std * np.sqrt(2))
        score = error * erf(z) + std * (np.sqrt(2) * np.exp(-z * z) - 1) / np.sqrt(np.pi)
    return np.where(variance == 0, abs(error), score)


def trajectory_scores(
    estimate: Array,
    truth: Array,
    variance: Array,
    measurement: Array,
    states: Sequence[str],
    channels: Sequence[str],
) -> dict[str, Array]:
    """Score a run's trajectory.

    By state type, but for `unestimated`. A variance that is not positive is no band at all.
    """
    error = estimate - truth
    reporting = ~np.isnan(measurement).all(axis=0)
    machines = {label.rpartition("_")[2] for label in np.array(channels)[reporting]}
    at_pmus = np.array([label.rpartition("_")[2] in machines for label in states])
    variance = np.where(np.isnan(error), np.nan, np.maximum(variance, 0))
    covered = np.where(np.isnan(error), np.nan, error**2 <= BAND**2 * variance)
    # A filter owes an angle for each machine that has a PMU, and for any other that it estimates.
    angles = np.array([label.startswith("delta_") for label in states])
    owed = angles & (at_pmus | np.isfinite(estimate).any(axis=0)) & np.isfinite(truth)
    crps = gaussian_crps(error, variance)
    return {
        "crps": mean_by_type(crps, states),
        "crps_at_pmus": mean_by_type(np.where(at_pmus, crps, np.nan), states),
        "median_machine": mean_by_type(error**2, states, lambda squares: np.median(squares**0.5)),
        "unestimated": np.asarray((owed & np.isnan(estimate)).sum() / max(owed.sum(), 1)),
        "error_at_pmus": np.sqrt(mean_by_type(np.where(at_pmus, error**2, np.nan), states)),
        "coverage": mean_by_type(covered, states),
        "band_index": np.sqrt(mean_by_type(variance, states)),
    }
