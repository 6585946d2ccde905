"""A sweep's store: any run's truth and estimates, and a map of all its runs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gridsweep.estimators.variables import Status
from numerics.chi_square import BAND
from pipeline.config.labels import canonical
from pipeline.explore.view import (
    BLACK,
    Chosen,
    Curve,
    Panel,
    Picture,
    RunMap,
    States,
    View,
    deviations,
    settled,
)
from pipeline.report.formats import figure
from pipeline.report.style import look
from pipeline.store.reading import labels, open_results
from pipeline.store.variables import RAN

_MOST_FAULTS = 200  # on the map, about the chosen one
_STATUS_NAMES = np.array([status.name.replace("_", " ") for status in Status])


class _System:
    def __init__(self, results: xr.Dataset) -> None:
        self.results = results
        self.filters = labels(results, "filter")
        dims = (str(dim) for dim in results["status"].dims if dim != "filter")
        self.entries = {dim: [*map(canonical, labels(results, dim))] for dim in dims}
        self.states = States(labels(results, "state"), results.attrs.get("sites", {}))

    def at(self, name: str, chosen: Chosen, **places: Any) -> xr.DataArray:
        """A variable at the chosen entries, unless `places` say otherwise."""
        at = {dim: entries.index(chosen[dim]) for dim, entries in self.entries.items()} | places
        return self.results[name].isel(at, missing_dims="ignore")


class SweepView(View):
    def __init__(self, store: Path, attributes: dict[str, Any]) -> None:
        self._store = store
        self._names = [*attributes["details"]["systems"]]
        self._opened: dict[str, _System] = {}
        self.title = attributes["config"]["sweep"]["name"]

    def _system(self, chosen: Chosen) -> _System:
        if (name := settled(chosen, "system", self._names)) not in self._opened:
            self._opened = {name: _System(open_results(self._store, name))}
        return self._opened[name]

    def menus(self, chosen: Chosen) -> dict[str, list[str]]:
        system = self._system(chosen)
        return {"system": self._names} | system.entries | system.states.menus(chosen)

    def filters(self, chosen: Chosen) -> list[str]:
        return self._system(chosen).filters

    def stamp(self, chosen: Chosen) -> Any:
        return (self._store / settled(chosen, "system", self._names) / "status").stat().st_mtime_ns

    def run_map(self, chosen: Chosen) -> RunMap:
        system = self._system(chosen)
        faults = system.entries["fault"]
        first = faults.index(chosen["fault"]) // _MOST_FAULTS * _MOST_FAULTS
        shown = slice(first, first + _MOST_FAULTS)
        kind = labels(system.results, "state_type").index(system.states.kind(chosen))
        return RunMap(
            f"Error of each run, over all machines: {chosen['state']}. Click one to see it.",
            faults[shown],
            system.filters,
            system.at("error_index", chosen, fault=shown, state_type=kind).values,
            _STATUS_NAMES[system.at("status", chosen, fault=shown).values],
        )

    def picture(self, chosen: Chosen, filters: Sequence[str]) -> Picture:
        system = self._system(chosen)
        time = system.results["time"].values
        state = system.states.place(chosen)
        truth = system.at("truth", chosen, state=state).values
        statuses = system.at("status", chosen).values
        known = np.isfinite(truth)  # an axis may give other runs other frames
        time = time[known]
        truth = truth[known]
        estimates = []
        errors = []
        remarks = []
        for name in filters:
            place = system.filters.index(name)
            colour = look(name)["color"]
            if (status := Status(statuses[place])) != Status.ok:
                message = str(system.at("message", chosen, filter=place).values)
                remarks.append(
                    f"{name}: {_STATUS_NAMES[status]}" + (f" ({message})." if message else ".")
                )
            if status not in RAN:
                continue
            mean, variance = (
                system.at(variable, chosen, filter=place, state=state).values[known]
                for variable in ("estimate", "variance")
            )
            estimates.append(Curve(name, colour, time, mean, deviations(variance)))
            errors.append(Curve(name, colour, time, mean - truth, deviations(variance)))
            if status == Status.ok:
                remarks.append(_scored(name, mean - truth, variance))
        panels = [
            Panel(chosen["state"], [*estimates, Curve("truth", BLACK, time, truth, dash="dashed")]),
            Panel(
                "Estimate less truth",
                [*errors, Curve("truth", BLACK, time, 0 * truth, dash="dashed")],
            ),
        ]
        return Picture(panels, remarks)


def _scored(name: str, errors: np.ndarray, variances: np.ndarray) -> str:
    if not (known := np.isfinite(errors)).any():
        return f"{name} does not estimate this machine."
    squares = errors[known] ** 2
    covered = np.mean(squares <= BAND**2 * variances[known])
    return (
        f"{name}: an RMS error of {figure(squares.mean() ** 0.5)}, and {covered:.0%} in its band."
    )
