"""What stores of earlier formats lack is worked out from what they have.

Format 1 lacks the scores of `trajectories.py`, and format 2 some of them. Both lack `restarts`,
and the marks on a truth that has been corrected since, and on an estimator that has improved.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pipeline.config.labels import canonical
from pipeline.store.chunks import Chunks
from pipeline.store.files import flush_to_disk
from pipeline.store.layout import Layout
from pipeline.store.manifest import Manifest
from pipeline.store.trajectories import TRAJECTORY_SCORES, trajectory_scores
from pipeline.store.variables import FINISHED, RAN, VARIABLES, Status

if TYPE_CHECKING:
    import xarray as xr

# What is wrong with a truth that is marked as older.
OLDER_TRUTH = (
    "that version gave ANDES some controllers' figures wrongly, and took a case that does not rest"
)
OLDER_ESTIMATOR = "it had neither the case's controllers nor each machine's own kind of saturation"


def migrate(chunks: Chunks, system: str, stored: Manifest, version: int) -> None:
    """Write it into a group. Nothing sees it until the root is published in the new format."""
    layout = chunks.layout
    _add_scores(chunks, [name for name in TRAJECTORY_SCORES if VARIABLES[name].since > version])
    if version < 3:
        filters = stored.details["systems"][system]["filters"]
        restarts = _restarts(chunks.read_whole("repairs"), layout.outer["filter"], filters)
        chunks.write_whole("restarts", restarts)
        finished = np.isin(chunks.read_whole("scenario_status"), FINISHED)
        chunks.write_whole("older_truth", finished & from_andes(stored, layout))
        ran = np.isin(chunks.read_whole("status"), RAN)
        chunks.write_whole("older_estimator", ran & with_detailed_machines(stored, layout))


def from_andes(stored: Manifest, layout: Layout) -> NDArray[np.bool_]:
    """For each scenario, whether ANDES was its truth."""
    andes = _setting(stored, layout.outer, layout.scenario_dims, "truth.kind") == "andes"
    return np.broadcast_to(andes, layout.shape("scenario_status"))


def with_detailed_machines(stored: Manifest, layout: Layout) -> NDArray[np.bool_]:
    """For each job, whether its filter had the detailed model."""
    truth, machines = (
        _setting(stored, layout.outer, [*layout.outer], key)
        for key in ("truth.kind", "estimator.machines")
    )
    detailed = (machines == "detailed") | ((machines == "auto") & (truth != "model"))
    return np.broadcast_to(detailed, layout.shape("status"))


def _setting(stored: Manifest, outer: dict[str, list[Any]], dims: list[str], key: str) -> Any:
    """Its values, in a shape that broadcasts over these dimensions."""
    axis, values = key if key in dims else key.partition(".")[0], [stored.settings.get(key)]
    if axis in dims:
        values = [stored.settings.get(f"{key} at {axis}={canonical(at)}", at) for at in outer[axis]]
    return np.array(values).reshape([-1 if dim == axis else 1 for dim in dims])


def _restarts(repairs: NDArray[Any], names: list[str], filters: dict[str, Any]) -> NDArray[Any]:
    """A filter for each machine counted those that followed a failure as its repairs."""
    per_machine = [filters.get(name, {}).get("only_at_pmus", False) for name in names]
    return repairs * np.reshape(per_machine, (1, -1, *[1] * (repairs.ndim - 2)))


def _add_scores(chunks: Chunks, names: list[str]) -> None:
    layout, written = chunks.layout, []
    for name in names:
        (chunks.group / name).mkdir(exist_ok=True)

    def entry(name: str, index: tuple[int, ...]) -> Any:
        return chunks.read(name, index).reshape(layout.entry_shape(name))

    for chunk in layout.chunk_indices("status") if names else ():
        arrays = {name: chunks.blank(name) for name in names}
        for within in np.argwhere(chunks.read("status", chunk) == Status.ok):
            job = tuple((within + np.multiply(chunk, layout.outer_chunk("status"))).tolist())
            scenario = layout.scenario_of(job)
            scores = trajectory_scores(
                entry("estimate", job),
                entry("truth", scenario),
                entry("variance", job),
                entry("measurement", scenario),
                layout.inner["state"],
                layout.inner["channel"],
            )
            for name, array in arrays.items():
                array[tuple(within)] = scores[name]
        written += [chunks.write(name, chunk, array) for name, array in arrays.items()]
    flush_to_disk(written)


def with_scores(results: "xr.Dataset") -> "xr.Dataset":
    """Any selection from a sweep's dataset, with the scores in memory if its store lacks them."""
    if "restarts" not in results:
        filters = results.attrs.get("filters", {})
        per_machine = [name for name, about in filters.items() if about.get("only_at_pmus")]
        restarts = results["repairs"] * results["filter"].isin(per_machine)
        results = results.assign(restarts=restarts.assign_attrs(VARIABLES["restarts"].attributes))
    if not (names := [name for name in TRAJECTORY_SCORES if name not in results]):
        return results
    status = results["status"].load()
    inner = {name: VARIABLES[name].inner for name in names}
    arrays = {name: np.full(status.shape + (4,) * len(inner[name]), np.nan) for name in names}
    states, channels = (results[dim].values.tolist() for dim in ("state", "channel"))
    needed = results[["estimate", "truth", "variance", "measurement"]]
    for index in map(tuple, np.argwhere(status.values == Status.ok)):
        job = needed.isel(dict(zip(status.dims, index, strict=True)))
        estimate, truth, variance, measurement = (array.values for array in job.data_vars.values())
        scores = trajectory_scores(estimate, truth, variance, measurement, states, channels)
        for name, array in arrays.items():
            array[index] = scores[name]
    return results.assign(
        {
            name: ((*status.dims, *inner[name]), array, VARIABLES[name].attributes)
            for name, array in arrays.items()
        }
    )
