"""Any of `filters`' recursions on a grid, or an area, whose case may be wrong."""

from dataclasses import replace
from typing import Any

import numpy as np

from filters import Filter, Problem
from filters.catalogue import Factory
from filters.sensitivity import WiderBands
from gridsweep.estimators import diagnosis
from gridsweep.estimators.estimate import Estimate
from gridsweep.estimators.found_events import FoundEvent
from gridsweep.estimators.grid import Grid
from gridsweep.estimators.grid_wide.estimator import GridWideEstimator
from gridsweep.estimators.grid_wide.governor_noise import GovernorNoise
from gridsweep.estimators.grid_wide.wrapping import adaptive
from gridsweep.estimators.inputs import FilterInputs
from gridsweep.estimators.uncertain import remarks
from gridsweep.estimators.uncertain.errors import CaseErrors, variance_from_parameters
from gridsweep.estimators.uncertain.events import EventFinder
from gridsweep.estimators.uncertain.explanations import Explanation, Explanations
from gridsweep.estimators.uncertain.first_fit import FirstFit
from gridsweep.estimators.uncertain.noise import ModelErrorNoise, SourceSteps
from gridsweep.estimators.uncertain.prior import Prior, process_noise
from gridsweep.estimators.uncertain.rivals import HOPELESS
from gridsweep.estimators.uncertain.shared_bus import HeldDifferences, guessed_shares, shared_states
from models.dynamics.detailed import DetailedModel
from models.dynamics.paper import SHOWN_TYPES
from models.network.operating_point import OperatingPoint
from models.pmus.channels import Channels
from models.uncertain.area import Area, area_of, channels_within
from models.uncertain.model import UncertainModel
from models.uncertain.transfers import Topology
from numerics.arrays import Array, Indices

_MOST_EARLIER_EVENTS = 6  # explanations of the first frames that each get a fit
_CLOSE_CALL = 10.0  # of deviance, within which such an event stays in question beside none
_JUST_BEFORE = 14.0  # the deviance of an event that was over by the first frame: one in a thousand


