"""The estimates of a whole record, and those as an xarray dataset."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from gridsweep.estimators.estimate import Estimate
from gridsweep.estimators.variables import MEANINGS, STATUS_FLAGS, Status
from models.case import Case
from models.pmus.channels import Channels
from models.pmus.noise import ENOUGH_FRAMES, noise_levels
from numerics.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_NOISE_PARTS = ["voltage_along", "voltage_across", "current_along", "current_across"]


@dataclass(frozen=True, eq=False)
class Labels:
    """What a run's arrays are of."""

    case: Case
    channels: Channels
    states: list[str]
    time: Array
    attributes: dict[str, Any]  # of the dataset


@dataclass(frozen=True)
class Run:
    """The estimates of a whole record.

    Attributes:
        estimates: an `Estimate` of all frames. If the filter failed, it is NaN from `stop_frame`.
        status: `ok`, `halted` or `diverged`; `message` says why.
        repairs, repaired_frames: of the covariance.
        restarts: how often a machine's filter started again.
        seconds: spent in the filter and its prior.
    """

    estimates: Estimate
    status: Literal["ok", "halted", "diverged"] = "ok"
    stop_frame: int | None = None
    message: str = ""
    repairs: int = 0
    repaired_frames: int = 0
    restarts: int = 0
    seconds: float = 0.0
    labels: Labels | None = field(default=None, repr=False, compare=False)

    def unless_uninformed(self) -> "Run":
        """Return this run, marked as halted if its filter never had phasors to use."""
        if self.status != "ok" or self.estimates.is_informed:
            return self
        message = "nothing was estimated, since no frame had phasors to use"
        return replace(self, status="halted", stop_frame=0, message=message)

    def to_dataset(self) -> "xr.Dataset":
        """Return the run as an xarray dataset, with the variables that `pipeline.estimate` stores.

        Its attributes hold the `events`, the `oscillations`, the units of the `plants`, the
        `case_notes`, the `findings`, and the `warnings`, which say where the bands may be void.
        """
        from gridsweep.estimators.fit_quality import all_warnings, pmu_fits  # slow to import

        dataset = dataset_of(self)
        warnings = all_warnings(dataset, pmu_fits(dataset), dataset.attrs["warnings"])
        return dataset.assign_attrs(warnings=warnings)


def dataset_of(run: Run) -> "xr.Dataset":
    """Label a run's arrays, as docs/store.md describes them."""
    import xarray as xr  # slow to import

    estimates, labels = run.estimates, run.labels
    if labels is None:
        raise ValueError("only a run that an estimator returned knows what its states are")
    by_state, by_channel = ("time", "state"), ("time", "channel")
    used_rows = np.isfinite(estimates.innovation).sum(axis=1)
    variables = {
        "estimate": (by_state, estimates.mean),
        "variance": (by_state, estimates.variance),
        "measurement": (by_channel, estimates.measurement),
        "innovation": (by_channel, estimates.innovation),
        "innovation_variance": (by_channel, estimates.innovation_variance),
        "suspect": (by_channel, estimates.suspect),
        "nis": (("time",), estimates.nis / np.where(used_rows, used_rows, np.nan)),
        "widening": (("time", "machine"), estimates.widening),
        "noise_found": (("part", "machine"), _noise_found(estimates.measurement, labels)),
        "status": ((), np.int8(Status[run.status])),
        "stop_frame": ((), -1 if run.stop_frame is None else run.stop_frame),
        "repairs": ((), run.repairs),
    }
    attributes = labels.attributes | {"message": run.message}
    dataset = xr.Dataset(
        _with_meanings(variables), _with_meanings(_coordinates(labels)), attributes
    )
    dataset["status"].attrs |= STATUS_FLAGS
    return dataset


def _coordinates(labels: Labels) -> dict[str, Any]:
    case, channels = labels.case, labels.channels
    site_of = {str(units[0]): site for site, units in labels.attributes["plants"].items()}
    sites = [site_of.get(channel.place(case), str(channel.bus)) for channel in channels.members]
    return {
        "time": ("time", labels.time),
        "state": ("state", np.array(labels.states, object)),
        "channel": ("channel", np.array(channels.labels(case), object)),
        "machine": ("machine", np.array([*map(int, site_of)])),
        "part": ("part", np.array(_NOISE_PARTS, object)),
        "site": ("channel", np.array(sites, object)[channels.of_row]),
    }


def _with_meanings(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: (*array, MEANINGS[name]._asdict()) for name, array in arrays.items()}


def _noise_found(rows: Array, labels: Labels) -> Array:
    """Return (one of `_NOISE_PARTS`, machine), with NaN for a phasor that a machine lacks."""
    channels = labels.channels
    levels = noise_levels(channels.to_phasors(rows[:ENOUGH_FRAMES]))
    columns = {str(units[0]): k for k, units in enumerate(labels.attributes["plants"].values())}
    found = np.full((2, 2, len(columns)), np.nan)
    for channel, level in zip(channels.members, levels.T, strict=True):
        if (column := columns.get(channel.place(labels.case))) is not None:
            found[int(channel.quantity == "current"), :, column] = level
    return found.reshape(len(_NOISE_PARTS), -1)
