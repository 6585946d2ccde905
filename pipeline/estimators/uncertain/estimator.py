"""Any of `filters`' recursions on a grid, or an area, whose case may be wrong."""

from dataclasses import replace
from typing import Any

import numpy as np

from filters import Filter, Problem
from filters.sensitivity import WiderBands
from models.channels import Channels
from models.detailed import DetailedModel
from models.dynamics import SHOWN_TYPES
from models.operating_point import Array, OperatingPoint
from models.uncertain.area import Area, area_of, channels_within
from models.uncertain.model import UncertainModel
from models.uncertain.transfers import Topology
from pipeline.estimators import diagnosis
from pipeline.estimators.base import Estimate, Indices
from pipeline.estimators.found_events import FoundEvent
from pipeline.estimators.grid_wide.estimator import GridWideEstimator
from pipeline.estimators.grid_wide.governor_noise import GovernorNoise
from pipeline.estimators.grid_wide.wrapping import adaptive, free_machines
from pipeline.estimators.uncertain.errors import CaseErrors, variance_from_figures
from pipeline.estimators.uncertain.events import EventFinder
from pipeline.estimators.uncertain.explanations import Explanation, Explanations
from pipeline.estimators.uncertain.first_fit import FirstFit
from pipeline.estimators.uncertain.noise import ModelErrorNoise, SourceSteps
from pipeline.estimators.uncertain.prior import Prior, process_noise
from pipeline.estimators.uncertain.rivals import HOPELESS
from pipeline.estimators.uncertain.shared_bus import HeldDifferences, guessed_shares, shared_states
from textfiles.errors import first_few

# Beyond these, a grid at rest is far from linear in its errors, or a PMU is faulty.
_FAR_OFF = {"loads": 0.25, "dispatch": 0.15, "calibration": 0.015}
_MOST_FIRST = 6  # explanations of the first frames that get a fit of their own
_CLOSE_CALL = 10.0  # in surprise, within which an event stays in question beside none
_JUST_BEFORE = 14.0  # the surprise of an event that was over by the first frame: one in a thousand


