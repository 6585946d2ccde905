"""Where compiled kernels are kept, and which source each of them depends on."""

import ast
import atexit
import hashlib
import os
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path

import numba
from llvmlite import binding

_OUR_PACKAGES = ("numerics", "models", "filters", "gridsweep")  # that a kernel's code may be from


def cache_folder(name: str) -> Path:
    """Return a writable folder for what can be made again; a temporary one if there is no other."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or home, "gridsweep", name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = Path(tempfile.mkdtemp(prefix="gridsweep-kernels-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@cache
def kernel_folder() -> Path:
    """Return the folder for this type of processor.

    Numba numbers the files in a folder without a lock, so unlike nodes must not share one.
    """
    processor = binding.get_host_cpu_name() + binding.get_host_cpu_features().flatten()
    processor += f"{numba.__version__}{numba.config.CPU_NAME}{numba.config.CPU_FEATURES}"
    return cache_folder(f"kernels-{hashlib.sha256(processor.encode()).hexdigest()[:8]}")


@cache
def source_key(module: str) -> str:
    """Return a digest of all the source that a kernel in this module can be compiled from."""
    sources = sorted(_source_file(name).read_bytes() for name in reached_modules(module))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


def reached_modules(module: str) -> set[str]:
    """Return this loaded module, and those of ours that it imports, directly or not.

    The import statements are followed, and not the objects, since a constant does not say
    which module it came from.
    """
    reached: set[str] = set()
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in reached:
            reached.add(name)
            waiting += [other for other in _imported_by(name) if _is_ours(other, name)]
    return reached


@cache
def _imported_by(module: str) -> list[str]:
    names = []
    for statement in ast.parse(_source_file(module).read_bytes()).body:
        if isinstance(statement, ast.Import):
            names += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom):
            for alias in statement.names:
                submodule = f"{statement.module}.{alias.name}"
                names.append(submodule if submodule in sys.modules else str(statement.module))
    return names


def _is_ours(module: str, importer: str) -> bool:
    """Say whether a module is in our packages, or lies beside the one that imports it."""
    if not getattr(sys.modules.get(module), "__file__", None):
        return False
    is_beside = _source_file(module).parent == _source_file(importer).parent
    return is_beside or module.partition(".")[0] in _OUR_PACKAGES


def _source_file(module: str) -> Path:
    return Path(str(sys.modules[module].__file__))
