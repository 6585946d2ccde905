"""A store's metadata and coordinates: made by xarray in memory, then put in place root last."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask.array
import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec
from zarr.storage import MemoryStore

from gridsweep.estimators.variables import MEANINGS
from pipeline.config.labels import canonical
from pipeline.store.chunks import COMPRESSION
from pipeline.store.files import flush_to_disk, replace_file
from pipeline.store.layout import Layout
from pipeline.store.variables import VARIABLES

_FLAT_KEYS = {"name": "default", "configuration": {"separator": "."}}  # no folder for each chunk
_COORDINATES = {
    "fault": ("1", "faulted branch, near bus first"),
    "filter": ("1", "estimator"),
    "seed": ("1", "noise seed"),
    "time": MEANINGS["time"],
    "snapshot": ("s", "time of a full covariance"),
    "channel": MEANINGS["channel"],
    "state": MEANINGS["state"],
    "state_2": MEANINGS["state"],
}


def coordinate(labels: list[Any]) -> NDArray[Any]:
    """Numbers as numbers, and anything else as text."""
    if all(isinstance(label, int | float) and not isinstance(label, bool) for label in labels):
        return np.array(labels)
    return np.array([canonical(label) for label in labels], object)


def coordinate_attributes(dim: str) -> dict[str, str]:
    units, long_name = _COORDINATES.get(dim, ("1", dim.replace("_", " ")))
    return {"units": units, "long_name": long_name}


def empty_group(system: str, layout: Layout, details: dict[str, Any]) -> xr.Dataset:
    """A system's variables with no values yet."""
    attributes = {
        "creator": "gridsweep",
        "system": system,
        "filters": details["filters"],
        "sites": details["sites"],
        "has_machines_without_pmu": details.get("fewest_pmus", 0) < details["machines"],
        "area": details.get("area"),
        "truths": details.get("truths", []),
    }
    coordinates = {dim: _axis(dim, layout) for dim in layout.labels}
    variables = {name: _blank_variable(name, layout) for name in VARIABLES}
    return xr.Dataset(variables, coordinates, attributes)


def _axis(dim: str, layout: Layout) -> xr.Variable:
    values = coordinate(layout.labels[dim])
    if dim in layout.axes and values.dtype != object:
        values = values.astype(float)  # so that the type stays the same as values are added
    # Fixed chunks: a reader with the old metadata still finds the old labels in place.
    return xr.Variable(dim, values, coordinate_attributes(dim), {"chunks": (4096,)})


def _blank_variable(name: str, layout: Layout) -> xr.Variable:
    variable = VARIABLES[name]
    blank = dask.array.full(layout.shape(name), variable.fill, dtype=variable.dtype, chunks=-1)
    item_size = 1 if variable.dtype == "object" else blank.dtype.itemsize
    encoding = {
        "chunks": layout.chunk(name),
        "fill_value": variable.fill,
        "compressors": [BloscCodec(shuffle="shuffle", typesize=item_size, **COMPRESSION)],
    }
    if variable.dtype == "object":  # xarray would load the whole array to learn that it is text
        blank = blank.astype(np.dtypes.StringDType())
    return xr.Variable(layout.dims(name), blank, variable.attributes, encoding)


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        # xarray needs consolidated metadata, which Zarr's format 3 has yet to specify.
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        yield


def publish(
    store: Path, attributes: dict[str, Any], groups: dict[str, xr.Dataset], staging: Path
) -> None:
    """Create or enlarge a store. Readers go by the root's consolidated metadata alone."""
    files: dict[str, Any] = {}
    memory = MemoryStore(files)
    zarr.create_group(memory, attributes=attributes)
    for name, group in groups.items():
        for variable in group.variables.values():
            variable.encoding["chunk_key_encoding"] = _FLAT_KEYS
        group.to_zarr(
            memory,
            group=name,
            compute=False,
            consolidated=False,
            safe_chunks=False,
            zarr_format=3,
            write_empty_chunks=True,
        )
    with _quietly():
        zarr.consolidate_metadata(memory)

    root = files.pop("zarr.json").to_bytes()
    written = []
    for key in sorted(files, key=lambda key: (key.count("/"), key)):  # zarr's own order varies
        path = store / key
        path.parent.mkdir(parents=True, exist_ok=True)
        if not path.exists() or path.read_bytes() != files[key].to_bytes():
            replace_file(path, files[key].to_bytes(), staging)
            written.append(path)
    flush_to_disk(written)
    replace_file(store / "zarr.json", root, staging)
    flush_to_disk([store / "zarr.json"])
