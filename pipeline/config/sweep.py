"""A sweep as the user asked for it."""

import hashlib
import itertools
import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pipeline.config.catalogue import Catalogue
from pipeline.config.compose import Composed, compose, set_key
from pipeline.config.labels import SCENARIO_SECTIONS, canonical
from pipeline.config.limits import MAX_AXIS_POINTS, MAX_JOBS
from pipeline.config.multirun import DIMENSIONS
from pipeline.config.schema import Experiment, Settings
from pipeline.config.validation import select_entries, validate, with_named_priors
from textfiles.errors import InputError, nearest
from textfiles.settings import located

_AXIS_SECTIONS = (*SCENARIO_SECTIONS, "event", "filters", "prior", "estimator", "drift")
_NOT_IN_FOLDER_NAME = ("cluster", "overwrite", "rerun_older", "dry_run", "report", "sweep")


@dataclass(frozen=True)
class Variations:
    """The experiment at any point of the extra axes."""

    base: dict[str, Any]
    priors: dict[str, Any]
    truths: dict[str, Any]
    axes: dict[str, list[Any]]

    def at(self, point: dict[str, Any]) -> Experiment:
        values = dict(self.base)
        for key, value in sorted(point.items()):  # `prior` before `prior.members`
            named = {"prior": self.priors, "truth": self.truths}.get(key, {})
            if named and isinstance(value, str) and value not in named:
                raise InputError(f"{key}: unknown {key} '{value}'; {nearest(value, named)}")
            set_key(values, key, named.get(str(value), value))
        return validate(Experiment, with_named_priors(values, self.priors), {})

    def points(self) -> Iterator[dict[str, Any]]:
        for values in itertools.product(*self.axes.values()):
            yield dict(zip(self.axes, values, strict=True))


@dataclass(frozen=True)
class SweepRequest:
    settings: Settings
    variations: Variations
    output: Path
    arguments: list[str]
    module_folder: Path | None  # where a user's filter may be, beside the current folder
    states_duration: bool = False  # or simulation.duration is the default
    module: str = "pipeline"  # whose command this is

    def with_sweep(self, **changes: Any) -> "SweepRequest":
        sweep = self.settings.sweep.model_copy(update=changes)
        settings = self.settings.model_copy(update={"sweep": sweep})
        return replace(
            self, settings=settings, variations=replace(self.variations, axes=sweep.axes)
        )

    def with_filters(self, entries: dict[str, Any]) -> "SweepRequest":
        """Return the request with these filters too, as their YAML files would have them."""
        base = self.variations.base
        variations = replace(self.variations, base=base | {"filters": base["filters"] | entries})
        settings = self.settings.model_copy(update={"filters": variations.at({}).filters})
        return replace(self, settings=settings, variations=variations)


def compose_sweep(
    arguments: list[str], catalogue: Catalogue, multirun: bool, root: str = "config"
) -> Composed:
    multirun = multirun or "hydra.mode=MULTIRUN" in arguments
    groups = ("sweep", "truth", "prior", "cluster")
    composed = compose(root, arguments, catalogue, groups, multirun)
    if composed.values["world"] not in (None, "null"):
        implied = _world_arguments(composed, arguments, catalogue)
        composed = compose(root, implied + arguments, catalogue, groups, multirun)
    values = composed.values
    _tidy_sweep(values)
    for key, several in composed.swept.items():
        if key in DIMENSIONS:
            set_key(values, key, several)
        elif key.partition(".")[0] in _AXIS_SECTIONS:
            set_key(values, "sweep.axes", (values["sweep"]["axes"] or {}) | {key: several})
        else:
            meant = f"sweep.{key.removesuffix('s')}s"
            hint = f"write {meant}" if meant in DIMENSIONS else "run a command for each value"
            raise InputError(f"-m: {key} cannot be an axis of one store; {hint}")
    return composed


def _world_arguments(composed: Composed, arguments: list[str], catalogue: Catalogue) -> list[str]:
    """A world's settings, but for those that the command or the user's own files give."""
    name = str(composed.values["world"])
    places = composed.places
    catalogue.require("world", name, located("world", places))
    given = {*places, *(argument.lstrip("+").partition("=")[0] for argument in arguments)}
    return [
        f"{key}={canonical(value)}"
        for key, value in flatten(catalogue.content("world", name)).items()
        if key not in given | {"description"}
    ]


def read_sweep(
    arguments: list[str], user_folder: Path | None = None, multirun: bool = False
) -> SweepRequest:
    catalogue = Catalogue(user_folder)
    return request_from(
        compose_sweep(arguments, catalogue, multirun), arguments, catalogue, multirun
    )


