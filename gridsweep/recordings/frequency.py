"""A PMU's frequency, as a stand-in for its voltage's angle in a playback."""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from gridsweep.recordings.units import SCALES, known_unit
from models.case import Case
from numerics.arrays import Array
from textfiles.errors import InputError

REMEDY = "if the source is wrong, give nominal_frequency in a channel map"
_USUAL = (50.0, 60.0)  # Hz
_FURTHEST = 0.08  # of the median from the nominal frequency, which tells those two apart


def frequency_scale(unit: str | None, case: Case, place: str) -> float:
    """Return what turns a column in this unit into Hz."""
    if (known := known_unit(unit or "hz", "frequency")) is None:
        raise InputError(f"{place}: a unit of frequency is Hz or pu, not '{unit}'")
    return SCALES["frequency"][known] or case.frequency


def nominal_of(hertz: Array, stated: float | None, place: str) -> float:
    """Return the nominal frequency, which is the `stated` one if the recording bears that out."""
    if not (known := hertz[hertz > 0]).size or len(known) < np.isfinite(hertz).sum() / 2:
        raise InputError(f"{place}: give the whole frequency, and not its distance from nominal")
    median = float(np.median(known))
    for nominal in (stated,) if stated else _USUAL:
        if abs(median / nominal - 1) < _FURTHEST:
            return nominal
    expected = f"{stated:g}" if stated else "50 or 60"
    raise InputError(
        f"{place}: its median is {median:.4g} Hz, where about {expected} is expected; give the "
        "whole frequency, its unit in a channel map, or the right system.frequency"
    )


def integrated_angle(offsets: Array, rate: float) -> Array:
    """Integrate a frequency in rad/s off nominal, with straight lines across its gaps.

    The angle starts from zero, and is NaN where the frequency is.
    """
    frames = np.arange(len(offsets))
    is_known = np.isfinite(offsets)
    joined = np.interp(frames, frames[is_known], offsets[is_known])
    return np.where(is_known, cumulative_trapezoid(joined, dx=1 / rate, initial=0), np.nan)


def lacks_angle(place: str, site: str) -> InputError:
    """Return the error for a use that cannot do with a machine's frequency."""
    return InputError(
        f"{place}: an estimate needs the voltage's angle, {site}_va; only pipeline.validate "
        "and pipeline.calibrate can do with its frequency"
    )


def check_nominal(frequency: float, case: Case, place: str) -> None:
    """Raise `InputError` if a source's nominal frequency contradicts the case's."""
    if case.states_frequency and abs(frequency / case.frequency - 1) > 0.01:
        raise InputError(
            f"{place} states a nominal frequency of {frequency:g} Hz, and the case "
            f"{case.frequency:g} Hz; if the case is wrong, set system.frequency, and {REMEDY}"
        )
