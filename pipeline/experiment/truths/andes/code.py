"""Loading ANDES, which is optional, with its generated code and its log under control."""

import hashlib
import logging
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from numerics.kernel_cache import cache_folder
from pipeline.experiment.truths.andes.corrections import EQUATIONS, correct
from textfiles.errors import InputError

_ONE_AT_A_TIME = threading.Lock()  # ANDES reloads its generated modules for every case


def andes_version() -> str:
    try:
        return metadata.version("andes")
    except metadata.PackageNotFoundError:
        raise InputError(
            "truth=andes needs ANDES: run `make detailed`, or pip install '.[andes]' in a checkout"
        ) from None


@cache
def generated_code() -> Path:
    """The folder of ANDES's generated equations, which is made on first use.

    It is made aside and moved in whole, so processes that start together cannot spoil it.
    """
    corrections = hashlib.sha256(repr(EQUATIONS).encode()).hexdigest()[:8]
    folder = cache_folder(f"andes-{andes_version()}-{corrections}") / "pycode"
    if not folder.exists():
        import andes

        with tempfile.TemporaryDirectory(dir=folder.parent) as aside, errors_logged():
            made = Path(aside, "pycode")
            system = andes.System(
                no_undill=True, default_config=True, options={"pycode_path": str(made)}
            )
            correct(system)
            system.prepare(quick=True, nomp=True)  # a Dask worker may have no children
            shutil.rmtree(made / "__pycache__", ignore_errors=True)
            with suppress(OSError):  # another process was first
                made.rename(folder)
    return folder


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: Any) -> None:
        self.messages.append(" ".join(record.getMessage().split())[:200])


@contextmanager
def errors_logged() -> Iterator[list[str]]:
    """Keep ANDES quiet, and gather its errors, which it logs instead of raising."""
    logger = logging.getLogger("andes")
    collector = _Collector()
    with _ONE_AT_A_TIME:
        # It would reload the generated code from wherever this process last found some.
        for name in [name for name in sys.modules if name.partition(".")[0] == "pycode"]:
            del sys.modules[name]
        before = logger.handlers, logger.propagate
        logger.handlers = [collector]
        logger.propagate = False
        try:
            yield collector.messages
        finally:
            logger.handlers, logger.propagate = before
