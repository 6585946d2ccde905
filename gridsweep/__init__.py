"""The public API, under a name that cannot clash with a user's own modules."""

import runpy
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

__all__ = ["estimators", "filters", "models", "report", "run_sweep"]

_HELPER = Path(__file__).resolve().parents[1] / "pipeline/runtime/own_packages.py"
_HIDDEN: dict[str, ModuleType] = runpy.run_path(str(_HELPER))["share_names"]()


def _offer(name: str) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """The `__all__`, `__getattr__` and `__dir__` of a module that stands for one of ours."""
    package = _HIDDEN.get(name) or import_module(name)
    names = list(package.__all__)

    def attribute(wanted: str) -> Any:
        if wanted not in names:
            raise AttributeError(f"'{wanted}' is not in the public API of {name}")
        return getattr(package, wanted)

    return names, attribute, names.copy


def __getattr__(name: str) -> Any:
    if name == "run_sweep":
        return import_module("pipeline.sweep.from_python").run_sweep
    if name not in __all__:
        raise AttributeError(f"module 'gridsweep' has no attribute '{name}'")
    return import_module(f"gridsweep.{name}")
