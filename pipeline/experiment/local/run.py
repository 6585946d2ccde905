"""`local` over a whole record, with the result that the grid-wide filters give."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import filters
from models.case import Case
from models.operating_point import Array
from models.pmu import to_phasors
from pipeline.experiment.local.estimator import LocalEstimate, LocalEstimator
from pipeline.experiment.local.start import Flags


@dataclass(frozen=True, eq=False)
class LocalRun:
    """`result.repairs` counts the times that a machine's filter failed, and started again."""

    result: filters.Result
    widening: Array  # (time, machine)


def rough_angles(case: Case, pmus: list[int]) -> Array:
    """Each bus's listed angle, which may be beyond half a turn, and a typical load angle."""
    return np.radians(
        [case.buses[case.bus_index[case.machines[pmu].bus]].angle + 30 for pmu in pmus]
    )


def as_channels(estimate: LocalEstimate) -> tuple[Array, Array, Flags]:
    """Residuals, their variances and suspects, (channel,). A current, an input, has none."""
    none = np.full(estimate.residual.size, np.nan)
    heard = np.where(np.isnan(estimate.residual), np.nan, estimate.residual_variance)
    return (
        np.r_[estimate.residual.ravel(), none],
        np.r_[heard.ravel(), none],
        estimate.suspect.repeat(2, axis=0).ravel(),
    )


def total_nis(by_machine: Array) -> Array:
    return np.where(np.isnan(by_machine).all(axis=-1), np.nan, np.nansum(by_machine, axis=-1))


def run_local(
    estimator: LocalEstimator,
    measurements: Array,
    unscored: int = 0,
    observer: Callable[[int, LocalEstimator, LocalEstimate], None] | None = None,
) -> LocalRun:
    """The result leaves out the first `unscored` rows of `measurements`, (time, channel)."""
    frames, seconds = len(measurements) - unscored, 0.0
    means, variances = np.empty((2, frames, len(estimator.state_types)))
    residuals, spreads = np.empty((2, frames, measurements.shape[1]))
    nis, widening = np.empty((2, frames, len(estimator.machines)))
    suspect = np.empty(residuals.shape, bool)
    for frame, channels in enumerate(measurements, -unscored):
        started = time.perf_counter()
        estimate = estimator.step(*to_phasors(channels))
        if frame < 0:
            continue
        seconds += time.perf_counter() - started
        means[frame], variances[frame], nis[frame], widening[frame] = (
            estimate.mean,
            estimate.variance,
            estimate.nis,
            estimate.widening,
        )
        residuals[frame], spreads[frame], suspect[frame] = as_channels(estimate)
        if observer:
            observer(frame, estimator, estimate)
    ran = estimator.starts.any()
    result = filters.Result(
        mean=means,
        variance=variances,
        innovation=residuals,
        innovation_variance=spreads,
        nis=total_nis(nis),
        suspect=suspect,
        status="ok" if ran else "halted",
        stop_frame=None if ran else 0,
        message=""
        if ran
        else "nothing was estimated, since no machine had both its phasors in any frame",
        repairs=int(estimator.failures.sum()),
        repaired_frames=int(estimator.failures.max()),
        seconds=seconds,
    )
    return LocalRun(result, widening)
