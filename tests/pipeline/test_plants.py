"""`truth=detailed`, and the estimators with a plant's own controllers and signals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from gridsweep.estimators import build_estimator
from models import initialise, load_case, load_machines
from models.controllers import plant
from models.controllers.families import EXCITERS, FAMILIES
from models.simulation import plant_kernel
from models.simulation import plants as plant_simulation
from models.simulation.plants import PlantSimulation
from pipeline.config.sweep import read_sweep
from pipeline.estimate import LocalEstimator
from pipeline.experiment.systems import build_system
from pipeline.experiment.truths.catalogue import truth_of
from pipeline.store.manifest import read_attributes
from tests.commands import ROOT, load, run
from tests.controllers import SAMPLES, with_controllers

SIX = ROOT / "tests/data/cases/six_bus"
MACHINES = "".join((SIX / "control.dyr").read_text().splitlines(True)[:3])


def gap_from_andes(path, dynamics, branch, *settings):
    """Of the angles relative to their mean, as a root mean square."""
    angles = []
    for kind in ("detailed", "andes"):
        files = f"systems.my_case.path={path}", f"systems.my_case.dynamics={dynamics}"
        words = ["+sweep=my_case", f"truth={kind}", *files, *settings]
        truth = truth_of(experiment := read_sweep(words).variations.at({}))
        system = truth.prepared(build_system("my_case", experiment.systems["my_case"]))
        own = truth.simulate(system, branch, 0).states[:, : len(system.case.machines)]
        angles.append(own - own.mean(axis=1, keepdims=True))
    return np.sqrt(np.mean(np.subtract(*angles) ** 2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "branch", "settings"),
    [
        ("kundur", "7-8:1", ""),
        ("kundur", "7-8:1", "truth.load_kind=current truth.load_spread=0.02"),
        ("npcc", "32-33", "simulation.duration=3"),
        ("wecc179", "77-79:1", "simulation.duration=2"),
    ],
)
def test_the_detailed_truth_follows_andes(andes_cases, monkeypatch, system, branch, settings):
    # The same loads in both: ANDES's keep their current down to 0.1 pu, and ours to 0.5.
    monkeypatch.setitem(plant_simulation._LOAD_LAWS, "current", (1, 0.1))
    assert gap_from_andes(system, "null", branch, *settings.split()) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("model", ["EXDC1", "ESDC1A", "ESST4B", "WSIEG1"])
def test_models_that_have_no_trace_follow_andes(andes_cases, tmp_path, model):
    (tmp_path / "a.dyr").write_text(f"{MACHINES}2 '{model}' 1 {SAMPLES[model]} /\n")
    settings = "simulation.duration=3", "fault.reactance=0.3"
    assert gap_from_andes(SIX / "grid.raw", tmp_path / "a.dyr", "4-5", *settings) < 0.002


@pytest.mark.slow
def test_andes_is_given_what_a_dc_exciters_zeros_stand_for(andes_cases, tmp_path):
    zeros = "0.02 40 0.06 0 0 0 -2 0 0.5 0.05 1 0 2.8 0.08 3.7 0.3"  # V_RMAX and K_E
    (tmp_path / "a.dyr").write_text(f"{MACHINES}2 'ESDC2A' 1 {zeros} /\n")
    settings = "simulation.duration=3", "fault.reactance=0.3"
    assert gap_from_andes(SIX / "grid.raw", tmp_path / "a.dyr", "4-5", *settings) < 0.002


@pytest.mark.parametrize("name", ["ieee39", pytest.param("activsg2000", marks=pytest.mark.slow)])
def test_a_case_that_andes_cannot_start_rests_and_runs(shared, tmp_path, name):
    stem = shared / "cases/psse" / name
    plants = PlantSimulation(
        initialise(load_case(f"{stem}.raw", f"{stem}.dyr")), 1 / 960, "impedance"
    )
    assert np.ptp(plants.advance(plants.point.network, np.ones(3)).states, axis=0).max() < 1e-5
    files = f"systems.my_case.path={stem}.raw", f"systems.my_case.dynamics={stem}.dyr"
    small = "sweep.faults.count=1", "simulation.duration=2", "sweep.filters=[local]"
    text = run("+sweep=my_case", "truth=detailed", *files, *small, f"output={tmp_path}")
    assert "It is not independent" in text and "starts beyond its VRMAX" in text
    assert load(tmp_path, "my_case")["error_index"].sel(state_type="delta").item() < 0.01


@pytest.mark.parametrize("truth", ["detailed", pytest.param("andes", marks=pytest.mark.slow)])
def test_beside_static_exciters_one_pmu_needs_the_cases_controllers(tmp_path, truth):
    exciters = (f"{bus} 'EXST1' 1 0.02 99 -99 1 1 200 0.02 6 -5 0 0 1 /\n" for bus in (1, 2, 3))
    (tmp_path / "a.dyr").write_text(MACHINES + "".join(exciters))
    files = f"systems.my_case.path={SIX}/grid.raw", f"systems.my_case.dynamics={tmp_path}/a.dyr"
    small = "sweep.faults.count=1", "simulation.duration=5", "sweep.filters=[recommended]"
    axis = "+sweep.axes={estimator.controllers:[generic,own]}", "systems.my_case.pmus=1"
    run("+sweep=my_case", f"truth={truth}", *files, *small, *axis, f"output={tmp_path}/out")
    angles = load(tmp_path / "out", "my_case").sel(state_type="delta").squeeze()
    generic, own = angles["error_index"].values
    assert own < min(0.02, generic / 2) and angles["coverage"][1] > 0.9


def disturbed(case, reference_step=0.0):
    """Two seconds at rest, and eight after a trip or a step of the second exciter's reference."""
    plants = PlantSimulation(initialise(case), 1 / 960, "impedance")
    before = plants.advance(network := plants.point.network, np.full(120, 1 / 60))
    row = len(plant.INPUTS) + plant.FIRST_ROW[EXCITERS] + plant.REFERENCE
    plants._plants.memory[0, row, 1] += reference_step
    after = plants.advance(network if reference_step else network.without(4), np.full(480, 1 / 60))
    states, *phasors = map(np.concatenate, zip(before[:3], after[:3], strict=True))
    noise = 0.001 * np.random.default_rng(0).normal(size=(600, 8, 2)) @ [1, 1j]
    return states, np.hstack(phasors) + noise