class UncertainGridEstimator(GridWideEstimator):
    machines: DetailedModel
    events: list[FoundEvent]

    def _take_part(self) -> Area:
        grid, given, self.events = self.grid, self._given, []
        if not grid.area:
            return super()._take_part()
        self._used = np.array(channels_within(grid.case, grid.area, given), np.intp)
        used = (given.members[k] for k in self._used)
        self.channels = Channels(
            tuple(c if c.bus in grid.area else c._replace(machine=None) for c in used)
        )
        return area_of(grid.point, grid.area, self.channels)

    def _area_notes(self) -> list[str]:
        area, case = self.area, self.grid.case
        counts = len(self.grid.area or ()), len(area.machines), len(area.ties)
        names = ("bus", "buses"), ("machine", "machines"), ("tie", "ties")
        parts = (f"{n:,} {own[n != 1]}" for n, own in zip(counts, names, strict=True))
        notes = ["the area has {}, {} and {}".format(*parts)]
        measured = {channel.branch for channel in self.channels.members}
        if lacking := [case.branch_label(tie) for tie in area.ties.tolist() if tie not in measured]:
            notes.append(
                f"no PMU has the current of tie {first_few(lacking, 12)}, so that is an unknown "
                "injection, and the bands of the machines near it are wider"
            )
        if outside := len(self._given) - len(self._used):
            notes.append(f"phasors outside the area, which are not used: {outside:,}")
        return notes

    def _build_machines(self, point: OperatingPoint) -> tuple[DetailedModel, Indices]:
        model, inputs = free_machines(point, self.inputs, self.substeps), self.inputs
        self.notes += self._area_notes() if self.grid.area else []
        orders = np.array([machine.order for machine in point.case.machines])[model.state_machines]
        hidden = (model.state_types == "eq_prime") & (orders < 3)
        hidden |= (model.state_types == "ed_prime") & (orders < 4) & (not inputs.detailed)
        kinds = SHOWN_TYPES if inputs.unknown_inputs else SHOWN_TYPES[:4]
        return model, np.flatnonzero(np.isin(model.state_types, kinds) & ~hidden)

    def _problem(self, frames: Array, fresh: bool) -> dict[str, Any]:
        inputs, area, noise = self.inputs, self.area, self._noise[self.channels.of_row] ** 2
        branch = area.own_branch(inputs.branch)
        topology = Topology(frozenset(() if branch is None else (branch,)))
        errors = CaseErrors.of(area, self.machines, inputs, self._noise, topology)
        cleared = branch if fresh and not len(area.ties) else None
        model, q = errors.model, process_noise(errors, inputs, cleared)
        prior = Prior.of(errors, inputs, cleared, q, frames)
        fit, first = FirstFit.of(model, prior, frames, noise), list[Explanation]()
        if inputs.finds_event:
            fit, first = self._explain_start(errors, prior, fit, frames, noise)
        self.spreads = fit.spreads
        self.findings.append(diagnosis.reference_kept(prior.reference))
        self.findings += _spread_findings(fit.spreads, model)
        spread = inputs.parameter_uncertainty or 0.0
        offsets = variance_from_figures(model, spread, not inputs.detailed)
        groups = shared_states(model, self._has_data(frames)) if len(area.ties) else []
        self.warnings += guessed_shares(model, groups)

        def build(problem: Problem, **options: Any) -> Filter:
            running = self.factory(problem, **options)
            if groups:
                running = HeldDifferences(running, model, groups)
            if inputs.detailed and inputs.unknown_inputs:
                running = GovernorNoise(running, self.machines, inputs.drift.remainder)
            running = ModelErrorNoise(running, model, spread, inputs.drift.model)
            if inputs.adaptive:
                running = adaptive(running, model.state_machines, area.channels)
            if inputs.finds_event:
                running = EventFinder(running, model, self.events, self._start_time, first)
            if len(area.ties):
                running = SourceSteps(running, model)
            return WiderBands(running, offsets)

        moments = {"mean": prior.mean, "covariance": prior.covariance(fit.spreads)}
        moments |= {"process_noise": q, "measurement_noise": np.diag(noise)}
        return {"method": build, "model": model, **moments}

    def _explain_start(
        self, errors: CaseErrors, prior: Prior, intact: FirstFit, frames: Array, noise: Array
    ) -> tuple[FirstFit, list[Explanation]]:
        """What may have come before the first frame, and the fit of the likeliest."""
        model = errors.model
        found = Explanations(model, intact.state, intact.residual, intact.covariance)
        fits = []
        for own in found.likeliest(_MOST_FIRST):
            if own.kind != "nothing":
                fit = FirstFit.of(model.switched(own.topology), prior, frames, noise)
                fits.append(
                    (replace(own, surprise=fit.surprise + own.prior_surprise + _JUST_BEFORE), fit)
                )
        fits.append((Explanation("nothing", 0, Topology(), intact.surprise, 0.0), intact))
        fits.sort(key=lambda pair: pair[0].surprise)
        likeliest, fit = fits[0]
        within = _CLOSE_CALL if likeliest.kind == "nothing" else HOPELESS
        return fit, [own for own, _ in fits if own.surprise < likeliest.surprise + within]

    def _reported(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """A machine that has tripped is no longer estimated."""
        mean, variance = super()._reported(mean, variance)
        sites = np.array(self.area.whole.sites)[self.area.machines]
        for event in self.events:
            if event.candidates and event.candidates[0].kind == "machine":
                own = sites[self.machines.state_machines[self._shown]] == event.candidates[0].place
                first = round(((event.cleared or 0) - self._start_time) * self.inputs.frame_rate)
                at = (slice(first, None), own) if mean.ndim > 1 else (own,)
                mean[at] = variance[at] = np.nan
        return mean, variance

    def _unexplained(self, time: Array, estimates: Estimate) -> list[str]:
        warnings = [
            f"No fault, trip or step of load explains well what happened at {event.began:.3f} s, "
            "so the model may not be the grid from there on, and its bands may be void. "
            + diagnosis.TO_LOCAL
            for event in self.events
            if not event.is_explained
        ][:3]
        if any(event.is_tentative for event in self.events):
            warnings.append(
                "The PMUs are too few to place a fault, so the finding is a guess, and the bands "
                "are wide for the other candidates. They are void if it was none of those. If you "
                "know the branch, give event.branch and recording.cleared_at."
            )
        if far := [name for name, limit in _FAR_OFF.items() if self.spreads.get(name, 0) > limit]:
            warnings.append(
                f"The first frames are so far from the case, in its {' and '.join(far)}, that the "
                "bands may be void. Check that it is the case of that day, and check the channel "
                "map. " + diagnosis.TO_LOCAL
            )
        if not self.inputs.finds_event and not len(self.area.ties):
            warnings += diagnosis.unknown_switching(time, estimates, self.channels, self.grid.case)
        return warnings or diagnosis.other_grid(estimates, self.channels)


def _spread_findings(spreads: dict[str, float], model: UncertainModel) -> list[str]:
    names = {
        "loads": "the loads",
        "dispatch": "the dispatch",
        "calibration": "the PMUs' calibration",
    }
    sizes = [f"{text} {spreads[name]:.1%}" for name, text in names.items() if name in spreads]
    findings = [
        f"by the first frames, the prior allows for errors of this size: {', '.join(sizes)}"
    ]
    if len(model.injections):
        findings.append(
            f"the errors of {len(model.injections):,} loads and inverters are estimated, in "
            f"{model.basis.shape[1]:,} directions"
        )
    return findings
