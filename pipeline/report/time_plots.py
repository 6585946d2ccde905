"""Plots against time. Each reads a bounded number of trajectories, whatever the store's size."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from gridsweep.estimators.variables import Status
from numerics.arrays import Array
from numerics.chi_square import chi_square_band
from pipeline.report.results import at_first_point, runs_of
from pipeline.report.style import (
    BAND,
    add_legend,
    log_scale,
    look,
    new_figure,
    say_if_empty,
    styled,
)
from pipeline.store.reading import labels

TIME_LABEL = "Time since clearing (s)"
_MOST_FILTERS = 15
_MOST_RUNS = 25


def _line(axes: Axes, time: Array, values: Array, name: str, **style: Any) -> None:
    known = np.isfinite(values)  # the time labels may be those of several frame rates
    axes.plot(
        time[known], values[known], markevery=max(int(known.sum()) // 5, 1), **look(name) | style
    )


def add_band(axes: Axes, time: Array, centre: Array, variance: Array, colour: str) -> None:
    """Two standard deviations either side; a negative variance has no band."""
    known = variance >= 0
    half = 2 * np.sqrt(variance[known])
    axes.fill_between(
        time[known],
        centre[known] - half,
        centre[known] + half,
        color=colour,
        alpha=0.25,
        linewidth=0,
    )


@styled
def plot_trajectories(
    results: xr.Dataset, fault: str | None = None, machine: int | None = None
) -> Figure:
    """One machine's true and estimated states, with a row for each filter.

    By default this is the first fault that keeps synchronism, at the first seed, and the
    machine that swings most among those without a PMU, or with one if `local` is shown.
    """
    results = at_first_point(results).isel(seed=0)
    if fault is None:
        merit = 2 * (results["status"] == Status.ok).any("filter") + ~results["lost_synchronism"]
        fault = labels(results, "fault")[int(merit.values.argmax())]
    run = results.sel(fault=fault)
    truth = run["truth"].load()
    time = run["time"].values
    if machine is None:
        watched = run["measurement"].notnull().any("time")
        measured = {
            label.rpartition("_")[2] for label in labels(watched[watched.values], "channel")
        }
        speeds = [label for label in labels(run, "state") if label.startswith("omega_")]
        known = results.attrs.get("filters", {})
        at_pmus = any(known.get(name, {}).get("only_at_pmus") for name in labels(run, "filter"))
        speeds = [label for label in speeds if (label[6:] in measured) == at_pmus] or speeds
        swings = pd.DataFrame(truth.sel(state=speeds).values).std().fillna(0)
        machine = int(speeds[swings.argmax()][6:])
    states = [f"delta_{machine}", f"omega_{machine}"]
    true = truth.sel(state=states).values
    filters = labels(run, "filter")[:_MOST_FILTERS]
    simulated = np.isfinite(true[:, 0])

    figure = new_figure(1.05 * len(filters) + 1.1)
    grid = figure.subplots(len(filters), 3, sharex=True, squeeze=False)
    for row, name in zip(grid, filters, strict=True):
        job = run.sel(filter=name, state=states)
        mean, variance = job["estimate"].values, job["variance"].values
        for k in (0, 1):
            add_band(row[k], time, mean[:, k], variance[:, k], look(name)["color"])
            _line(row[k], time, mean[:, k], name)
            row[k].plot(time[simulated], true[simulated, k], color="black", linewidth=0.6)
        error = mean[:, 0] - true[:, 0]
        add_band(row[2], time, 0 * time, variance[:, 0], look(name)["color"])
        _line(row[2], time, error, name, linewidth=0.7)
        if (status := Status(job["status"].item())) == Status.ok and np.isnan(error).all():
            row[2].text(0.97, 0.8, "no PMU here", transform=row[2].transAxes, ha="right")
        elif status == Status.ok:
            # The prior's wide band would flatten everything after it.
            reach = 1.3 * np.nanpercentile(
                np.maximum(abs(error), 2 * np.sqrt(abs(variance[:, 0]))), 97
            )
            row[2].set_ylim(-(reach or 1), reach or 1)
        else:
            at = f" at frame {job['stop_frame'].item()}" if job["stop_frame"].item() >= 0 else ""
            row[2].text(0.97, 0.8, status.name + at, transform=row[2].transAxes, ha="right")
        for k in (0, 1) if simulated.any() else ():
            low, high = np.nanmin(true[:, k]), np.nanmax(true[:, k])
            row[k].set_ylim(low - 0.2 * (high - low) - 1e-3, high + 0.2 * (high - low) + 1e-3)
        row[0].set_ylabel(name, fontsize=8 if len(name) < 14 else 7)
    for top, bottom, title in zip(
        grid[0], grid[-1], ("Angle (rad)", "Speed (rad/s)", "Angle error (rad)"), strict=True
    ):
        top.set_title(title)
        bottom.set_xlabel(TIME_LABEL)
    figure.suptitle(f"Machine {machine} after the fault on {fault}")
    add_legend(
        figure,
        [],
        {"truth": Line2D([], [], color="black"), "two standard deviations": Patch(color=BAND)},
    )
    return figure


@styled
def plot_worst_faults(results: xr.Dataset) -> Figure:
    """The paper's norm of the relative error, at the fault that is worst for each filter."""
    results = at_first_point(results)
    runs = runs_of(results).query("ran")
    # A late failure shows more than one at the first frame.
    runs = runs.sort_values(["failed", "delta", "stop_frame"], na_position="first", kind="stable")
    worst = runs.groupby("filter", observed=True).tail(1).sort_values("filter")[:_MOST_FILTERS]
    filters = list(worst["filter"])
    time = results["time"].values
    columns = min(max(len(filters), 1), 3)
    rows = max(-(-len(filters) // columns), 1)
    figure = new_figure(1.9 * rows + 1.0)
    panels = figure.subplots(rows, columns, sharex=True, squeeze=False).ravel()
    for panel, owner in zip(panels, worst.to_dict("records"), strict=False):
        scenario = results.sel(fault=owner["fault"], seed=owner["seed"])
        truth = scenario["truth"].values
        for name in filters:
            with np.errstate(all="ignore"):
                ratios = scenario["estimate"].sel(filter=name).values / truth - 1
                norm = np.linalg.norm(ratios[:, ~np.isnan(ratios).all(axis=0)], axis=1)
            faint = {"alpha": 0.35, "linewidth": 0.5, "marker": ""}
            _line(panel, time, norm, name, **({"zorder": 3} if name == owner["filter"] else faint))
        ending = f", {Status(owner['status']).name}" if owner["failed"] else ""
        panel.set_title(f"{owner['filter']}: {owner['fault']}{ending}")
        panel.set_xlim(-0.02 * time[-1], time[-1])
        log_scale(panel)
    for spare in panels[max(len(filters), 1) :]:
        spare.remove()
    say_if_empty(panels[0], bool(filters))
    for panel in panels[max(len(filters) - columns, 0) : len(filters)]:
        panel.set_xlabel(TIME_LABEL)
        panel.tick_params(labelbottom=True)
    figure.supylabel("Norm of the relative error", fontsize=9)
    if filters:
        add_legend(figure, filters)
    return figure


def _scored_states(results: xr.Dataset) -> int:
    """A truth from files may lack some."""
    simulated = np.argwhere(results["scenario_status"].values == Status.ok)
    first = results["truth"][tuple(simulated[0])][0].count().item() if len(simulated) else 0
    return int(first or results.sizes["state"])


@styled
def plot_nees(results: xr.Dataset) -> Figure:
    """Each filter's median NEES per state, over its first finished runs, against the 95% band."""
    results = at_first_point(results)
    finished = runs_of(results).query("ok").sort_values(["seed", "fault"], kind="stable")
    figure = new_figure(3.8)
    axes = figure.subplots()
    shown = []
    for name, runs in finished.groupby("filter", observed=True):
        of_filter = results["consistency"].sel(filter=name, statistic="nees")
        chosen = runs[:_MOST_RUNS].to_dict("records")
        series = [of_filter.sel(fault=run["fault"], seed=run["seed"]).values for run in chosen]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "All-NaN slice")
            _line(axes, results["time"].values, np.nanmedian(series, axis=0), name)
        shown.append(name)
    low, high = chi_square_band([_scored_states(results)])
    band = axes.axhspan(low[0], high[0], color=BAND, zorder=0)
    axes.set(xlabel=TIME_LABEL, ylabel="NEES per state")
    axes.update_datalim([(time, 1) for time in results["time"].values[[0, -1]]])
    log_scale(axes)
    say_if_empty(axes, bool(shown))
    add_legend(figure, shown, {"95% band of one run": band})
    return figure
