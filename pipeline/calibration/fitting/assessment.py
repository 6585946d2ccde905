"""One plant's validation and calibration, and the reasons for which a fit is not vouched for."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from models.operating_point import Array
from pipeline.calibration.fitting.blame import Blame, parts_at_fault
from pipeline.calibration.fitting.copies import Plant
from pipeline.calibration.fitting.fit import Fit
from pipeline.calibration.fitting.intervals import Intervals, narrowed_by
from pipeline.calibration.fitting.parameters import Prior
from pipeline.calibration.fitting.playback import Playback, play_back, recorded

_LARGE_WALK = 4  # the level at which a remainder is as large as a controller's whole action
_LARGE_INNOVATIONS = 2.0  # their mean square
_MOST_GROSS = 3  # errors in one plant; more are likelier to make up for something else
_STILL = 1e-9  # rad
_UNSETTLED = 10.0  # of surprise, which is a step of about three standard deviations


@dataclass
class Assessment:
    """Lists and arrays have an entry for each event."""

    stated: list[Playback]
    misfit: Array  # of the stated model
    is_tested: NDArray[np.bool_]  # or the event is too mild
    at_fault: list[str]
    refuted: list[int]  # the figures that are off by more than the tolerance
    fitted: list[Playback]  # with the written figures; with the best fit, if there are doubts
    fitted_misfit: Array
    intervals: Intervals
    doubts: list[str]
    left_out: tuple[int, Playback] | None = None  # an event, played into the fit of the others
    notes: list[str] = field(default_factory=list)


def assess(plant: Plant, prior: Prior, tolerance: float, leaves_one_out: bool) -> Assessment:
    events, fit, checked = range(len(plant.events)), Fit(plant, prior), None
    if leaves_one_out and len(events) > 1:
        # The strongest event stays in the fit, and the next is the hardest test of it.
        swings = [np.nanstd(recorded(own)[:, :2], axis=0).sum() for own in plant.events]
        spare = int(np.argsort(swings)[-2])
        checked = spare, _to_write(fit.take_in([k for k in events if k != spare])).written
    fit.take_in([event for event in events if event not in fit.filtered])
    left_out = checked and (checked[0], play_back(fit, checked[1], [checked[0]])[0])
    intervals = _to_write(fit)
    blame = parts_at_fault(fit)
    notes = []
    stated = play_back(fit, np.zeros(len(prior.spreads)), events)
    if _is_confirmed(stated, blame, intervals, tolerance):
        intervals = intervals.about_the_stated()
    best = fitted = play_back(fit, plant.figures.as_written(intervals.written), events)
    likeliest = play_back(fit, intervals.likeliest, events)
    if max(own.misfit for own in fitted) > tolerance:
        best = likeliest
        notes.append(
            "the written figures alone do not match the recordings: others are off too, but these "
            "events cannot tell which"
        )

    misfit = _misfits(stated, best if blame.is_wrong else stated)
    is_tested = np.array([narrowed_by(fit, event).any() for event in events]) | (misfit > tolerance)
    structural = _structural(fit)
    doubts = [*structural.values(), *_poor_fit(fit, best, tolerance)]
    if any(after.is_worse_than(before) for before, after in zip(stated, fitted, strict=True)):
        doubts.append("as they would be written, its figures fit worse than the stated ones")
    if any(np.nanstd(np.angle(event.recorded.voltage)) < _STILL for event in plant.events):
        doubts.append("its voltage's angle never moves, and seems not to have been recorded")
    if left_out and left_out[1].misfit > max(misfit[left_out[0]], tolerance):
        doubts.append("the fit made the event that was left out worse")
    if doubts:
        fitted, intervals, notes = best, Intervals.of_prior(prior.spreads), []
    # An error of H, say, may hardly show in a slow event's playback.
    is_far = (intervals.low > np.log1p(tolerance)) | (intervals.high < -np.log1p(tolerance))
    refuted = np.flatnonzero(is_far).tolist()
    # A model of the wrong kind pulls the other parts' figures away too.
    by_figures = [] if structural else blame.parts
    at_fault = [*dict.fromkeys([*structural, *_with_large_walks(fit), *by_figures])]
    fitted_misfit = _misfits(fitted, likeliest if blame.is_wrong and not doubts else fitted)
    return Assessment(
        stated,
        misfit,
        is_tested,
        at_fault,
        refuted,
        fitted,
        fitted_misfit,
        intervals,
        doubts,
        left_out,
        notes,
    )


def _is_confirmed(
    stated: list[Playback], blame: Blame, intervals: Intervals, tolerance: float
) -> bool:
    """Say whether the stated figures stand, so that a fit's changes would be noise."""
    matches = max(playback.misfit for playback in stated) <= tolerance
    return matches and not blame.is_wrong and not intervals.rule_out_the_stated


