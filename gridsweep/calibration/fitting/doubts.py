"""The reasons for which a fit is not vouched for."""

from collections.abc import Sequence

import numpy as np

from gridsweep.calibration.fitting.fit import Fit
from gridsweep.calibration.fitting.misfit import Playback

_LARGE_WALK = 4  # the scale at which a walk is as large as a controller's whole action
_LARGE_INNOVATIONS = 2.0  # their mean square
_MOST_GROSS = 3  # errors in one unit; more are likelier to make up for something else
_STILL = 1e-9  # rad
_UNSETTLED = 10.0  # of deviance, which is a step of about three standard deviations

NOT_SETTLED = "the fit did not settle"


def wrong_kinds(fit: Fit) -> dict[str, str]:
    """Say, by part, where the plant acts as another kind of model than the one on file."""
    on_file = {controller.kind: controller.model for controller in fit.plant.parameters.controllers}
    active = {alternative.name for alternative in fit.best.active}
    found = {}
    if "governor" in active:
        found["governor"] = (
            f"its governor does not act as the {on_file['governor']} on file"
            if "governor" in on_file
            else "it acts as if it had a governor, and none is on file"
        )
    # The terminals can hardly tell a missing stabiliser from an exciter of another type.
    if active & {"exciter", "stabiliser"}:
        found["exciter"] = (
            f"its exciter does not act as the {on_file['exciter']} on file, or a stabiliser "
            "is missing or wrong"
            if "exciter" in on_file
            else "it acts as if it had an exciter, and none is on file"
        )
    return found


def unexplained_parts(fit: Fit) -> list[str]:
    """Name the controllers whose output needs a large random walk in some event."""
    scales = np.max([filtered.scales for filtered in fit.filtered.values()], axis=0)
    pairs = zip(fit.plant.parameters.layout.inputs, scales, strict=True)
    return [part for part, scale in pairs if scale >= _LARGE_WALK]


def poor_fit(fit: Fit, best: Sequence[Playback], tolerance: float) -> list[str]:
    """Give the first sign, if any, that even the best fit is poor."""
    worst = max(playback.misfit for playback in best)
    if worst > tolerance:
        return [f"even the best fit is off by {worst:.0%} of the response{_lacking(fit)}"]
    if parts := unexplained_parts(fit):
        return [f"much of what its {' and its '.join(parts)} did is not explained"]
    gross = sum(alternative.name == "gross" for alternative in fit.best.active)
    if gross > _MOST_GROSS * len(fit.plant.parameters.units):
        return [f"the fit needs gross errors in {gross} figures; check the bases, or the spread"]
    if fit.mean_square > _LARGE_INNOVATIONS:
        return ["even the best fit is further from the recordings than their noise explains"]
    return [] if fit.remaining < _UNSETTLED else [NOT_SETTLED]


def missing_angle(fit: Fit) -> list[str]:
    """Notice a voltage whose angle is a constant that stands for none."""
    if any(np.nanstd(np.angle(event.recorded.voltage)) < _STILL for event in fit.plant.events):
        return ["its voltage's angle never moves, and seems not to have been recorded"]
    return []


def _lacking(fit: Fit) -> str:
    """Return a clause on the usual controllers that are not on file."""
    plant = fit.plant.parameters
    if not plant.machines:
        return ""
    needs_no_exciter = not plant.has_field or all(e.plays_field for e in fit.plant.events)
    usual = ("governor",) if needs_no_exciter else ("exciter", "governor")
    on_file = {controller.kind for controller in plant.controllers}
    lacking = " or ".join(kind for kind in usual if kind not in on_file)
    return f", and no {lacking} is on file" if lacking else ""
