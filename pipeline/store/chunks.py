"""A group's chunk files.

Zarr's own writer costs more than a small job takes to run, and cannot flush to disk.
A chunk is one file of Blosc-compressed values, so it is written here; see `metadata`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import Blosc, VLenUTF8
from numpy.typing import NDArray

from pipeline.store.files import flush_to_disk, replace_file
from pipeline.store.layout import Index, Layout
from pipeline.store.variables import VARIABLES

COMPRESSION: dict[str, Any] = {"cname": "lz4", "clevel": 5}
_BLOSC = Blosc(shuffle=Blosc.SHUFFLE, **COMPRESSION)


@dataclass(frozen=True)
class Chunks:
    """Chunks are named by their place along a variable's outer dimensions."""

    group: Path
    layout: Layout
    staging: Path

    def path(self, name: str, index: Index) -> Path:
        key = [*index, *(0 for _ in VARIABLES[name].inner)]
        return self.group / name / ".".join(["c", *map(str, key)])

    def blank(self, name: str) -> NDArray[Any]:
        return np.full(self.layout.chunk(name), VARIABLES[name].fill, VARIABLES[name].dtype)

    def read(self, name: str, index: Index) -> NDArray[Any]:
        path = self.path(name, index)
        variable = VARIABLES[name]
        try:
            data = _BLOSC.decode(path.read_bytes())
        except FileNotFoundError:
            if variable.bulk:
                raise
            return self.blank(name)
        except (RuntimeError, ValueError):
            raise OSError(None, "this chunk of the store is damaged", str(path)) from None
        values = (
            VLenUTF8().decode(data)
            if variable.dtype == "object"
            else np.frombuffer(data, variable.dtype)
        )
        return values.reshape(self.layout.chunk(name)).copy()

    def write(self, name: str, index: Index, values: NDArray[Any]) -> Path:
        """Replace a chunk. A bulk chunk is not flushed; its writer does that for many at once."""
        variable = VARIABLES[name]
        values = np.ascontiguousarray(values, variable.dtype).reshape(self.layout.chunk(name))
        data = _BLOSC.encode(
            VLenUTF8().encode(values.ravel()) if variable.dtype == "object" else values
        )
        path = self.path(name, index)
        replace_file(path, data, self.staging, durable=not variable.bulk)
        return path

    def read_whole(self, name: str) -> NDArray[Any]:
        """All of a variable that is not bulk."""
        whole = np.empty(self.layout.shape(name), VARIABLES[name].dtype)
        for index, part in self._parts(name, whole):
            part[...] = self.read(name, index)[tuple(map(slice, part.shape))]
        return whole

    def write_whole(self, name: str, whole: NDArray[Any]) -> None:
        (self.group / name).mkdir(exist_ok=True)
        written = []
        for index, part in self._parts(name, whole):
            chunk = self.blank(name)
            chunk[tuple(map(slice, part.shape))] = part
            written.append(self.write(name, index, chunk))
        flush_to_disk(written)

    def _parts(self, name: str, whole: NDArray[Any]) -> Iterator[tuple[Index, NDArray[Any]]]:
        steps = self.layout.outer_chunk(name)
        for index in self.layout.chunk_indices(name):
            places = (slice(i * step, (i + 1) * step) for i, step in zip(index, steps, strict=True))
            yield index, whole[tuple(places)]
