"""Each figure's prior, from the settings that name figures, models or parts of a plant."""

from collections.abc import Sequence

import numpy as np

from models.playback.figures import Figure, PlantFigures
from pipeline.calibration.fitting.parameters import Prior
from pipeline.config.calibration import PlantSettings
from textfiles.errors import InputError, nearest


def _names(figure: Figure) -> tuple[str, ...]:
    """All that it goes by, the most telling first."""
    return f"{figure.model}.{figure.label}", figure.label, figure.model, figure.part


def _is_among(figure: Figure, names: Sequence[str]) -> bool:
    return bool({*map(str.lower, _names(figure))} & {*map(str.lower, names)})


def check_names(settings: PlantSettings, plants: Sequence[PlantFigures]) -> None:
    known = dict.fromkeys(name for own in plants for f in own.figures for name in _names(f))
    own = settings.calibrate
    for key, names in (
        ("spreads", own.spreads),
        ("parameters", own.parameters),
        ("fixed", own.fixed),
    ):
        for name in names or ():
            if name.lower() not in map(str.lower, known):
                cause = f"no machine here has a figure '{name}' that is not zero"
                raise InputError(f"calibrate.{key}: {cause}; {nearest(name, known)}")
    if all(_is_among(figure, own.fixed) for plant in plants for figure in plant.figures):
        raise InputError("calibrate.fixed: that is every figure, so there is nothing to fit")


def prior_of(plant: PlantFigures, settings: PlantSettings) -> Prior:
    own = settings.calibrate
    given = {name.lower(): spread for name, spread in own.spreads.items()}

    def spread(figure: Figure) -> float:
        stated = (given[name] for name in map(str.lower, _names(figure)) if name in given)
        return 0.0 if _is_among(figure, own.fixed) else next(stated, own.spread)

    chosen = [
        figure.is_listed and (own.parameters is None or _is_among(figure, own.parameters))
        for figure in plant.figures
    ]
    spreads = np.array([*map(spread, plant.figures)])
    return Prior(spreads, settings.pmu.calibration_uncertainty, np.array(chosen))
