"""One fault and seed, from any truth: the true states, what the PMUs report, and the bound."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from filters import Problem
from filters.bound import posterior_bound
from models.faults import splits_grid
from models.operating_point import Array
from models.pmu import PmuErrors, p_class_window, to_channels
from models.simulation import loses_synchronism
from pipeline.config.schema import Experiment, FilesTruth, ModelTruth
from pipeline.experiment.seeds import random_for, seed_for
from pipeline.experiment.systems import System, Timing
from pipeline.experiment.truths.event import Event, load_event
from pipeline.experiment.truths.own_model import ModelRun, chosen_fault


@dataclass(frozen=True, eq=False)
class Scenario:
    """What the truth cannot give is None."""

    truth: Array  # (frame, state)
    measurement: Array  # (frame, channel)
    process_variance: Array | None  # (state,), for one step of the simulation
    bound: Array | None  # (frame, state), a variance
    fault_kind: str
    islanded: bool
    lost_synchronism: bool
    truth_notes: str
    older_truth: bool


def tripped_branch(system: System, experiment: Experiment, label: str) -> int | None:
    if isinstance(experiment.truth, FilesTruth):
        if (branch := experiment.truth.events[label].branch) is None:
            return None
        label = branch
    return system.case.find_branch(label, "fault")[0]


def event_file(system: System, experiment: Experiment, label: str, seed: int) -> str | None:
    """The name under which the event is kept; None if each seed simulates its own."""
    if isinstance(experiment.truth, ModelTruth):
        return None
    depends_on: list[object] = [system.name, label]
    if not isinstance(experiment.truth, FilesTruth):
        timing = Timing.of(system.case, experiment)
        depends_on += [system.digests, chosen_fault(system, experiment, label, seed)]
        depends_on += [
            experiment.truth.model_dump(
                exclude={"description", "time_limit"}, exclude_defaults=True
            )
        ]
        depends_on += [round(timing.step, 12), round(timing.times[-1], 9)]
    return f"{hashlib.sha256(repr(depends_on).encode()).hexdigest()[:24]}.npz"


def has_bound(experiment: Experiment) -> bool:
    """The bound is that of the filters' own model with added noise, and holds for no other."""
    truth, pmu = experiment.truth, experiment.pmu
    own = isinstance(truth, ModelTruth) and not truth.load_spread
    return own and pmu.window == "none" and pmu_errors(experiment).is_additive


def pmu_errors(experiment: Experiment) -> PmuErrors:
    return PmuErrors(**experiment.pmu.model_dump(exclude={"frame_rate", "window"}))


def simulate_scenario(
    system: System,
    experiment: Experiment,
    label: str,
    seed: int,
    events: Path | None = None,
    bounded: bool = True,
) -> Scenario:
    """`events` is the folder of `event_file`s."""
    timing, branch = Timing.of(system.case, experiment), tripped_branch(system, experiment, label)
    variance = bound = None
    if name := event_file(system, experiment, label, seed):
        assert events
        event = _at_pmus(load_event(events / name), system)
    else:
        run = ModelRun.of(system, experiment, label, seed)
        event, variance = run.event(lead_in=experiment.pmu.window != "none")
    last = event.lead + (timing.frames - 1) * timing.steps_per_frame
    samples, states = (
        slice(event.lead, last + 1, timing.steps_per_frame),
        event.states[event.lead : last + 1],
    )
    measurement = _measured(event, samples, system, experiment, (label, seed), "pmu")

    if bounded and has_bound(experiment):
        # The start is taken as known, so that the bound holds whatever a filter's prior.
        assert variance is not None
        least_noise = np.eye(measurement.shape[1]) / pmu_errors(experiment).information
        known_start = np.zeros((len(variance),) * 2)
        best_case = Problem(run.model, states[0], known_start, np.diag(variance), least_noise)
        bound = posterior_bound(best_case, states, measurement)
    from_files = isinstance(experiment.truth, FilesTruth)
    return Scenario(
        truth=event.states[samples],
        measurement=measurement,
        process_variance=variance,
        bound=bound,
        fault_kind="" if from_files else chosen_fault(system, experiment, label, seed).kind,
        islanded=branch is not None and splits_grid(system.point, branch),
        lost_synchronism=loses_synchronism(system.point, states),
        truth_notes="\n".join(event.notes),
        older_truth=event.is_older,
    )


def lead_in(system: System, experiment: Experiment, label: str, seed: int, events: Path) -> Array:
    """The frames before the clearing, which are not stored, for a filter that needs them."""
    if name := event_file(system, experiment, label, seed):
        event = _at_pmus(load_event(events / name), system)
    else:
        event = ModelRun.of(system, experiment, label, seed).event(lead_in=True)[0]
    every = Timing.of(system.case, experiment).steps_per_frame
    samples = slice(event.lead % every, event.lead, every)
    return _measured(event, samples, system, experiment, (label, seed), "lead-in")


def _at_pmus(event: Event, system: System) -> Event:
    pmus = list(system.pmus)
    return replace(event, voltage=event.voltage[:, pmus], current=event.current[:, pmus])


def _measured(
    event: Event,
    samples: slice,
    system: System,
    experiment: Experiment,
    scenario: tuple[str, int],
    stream: str,
) -> Array:
    phasors, errors = np.stack([event.voltage, event.current], axis=1), pmu_errors(experiment)
    if experiment.pmu.window == "p_class":
        step = Timing.of(system.case, experiment).step
        phasors = p_class_window(phasors, round(1 / (step * system.case.frequency), 9))
    phasors = phasors[samples].copy()
    # A stream for each site, so that a PMU's errors do not depend on which others there are.
    sites = [(system.name, *scenario, system.case.sites[pmu]) for pmu in system.pmus]
    for column, site in enumerate([] if errors.is_additive else sites):
        noise, bias = random_for(stream, "relative", *site), random_for("bias", *site)
        phasors[:, :, column] *= errors.factors(len(phasors), noise, bias)
    added = np.stack([errors.draw(len(phasors), seed_for(stream, *site)) for site in sites], axis=2)
    return to_channels(phasors[:, 0], phasors[:, 1]) + added.reshape(len(phasors), 4 * len(sites))
