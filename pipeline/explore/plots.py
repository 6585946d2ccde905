"""The page's two kinds of Bokeh figure. Names only ever go into them as data."""

from typing import Any

import numpy as np
from bokeh import models
from bokeh.palettes import Viridis256
from bokeh.plotting import figure

from numerics.chi_square import BAND
from pipeline.explore.view import Curve, Panel, RunMap, Values
from pipeline.report.formats import figure as rounded

Window = tuple[float, float]

MOST_POINTS = 2000
_FAILED = "#D55E00"
_ABSENT = "#e6e6e6"
_ROW = 18  # pixels


class CoursePlot:
    """Curves against time, with their bands."""

    def __init__(self, name: str, time_range: models.Range, height: int) -> None:
        self.lines = models.ColumnDataSource(
            {column: [] for column in ("xs", "ys", "colour", "name", "dash")}, name=f"{name} lines"
        )
        self.bands = models.ColumnDataSource(
            {column: [] for column in ("xs", "ys", "colour")}, name=f"{name} bands"
        )
        self.figure: Any = figure(
            name=name,
            height=height,
            sizing_mode="stretch_width",
            x_range=time_range,
            x_axis_label="Time (s)",
            tools="box_zoom,pan,wheel_zoom,reset,save",
            active_drag="box_zoom",
            min_border_left=75,
        )
        self.figure.toolbar.logo = None
        self.figure.patches("xs", "ys", source=self.bands, color="colour", alpha=0.15, line_width=0)
        lines = self.figure.multi_line(
            "xs", "ys", source=self.lines, color="colour", line_width=1.5, line_dash="dash"
        )
        # The view takes in the usual band, since a first frame's would flatten all the rest.
        self._edges = models.ColumnDataSource({"x": [], "y": []})
        edges = self.figure.scatter("x", "y", source=self._edges, alpha=0)
        self.figure.y_range.renderers = [lines, edges]
        tooltips = [("", "@name"), ("time", "$snap_x{0.000}"), ("value", "$snap_y")]
        self.figure.add_tools(
            models.HoverTool(renderers=[lines], tooltips=tooltips, line_policy="nearest")
        )
        self._item = models.LegendItem(label={"field": "name"}, renderers=[lines])

    def add_legend(self) -> None:
        legend = models.Legend(
            items=[self._item],
            orientation="horizontal",
            padding=2,
            margin=2,
            spacing=12,
            border_line_alpha=0,
        )
        self.figure.add_layout(legend, "above")

    def show(self, panel: Panel | None, window: Window | None) -> None:
        self.figure.visible = panel is not None
        lines: dict[str, list[Any]] = {column: [] for column in self.lines.data}
        bands: dict[str, list[Any]] = {column: [] for column in self.bands.data}
        edges: dict[str, list[float]] = {"x": [], "y": []}
        for curve in panel.curves if panel else ():
            time, values, lower, upper = thinned(curve, window)
            for column, entry in zip(
                lines.values(), (time, values, curve.colour, curve.name, curve.dash), strict=True
            ):
                column.append(entry)
            known = np.flatnonzero(np.isfinite(lower + upper))
            if len(known):
                edges["x"] += [time[known[0]]] * 2
                edges["y"] += [np.percentile(lower[known], 5), np.percentile(upper[known], 95)]
            for run in (
                np.split(known, np.flatnonzero(np.diff(known) > 1) + 1) if len(known) else ()
            ):
                bands["xs"].append(np.r_[time[run], time[run[::-1]]])
                bands["ys"].append(np.r_[lower[run], upper[run[::-1]]])
                bands["colour"].append(curve.colour)
        self.lines.data = lines
        self.bands.data = bands
        self._edges.data = edges
        self.figure.yaxis.axis_label = panel.label.replace("$", "") if panel else ""  # TeX's mark


