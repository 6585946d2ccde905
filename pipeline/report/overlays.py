"""Each machine's playbacks over its recordings, as small charts."""

import numpy as np
import xarray as xr

from gridsweep.calibration.variables import Verdict
from pipeline.report.charts import overlay_chart
from pipeline.report.contents import Card
from pipeline.report.plant_tables import verdict_with_misfit

COURSES = {"measured": "measured", "stated": "playback"}  # the store's variables, by style
MOST_MACHINES = 120
_MOST_EVENTS = 4


def signals_of(event: xr.Dataset) -> dict[str, tuple[str, float]]:
    """Return the recorded signals, each with its label and its factor from per unit."""
    mva = float(event["mva"])
    recorded = event["measured"].notnull().any("frame").values
    known = {"p": ("P (MW)", mva), "q": ("Q (Mvar)", mva), "efd": ("E_fd (pu)", 1.0)}
    return {name: shown for (name, shown), has in zip(known.items(), recorded, strict=True) if has}


def overlay_cards(results: xr.Dataset) -> list[Card]:
    courses = COURSES | ({"fitted": "fitted_playback"} if "fitted_playback" in results else {})
    cards = []
    for k in range(min(results.sizes["machine"], MOST_MACHINES)):
        machine = results.isel(machine=k)
        charts = []
        worst = np.argsort(-np.nan_to_num(machine["misfit"].values, nan=-1), kind="stable")
        for event in (machine.isel(event=e) for e in sorted(worst[:_MOST_EVENTS])):
            time = event["time"].values
            known = np.isfinite(time)
            arrays = {style: event[name].values[known] for style, name in courses.items()}
            for column, (label, scale) in enumerate(signals_of(event).values()):
                verdict = Verdict(event["event_verdict"].item()).text
                title = f"{label} in {event['event'].item()}: {verdict}"
                lines = {style: values[:, column] * scale for style, values in arrays.items()}
                charts.append(overlay_chart(title, time[known], lines))
        outcome = verdict_with_misfit(
            int(machine["verdict"]), float(np.fmax.reduce(machine["misfit"].values))
        )
        cards.append(Card(f"Bus {machine['machine'].item()}: {outcome}", charts))
    return cards
