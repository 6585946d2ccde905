"""The report of a validation or a calibration."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pipeline.report import plant_tables as tables
from pipeline.report.contents import Answer, Part, Plot, Report
from pipeline.report.formats import as_csv
from pipeline.report.overlays import MOST_MACHINES, overlay_cards
from pipeline.store.plants import Verdict, older_fit_remarks
from pipeline.store.reading import labels, open_results
from textfiles.errors import first_few


def plant_report(folder: Path, attributes: dict[str, Any]) -> Report:
    stored, config = open_results(folder).load(), attributes["config"]
    ((system, details),) = attributes["details"]["systems"].items()
    results, calibrates = tables.worst_first(stored), attributes["kind"] == "calibration"
    rows = tables.validation_rows(results)
    csv = {"validation.csv": as_csv(rows.drop(columns="machine"))}
    legend = "The recording is black, and the stated model orange"
    legend += ". The fitted model is blue." if calibrates else "."
    if results.sizes["machine"] > MOST_MACHINES:
        legend += f" These are the worst {MOST_MACHINES} machines, and the store has them all."
    notes = _by_remark(results, "notes")
    sections = {
        "Overlays": [Part(system, [legend], cards=lambda: overlay_cards(results))],
        "Figures of fit": [Part(system, tables=[tables.event_table(rows)])],
        "Recordings and notes": [
            Part(system, notes=attributes["findings"] + details["notes"] + notes)
        ],
    }
    if calibrates:
        figures = tables.parameter_rows(stored)
        csv["parameters.csv"] = as_csv(figures.drop(columns="machine"))
        shown = [tables.parameter_table(figures), tables.trade_off_table(figures)]
        sections = {"Fitted figures": [Part(system, tables=shown)]} | sections
        sentence, caveats = _calibrated(results, attributes["appended"][0])
        scorecard, screen = (
            tables.calibration_scorecard(results),
            [shown[0].as_text(12)] if shown[0].rows else [],
        )
    else:
        sentence, caveats = _validated(results, config["tolerance"])
        scorecard, screen = tables.validation_scorecard(results), []
    if failed := _sites(results, results["verdict"] == Verdict.error):
        caveats.insert(
            0, f"The task raised an error at bus {first_few(failed)}. Run the command again."
        )
    caveats = older_fit_remarks(attributes) + caveats
    files = first_few([Path(name).name for name in config["recordings"]], 4)
    return Report(
        title=f"{attributes['kind'].capitalize()} of {_system_name(config)}",
        subtitle=f"Against {files}",
        sections=sections,
        csv=csv,
        screen=screen + ["\n".join(notes[:6])] * bool(notes),
        warnings=[],
        answers=[Answer(system, sentence, scorecard, caveats, lambda: _worst_overlay(results))],
    )


def _system_name(config: dict[str, Any]) -> str:
    dynamics = config["systems"][config["system"]]["dynamics"]
    return Path(dynamics).name if dynamics else str(config["system"])


def _sites(results: xr.Dataset, chosen: xr.DataArray | np.ndarray) -> list[str]:
    return [
        site
        for site, own in zip(labels(results, "machine"), np.asarray(chosen), strict=True)
        if own
    ]


def _by_remark(results: xr.Dataset, name: str) -> list[str]:
    sites: dict[str, list[str]] = {}
    for site, text in zip(labels(results, "machine"), results[name].values.tolist(), strict=True):
        for remark in text.splitlines():
            sites.setdefault(remark, []).append(site)
    return [f"At bus {first_few(own)}, {remark}." for remark, own in sites.items()]


def _validated(results: xr.Dataset, tolerance: float) -> tuple[str, list[str]]:
    passing, failing, mild = (
        _sites(results, results["verdict"] == own)
        for own in (Verdict.passes, Verdict.fails, Verdict.too_mild)
    )
    count = results.sizes["machine"]
    sentence = f"The models of {len(passing):,} of {count:,} machines match the recordings"
    if len(mild) == count:
        sentence = "The recordings are too mild to test any machine's model"
    if untested := _sites(results, results["verdict"] == Verdict.not_tested):
        if len(untested) == count:
            sentence = "No machine's model could be tested"
        else:
            sentence += f", and that at bus {first_few(untested)} could not be tested"
    if failing:
        worst = results.sel(machine=failing[0])
        part = str(worst["at_fault"].item()).partition(",")[0]
        sentence += f"; the worst is at bus {failing[0]}"
        sentence += f", where the fault seems to lie with the {part}" if part else ""
    caveats = [
        f"A model fails if its misfit, or the error of a figure, is over {tolerance:.0%}. "
        "No standard sets that limit.",
        *_by_remark(results, "doubts"),
    ]
    if mild and passing + failing:
        caveats.append(f"No event is strong enough to test the model at bus {first_few(mild)}.")
    if passing:
        caveats.append("A pass says nothing of what these events did not stir, such as a limit.")
    return f"{sentence}.", caveats


def _calibrated(results: xr.Dataset, file: str) -> tuple[str, list[str]]:
    determined, count = results["determined"].values, results.sizes["machine"]
    changed = int(determined.any(axis=1).sum())
    sentence = f"No figure was determined, so {file} has the stated ones."
    if changed and not tables.is_changed(results).any():
        sentence = (
            f"The recordings confirm the stated figures at {changed:,} of {count:,} machines, so "
            f"{file} keeps them."
        )
    elif changed:
        before, after = (
            np.median(tables.largest(results[name])[determined.any(axis=1)])
            for name in ("misfit", "fitted_misfit")
        )
        sentence = (
            f"The recordings determine {determined.sum():,} of {results['in_file'].values.sum():,} "
            f"figures, at {changed:,} of {count:,} machines, and their median misfit goes from "
            f"{tables.share(before)} to {tables.share(after)}."
        )
    caveats = [
        f"{remark} Nothing is vouched for there." for remark in _by_remark(results, "doubts")
    ]
    is_subtransient = results["parameter"].values == "machine.xd_subtransient"
    is_new = np.asarray(tables.is_changed(results)[:, is_subtransient].any(axis=1))
    if file.endswith(".dyr") and (sites := _sites(results, is_new)):
        caveats.append(
            f"At bus {first_few(sites)}, {file} has a new x''. Put the same value in the RAW "
            "file's ZSORCE (ZX), since PSS/E needs the two to agree."
        )
    if changed and results["left_out_error"].isnull().all():
        caveats.append("With one event, the fit could not be checked on another.")
    return sentence, caveats


def _worst_overlay(results: xr.Dataset) -> Plot:
    from pipeline.report.plant_plots import plot_playback

    machine = results.isel(machine=0)
    event, fitted, name = int(np.nan_to_num(machine["misfit"].values).argmax()), None, ""
    caption = (
        "The worst machine in its worst event. The voltage is played in, and the power compared."
    )
    if "fitted_playback" in results:
        fitted, name = (
            "fitted_playback",
            "best fit, not written" if machine["doubts"].item() else "calibrated",
        )
        if (spared := machine["left_out_error"].notnull().any("signal").values).any():
            event, fitted, name = (
                int(spared.argmax()),
                "left_out_playback",
                "fitted on the other events",
            )
            caption = "The worst machine, in an event that was left out of its fit."
    return Plot("playback", caption, plot_playback(machine.isel(event=event), fitted, name))
