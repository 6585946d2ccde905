"""Opening a store, and the views of a dataset that tables and plots share."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from models.errors import InputError, nearest
from pipeline.store.manifest import read_attributes
from pipeline.store.variables import FINISHED, STATE_TYPES, STORE_NAME, VARIABLES, Status

RUN_DIMS = ("fault", "filter", "seed")
STATE_NAMES = {
    "delta": ("Angle", "rad"),
    "omega": ("Speed", "rad/s"),
    "eq_prime": ("e'q", "pu"),
    "ed_prime": ("e'd", "pu"),
    "tm": ("Mechanical torque", "pu"),
    "efd": ("Field voltage", "pu"),
}


def open_results(folder: str | Path, system: str | None = None) -> xr.Dataset:
    """One system's results from an output folder, lazily; by default the first system's."""
    store = Path(folder) if Path(folder).name == STORE_NAME else Path(folder, STORE_NAME)
    systems = list(read_attributes(store)["details"]["systems"])
    if system is not None and system not in systems:
        raise InputError(f"{store}: unknown system '{system}'; {nearest(system, systems)}")
    return xr.open_zarr(store, group=system or systems[0], chunks=None)


def with_run_dims(results: xr.Dataset) -> xr.Dataset:
    """The dataset with fault, filter and seed as dimensions, even if one label was selected."""
    restored = results.copy()
    for dim in (dim for dim in RUN_DIMS if dim not in results.dims):
        label = [results[dim].item()]
        restored = restored.drop_vars(dim)
        for name, array in restored.data_vars.items():
            if dim != "filter" or VARIABLES[str(name)].per_job:
                restored[name] = array.expand_dims({dim: label})
    return restored.transpose(*RUN_DIMS, ...)


def axes_of(results: xr.Dataset) -> list[str]:
    return [str(dim) for dim in results["status"].dims if dim not in RUN_DIMS]


def labels(results: xr.Dataset | xr.DataArray, dim: str) -> list[Any]:
    return list(results[dim].values.tolist())


def at_first_point(results: xr.Dataset, keep: str | None = None) -> xr.Dataset:
    """The results at the first value of each extra axis, but for `keep`."""
    results = with_run_dims(results)
    return results.isel({axis: 0 for axis in axes_of(results) if axis != keep})


def state_types(results: xr.Dataset) -> list[str]:
    present = {label.rpartition("_")[0] for label in labels(results, "state")}
    return [kind for kind in STATE_NAMES if kind in present]


def runs_of(results: xr.Dataset) -> pd.DataFrame:
    """A row for each job, with its labels and scores; the error indices are by state type."""
    results = with_run_dims(results)
    status = results["status"].load()
    scalars = [n for n, v in VARIABLES.items() if v.per_job and not v.inner and v.dtype != "object"]
    arrays = {name: results[name] for name in (*scalars, "lost_synchronism", "islanded")}
    for variable, prefix in (("error_index", ""), ("bound_index", "bound_")):
        loaded = results[variable].load()
        arrays |= {prefix + kind: loaded.sel(state_type=kind) for kind in STATE_TYPES}
    columns = {
        name: array.variable.set_dims(dict(status.sizes)).values.ravel()
        for name, array in arrays.items()
    }
    positions = np.indices(status.shape).reshape(status.ndim, -1)
    for dim, codes in zip(map(str, status.dims), positions, strict=True):
        columns[dim] = pd.Categorical.from_codes(codes, labels(results, dim))
    runs = pd.DataFrame(columns)
    runs["ok"] = runs["status"] == Status.ok
    runs["ran"] = runs["status"].isin(FINISHED)
    runs["failed"] = runs["ran"] & ~runs["ok"]
    return runs
