"""Plots of a filter's run on a recording."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from gridsweep.estimators.fit_quality import normalised_innovations
from numerics.chi_square import chi_square_band
from pipeline.report.results import STATE_NAMES, state_types
from pipeline.report.style import BAND, BESIDE, log_scale, look, new_figure, styled
from pipeline.report.time_plots import add_band
from pipeline.store.reading import labels

_MACHINE_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#332288")
_MOST_FRAMES = 5000
_MOST_TICKS = 32
_WITHOUT_DRIFT = ", less the\ncommon drift"


def _thinned(results: xr.Dataset) -> xr.Dataset:
    return results.isel(time=slice(None, None, -(-results.sizes["time"] // _MOST_FRAMES)))


@styled
def plot_estimates(results: xr.Dataset, is_small: bool = False) -> Figure:
    """A small one has only the angles and the speeds."""
    results, states, kinds = _thinned(results), labels(results, "state"), state_types(results)
    speeds = (
        results["estimate"]
        .sel(state=[label for label in states if label.startswith("omega_")])
        .to_pandas()
    )
    liveliest = speeds.std().fillna(0).nlargest(len(_MACHINE_COLOURS)).index
    machines = [label.rpartition("_")[2] for label in speeds if label in liveliest]
    inverters = [label.rpartition("_")[2] for label in states if label.startswith("iq_")]
    spreads = {
        number: np.nanstd(results["estimate"].sel(state=f"iq_{number}")) for number in inverters
    }
    inverters = sorted(inverters, key=lambda number: -np.nan_to_num(spreads[number]))
    kinds = [kind for kind in kinds if kind != "limited"][: 2 if is_small else None]
    time = results["time"].values
    handles = {}
    figure = new_figure(4.0, BESIDE) if is_small else new_figure(2.0 * len(kinds) + 0.8)
    # The mean of the angles, which goes on smoothly when a machine has a gap; none for just one.
    turning = pd.DataFrame(results["estimate"].values[:, : speeds.shape[1]]).diff().mean(axis=1)
    several = speeds.shape[1] > 1
    common = turning.fillna(0).cumsum().to_numpy() * several
    for panel, kind in zip(figure.subplots(len(kinds), sharex=True), kinds, strict=True):
        noun, units = ("inverter", inverters) if kind in ("ip", "iq") else ("machine", machines)
        for number, colour in zip(units, _MACHINE_COLOURS, strict=False):
            if f"{kind}_{number}" in states:
                state = results.sel(state=f"{kind}_{number}")
                mean = state["estimate"].values - (common if kind == "delta" else 0)
                add_band(panel, time, mean, state["variance"].values, colour)
                style = "--" if noun == "inverter" else "-"
                (handles[f"{noun} {number}"],) = panel.plot(time, mean, style, color=colour)
        name, unit = STATE_NAMES[kind]
        panel.set_ylabel(f"{name}{_WITHOUT_DRIFT * (kind == 'delta' and several)} ({unit})")
    panel.set_xlabel("Time (s)")
    figure.legend(
        list(handles.values()),
        list(handles),
        loc="outside lower center",
        ncols=3 if is_small else 6,
    )
    return figure


@styled
def plot_innovations(results: xr.Dataset) -> Figure:
    results = _thinned(results)
    has_any = results["innovation"].notnull().any("time").values
    if results.attrs.get("only_at_pmus") and has_any.any():  # half its phasors are inputs
        results = results.isel(channel=has_any)
    channels = labels(results, "channel")
    time = results["time"].values
    figure = new_figure(min(1.6 + 0.16 * len(channels), 6.0))
    axes = figure.subplots()
    half = (time[1] - time[0]) / 2
    extent = (time[0] - half, time[-1] + half, len(channels) - 0.5, -0.5)
    image = axes.imshow(
        normalised_innovations(results).T,
        "PuOr",
        vmin=-5,
        vmax=5,
        aspect="auto",
        extent=extent,
        interpolation="nearest",
    )
    axes.set_facecolor("#999999")  # shows through where a sample is missing
    frames, rows = results["suspect"].values.nonzero()
    axes.plot(time[frames], rows, "k.", markersize=2.5, rasterized=True)
    every = -(-len(channels) // _MOST_TICKS)
    axes.set_yticks(range(0, len(channels), every), channels[::every], fontsize=7)
    axes.set(xlabel="Time (s)", ylabel="Channel (grey: missing)")
    figure.colorbar(image, label="Standard deviations", extend="both")
    return figure


@styled
def plot_nis(results: xr.Dataset) -> Figure:
    results = _thinned(results)
    time = results["time"].values
    counts = results["innovation"].count("channel").values
    figure = new_figure(2.8)
    axes = figure.subplots()
    axes.fill_between(
        time, *chi_square_band(np.where(counts, counts, np.nan)), color=BAND, label="95% band"
    )
    axes.plot(
        time,
        results["nis"],
        color=look(results.attrs["filter"])["color"],
        linewidth=0.7,
        label="NIS",
    )
    axes.set(xlabel="Time (s)", ylabel="NIS per channel")
    log_scale(axes)
    figure.legend(loc="outside lower center", ncols=2)
    return figure
