"""Rows at their recorded times, put on an even grid of frames."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from models.errors import InputError
from models.operating_point import Array
from pipeline.systems import MAX_FRAMES

MAX_VALUES = 2e8  # frames times columns, or times states

_MOST_JITTER = 0.35  # of a frame period


@dataclass(frozen=True)
class Frames:
    time: Array  # (frame,)
    values: Array  # (frame, column), NaN in gaps
    rate: float
    findings: list[str]

    @cached_property
    def empty_frames(self) -> int:
        return int(np.isnan(self.values).all(axis=1).sum())


def infer_rate(times: Array, place: str) -> float:
    """Frames a second; a whole number if the times allow it."""
    gaps = np.diff(np.unique(times))
    if len(gaps) < len(times) / 3 and len(times) > 3:
        raise InputError(
            f"{place}: most rows share their time with others; did a spreadsheet drop the "
            "fractions of a second?"
        )
    if not len(gaps):
        raise InputError(f"{place}: a recording needs two frames or more")
    counts = np.round(gaps / np.median(gaps))
    short = counts <= 3  # a long gap's count of frames is not known yet
    rate = float(counts[short].sum() / gaps[short].sum())
    if not 0.9 <= rate <= 1000:
        raise InputError(
            f"{place}: the times give {rate:.4g} frames a second, which cannot be right; are they "
            "in seconds?"
        )
    doubt = max(3e-3 * rate, 2 * float(np.std((gaps * rate - counts)[short])) * rate / short.sum())
    return float(round(rate)) if abs(rate - round(rate)) <= doubt else rate


def to_frames(
    times: Array,
    values: Array,
    lines: list[int],
    rate: float,
    window: tuple[float, float],
    path: str,
) -> Frames:
    """The frames within the window, whose ends are in seconds."""
    slack = _MOST_JITTER / rate
    inside = np.flatnonzero((window[0] - slack <= times) & (times <= window[1] + slack))
    findings = [f"rows outside the time window: {len(times) - len(inside)}"] * (
        len(inside) < len(times)
    )
    if len(inside) < 2 or np.ptp(times[inside]) < 0.5 / rate:
        raise InputError(
            f"{path}: there are not two frames from {window[0]:g} to {window[1]:g} s; the rows "
            f"run from {times.min():.6g} to {times.max():.6g} s after the clearing (see "
            "recording.cleared_at)"
        )
    ticks, values = times[inside] * rate, values[inside]
    phase = float(np.angle(np.exp(2j * np.pi * ticks).sum()) / (2 * np.pi))
    phase *= abs(phase) > 0.05  # within jitter of the clearing is at the clearing
    numbers = np.round(ticks - phase)
    jitter = abs(ticks - phase - numbers)
    if jitter.max() > _MOST_JITTER:
        raise InputError(
            f"{path}:{lines[inside[jitter.argmax()]]}: this time lies between frames at {rate:g} "
            "a second; are the times rounded, or is recording.frame_rate needed?"
        )
    count = int(np.ptp(numbers)) + 1
    if count > MAX_FRAMES or count * values.shape[1] > MAX_VALUES:
        raise InputError(
            f"{path}: {count:,} frames is too long (the limit is {MAX_FRAMES:,}); set "
            "recording.start and recording.stop"
        )

    slots = (numbers - numbers.min()).astype(int)
    grid, conflicts = np.full((count, values.shape[1]), np.nan), 0
    distinct, first = np.unique(slots, return_index=True)
    grid[distinct] = values[first]
    for row in np.setdiff1d(np.arange(len(slots)), first):
        kept = grid[slots[row]]
        conflicts += bool((abs(kept - values[row]) > 0).any())
        np.copyto(kept, values[row], where=np.isnan(kept))
    if conflicts > max(0.2 * len(slots), 2):
        raise InputError(
            f"{path}: {conflicts} rows differ from another at the same time; are the times rounded?"
        )
    counted = {
        "missing frames": count - len(distinct),
        "duplicate rows dropped": len(slots) - len(distinct),
        "duplicates that differed from the first row, which was kept": conflicts,
        "rows out of order": int((np.diff(slots) < 0).sum()),
    }
    findings += [f"{what}: {number}" for what, number in counted.items() if number]
    findings += [f"times jitter by up to {1e3 * jitter.max() / rate:.2g} ms"] * bool(
        jitter.max() / rate > 5e-5
    )
    return Frames((numbers.min() + phase + np.arange(count)) / rate, grid, rate, findings)
