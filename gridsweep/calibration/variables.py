"""The arrays of a validation or a calibration. docs/store.md describes the same."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

SIGNALS = ("p", "q", "efd")
AXES = ("active", "reactive")
AFTER_FAULT = (  # one of the `notes`
    "it is judged from the fault's end on, since no figures match the fault's few frames: the PMU "
    "may have distorted them, the fault may have been within the plant, or a limit or a flag may "
    "be wrong"
)
TRADES_OFF = 0.7  # the correlation of two parameters that can make up for each other


class Verdict(IntEnum):
    """The verdict on a stated model."""

    no_data = 0
    passes = 1
    fails = 2
    too_mild = 3
    error = 4
    not_tested = 5  # we lack a model of it, or its fit broke down
    forced = 6  # a periodic input drives it, which is no fault of its model
    undecided = 7  # it may be forced, or its model may be wrong

    @property
    def text(self) -> str:
        return self.name.replace("_", " ")


class PlantVariable(NamedTuple):
    """An array with an entry of these dimensions for each plant."""

    dims: tuple[str, ...]
    units: str
    long_name: str
    fill: Any = np.nan
    dtype: str = "float64"
    is_of_fit: bool = False  # only a calibration has it

    @property
    def attributes(self) -> dict[str, Any]:
        flags = {
            "flag_values": [*map(int, Verdict)],
            "flag_meanings": " ".join(Verdict.__members__),
        }
        is_verdict = self.fill is Verdict.no_data
        return {"units": self.units, "long_name": self.long_name} | (flags if is_verdict else {})


def _course(long_name: str, *dims: str, is_of_fit: bool = False) -> PlantVariable:
    return PlantVariable(("event", "frame", *dims), "pu", long_name, np.nan, "float32", is_of_fit)


def _text(long_name: str, *dims: str, is_of_fit: bool = False) -> PlantVariable:
    return PlantVariable(dims, "1", long_name, "", "object", is_of_fit)


def _parameter(long_name: str) -> PlantVariable:
    return PlantVariable(("parameter",), "as in its file", long_name, is_of_fit=True)


def _of_fit(dims: tuple[str, ...], units: str, long_name: str) -> PlantVariable:
    return PlantVariable(dims, units, long_name, is_of_fit=True)


_MEMBERS = ("event", "member")
_SIGNALS = ("event", "signal")
PLANT_VARIABLES = {
    "bus": PlantVariable((), "1", "number of its bus", 0, "int64"),
    "unit": _text("its units' ids, joined by +"),
    "mva": PlantVariable((), "MVA", "its base, which every value in pu is on"),
    "member_bus": PlantVariable(("member",), "1", "number of each unit's bus", 0, "int64"),
    "member_unit": _text("that unit's id there", "member"),
    "member_mva": PlantVariable(("member",), "MVA", "that unit's base"),
    "member_p": PlantVariable(_MEMBERS, "MW", "its likeliest output before the event"),
    "member_p_std": PlantVariable(_MEMBERS, "MW", "the standard deviation of that"),
    "member_limited": PlantVariable(_MEMBERS, "s", "an inverter's time at a current limit"),
    "command": _course("its current commands in the stated model, on its base", "member", "axis"),
    "verdict": PlantVariable((), "1", "on the stated model", Verdict.no_data, "int8"),
    "event_verdict": PlantVariable(("event",), "1", "in one event", Verdict.no_data, "int8"),
    "at_fault": _text("the parts that the fault seems to lie with, the likeliest first"),
    "notes": _text("what else should be known of it, one on each line"),
    "voltage": _course("magnitude of the voltage that was played in"),
    "measured": _course("P, Q and E_fd as recorded", "signal"),
    "playback": _course("the stated model's", "signal"),
    "error": PlantVariable(_SIGNALS, "pu", "root mean square error of the playback"),
    "noise": PlantVariable(_SIGNALS, "pu", "the error that the noise alone would give"),
    "response": PlantVariable(("event",), "pu", "root mean square change of the power"),
    "misfit": PlantVariable(("event",), "1", "error beyond the noise, over the response"),
    "oscillation_hz": PlantVariable(("event",), "Hz", "frequency of a lasting oscillation"),
    "oscillation_began": PlantVariable(("event",), "s", "its onset; NaN if before the recording"),
    "energy_flow": PlantVariable(
        ("event",), "MW rad/s", "its dissipating energy, out of the plant"
    ),
    "unexplained": PlantVariable(("event",), "1", "its power beyond the model's, over the model's"),
    "forced_by": _text("the input that it enters by, if it may be forced", "event"),
    "forced_size": PlantVariable(("event",), "MW, Mvar or pu of E_fd", "that input's amplitude"),
    "oscillation_notes": _text("what the verdict on it rests on, one on each line"),
    "doubts": _text("why a fit of its figures is not vouched for, one on each line"),
    "fitted_playback": _course("the calibrated model's", "signal", is_of_fit=True),
    "fitted_error": _of_fit(_SIGNALS, "pu", "root mean square error of that playback"),
    "fitted_misfit": _of_fit(("event",), "1", "its error beyond the noise, over the response"),
    "left_out_playback": _course("with figures from the other events", "signal", is_of_fit=True),
    "left_out_error": _of_fit(_SIGNALS, "pu", "root mean square error of that playback"),
    "model": _text("the figure's model, as a DYR file names it", "parameter", is_of_fit=True),
    "stated": _parameter("the figure as stated"),
    "fitted": _parameter("its likeliest value, which is written if it is determined"),
    "low": _parameter("lower end of its 95% interval"),
    "high": _parameter("upper end of its 95% interval"),
    "determined": PlantVariable(("parameter",), "1", "the data narrowed it", False, "bool", True),
    "in_file": PlantVariable(("parameter",), "1", "the dynamics file has it", False, "bool", True),
    "in_model": _of_fit(("parameter",), "pu or s", "its likeliest value, with any step-up added"),
    "covariance": _of_fit(("parameter", "parameter_2"), "1", "of the logarithms of those values"),
    "mean_stated": _of_fit(
        ("mean",), "as in its file", "a figure's mean over the units, by rating"
    ),
    "mean_fitted": _of_fit(("mean",), "as in its file", "its likeliest value"),
    "mean_low": _of_fit(("mean",), "as in its file", "lower end of its 95% interval"),
    "mean_high": _of_fit(("mean",), "as in its file", "upper end of its 95% interval"),
    "mean_determined": PlantVariable(("mean",), "1", "the data narrowed it", False, "bool", True),
}


def variables_of(calibrates: bool) -> dict[str, PlantVariable]:
    """Return the variables of a calibration, or those of a validation."""
    return {name: v for name, v in PLANT_VARIABLES.items() if calibrates or not v.is_of_fit}
