"""The labels of a system's group, and the shapes and chunks that follow from them."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pipeline.config.labels import canonical, shapes_scenario
from pipeline.store.variables import STATE_TYPES, STATISTICS, VARIABLES

Index = tuple[int, ...]

# Fixed, so that a store grows without moving a chunk.
_SHARED_CHUNK = {"fault": 16, "filter": 16, "seed": 64}


@dataclass(frozen=True)
class Layout:
    """The labels of a system's arrays.

    `outer` labels (fault, filter, seed, then any axes) can be added to; `inner` ones cannot.

    Where an axis changes the frames or the PMUs, the inner labels are those of all its values.
    """

    outer: dict[str, list[Any]]
    inner: dict[str, list[Any]]  # time, snapshot, state and channel

    @property
    def axes(self) -> list[str]:
        return list(self.outer)[3:]

    @cached_property
    def scenario_dims(self) -> list[str]:
        return ["fault", "seed", *filter(shapes_scenario, self.axes)]

    @cached_property
    def labels(self) -> dict[str, list[Any]]:
        fixed = {
            "state_2": self.inner["state"],
            "state_type": [*STATE_TYPES],
            "statistic": [*STATISTICS],
        }
        return self.outer | self.inner | fixed

    def outer_dims(self, per_job: bool) -> list[str]:
        return list(self.outer) if per_job else self.scenario_dims

    def dims(self, name: str) -> list[str]:
        return [*self.outer_dims(VARIABLES[name].per_job), *VARIABLES[name].inner]

    def shape(self, name: str) -> Index:
        return tuple(len(self.labels[dim]) for dim in self.dims(name))

    def entry_shape(self, name: str) -> Index:
        return tuple(len(self.labels[dim]) for dim in VARIABLES[name].inner)

    def outer_chunk(self, name: str) -> Index:
        variable = VARIABLES[name]
        return tuple(
            1 if variable.bulk else _SHARED_CHUNK.get(dim, 1)
            for dim in self.outer_dims(variable.per_job)
        )

    def chunk(self, name: str) -> Index:
        return self.outer_chunk(name) + self.entry_shape(name)

    def scenario_of(self, job: Index) -> Index:
        return tuple(i for dim, i in zip(self.outer, job, strict=True) if dim in self.scenario_dims)

    def jobs_of(self, scenarios: NDArray[np.bool_]) -> NDArray[np.bool_]:
        others = [k for k, dim in enumerate(self.outer) if dim not in self.scenario_dims]
        return np.broadcast_to(np.expand_dims(scenarios, others), self.shape("status"))

    def labels_at(self, index: Index, per_job: bool) -> dict[str, Any]:
        return {
            dim: self.outer[dim][i] for dim, i in zip(self.outer_dims(per_job), index, strict=True)
        }

    def positions(self, dim: str, labels: list[Any]) -> list[int]:
        places = {canonical(label): position for position, label in enumerate(self.labels[dim])}
        return [places[canonical(label)] for label in labels]

    def among(self, requested: dict[str, list[Any]]) -> NDArray[np.bool_]:
        """Say for each job whether it has only such labels."""
        jobs = np.zeros(self.shape("status"), bool)
        dims = self.outer.items()
        wanted = {dim: {*map(canonical, labels)} for dim, labels in requested.items()}
        jobs[np.ix_(*([canonical(x) in wanted[dim] for x in labels] for dim, labels in dims))] = (
            True
        )
        return jobs

    def extended(self, outer: dict[str, list[Any]]) -> "Layout":
        """Return this layout with any new labels at the ends of their dimensions."""
        merged = {}
        for dim, labels in self.outer.items():
            merged[dim] = [*labels]
            known = {*map(canonical, labels)}
            merged[dim] += [label for label in outer[dim] if canonical(label) not in known]
        return Layout(merged, self.inner)

    def bytes_for_each(self, per_job: bool) -> int:
        """The size of one job or scenario before compression."""
        names = [name for name, variable in VARIABLES.items() if variable.per_job == per_job]
        return sum(8 * math.prod(self.entry_shape(name)) for name in names)

    def file_count(self) -> int:
        """The files of the whole group, once it is complete."""
        chunks = (
            math.prod(
                -(-size // step)
                for size, step in zip(self.shape(name), self.chunk(name), strict=True)
            )
            for name in VARIABLES
        )
        return sum(chunks) + len(VARIABLES) + 2 * len(self.labels) + 1

    def chunk_indices(self, name: str) -> "itertools.product[Index]":
        pairs = zip(self.shape(name), self.outer_chunk(name), strict=False)
        return itertools.product(*(range(-(-size // step)) for size, step in pairs))
