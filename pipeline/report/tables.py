"""The report's tables, laid out from the summaries."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from pipeline.config.labels import canonical
from pipeline.report.formats import Table, figure
from pipeline.report.published import Published
from pipeline.report.results import STATE_NAMES


def _by_filter(summary: pd.DataFrame, axes: list[str]) -> Iterator[tuple[list[str], list[Any]]]:
    """The labels of each filter at each point of the axes, and its rows, angle first."""
    groups: dict[tuple[str, ...], list[Any]] = {}
    for row in summary.to_dict("records"):
        groups.setdefault(tuple(canonical(row[key]) for key in (*axes, "filter")), []).append(row)
    return ((list(key), rows) for key, rows in groups.items())


def _mean_std(mean: float, std: float) -> str:
    return figure(mean) if pd.isna(std) else f"{figure(mean)} ({figure(std, 2)})"


def _failures(row: Any) -> str:
    missing = f", {row['missing']} missing" if row.get("missing") else ""
    return f"{row['failed']} of {row['runs']}{_interruptions(row)}{missing}"


def _interruptions(row: Any) -> str:
    return f", {row['interrupted']} interrupted" if row.get("interrupted") else ""


def _percent(share: float) -> str:
    return "-" if pd.isna(share) else f"{share:.1%}" if 0 < share < 0.1 else f"{share:.0%}"


def error_table(
    summary: pd.DataFrame, axes: list[str], later: list[str], partial: list[str]
) -> Table:
    # A truth from files may have angles and speeds alone.
    known = summary.groupby("state_type")["mean"].transform("count") > 0
    summary = summary[known | summary["state_type"].isin(["delta", "omega"])]
    kinds = list(dict.fromkeys(summary["state_type"]))
    rows = []
    groups = list(_by_filter(summary, axes))
    for position, (key, group) in enumerate(groups, 1):
        name = (
            key[-1]
            + (" (later data)" if key[-1] in later else "")
            + (" (at PMUs only)" if key[-1] in partial else "")
        )
        means = [_mean_std(row["mean"], row["std"]) for row in group]
        medians = [figure(row["median"]) for row in group[:2]]
        rows.append([*key[:-1], name, _failures(group[0]), *means, *medians])
        last = position == len(groups) or groups[position][0][:-1] != key[:-1]
        if last and pd.notna(group[0]["bound"]):
            bounds = [figure(row["bound"]) for row in group]
            rows.append([*key[:-1], "(bound)", "", *bounds, "", ""])
    quantities = ["{} ({})".format(*STATE_NAMES[kind]) for kind in kinds]
    header = [*axes, "Filter", "Failed", *quantities, "Median angle", "Median speed"]
    note = "Over the runs that finished; a run that halted or diverged is counted as failed."
    if summary["bound"].notna().any():
        note += (
            " The bound is the posterior Cramer-Rao bound along the true trajectory, for a "
            "known start."
        )
    return Table("errors", "Error index, mean (stdev)", header, rows, note, len(axes) + 1)


def band_table(summary: pd.DataFrame, axes: list[str]) -> Table:
    rows = []
    for key, group in _by_filter(summary, axes):
        cells = [
            (
                figure(row["mean_at_pmus"]),
                _percent(row["coverage"]),
                figure(row["band"] / (row["mean"] or pd.NA), 2),
            )
            for row in group[:2]
        ]
        rows.append([*key, *(cell for pair in zip(*cells, strict=True) for cell in pair)])
    header = [
        "Filter",
        "Angle at PMUs (rad)",
        "Speed at PMUs (rad/s)",
        "Angles covered",
        "Speeds covered",
    ]
    header += ["Angle band / error", "Speed band / error"]
    note = (
        "At PMUs: the error index over the machines that have one. Covered: the share of errors "
        "within 1.96 of the filter's own standard deviations, of which 95% is right. Band / error: "
        "the root mean square of those deviations over the error index, of which 1 is right."
    )
    return Table(
        "bands", "At the PMUs, and within the bands", [*axes, *header], rows, note, len(axes) + 1
    )


def crps_table(summary: pd.DataFrame, axes: list[str], partial: list[str]) -> Table:
    rows = []
    for key, group in _by_filter(summary, axes):
        name = f"{key[-1]} (at PMUs only)" if key[-1] in partial else key[-1]
        columns = "crps", "crps_at_pmus", "median_machine"
        rows.append([*key[:-1], name, *(figure(row[c]) for c in columns for row in group[:2])])
    header = ["Filter", "Angle CRPS", "Speed CRPS", "Angle at PMUs", "Speed at PMUs"]
    header += ["Median machine's angle", "Its speed"]
    note = (
        "In rad and rad/s, over the runs that finished. The continuous ranked probability score "
        "is least for small errors and a band that fits them; with no band it is the mean error. "
        "The last two are the error index of the median machine, which a few poor ones do not move."
    )
    title = "Accuracy and honesty in one score, and the median machine"
    return Table("crps", title, [*axes, *header], rows, note, len(axes) + 1)


def published_table(summary: pd.DataFrame, published: Published, differences: list[str]) -> Table:
    rows = []
    for (name,), (angle, speed, *_) in _by_filter(summary, []):
        theirs = published.row(name)
        ours = [_mean_std(row["mean"], row["std"]) for row in (angle, speed)]
        rows.append([name, ours[0], theirs[0], ours[1], theirs[1], _failures(angle)])
    header = [
        "Filter",
        "Angle, ours",
        "Angle, published",
        "Speed, ours",
        "Speed, published",
        "Failed, ours",
    ]
    source = f"Published: {published.table} of Qi, Sun, Wang and Liu, DOI 10.1109/TSG.2016.2580584."
    title = "Beside the published figures, in rad and rad/s"
    return Table("published", title, header, rows, " ".join([source, *differences]))


def score_table(summary: pd.DataFrame, axes: list[str], converged_below: float) -> Table:
    rows = []
    for key, (row, *_) in _by_filter(summary, axes):
        never = f" ({row['unconverged']} never)" if row["unconverged"] else ""
        bands = [
            text
            for s in ("nees", "nis")
            for text in (figure(row[f"{s}_median"]), _percent(row[f"{s}_in_band"]))
        ]
        turns = str(row["whole_turn_errors"]) if row["runs"] > row["failed"] else "-"
        rows.append(
            [
                *key,
                *bands,
                figure(row["convergence_time"], 2) + never,
                figure(row["coi_angle_error"]),
                turns,
            ]
        )
    header = [
        "Filter",
        "NEES",
        "In band",
        "NIS",
        "In band",
        "Converged (s)",
        "Angle to COI (rad)",
        "Whole turns",
    ]
    note = (
        "NEES and NIS are medians over runs, per degree of freedom. A filter whose covariance is "
        "right has both near 1, and 95% of frames in band; above 1 it is too sure of itself. "
        f"Converged: the angle error is below {converged_below:g} rad for half a second. COI: the "
        "centre of inertia."
    )
    return Table(
        "scores", "Can its covariance be believed?", [*axes, *header], rows, note, len(axes) + 1
    )


def timing_table(timing: pd.DataFrame) -> Table:
    rows = [
        [
            str(row["filter"]),
            _mean_std(row["seconds_mean"], row["seconds_std"]),
            figure(1e3 * row["seconds_per_frame"]),
            _percent(row["share_of_frame_period"]),
            *(figure(row[column]) for column in ("repairs", "repaired_frames", "downweighted")),
            _failures(row),
        ]
        for row in timing.to_dict("records")
    ]
    header = [
        "Filter",
        "Seconds",
        "ms a frame",
        "Of the period",
        "Repairs",
        "Frames repaired",
        "Down-weighted",
        "Failed",
    ]
    note = (
        "On one core, for the filter and its prior alone. "
        "Repairs and down-weighted samples are means for a run."
    )
    return Table("timing", "Time and repairs", header, rows, note)


def ingredient_table(filters: dict[str, Any]) -> Table:
    def cell(values: list[Any]) -> str:
        return ", ".join(
            {True: "yes", False: "no"}[v]
            if isinstance(v, bool)
            else f"{v:.3g}"
            if isinstance(v, float)
            else str(v)
            for v in values
        )

    keys = (
        "prior",
        "substeps",
        "process_noise",
        "robust",
        "machines",
        "controllers",
        "noise_from",
        "event",
    )
    before = {
        "machines": "simple",
        "controllers": "generic",
        "noise_from": "truth",
        "event": "told",
    }  # in older formats
    rows = [
        [name, about["description"], *(cell(about.get(key) or [before[key]]) for key in keys)]
        for name, about in filters.items()
    ]
    header = [
        "Filter",
        "Method",
        "Prior",
        "Substeps",
        "Q covers (frames)",
        "Robust",
        "Machines",
        "Controllers",
        "Q from",
        "Event",
    ]
    return Table(
        "ingredients", "What each filter was given", header, rows, label_columns=len(header)
    )


def comparison_table(
    comparisons: list[tuple[list[str], pd.DataFrame]], axes: list[str], at_pmus: bool
) -> Table:
    rows = []
    for point, comparison in comparisons:
        for row in comparison.to_dict("records"):
            interval = (
                "-"
                if pd.isna(row["low"])
                else f"{figure(row['low'], 2)} to {figure(row['high'], 2)}"
            )
            paired = (
                ["", ""] if row["verdict"] == "best" else [figure(row["difference"], 2), interval]
            )
            rows.append(
                [
                    *point,
                    row["filter"],
                    row["verdict"],
                    f"{row['failed']}{_interruptions(row)}",
                    figure(row["mean"]),
                    *paired,
                ]
            )
    header = [*axes, "Filter", "Verdict", "Failed", "Angle (rad)", "Above the best", "95% interval"]
    note = (
        "On the scenarios that every filter has run. Fewer failed or interrupted runs rank first. "
        "Differences are paired by scenario, and the intervals come from resampling faults."
    )
    return Table(
        "comparison_at_pmus" if at_pmus else "comparison",
        "Each filter against the best" + (", at the machines with a PMU" if at_pmus else ""),
        header,
        rows,
        note,
        len(axes) + 2,
    )
