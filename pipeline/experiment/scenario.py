"""One fault and seed, from any truth: the true states, what the PMUs report, and the bound."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gridsweep.estimators.seeds import random_for, seed_for
from models.pmus.errors import PmuErrors, p_class_window
from models.simulation.faults import splits_grid
from models.simulation.trajectories import loses_synchronism
from numerics.arrays import Array, Complex
from pipeline.config.schema import Experiment
from pipeline.experiment.systems import System, Timing, pmu_errors
from pipeline.experiment.truths.catalogue import truth_of
from pipeline.experiment.truths.event import Event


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


def simulate_scenario(
    system: System,
    experiment: Experiment,
    label: str,
    seed: int,
    events: Path = Path(),
    bounded: bool = True,
) -> Scenario:
    """Make a fault's truth and measurements. `events` is the folder of those that are kept."""
    truth = truth_of(experiment)
    timing = Timing.of(system.case, experiment)
    event = truth.event(system, label, seed, events, lead_in=experiment.pmu.window != "none")
    after = slice(event.lead, event.lead + timing.steps + 1)
    samples = slice(after.start, after.stop, timing.steps_per_frame)
    measurement = _measured(event, samples, system, experiment, (label, seed), "pmu")
    branch = truth.tripped_branch(system, label)
    has_bound = bounded and truth.has_bound
    return Scenario(
        truth=event.states[samples],
        measurement=measurement,
        process_variance=event.step_variance,
        bound=truth.bound(system, label, event, measurement) if has_bound else None,
        fault_kind=truth.fault_kind(system, label, seed),
        islanded=branch is not None and splits_grid(system.point, branch),
        lost_synchronism=loses_synchronism(system.point, event.states[after]),
        truth_notes="\n".join(event.notes),
        older_truth=event.is_older,
    )


def lead_in(system: System, experiment: Experiment, label: str, seed: int, events: Path) -> Array:
    """The frames before the clearing, which are not stored, for a filter that needs them."""
    event = truth_of(experiment).event(system, label, seed, events, lead_in=True)
    every = Timing.of(system.case, experiment).steps_per_frame
    samples = slice(event.lead % every, event.lead, every)
    return _measured(event, samples, system, experiment, (label, seed), "lead-in")


def _measured(
    event: Event,
    samples: slice,
    system: System,
    experiment: Experiment,
    scenario: tuple[str, int],
    stream: str,
) -> Array:
    errors = pmu_errors(experiment)
    case = system.case

    def sampled(phasors: Complex) -> Complex:
        if experiment.pmu.window == "p_class":
            step = Timing.of(case, experiment).step
            phasors = p_class_window(phasors, round(1 / (step * case.frequency), 9))
        return phasors[samples].copy()

    def measured(phasors: Complex, errors: PmuErrors, name: str) -> Complex:
        """A voltage and a current, (frame, 2). Each name has streams of its own, so that one
        PMU's errors do not depend on which others there are.
        """
        site = system.name, *scenario, name
        if not errors.is_additive:
            noise = random_for(stream, "relative", *site)
            bias = random_for("bias", *site)
            phasors = phasors * errors.factors(len(phasors), noise, bias)
        return phasors + errors.draw(len(phasors), seed_for(stream, *site)).view(complex)

    terminals = sampled(np.stack([event.voltage, event.current], axis=1))
    for column, pmu in enumerate(system.pmus):
        terminals[..., column] = measured(terminals[..., column], errors, case.sites[pmu])
    phasors = [terminals.reshape(len(terminals), 2 * len(system.pmus))]
    if system.bus_channels and event.others is not None:
        lossless = replace(errors, loss_rate=0.0)
        for column, channel in zip(sampled(event.others).T, system.bus_channels, strict=True):
            phasor = measured(column[:, None], lossless, channel.place(case))[:, :1]
            # A substation's phasors come in one frame, and are lost together.
            lost = random_for(stream, "loss", system.name, *scenario, channel.bus).random(
                len(phasor)
            )
            phasor[lost < errors.loss_rate] = complex(np.nan, np.nan)
            phasors.append(phasor)
    return system.channels.to_rows(np.hstack(phasors))
