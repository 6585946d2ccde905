"""What a system's group holds. docs/store.md describes the same for users."""

from dataclasses import dataclass
from typing import Any

from gridsweep.estimators.variables import (
    MEANINGS,
    SQUARED_UNITS,
    STATE_UNITS,
    STATUS_FLAGS,
    Status,
)

FORMAT_VERSION = 5
STORE_NAME = "results.zarr"
SEARCH_NAME = "search.zarr"  # a tuning run's trials
# Beside the store: the lock, the journal, keys and logs.
WORK_FOLDER = ".gridsweep"

FEW_FRAMES = 0.01  # that may lack an estimate, as before a lossy PMU's first whole frame
STATE_TYPES = ("delta", "omega", "eq_prime", "ed_prime")
STATISTICS = ("nees", "nis")

RAN = (Status.ok, Status.halted, Status.diverged)
FINISHED = (*RAN, Status.no_truth)
_NAN = float("nan")


@dataclass(frozen=True)
class Variable:
    """An array with an entry of dimensions `inner` for each job, or for each scenario.

    A bulk variable has a chunk for each entry, which a worker writes. The others are
    small and share chunks, so only the driver writes them, from the workers' journal.
    """

    per_job: bool
    inner: tuple[str, ...]
    units: str
    long_name: str
    bulk: bool = False
    dtype: str = "float64"
    fill: Any = _NAN
    since: int = 1  # the first format that has it

    @property
    def attributes(self) -> dict[str, Any]:
        flags = STATUS_FLAGS if self.fill is Status.pending else {}
        return {"units": self.units, "long_name": self.long_name, **flags}


def _count(per_job: bool, long_name: str, fill: int = 0, since: int = 1) -> Variable:
    return Variable(per_job, (), "1", long_name, dtype="int32", fill=fill, since=since)


def _by_type(long_name: str, since: int) -> Variable:
    return Variable(True, ("state_type",), STATE_UNITS, long_name, since=since)


def _text(per_job: bool, long_name: str, since: int = 1) -> Variable:
    return Variable(per_job, (), "1", long_name, dtype="object", fill="", since=since)


# Each status comes after the rest of its kind, and so is written last.
VARIABLES = {
    "truth": Variable(False, ("time", "state"), STATE_UNITS, "true state", bulk=True),
    "measurement": Variable(False, ("time", "channel"), *MEANINGS["measurement"], bulk=True),
    "process_variance": Variable(
        False, ("state",), SQUARED_UNITS, "Q for one simulation step", bulk=True
    ),
    "bound": Variable(
        False, ("time", "state"), SQUARED_UNITS, "posterior Cramer-Rao bound", bulk=True
    ),
    "bound_index": Variable(False, ("state_type",), STATE_UNITS, "error index of the bound"),
    "fault_kind": _text(False, "kind of fault"),
    "truth_notes": _text(False, "what the simulator remarked, or why it failed"),
    "islanded": Variable(False, (), "1", "the trip splits the grid", dtype="bool", fill=False),
    "lost_synchronism": Variable(
        False, (), "1", "machines slip a whole turn", dtype="bool", fill=False
    ),
    "older_truth": Variable(
        False, (), "1", "from a version that has been corrected", dtype="bool", fill=False, since=3
    ),
    "scenario_status": Variable(
        False, (), "1", "status of the simulation", dtype="int8", fill=Status.pending
    ),
    "estimate": Variable(True, ("time", "state"), *MEANINGS["estimate"], bulk=True),
    "variance": Variable(True, ("time", "state"), *MEANINGS["variance"], bulk=True),
    "covariance": Variable(
        True,
        ("snapshot", "state", "state_2"),
        SQUARED_UNITS,
        "covariance of the estimate",
        bulk=True,
    ),
    "consistency": Variable(
        True, ("time", "statistic"), "1", "NEES and NIS per degree of freedom", bulk=True
    ),
    "error_index": Variable(True, ("state_type",), STATE_UNITS, "root mean square error"),
    "error_at_pmus": _by_type("error index of the machines with a PMU", since=2),
    "coverage": Variable(
        True, ("state_type",), "1", "share of errors within 1.96 standard deviations", since=2
    ),
    "band_index": _by_type("root mean square standard deviation", since=2),
    "crps": _by_type("mean continuous ranked probability score", since=3),
    "crps_at_pmus": _by_type("CRPS of the machines with a PMU", since=3),
    "median_machine": _by_type("median of the machines' root mean square errors", since=3),
    "unestimated": Variable(True, (), "1", "share of machines' frames with no estimate", since=3),
    "coi_angle_error": Variable(
        True, (), "rad", "angle error index relative to the centre of inertia"
    ),
    "convergence_time": Variable(True, (), "s", "time until the angle error stays low"),
    "whole_turn_errors": _count(True, "machines whose last angle is off by a whole turn"),
    "found_event": _text(True, "what a filter that was not told the event found", since=4),
    "found_right": Variable(True, (), "1", "its likeliest finding is what happened", since=4),
    "found_probability": Variable(True, (), "1", "that it gave to the tripped branch", since=4),
    "clearing_error": Variable(True, (), "s", "found time of the clearing less the true", since=4),
    "false_events": _count(True, "lasting changes that it found, and that did not happen", since=4),
    "nees": Variable(True, (), "1", "mean NEES per state"),
    "nis": Variable(True, (), "1", "mean NIS per channel"),
    "nees_in_band": Variable(True, (), "1", "share of frames with NEES in its 95% band"),
    "nis_in_band": Variable(True, (), "1", "share of frames with NIS in its 95% band"),
    "seconds": Variable(True, (), "s", "time in the filter and its prior"),
    "frames": _count(True, "frames that the filter took, a failed one included"),
    "frame_period": Variable(True, (), "s", "time between frames"),
    "substeps": _count(True, "model steps for each frame"),
    "repairs": _count(True, MEANINGS["repairs"].long_name),
    "restarts": _count(True, "times that a machine's filter started again", since=3),
    "repaired_frames": _count(True, "frames that needed a repair"),
    "downweighted": _count(True, "samples down-weighted as bad data"),
    "stop_frame": _count(True, MEANINGS["stop_frame"].long_name, fill=-1),
    "older_estimator": Variable(
        True, (), "1", "from a version that has been improved", dtype="bool", fill=False, since=3
    ),
    "message": _text(True, "why the run failed"),
    "status": Variable(True, (), *MEANINGS["status"], dtype="int8", fill=Status.pending),
}
