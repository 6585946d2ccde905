"""Several stores' results for one system, joined where their scenarios are the same."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gridsweep.estimators.variables import Status
from pipeline.config.labels import canonical, shapes_scenario
from pipeline.report.results import axes_of
from pipeline.store.manifest import Manifest
from pipeline.store.migration import with_scores
from pipeline.store.reading import labels, open_results
from pipeline.store.variables import VARIABLES
from textfiles.errors import first_few

_ROUNDING = 1e-6  # between machines; a thousandth of a good PMU's noise
_CHOSEN_BY = {"prior": "prior.name", "truth": "truth.kind"}
_TOLD_TO_FILTERS = ("estimator.", "event.", "drift.", "prior.name")


@dataclass(frozen=True)
class Side:
    """One store's results, and the settings that hold for them."""

    name: str
    results: xr.Dataset
    settings: dict[str, Any]

    @classmethod
    def of(cls, name: str, folder: Path, manifest: Manifest, system: str) -> "Side":
        others = [f"{s}{end}" for s in manifest.layouts if s != system for end in (".", "'s ")]
        relevant = {k: v for k, v in manifest.settings.items() if not any(s in k for s in others)}
        return cls(name, open_results(folder, system), relevant)

    def at(self, axis: str, position: int) -> "Side":
        value = labels(self.results, axis)[position]
        suffix = f" at {axis}={canonical(value)}"
        settings = {key.replace(suffix, ""): setting for key, setting in self.settings.items()}
        results = self.results.isel({axis: position}, drop=True)
        return Side(self.name, results, settings | {_CHOSEN_BY.get(axis, axis): value})


def joined(sides: list[Side]) -> tuple[xr.Dataset | None, list[str]]:
    """The scores of the first store and of all that share scenarios with it, and remarks."""
    sides, remarks = _on_shared_axes(sides)
    first = sides[0]
    kept = sides[:1]
    shared = {str(dim): labels(first.results, str(dim)) for dim in first.results["status"].dims}
    del shared["filter"]
    for side in sides[1:]:
        common = {
            dim: [label for label in wanted if label in labels(side.results, dim)]
            for dim, wanted in shared.items()
        }
        if lacking := [dim for dim, kept in common.items() if not kept]:
            remarks.append(f"{side.name} is left out: {_labels_text(first, side, lacking[0])}.")
            continue
        same = _same_faults(first.results.sel(common), side.results.sel(common))
        if not same:
            cause = _differences(first, side, scenario=True) or _unexplained(first, side)
            remarks.append(f"{side.name} is left out, since its scenarios are others: {cause}.")
            continue
        if unlike := [fault for fault in common["fault"] if fault not in same]:
            remarks.append(
                f"Left out, as unfinished or not the same in {side.name}: {first_few(unlike)}."
            )
        if told := _differences(first, side, scenario=False):
            remarks.append(f"The filters were not given the same: {told}.")
        shared = common | {"fault": same}
        kept = [*kept, side]
    if len(kept) < 2:
        return None, remarks
    for side in kept:
        fewer = [
            f"{len(wanted):,} of its {side.results.sizes[dim]:,} values of {dim}"
            for dim, wanted in shared.items()
            if len(wanted) < side.results.sizes[dim]
        ]
        if fewer:
            remarks.append(f"{side.name} is compared on {' and '.join(fewer)}.")
    return _side_by_side([replace(s, results=s.results.sel(shared)) for s in kept]), remarks


def _on_shared_axes(sides: list[Side]) -> tuple[list[Side], list[str]]:
    """An axis that some store lacks is taken at that store's setting, or else at its first."""
    remarks, narrowed = [], []
    for side in sides:
        for axis in axes_of(side.results):
            if lacking := [other for other in sides if axis not in axes_of(other.results)]:
                wanted = canonical(lacking[0].settings.get(_CHOSEN_BY.get(axis, axis)))
                values = [*map(canonical, labels(side.results, axis))]
                position = values.index(wanted) if wanted in values else 0
                remarks.append(f"{side.name} is taken at {axis} = {values[position]}.")
                side = side.at(axis, position)
        narrowed.append(side)
    return narrowed, remarks


def _same_faults(first: xr.Dataset, second: xr.Dataset) -> list[str]:
    """Match faults by the stored truths and measurements, whatever the settings say."""

    def agree(fault: str, name: str) -> bool:
        one, other = (results[name].sel(fault=fault) for results in (first, second))
        last = str(one.dims[-1])
        if one.sizes != other.sizes or labels(one, last) != labels(other, last):
            return False
        return np.allclose(one, other.transpose(*one.dims), 0, _ROUNDING, equal_nan=True)

    simulated = (first["scenario_status"] == Status.ok) & (second["scenario_status"] == Status.ok)
    return [
        fault
        for fault in labels(first, "fault")
        if simulated.sel(fault=fault).any()
        and agree(fault, "measurement")
        and agree(fault, "truth")
    ]


def _labels_text(first: Side, second: Side, dim: str) -> str:
    one, other = (first_few(map(canonical, labels(s.results, dim)), 4) for s in (first, second))
    return f"it shares no {dim} with the others ({other}, where {first.name} has {one})"


def _differences(first: Side, second: Side, scenario: bool) -> str:
    texts = []
    for key in (key for key in first.settings if key in second.settings):
        is_case = key.startswith("the ") and not key.endswith(" module")
        relevant = is_case or shapes_scenario(key) if scenario else key.startswith(_TOLD_TO_FILTERS)
        one, other = (canonical(side.settings[key])[:40] for side in (first, second))
        if relevant and canonical(first.settings[key]) != canonical(second.settings[key]):
            texts.append(f"{key} is {one} in {first.name} and {other} in {second.name}")
    return first_few(texts, 5, "; ")


def _unexplained(first: Side, second: Side) -> str:
    if not all((side.results["scenario_status"] == Status.ok).any() for side in (first, second)):
        return "one of the two has none that is simulated"
    return "their settings agree, so one is unfinished, or from another version or simulator"


def _side_by_side(sides: list[Side]) -> xr.Dataset:
    names = [name for side in sides for name in labels(side.results, "filter")]
    small = [name for name, variable in VARIABLES.items() if not variable.bulk]
    about: dict[str, Any] = {}
    parts = []
    order = sides[0].results["status"].dims
    for side in sides:
        results = with_scores(side.results)
        names_here = labels(side.results, "filter")
        shown = [f"{name} ({side.name})" if names.count(name) > 1 else name for name in names_here]
        about |= {
            new: results.attrs["filters"][old] for old, new in zip(names_here, shown, strict=True)
        }
        per_job = [
            name
            for name in small
            if VARIABLES[name].per_job and VARIABLES[name].dtype not in ("object", "bool")
        ]
        parts.append(results[per_job].assign_coords(filter=shown).transpose(*order, ...).load())
    first = sides[0].results
    scenarios = first[[name for name in small if name in first and not VARIABLES[name].per_job]]
    merged = xr.concat(parts, "filter").assign(scenarios.load()).assign_coords(state=first["state"])
    return merged.assign_attrs(first.attrs | {"filters": about})
