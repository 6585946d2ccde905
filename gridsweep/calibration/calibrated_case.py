"""A case with the parameters that a calibration found, and with what is left of their errors."""

from dataclasses import replace

import numpy as np

from gridsweep.calibration.results import Results
from models.case import Case, Controller, Machine
from models.dynamics.priors import UNCERTAIN, UNCERTAIN_IN_CONTROLLERS
from models.playback.parameters import Parameter, PlantParameters, with_plants
from numerics.arrays import Array
from textfiles.errors import InputError


def calibrated_case(
    case: Case, results: Results, spread: float, source: str
) -> tuple[Case, list[str]]:
    """Return the case with the results that are vouched for, and the sites of those machines.

    Every parameter takes its likeliest value, determined or not, since the covariance is about
    that. The other machines keep the `spread` of the prior. `source` names the results in errors.
    """
    units = zip(results["bus"].tolist(), results["unit"].tolist(), strict=True)
    row_of_unit = {unit: row for row, unit in enumerate(units)}
    rows = {
        index: row_of_unit[unit]
        for index, machine in enumerate(case.machines)
        if (unit := (machine.bus, case.unit_id(index))) in row_of_unit
    }
    if not rows:
        raise InputError(f"{source} has none of this case's machines")
    fitted = {
        index: _fitted(PlantParameters.of(case, index), results, row)
        for index, row in rows.items()
        if not results["doubts"][row] and np.isfinite(results["in_model"][row]).any()
    }
    changed = replace(with_plants(case, fitted), parameter_uncertainty=spread)
    return changed, [case.sites[index] for index in fitted]


def _fitted(plant: PlantParameters, results: Results, row: int) -> tuple[Machine, list[Controller]]:
    columns = _columns(plant, results, row)
    values = results["in_model"][row, columns]
    covariance = results["covariance"][row][np.ix_(columns, columns)]
    machine, controllers = plant.with_values(dict(enumerate(values.tolist())))

    of_machine = [k for k, parameter in enumerate(plant.parameters) if parameter.part == "machine"]
    names = [plant.parameters[k].name for k in of_machine]
    components = _principal_components(covariance[np.ix_(of_machine, of_machine)])
    errors = [dict(zip(names, component.tolist(), strict=True)) for component in components]
    if plant.has_one_q_time:
        errors = [error | {"tq0_prime": error["tq0_subtransient"]} for error in errors]
    controllers = [
        replace(c, spread=_typical_error(c.kind, plant.parameters, covariance.diagonal()))
        for c in controllers
    ]
    return replace(machine, errors=tuple(errors)), controllers


def _columns(plant: PlantParameters, results: Results, row: int) -> list[int]:
    """Find the plant's parameters among the results, which must be of just the same ones."""
    fitted = np.flatnonzero(np.isfinite(results["in_model"][row])).tolist()
    by_key = {results.labels["parameter"][column]: column for column in fitted}
    columns = [by_key.get(parameter.key, -1) for parameter in plant.parameters]
    has_same_models = all(
        parameter.part == "machine" or parameter.model == results["model"][row, column]
        for parameter, column in zip(plant.parameters, columns, strict=True)
    )
    if sorted(columns) != fitted or results["mva"][row] != plant.machine.mva or not has_same_models:
        raise InputError(
            f"the machine at bus {plant.machine.bus} was calibrated with another base or other "
            "models"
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
