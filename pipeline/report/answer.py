"""A sweep's first screen: one sentence, a row for each filter, and what could change them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gridsweep.estimators.variables import Status
from pipeline.report import findings, verdict
from pipeline.report.contents import Answer, Plot
from pipeline.report.formats import Table, figure
from pipeline.report.points import Point, compared_at_points, where
from pipeline.report.results import at_first_point, axes_of, runs_of
from pipeline.report.summaries import error_summary, timing_summary
from pipeline.store.reading import labels

_SKEWED = 2.0  # a mean of this many medians is made by a few runs
_MOST_TIES = 3  # that are named
_VERDICTS = {"indistinguishable": "as good", "uses later data": "smoother"}


def sweep_answer(
    system: str,
    results: xr.Dataset,
    details: dict[str, Any],
    config: dict[str, Any],
    twins: Mapping[str, str] | None = None,
) -> Answer:
    """Give a sweep's verdict.

    With `twins`, only the tuned filters compete, each beside the one that it was tuned from.
    """
    untuned, everything = None, results
    if twins:
        untuned = _rows(at_first_point(results).sel(filter=[*twins.values()]), at_pmus=False)
        results = results.sel(filter=[*twins])
    partial = {*verdict.partial_filters(results)}
    at_pmus = partial >= {*labels(results, "filter")}
    first = at_first_point(results)
    points = compared_at_points(results, "delta", at_pmus)
    rows = _rows(first, at_pmus)
    ranked = points[0][1].set_index("filter")["verdict"]
    rows["verdict"] = ranked.replace(_VERDICTS).reindex(rows.index).fillna("no result")
    rows.loc[[name in partial and not at_pmus for name in rows.index], "verdict"] = "PMUs only"
    rows = rows.loc[[*ranked.index, *(name for name in rows.index if name not in ranked.index)]]
    is_skewed = any(
        (table["mean"] > _SKEWED * table["median"]).any()
        for table in (rows, untuned)
        if table is not None
    )
    if untuned is not None and twins:
        before = untuned.loc[[twins[name] for name in rows.index]]
        rows["before"] = before["median" if is_skewed else "mean"].to_numpy()

    sentence = _sentence(system, points, rows, "median" if is_skewed else "mean", at_pmus)
    title = f"{system}, {where([points[0][0]], False)}" if axes_of(results) else system
    caveats = _caveats(results, rows, details, config)
    return Answer(
        system,
        sentence,
        _scorecard(title, rows, is_skewed),
        caveats,
        _plot(everything, rows, twins or {}),
    )


def _rows(results: xr.Dataset, at_pmus: bool) -> pd.DataFrame:
    """Return a row for each filter, at one point of the axes."""
    runs, summary = runs_of(results), error_summary(results)
    groups = runs.assign(slipped=runs["ok"] & (runs["whole_turn_errors"] > 0)).groupby(
        "filter", observed=False
    )
    rows = groups["at_pmus_delta" if at_pmus else "delta"].agg(["mean", "median"])
    rows = rows.join(groups[["ran", "failed", "slipped", "interrupted"]].sum())
    rows = rows.join(groups["omega"].agg(["mean", "median"]).add_prefix("speed_"))
    rows = rows.join(verdict.band_verdicts(summary)[["coverage", "bands"]])
    rows = rows.join(
        timing_summary(results).set_index("filter")[["seconds_per_frame", "frame_period"]]
    )
    return rows.set_axis(rows.index.astype(object))


def _sentence(
    system: str,
    points: list[tuple[Point, pd.DataFrame]],
    rows: pd.DataFrame,
    lead: str,
    at_pmus: bool,
) -> str:
    leaders: dict[str, list[Point]] = {}
    for point, comparison in points:
        if len(comparison) and comparison["verdict"].iloc[0] == "best":
            leaders.setdefault(comparison["filter"].iloc[0], []).append(point)
    if not leaders:
        return f"On {system}, no filter has finished a run that can be compared."
    if len(points) > 1:
        everywhere = set.intersection(*({*verdict.as_good(comparison)} for _, comparison in points))
        if names := [name for name in rows.index if name in everywhere]:
            claim = "no filter is more accurate than" if len(rows) > 1 else "the only filter is"
            return f"On {system}, {claim} {_some(names)} {where([p for p, _ in points], True)}."
        places = [f"{name} {where(led, False)}" for name, led in leaders.items()]
        return f"On {system}, the most accurate filter is {'; and '.join(places)}."

    best, *ties = verdict.as_good(points[0][1])
    of_best = rows.loc[best]
    place = " at the PMUs" * at_pmus
    error = f"a {lead} angle error of {figure(of_best[lead], 2)} rad{place}"
    claim = "has" if len(points[0][1]) == 1 else "is the most accurate filter, with"
    sentence = f"On {system}, {best} {claim} {error}"
    if of_best["bands"] == "sound":
        sentence += " and bands that can be believed"
    elif isinstance(of_best["bands"], str):
        sentence += ", but its bands cannot be believed"
    if len(ties) > _MOST_TIES:
        return f"{sentence}; {len(ties)} others cannot be told from it."
    return f"{sentence}; {verdict.listed(ties)} cannot be told from it." if ties else f"{sentence}."


def _some(names: list[str]) -> str:
    more = len(names) - _MOST_TIES
    return verdict.listed([*names[:_MOST_TIES], f"{more} more"] if more > 0 else names)


def _scorecard(title: str, rows: pd.DataFrame, is_skewed: bool) -> Table:
    lead = "median" if is_skewed else "mean"
    columns = {"Filter": [*rows.index], "Verdict": [*rows["verdict"]]}
    if "before" in rows:
        columns["Untuned (rad)"] = [figure(error, 2) for error in rows["before"]]
    columns[f"Angle error, {lead} (rad)"] = [figure(error, 2) for error in rows[lead]]
    if is_skewed and "before" not in rows:
        columns["Mean (rad)"] = [figure(error, 2) for error in rows["mean"]]
    columns["Speed error (rad/s)"] = [figure(error, 2) for error in rows[f"speed_{lead}"]]
    records = rows.to_dict("records")
    columns["Failed runs"] = [*map(_failures, records)]
    columns["Honest bands"] = [
        f"{'yes' if row['bands'] == 'sound' else 'no'}, {row['coverage']:.0%}"
        if np.isfinite(row["coverage"])
        else "-"
        for row in records
    ]
    columns["ms for a frame"] = [figure(1e3 * seconds, 2) for seconds in rows["seconds_per_frame"]]
    note = "Honest bands hold about 95% of the errors; this is the lower of angle's and speed's."
    if rows["slipped"].any():
        note += " A run that slips ends with an angle a whole turn off."
    if is_skewed:
        note = f"Medians lead, since a few runs make some of the means. {note}"
    return Table(
        "scorecard",
        title,
        [*columns],
        [[*row] for row in zip(*columns.values(), strict=True)],
        note,
        2,
    )


def _failures(row: dict[Any, Any]) -> str:
    others = (("slipped", "slip"), ("interrupted", "broke off"))
    return f"{row['failed']} of {row['ran']}" + "".join(
        f", {row[key]} {word}" for key, word in others if row[key]
    )


def _caveats(
    results: xr.Dataset, rows: pd.DataFrame, details: dict[str, Any], config: dict[str, Any]
) -> list[str]:
    best = rows.index[0] if rows["verdict"].iloc[0] == "best" else None
    # A truth's first sentences say whether it is independent; the rest are its details.
    truths = [text.partition(" Its faults differ")[0] for text in verdict.truths_of(details)]
    caveats = [*dict.fromkeys(truths)]
    errors = {"truth": "load_spread", "estimator": "parameter_error"}
    is_varied = {"world", "truth", *map(".".join, errors.items())} & {*axes_of(results)}
    if not is_varied and all(
        config.get(key, {}).get(setting) == 0 for key, setting in errors.items()
    ):
        caveats.append(
            "The filters get the exact loads and data sheets, unlike with world=realistic."
        )
    caveats += verdict.caveats(results, best)
    if lacking := int(((status := results["scenario_status"].values) == Status.no_truth).sum()):
        caveats.append(
            f"{lacking:,} of {status.size:,} events could not be simulated, and are left out."
        )
    rivals = rows[rows["verdict"] == "less accurate"]
    if best and len(rivals) and rivals["median"].min() < rows["median"].iloc[0]:
        caveats.append(
            f"The verdict goes by the means. By the median, {rivals['median'].idxmin()} is ahead."
        )
    if late := [*rows.index[rows["seconds_per_frame"] > rows["frame_period"]]]:
        caveats.append(
            f"Too slow for these frames in real time, on this computer: {verdict.listed(late)}."
        )
    if others := [*rows.index[rows["verdict"] == "PMUs only"]]:
        caveats.append(
            f"The errors of {verdict.listed(others)} are over the machines that have a PMU alone."
        )
    return caveats + findings.finding_sentences(results)


def _plot(results: xr.Dataset, rows: pd.DataFrame, twins: Mapping[str, str]) -> Callable[[], Plot]:
    def draw() -> Plot:
        from pipeline.report.accuracy_plots import plot_angle_along, plot_runs

        if axes := [axis for axis in axes_of(results) if results.sizes[axis] > 1]:
            caption = f"The median angle error against {axes[0]}."
            return Plot(
                "answer", caption, plot_angle_along(results.sel(filter=[*rows.index]), axes[0])
            )
        caption = "Each mark is one run's angle error, and each black bar a filter's median."
        caption += " The grey marks are from before it was tuned." if twins else ""
        return Plot("answer", caption, plot_runs(results, [*rows.index], twins))

    return draw
