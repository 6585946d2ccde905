"""The tables of a validation or a calibration."""

import numpy as np
import pandas as pd

from gridsweep.calibration.results import Results
from gridsweep.calibration.summary import share
from gridsweep.calibration.tables import TRADES_OFF, VALUE_COLUMNS
from gridsweep.calibration.variables import Verdict
from numerics.arrays import Array
from pipeline.report.formats import Table, figure
from textfiles.errors import first_few

_MISFIT = "The misfit is the error beyond the noise, as a share of the response, at its worst."


def verdict_with_misfit(code: int, misfit: float) -> str:
    """Return the verdict in words, with the misfit if the plant was played back."""
    verdict = Verdict(code).text
    return verdict if np.isnan(misfit) else f"{verdict}, with a misfit of {share(misfit)}"


def _power(results: Results, name: str) -> Array:
    """Return an error of P and Q together in MVA, as (machine, event)."""
    p, q = results[name][..., 0], results[name][..., 1]
    return np.asarray((p**2 + q**2) ** 0.5 * results["mva"][:, None])


def validation_scorecard(results: Results) -> Table:
    tested = np.isin(results["event_verdict"], [Verdict.passes, Verdict.fails]).sum(axis=1)
    had = (results["event_verdict"] != Verdict.no_data).sum(axis=1)
    columns = {
        "Bus": results.labels["machine"],
        "Model": [Verdict(code).text for code in results["verdict"]],
        "Fault seems to lie with": [*map(str, results["at_fault"])],
        "Misfit": [*map(share, results.largest("misfit"))],
        "Events that test it": [f"{a} of {b}" for a, b in zip(tested, had, strict=True)],
    }
    rows = [[*row] for row in zip(*columns.values(), strict=True)]
    return Table("scorecard", "Machines, worst first", [*columns], rows, _MISFIT, 3)


def calibration_scorecard(results: Results) -> Table:
    determined = results["determined"].sum(axis=1)
    listed = results["in_file"].sum(axis=1)
    changed = np.asarray(results.is_changed.any(axis=1))
    columns = {
        "Bus": results.labels["machine"],
        "Outcome": [*map(_outcome, results["verdict"], results["doubts"], determined, changed)],
        "Figures determined": [f"{a} of {b}" for a, b in zip(determined, listed, strict=True)],
        "Misfit before": [*map(share, results.largest("misfit"))],
        "Misfit after": [*map(share, results.largest("fitted_misfit"))],
    }
    note = _MISFIT
    was_left_out = ~np.isnan(_power(results, "left_out_error"))
    if was_left_out.any():
        shown = {"Left out: before": "error", "after": "left_out_error", "noise": "noise"}
        for title, name in shown.items():
            errors = np.where(was_left_out, _power(results, name), np.nan)
            columns[title] = [figure(error, 2) for error in np.fmax.reduce(errors, axis=1)]
        note += " The last three are errors in MVA, on an event that was left out of a fit."
    rows = [[*row] for row in zip(*columns.values(), strict=True)]
    return Table("scorecard", "Machines, worst first", [*columns], rows, note, 2)


def _outcome(code: int, doubts: str, determined: int, changed: bool) -> str:
    if code in (Verdict.error, Verdict.not_tested):
        return Verdict(code).text
    if doubts:
        return "not vouched for"
    return "calibrated" if changed else "confirmed" if determined else "too mild"


def event_table(rows: pd.DataFrame) -> Table:
    shown = {
        "p_error": "P error (MW)",
        "p_noise": "noise",
        "q_error": "Q error (Mvar)",
        "q_noise": "noise",
    }
    if rows["efd_error"].notna().any():
        shown |= {"efd_error": "E_fd error (pu)", "efd_noise": "noise"}
    cells = [
        [row["machine"], row["event"], row["verdict"], share(row["misfit"])]
        + [figure(row[name], 2) for name in ("response", *shown)]
        for row in rows.to_dict("records")
    ]
    header = ["Bus", "Event", "Stated model", "Misfit", "Response (MVA)", *shown.values()]
    note = (
        "Errors are root mean squares. Each is followed by what the PMU's noise alone would give. "
        "An event is too mild if it would determine none of the plant's figures."
    )
    return Table("events", "Each machine in each event", header, cells, note, 3)


def parameter_table(rows: pd.DataFrame) -> Table:
    change = rows["fitted"] / rows["stated"]
    refuted = (rows["stated"] < rows["low"]) | (rows["stated"] > rows["high"])
    shown = rows.assign(change=change, size=abs(np.log(change)) * refuted)
    shown = shown[rows["determined"] | refuted].sort_values("size", ascending=False, kind="stable")
    cells = [
        [row["machine"], row["model"], row["parameter"], "yes" if row["determined"] else "no"]
        + [figure(row[name], 4) for name in VALUE_COLUMNS]
        + [f"{row['change'] - 1:+.1%}"]
        for row in shown.to_dict("records")
    ]
    header = ["Bus", "Model", "Figure", "Written", "Stated", "Fitted", "95%: from", "to", "Change"]
    note = (
        "The figures that were determined, or whose stated values are outside their intervals, "
        "with the largest corrections first. parameters.csv has them all."
    )
    return Table("parameters", "Fitted figures", header, cells, note, 4)


def trade_off_table(rows: pd.DataFrame) -> Table:
    pairs: dict[tuple[str, ...], dict[str, None]] = {}
    for row in rows[rows["trades_off_with"] != ""].to_dict("records"):
        for other in row["trades_off_with"].split("; "):
            pair = sorted([f"{row['model']} {row['parameter']}", other])
            pairs.setdefault((*pair,), {})[row["machine"]] = None
    ranked = sorted(pairs.items(), key=lambda item: -len(item[1]))
    cells = [[*pair, first_few(sites)] for pair, sites in ranked]
    note = f"Either can make up for the other: their correlation is over {TRADES_OFF:g}."
    return Table(
        "trade_offs", "Figures that trade off", ["Figure", "Against", "At bus"], cells, note, 3
    )