class UncertainGridEstimator(GridWideEstimator):
    """A grid-wide filter on an `UncertainModel`, whose first states are those of `machines`.

    Attributes:
        spreads: by cause, how far the first frames say that the case is off.
    """

    machines: DetailedModel
    events: list[FoundEvent]

    def __init__(
        self, grid: Grid, channels: Channels, inputs: FilterInputs, factory: Factory
    ) -> None:
        self.events = []
        self.spreads: dict[str, float] = {}
        super().__init__(grid, channels, inputs, factory)

    def _choose_area(self) -> tuple[Area, Channels, Indices]:
        grid = self.grid
        if not grid.area:
            return super()._choose_area()
        within = np.array(channels_within(grid.case, grid.area, self._given), np.intp)
        usable, used = self._without_inverters(within)
        # Beyond a tie, a machine's voltage is just that of a bus.
        channels = Channels(
            tuple(c if c.bus in grid.area else c._replace(machine=None) for c in usable.members)
        )
        return area_of(grid.point, grid.area, channels), channels, used

    def _build_machines(self, point: OperatingPoint) -> tuple[DetailedModel, Indices]:
        inputs = self.inputs
        model = inputs.fidelity.adjustable(point, inputs.model_options(self.substeps))
        if self.grid.area:
            unused = len(self._given) - len(self._used)
            self.notes += remarks.on_area(self.area, len(self.grid.area), self.channels, unused)
        # Some states are there only to follow another power flow, and are not reported.
        kinds = SHOWN_TYPES if inputs.unknown_inputs else SHOWN_TYPES[:4]
        orders = np.array([machine.order for machine in point.case.machines])[model.state_machines]
        least = [inputs.fidelity.least_orders.get(kind, 0) for kind in model.state_types]
        return model, np.flatnonzero(np.isin(model.state_types, kinds) & (orders >= least))

    def _problem(self, frames: Array, at_clearing: bool) -> dict[str, Any]:
        inputs, area = self.inputs, self.area
        noise = self._noise[self.channels.of_row] ** 2
        branch = area.branch_within(inputs.branch)
        topology = Topology(frozenset(() if branch is None else (branch,)))
        errors = CaseErrors.of(area, self.machines, inputs, self._noise, topology)
        model = errors.model
        # Faults can be simulated only on a whole grid.
        cleared = branch if at_clearing and not len(area.ties) else None
        q = process_noise(errors, inputs, cleared)
        prior = Prior.of(errors, inputs, cleared, q, frames)
        # The prior has this only after a fault, or it would hide a trip beside an inverter.
        control_action = errors.control_action * inputs.period * inputs.process_noise_factor
        q[model.rows["load"], model.rows["load"]] += control_action

        fit = FirstFit.of(model, prior, frames, noise)
        earlier: list[Explanation] = []
        if inputs.finds_event:
            fit, earlier = _earlier_events(model, prior, fit, frames, noise)
        self.spreads = fit.spreads
        self.findings.append(diagnosis.reference_kept(prior.reference))
        self.findings += remarks.on_spreads(fit.spreads, model)
        return {
            "method": self._wrapped(model, frames, earlier),
            "model": model,
            "mean": prior.mean,
            "covariance": prior.covariance(fit.spreads),
            "process_noise": q,
            "measurement_noise": np.diag(noise),
        }

    def _wrapped(self, model: UncertainModel, frames: Array, earlier: list[Explanation]) -> Factory:
        """Return a factory of the recursion, with each wrapper that applies, innermost first."""
        inputs = self.inputs
        has_ties = bool(len(self.area.ties))
        spread = inputs.parameter_uncertainty or 0.0
        unseen_variance = variance_from_parameters(model, spread, inputs.fidelity)
        groups = shared_states(model, self._has_data(frames)) if has_ties else []
        self.warnings += guessed_shares(model, groups)

        def build(problem: Problem, **options: Any) -> Filter:
            running = self.factory(problem, **options)
            if groups:
                running = HeldDifferences(running, model, groups)
            if self.machines.has_generic_governors:
                running = GovernorNoise(running, self.machines, inputs.drift.remainder)
            running = ModelErrorNoise(running, model, spread, inputs.drift.model)
            if inputs.adaptive:
                running = adaptive(running, model)
            if inputs.finds_event:
                running = EventFinder(running, model, self.events, self._start_time, earlier)
            if has_ties:
                running = SourceSteps(running, model)
            return WiderBands(running, unseen_variance)

        return build

    def _reported(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """Pick the reported states, with NaN for a machine from its trip on."""
        mean, variance = super()._reported(mean, variance)
        for event in self.events:
            if event.candidates and event.candidates[0].kind == "machine":
                machines = self.area.machines[self.machines.state_machines[self._shown]]
                tripped = np.array(self.area.whole.sites)[machines] == event.candidates[0].place
                first = round(((event.cleared or 0) - self._start_time) * self.inputs.frame_rate)
                at = (slice(first, None), tripped) if mean.ndim > 1 else (tripped,)
                mean[at] = variance[at] = np.nan
        return mean, variance

    def _unexplained(self, time: Array, estimates: Estimate) -> list[str]:
        warnings = remarks.on_events(self.events) + remarks.on_far_case(self.spreads)
        if not self.inputs.finds_event and not len(self.area.ties):
            warnings += diagnosis.unknown_switching(time, estimates, self.channels, self.grid.case)
        return warnings or diagnosis.other_grid(estimates, self.channels)


def _earlier_events(
    model: UncertainModel, prior: Prior, intact: FirstFit, frames: Array, noise: Array
) -> tuple[FirstFit, list[Explanation]]:
    """Weigh the switchings that may have come before the first frame, against none.

    `intact` is the fit on the case's own network. Returns the fit of the likeliest, and the
    explanations that stay in question, likeliest first.
    """
    screened = Explanations(model, intact.state, intact.residual, intact.covariance)
    fits = []
    for event in screened.likeliest(_MOST_EARLIER_EVENTS):
        if event.kind != "nothing":
            fit = FirstFit.of(model.switched(event.topology), prior, frames, noise)
            deviance = fit.deviance + event.prior_surprise + _JUST_BEFORE
            fits.append((replace(event, surprise=deviance), fit))
    fits.append((Explanation("nothing", 0, Topology(), intact.deviance, 0.0), intact))
    fits.sort(key=lambda pair: pair[0].surprise)
    likeliest, fit = fits[0]
    within = _CLOSE_CALL if likeliest.kind == "nothing" else HOPELESS
    return fit, [event for event, _ in fits if event.surprise < likeliest.surprise + within]
