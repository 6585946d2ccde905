"""The tables of a validation or a calibration."""

import numpy as np
import pandas as pd
import xarray as xr

from pipeline.report.formats import Table, figure
from pipeline.store.plants import Verdict
from pipeline.store.reading import labels
from textfiles.errors import first_few

_TRADES_OFF = 0.7  # a correlation
_MISFIT = "The misfit is the error beyond the noise, as a share of the response, at its worst."
_PARAMETER_COLUMNS = ["bus", "unit", "model", "parameter", "stated", "fitted", "low", "high"]


def verdict_text(code: int) -> str:
    return Verdict(code).name.replace("_", " ")


def share(value: float) -> str:
    return "-" if np.isnan(value) else "over 999%" if value > 9.99 else f"{value:.0%}"


def verdict_with_misfit(code: int, misfit: float) -> str:
    """Return the verdict in words, with the misfit if the plant was played back."""
    verdict = verdict_text(code)
    return verdict if np.isnan(misfit) else f"{verdict}, with a misfit of {share(misfit)}"


def largest(values: xr.DataArray) -> np.ndarray:
    """Over the events."""
    return np.asarray(np.fmax.reduce(values.values, axis=values.get_axis_num("event")))


def worst_first(results: xr.Dataset) -> xr.Dataset:
    """Those whose task raised an error come first, and those that are not tested after failures."""
    misfit = np.nan_to_num(largest(results["misfit"]), nan=np.inf)
    is_sound = results["verdict"].isin([Verdict.passes, Verdict.too_mild]).values
    is_untested = (results["verdict"] == Verdict.not_tested).values
    return results.isel(machine=np.lexsort([-misfit, is_untested, is_sound]))


def _power(results: xr.Dataset, name: str) -> xr.DataArray:
    """An error of P and Q together, in MVA."""
    errors = results[name]
    return (errors.sel(signal="p") ** 2 + errors.sel(signal="q") ** 2) ** 0.5 * results["mva"]


def validation_rows(results: xr.Dataset) -> pd.DataFrame:
    """A row for each machine and event that it has."""
    columns = {
        name: results[name] for name in ("bus", "unit", "event_verdict", "misfit", "at_fault")
    }
    columns["response"] = results["response"] * results["mva"]
    for name in filter(results.__contains__, ("error", "noise", "fitted_error", "left_out_error")):
        for signal in labels(results, "signal"):
            scale = 1 if signal == "efd" else results["mva"]
            columns[f"{signal}_{name}"] = results[name].sel(signal=signal, drop=True) * scale
    rows = xr.Dataset(columns).to_dataframe(["machine", "event"]).reset_index()
    rows = rows.rename(columns={"event_verdict": "verdict"})
    rows["at_fault"] = rows["at_fault"].where(rows["verdict"] == Verdict.fails, "")
    has_data, first = rows["verdict"] != Verdict.no_data, ["bus", "unit", "event"]
    rows["verdict"] = rows["verdict"].map(verdict_text)
    return rows.loc[has_data, first + [name for name in rows if name not in first]]


def validation_scorecard(results: xr.Dataset) -> Table:
    tested = results["event_verdict"].isin([Verdict.passes, Verdict.fails]).sum("event").values
    had = (results["event_verdict"] != Verdict.no_data).sum("event").values
    rows = [
        [site, verdict_text(code), str(parts), share(misfit), f"{own} of {count}"]
        for site, code, parts, misfit, own, count in zip(
            labels(results, "machine"),
            results["verdict"].values,
            results["at_fault"].values,
            largest(results["misfit"]),
            tested,
            had,
            strict=True,
        )
    ]
    header = ["Bus", "Model", "Fault seems to lie with", "Misfit", "Events that test it"]
    return Table("scorecard", "Machines, worst first", header, rows, _MISFIT, 3)


def calibration_scorecard(results: xr.Dataset) -> Table:
    after = _power(results, "left_out_error")
    before, noise = (_power(results, name).where(after.notnull()) for name in ("error", "noise"))
    determined, listed = (results[name].values.sum(axis=1) for name in ("determined", "in_file"))
    changed = np.asarray(is_changed(results).any(axis=1))
    outcomes = map(
        _outcome, results["verdict"].values, results["doubts"].values, determined, changed
    )
    columns = {
        "Bus": labels(results, "machine"),
        "Outcome": [*outcomes],
        "Figures determined": [f"{a} of {b}" for a, b in zip(determined, listed, strict=True)],
        "Misfit before": [*map(share, largest(results["misfit"]))],
        "Misfit after": [*map(share, largest(results["fitted_misfit"]))],
    }
    note = _MISFIT
    if after.notnull().any():
        for name, errors in (("Left out: before", before), ("after", after), ("noise", noise)):
            columns[name] = [figure(own, 2) for own in largest(errors)]
        note += " The last three are errors in MVA, on an event that was left out of a fit."
    rows = [[*row] for row in zip(*columns.values(), strict=True)]
    return Table("scorecard", "Machines, worst first", [*columns], rows, note, 2)


def _outcome(code: int, doubts: str, determined: int, changed: bool) -> str:
    if code in (Verdict.error, Verdict.not_tested):
        return verdict_text(code)
    if doubts:
        return "not vouched for"
    return "calibrated" if changed else "confirmed" if determined else "too mild"


def is_changed(results: xr.Dataset) -> np.ndarray:
    """Say which figures the written file has new values of, as (machine, parameter)."""
    return np.asarray(results["determined"] & (results["fitted"] != results["stated"]))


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


def parameter_rows(results: xr.Dataset) -> pd.DataFrame:
    """A row for each figure in the dynamics file, with those that it trades off against."""
    names = [label.partition(".")[2] for label in labels(results, "parameter")]
    rows = []
    for k, site in enumerate(labels(results, "machine")):
        own = {
            str(name): values.values[k]
            for name, values in results.data_vars.items()
            if "event" not in values.dims
        }
        deviations = np.sqrt(np.diag(own["covariance"]))
        tied = abs(own["covariance"]) > _TRADES_OFF * np.outer(deviations, deviations)
        for j in np.flatnonzero(own["in_file"]):
            others = [f"{own['model'][i]} {names[i]}" for i in np.flatnonzero(tied[j]) if i != j]
            row = [own["bus"], own["unit"], own["model"][j], names[j]]
            row += [own[name][j] for name in (*_PARAMETER_COLUMNS[4:], "determined")]
            rows.append([*row, "; ".join(others), site])
    return pd.DataFrame(
        rows, columns=[*_PARAMETER_COLUMNS, "determined", "trades_off_with", "machine"]
    )


def parameter_table(rows: pd.DataFrame) -> Table:
    change = rows["fitted"] / rows["stated"]
    refuted = (rows["stated"] < rows["low"]) | (rows["stated"] > rows["high"])
    shown = rows.assign(change=change, size=abs(np.log(change)) * refuted)
    shown = shown[rows["determined"] | refuted].sort_values("size", ascending=False, kind="stable")
    cells = [
        [row["machine"], row["model"], row["parameter"], "yes" if row["determined"] else "no"]
        + [figure(row[name], 4) for name in _PARAMETER_COLUMNS[4:]]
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
    note = f"Either can make up for the other: their correlation is over {_TRADES_OFF:g}."
    return Table(
        "trade_offs", "Figures that trade off", ["Figure", "Against", "At bus"], cells, note, 3
    )
