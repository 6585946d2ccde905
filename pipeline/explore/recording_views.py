"""An estimate from a recording, and one from a stream that is still running."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.explore.view import (
    BLACK,
    BLUE,
    Chosen,
    Curve,
    Panel,
    Picture,
    States,
    Values,
    View,
    deviations,
)
from pipeline.report.recording_report import source_name
from pipeline.store.folder import LIVE_FILES
from pipeline.store.reading import labels, open_results

_LAST_FRAMES = 3600  # that are shown of a live run
_LAST_BYTES = 8_000_000  # that are read to find them


def _panels(
    chosen: Chosen, name: str, time: Values, mean: Values, deviation: Values
) -> list[Panel]:
    return [
        Panel(chosen["state"], [Curve(name, BLUE, time, mean, deviation)]),
        Panel("Standard deviation", [Curve(name, BLACK, time, deviation)]),
    ]


class RecordingView(View):
    def __init__(self, store: Path, attributes: dict[str, Any]) -> None:
        self._results = open_results(store)
        self._warnings = attributes.get("warnings", [])
        (details,) = attributes["details"]["systems"].values()
        self._states = States(labels(self._results, "state"), details.get("sites", {}))
        config = attributes["config"]
        source = source_name(config)
        self.title = f"{self._results.attrs['filter']} on {source}"

    def menus(self, chosen: Chosen) -> dict[str, list[str]]:
        return self._states.menus(chosen)

    def picture(self, chosen: Chosen, filters: Sequence[str]) -> Picture:
        of_state = self._results[["estimate", "variance"]].isel(state=self._states.place(chosen))
        curve = (
            of_state["time"].values,
            of_state["estimate"].values,
            deviations(of_state["variance"].values),
        )
        return Picture(_panels(chosen, self._results.attrs["filter"], *curve), self._warnings)


class LiveView(View):
    """Until it ends, a live run has only its CSV files."""

    title = "A live run"

    def __init__(self, folder: Path) -> None:
        self._files = [folder / name for name in LIVE_FILES]
        with open(self._files[0], encoding="utf-8") as file:
            self._states = States(file.readline(_LAST_BYTES).strip().split(",")[1:], {})

    def menus(self, chosen: Chosen) -> dict[str, list[str]]:
        return self._states.menus(chosen)

    def stamp(self, chosen: Chosen) -> Any:
        return [path.stat().st_size for path in self._files]

    def picture(self, chosen: Chosen, filters: Sequence[str]) -> Picture:
        means, bands = (_last_rows(path, 1 + self._states.place(chosen)) for path in self._files)
        time = np.array([*means])
        deviation = np.array([bands.get(at, np.nan) for at in means])
        remark = f"These are the last {len(time):,} frames."
        return Picture(
            _panels(chosen, "estimate", time, np.array([*means.values()]), deviation), [remark]
        )


def _last_rows(path: Path, column: int) -> dict[float, float]:
    """Read that column's last values, by their times."""
    with open(path, "rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _LAST_BYTES, 0))
        lines = file.read(_LAST_BYTES).split(b"\n")[1:-1]  # the first and the last may be cut
    rows = (line.split(b",", column + 1) for line in lines[-_LAST_FRAMES:])
    return {float(row[0]): float(row[column] or "nan") for row in rows}
