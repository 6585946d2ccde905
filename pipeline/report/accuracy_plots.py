"""Plots of the error index."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pipeline.report.results import at_first_point, runs_of
from pipeline.report.style import (
    BESIDE,
    add_legend,
    index_label,
    log_scale,
    look,
    new_figure,
    say_if_empty,
    styled,
)
from pipeline.report.summaries import error_summary, timing_summary
from pipeline.store.reading import labels

_BOUND: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.9}
_SLIPPED = "#f1e6d6"
_MOST_TICKS = 60
_MOST_MARKS = 300
_AXIS_UNITS = {
    "pmu.noise_std": "pu",
    "pmu.frame_rate": "frames/s",
    "pmu.outlier_rate": "share of samples",
    "pmu.outlier_size": "standard deviations",
    "pmu.loss_rate": "share of frames",
    "estimator.parameter_error": "relative spread",
    "truth.load_spread": "relative spread",
    "pmu.angle_noise": "rad",
    "pmu.phase_error": "rad",
    "fault.near_clearing": "s",
    "fault.far_clearing": "s",
    "fault.reactance": "pu",
    "simulation.duration": "s",
    "simulation.rate": "steps/s",
    "prior.delta_std": "rad",
    "prior.omega_std": "rad/s",
    "prior.flux_std": "pu",
}


@styled
def plot_runs(results: xr.Dataset, filters: list[str], twins: Mapping[str, str]) -> Figure:
    """Each run's angle error, in a row for each of these filters; an untuned twin's are grey."""
    runs = runs_of(at_first_point(results))
    figure = new_figure(min(1.4 + 0.28 * len(filters), 6.0), BESIDE)
    axes = figure.subplots()
    for row, name in enumerate(filters):
        for variant, colour in ((twins.get(name), "#bbbbbb"), (name, look(name)["color"])):
            errors = runs["delta"][runs["filter"] == variant].dropna().to_numpy()
            shown = errors[:: -(-len(errors) // _MOST_MARKS) or 1]
            spread = np.linspace(-0.22, 0.22, len(shown) + 2)[1:-1]
            axes.plot(shown, row + spread, "o", alpha=0.6, color=colour, markersize=4)
        if len(errors):
            axes.plot([np.median(errors)] * 2, [row - 0.38, row + 0.38], "k", linewidth=2)
        else:
            place = axes.get_yaxis_transform()
            axes.text(
                0.5,
                row,
                "no run finished",
                transform=place,
                ha="center",
                va="center",
                color="#555555",
            )
    if runs["bound_delta"].notna().any():
        bound = axes.axvline(runs["bound_delta"].median(), **_BOUND)
        figure.legend(
            [bound],
            ["the least that the noise allows (Cramér-Rao bound)"],
            loc="outside lower center",
        )
    axes.set_yticks(range(len(filters)), [name[:24] for name in filters])
    axes.set(ylim=(len(filters) - 0.4, -0.6), xlabel="Angle error (rad)")
    if axes.dataLim.x1 > 4 * axes.dataLim.x0:
        log_scale(axes, "x")
    return figure


@styled
def plot_angle_along(results: xr.Dataset, axis: str) -> Figure:
    return _along(new_figure(3.8, BESIDE), results, axis, ("delta",), "median")


@styled
def plot_error_by_fault(results: xr.Dataset) -> Figure:
    """Each fault's error index, averaged over seeds, with failures in a strip above."""
    results = at_first_point(results)
    runs = runs_of(results)
    faults = labels(results, "fault")
    filters = labels(results, "filter")
    groups = runs.groupby(["filter", "fault"], observed=False)
    means = groups[
        ["delta", "omega", "bound_delta", "bound_omega", "failed", "lost_synchronism"]
    ].mean()
    failing = [name for name in filters if means.loc[name, "failed"].any()]
    strip_height = 0.16 * len(failing) + 0.15
    figure = new_figure(6.2 + strip_height)
    strip, *panels = figure.subplots(3, sharex=True, height_ratios=[strip_height, 2.6, 2.2])
    x = np.arange(len(faults))
    for row, name in enumerate(failing):
        failed = x[means.loc[name, "failed"].to_numpy() > 0]
        strip.plot(failed, np.full(len(failed), row), linestyle="", **look(name))
    strip.set(
        yticks=range(len(failing)), yticklabels=failing, ylim=(max(len(failing), 1) - 0.4, -0.6)
    )
    strip.set_title("Failed runs" if failing else "Failed runs: none", loc="left")
    for panel, kind in zip(panels, ("delta", "omega"), strict=True):
        for offset, name in zip(
            np.linspace(-0.25, 0.25, len(filters) + 2)[1:], filters, strict=False
        ):
            panel.plot(x + offset, means.loc[name, kind], linestyle="", alpha=0.85, **look(name))
        panel.hlines(
            means.loc[filters[0], f"bound_{kind}"], x - 0.45, x + 0.45, "black", linewidth=1
        )
        slipped = x[means.loc[filters[0], "lost_synchronism"].to_numpy() > 0]
        panel.broken_barh(
            [(at - 0.5, 1) for at in slipped],
            (0, 1),
            color=_SLIPPED,
            linewidth=0,
            zorder=0,
            transform=panel.get_xaxis_transform(),
        )
        panel.set_ylabel(index_label(kind))
        log_scale(panel)
        say_if_empty(panel, runs["ok"].any())
    every = -(-len(faults) // _MOST_TICKS)
    panels[-1].set_xticks(x[::every], faults[::every], rotation=90 * (len(faults) > 12), fontsize=7)
    panels[-1].set(xlabel="Faulted branch, near bus first", xlim=(-0.7, len(faults) - 0.3))
    extra = {"bound": Line2D([], [], color="black"), "synchronism lost": Patch(color=_SLIPPED)}
    if runs["bound_delta"].isna().all():
        del extra["bound"]
    add_legend(figure, filters, extra)
    return figure


@styled
def plot_accuracy_against_time(results: xr.Dataset) -> Figure:
    """The mean angle error against the time for a frame; hollow if some runs failed."""
    results = at_first_point(results)
    errors = (
        error_summary(results)
        .query("state_type == 'delta'")
        .set_index("filter")
        .dropna(subset="mean")
    )
    timing = timing_summary(results).set_index("filter")
    figure = new_figure(3.8)
    axes = figure.subplots()
    for name, row in errors.iterrows():
        style = look(name) | {"markersize": 1.8 * look(name)["markersize"]}
        face = "white" if row["failed"] else style["color"]
        axes.plot(
            1e3 * timing.loc[name, "seconds_per_frame"], row["mean"], markerfacecolor=face, **style
        )
    extra = {}
    if len(errors):
        if np.isfinite(bound := errors["bound"].iloc[0]):
            extra["bound"] = axes.axhline(bound, **_BOUND)
        extra["frame period"] = axes.axvline(
            1e3 * timing["frame_period"].max(), color="black", linestyle=":"
        )
        axes.margins(0.08)
    axes.set(xlabel="Time for a frame (ms)", ylabel=index_label("delta"))
    log_scale(axes)
    log_scale(axes, "x")
    say_if_empty(axes, len(errors) > 0)
    if len(errors):
        add_legend(figure, list(errors.index), extra)
    return figure


@styled
def plot_axis(results: xr.Dataset, axis: str) -> Figure:
    """The mean errors along one extra axis; hollow where some runs failed."""
    return _along(new_figure(3.6), results, axis, ("delta", "omega"), "mean")


def _along(
    figure: Figure, results: xr.Dataset, axis: str, kinds: tuple[str, ...], measure: str
) -> Figure:
    results = at_first_point(results, keep=axis)
    values = labels(results, axis)
    filters = labels(results, "filter")
    numeric = not isinstance(values[0], str)
    x = np.array(values) if numeric else np.arange(len(values))
    order = np.argsort(x)
    summary = error_summary(results)
    for panel, kind in zip(figure.subplots(1, len(kinds), squeeze=False)[0], kinds, strict=True):
        for name in filters:
            rows = summary[(summary["filter"] == name) & (summary["state_type"] == kind)].iloc[
                order
            ]
            panel.plot(x[order], rows[measure], linestyle=("-" if numeric else ""), **look(name))
            hollow = rows[measure].where(rows["failed"] > 0)
            panel.plot(x[order], hollow, linestyle="", markerfacecolor="white", **look(name))
        (bound,) = panel.plot(x[order], rows["bound"], marker="_", **_BOUND)
        if not numeric:
            panel.set_xticks(x, [value[:24] for value in values], rotation=20, ha="right")
        unit = f" ({_AXIS_UNITS[axis]})" if axis in _AXIS_UNITS else ""
        panel.set(xlabel=axis + unit, ylabel=index_label(kind))
        log_scale(panel)
        if numeric and 0 < 20 * x.min() <= x.max():
            log_scale(panel, "x")
        say_if_empty(panel, summary["mean"].notna().any())
    add_legend(figure, filters, {"bound": bound} if summary["bound"].notna().any() else {})
    return figure
