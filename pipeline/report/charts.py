"""Small charts, which are SVG so that hundreds stay quick."""

from collections.abc import Mapping

import numpy as np

from pipeline.report.contents import Chart

_WIDTH = 300
_HEIGHT = 100
_MOST_POINTS = 150


class _Frame:
    """Where frames share a point, a line is their mean and a band holds all of theirs."""

    def __init__(self, time: np.ndarray) -> None:
        self.starts = np.arange(0, len(time), -(-len(time) // _MOST_POINTS))
        self._x = np.round(_WIDTH * self.starts / max(self.starts[-1], 1)).astype(int)
        self._span = f"{time[0]:.4g} to {time[-1]:.4g} s"
        self.low = self.high = np.nan

    def means(self, values: np.ndarray) -> np.ndarray:
        counts = np.add.reduceat(np.isfinite(values), self.starts, dtype=int)
        with np.errstate(invalid="ignore"):
            return np.asarray(np.add.reduceat(np.nan_to_num(values), self.starts) / counts)

    def points(self, at: np.ndarray, y: np.ndarray) -> str:
        shares = np.clip((self.high - y[at]) / (self.high - self.low), 0, 1)
        heights = np.round(_HEIGHT * shares).astype(int).tolist()
        return " ".join(f"{a} {b}" for a, b in zip(self._x[at].tolist(), heights, strict=True))

    def line(self, y: np.ndarray) -> str:
        return "".join(f"M{self.points(run, y)}" for run in _runs(np.isfinite(y)))

    def chart(self, title: str, paths: dict[str, str]) -> Chart:
        if not paths:
            return Chart(title, {}, "", "", self._span)
        digits = max(0, 1 - int(np.floor(np.log10(self.high - self.low))))
        return Chart(title, paths, f"{self.low:.{digits}f}", f"{self.high:.{digits}f}", self._span)


def _runs(known: np.ndarray) -> list[np.ndarray]:
    indices = np.flatnonzero(known)
    return [run for run in np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1) if len(run)]


def banded_chart(
    title: str, time: np.ndarray, values: np.ndarray, half: np.ndarray | float = 0.0
) -> Chart:
    frame = _Frame(time)
    lower = np.fmin.reduceat(values - half, frame.starts)
    upper = np.fmax.reduceat(values + half, frame.starts)
    line = frame.means(values)
    if not (known := np.isfinite(line + lower + upper)).any():
        return frame.chart(title, {})
    # A start's wide band would flatten everything after it.
    frame.low = min(line[known].min(), np.percentile(lower[known], 4))
    frame.high = max(line[known].max(), np.percentile(upper[known], 96), frame.low + 1e-6)
    band = "".join(
        f"M{frame.points(run, upper)} {frame.points(run[::-1], lower)}Z" for run in _runs(known)
    )
    return frame.chart(title, {"band": band, "line": frame.line(np.where(known, line, np.nan))})


def overlay_chart(title: str, time: np.ndarray, courses: Mapping[str, np.ndarray]) -> Chart:
    """Draw courses by their styles, cutting off one that runs away from the first."""
    frame = _Frame(time)
    first, *others = lines = [frame.means(values) for values in courses.values()]
    if not np.isfinite(first).any():
        return frame.chart(title, {})
    low, high = np.nanmin(first), np.nanmax(first)
    near = np.clip(np.r_[first, *others], 2 * low - high, 2 * high - low)
    frame.low = np.nanmin(near)
    frame.high = max(np.nanmax(near), np.nanmin(near) + 1e-6)
    return frame.chart(title, dict(zip(courses, map(frame.line, lines), strict=True)))
