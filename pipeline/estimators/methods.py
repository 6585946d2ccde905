"""Finding the filter that a `method` setting names, ours or a user's."""

import hashlib
import importlib
import importlib.util
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from filters.catalogue import FILTERS, Factory
from models.channels import Channels
from pipeline.config import schema
from pipeline.estimators.base import Estimator
from pipeline.estimators.grid import Grid
from pipeline.estimators.grid_wide.estimator import GridWideEstimator
from pipeline.estimators.inputs import FilterInputs
from pipeline.estimators.per_machine.estimator import PerMachineEstimator
from pipeline.estimators.per_machine.local import LocalEstimator
from pipeline.estimators.per_machine.machine_filter import MachineFilter
from pipeline.estimators.uncertain.estimator import UncertainGridEstimator
from pipeline.runtime.own_packages import PACKAGES
from textfiles.errors import InputError, nearest

_BUILT_IN: dict[str, Callable[..., Any]] = {**FILTERS, "local": LocalEstimator}


@dataclass(frozen=True)
class Method:
    factory: Callable[..., Any]
    digest: str | None = None  # of a user's module, since an edit would change results

    @property
    def _kind(self) -> type[Estimator]:
        is_class = isinstance(self.factory, type)
        if is_class and issubclass(self.factory, LocalEstimator | MachineFilter):  # type: ignore[arg-type]
            return PerMachineEstimator
        return GridWideEstimator

    @property
    def needs_network(self) -> bool:
        return self._kind.needs_network

    def build(self, grid: Grid, channels: Channels, inputs: FilterInputs) -> Estimator:
        """The one way in which sweeps, recordings and streams get an estimator."""
        if self._kind is GridWideEstimator and (grid.area or not inputs.takes_case_as_exact):
            return UncertainGridEstimator(grid, channels, inputs, self.factory)
        return self._kind(grid, channels, inputs, self.factory)


def find_method(name: str, settings: schema.Filter, folder: Path | None = None) -> Method:
    place = f"filters.{name}.method"
    if settings.method in _BUILT_IN:
        return Method(_BUILT_IN[settings.method])
    if "." not in settings.method:
        hint = nearest(settings.method, _BUILT_IN)
        raise InputError(
            f"{place}: '{settings.method}' is neither built in nor module.Class; {hint}"
        )
    return Method(*_import(settings.method, folder, place))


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
