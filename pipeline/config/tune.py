"""A tuning run as the user asked for it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from pipeline.config import schema
from pipeline.config.catalogue import Catalogue
from pipeline.config.labels import SCENARIO_SECTIONS
from pipeline.config.schema import SearchSpace
from pipeline.config.sweep import SweepRequest, compose_sweep, default_output, request_from
from pipeline.config.validation import validate
from textfiles.errors import InputError
from textfiles.settings import Section, located

TWIN = "{}_tuned"
_NOT_A_FILTERS = (*SCENARIO_SECTIONS, "world")


class Tune(Section):
    trials: Annotated[int, Field(ge=2, le=2000)]
    faults: schema.Count | Literal["half"]
    seeds: Annotated[int, Field(ge=1, le=1000)]
    score: Literal["crps", "error_index"]
    seed: Annotated[int, Field(ge=0, lt=2**63)]
    parallel: schema.Count
    search_space: SearchSpace
    second_trial: dict[str, Any]


class _Root(Section):
    tune: Tune


@dataclass(frozen=True)
class TuneRequest:
    sweep: SweepRequest
    tune: Tune
    catalogue: Catalogue


def read_tune(arguments: list[str], user_folder: Path | None, multirun: bool) -> TuneRequest:
    catalogue = Catalogue(user_folder)
    composed = compose_sweep(arguments, catalogue, multirun, "tune")
    tune_values = composed.values.pop("tune")
    places = composed.places
    filters = composed.values["filters"]
    _refuse_others_keys("tune", tune_values, places)
    for name, entry in filters.items() if isinstance(filters, dict) else ():
        _refuse_others_keys(f"filters.{name}", entry, places)
    tune = validate(_Root, {"tune": tune_values}, places).tune
    sweep = request_from(composed, arguments, catalogue, multirun)
    settings, names = sweep.settings, sweep.settings.sweep.filters
    for name in names:
        if TWIN.format(name) in names:
            raise InputError(f"sweep.filters: tuning {name} makes {TWIN.format(name)}; list one")
    # Under a name of its own, lest it be taken for the paper's sweep.
    renamed = settings.sweep.model_copy(update={"name": TWIN.format(settings.sweep.name)})
    # More trials carry on the same search, in the same folder.
    telling = [word for word in arguments if not word.lstrip("+").startswith("tune.trials=")]
    sweep = replace(
        sweep,
        settings=settings.model_copy(update={"sweep": renamed}),
        output=sweep.output if settings.output else Path(default_output(renamed.name, telling)),
        module="pipeline.tune",
    )
    return TuneRequest(sweep, tune, catalogue)


def _refuse_others_keys(owner: str, section: Any, places: dict[str, str]) -> None:
    space = section.get("search_space") if isinstance(section, dict) else None
    for key in space if isinstance(space, dict) else ():
        place = located(f"{owner}.search_space.{key}", places)
        first = str(key).partition(".")[0]
        if first in _NOT_A_FILTERS:
            raise InputError(
                f"{place}: a change of the truth or the measurements cannot be searched over"
            )
        if first != key or first in ("estimator", "drift", "method", "search_space"):
            raise InputError(
                f"{place}: only a filter's own options, prior, substeps and process_noise can be "
                "searched over"
            )
