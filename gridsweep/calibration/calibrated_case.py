"""A case with the parameters that a calibration found, and with what is left of their errors."""

import re
from dataclasses import replace

import numpy as np

from gridsweep.calibration.results import Results
from models.case import Case, Inverter
from models.dynamics.priors import UNCERTAIN, UNCERTAIN_IN_CONTROLLERS
from models.plants.layout import PlantLayout
from models.playback.parameters import Changed, PlantParameters, with_units
from models.playback.unit_parameters import Parameter
from numerics.arrays import Array
from textfiles.errors import InputError


def calibrated_case(
    case: Case, results: Results, spread: float, source: str
) -> tuple[Case, list[str]]:
    """Return the case with the results that are vouched for, and the sites of those machines.

    Every parameter takes its likeliest value, determined or not, since the covariance is about
    that. The other machines keep the `spread` of the prior. `source` names the results in errors.
    """
    owned: dict[tuple[int, str], tuple[int, list[int]]] = {}  # each unit's row, and its columns
    for row, column in np.argwhere(np.isfinite(results["stated"])).tolist():
        owned.setdefault(results.owner(row, column), (row, []))[1].append(column)
    found = {
        index: owned[key]
        for index, unit in enumerate(case.units)
        if (key := (unit.bus, case.unit_id(index))) in owned
    }
    if not found:
        raise InputError(f"{source} has none of this case's machines")
    fitted = {
        index: _fitted(PlantParameters(PlantLayout.of(case, (index,))), results, row, columns)
        for index, (row, columns) in found.items()
        if not results["doubts"][row] and np.isfinite(results["in_model"][row]).any()
    }
    changed = replace(with_units(case, fitted.values()), parameter_uncertainty=spread)
    return changed, [case.unit_sites[index] for index in fitted]


def _fitted(plant: PlantParameters, results: Results, row: int, owned: list[int]) -> Changed:
    """Return a lone unit with its likeliest values, from its `owned` columns of a plant's row."""
    columns = _columns(plant, results, row, owned)
    values = results["in_model"][row, columns]
    covariance = results["covariance"][row][np.ix_(columns, columns)]
    ((machine, controllers),) = plant.with_values(dict(enumerate(values.tolist())))
    if isinstance(machine, Inverter):
        return machine, []

    of_machine = [k for k, parameter in enumerate(plant.parameters) if parameter.part == "machine"]
    names = [plant.parameters[k].name for k in of_machine]
    components = _principal_components(covariance[np.ix_(of_machine, of_machine)])
    errors = [dict(zip(names, component.tolist(), strict=True)) for component in components]
    if plant.machines[0].has_one_q_time:
        errors = [error | {"tq0_prime": error["tq0_subtransient"]} for error in errors]
    controllers = [
        replace(c, spread=_typical_error(c.kind, plant.parameters, covariance.diagonal()))
        for c in controllers
    ]
    return replace(machine, errors=tuple(errors)), controllers


def _columns(plant: PlantParameters, results: Results, row: int, fitted: list[int]) -> list[int]:
    """Find the unit's parameters among the results, which must be of just the same ones."""
    (unit,) = plant.layout.units
    by_key = {re.sub(r"#\d+", "", results.labels["parameter"][k]): k for k in fitted}
    bases = results.arrays.get("member_mva", results["mva"][:, None])[row]
    columns = [by_key.get(parameter.key, -1) for parameter in plant.parameters]
    has_same_models = all(
        parameter.part == "machine" or parameter.model == results["model"][row, column]
        for parameter, column in zip(plant.parameters, columns, strict=True)
    )
    if sorted(columns) != fitted or unit.mva not in bases or not has_same_models:
        raise InputError(
            f"the machine at bus {unit.bus} was calibrated with another base or other models"
        )
    return columns


def _typical_error(part: str, parameters: list[Parameter], variances: Array) -> float | None:
    """Return the root mean square error of a controller's gains and time constants."""
    chosen = [
        p.part == part and bool(UNCERTAIN_IN_CONTROLLERS.fullmatch(p.name)) for p in parameters
    ]
    return float(np.sqrt(variances[chosen].mean())) if any(chosen) else None


def _principal_components(covariance: Array) -> Array:
    """Return rows e with sum(e e') = C, the largest first, and no more than a filter follows."""
    variances, directions = np.linalg.eigh(covariance)
    components = (directions * np.sqrt(variances.clip(0))).T[::-1]
    return np.asarray(components[: len(UNCERTAIN)])
