"""A validation's or a calibration's store: each machine's playbacks over its recordings."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.explore.view import BLACK, BLUE, ORANGE, Chosen, Curve, Panel, Picture, View
from pipeline.report.plant_tables import verdict_with_misfit
from pipeline.store.reading import labels, open_results

_COURSES = {
    "measured": ("measured", BLACK),
    "playback": ("stated", ORANGE),
    "fitted_playback": ("fitted", BLUE),
}
_SIGNALS = {"P and Q": {"p": "P (MW)", "q": "Q (Mvar)"}, "E_fd": {"efd": "E_fd (pu)"}}


class PlantView(View):
    def __init__(self, store: Path, attributes: dict[str, Any]) -> None:
        self._results = open_results(store)
        self.title = attributes["kind"].capitalize()

    def menus(self, chosen: Chosen) -> dict[str, list[str]]:
        return {dim: labels(self._results, dim) for dim in ("machine", "event")} | {
            "signals": [*_SIGNALS]
        }

    def picture(self, chosen: Chosen, filters: Sequence[str]) -> Picture:
        event = self._results.sel(machine=chosen["machine"], event=chosen["event"])
        time = event["time"].values
        known = np.isfinite(time)
        panels = []
        for signal, label in _SIGNALS[chosen["signals"]].items():
            scale = 1.0 if signal == "efd" else float(event["mva"])
            curves = [
                Curve(
                    *style,
                    time[known],
                    event[name].sel(signal=signal).values[known].astype(float) * scale,
                )
                for name, style in _COURSES.items()
                if name in event
            ]
            panels.append(Panel(label, curves))
        outcome = verdict_with_misfit(int(event["event_verdict"]), float(event["misfit"]))
        remarks = [f"The stated model: {outcome}."]
        return Picture(panels, remarks + str(event["doubts"].values).splitlines())
