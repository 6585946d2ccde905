"""What was found of one plant, as its entries in the results."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridsweep.calibration.fitting.assessment import Assessment
from gridsweep.calibration.fitting.copies import Plant
from gridsweep.calibration.fitting.intervals import Intervals
from gridsweep.calibration.fitting.misfit import Playback
from gridsweep.calibration.fitting.unknowns import Prior
from gridsweep.calibration.variables import PLANT_VARIABLES, Verdict
from gridsweep.oscillations.oscillation import Cause, Oscillation

Entries = dict[str, Any]  # by the names of `PLANT_VARIABLES`, for its own events and parameters


def of_playbacks(playbacks: Sequence[Playback], plant: Plant) -> Entries:
    """Return the stated model's courses and errors, with its inverters' commands."""
    layout = plant.parameters.layout
    of_machines = ((0, 0), (len(layout.machines), 0), (0, 0))
    commands = [np.pad(p.commands, of_machines, constant_values=np.nan) for p in playbacks]
    limited = [
        np.nansum(course[..., -1], axis=0) * event.period
        for course, event in zip(commands, plant.events, strict=True)
    ]
    is_inverter = np.arange(len(layout.units)) >= len(layout.machines)
    return {
        "playback": [playback.simulated for playback in playbacks],
        "error": [playback.error for playback in playbacks],
        "noise": [playback.noise for playback in playbacks],
        "response": [playback.response for playback in playbacks],
        "misfit": [playback.misfit for playback in playbacks],
        "member_limited": np.where(is_inverter, limited, np.nan),
        "command": [course[..., :-1] for course in commands],
    }


def of_validation(found: Assessment, plant: Plant, tolerance: float) -> Entries:
    """Return the verdicts on the stated model, and each unit's output."""
    tested = Verdict.fails if found.refuted else Verdict.passes
    verdicts = np.where(found.is_tested, tested, Verdict.too_mild)
    verdicts[found.misfit > tolerance] = Verdict.fails
    in_megawatts = found.shares * [unit.mva for unit in plant.parameters.layout.units]
    return of_playbacks(found.stated, plant) | {
        "event_verdict": verdicts,
        "at_fault": ", ".join(found.at_fault) if Verdict.fails in verdicts else "",
        "misfit": found.misfit,
        "member_p": in_megawatts[:, 0],
        "member_p_std": in_megawatts[:, 1],
    }


def notes_on(found: Assessment, plant: Plant, tolerance: float) -> list[str]:
    """Return the remarks on a fit's result, and on the data that it had."""
    notes = []
    for k in found.refuted:
        parameter = plant.parameters.parameters[k]
        change = np.expm1(found.intervals.likeliest[k])
        owner = plant.parameters.layout.units[parameter.unit]
        of_unit = f" of unit {owner.unit or owner.number}" * (len(plant.parameters.units) > 1)
        notes.append(
            f"{parameter.model}'s {parameter.label}{of_unit} seems to be {change:+.0%} from "
            "the stated one"
        )
    missed = np.flatnonzero(found.misfit > tolerance).tolist()
    if missed and all(plant.events[k].starts_in_motion for k in missed):
        notes.append(
            "it fails only events that begin in motion, so their unknown past may be the "
            "cause, such as a valve that was already at its limit"
        )
    if any(event.plays_field for event in plant.events):
        notes.append("its measured E_fd is played in, for want of a model of its exciter")
    if any(event.recorded.frequency is not None for event in plant.events):
        notes.append(
            "its voltage's angle is the integral of its frequency, so a fault tests less, and "
            "the intervals are wider"
        )
    if any(event.recorded.own_cycle for event in plant.events):
        notes.append("since it oscillates by itself, its playback starts anew every other cycle")
    if spikes := sum(int(event.spikes.sum()) for event in plant.events):
        notes.append(f"frames with a gross error, left out: {spikes}")
    return notes


def of_calibration(found: Assessment, plant: Plant) -> Entries:
    """Return the fitted parameters, and the playbacks with them."""
    intervals, parameters = found.intervals, plant.parameters
    changes = np.where(intervals.determined, intervals.written, intervals.likeliest)
    fitted = parameters.rounded(changes)
    # A negative parameter's ends change places.
    ends = parameters.values(np.array([intervals.low, intervals.high]))
    in_model, slopes = parameters.in_model(intervals.likeliest)
    entries: Entries = {
        "doubts": "\n".join(found.doubts),
        "fitted_playback": [playback.simulated for playback in found.fitted],
        "fitted_error": [playback.error for playback in found.fitted],
        "fitted_misfit": found.fitted_misfit,
        "fitted": fitted,
        "low": np.minimum(ends.min(axis=0), fitted),
        "high": np.maximum(ends.max(axis=0), fitted),
        "determined": intervals.determined,
        "in_model": in_model,
        "covariance": intervals.covariance * np.outer(slopes, slopes),
    }
    means = np.array([*parameters.stated_means().values()])
    entries |= {
        "mean_fitted": means * np.exp(found.means.likeliest),
        "mean_low": means * np.exp(found.means.low),
        "mean_high": means * np.exp(found.means.high),
        "mean_determined": found.means.determined,
    }
    if found.left_out:
        event, playback = found.left_out
        errors = np.full((len(plant.events), len(playback.error)), np.nan)
        errors[event] = playback.error
        courses = [playback.simulated[:0]] * len(plant.events)
        courses[event] = playback.simulated
        entries |= {"left_out_error": errors, "left_out_playback": courses}
    return entries


def of_prior(plant: Plant, prior: Prior) -> Entries:
    """Return the stated parameters with their first intervals, for a plant that is not fitted."""
    intervals = Intervals.of_prior(prior.spreads)
    stated, *ends = plant.parameters.values(
        np.array([0 * prior.spreads, intervals.low, intervals.high])
    )
    return {"fitted": stated, "low": np.min(ends, axis=0), "high": np.max(ends, axis=0)}


def of_oscillations(by_event: Mapping[int, Oscillation], count: int) -> Entries:
    """Return what is known of the oscillation in each of so many events that has one."""

    def column(name: str, absent: object = np.nan) -> list[Any]:
        return [getattr(by_event[k], name) if k in by_event else absent for k in range(count)]

    notable = (found for found in by_event.values() if found.cause > Cause.answers)
    return {
        "oscillation_hz": column("frequency"),
        "oscillation_began": column("began"),
        "energy_flow": column("energy_flow"),
        "unexplained": column("unexplained"),
        "forced_by": column("enters_by", ""),
        "forced_size": column("size"),
        "oscillation_notes": "\n".join(dict.fromkeys(found.description for found in notable)),
    }


def joined(parts: Sequence[tuple[Sequence[int], Entries]], count: int) -> Entries:
    """Join the entries that were made for some of so many events each. Else the last part holds."""
    whole: Entries = {}
    for events, entries in parts:
        for name, values in entries.items():
            variable = PLANT_VARIABLES[name]
            if variable.dims[:1] != ("event",):
                whole[name] = values
                continue
            first = np.asarray(values[0])
            blank = first[:0] if "frame" in variable.dims else np.full_like(first, variable.fill)
            by_event = whole.setdefault(name, [blank] * count)
            for event, value in zip(events, values, strict=True):
                by_event[event] = value
    return whole
