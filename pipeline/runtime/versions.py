"""Which code produced a result."""

import hashlib
import platform
from functools import cache
from importlib import metadata

from gridsweep.own_packages import PACKAGES, ROOT

VERSION = "0.1.0"

_NUMERICAL = ("numpy", "scipy", "numba")
_OTHERS = ("dask", "distributed", "xarray", "zarr", "hydra-core")


@cache
def source_digest(packages: tuple[str, ...] = PACKAGES) -> str:
    """A digest of gridsweep's source, which tells checkouts of one version apart."""
    digest = hashlib.sha256()
    for package in packages:
        for path in sorted((ROOT / package).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


@cache
def numerical_versions() -> dict[str, str]:
    """What a worker must share with the driver to give the same results."""
    ours = {
        "gridsweep": f"{VERSION}+{source_digest()}",
        "python": ".".join(platform.python_version_tuple()[:2]),
    }
    return ours | {name: metadata.version(name) for name in _NUMERICAL}


def all_versions() -> dict[str, str]:
    return numerical_versions() | {name: metadata.version(name) for name in _OTHERS}
