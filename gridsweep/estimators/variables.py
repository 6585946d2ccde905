"""The names and units of an estimator's results, which a sweep's store shares."""

from enum import IntEnum
from typing import NamedTuple

STATE_UNITS = "rad, rad/s or pu by state type"
SQUARED_UNITS = f"({STATE_UNITS})^2"


class Status(IntEnum):
    pending = 0
    ok = 1
    halted = 2
    diverged = 3
    error = 4  # an exception; unlike a filter's failure, a resume tries it again
    no_truth = 5  # its scenario could not be simulated


STATUS_FLAGS = {
    "flag_values": [int(status) for status in Status],
    "flag_meanings": " ".join(Status.__members__),
}


class Meaning(NamedTuple):
    units: str
    long_name: str


MEANINGS = {
    "time": Meaning("s", "time since the fault was cleared"),
    "state": Meaning("1", "state type and machine number"),
    "channel": Meaning("1", "PMU channel and machine number"),
    "machine": Meaning("1", "machine"),
    "part": Meaning("1", "part"),
    "site": Meaning("1", "bus of the PMU"),
    "estimate": Meaning(STATE_UNITS, "estimated state"),
    "variance": Meaning(SQUARED_UNITS, "variance of the estimate"),
    "measurement": Meaning("pu", "PMU measurement"),
    "innovation": Meaning("pu", "measurement less its prediction"),
    "innovation_variance": Meaning("pu^2", "predicted variance of the innovation"),
    "suspect": Meaning("1", "down-weighted as bad data"),
    "nis": Meaning("1", "NIS per channel"),
    "widening": Meaning("1", "factor that poor fit put on the process noise"),
    "noise_found": Meaning("pu", "standard deviation of the noise in the data"),
    "status": Meaning("1", "status of the run"),
    "stop_frame": Meaning("1", "frame at which the filter failed, or -1"),
    "repairs": Meaning("1", "repairs of the covariance"),
}
