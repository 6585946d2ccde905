"""Format 1 lacks the scores of `trajectories.py`; they are worked out from what it has."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pipeline.store.chunks import Chunks
from pipeline.store.files import flush_to_disk
from pipeline.store.trajectories import TRAJECTORY_SCORES, trajectory_scores
from pipeline.store.variables import VARIABLES, Status

if TYPE_CHECKING:
    import xarray as xr


def add_scores(chunks: Chunks) -> None:
    """Write them into a group. Nothing sees them until the root is published as format 2."""
    layout, written = chunks.layout, []
    for name in TRAJECTORY_SCORES:
        (chunks.group / name).mkdir(exist_ok=True)

    def entry(name: str, index: tuple[int, ...]) -> Any:
        return chunks.read(name, index).reshape(layout.entry_shape(name))

    for chunk in layout.chunk_indices("status"):
        arrays = {name: chunks.blank(name) for name in TRAJECTORY_SCORES}
        for within in np.argwhere(chunks.read("status", chunk) == Status.ok):
            job = tuple((within + np.multiply(chunk, layout.outer_chunk("status"))).tolist())
            scenario = layout.scenario_of(job)
            scores = trajectory_scores(
                entry("estimate", job) - entry("truth", scenario),
                entry("variance", job),
                entry("measurement", scenario),
                layout.inner["state"],
                layout.inner["channel"],
            )
            for name, values in scores.items():
                arrays[name][tuple(within)] = values
        written += [chunks.write(name, chunk, array) for name, array in arrays.items()]
    flush_to_disk(written)


def with_scores(results: "xr.Dataset") -> "xr.Dataset":
    """Any selection from a sweep's dataset, with the scores in memory if its store lacks them."""
    if "coverage" in results:
        return results
    status = results["status"].load()
    arrays = {name: np.full((*status.shape, 4), np.nan) for name in TRAJECTORY_SCORES}
    states, channels = (results[dim].values.tolist() for dim in ("state", "channel"))
    needed = results[["estimate", "truth", "variance", "measurement"]]
    for index in map(tuple, np.argwhere(status.values == Status.ok)):
        job = needed.isel(dict(zip(status.dims, index, strict=True)))
        estimate, truth, variance, measurement = (array.values for array in job.data_vars.values())
        for name, values in trajectory_scores(
            estimate - truth, variance, measurement, states, channels
        ).items():
            arrays[name][index] = values
    dims = (*status.dims, "state_type")
    return results.assign(
        {name: (dims, array, VARIABLES[name].attributes) for name, array in arrays.items()}
    )
