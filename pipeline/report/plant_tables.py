"""The tables of a validation or a calibration."""

import numpy as np
import pandas as pd

from gridsweep.calibration.results import Results
from gridsweep.calibration.summary import share
from gridsweep.calibration.tables import VALUE_COLUMNS
from gridsweep.calibration.variables import TRADES_OFF, Verdict
from gridsweep.oscillations.oscillation import size_unit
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
    judged = [Verdict.passes, Verdict.fails, Verdict.forced]
    tested = np.isin(results["event_verdict"], judged).sum(axis=1)
    had = (results["event_verdict"] != Verdict.no_data).sum(axis=1)
    columns = {
        "Bus": results.labels["machine"],
        "Model": [Verdict(code).text for code in results["verdict"]],
        "Fault seems to lie with": [_at_fault(row, results) for row in range(len(had))],
        "Misfit": [*map(share, results.largest("misfit"))],
        "Events that test it": [f"{a} of {b}" for a, b in zip(tested, had, strict=True)],
    }
    rows = [[*row] for row in zip(*columns.values(), strict=True)]
    return Table("scorecard", "Plants, worst first", [*columns], rows, _MISFIT, 3)


def _at_fault(row: int, results: Results) -> str:
    is_forced = results["event_verdict"][row] == Verdict.forced
    if is_forced.any():
        return f"an input to the {results['forced_by'][row, is_forced.argmax()]}"
    return str(results["at_fault"][row])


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
    return Table("scorecard", "Plants, worst first", [*columns], rows, note, 2)


def _outcome(code: int, doubts: str, determined: int, changed: bool) -> str:
    if code in (Verdict.error, Verdict.not_tested):
        return Verdict(code).text
    if doubts and code in (Verdict.forced, Verdict.undecided):
        return f"{Verdict(code).text}, so not fitted"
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
    return Table("events", "Each plant in each event", header, cells, note, 3)


def oscillation_table(rows: pd.DataFrame) -> Table:
    """List the plants that oscillate, the largest source of energy first."""
    cells = []
    if "oscillation_hz" in rows:
        shown = rows.assign(is_forced=rows["verdict"] == "forced")[rows["oscillation_hz"].notna()]
        for row in shown.sort_values(["is_forced", "energy_flow"], ascending=False).to_dict(
            "records"
        ):
            size = f"{figure(row['forced_size'], 3)} {size_unit(row['forced_by'])}"
            cells.append(
                [
                    *(row[name] for name in ("machine", "event", "verdict", "forced_by")),
                    f"{row['oscillation_hz']:.3f}",
                    figure(row["forced_since"], 3),
                    size if np.isfinite(row["forced_size"]) else "-",
                    share(row["unexplained"]),
                    f"{row['energy_flow']:+.2g}",
                ]
            )
    header = ["Bus", "Event", "Verdict", "Enters by", "Hz", "Since (s)", "Size", "Unexplained"]
    note = (
        "The dissipating energy flow, in MW rad/s, is positive out of a source. It needs no model, "
        "but can miss a source in an exciter. What is unexplained is a share of the model's swing."
    )
    return Table("oscillations", "Lasting oscillations", [*header, "Energy flow"], cells, note, 4)


def unit_table(rows: pd.DataFrame) -> Table:
    cells = [
        [row["machine"], f"{row['unit']} at {row['bus']}", row["event"]]
        + [figure(row[name], 3) for name in ("mva", "p", "p_std", "seconds_at_limit")]
        for row in rows.to_dict("records")
    ]
    header = ["Plant", "Unit", "Event", "MVA", "Output (MW)", "Give or take", "At a limit (s)"]
    note = (
        "The PMU shows only a plant's whole output. A unit's is the likeliest, with its standard "
        "deviation; one of a tenth of its rating or more is mostly the guess from the case. The "
        "last column is an inverter's time at a current limit, in the stated model."
    )
    return Table("units", "Units within the plants", header, cells, note, 3)


def mean_table(rows: pd.DataFrame) -> Table:
    cells = [
        [row["machine"], row["model"], row["parameter"]]
        + [figure(row[name], 4) for name in VALUE_COLUMNS]
        for row in rows[rows["determined"].astype(bool)].to_dict("records")
    ]
    header = ["Bus", "Model", "Figure", "Stated", "Fitted", "95%: from", "to"]
    note = (
        "Each is the mean of a figure over a plant's units, weighted by their ratings. The data "
        "may determine that where they cannot tell the units apart. means.csv has them all."
    )
    return Table("means", "What is known of the units together", header, cells, note, 3)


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