@pytest.mark.parametrize("name", ["local", "recommended"])
@pytest.mark.parametrize("surprise", ["a step of the reference", "another exciter"])
def test_a_wrong_controller_does_not_mislead(name, surprise):
    stated = with_controllers("EXST1", "TGOV1")
    is_step = surprise.startswith("a step")
    real = stated if is_step else with_controllers("IEEET1", "HYGOV")
    states, phasors = disturbed(real, 0.03 * is_step)
    first, channels = 0 if is_step else 120, [f"{k}_{q}" for q in "vi" for k in (1, 2, 3, 4)]
    settings = f"event.branch={'none' if is_step else '7-8:1'}", "pmu.noise_std=0.001"
    estimator = build_estimator(
        stated, channels, name, *settings, "estimator.parameter_uncertainty=0"
    )
    found = estimator.run(phasors[first:]).estimates
    for label, row, most in (
        ("delta_2", plant_kernel.DELTA, 0.003),
        ("efd_2", plant_kernel.EFD, 0.3),
    ):
        at = estimator.state_labels.index(label)
        error = (found.mean[:, at] - states[first:, row, 1])[30:]
        assert np.sqrt(np.mean(error**2)) < most
        assert np.mean(error**2 < 1.96**2 * found.variance[30:, at]) > 0.85


