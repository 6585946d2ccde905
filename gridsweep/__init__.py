"""The library, and the public API under a name that cannot clash with a user's own modules."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from gridsweep import own_packages

__all__ = ["calibration", "estimators", "filters", "models", "recordings", "report", "run_sweep"]

own_packages.share_names(with_pipeline=False)


def _offer(name: str) -> tuple[list[str], Callable[[str], Any], Callable[[], list[str]]]:
    """Return the `__all__`, `__getattr__` and `__dir__` of a module that stands for one of ours."""
    package = own_packages.our_module(name)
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
