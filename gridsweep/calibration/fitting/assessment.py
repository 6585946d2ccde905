"""One plant's validation and calibration, from its fit and its playbacks."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridsweep.calibration.fitting.blame import Blame, parts_at_fault
from gridsweep.calibration.fitting.copies import Plant
from gridsweep.calibration.fitting.doubts import (
    missing_angle,
    poor_fit,
    unexplained_parts,
    wrong_kinds,
)
from gridsweep.calibration.fitting.fit import Fit
from gridsweep.calibration.fitting.intervals import Intervals, Means, narrows_any
from gridsweep.calibration.fitting.misfit import Playback, recorded
from gridsweep.calibration.fitting.playback import play_back
from gridsweep.calibration.fitting.unknowns import SHIFTS, Prior
from numerics.arrays import Array, Mask

_OTHERS_ARE_OFF = (
    "the written figures alone do not match the recordings: others are off too, but these "
    "events cannot tell which"
)


class LeftOut(NamedTuple):
    """An event, played back with the parameters that the other events gave."""

    event: int
    playback: Playback


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """All that was found of one plant. The first five fields have an entry for each event."""

    stated: list[Playback]
    misfit: Array  # of the stated model
    is_tested: Mask  # or the event is too mild
    fitted: list[Playback]  # with the written parameters; with the best fit, if there are doubts
    fitted_misfit: Array
    at_fault: list[str]  # parts of the plant
    refuted: list[int]  # the parameters that are off by more than the tolerance
    intervals: Intervals
    means: Means
    shares: Array  # (event, likeliest or its standard deviation, unit): of each unit's P
    doubts: list[str]  # why the fit is not vouched for
    left_out: LeftOut | None
    notes: list[str]


def assess(plant: Plant, prior: Prior, tolerance: float, leaves_one_out: bool) -> Assessment:
    """Fit the plant, and judge both its stated parameters and those that would be written."""
    events = range(len(plant.events))
    fit, left_out = _fitted(plant, prior, leaves_one_out and len(events) > 1)
    intervals = _to_write(fit)
    blame = parts_at_fault(fit)
    stated = play_back(fit, np.zeros(len(prior.spreads)), events)
    if _is_confirmed(stated, blame, intervals, tolerance):
        intervals = intervals.about_the_stated()
    written = play_back(fit, plant.parameters.as_written(intervals.written), events)
    likeliest = play_back(fit, intervals.likeliest, events)
    written_fall_short = max(playback.misfit for playback in written) > tolerance
    best = likeliest if written_fall_short else written
    misfit = _misfits(stated, best if blame.is_wrong else stated)

    kinds = wrong_kinds(fit)
    doubts = [*kinds.values(), *poor_fit(fit, best, tolerance)]
    if any(map(Playback.is_worse_than, written, stated)):
        doubts.append("as they would be written, its figures fit worse than the stated ones")
    doubts += missing_angle(fit)
    if left_out and left_out.playback.misfit > max(misfit[left_out.event], tolerance):
        doubts.append("the fit made the event that was left out worse")
    if doubts:
        intervals = Intervals.of_prior(prior.spreads)
    fitted = best if doubts else written

    # An error of H, say, may hardly show in a slow event's playback.
    is_far = (intervals.low > np.log1p(tolerance)) | (intervals.high < -np.log1p(tolerance))
    means = Means.of(fit, bool(doubts))
    is_informative = np.array([narrows_any(fit, event) for event in events])
    # A model of the wrong kind pulls the other parts' parameters away too.
    at_fault = [*kinds, *unexplained_parts(fit), *([] if kinds else blame.parts)]
    return Assessment(
        stated=stated,
        misfit=misfit,
        is_tested=is_informative | (misfit > tolerance),
        fitted=fitted,
        fitted_misfit=_misfits(fitted, likeliest if blame.is_wrong and not doubts else fitted),
        at_fault=[*dict.fromkeys(at_fault)],
        refuted=np.flatnonzero(is_far).tolist(),
        intervals=intervals,
        means=means,
        shares=np.array([_shares(fit, event, bool(doubts)) for event in events]),
        doubts=doubts,
        left_out=left_out,
        notes=[_OTHERS_ARE_OFF] if written_fall_short and not doubts else [],
    )


def _fitted(plant: Plant, prior: Prior, leaves_one_out: bool) -> tuple[Fit, LeftOut | None]:
    """Fit all events. If one is left out at first, it also tests the fit of the others."""
    fit = Fit(plant, prior)
    events = range(len(plant.events))
    if not leaves_one_out:
        return fit.take_in(events), None
    # The strongest event stays in the fit, and the next is the hardest test of it.
    swings = [np.nanstd(recorded(event)[:, :2], axis=0).sum() for event in plant.events]
    spare = int(np.argsort(swings)[-2])
    fit.take_in([event for event in events if event != spare])
    from_others = _to_write(fit).written
    fit.take_in([spare])
    return fit, LeftOut(spare, play_back(fit, from_others, [spare])[0])


def _shares(fit: Fit, event: int, has_doubts: bool) -> Array:
    """Return each unit's P at the event's rest, and its standard deviation, on its own base."""
    weights = fit.plant.parameters.layout.weights
    if has_doubts:
        powers, covariance = fit.plant.stated.powers[:, event], np.diag(fit.spreads**2)
    else:
        at = fit.unknowns.of_event(event, fit.at)
        powers = fit.plant.lanes(np.array([event]), at[None])[0].powers[:, 0]
        covariance = fit.best.covariance * max(fit.mean_square, 1.0)
    if len(weights) == 1:
        return np.array([powers.real, [0.0]])
    shifts = fit.unknowns.mappings[event][fit.unknowns.nuisance_places(SHIFTS)][: len(weights)]
    slopes = shifts - weights @ shifts
    return np.array([powers.real, np.sqrt(np.einsum("ij,ij->i", slopes @ covariance, slopes))])


def _is_confirmed(
    stated: list[Playback], blame: Blame, intervals: Intervals, tolerance: float
) -> bool:
    """Say whether the stated parameters stand, so that a fit's changes would be noise."""
    matches = max(playback.misfit for playback in stated) <= tolerance
    return matches and not blame.is_wrong and not intervals.rule_out_the_stated


def _to_write(fit: Fit) -> Intervals:
    """Prefer the likeliest values, unless those that suit the undetermined ones play back better.

    The second kind make up for parameters that stay wrong, so each is further from its own truth.
    """
    likeliest, suited = Intervals.candidates(fit)
    as_likeliest = play_back(fit, likeliest.written, [*fit.filtered])
    as_suited = play_back(fit, suited.written, [*fit.filtered])
    return suited if any(map(Playback.is_worse_than, as_likeliest, as_suited)) else likeliest


def _misfits(playbacks: list[Playback], better: list[Playback]) -> Array:
    """Return each misfit, or the gap to a better model's playback if that is larger.

    A fit sees what the noise hides in a playback.
    """
    return np.array(
        [
            playback.misfit if playback is other else max(playback.misfit, playback.gap(other))
            for playback, other in zip(playbacks, better, strict=True)
        ]
    )