def request_from(
    composed: Composed, arguments: list[str], catalogue: Catalogue, multirun: bool
) -> SweepRequest:
    values, places = composed.values, composed.places
    priors, truths = catalogue.contents("prior"), catalogue.contents("truth")
    sweep = validate(Settings, values | {"systems": {}, "filters": {}}, places).sweep
    used = {"system": sweep.systems, "filter": sweep.filters}
    base = select_entries(values, used, catalogue, places)
    settings = validate(Settings, with_named_priors(base, priors), places)
    _check_sweep(settings, catalogue)

    priors[settings.prior.name] = values["prior"]
    truths[settings.truth.kind] = values["truth"]
    variations = Variations(
        {key: base[key] for key in Experiment.model_fields}, priors, truths, sweep.axes
    )
    for axis in sweep.axes:
        place = located(f"sweep.axes.{axis}", places)
        if (section := axis.partition(".")[0]) not in _AXIS_SECTIONS:
            raise InputError(
                f"{place}: '{section}' cannot be an axis; {nearest(section, _AXIS_SECTIONS)}"
            )
        try:
            trial = dict(values)
            set_key(trial, axis, sweep.axes[axis][0])
            select_entries(trial, used, catalogue, {})
            if section in ("systems", "filters") and [*axis.split("."), ""][1] not in base[section]:
                raise InputError(f"{axis} is not about one of this sweep's {section}")
            for value in sweep.axes[axis]:
                variations.at({axis: value})
        except InputError as error:
            raise InputError(f"{located('sweep.axes', places)}: {error}") from None
    output = Path(settings.output or default_output(sweep.name, arguments)).expanduser()
    return SweepRequest(
        settings,
        variations,
        output,
        catalogue.with_folder(["-m", *arguments] if multirun else arguments),
        catalogue.user_folder,
        "simulation.duration" in places
        or any(re.match(r"\+*simulation(\.duration=|=.*duration)", word) for word in arguments),
    )


def _tidy_sweep(values: dict[str, Any]) -> None:
    """Accept one name for a list of them, and axes written as nested keys."""
    if not isinstance(sweep := values["sweep"], dict):
        return
    for section, key in ((sweep, "systems"), (sweep, "filters"), (sweep.get("faults"), "branches")):
        if isinstance(section, dict) and isinstance(section.get(key), str):
            section[key] = [section[key]]
    if isinstance(sweep.get("axes"), dict):
        sweep["axes"] = flatten(sweep["axes"])


def flatten(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        nested = isinstance(value, dict)
        flat |= flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def _check_sweep(settings: Settings, catalogue: Catalogue) -> None:
    sweep = settings.sweep
    if not sweep.systems:
        raise InputError(f"choose a sweep with +sweep=NAME: {', '.join(catalogue.names('sweep'))}")
    lists: dict[str, Any] = {
        "systems": sweep.systems,
        "filters": sweep.filters,
        "seeds": sweep.seeds,
    }
    for key, items in (
        lists | {f"axes.{axis}": items for axis, items in sweep.axes.items()}
    ).items():
        if isinstance(items, list) and len({*map(canonical, items)}) < len(items):
            raise InputError(f"sweep.{key}: a value is listed twice")
    if isinstance(branches := sweep.faults.branches, dict):
        for name in branches.keys() - sweep.systems:
            raise InputError(
                f"sweep.faults.branches: unknown system '{name}'; {nearest(name, sweep.systems)}"
            )
    faults = sweep.faults.count if isinstance(sweep.faults.count, int) and not branches else 1
    check_job_count(len(sweep.systems) * faults * settings.runs_for_each_fault)
    if (points := math.prod(map(len, sweep.axes.values()))) > MAX_AXIS_POINTS:
        raise InputError(
            f"sweep.axes: {points:,} combinations is over the limit of {MAX_AXIS_POINTS:,}"
        )


def check_job_count(jobs: int) -> None:
    if jobs > MAX_JOBS:
        raise InputError(f"sweep: {jobs:,} jobs is over the limit of {MAX_JOBS:,}")


def telling(arguments: list[str]) -> list[str]:
    """The arguments that tell one experiment from another, in a fixed order."""
    return sorted(
        argument.lstrip("+")
        for argument in arguments
        if argument.lstrip("+").partition("=")[0] not in _NOT_IN_FOLDER_NAME
        and not argument.lstrip("+").startswith("cluster.")
    )


def default_output(name: str, arguments: list[str]) -> str:
    """Name a folder after the command, so that the same one resumes and no other does."""
    digest = hashlib.sha256(json.dumps(telling(arguments)).encode()).hexdigest()[:6]
    return f"runs/{name}-{digest}" if telling(arguments) else f"runs/{name}"
