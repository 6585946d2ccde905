"""`local` on inverters and on units that share a PMU, against our simulation of the whole grid."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.plant_grid import another_day, plant_case, simulate, with_noise, write_record
from gridsweep.estimators import build_estimator
from models import format_case
from pipeline.store.reading import open_results
from tests.commands import run
from textfiles.errors import InputError

CASE = plant_case()
NOISE = 0.0005


@cache
def recorded(seed=0):
    random = np.random.default_rng(seed)
    return with_noise(simulate(another_day(CASE, random), 6, (7, 0.01)), NOISE, random)


def estimated(phasors, case=CASE, name="local"):
    """Return the estimator, its run, and each state's mean and standard deviation."""
    estimator = build_estimator(case, [*phasors], name, frame_rate=30)
    result = estimator.run(np.column_stack([*phasors.values()]))
    mean, spread = result.estimates.mean.T, np.sqrt(result.estimates.variance.T)
    labels = estimator.state_labels
    return estimator, result, dict(zip(labels, zip(mean, spread, strict=True), strict=True))


def only(record, *names):
    return {name: record.phasors[name].copy() for name in names}


def errors(record, states, label):
    return (states[label][0] - record.states[label])[30:]


def coverage(record, states, label):
    return np.mean(abs(errors(record, states, label)) <= 1.96 * states[label][1][30:])


@pytest.mark.parametrize("seeds", [[0], pytest.param(range(30, 40), marks=pytest.mark.slow)])
def test_the_bands_hold_on_a_day_whose_dispatch_is_not_the_cases(seeds):
    covered = []
    for seed in seeds:
        record = recorded(seed)
        _, result, states = estimated(record.phasors)
        assert result.restarts == 0 and not result.estimates.suspect.any()
        scored = [label for label in record.states if "limited" not in label]
        covered.append([coverage(record, states, label) for label in scored])
        for machine in CASE.machines:
            swing = np.std(record.states[f"omega_{machine.number}"])
            assert np.std(errors(record, states, f"omega_{machine.number}")) < swing / 5
    assert np.mean(covered) > 0.9


def test_what_only_the_sum_shows_stays_in_doubt_but_the_sum_does_not():
    record = recorded()
    estimator, _, states = estimated(only(record, "9_v", "9-3_i"))
    assert estimator.units_by_site == {"3": [3, 8]}
    assert "only the sum of several units at bus 3 (3, 8)" in estimator.findings[0]
    weights = np.array([2, 1]) / 3
    total = weights @ [errors(record, states, label) for label in ("tm_3", "tm_8")]
    places = np.array([estimator.state_labels.index(label) for label in ("tm_3", "tm_8")])
    assert (
        abs(total).max() < 0.03 and np.sqrt(weights @ estimator.covariance(places) @ weights) < 0.02
    )
    assert states["tm_8"][1].min() > 0.15


def test_a_lone_inverters_commands_and_its_time_at_a_limit():
    record = recorded()
    estimator, result, states = estimated(only(record, "6_v", "6-11_i"))
    assert estimator.state_labels == ["ip_5", "iq_5", "limited_5"]
    for label in ("ip_5", "iq_5"):
        assert np.std(errors(record, states, label)) < 0.05 * np.ptp(record.states[label])
    assert record.states["limited_5"].sum() >= 2
    assert abs(errors(record, states, "limited_5")).sum() <= 1
    estimator.review(record.time, result.estimates)
    assert any("at a current limit" in text and "11 (" in text for text in estimator.findings)


@pytest.mark.parametrize("channel", ["10_v", "10-4_i"])
def test_a_bad_sample_is_left_out(channel):
    record = recorded()
    phasors = only(record, "10_v", "10-4_i")
    clean = estimated(phasors)[2]
    phasors[channel][150] *= 1.3
    _, result, states = estimated(phasors)
    assert np.flatnonzero(result.estimates.suspect.any(axis=1)).tolist() == [150]
    assert abs(states["omega_4"][0] - clean["omega_4"][0]).max() < 0.05


def test_a_bad_first_frame_is_taken_back():
    record = recorded()
    phasors = only(record, "10_v", "10-4_i")
    clean = estimated(phasors)[2]
    phasors["10_v"][0] *= 0.7 + 0.4j
    _, result, states = estimated(phasors)
    assert result.restarts == 0
    assert abs(states["delta_4"][0] - clean["delta_4"][0])[30:].max() < 0.02


@pytest.mark.parametrize(("lost", "restarts"), [(4, 0), (25, 1)])
@pytest.mark.parametrize("channels", [["9_v"], ["9_v", "9-3_i"]])
def test_a_short_gap_is_bridged_and_after_a_long_one_it_starts_again(channels, lost, restarts):
    record = recorded()
    phasors = only(record, "9_v", "9-3_i")
    for channel in channels:
        phasors[channel][90 : 90 + lost] = np.nan
    _, result, states = estimated(phasors)
    assert result.restarts == restarts
    assert np.isnan(states["delta_3"][0][90 + lost - 1]) == bool(restarts)
    for label in ("delta_3", "omega_3"):
        error, spread = (states[label][0] - record.states[label])[90:], states[label][1][90:]
        assert np.mean(abs(error) > 3 * spread) < 0.05


def test_off_nominal_frequency_only_turns_the_angles():
    record = recorded()
    phasors = only(record, "9_v", "9-3_i")
    clean = estimated(phasors)[2]
    turning = 1.2 * record.time + 2
    states = estimated({name: z * np.exp(1j * turning) for name, z in phasors.items()})[2]
    assert abs(states["delta_3"][0] - clean["delta_3"][0] - turning)[45:].max() < 0.02
    assert abs(states["omega_3"][0] - clean["omega_3"][0] - 1.2)[45:].max() < 0.05


def test_a_plant_with_a_generator_that_has_no_model_is_refused_and_not_taken_for_its_machine():
    with pytest.raises(InputError, match="since a generator at bus 4 has no model here: 4"):
        estimated(only(recorded(), "10_v", "10-4_i"), replace(CASE, inverters=()))


def test_a_grid_wide_filter_passes_over_an_inverters_own_current():
    names = ["1_v", "1_i", "11_v", "11_i"]
    estimator = build_estimator(CASE, names, "recommended", frame_rate=30)
    assert estimator.channels.names(CASE) == names[:3]
    assert "inverters' own phasors, which only local uses: 1" in estimator.findings


@pytest.mark.parametrize("report", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_command_takes_the_plants_with_no_map(tmp_path, report):
    (tmp_path / "grid.case").write_text(format_case(CASE))
    write_record(tmp_path / "a.csv", recorded())
    files = f"system.path={tmp_path}/grid.case", f"recording.path={tmp_path}/a.csv"
    output = f"output={tmp_path}/out"
    said = run("filter=local", *files, output, module="pipeline.estimate", page=report)
    assert "local estimated 6 machines and 4 inverters" in said
    results = open_results(tmp_path / "out")
    assert results.attrs["plants"]["2"] == [2, 9, 10]
    assert results["machine"].values.tolist() == [1, 2, 3, 4, 5, 7]
    header = (tmp_path / "out/estimates.csv").read_text().partition("\n")[0].split(",")
    assert header[1:7] == [f"delta_{n}" for n in (1, 2, 9, 3, 8, 4)] and header[-1] == "limited_7"
