"""How well the filters that were not told the event found it."""

import pandas as pd
import xarray as xr

from pipeline.config.labels import canonical
from pipeline.report.formats import Table, figure
from pipeline.report.results import axes_of, runs_of
from textfiles.errors import first_few


def _scored(results: xr.Dataset) -> pd.DataFrame:
    runs = runs_of(results)
    return runs[runs["found_right"].notna()]


def finding_table(results: xr.Dataset) -> Table:
    axes = axes_of(results)
    rows = []
    for point, runs in _scored(results).groupby([*axes, "filter"], observed=True):
        rows.append(
            [
                *map(canonical, point),
                f"{runs['found_right'].sum():,.0f} of {len(runs):,}",
                figure(runs["found_probability"].mean(), 2),
                figure(1e3 * runs["clearing_error"].abs().max(), 2),
                f"{runs['false_events'].sum():,}",
            ]
        )
    header = [*axes, "Filter", "Right", "Probability", "Clearing off by (ms)", "False events"]
    note = (
        "Right: the likeliest finding is the tripped branch or a parallel twin, or is no lasting "
        "change if none tripped in the area. Probability: the mean that the filter gave to that "
        "branch. The clearing's error is the largest."
    )
    return Table("findings", "Finding the event", header, rows, note, len(axes) + 1)


def finding_sentences(results: xr.Dataset) -> list[str]:
    counts = []
    for name, runs in _scored(results).groupby("filter", observed=True):
        wrong = dict.fromkeys(runs["fault"][runs["found_right"] == 0])
        missed = f" (not in {first_few(wrong, 5)})" if wrong else ""
        counts.append(f"{name} in {runs['found_right'].sum():,.0f} of {len(runs):,} runs{missed}")
    return [f"The event was withheld, and found by {'; '.join(counts)}."] if counts else []
