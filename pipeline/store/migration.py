"""What stores of earlier formats lack is worked out from what they have.

Format 1 lacks the scores of `trajectories.py`, and format 2 some of them. Both lack `restarts`,
and the marks on a truth that has been corrected since, and on an estimator that has improved.
Up to format 3, no filter found an event, so those scores stay blank. Format 5 has the same
variables as format 4, and differs in which results are marked as older.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gridsweep.estimators.variables import Status
from pipeline.config.labels import canonical
from pipeline.store.chunks import Chunks
from pipeline.store.files import flush_to_disk
from pipeline.store.manifest import Manifest
from pipeline.store.trajectories import TRAJECTORY_SCORES, trajectory_scores
from pipeline.store.variables import FINISHED, RAN, VARIABLES

if TYPE_CHECKING:
    import xarray as xr

# What is wrong with a truth that is marked as older.
OLDER_TRUTH = (
    "since that version, the simulators' limits and their reading of some DYR and RAW records have "
    "been corrected, and truth=detailed has inverters"
)
OLDER_ESTIMATOR = (
    "it lacked some of: the case's controllers as they are modelled now, each machine's own kind "
    "of saturation, states for the loads, an allowance for the PMUs' calibration, finding the "
    "event, a correction to an area's covariance, and the plants behind substations' PMUs"
)
_UNCORRECTED_CASES = ("wscc", "npcc", "kundur", "wecc179")  # with no record that was misread


def migrate(chunks: Chunks, system: str, stored: Manifest) -> None:
    """Write it into a group. Nothing sees it until the root is published in the new format."""
    layout, version = chunks.layout, stored.format_version
    _add_scores(chunks, [name for name in TRAJECTORY_SCORES if VARIABLES[name].since > version])
    if version < 3:
        filters = stored.details["systems"][system]["filters"]
        repairs = chunks.read_whole("repairs")
        counted = _per_machine(layout.outer["filter"], filters)
        chunks.write_whole("restarts", repairs * counted.reshape(-1, *[1] * (repairs.ndim - 2)))
    finished = np.isin(chunks.read_whole("scenario_status"), FINISHED)
    chunks.write_whole("older_truth", finished & from_older_truth(stored, system))
    marked = chunks.read_whole("older_estimator")
    status = chunks.read_whole("status")
    chunks.write_whole("older_estimator", marked | from_older_estimator(stored, system, status))


def from_older_estimator(stored: Manifest, system: str, status: NDArray[Any]) -> NDArray[np.bool_]:
    """Say for each job of an earlier format's store whether its estimator has improved since."""
    layout = stored.layouts[system]
    older = np.zeros(status.shape, bool)
    version = stored.format_version

    def setting(key: str) -> Any:
        return _setting(stored, layout.outer, [*layout.outer], key)

    truth, machines = setting("truth.kind"), setting("estimator.machines")
    detailed = (machines == "detailed") | ((machines == "auto") & (truth != "model"))
    if version < 3:
        older |= detailed
    about = stored.details["systems"][system]
    others = [1] * (status.ndim - 2)
    grid_wide = ~_per_machine(layout.outer["filter"], about["filters"]).reshape(-1, *others)
    if version < 5:
        older |= detailed & (about["path"] not in _UNCORRECTED_CASES)
        older |= grid_wide & bool(about.get("area"))
        older |= ~grid_wide & bool(about.get("bus_pmus"))
    if version < 4:
        older |= (setting("pmu.gain_error") != 0) | (setting("pmu.phase_error") != 0)
        older |= grid_wide & (setting("estimator.load_uncertainty") != 0)
        older |= grid_wide & (setting("estimator.parameter_error") != 0) & detailed
        events = stored.config.get("truth", {}).get("events")
        untold = [
            events is not None and f"truth.events.{fault}.branch" not in stored.settings
            for fault in layout.outer["fault"]
        ]
        older |= grid_wide & np.reshape(untold, (-1, 1, *others))
    return older & np.isin(status, RAN)


def from_older_truth(stored: Manifest, system: str) -> NDArray[np.bool_]:
    """Say for each scenario whether its simulator has been corrected since the store's format."""
    layout = stored.layouts[system]
    path = stored.details["systems"][system]["path"]
    kinds = _setting(stored, layout.outer, layout.scenario_dims, "truth.kind")
    corrected = np.vectorize(last_corrected, otypes=[int])(kinds, path)
    return np.broadcast_to(corrected > stored.format_version, layout.shape("scenario_status"))


def last_corrected(truth: str, path: str | None) -> int:
    """Return the first format whose events of this kind of truth, on this case, are today's."""
    is_corrected = truth == "andes" or (truth == "detailed" and path not in _UNCORRECTED_CASES)
    return 5 if is_corrected else 1


def _setting(stored: Manifest, outer: dict[str, list[Any]], dims: list[str], key: str) -> Any:
    """Return a setting's values, in a shape that broadcasts over these dimensions."""
    axis = key if key in dims else key.partition(".")[0]
    values = [stored.settings.get(key)]
    if axis in dims:
        values = [stored.settings.get(f"{key} at {axis}={canonical(at)}", at) for at in outer[axis]]
    return np.array(values).reshape([-1 if dim == axis else 1 for dim in dims])


def _per_machine(names: list[str], filters: dict[str, Any]) -> NDArray[np.bool_]:
    """Such a filter counted the restarts that followed a failure as its repairs."""
    return np.array([filters.get(name, {}).get("only_at_pmus", False) for name in names], bool)


def _add_scores(chunks: Chunks, names: list[str]) -> None:
    layout = chunks.layout
    written = []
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
        chosen = results["filter"]
        counted = _per_machine(chosen.values.ravel().tolist(), results.attrs.get("filters", {}))
        restarts = results["repairs"] * chosen.copy(data=counted.reshape(chosen.shape))
        results = results.assign(restarts=restarts.assign_attrs(VARIABLES["restarts"].attributes))
    for name, variable in VARIABLES.items():
        if variable.since == 4 and name not in results:
            blank = np.full(results["status"].shape, variable.fill, variable.dtype)
            results = results.assign({name: (results["status"].dims, blank, variable.attributes)})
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
