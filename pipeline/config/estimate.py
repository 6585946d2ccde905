"""An estimate from a recording, as the user asked for it."""

import re
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from gridsweep.estimators.options import Drift
from gridsweep.recordings.options import RecordingFile
from pipeline.config import schema
from pipeline.config.catalogue import Catalogue
from pipeline.config.compose import Composed, compose
from pipeline.config.sweep import default_output
from pipeline.config.validation import select_entries, validate, with_named_priors
from textfiles.settings import Amount, Positive, Section, Share


class Event(Section):
    branch: str | None


class Noise(Section):
    noise_std: schema.NoiseStd | Literal["auto"] | None
    current_noise_std: schema.NoiseStd | Literal["auto"] | None


class Estimator(Section):
    substeps: schema.Substeps
    machines: schema.Machines
    controllers: Literal["generic", "own"]
    inverters: Literal["model", "injection"]
    unknown_inputs: bool
    adaptive: bool
    parameter_uncertainty: Share | None
    calibration: str | None
    load_uncertainty: Share | Literal["auto"]
    calibration_uncertainty: Share | Literal["auto"]
    divergence_limit: Positive


class EstimateSettings(Section):
    system: schema.Name
    filter: schema.Name
    output: str | None
    overwrite: bool
    report: bool
    recording: RecordingFile
    event: Event
    pmu: Noise
    estimator: Estimator
    drift: Drift
    prior: schema.Prior
    systems: dict[str, schema.System]
    filters: dict[str, schema.Filter]

    @property
    def chosen(self) -> schema.Filter:
        return self.filters[self.filter]


class Live(Section):
    idcode: Annotated[int, Field(ge=0, le=65535)]
    configuration: Literal[2, 3]
    silence: Positive
    give_up_after: Amount | None
    keep: Positive


class LiveSettings(EstimateSettings):
    source: str
    live: Live


@dataclass(frozen=True)
class EstimateRequest:
    settings: EstimateSettings
    output: Path
    arguments: list[str]
    module_folder: Path | None
    module: str = "pipeline.estimate"


def compose_estimate(
    arguments: list[str], catalogue: Catalogue, live: bool
) -> tuple[Composed, dict[str, str]]:
    """Compose the settings of an estimate.

    `system=` and `filter=` choose by name, and `system.x=` is short for `systems.<name>.x=`.
    """
    chosen = {"system": "my_case", "filter": "recommended"}
    rest = []
    for argument in arguments:
        key, equals, value = argument.lstrip("+").partition("=")
        if equals and key in chosen:
            chosen[key] = value
        else:
            rest.append(argument)
    for group, name in chosen.items():
        catalogue.require(group, name, group)
    rest = [re.sub(r"^\+*(system|filter)\.", lambda m: f"{m[1]}s.{chosen[m[1]]}.", a) for a in rest]
    if any(argument.startswith("prior=") for argument in rest):  # it is meant for this filter
        rest.insert(0, f"filters.{chosen['filter']}.prior=null")
    return compose("live" if live else "estimate", rest, catalogue, ("prior",)), chosen


def read_estimate(
    arguments: list[str], user_folder: Path | None = None, live: bool = False
) -> EstimateRequest:
    catalogue = Catalogue(user_folder)
    composed, chosen = compose_estimate(arguments, catalogue, live)
    used = {group: [name] for group, name in chosen.items()}
    values = select_entries(composed.values, used, catalogue, composed.places) | chosen
    settings = validate(
        LiveSettings if live else EstimateSettings,
        with_named_priors(values, catalogue.contents("prior")),
        composed.places,
    )
    name = "live" if live else "estimate"
    # A stream cannot be had again, so each run of one gets a folder of its own.
    default = default_output(name, arguments) + time.strftime("-%Y%m%d-%H%M%S") * live
    output = Path(settings.output or default).expanduser()
    return EstimateRequest(
        settings, output, catalogue.with_folder(arguments), user_folder, f"pipeline.{name}"
    )
