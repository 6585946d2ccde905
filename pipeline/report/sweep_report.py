"""A sweep's report, in the order of a reader's questions."""

import itertools
import math
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from gridsweep.estimators.variables import Status
from pipeline.config.labels import canonical
from pipeline.config.tune import TWIN
from pipeline.report import findings, tables, verdict
from pipeline.report.answer import sweep_answer
from pipeline.report.contents import Part, Plot, Report
from pipeline.report.formats import as_csv, as_sentence
from pipeline.report.points import MOST_POINTS, Point, compared_at_points, where
from pipeline.report.published import PUBLISHED
from pipeline.report.results import axes_of
from pipeline.report.summaries import error_summary, timing_summary
from pipeline.report.tuning import add_tuning
from pipeline.store.manifest import Manifest
from pipeline.store.migration import from_older_estimator, from_older_truth, with_scores
from pipeline.store.older import older_estimator_remark, older_jobs_remark
from pipeline.store.reading import labels, open_results
from textfiles.errors import first_few

_MOST_NAMED = 8


def sweep_report(folder: Path, attributes: dict[str, Any]) -> Report:
    systems = {}
    warnings = []
    remarks = []
    stored = Manifest.from_attributes(attributes)
    for system in attributes["details"]["systems"]:
        results = open_results(folder, system)
        for array in results.data_vars.values():
            if not {"state", "time"} & {*array.dims} and array.dtype.kind != "T":
                array.load()
        systems[system] = with_scores(results)
        warnings += _older_jobs(system, results, stored)
        remarks += _truth_remarks(system, results)
    report = report_of(systems, attributes)
    report.warnings += warnings
    report.remarks = remarks
    return report


def truth_warnings(system: str, results: xr.Dataset, stored: Manifest) -> list[str]:
    return _truth_remarks(system, results) + _older_jobs(system, results, stored)


def report_of(systems: dict[str, xr.Dataset], attributes: dict[str, Any]) -> Report:
    """Results that lack trajectories get no plots of them."""
    sweep = attributes["config"]["sweep"]
    sections: dict[str, list[Part]] = {"The verdict in full": [], "Tables": [], "Figures": []}
    report = Report(sweep["name"], sweep["description"], sections, {}, [], [])
    summaries = []
    timings = []
    tuning = attributes["details"].get("tuning")
    twins = {TWIN.format(name): name for name in tuning["searches"]} if tuning else None
    for system, results in systems.items():
        details = attributes["details"]["systems"][system]
        axes = axes_of(results)
        filters = results.attrs["filters"]
        summary = error_summary(results)
        summaries.append(summary)
        timing = timing_summary(results)
        timings.append(timing)
        later = [name for name, about in filters.items() if about["uses_later_data"]]
        shown = [
            tables.error_table(summary, axes, later, verdict.partial_filters(results)),
            tables.band_table(summary, axes),
            tables.crps_table(summary, axes, verdict.partial_filters(results)),
            tables.timing_table(timing),
            tables.score_table(summary, axes, attributes["config"]["store"]["converged_below"]),
        ]
        report.screen += [f"{system}: {table.as_text()}" for table in shown[:4]]
        if (found := findings.finding_table(results)).rows:
            shown.insert(1, found)
            report.screen.append(f"{system}: {found.as_text()}")
        if (published := PUBLISHED.get(sweep["name"])) and published.system == system and not axes:
            differences = published.differences(attributes, results.sizes["fault"])
            shown.insert(1, tables.published_table(summary, published, differences))

        opening = _verdict(system, results, summary, details)
        if published and (strangers := published.strangers(labels(results, "filter"))):
            opening.findings.append(f"Not from the paper: {', '.join(strangers)}.")
        report.screen.append("\n".join(opening.findings))
        report.warnings += _missing(system, results)
        report.answers.append(sweep_answer(system, results, details, attributes["config"], twins))
        sections["The verdict in full"].append(opening)
        sections["Tables"].append(Part(system, tables=shown))
        first = _point_text(axes, [canonical(labels(results, axis)[0]) for axis in axes])
        facts = (
            [f"Unless a figure varies it, each extra axis is at its first value: {first}."]
            if axes
            else []
        )
        sections["Figures"].append(Part(system, facts, plots=partial(_plots, results)))
    report.csv = {
        "summary.csv": as_csv(pd.concat(summaries)),
        "timing.csv": as_csv(pd.concat(timings)),
    }
    if tuning:
        add_tuning(report, tuning, pd.concat(summaries))
    return report


def _point_text(axes: list[str], values: list[str]) -> str:
    return ", ".join(f"{axis} = {value}" for axis, value in zip(axes, values, strict=True))


def _missing(system: str, results: xr.Dataset) -> list[str]:
    status = results["status"].values
    pending, errors = int((status == Status.pending).sum()), int((status == Status.error).sum())
    if not pending + errors:
        return []
    return [
        f"{system} is incomplete: {pending + errors:,} of {status.size:,} jobs are missing "
        f"({pending:,} pending, {errors:,} raised an error). The figures cover the rest."
    ]


def _older_jobs(system: str, results: xr.Dataset, stored: Manifest) -> list[str]:
    layout = stored.layouts[system]
    older = from_older_truth(stored, system)
    if "older_truth" in results:
        older = older | results["older_truth"].values
    status = results["status"].values
    jobs = from_older_estimator(stored, system, status)
    if "older_estimator" in results:
        jobs |= results["older_estimator"].values
    remarks = (
        older_jobs_remark(system, layout, older, status),
        older_estimator_remark(system, layout, jobs),
    )
    return [remark for remark in remarks if remark]


