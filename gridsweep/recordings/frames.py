"""Rows at their recorded times, put on an even grid of frames."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gridsweep.limits import MAX_FRAMES, MAX_VALUES
from gridsweep.recordings.sheet import are_few
from numerics.arrays import Array
from textfiles.errors import InputError

_MOST_JITTER = 0.35  # of a frame period
_FAR = 5.0  # seconds


@dataclass(frozen=True)
class Frames:
    time: Array  # (frame,)
    values: Array  # (frame, column), NaN in gaps
    rate: float
    missing: int  # frames that had no row
    findings: list[str]
    assumptions: list[str] = field(default_factory=list)  # about time 0

    @cached_property
    def empty_frames(self) -> int:
        return int(np.isnan(self.values).all(axis=1).sum())


def far_strays(times: Array) -> NDArray[np.bool_]:
    """Rows that stand alone or in pairs, seconds from all the rest."""
    order = np.argsort(times, kind="stable")
    groups = np.cumsum(np.diff(times[order], prepend=-np.inf) > _FAR)
    strays = np.empty(len(times), bool)
    strays[order] = np.bincount(groups)[groups] <= 2
    return strays & are_few(int(strays.sum()), len(times))


def near_strays(times: Array, values: Array, rate: float) -> NDArray[np.bool_]:
    """Rows whose time is between frames, or is out of turn and is another row's."""
    ticks = times * rate
    ticks -= _phase(ticks)
    slots = np.round(ticks)
    strays = abs(ticks - slots) > _MOST_JITTER
    before = slots[:-2]
    here = slots[1:-1]
    after = slots[2:]
    displaced = 1 + np.flatnonzero((after - before == 2) & ((here < before) | (here > after)))
    if are_few(len(displaced), len(times)):
        for row in displaced:
            others = np.flatnonzero(slots == slots[row])
            strays[row] |= bool((abs(values[others] - values[row]) > 0).any())
            strays[row] |= len(others) == 1 and not (abs(slots - slots[row]) == 1).any()
    return strays & are_few(int(strays.sum()), len(times))


def check_not_bunched(times: Array, place: str) -> None:
    distinct = np.unique(times)
    gaps = np.diff(distinct)
    if len(gaps) < 8:
        return
    pauses = distinct[1:][gaps > max(0.3, 10 * np.median(gaps))]
    seconds = np.ptp(distinct)
    in_every_second = max(seconds - 1.5, 1) <= len(pauses) and seconds < len(pauses) + 1
    marks = pauses if len(pauses) > 1 else np.r_[distinct[0], pauses]
    if in_every_second and (abs(np.diff(marks) - 1) < 0.02).all():
        raise InputError(
            f"{place}: the times bunch at the start of each second; their fractions were written "
            "in the wrong unit or time base. Export them again, or give SOC and FRACSEC"
        )


def _phase(ticks: Array) -> float:
    """Where frames lie between whole ticks."""
    return float(np.angle(np.exp(2j * np.pi * ticks).sum()) / (2 * np.pi))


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
    tolerance = max(
        3e-3 * rate, 2 * float(np.std((gaps * rate - counts)[short])) * rate / short.sum()
    )
    return float(round(rate)) if abs(rate - round(rate)) <= tolerance else rate


def to_frames(
    times: Array,
    values: Array,
    lines: NDArray[np.int64],
    rate: float,
    window: tuple[float, float],
    path: str,
) -> Frames:
    """The frames within the window, whose ends are in seconds."""
    slack = _MOST_JITTER / rate
    inside = np.flatnonzero((window[0] - slack <= times) & (times <= window[1] + slack))
    findings = (
        [f"rows outside the time window: {len(times) - len(inside)}"]
        if len(inside) < len(times)
        else []
    )
    if len(inside) < 2 or np.ptp(times[inside]) < 0.5 / rate:
        raise InputError(
            f"{path}: there are not two frames from {window[0]:g} to {window[1]:g} s; the rows "
            f"run from {times.min():.6g} to {times.max():.6g} s after the clearing (see "
            "recording.cleared_at)"
        )
    ticks = times[inside] * rate
    values = values[inside] if len(inside) < len(times) else values
    phase = _phase(ticks)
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
    grid, conflicts = values, 0
    distinct, first = np.unique(slots, return_index=True)
    if len(slots) != count or (np.diff(slots) != 1).any():
        grid = np.full((count, values.shape[1]), np.nan)
        grid[slots[::-1]] = values[::-1]  # the last write stands, and that is the first row's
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
    if jitter.max() / rate > 5e-5:
        findings.append(f"times jitter by up to {1e3 * jitter.max() / rate:.2g} ms")
    return Frames(
        (numbers.min() + phase + np.arange(count)) / rate,
        grid,
        rate,
        count - len(distinct),
        findings,
    )
