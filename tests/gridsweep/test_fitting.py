"""The calibration's mathematics, on one plant of examples/plant, whose events ANDES simulated."""

from dataclasses import replace

import numpy as np
import pytest

from gridsweep.calibration.fitting import unknowns
from gridsweep.calibration.fitting.copies import Plant
from gridsweep.calibration.fitting.fit import Fit
from gridsweep.calibration.fitting.intervals import Intervals
from gridsweep.calibration.fitting.kernel import NUDGE
from gridsweep.calibration.fitting.likelihood import WalkScales, smooth
from gridsweep.calibration.options import Options
from gridsweep.calibration.study import Study
from gridsweep.recordings import read_recording
from models import load_case
from models.playback import kernel
from models.playback.parameters import PlantParameters
from numerics.products import in_every_lane
from numerics.vectors import LANES
from tests.commands import ROOT

NO_SLOPES = np.zeros(0, int)
SPREAD = 0.1
ADDED_NOISE = 0.001  # pu


@pytest.fixture(scope="module")
def job():
    case = load_case(ROOT / "examples/grid.raw", ROOT / "examples/plant/true.dyr")
    recording = read_recording(ROOT / "examples/plant/fault_2.csv", case, stop=3)
    options = Options(machines=[4], spread=SPREAD)
    (job,) = Study.of(case, [("fault", recording)], options, calibrates=True).jobs()
    return job


def with_its_own_currents(job):
    """Return the plant and its unknowns, with the model's own currents as the measured ones."""
    (signals,) = job.signals()
    signals.denoised[:, 0] = signals.voltage
    signals.only_noise[:] = False
    plant = Plant(job.model, [signals])
    layout = unknowns.Unknowns(job.parameters, job.prior, [signals])
    spreads = layout.of_event(0, layout.spreads)
    (start,) = plant.starts([0], 0 * spreads[None], [NO_SLOPES])
    constants = in_every_lane(start.copies.constants[0, :, 0])
    lanes = in_every_lane(start.copies.lanes[0, :, 0])
    offsets = np.zeros((len(signals.drive) - 1, kernel.OFFSETS, LANES))
    outputs = kernel.play(constants, lanes, signals.drive[1:], start.record.structure, offsets)
    signals.measured[1:, :2] = outputs[:, :2, 0]
    return plant, spreads


@pytest.mark.parametrize("scales", [WalkScales(0, 0), WalkScales(4, 3)])
def test_the_slopes_are_the_differences_of_whole_passes_of_the_filter(job, scales):
    """With no innovations, a change of the gains does nothing, so the two must agree."""
    plant, spreads = with_its_own_currents(job)

    def innovations(at, nudged=NO_SLOPES):
        return smooth(plant, 0, plant.starts([0], at[None], [nudged])[0], scales)[0]

    free = np.flatnonzero(spreads)
    centre = innovations(0 * spreads, free)
    assert abs(centre.values).max() < 1e-6
    felt = 0
    for lane, unknown in enumerate(free, 1):
        step = 1e-5 * (np.arange(len(spreads)) == unknown)
        differences = (innovations(-step).values - innovations(step).values) / 2e-5
        slopes = centre.slopes[..., lane] / NUDGE
        assert np.linalg.norm(slopes - differences) < 0.01 * np.linalg.norm(differences) + 0.01
        felt += np.linalg.norm(differences) > 1
    assert felt > 30


def test_a_larger_walk_of_the_torque_or_the_field_widens_the_innovations(job):
    plant, spreads = with_its_own_currents(job)
    (start,) = plant.starts([0], 0 * spreads[None], [NO_SLOPES])

    def variances(tm, efd):
        return smooth(plant, 0, start, WalkScales(tm, efd))[0].variances[1:, :2]

    least = variances(0, 0)
    for larger in (variances(5, 0), variances(0, 5)):
        assert (larger >= least * (1 - 1e-6)).all() and (larger > 1.02 * least).any()


def drawn_errors(parameters, random):
    """Return changes from the prior, drawn again until they keep the parameters' order."""
    while True:
        changes = SPREAD * random.standard_normal(len(parameters.parameters))
        if all(changes[high] - changes[low] >= least for low, high, least in parameters.order()):
            return changes


def with_more_noise(terminals, random):
    noise = ADDED_NOISE * random.standard_normal((2, len(terminals.voltage), 2)) @ [1, 1j]
    return replace(
        terminals, voltage=terminals.voltage + noise[0], current=terminals.current + noise[1]
    )


@pytest.mark.parametrize("draws", [8, pytest.param(100, marks=pytest.mark.slow)])
def test_the_intervals_hold_the_truth_as_often_as_they_say(job, draws):
    """Each draw has a data sheet from the prior, and its own noise."""
    held, determined, errors = [], [], []
    for seed in range(draws):
        random = np.random.default_rng(seed)
        changes = drawn_errors(job.parameters, random)
        stated = PlantParameters.of_machine(*job.parameters.changed(0, changes))
        drawn = replace(job, parameters=stated, events=[with_more_noise(job.events[0], random)])
        with np.errstate(all="ignore"):
            fit = Fit(Plant(drawn.model, drawn.signals()), job.prior).take_in([0])
            intervals = Intervals.candidates(fit)[0]
        held.append((intervals.low <= -changes) & (-changes <= intervals.high))
        determined.append(intervals.determined)
        errors.append((intervals.likeliest + changes) / np.sqrt(intervals.covariance.diagonal()))
    held, determined, errors = np.array(held), np.array(determined), np.array(errors)

    # The prior's own intervals would hold too, so those that the data narrowed are judged apart.
    assert determined[:, 0].all() and determined.mean() > 0.2
    for chosen in (determined, ~determined):
        by_chance = 3 * np.sqrt(0.95 * 0.05 / chosen.sum())
        assert held[chosen].mean() > 0.95 - by_chance
        assert np.sqrt(np.mean(errors[chosen] ** 2)) > 0.5  # nor are they twice too wide
