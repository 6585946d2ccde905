"""An estimate from a recording, as the user asked for it."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import Field

from pipeline.config import schema
from pipeline.config.catalogue import Catalogue
from pipeline.config.compose import compose
from pipeline.config.schema import Positive, Section
from pipeline.config.sweep import default_output
from pipeline.config.validation import select_entries, validate, with_named_priors

Time = Annotated[float, Field(ge=-1e7, le=1e7)]


class Recording(Section):
    path: str
    channels: str | None
    cleared_at: str | None
    start: Time | None
    stop: Time | None
    frame_rate: schema.Rate | None


class Event(Section):
    branch: str


class Noise(Section):
    noise_std: schema.NoiseStd
    current_noise_std: schema.NoiseStd | None


class Estimator(Section):
    substeps: schema.Substeps
    unknown_inputs: bool
    divergence_limit: Positive


class Drift(Section):
    delta: Positive
    omega: Positive
    flux: Positive
    tm: Positive
    efd: Positive


class EstimateSettings(Section):
    system: schema.Name
    filter: schema.Name
    output: str | None
    overwrite: bool
    recording: Recording
    event: Event
    pmu: Noise
    estimator: Estimator
    drift: Drift
    prior: schema.Prior
    systems: dict[str, schema.System]
    filters: dict[str, schema.Filter]


@dataclass(frozen=True)
class EstimateRequest:
    settings: EstimateSettings
    output: Path
    arguments: list[str]
    module_folder: Path | None


def read_estimate(arguments: list[str], user_folder: Path | None = None) -> EstimateRequest:
    """`system=` and `filter=` choose by name, and `system.x=` is short for `systems.<name>.x=`."""
    chosen, rest = {"system": "my_case", "filter": "recommended"}, []
    for argument in arguments:
        key, equals, value = argument.lstrip("+").partition("=")
        if equals and key in chosen:
            chosen[key] = value
        else:
            rest.append(argument)
    catalogue = Catalogue(user_folder)
    for group, name in chosen.items():
        catalogue.require(group, name, group)
    rest = [re.sub(r"^\+*(system|filter)\.", lambda m: f"{m[1]}s.{chosen[m[1]]}.", a) for a in rest]
    if any(argument.startswith("prior=") for argument in rest):  # it is meant for this filter
        rest.insert(0, f"filters.{chosen['filter']}.prior=null")
    composed = compose("estimate", rest, catalogue, ("prior",))
    used = {group: [name] for group, name in chosen.items()}
    values = select_entries(composed.values, used, catalogue, composed.places) | chosen
    settings = validate(
        EstimateSettings, with_named_priors(values, catalogue.priors), composed.places
    )
    output = Path(settings.output or default_output("estimate", arguments)).expanduser()
    return EstimateRequest(settings, output, catalogue.with_folder(arguments), user_folder)