def test_an_estimate_with_a_reversed_field_is_warned_of():
    case, channels = with_controllers("EXST1"), [f"{k}_{q}" for q in "vi" for k in (1, 2, 3, 4)]
    estimator = build_estimator(case, channels, "ekf", "event.branch=none", "pmu.noise_std=0.001")
    found, time = estimator.run(disturbed(case, 0.03)[1][:60]).estimates, np.arange(60) / 60
    estimator.review(time, found)
    assert "half a turn" not in " ".join(estimator.warnings)
    found.mean[30:, estimator.state_labels.index("eq_prime_3")] *= -1
    estimator.review(time, found)
    assert "By 0.50 s, the estimated e_q' is negative at 3. " in " ".join(estimator.warnings)


def test_machines_with_any_mix_of_controllers_share_one_bank():
    case = with_controllers("PSS2A", "ESST4B", "GGOV1")
    others = [c for c in load_case("kundur").controllers if c.machine == 3]
    case = replace(case, controllers=(*case.controllers, *others))
    assert {c.kind for c in case.controllers} == {family.kind for family in FAMILIES}
    states, phasors = disturbed(case)
    errors = []
    for controllers in (case.controllers, ()):
        local = LocalEstimator(case.machines, controllers=controllers, noise_std=0.001)
        means = np.array([local.step(*np.split(frame, 2)).mean for frame in phasors])
        assert not local.restarts and abs(means[60:, :4] - states[60:, 0]).mean() < 0.001
        errors.append(np.std((means[:, 21] - states[:, plant_kernel.EFD, 1])[60:]))
    assert errors[0] < errors[1]


def estimated(folder, table, *settings, status=0):
    table.to_csv(folder / "a.csv", index=False)
    words = "filter=local", f"recording.path={folder}/a.csv", f"output={folder}/out", *settings
    text = run(*words, "overwrite=true", module="pipeline.estimate", status=status)
    return text if status else pd.read_csv(folder / "out/estimates.csv")


def test_a_measured_field_or_speed_is_used_and_a_wrong_one_is_named(tmp_path):
    states, phasors = disturbed(with_controllers("EXST1"))
    table = pd.DataFrame({"time": np.arange(600) / 60})
    for name, phasor in (("2_v", phasors[:, 1]), ("2_i", phasors[:, 5])):
        table[f"{name}r"], table[f"{name}i"] = phasor.real, phasor.imag
    truth = {"efd": states[:, plant_kernel.EFD, 1], "omega": 120 * np.pi + states[:, 1, 1]}
    random, generic = np.random.default_rng(1), ("system=kundur", "estimator.controllers=generic")
    columns = {"2_efd": truth["efd"] + 0.02 * random.normal(size=600)}
    columns["2_speed"] = truth["omega"] / (120 * np.pi) + 1e-5 * random.normal(size=600)
    without = estimated(tmp_path, table, *generic)
    with_them = estimated(tmp_path, table.assign(**columns), *generic, "filter.speed_noise=1e-5")
    for kind, course in truth.items():
        errors = [np.std(found[f"{kind}_2"] - course) for found in (with_them, without)]
        assert errors[0] < errors[1] / 2
    for factor, warns in ((1, False), (2, True)):  # at rest, the field current is E_fd
        estimated(tmp_path, table[:120].assign(**{"2_ifd": factor * truth["efd"][:120]}), *generic)
        warnings = " ".join(read_attributes(tmp_path / "out/results.zarr")["warnings"])
        assert ("contradict the measured 2_ifd" in warnings) == warns
    in_rpm = table.assign(**{"2_speed": 3600})
    assert "'2_speed': its median is 3.6e+03" in estimated(tmp_path, in_rpm, *generic, status=2)


