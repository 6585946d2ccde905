"""Estimators at their edges: frames before the clearing, resets, and numerical failures."""

import numpy as np
import pytest

import filters
from filters.sensitivity import WiderBands
from gridsweep import estimators, models
from gridsweep.estimators.uncertain.events import EventFinder
from gridsweep.recordings.checks import _reversed_branches
from models.playback.terminals import _roughness
from models.pmus.channels import Channel, Channels
from tests.commands import ROOT

KUNDUR = models.load_case("kundur")
CHANNELS = [f"{bus}_{quantity}" for bus in (1, 2, 3, 4) for quantity in "vi"]


def kundur_frames(count):
    """The example's first frames, which begin before the fault."""
    rows = np.loadtxt(ROOT / "examples/kundur.csv", delimiter=",", skiprows=1)[:count]
    return rows[:, 0], rows[:, 1::2] * np.exp(1j * np.radians(rows[:, 2::2]))


def test_resets_do_not_move_the_bands_extra_variance_into_the_filter():
    still = type("Still", (), {"transition": np.copy, "measure": np.copy})
    inner = filters.Filter(filters.Problem(still, np.zeros(2), *np.array([np.eye(2)] * 3)))
    wider = WiderBands(inner, np.array([0.5, 2.0]))
    for _ in range(3):
        wider.reset(wider.mean + 1, wider.covariance)
    np.testing.assert_allclose(inner.covariance, np.eye(2))
    np.testing.assert_allclose([wider.mean, wider.variance], [[3, 3], [1.5, 3]])


@pytest.mark.parametrize("uncertainty", [0, 0.1])
def test_frames_before_the_clearing_are_not_taken_for_frames_after_it(uncertainty):
    time, phasors = kundur_frames(120)
    first = int(np.argmin(abs(time)))

    def built(start):
        settings = "event.branch=7-8:1", f"estimator.parameter_uncertainty={uncertainty}"
        return estimators.build_estimator(
            KUNDUR, CHANNELS, "recommended", *settings, start_time=start
        )

    expected = built(0.0).run(phasors[first:]).estimates.mean
    whole, stream = built(time[0]), built(time[0])
    stepped = [estimate.mean for frame in phasors for estimate in stream.step(frame)]
    for found in (whole.run(phasors).estimates.mean, np.array(stepped)):
        assert first > 30 and np.isnan(found[:first]).all()
        np.testing.assert_allclose(found[first:], expected, atol=1e-3)
    assert f"not estimated: {first}" in whole.findings[0]


def test_a_numerical_error_in_the_event_finder_is_a_halt(monkeypatch):
    def overflowed(*_):
        raise ValueError("array must not contain infs or NaNs")

    monkeypatch.setattr(EventFinder, "_end", overflowed)
    time, phasors = kundur_frames(120)
    run = estimators.build_estimator(KUNDUR, CHANNELS, start_time=time[0]).run(phasors)
    assert run.status == "halted" and "infs or NaNs" in run.message
    assert np.isfinite(run.estimates.mean[: run.stop_frame]).all() and run.stop_frame > 30


def test_locals_shares_are_of_the_mva():
    examples = ROOT / "tests/data/cases/records"
    case = models.load_case(ROOT / "examples/grid.raw", examples / "user_exciter.dyr")
    (note,) = (
        note
        for note in estimators.build_estimator(case, ["4_v", "4_i"], "local").notes
        if "MYEXC" in note
    )
    assert "100.0% of the MVA" in note


@pytest.mark.filterwarnings("error")
def test_a_dead_voltage_beside_a_branchs_current_raises_no_warning():
    names = ["7_v", "7-8:1_i"]
    channels = Channels(tuple(Channel.named(KUNDUR, name) for name in names))
    phasors = np.tile([1.0 + 0j, -1.1], (300, 1))
    phasors[:5, 0] = 0
    assert "opposite of the case's" in _reversed_branches(channels, phasors, KUNDUR)[0]


def test_a_jump_is_put_in_one_frame_whatever_the_curvature_beside_it():
    time = np.arange(120) / 60
    for bend in (0.02, -0.02):
        voltage = (1 + bend * np.cos(12 * time) - 0.2 * (time > 1.01)).astype(complex)
        assert np.flatnonzero(_roughness(voltage, 1e-5)[1]).tolist() == [61]
