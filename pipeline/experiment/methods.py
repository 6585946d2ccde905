"""Finding the filter that a `method` setting names, ours or a user's."""

import hashlib
import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

import cloudpickle

from filters.catalogue import Factory
from gridsweep.estimators.methods import BUILT_IN, Method
from gridsweep.own_packages import PACKAGES
from pipeline.config import schema
from textfiles.errors import InputError, nearest


def find_method(name: str, settings: schema.Filter, folder: Path | None = None) -> Method:
    place = f"filters.{name}.method"
    if settings.method in BUILT_IN:
        return Method(BUILT_IN[settings.method])
    if "." not in settings.method:
        hint = nearest(settings.method, BUILT_IN)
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
