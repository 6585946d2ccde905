"""Each parameter's prior, from the options that name parameters, models or parts of a plant."""

from collections.abc import Iterable, Sequence

import numpy as np

from gridsweep.calibration.fitting.unknowns import Prior
from gridsweep.calibration.options import Options
from models import model_kinds
from models.playback.parameters import PlantParameters
from models.playback.unit_parameters import INVERTER, Parameter
from textfiles.errors import InputError, nearest


def check_names(options: Options, plants: Sequence[PlantParameters]) -> None:
    """Raise `InputError` for a name that no plant has, or if nothing is left to fit."""
    parameters = [parameter for plant in plants for parameter in plant.parameters]
    known = dict.fromkeys(name for parameter in parameters for name in _names(parameter))
    for key in ("spreads", "parameters", "fixed"):
        for name in getattr(options, key) or ():
            if name.lower() not in map(str.lower, known):
                cause = f"no plant here has a figure '{name}' that is not zero"
                raise InputError(f"calibrate.{key}: {cause}; {nearest(name, known)}")
    if all(_is_among(parameter, options.fixed) for parameter in parameters):
        raise InputError("calibrate.fixed: that is every figure, so there is nothing to fit")


def prior_of(plant: PlantParameters, options: Options) -> Prior:
    """Give each parameter the spread of the most telling name that the options have for it."""
    by_name = {name.lower(): spread for name, spread in options.spreads.items()}

    def spread(parameter: Parameter) -> float:
        if _is_among(parameter, options.fixed):
            return 0.0
        names = [name.lower() for name in _names(parameter)]
        return next((by_name[name] for name in names if name in by_name), options.spread)

    def is_chosen(parameter: Parameter) -> bool:
        is_wanted = options.parameters is None or _is_among(parameter, options.parameters)
        return parameter.is_listed and is_wanted

    return Prior(
        spreads=np.array([*map(spread, plant.parameters)]),
        pmu_error=options.calibration_uncertainty,
        chosen=np.array([*map(is_chosen, plant.parameters)]),
    )


def _names(parameter: Parameter) -> tuple[str, ...]:
    """Return all that a parameter goes by, the most telling first."""
    label = parameter.label
    whole = (INVERTER,) if parameter.part in model_kinds.INVERTER_CONTROLS else ()
    return f"{parameter.model}.{label}", label, parameter.model, parameter.part, *whole


def _is_among(parameter: Parameter, names: Iterable[str]) -> bool:
    return bool({*map(str.lower, _names(parameter))} & {*map(str.lower, names)})
