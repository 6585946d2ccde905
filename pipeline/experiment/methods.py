"""Finding the filter that a `method` setting names, ours or a user's."""

import hashlib
import importlib
import importlib.util
import inspect
import sys
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import cloudpickle
import numpy as np

from filters import Filter, Model, Problem
from filters.catalogue import FILTERS, Factory
from models.dynamics import GridModel
from pipeline.config import schema
from pipeline.config.validation import validate
from pipeline.runtime.own_packages import PACKAGES
from textfiles.errors import InputError, nearest


@dataclass(frozen=True)
class Method:
    factory: Factory
    digest: str | None  # of a user's module, since an edit would change results
    uses_later_data: bool


def find_method(
    name: str, settings: schema.Filter, model: GridModel, folder: Path | None
) -> Method:
    """The filter's class, once it has accepted its options for this model."""
    place = f"filters.{name}"
    if settings.method in FILTERS:
        factory, digest = FILTERS[settings.method], None
    elif "." in settings.method:
        factory, digest = _import(settings.method, folder, f"{place}.method")
    else:
        hint = nearest(settings.method, [*FILTERS, "local"])
        raise InputError(
            f"{place}.method: '{settings.method}' is neither built in nor module.Class; {hint}"
        )
    parameters = list(inspect.signature(factory).parameters.values())[1:]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        known = [*schema.Filter.model_fields, *(parameter.name for parameter in parameters)]
        for option in settings.options.keys() - known:
            raise InputError(f"{place}.{option}: unknown key; {nearest(option, known)}")
    try:
        trial = factory(
            _blank_problem(model, len(model.equilibrium), 4 * len(model.pmus)), **settings.options
        )
    except Exception as error:
        texts = [key for key, value in settings.options.items() if isinstance(value, str | list)]
        cause = (
            f"is {' or '.join(texts)} meant to be a number? ({error})"
            if texts and isinstance(error, TypeError)
            else error
        )
        raise InputError(f"{place}: {cause}") from None
    if not isinstance(trial, Filter):
        raise InputError(f"{place}.method: {settings.method} is not a subclass of filters.Filter")
    return Method(factory, digest, trial.uses_later_data)


def check_local_options(name: str, settings: schema.Filter) -> None:
    for ingredient in ("prior", "substeps", "process_noise"):
        if getattr(settings, ingredient) is not None:
            raise InputError(f"filters.{name}.{ingredient}: local chooses this for each machine")
    try:
        validate(schema.LocalOptions, settings.options, {})
    except InputError as error:
        raise InputError(f"filters.{name}.{error}") from None


def _blank_problem(model: Model, states: int, channels: int) -> Problem:
    return Problem(model, np.zeros(states), np.eye(states), np.eye(states), np.eye(channels))


def _hidden_by_ours(name: str, folders: list[Path]) -> ModuleType | None:
    """A user's own `filters.py`, say, under another name."""
    paths = [folder / f"{name}.py" for folder in folders if name in PACKAGES]
    if not (path := next(filter(Path.is_file, paths), None)):
        return None
    spec = importlib.util.spec_from_file_location(f"users_{name}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _import(target: str, folder: Path | None, place: str) -> tuple[Factory, str]:
    module_name, _, attribute = target.rpartition(".")
    folders = [Path.cwd(), *([folder.resolve(), folder.resolve() / "filter"] if folder else [])]
    sys.path += [str(path) for path in folders if str(path) not in sys.path]
    try:
        module = _hidden_by_ours(module_name, folders) or importlib.import_module(module_name)
    except Exception as error:
        raise InputError(
            f"{place}: cannot import {module_name}: {type(error).__name__}: {error}"
        ) from None
    if not callable(factory := getattr(module, attribute, None)):
        classes = [name for name, value in vars(module).items() if isinstance(value, type)]
        raise InputError(
            f"{place}: {module_name} has no class '{attribute}'; {nearest(attribute, classes)}"
        )
    # The user's code travels with the jobs, since workers need not see the driver's disk.
    for loaded in list(sys.modules.values()):
        if Path(getattr(loaded, "__file__", None) or "/").parent in folders:
            cloudpickle.register_pickle_by_value(loaded)
    if (package := module.__name__.partition(".")[0]) not in PACKAGES:
        cloudpickle.register_pickle_by_value(sys.modules[package])
    return factory, hashlib.sha256(Path(str(module.__file__)).read_bytes()).hexdigest()[:12]
