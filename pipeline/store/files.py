"""Writing files so that neither a kill nor a dead node leaves half of one."""

import errno
import os
import time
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
                sync(file.fileno())
        _replace(partial, path)
    except OSError as error:
        partial.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from None


def _replace(partial: Path, path: Path) -> None:
    """Windows refuses while anyone, such as a virus scanner, has the file open."""
    for wait in (0.01, 0.05, 0.25, 1.0):
        try:
            return os.replace(partial, path)
        except PermissionError:
            time.sleep(wait)
    os.replace(partial, path)


def flush_to_disk(paths: Iterable[Path]) -> None:
    """Make files, and their names, outlast a crash of this machine."""
    files = list(paths)
    for path in [*files, *{path.parent for path in files}]:
        is_folder = path.is_dir()
        try:
            descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
        except PermissionError:
            if is_folder:  # Windows cannot open one, and keeps names safe by itself
                continue
            raise
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)


def sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):  # it has no such thing
            raise
