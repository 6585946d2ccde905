"""The points of a sweep's extra axes, and saying once what holds at several."""

import itertools

import pandas as pd
import xarray as xr

from pipeline.config.labels import canonical
from pipeline.report.results import axes_of
from pipeline.report.verdict import compare_filters
from pipeline.store.reading import labels
from textfiles.errors import first_few

MOST_POINTS = 12

Point = dict[str, str]  # each axis's value, as text


def compared_at_points(
    results: xr.Dataset, state_type: str, at_pmus: bool
) -> list[tuple[Point, pd.DataFrame]]:
    """Compare the filters at the axes' first points. With no axis there is one, empty point."""
    axes = axes_of(results)
    found = []
    for values in itertools.islice(
        itertools.product(*(labels(results, a) for a in axes)), MOST_POINTS
    ):
        point = dict(zip(axes, values, strict=True))
        comparison = compare_filters(results.sel(point), state_type, at_pmus)
        found.append(({axis: canonical(value) for axis, value in point.items()}, comparison))
    return found


def where(points: list[Point], are_all: bool) -> str:
    if are_all and len(points) < MOST_POINTS:
        return f"at any value of {' or '.join(points[0])}"
    if are_all:
        return f"at the first {len(points)} values of {' and '.join(points[0])}"
    if len(points[0]) == 1:
        ((axis, _),) = points[0].items()
        return f"at {axis} = {first_few((point[axis] for point in points), 6)}"
    texts = (", ".join(f"{axis} = {value}" for axis, value in point.items()) for point in points)
    return f"at {first_few(texts, 3, ' or ')}"