def _to_write(fit: Fit) -> Intervals:
    """Prefer the likeliest figures, unless those that suit the undetermined ones play back better.

    The second kind make up for figures that stay wrong, so each is further from its own truth.
    """
    likeliest, suited = Intervals.candidates(fit)
    as_likeliest = play_back(fit, likeliest.written, [*fit.filtered])
    as_suited = play_back(fit, suited.written, [*fit.filtered])
    return suited if any(map(Playback.is_worse_than, as_likeliest, as_suited)) else likeliest


def _misfits(playbacks: list[Playback], better: list[Playback]) -> Array:
    """From the recording, or from a better model: a fit sees what the noise hides in a playback."""
    return np.array(
        [
            playback.misfit if playback is other else max(playback.misfit, playback.gap(other))
            for playback, other in zip(playbacks, better, strict=True)
        ]
    )


def _structural(fit: Fit) -> dict[str, str]:
    """By part, what is wrong with the kind of model."""
    found = {}
    listed = {controller.kind: controller for controller in fit.plant.figures.controllers}
    holding = {alternative.name for alternative in fit.best.holding}
    if "governor" in holding:
        found["governor"] = (
            f"its governor does not act as the {listed['governor'].model} on file"
            if "governor" in listed
            else "it acts as if it had a governor, and none is on file"
        )
    # The terminals can hardly tell a missing stabiliser from an exciter of another type.
    if holding & {"exciter", "stabiliser"}:
        found["exciter"] = (
            f"its exciter does not act as the {listed['exciter'].model} on file, or a stabiliser "
            "is missing or wrong"
            if "exciter" in listed
            else "it acts as if it had an exciter, and none is on file"
        )
    return found


def _with_large_walks(fit: Fit) -> list[str]:
    levels = np.max([own.levels for own in fit.filtered.values()], axis=0)
    return [
        part
        for part, own in zip(("governor", "exciter"), levels, strict=True)
        if own >= _LARGE_WALK
    ]


def _poor_fit(fit: Fit, best: list[Playback], tolerance: float) -> list[str]:
    if (worst := max(own.misfit for own in best)) > tolerance:
        figures = fit.plant.figures
        kinds = {controller.kind for controller in figures.controllers}
        has_field = figures.machine.order == 2 or all(own.plays_field for own in fit.plant.events)
        usual = ("governor",) if has_field else ("exciter", "governor")
        lacking = " or ".join(kind for kind in usual if kind not in kinds)
        cause = f", and no {lacking} is on file" if lacking else ""
        return [f"even the best fit is off by {worst:.0%} of the response{cause}"]
    if parts := _with_large_walks(fit):
        return [f"much of what its {' and its '.join(parts)} did is not explained"]
    if (gross := sum(own.name == "gross" for own in fit.best.holding)) > _MOST_GROSS:
        return [f"the fit needs gross errors in {gross} figures; check the bases, or the spread"]
    if fit.mean_square > _LARGE_INNOVATIONS:
        return ["even the best fit is further from the recordings than their noise explains"]
    return [] if fit.remaining < _UNSETTLED else ["the fit did not settle"]