def _truth_remarks(system: str, results: xr.Dataset) -> list[str]:
    """What the simulator remarked on, and the scenarios that it could not give."""
    if "truth_notes" not in results:
        return []
    faults: dict[tuple[bool, str], dict[str, None]] = {}
    status, notes = results["scenario_status"].values, results["truth_notes"].values
    for index, fault in enumerate(labels(results, "fault")):
        for code, text in zip(status[index].ravel(), notes[index].ravel().tolist(), strict=True):
            for note in text.splitlines():
                faults.setdefault((code == Status.no_truth, note), {})[fault] = None
    remarks = [
        f"{system}: no truth for {first_few(list(names), _MOST_NAMED)}: {note}."
        for (failed, note), names in faults.items()
        if failed
    ]
    said = [note for failed, note in faults if not failed]
    return remarks + [f"{system}: {note}." for note in _merged_places(said)]


def _merged_places(notes: list[str]) -> list[str]:
    """Say once what several notes say of different buses."""
    alike: dict[str, list[str]] = {}
    for note in notes:
        alike.setdefault(note.partition(", at bus ")[0], []).append(note)
    return [
        members[0] if len(members) == 1 else f"{what}, at the buses in the store's truth_notes"
        for what, members in alike.items()
    ]


def _verdict(
    system: str, results: xr.Dataset, summary: pd.DataFrame, details: dict[str, Any]
) -> Part:
    axes = axes_of(results)
    scenarios = int((results["scenario_status"] == Status.ok).sum())
    grid = " x ".join(f"{dim} ({size:,})" for dim, size in results["status"].sizes.items())
    part = Part(
        system,
        findings=[
            *verdict.truths_of(details),
            *verdict.truth_sentences(results),
            *verdict.finishing_sentences(results),
        ],
    )
    count = len(details.get("bus_pmus", []))
    substations = f" and {count:,} of the buses" if count else ""
    part.facts.append(
        f"{system} has {details['buses']:,} buses, {details['machines']:,} machines, "
        f"{details['states']:,} states and PMUs at {len(details['pmus']):,} of the machines"
        f"{substations}. The "
        f"{results['status'].size:,} jobs are {grid}. Of {scenarios:,} simulated scenarios, "
        f"{int(results['lost_synchronism'].sum()):,} lose synchronism and "
        f"{int(results['islanded'].sum()):,} split the grid."
    )
    places = [False, True] if verdict.partial_filters(results) else [False]
    best = None
    comparisons: dict[bool, list[Any]] = {}
    for at_pmus, kind in itertools.product(places, ("delta",) if axes else ("delta", "omega")):
        points = compared_at_points(results, kind, at_pmus)
        if kind == "delta":
            comparisons[at_pmus] = [([*point.values()], at_point) for point, at_point in points]
        alike: dict[Any, list[tuple[Point, pd.DataFrame]]] = {}
        for point, at_point in points:
            key = (
                *at_point[["filter", "failed", "interrupted"]][:1].to_numpy().ravel(),
                frozenset(verdict.as_good(at_point)),
            )
            alike.setdefault(key, []).append((point, at_point))
        for group in alike.values():
            there = [at_point for _, at_point in group]
            if sentence := verdict.accuracy_sentence(there, kind, " at the PMUs" * at_pmus):
                best = there[0]["filter"].iloc[0]
                place = (
                    where([point for point, _ in group], len(group) == len(points) > 1)
                    if axes
                    else ""
                )
                part.findings.append(f"A{place[1:]}: {sentence}" if axes else sentence)
    if best is None:
        part.findings.append("There are no finished runs on which to compare the filters.")
    if math.prod(results.sizes[axis] for axis in axes) > MOST_POINTS:
        part.findings.append(
            f"Those are the first {MOST_POINTS} points of the axes; summary.csv has all."
        )
    if not axes:
        part.findings += verdict.crps_sentences(results)
    part.findings += verdict.band_sentences(summary, axes) + findings.finding_sentences(results)
    part.findings += verdict.caveats(results, best)
    part.notes = [*map(as_sentence, details["notes"])]
    part.tables = [
        *(tables.comparison_table(rows, axes, at_pmus) for at_pmus, rows in comparisons.items()),
        tables.ingredient_table(results.attrs["filters"]),
    ]
    return part


def _plots(results: xr.Dataset) -> list[Plot]:
    from pipeline.report import accuracy_plots, time_plots

    plots = [
        (
            "error_by_fault",
            accuracy_plots.plot_error_by_fault,
            "The error index for each fault, averaged over the seeds that finished.",
        ),
        (
            "trajectories",
            time_plots.plot_trajectories,
            "True and estimated states. The band is the filter's own; an honest one holds the "
            "error.",
        ),
        (
            "worst_faults",
            time_plots.plot_worst_faults,
            "The relative error at each filter's worst fault, with the other filters faint. "
            "A spike in all of them is a true state passing through zero.",
        ),
        (
            "accuracy_against_time",
            accuracy_plots.plot_accuracy_against_time,
            "Accuracy against cost. A hollow marker leaves out some failed runs.",
        ),
        (
            "nees",
            time_plots.plot_nees,
            "The median NEES of up to 25 finished runs. Above the band, a filter is too sure of "
            "itself.",
        ),
    ]
    if "estimate" not in results:
        plots = [plot for plot in plots if plot[1].__module__ == accuracy_plots.__name__]
    pictures = [Plot(name, caption, plot(results)) for name, plot, caption in plots]
    for axis in axes_of(results):
        caption = (
            f"The mean error index against {axis}. A hollow marker leaves out some failed runs."
        )
        pictures.append(Plot(f"against_{axis}", caption, accuracy_plots.plot_axis(results, axis)))
    return pictures
