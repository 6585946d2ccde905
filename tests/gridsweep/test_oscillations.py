"""Forced oscillations, in closed forms and in our simulation of the plants' grid."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from benchmarks.plant_calibration import all_wrong
from benchmarks.plant_grid import Forcing, plant_case, simulate, with_noise, write_record
from gridsweep import calibration, recordings
from gridsweep.estimators import build_estimator
from gridsweep.oscillations.energy import energy_flow
from gridsweep.oscillations.examination import examine
from gridsweep.oscillations.oscillation import Cause
from gridsweep.oscillations.tones import Demodulator, lasting_tones
from models import load_case
from models.plants.layout import PlantLayout
from models.playback.model import PlantModel
from models.playback.parameters import PlantParameters
from models.playback.plain import PlainPlayback
from models.playback.terminals import Signals, Terminals
from pipeline.estimate.live.oscillations import OscillationWatch, load_playback
from tests.inverters import following, inverter

CASE = plant_case()
PERIOD = 1 / 30
TIME = np.arange(1800) * PERIOD
GOVERNOR = Forcing(1, "active", 0.55, 0.03, 12)


def tones_of(signal):
    noisy = signal[:, None] + 0.02 * np.random.default_rng(0).standard_normal((len(signal), 1))
    return lasting_tones(noisy, PERIOD, 0.02)


@pytest.mark.parametrize("hertz", [0.17, 0.301, 1.19, 5.2])
@pytest.mark.parametrize("shape", [np.sin, lambda x: np.sign(np.sin(x)) * np.pi / 4])
def test_a_sine_or_a_square_wave_is_one_tone_with_its_frequency_onset_and_size(hertz, shape):
    fine = np.arange(len(TIME) * 20) * PERIOD / 20
    signal = (shape(2 * np.pi * hertz * fine) * (fine > 20)).reshape(-1, 20).mean(axis=1)
    tone, *others = tones_of(signal)
    assert tone.frequency == pytest.approx(hertz, abs=0.003)
    assert tone.frames.start * PERIOD == pytest.approx(20, abs=max(0.3 / hertz, 0.2))
    assert tone.size == pytest.approx(np.sinc(hertz * PERIOD), rel=0.05)
    assert all(other.size < 0.2 for other in others) if hertz > 5 else not others  # aliases


def test_noise_a_ramp_and_a_ringdown_are_no_tones():
    ringdown = np.sin(2 * np.pi * 0.7 * TIME) * np.exp(-0.2 * abs(TIME - 10)) * (TIME > 10)
    assert tones_of(0 * TIME) == tones_of(0.05 * TIME) == tones_of(ringdown) == []


def test_the_energy_flow_is_the_slope_of_its_integral():
    angle, rise = 0.02 * np.sin(4 * TIME), 0.01 * np.sin(4 * TIME + 1)
    p, q = 0.3 * np.sin(4 * TIME + 0.7), 0.1 * np.sin(4 * TIME - 2)
    integral = np.cumsum(p * np.gradient(angle) + q * np.gradient(rise))
    demodulator = Demodulator(2 / np.pi, PERIOD)
    envelopes = (demodulator.envelope(np.column_stack(pair)) for pair in ((p, q), (angle, rise)))
    flow = np.nanmedian(energy_flow(*envelopes, 2 / np.pi))
    assert flow == pytest.approx(np.polyfit(TIME, integral, 1)[0], rel=0.01)


@cache
def simulated(*forcings):
    return with_noise(simulate(CASE, 33, (7, 0.05), forcings), 0.0002, np.random.default_rng(0))


def recording(folder, case, *forcings):
    return recordings.read_recording(write_record(folder / "a.csv", simulated(*forcings)), case)


def slowly(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("forcing", "bus", "enters_by"),
    [
        (GOVERNOR, "1", "governor"),
        slowly(Forcing(1, "reactive", 0.7, 0.03, 12), "1", "exciter"),
        slowly(Forcing(8, "active", 1.3, 0.2, 12), "3", "governor"),
        slowly(Forcing(3, "reactive", 0.4, 0.02, 12), "3", "exciter"),
        slowly(Forcing(9, "active", 0.9, 0.1, 12), "2", "governor"),
        slowly(Forcing(5, "active", 0.8, 0.1, 12), "11", "active control"),
        slowly(Forcing(5, "reactive", 0.6, 0.01, 12), "11", "reactive control"),
        slowly(Forcing(7, "active", 2.0, 0.1, 12), "12", "active control"),
    ],
)
def test_local_names_the_source_alone_though_every_figure_is_off(tmp_path, forcing, bus, enters_by):
    case = all_wrong(CASE, 0.05, np.random.default_rng(1))
    events = recording(tmp_path, case, forcing)
    found = build_estimator(case, events, "local").run(events).to_dataset().attrs["oscillations"]
    (forced,) = (one for one in found if one["cause"] == "forced")
    assert (forced["site"], forced["enters_by"]) == (bus, enters_by)
    assert forced["frequency"] == pytest.approx(forcing.hertz, abs=0.01)
    assert forced["began"] == pytest.approx(12, abs=1)


def test_validate_gives_its_size_and_calibrate_changes_nothing_there(tmp_path):
    events = recording(tmp_path, CASE, GOVERNOR)
    rows = calibration.validate(CASE, events, machines=[1, 3]).set_index("bus")
    assert rows["verdict"].to_dict() == {1: "forced", 3: "passes"}
    # TGOV1 takes the set point through (1 + 2.1 s) / ((1 + 0.49 s) (1 + 7 s)).
    s = 2j * np.pi * GOVERNOR.hertz
    size = GOVERNOR.amplitude * 900 * abs((1 + 2.1 * s) / (1 + 0.49 * s) / (1 + 7 * s))
    assert rows.loc[1, "forced_size"] == pytest.approx(size, rel=0.05)
    assert rows.loc[1, "forced_hz"] == pytest.approx(0.55, abs=0.005)
    assert rows.loc[1, "energy_flow"] > 0 > rows.loc[3, "energy_flow"]
    wrong = all_wrong(CASE, 0.1, np.random.default_rng(0))
    assert not calibration.calibrate(wrong, events, machines=[1]).parameters["determined"].any()


def test_a_neighbour_whose_model_is_wrong_is_not_called_forced(tmp_path):
    machines = [replace(m, h=m.h * 1.5) if m.bus == 3 else m for m in CASE.machines]
    case = replace(CASE, machines=tuple(machines))
    rows = calibration.validate(case, recording(tmp_path, case, GOVERNOR), machines=[3])
    assert set(rows["verdict"]) == {"fails"} and rows["unexplained"].max() > 0.1
    assert any("is not forced here" in note for note in rows.attrs["notes"])


def test_a_live_run_tells_of_it_once_and_soon():
    record = simulated(GOVERNOR)
    load_playback(CASE)
    estimator = build_estimator(CASE, ["5_v", "5-1_i"], "local", frame_rate=30)
    watch = OscillationWatch(estimator)
    told = []
    for time, *phasors in zip(record.time, *map(record.phasors.get, ["5_v", "5-1_i"]), strict=True):
        watch.add(time, *estimator.step(phasors))
        told += [(time, news) for news in watch.news()]
    ((time, news),) = told
    assert time < 31 and "at bus 1, the governor forces an oscillation of 0.55" in news


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "sources"),
    [(2, {2634: 1.19}), (4, {}), (7, {2634: 0.38}), (8, {6333: 0.61}), (12, {6335: 0.37})],
)
def test_the_contests_sources_are_named_and_its_other_plants_do_not_fail(shared, number, sources):
    case = load_case(shared / "cases/psse/wecc240.raw", shared / "cases/psse/wecc240.dyr")
    events = recordings.read_recording(shared / f"recordings/contest/case{number}", case)
    rows = calibration.validate(case, events)
    forced = rows[rows["verdict"] == "forced"].set_index("bus")["forced_hz"].to_dict()
    assert forced == pytest.approx(sources, abs=0.01)
    assert set(rows["verdict"]) <= {"forced", "passes", "too mild"}


@pytest.mark.slow
def test_a_control_that_is_unstable_in_the_model_too_is_neither_forced_nor_wrong(tmp_path):
    """With this gain, the solar plant's loop of reactive power has a limit cycle near 6 Hz."""
    changes = {"REFFLAG": 0, "KP": 18, "TFLTR": 0.02, "TFV": 0.05, "EMAX": 0.1, "EMIN": -0.1}
    models = following(plant=changes, TIQ=0.02)
    solar = replace(CASE.inverters[0], controls=inverter(models, number=5).controls)
    case = replace(CASE, inverters=(solar, *CASE.inverters[1:]))
    record = with_noise(simulate(case, 12, (7, 0.05), rate=60), 0.0005, np.random.default_rng(0))
    events = recordings.read_recording(write_record(tmp_path / "a.csv", record), case)
    rows = calibration.validate(case, events, machines=[11])
    assert set(rows["verdict"]) == {"passes"}
    assert any("its own controls keep up an oscillation of 6" in n for n in rows.attrs["notes"])


def test_a_playback_that_rings_with_the_voltages_noise_is_no_oscillation_of_the_plant():
    """A classical machine of NPCC has 0.02 pu and next to no damping. It answers a small swing."""
    npcc = load_case("npcc")
    layout = PlantLayout.of(npcc, (npcc.find_machine(53, ""),))
    model = PlantModel(PlantParameters(layout), npcc.frequency)
    time = np.arange(900) / 60
    for seed in range(12):
        noise = [1, 1j] @ np.random.default_rng(seed).normal(0, 0.001, (2, 2, len(time)))
        voltage = np.exp(0.002j * np.sin(2 * np.pi * 2.1 * time) * np.minimum(time / 5, 1))
        exact = Terminals(voltage, voltage, np.full(len(time), np.nan), 1 / 60, 2)
        power = PlainPlayback(model, Signals(exact, model.reactance, False)).powers()[:, 0]
        noisy = replace(
            exact, voltage=voltage + noise[0], current=(power / voltage).conj() + noise[1]
        )
        assert {found.cause for found in examine(model, noisy)} == {Cause.answers}
