"""What the user is told of an area, of the case's errors, and of events that were found."""

from collections.abc import Sequence

from gridsweep.estimators.diagnosis import TO_LOCAL
from gridsweep.estimators.found_events import FoundEvent
from models.pmus.channels import Channels
from models.uncertain.area import Area
from models.uncertain.model import UncertainModel
from textfiles.errors import first_few

# Beyond these spreads, a grid at rest is far from linear in its errors, or a PMU is faulty.
_FAR_OFF = {"loads": 0.25, "dispatch": 0.15, "calibration": 0.015}
_CAUSES = {"loads": "the loads", "dispatch": "the dispatch", "calibration": "the PMUs' calibration"}
_MOST_UNEXPLAINED = 3  # events that are named


def on_area(area: Area, buses: int, channels: Channels, unused: int) -> list[str]:
    """Describe an area, whose `channels` are in the whole case's numbering."""
    notes = [
        f"the area has {_count(buses, 'bus', 'buses')}, "
        f"{_count(len(area.machines), 'machine', 'machines')} and "
        f"{_count(len(area.ties), 'tie', 'ties')}"
    ]
    measured = {channel.branch for channel in channels.members}
    lacking = [area.whole.branch_label(tie) for tie in area.ties.tolist() if tie not in measured]
    if lacking:
        notes.append(
            f"no PMU has the current of tie {first_few(lacking, 12)}, so that is an unknown "
            "injection, and the bands of the machines near it are wider"
        )
    if unused:
        notes.append(f"phasors outside the area, which are not used: {unused:,}")
    return notes


def _count(number: int, one: str, many: str) -> str:
    return f"{number:,} {one if number == 1 else many}"


def on_spreads(spreads: dict[str, float], model: UncertainModel) -> list[str]:
    """Say which errors of the case are allowed for."""
    sizes = [f"{text} {spreads[cause]:.1%}" for cause, text in _CAUSES.items() if cause in spreads]
    findings = [
        f"by the first frames, the prior allows for errors of this size: {', '.join(sizes)}"
    ]
    if len(model.injections):
        findings.append(
            f"the errors of {len(model.injections):,} loads and inverters are estimated, in "
            f"{model.basis.shape[1]:,} directions"
        )
    if modelled := len(model.inverters):
        count = len(model.point.case.inverters)
        findings.append(f"inverters whose controls are estimated too: {modelled:,} of {count:,}")
    return findings


def on_far_case(spreads: dict[str, float]) -> list[str]:
    """Warn if the case is too far off for its errors to be estimated."""
    far = [cause for cause, limit in _FAR_OFF.items() if spreads.get(cause, 0) > limit]
    if not far:
        return []
    return [
        f"The first frames are so far from the case, in its {' and '.join(far)}, that the "
        "bands may be void. Check that it is the case of that day, and check the channel "
        "map. " + TO_LOCAL
    ]


def on_events(events: Sequence[FoundEvent]) -> list[str]:
    """Warn of events that nothing explains, or that could not be placed."""
    unexplained = [event for event in events if not event.is_explained]
    warnings = [
        f"No fault, trip or step of load explains well what happened at {event.began:.3f} s, "
        "so the model may not be the grid from there on, and its bands may be void. " + TO_LOCAL
        for event in unexplained[:_MOST_UNEXPLAINED]
    ]
    if any(event.is_tentative for event in events):
        warnings.append(
            "The PMUs are too few to place a fault, so the finding is a guess, and the bands "
            "are wide for the other candidates. They are void if it was none of those. If you "
            "know the branch, give event.branch and recording.cleared_at."
        )
    return warnings
