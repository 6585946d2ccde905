"""Finding our top-level packages where a user has a `models.py` or `filters.py` of their own.

This file imports nothing of ours, so that `gridsweep` can run it by its path.
"""

import os
import pkgutil
import sys
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import ModuleType

ROOT = Path(__file__).resolve().parents[2]
PACKAGES = ("textfiles", "numerics", "models", "filters", "pipeline")
_OF_COMMANDS = ("pipeline.sweep.", "pipeline.calibration.", "pipeline.explore.")  # and of no API
IN_A_COMMAND = "GRIDSWEEP_IN_A_COMMAND"  # workers inherit it


def _is_shadowed(name: str) -> bool:
    if name in sys.modules:
        origin = getattr(sys.modules[name], "__file__", None)
    else:
        origin = spec.origin if (spec := find_spec(name)) else None
    return not origin or Path(origin).resolve() != ROOT / name / "__init__.py"


def _load(name: str) -> ModuleType:
    spec = PathFinder.find_spec(name, [str(ROOT)])
    assert spec and spec.loader
    module = sys.modules[name] = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def take_names() -> None:
    """In our own commands the names mean our packages, and a user's files are never run."""
    os.environ[IN_A_COMMAND] = "1"
    for name in filter(_is_shadowed, PACKAGES):
        _load(name)


def share_names() -> dict[str, ModuleType]:
    """In a user's program the names stay theirs. Returns our packages that they hide.

    Python finds `models.case` among the loaded modules without asking what `models` is, so
    every module that we could need is loaded now, while the names are borrowed.
    """
    if not (hidden := [name for name in PACKAGES if _is_shadowed(name)]):
        return {}
    if all(f"gridsweep._{name}" in sys.modules for name in hidden):
        return {name: sys.modules[f"gridsweep._{name}"] for name in hidden}
    theirs = {name: sys.modules.pop(name, None) for name in hidden}
    try:
        ours = {name: _load(name) for name in hidden}
        for name in PACKAGES:
            for found in pkgutil.walk_packages([str(ROOT / name)], f"{name}."):
                if not found.name.endswith("__main__") and not found.name.startswith(_OF_COMMANDS):
                    import_module(found.name)
    finally:
        for name, module in theirs.items():
            sys.modules.pop(name, None)
            sys.modules.update({name: module} if module else {})
    sys.modules.update({f"gridsweep._{name}": module for name, module in ours.items()})
    return ours
