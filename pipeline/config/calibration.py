"""A validation or a calibration, as the user asked for it."""

import csv
import glob
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import Field

from gridsweep.calibration.options import (
    EventCount,
    EventLength,
    Names,
    Options,
    PmuError,
    Sites,
    Spread,
    Tolerance,
)
from gridsweep.recordings.options import RecordingFile, Time
from pipeline.config import schema
from pipeline.config.catalogue import Catalogue
from pipeline.config.compose import Composed, compose
from pipeline.config.sweep import default_output
from pipeline.config.validation import select_entries, validate
from textfiles.errors import InputError
from textfiles.settings import Rate, Section


class Reading(Section):
    channels: str | None
    start: Time | None
    stop: Time | None
    frame_rate: Rate | None


class Events(Section):
    length: EventLength
    most: EventCount


class Pmu(Section):
    calibration_uncertainty: PmuError


class Calibrate(Section):
    spread: Spread
    spreads: dict[str, Spread]
    parameters: Names | None
    fixed: list[str]


class PlantSettings(Section):
    system: schema.Name
    output: str | None
    overwrite: bool
    report: bool
    recordings: list[str]
    recording: Reading
    machines: Sites | None
    tolerance: Tolerance
    events: Events
    pmu: Pmu
    calibrate: Calibrate
    systems: dict[str, schema.System]
    cluster: Annotated[schema.Cluster, Field(discriminator="kind")]

    @property
    def options(self) -> Options:
        """The settings that the library takes."""
        return Options(
            machines=self.machines,
            tolerance=self.tolerance,
            event_length=self.events.length,
            most_events=self.events.most,
            calibration_uncertainty=self.pmu.calibration_uncertainty,
            **self.calibrate.model_dump(),
        )


@dataclass(frozen=True)
class PlantRequest:
    command: str  # validate or calibrate
    settings: PlantSettings
    recordings: list[RecordingFile]
    output: Path
    arguments: list[str]

    @property
    def calibrates(self) -> bool:
        return self.command == "calibrate"


def compose_plants(arguments: list[str], catalogue: Catalogue) -> Composed:
    """Compose the settings of a validation or a calibration.

    `system=` is as for an estimate. Files' names are not for Hydra, which would refuse many.
    """
    system = "my_case"
    files = []
    rest = []
    for argument in arguments:
        key, equals, value = argument.lstrip("+").partition("=")
        if equals and key == "system":
            system = value
        elif equals and key == "recordings":
            files += _listed(value)
        elif equals and key == "recording.path":
            files.append(value)
        else:
            rest.append(argument)
    catalogue.require("system", system, "system")
    rest = [re.sub(r"^\+*system\.", lambda _: f"systems.{system}.", argument) for argument in rest]
    composed = compose("plants", rest, catalogue, ("cluster",))
    composed.values.update(system=system, recordings=files)
    return composed


def _listed(text: str) -> list[str]:
    if not (inner := re.fullmatch(r"\[(.*)\]", text, re.DOTALL)):
        return [text]
    quote = "'" if re.search(r"(^|,) *'", inner[1]) else '"'
    names = next(csv.reader([inner[1].replace("\n", " ")], quotechar=quote, skipinitialspace=True))
    return [name.strip() for name in names if name.strip()]


def read_plants(
    command: str, arguments: list[str], user_folder: Path | None = None
) -> PlantRequest:
    catalogue = Catalogue(user_folder)
    composed = compose_plants(arguments, catalogue)
    used = {"system": [composed.values["system"]], "filter": []}
    values = select_entries(composed.values, used, catalogue, composed.places)
    del values["filters"]
    settings = validate(PlantSettings, values, composed.places)
    if not (paths := [path for name in settings.recordings for path in _files(name)]):
        raise InputError("recordings: give at least one file, as in 'recordings=[a.csv,b.csv]'")
    recordings = [RecordingFile.of(path, **settings.recording.model_dump()) for path in paths]
    output = Path(settings.output or default_output(command, arguments)).expanduser()
    return PlantRequest(command, settings, recordings, output, catalogue.with_folder(arguments))


def _files(name: str) -> list[Path]:
    """A name that no file has may be a pattern, such as `events/*.csv`."""
    if (path := Path(name).expanduser()).exists():
        return [path]
    if not (found := sorted(glob.glob(str(path)))):
        raise InputError(f"recordings: there is no file {name}")
    return [*map(Path, found)]
