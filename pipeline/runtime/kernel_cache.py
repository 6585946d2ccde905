"""Where Numba keeps the compiled kernels."""

import atexit
import hashlib
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path

from pipeline.runtime.versions import source_digest

_WITH_KERNELS = (
    "numerics",
    "models",
    "filters",
    "pipeline/calibration/fitting",
    "pipeline/estimators/per_machine",
    "pipeline/recordings",
)


@cache
def choose_kernel_cache() -> None:
    """Point Numba at a writable folder; call this before any kernel is imported.

    There is a folder for each processor type and source version. Numba numbers the
    files in a folder without a lock, so unlike nodes must not share one.
    """
    import numba
    from llvmlite import binding

    processor = binding.get_host_cpu_name() + binding.get_host_cpu_features().flatten()
    processor += f"{numba.__version__}{numba.config.CPU_NAME}{numba.config.CPU_FEATURES}"
    source = source_digest(_WITH_KERNELS)
    name = f"{source}-{hashlib.sha256(processor.encode()).hexdigest()[:8]}"
    numba.config.CACHE_DIR = str(cache_folder(name))


def cache_folder(name: str) -> Path:
    """A writable folder for what can be made again; a temporary one if there is no other."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(os.environ.get("NUMBA_CACHE_DIR") or home, "gridsweep", name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = Path(tempfile.mkdtemp(prefix="gridsweep-kernels-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
