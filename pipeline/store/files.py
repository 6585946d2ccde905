"""Writing files so that neither a kill nor a dead node leaves half of one."""

import os
import uuid
from collections.abc import Iterable
from pathlib import Path


def replace_file(path: Path, data: bytes, staging: Path, durable: bool = True) -> None:
    """Write through a file in `staging`, which is on the same disk and is emptied on each start."""
    partial = staging / f"{uuid.uuid4().hex}.partial"
    try:
        with open(partial, "wb") as file:
            file.write(data)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from None


def flush_to_disk(paths: Iterable[Path]) -> None:
    """Make files, and their names, outlast a crash of this machine."""
    files = list(paths)
    for path in [*files, *{path.parent for path in files}]:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