def local_on_openipsl(shared, folder, model):
    """The angle's error and coverage. The figures are those of PowerDynamics.jl's tests."""
    trace = pd.read_csv(shared / f"traces/openipsl/{model}.csv.gz")
    trace = trace.rename(columns=lambda name: name.rpartition(".")[2])
    times = np.arange(500) / 50 - 1e-7
    v, p, q, delta, i_d, i_q = (
        np.interp(times, trace["time"], trace[name])
        for name in ("Vt", "P", "Q", "delta", "id", "iq")
    )
    current = (i_q - 1j * i_d) * np.exp(1j * delta)
    noise = 0.001 * np.random.default_rng(0).normal(size=(2, 500, 2)) @ [1, 1j]
    phasors = np.array([(p + 1j * q) / current.conj(), current]) + noise
    assert abs(abs(phasors[0]) - v).max() < 0.005
    salient = "5 0.07 0.09 4.28 0 1.84 1.75 0.41 0.2 0.12 0.11 0.39"
    round_rotor = "5 0.07 0.9 0.09 4.28 0 1.84 1.75 0.41 0.6 0.2 0.12 0.11 0.39"
    (folder / "a.dyr").write_text(f"2 '{model}' 1 {salient if 'SA' in model else round_rotor} /")
    machine = replace(load_case(SIX / "grid.raw", folder / "a.dyr").machines[0], mva=100.0, ra=0.0)
    local = LocalEstimator([machine], frequency=50, frame_rate=50, noise_std=0.001)
    found = np.array([[own[0] for own in local.step(*frame[:, None])[:2]] for frame in phasors.T])
    error = found[:, 0] - delta
    return np.sqrt(np.mean(error**2)), np.mean(error**2 < 1.96**2 * found[:, 1])


@pytest.mark.parametrize("model", ["GENROU", "GENROE", "GENSAL", "GENSAE"])
def test_local_on_openipsls_machines(shared, tmp_path, model):
    error, covered = local_on_openipsl(shared, tmp_path, model)
    # In the fault, a salient pole's q-axis current dies away between two frames.
    assert error < (0.003 if "SA" in model else 0.001) and covered > 0.9


def local_on_mostar(shared):
    """E_fd's mean distance from the measured one, which it is not given, and its coverage."""
    folder = shared / "recordings/mostar"
    test = pd.read_csv(folder / "reference.csv")
    times = np.arange(0, test["time"].max(), 0.02)
    p, q, efd, v = (
        np.interp(times, test["time"], test[name]) for name in ("P", "Q", "EFD", "ETERM")
    )
    machines = load_machines(folder / "machine.csv", 30, 50).machines
    local = LocalEstimator(
        machines, base_mva=30, frequency=50, frame_rate=50, parameter_uncertainty=0.05
    )
    steps = (local.step([own], [power / own]) for own, power in zip(v, p - 1j * q, strict=True))
    mean, variance = np.array([(step.mean[-1], step.variance[-1]) for step in steps]).T
    return abs(mean - efd).mean(), np.mean((mean - efd) ** 2 < 1.96**2 * variance)


def test_local_on_mostars_field_test(shared):
    distance, covered = local_on_mostar(shared)
    assert distance < 0.06 and covered > 0.95


@pytest.mark.slow
def test_with_two_pmus_the_inverters_models_beat_unknown_injections(shared, tmp_path):
    stem = shared / "cases/dynamic/ren14"
    case = f"systems.my_case.path={stem}.raw", f"systems.my_case.dynamics={stem}.dyr"
    world = "world=realistic", "truth=detailed", "systems.my_case.pmus=2"
    size = "sweep.faults.count=8", "simulation.duration=6"
    both = "+sweep.axes={estimator.inverters:[model,injection]}", "sweep.filters=[recommended]"
    run("+sweep=my_case", *case, *world, *size, *both, f"output={tmp_path}", "report=false")
    angles = load(tmp_path, "my_case").sel(state_type="delta").mean(["fault", "filter", "seed"])
    modelled, unknown = angles["error_index"].values
    assert modelled < unknown / 2
    assert angles["coverage"].values[0] > 0.85
