"""The views of a dataset that tables and plots share."""

import numpy as np
import pandas as pd
import xarray as xr

from gridsweep.estimators.variables import Status
from pipeline.store.migration import with_scores
from pipeline.store.reading import labels
from pipeline.store.variables import FEW_FRAMES, RAN, STATE_TYPES, VARIABLES

_BY_STATE_TYPE = {
    "error_index": "",
    "bound_index": "bound_",
    "error_at_pmus": "at_pmus_",
    "coverage": "coverage_",
    "band_index": "band_",
    "crps": "crps_",
    "crps_at_pmus": "crps_at_pmus_",
    "median_machine": "median_machine_",
}
RUN_DIMS = ("fault", "filter", "seed")
STATE_NAMES = {
    "delta": ("Angle", "rad"),
    "omega": ("Speed", "rad/s"),
    "eq_prime": ("e'q", "pu"),
    "ed_prime": ("e'd", "pu"),
    "tm": ("Mechanical torque", "pu"),
    "efd": ("Field voltage", "pu"),
    "ip": ("Active current command", "pu"),
    "iq": ("Reactive current command", "pu"),
    "limited": ("At a current limit", "0 or 1"),
}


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


def at_first_point(results: xr.Dataset, keep: str | None = None) -> xr.Dataset:
    """The results at the first value of each extra axis, but for `keep`."""
    results = with_run_dims(results)
    return results.isel({axis: 0 for axis in axes_of(results) if axis != keep})


def state_types(results: xr.Dataset) -> list[str]:
    present = {label.rpartition("_")[0] for label in labels(results, "state")}
    return [kind for kind in STATE_NAMES if kind in present]


def runs_of(results: xr.Dataset) -> pd.DataFrame:
    """A row for each job, with its labels and scores; the error indices are by state type."""
    results = with_run_dims(with_scores(results))
    status = results["status"].load()
    scalars = [
        n
        for n, v in VARIABLES.items()
        if v.per_job and not v.inner and v.dtype not in ("object", "bool")
    ]
    kinds = labels(results, "state_type")
    arrays = {name: results.variables[name] for name in (*scalars, "lost_synchronism", "islanded")}
    for variable, prefix in _BY_STATE_TYPE.items():
        loaded = results.variables[variable].load()
        arrays |= {prefix + kind: loaded.isel(state_type=kinds.index(kind)) for kind in STATE_TYPES}
    columns = {
        name: array.set_dims(dict(status.sizes)).values.ravel() for name, array in arrays.items()
    }
    positions = np.indices(status.shape).reshape(status.ndim, -1)
    for dim, codes in zip(map(str, status.dims), positions, strict=True):
        columns[dim] = pd.Categorical.from_codes(codes, labels(results, dim))
    runs = pd.DataFrame(columns)
    runs["ok"] = runs["status"] == Status.ok
    runs["ran"] = runs["status"].isin(RAN)
    runs["failed"] = runs["ran"] & ~runs["ok"]
    runs["interrupted"] = runs["ok"] & ((runs["restarts"] > 0) | (runs["unestimated"] > FEW_FRAMES))
    return runs
