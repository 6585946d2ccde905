"""A worker's way in. Nothing here imports a kernel until its cache has been chosen."""

import ctypes
import pickle
import socket
import tempfile
import zlib
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any

from pipeline.runtime.errors import RunError
from pipeline.runtime.versions import numerical_versions


def portable_entry() -> Callable[..., Any]:
    """The task function. Being a closure it travels as code, and so reaches a worker that
    lacks gridsweep, or has another version, to report just that.
    """
    expected = numerical_versions()

    def run_batch(work_folder: str, assignment: bytes, batch: bytes) -> Any:
        import socket

        worker = f"the worker on {socket.gethostname()}"
        try:
            from pipeline.runtime.versions import numerical_versions
            from pipeline.sweep.execution.worker import run
        except ImportError as error:
            return f"{worker} cannot import gridsweep: {error}"
        for name, version in expected.items():
            if (found := numerical_versions().get(name)) != version:
                return f"{worker} has {name} {found}, and the driver {version}"
        return run(work_folder, assignment, batch)

    return run_batch


def run(work_folder: str, assignment: bytes, batch: bytes) -> list[tuple[Any, ...]] | str:
    """The batch's outcomes, or the reason why the sweep cannot go on."""
    try:
        return [
            tuple(outcome) for outcome in _unpack(work_folder, assignment).run(pickle.loads(batch))
        ]
    except RunError as error:
        return str(error)


def _keep_freed_memory() -> None:
    """Dask has glibc return freed memory at once, which costs a filter a third of its time
    in page faults, since a model allocates its answer anew for every frame.
    """
    try:
        mallopt = ctypes.CDLL(None).mallopt
    except (OSError, TypeError, AttributeError):  # there is no glibc
        return
    trim_threshold, mmap_threshold = -1, -3  # from malloc.h
    mallopt(trim_threshold, 64 << 20)
    mallopt(mmap_threshold, 32 << 20)


@lru_cache(maxsize=2)
def _unpack(work_folder: str, assignment: bytes) -> Any:
    from threadpoolctl import threadpool_limits

    try:
        tempfile.TemporaryFile(dir=work_folder).close()
    except OSError as error:
        cause = f"cannot write to {Path(work_folder).parent} ({error.strerror})"
        raise RunError(
            f"the worker on {socket.gethostname()} {cause}; output must be a shared folder"
        ) from None
    _keep_freed_memory()
    try:
        unpacked = pickle.loads(zlib.decompress(assignment))
    except ImportError as error:
        raise RunError(
            f"the worker on {socket.gethostname()} cannot load a filter: {error}"
        ) from None
    threadpool_limits(1)  # after the import above, which loads the BLAS libraries
    return unpacked