def thinned(curve: Curve, window: Window | None) -> tuple[Values, Values, Values, Values]:
    """Thin a course for drawing.

    Its times, values and band. A long one keeps each stretch's extremes, and more in view.
    """
    values = np.where(np.isfinite(curve.values), curve.values, np.nan)
    half = BAND * (np.full(len(values), np.nan) if curve.deviation is None else curve.deviation)
    if (count := len(values)) <= MOST_POINTS:
        return curve.time, values, values - half, values + half
    first, last = np.searchsorted(curve.time, window or (0, 0))
    everywhere, in_view = (
        np.arange(a, b, -(-(b - a) // (MOST_POINTS // 2)) or 1)
        for a, b in ((0, count), (first, last))
    )
    starts = np.union1d(everywhere, in_view)
    extremes = np.column_stack([extreme.reduceat(values, starts) for extreme in (np.fmin, np.fmax)])
    lower = np.fmin.reduceat(values - half, starts)
    upper = np.fmax.reduceat(values + half, starts)
    return curve.time[starts].repeat(2), extremes.ravel(), lower.repeat(2), upper.repeat(2)


class MapPlot:
    """A cell for each fault and filter, coloured by its error."""

    def __init__(self) -> None:
        columns = ("fault", "filter", "error", "text", "failed")
        self.cells = models.ColumnDataSource({name: [] for name in columns}, name="cells")
        self._chosen = models.ColumnDataSource({"fault": [], "filter": []})
        self._colours = models.LogColorMapper(
            palette=Viridis256[::-1], low=0.1, high=1, nan_color=_ABSENT
        )
        self.figure: Any = figure(
            name="map",
            sizing_mode="stretch_width",
            x_range=models.FactorRange(),
            y_range=models.FactorRange(),
            toolbar_location=None,
            tools="",
            min_border_left=75,
        )
        size: dict[str, Any] = {"x": "fault", "y": "filter", "width": 1, "height": 1}
        fill = {"field": "error", "transform": self._colours}
        cells = self.figure.rect(**size, source=self.cells, fill_color=fill, line_color="white")
        cells.nonselection_glyph = cells.selection_glyph = cells.glyph
        crosses = self.figure.scatter(
            "fault",
            "filter",
            source=self.cells,
            marker="x",
            size=9,
            line_width=2,
            line_color=_FAILED,
            line_alpha="failed",
        )
        crosses.nonselection_glyph = crosses.selection_glyph = crosses.glyph
        self.figure.rect(
            **size, source=self._chosen, fill_alpha=0, line_color="black", line_width=2
        )
        tooltips = [("fault", "@fault"), ("filter", "@filter"), ("error", "@text")]
        self.figure.add_tools(
            models.TapTool(renderers=[cells], mode="replace"),
            models.HoverTool(renderers=[cells], tooltips=tooltips),
        )
        self.figure.add_layout(
            models.ColorBar(color_mapper=self._colours, width=10, padding=2), "right"
        )
        self.figure.xaxis.major_label_orientation = "vertical"
        self.figure.xaxis.major_label_policy = models.NoOverlap(min_distance=0)
        self.figure.grid.visible = False

    def show(self, runs: RunMap | None, fault: str, filters: list[str]) -> None:
        self.figure.visible = runs is not None
        if runs is None:
            return
        errors, statuses = runs.errors.ravel(), runs.statuses.ravel()
        if len(known := errors[np.isfinite(errors) & (errors > 0)]):
            # A few runs that are lost would give all the others one colour.
            low = known.min()
            high = min(known.max(), 30 * np.median(known))
            self._colours.update(low=float(low), high=float(max(high, 1.01 * low)))
        self.figure.x_range.factors, self.figure.y_range.factors = runs.faults, runs.filters[::-1]
        self.figure.frame_height = max(_ROW * len(runs.filters), 4 * _ROW)
        self.figure.title.text = runs.title.replace("$", "")
        self.cells.data = {
            "fault": [fault for fault in runs.faults for _ in runs.filters],
            "filter": runs.filters * len(runs.faults),
            "error": errors,
            "text": [
                rounded(e) if s == "ok" else str(s) for e, s in zip(errors, statuses, strict=True)
            ],
            "failed": np.isin(statuses, ("halted", "diverged", "error")).astype(float),
        }
        self._chosen.data = {"fault": [fault] * len(filters), "filter": filters}
