"""Validation and calibration of plants with several units or an inverter, on simulated faults."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.plant_calibration import with_truth
from benchmarks.plant_grid import another_day, plant_case, simulate, with_noise, write_record
from gridsweep import calibration, recordings

CASE = plant_case()
DAY = another_day(CASE, np.random.default_rng(0))


@cache
def simulated(bus, reactance, rate):
    return simulate(DAY, 8, (bus, reactance), rate=rate)


def recorded(folder, record, case):
    noisy = with_noise(record, 0.0002, np.random.default_rng(0))
    return recordings.read_recording(write_record(folder / "a.csv", noisy), case)


def with_figure(case, number, model, **changes):
    def changed(control):
        figures = tuple((dict(control.figures) | changes).items())
        return replace(control, figures=figures) if control.model == model else control

    inverters = [
        replace(unit, controls=tuple(map(changed, unit.controls)))
        if unit.number == number
        else unit
        for unit in case.inverters
    ]
    return replace(case, inverters=tuple(inverters))


@pytest.mark.slow
def test_right_models_pass_on_another_days_dispatch_which_is_found(tmp_path):
    found = calibration.calibrate(CASE, recorded(tmp_path, simulated(8, 0.02, 60), CASE))
    assert set(found.validation["verdict"]) == {"passes"} and len(found.validation) == 6
    true = {(u.bus, DAY.unit_id(k)): u.p * DAY.base_mva for k, u in enumerate(DAY.units)}
    shared = found.units[found.units["p_std"] > 0]
    errors = shared["p"] - [true[key] for key in zip(shared["bus"], shared["unit"], strict=True)]
    assert len(shared) == 7 and (abs(errors) < 3 * shared["p_std"]).all()


def test_two_like_machines_mean_inertia_is_determined_and_neither_ones_own(tmp_path):
    third = CASE.machines[2]
    twin = replace(CASE.machines[4], h=third.h, xq=third.xq)
    true = replace(CASE, machines=(*CASE.machines[:4], twin, CASE.machines[5]))
    machines = [replace(m, h=m.h * 1.2) if m.number == 3 else m for m in true.machines]
    stated = replace(true, machines=tuple(machines))
    events = recorded(tmp_path, simulate(true, 6, (8, 0.03)), stated)
    found = calibration.calibrate(stated, events, machines=[3])
    inertias = with_truth(true, found.parameters).query("parameter == 'H'")
    assert len(inertias) == 2 and not inertias["determined"].any()
    mean = found.means.set_index("parameter").loc["H"]
    assert mean["determined"] and mean["low"] < third.h < mean["high"] < mean["stated"]


def test_an_inverters_wrong_flag_fails_where_the_frames_resolve_the_fault(tmp_path):
    case = with_figure(CASE, 5, "REECB1", KQV=0.0)
    events = recorded(tmp_path, simulated(7, 0.02, 120), case)
    assert calibration.validate(case, events, machines=[11])["verdict"].tolist() == ["fails"]


@pytest.mark.slow
def test_a_fault_that_a_resampling_stretched_is_left_out_and_that_is_said(tmp_path):
    record = simulated(5, 0.02, 30)
    phasors = {name: values.copy() for name, values in record.phasors.items()}
    for values in phasors.values():
        values[60] = values[61]
    events = recorded(tmp_path, record._replace(phasors=phasors), CASE)
    rows = calibration.validate(CASE, events, machines=[1])
    assert rows["verdict"].tolist() == ["passes"]
    assert "At bus 1, only the time after a fault is judged" in rows.attrs["summary"]
