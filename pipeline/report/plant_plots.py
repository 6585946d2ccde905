"""The overlay of one machine's playback and its recording."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pipeline.report.overlays import COURSES, signals_of
from pipeline.report.style import BESIDE, new_figure, styled

_LINES = {"measured": ("#1c1c1c", 1.4), "stated": ("#D55E00", 0.9), "fitted": ("#0072B2", 0.9)}


@styled
def plot_playback(event: xr.Dataset, fitted: str | None, name: str) -> Figure:
    """Plot one machine in one event. `fitted` is the variable to draw as the fitted model."""
    signals = signals_of(event)
    time = event["time"].values
    figure = new_figure(4.0, BESIDE)
    first, *panels = figure.subplots(
        1 + len(signals), sharex=True, height_ratios=[1] + [2] * len(signals)
    )
    first.plot(time, event["voltage"], color=_LINES["measured"][0])
    first.set_ylabel("V (pu)")
    first.set_title(f"Bus {event['machine'].item()}, {event['event'].item()}"[:70], loc="left")
    courses = COURSES | ({"fitted": fitted} if fitted else {})
    for panel, (signal, (label, scale)) in zip(panels, signals.items(), strict=True):
        for style, variable in courses.items():
            colour, width = _LINES[style]
            values = event[variable].sel(signal=signal).values * scale
            panel.plot(
                time,
                values,
                color=colour,
                linewidth=width,
                label=name if style == "fitted" else style,
            )
            if style == "measured":
                low, high = np.nanmin(values), np.nanmax(values)
        if high > low:  # a model that runs away is cut off
            panel.set_ylim(np.clip(panel.get_ylim(), 2 * low - high, 2 * high - low))
        panel.set_ylabel(label)
    panels[-1].set_xlabel("Time (s)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
