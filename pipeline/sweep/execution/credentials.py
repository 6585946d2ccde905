"""Temporary TLS credentials as files, for workers on other nodes."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from distributed import Security


@contextmanager
def key_files(security: Security, shared_folder: Path) -> Iterator[dict[str, Path]]:
    """The files by the worker option that takes each; only their owner can read them."""
    tls = security.get_tls_config_for_role("worker")
    contents = {"--tls-ca-file": tls["ca_file"], "--tls-cert": tls["cert"], "--tls-key": tls["key"]}
    with tempfile.TemporaryDirectory(
        prefix="keys-", dir=shared_folder, ignore_cleanup_errors=True
    ) as folder:
        paths = {option: Path(folder, f"{option[2:]}.pem") for option in contents}
        for option, path in paths.items():
            with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(contents[option])
        yield paths
