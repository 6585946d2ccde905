"""A case with the figures that a calibration found, and with what is left of their errors."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from models.case import Case, Controller, Machine
from models.operating_point import Array
from models.playback.figures import Figure, PlantFigures
from models.priors import UNCERTAIN, UNCERTAIN_IN_CONTROLLERS
from pipeline.store.folder import OutputFolder
from pipeline.store.manifest import read_attributes
from pipeline.store.plants import older_fit_remarks
from pipeline.store.reading import labels, open_results
from textfiles.errors import InputError, first_few

_PLACE = "estimator.calibration"


def calibrated_case(case: Case, folder: Path) -> tuple[Case, float, list[str]]:
    """Also gives the spread of the calibration's prior, and what a user should be told.

    Every figure takes its likeliest value, determined or not, since the covariance is about that.
    """
    try:
        attributes = read_attributes(OutputFolder(folder.expanduser()).store)
    except InputError as error:
        raise InputError(f"{_PLACE}: {error}") from None
    if attributes["kind"] != "calibration":
        raise InputError(f"{_PLACE}: {folder} is not the output of pipeline.calibrate")
    results = open_results(folder.expanduser())
    names = [tuple(label.split(".")) for label in labels(results, "parameter")]
    used = ("bus", "unit", "mva", "doubts", "model", "in_model", "covariance")
    stored = {name: results[name].values for name in used}
    rows = {
        key: k
        for k, key in enumerate(zip(stored["bus"].tolist(), stored["unit"].tolist(), strict=True))
    }
    machines, controllers = [*case.machines], {(c.machine, c.kind): c for c in case.controllers}
    matched, taken = 0, []
    for index, (machine, site) in enumerate(zip(case.machines, case.sites, strict=True)):
        if (row := rows.get((machine.bus, unit_of(machine, site)))) is None:
            continue
        matched, own = matched + 1, {name: values[row] for name, values in stored.items()}
        if not own["doubts"] and np.isfinite(own["in_model"]).any():
            listed = [c for c in case.controllers if c.machine == machine.number]
            machines[index], fitted = _fitted(PlantFigures(machine, listed), names, own)
            controllers |= {(c.machine, c.kind): c for c in fitted}
            taken.append(site)
    if not matched:
        raise InputError(f"{_PLACE}: {folder} has none of this case's machines")
    findings = [f"figures and their covariance from {folder}, at bus {first_few(taken) or 'none'}"]
    if others := [site for site in case.sites if site not in taken]:
        findings.append(
            f"the stated figures, since it vouches for none, at bus {first_few(others)}"
        )
    findings += older_fit_remarks(attributes)
    changed = replace(case, machines=(*machines,), controllers=(*controllers.values(),))
    return changed, attributes["config"]["calibrate"]["spread"], findings


def unit_of(machine: Machine, site: str) -> str:
    """Its id, or in a case that has none its place among its bus's machines."""
    return machine.unit or site.partition(":")[2] or "1"


def _fitted(
    plant: PlantFigures, names: list[tuple[str, ...]], own: dict[str, Any]
) -> tuple[Machine, list[Controller]]:
    figures, machine = plant.figures, plant.machine
    places = {names[k]: k for k in np.flatnonzero(np.isfinite(own["in_model"])).tolist()}
    at = [places.get((figure.part, figure.label), -1) for figure in figures]
    is_same = sorted(at) == [*places.values()] and own["mva"] == machine.mva
    if not is_same or any(
        f.part != "machine" and f.model != own["model"][k] for f, k in zip(figures, at, strict=True)
    ):
        cause = f"the machine at bus {machine.bus} was calibrated with another base or other models"
        raise InputError(f"{_PLACE}: {cause}")
    fitted, controllers = plant.with_values(dict(enumerate(own["in_model"][at].tolist())))
    kept = {
        figure.name: k for figure, k in zip(figures, at, strict=True) if figure.part == "machine"
    }
    columns = _independent(own["covariance"][np.ix_([*kept.values()], [*kept.values()])])
    errors = tuple(dict(zip(kept, column.tolist(), strict=True)) for column in columns)
    if machine.tq0_prime == machine.tq0_subtransient > 0:
        errors = tuple(error | {"tq0_prime": error["tq0_subtransient"]} for error in errors)
    variances = own["covariance"].diagonal()[at]
    controllers = [replace(c, spread=_typical(c.kind, figures, variances)) for c in controllers]
    return replace(fitted, errors=errors), controllers


def _typical(part: str, figures: list[Figure], variances: Array) -> float | None:
    """Return the root mean square error of a controller's gains and time constants."""
    chosen = [f.part == part and bool(UNCERTAIN_IN_CONTROLLERS.fullmatch(f.name)) for f in figures]
    return float(np.sqrt(variances[chosen].mean())) if any(chosen) else None


def _independent(covariance: Array) -> Array:
    """Its principal components, the largest first, and no more than a filter follows."""
    variances, directions = np.linalg.eigh(covariance)
    return np.asarray((directions * np.sqrt(variances.clip(0))).T[::-1][: len(UNCERTAIN)])
