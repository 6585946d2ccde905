"""Opening a store with xarray."""

from pathlib import Path
from typing import Any

import xarray as xr

from pipeline.store.manifest import read_attributes
from pipeline.store.variables import STORE_NAME
from textfiles.errors import InputError, nearest


def open_results(folder: str | Path, system: str | None = None) -> xr.Dataset:
    """One system's results from an output folder, lazily; by default the first system's."""
    store = Path(folder) if Path(folder).name == STORE_NAME else Path(folder, STORE_NAME)
    systems = list(read_attributes(store)["details"]["systems"])
    if system is not None and system not in systems:
        raise InputError(f"{store}: unknown system '{system}'; {nearest(system, systems)}")
    return xr.open_zarr(store, group=system or systems[0], chunks=None)


def labels(results: xr.Dataset | xr.DataArray, dim: str) -> list[Any]:
    return list(results[dim].values.tolist())
