"""The report of a validation or a calibration."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gridsweep.calibration import summary
from gridsweep.calibration.results import Results
from gridsweep.calibration.tables import mean_rows, parameter_rows, unit_rows, validation_rows
from gridsweep.calibration.variables import Verdict
from pipeline.report import plant_tables as tables
from pipeline.report.contents import Answer, Part, Plot, Report
from pipeline.report.formats import as_csv
from pipeline.report.overlays import MOST_MACHINES, overlay_cards
from pipeline.store.plants import older_fit_remarks
from pipeline.store.reading import open_results
from textfiles.errors import first_few


def plant_report(folder: Path, attributes: dict[str, Any]) -> Report:
    stored = open_results(folder).load()
    config = attributes["config"]
    ((system, details),) = attributes["details"]["systems"].items()
    calibrates = attributes["kind"] == "calibration"
    in_order = Results.from_dataset(stored)
    results = in_order.worst_first()
    with_courses = stored.sel(machine=results.labels["machine"])
    rows = validation_rows(results)
    csv = {"validation.csv": as_csv(rows.drop(columns="machine"))}
    legend = "The recording is black, and the stated model orange"
    legend += ". The fitted model is blue." if calibrates else "."
    if stored.sizes["machine"] > MOST_MACHINES:
        legend += f" These are the worst {MOST_MACHINES} plants, and the store has them all."
    notes = summary.remarks(results, "notes")
    sections = {
        "Overlays": [Part(system, [legend], cards=lambda: overlay_cards(with_courses))],
        "Figures of fit": [Part(system, tables=[tables.event_table(rows)])],
        "Recordings and notes": [
            Part(system, notes=attributes["findings"] + details["notes"] + notes)
        ],
    }
    screen = []
    if not (units := unit_rows(in_order)).empty:
        csv["units.csv"] = as_csv(units.drop(columns="machine"))
        sections["Figures of fit"][0].tables.append(tables.unit_table(units))
    if (oscillations := tables.oscillation_table(rows)).rows:
        sections = {"Oscillations": [Part(system, tables=[oscillations])]} | sections
        screen.append(oscillations.as_text(8))
    if calibrates:
        parameters = parameter_rows(in_order)
        csv["parameters.csv"] = as_csv(parameters.drop(columns="machine"))
        shown = [tables.parameter_table(parameters), tables.trade_off_table(parameters)]
        if not (means := mean_rows(in_order)).empty:
            csv["means.csv"] = as_csv(means.drop(columns="machine"))
            shown.insert(1, tables.mean_table(means))
        sections = {"Fitted figures": [Part(system, tables=shown)]} | sections
        sentence, caveats = summary.of_calibration(results, attributes["appended"][0])
        scorecard = tables.calibration_scorecard(results)
        screen += [shown[0].as_text(12)] if shown[0].rows else []
    else:
        sentence, caveats = summary.of_validation(results, config["tolerance"])
        scorecard = tables.validation_scorecard(results)
    if failed := results.sites(results["verdict"] == Verdict.error):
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
        answers=[
            Answer(system, sentence, scorecard, caveats, lambda: _worst_overlay(with_courses))
        ],
    )


def _system_name(config: dict[str, Any]) -> str:
    dynamics = config["systems"][config["system"]]["dynamics"]
    return Path(dynamics).name if dynamics else str(config["system"])


def _worst_overlay(results: xr.Dataset) -> Plot:
    from pipeline.report.plant_plots import plot_playback

    machine = results.isel(machine=0)
    event = int(np.nan_to_num(machine["misfit"].values).argmax())
    fitted = None
    name = ""
    caption = (
        "The worst plant in its worst event. The voltage is played in, and the power compared."
    )
    if "fitted_playback" in results:
        fitted = "fitted_playback"
        name = "best fit, not written" if machine["doubts"].item() else "calibrated"
        if (spared := machine["left_out_error"].notnull().any("signal").values).any():
            event = int(spared.argmax())
            fitted = "left_out_playback"
            name = "fitted on the other events"
            caption = "The worst plant, in an event that was left out of its fit."
    return Plot("playback", caption, plot_playback(machine.isel(event=event), fitted, name))
