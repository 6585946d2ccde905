"""Finding our top-level packages where a user has a `models.py` or `filters.py` of their own.

This file imports nothing of ours, so that `pipeline` can run it by its path.
"""

import os
import pkgutil
import sys
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import ModuleType

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("textfiles", "numerics", "models", "filters", "gridsweep", "pipeline")
IN_A_COMMAND = "GRIDSWEEP_IN_A_COMMAND"  # workers inherit it

# No public function needs these.
_OF_COMMANDS = ("pipeline.sweep.", "pipeline.calibration.", "pipeline.explore.")
# These stand for packages that may be hidden, so they wait until it is known which are.
_STAND_INS = ("gridsweep.models", "gridsweep.filters", "gridsweep.report")


def _is_hidden(name: str) -> bool:
    if name in sys.modules:
        origin = getattr(sys.modules[name], "__file__", None)
    else:
        spec = find_spec(name)
        origin = spec.origin if spec else None
    return not origin or Path(origin).resolve() != ROOT / name / "__init__.py"


def _load(names: list[str]) -> dict[str, ModuleType]:
    """Import our packages under these names. All are in place before any of them runs."""
    specs = [PathFinder.find_spec(name, [str(ROOT)]) for name in names]
    modules = {spec.name: module_from_spec(spec) for spec in specs if spec}
    sys.modules.update(modules)
    for module in modules.values():
        assert module.__spec__ and module.__spec__.loader
        module.__spec__.loader.exec_module(module)
    return modules


def _alias(name: str) -> str:
    return f"gridsweep._{name}"


def take_names() -> None:
    """Make the names mean our packages, as in our own commands. A user's files are never run."""
    os.environ[IN_A_COMMAND] = "1"
    _load([name for name in PACKAGES if _is_hidden(name)])


def share_names(with_pipeline: bool) -> None:
    """Leave the names to a user's program, and load our packages that they hide under aliases.

    Python finds `models.case` among the loaded modules without asking what `models` is, so
    every module that we could need is loaded now, while the names are borrowed. The pipeline's
    can wait until it is imported, unless its own name is hidden.
    """
    hidden = [name for name in PACKAGES if _is_hidden(name)]
    if not hidden:
        return
    theirs = {name: sys.modules.pop(name, None) for name in hidden}
    ours = {name: sys.modules[_alias(name)] for name in hidden if _alias(name) in sys.modules}
    try:
        sys.modules.update(ours)
        ours |= _load([name for name in hidden if name not in ours])
        for package in PACKAGES:
            if package != "pipeline" or with_pipeline or package in hidden:
                _import_every_module(package)
    finally:
        for name, module in theirs.items():
            sys.modules.pop(name, None)
            if module:
                sys.modules[name] = module
    sys.modules.update({_alias(name): module for name, module in ours.items()})


def _import_every_module(package: str) -> None:
    for _, name, _ in pkgutil.walk_packages([str(ROOT / package)], f"{package}."):
        if not (name.endswith("__main__") or name.startswith(_OF_COMMANDS + _STAND_INS)):
            import_module(name)


def our_module(name: str) -> ModuleType:
    """Return our module of that name, whether or not a user's hides it."""
    return sys.modules.get(_alias(name)) or import_module(name)
