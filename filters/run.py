"""A filter run over a whole record."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from filters.base import Diverged, Filter, Halted, Problem
from filters.catalogue import Factory, find_filter
from filters.model import Model
from filters.stream import DIVERGENCE_LIMIT, advance, checked_frames
from numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Result:
    """A whole run of a filter, whose arrays have a row for each frame.

    Row 0 is the prior. If the run failed, rows from `stop_frame` on are NaN.
    """

    mean: Array  # (time, state)
    variance: Array  # (time, state)
    innovation: Array  # (time, channel)
    innovation_variance: Array  # (time, channel)
    nis: Array  # (time,)
    suspect: NDArray[np.bool_]  # (time, channel): down-weighted as bad data
    status: Literal["ok", "halted", "diverged"]
    stop_frame: int | None
    message: str
    repairs: int
    repaired_frames: int
    seconds: float  # without the observer


def estimate(
    method: str | Factory,
    model: Model,
    measurements: ArrayLike,
    *,
    mean: Array,
    covariance: Array,
    process_noise: Array,
    measurement_noise: Array,
    seed: int = 0,
    divergence_limit: float = DIVERGENCE_LIMIT,
    observer: Callable[[int, Filter], None] | None = None,
    **options: Any,
) -> Result:
    """Run a filter, given by name or as a `Filter` class, with its `options`.

    Args:
        measurements: (time, channel), NaN where missing. Row 0 is not used.
        mean, covariance: the prior at frame 0; (state,) and (state, state).
        process_noise, measurement_noise: Q (state, state) and R (channel, channel).
        seed: for filters that draw random numbers.
        divergence_limit: the run has diverged once any state is larger than this.
        observer: called with the frame and the filter once that frame's estimate is
            final, for instance to copy `covariance`.
    """
    problem = Problem(model, mean, covariance, process_noise, measurement_noise, seed)
    frames = checked_frames(measurements, problem.channels)
    means, variances = np.full((2, len(frames), problem.states), np.nan)
    residuals, spreads = np.full((2, *frames.shape), np.nan)
    nis = np.full(len(frames), np.nan)
    suspect = np.zeros(frames.shape, bool)
    status: Literal["ok", "halted", "diverged"] = "ok"
    frame, repaired_frames, repairs, message = 0, 0, 0, ""
    started = time.perf_counter()
    running = find_filter(method)(problem, **options)

    def observe() -> None:
        nonlocal started
        if observer:
            paused = time.perf_counter()
            observer(frame, running)
            started += time.perf_counter() - paused

    means[0], variances[0] = problem.mean, problem.covariance.diagonal() + running.consider_variance
    try:
        with np.errstate(all="ignore"):
            for frame in range(len(frames)):
                if frame:
                    means[frame], variances[frame], seen = advance(
                        running, frames[frame], divergence_limit
                    )
                    if seen:
                        residuals[frame], spreads[frame], nis[frame] = seen[:3]
                        if seen.suspects:
                            suspect[frame, seen.suspects] = True
                    repaired_frames += running.repairs > repairs
                    repairs = running.repairs
                if not running.uses_later_data:
                    observe()
            if running.uses_later_data:
                for frame in running.smooth():
                    means[frame], variances[frame] = running.mean, running.variance
                    observe()
    except (Halted, Diverged) as failure:
        status, message = "halted" if isinstance(failure, Halted) else "diverged", str(failure)
        means[frame:] = variances[frame:] = np.nan
    return Result(
        mean=means,
        variance=variances,
        innovation=residuals,
        innovation_variance=spreads,
        nis=nis,
        suspect=suspect,
        status=status,
        stop_frame=None if status == "ok" else frame,
        message=message,
        repairs=running.repairs,
        repaired_frames=repaired_frames + (running.repairs > repairs),
        seconds=time.perf_counter() - started,
    )
