"""Sweeps on truths that are not the filters' own model."""

import numpy as np
import pandas as pd
import pytest

from models.dynamics.detailed import DetailedModel
from models.dynamics.detailed_point import detailed_point
from models.pmus.errors import p_class_window
from models.simulation.trajectories import simulate
from pipeline.config.sweep import read_sweep
from pipeline.experiment.systems import build_system
from pipeline.experiment.truths.andes.guide import Guide
from pipeline.experiment.truths.catalogue import truth_of
from pipeline.experiment.truths.event import NoTruth
from tests.commands import ROOT, SMALL, load, run

MADE = ROOT / "tests/data/cases"
KUNDUR = [
    "+sweep=wscc_faults",
    "sweep.systems=[kundur]",
    "truth=andes",
    "sweep.faults.branches=[7-8:1]",
]


@pytest.mark.slow
def test_andes_simulates_a_fault_once_for_every_seed_filter_and_pmu(andes_cases, tmp_path):
    command = [
        *KUNDUR,
        "simulation.duration=2",
        "sweep.filters=[recommended,sr_ukf,local]",
        f"output={tmp_path}",
    ]
    text = run("-m", *command, "pmu.noise_std=0.01,0.001")
    assert "1 faults to simulate" in text and "ANDES" in text
    assert "to simulate" not in run("-m", *command, "pmu.noise_std=0.01,0.001", "sweep.seeds=2")
    results = load(tmp_path, "kundur").squeeze()
    assert (results["status"] == 1).all() and results["bound_index"].isnull().all()
    np.testing.assert_array_equal(*results["truth"].values)
    angles = results.sel(state_type="delta", filter=["recommended", "local"])
    assert angles["error_index"].max() < 0.01 and angles["coverage"].min() > 0.9
    assert {"coverage", "mean_at_pmus"} <= set(pd.read_csv(tmp_path / "summary.csv"))

    from tests.andes_runs import fault_run

    files = andes_cases / "kundur/kundur.raw", andes_cases / "kundur/kundur_full.dyr"
    system, sample = fault_run(*files, (7, 8), 0.01, 2)
    theirs = sample(system.GENROU.delta, results["time"].values)
    np.testing.assert_allclose(results["truth"].values[0, 0, :, :4], theirs, atol=2e-3)


@pytest.mark.slow
def test_loads_of_another_level_and_kind_are_axes(andes_cases, tmp_path):
    axes = ["truth.load_kind=impedance,current", "truth.load_spread=0,0.05"]
    run(
        "-m",
        *KUNDUR,
        *axes,
        "fault.reactance=0.1",
        "simulation.duration=0.2",
        "sweep.filters=[ekf]",
        f"output={tmp_path}",
    )
    last = load(tmp_path, "kundur")["truth"].squeeze().isel(time=-1, state=0)
    assert len(np.unique(last.values.round(4))) == 4 and np.isfinite(last).all()


@pytest.mark.slow
def test_what_andes_drops_or_cannot_start_is_named_and_the_rest_goes_on(andes_cases, tmp_path):
    dyr = (andes_cases / "kundur/kundur_full.dyr").read_text()
    (tmp_path / "spare.dyr").write_text(dyr + "1 'NOSUCH' 1 1.0 /\n")
    no_dampers = "1 'GENROE' 1 8 0 0.4 0 6.5 0 1.8 1.7 0.3 0.55 0.25 0.06 0 0 /\n"
    (tmp_path / "lost.dyr").write_text(no_dampers + dyr[dyr.index("2 'GENROU'") :])
    files = [f"systems.my_case.path={andes_cases}/kundur/kundur.raw", "truth=andes"]
    files.append(f"systems.my_case.dynamics={tmp_path}/spare.dyr,{tmp_path}/lost.dyr")
    small = ["sweep.faults.branches=[7-8:1]", "simulation.duration=0.2", "sweep.filters=[ekf]"]
    text = run("-m", "+sweep=my_case", *files, *small, f"output={tmp_path}/out")
    results = load(tmp_path / "out", "my_case").squeeze()
    assert results["status"].values.tolist() == [1, 5]
    assert "NOSUCH" in results["truth_notes"].values[0] and "no truth for 7-8:1" in text


def simulated(path, dynamics, branch, duration=0.1):
    from tests import andes_runs

    settings = "fault.kind=loss_of_line", f"simulation.duration={duration}"
    return andes_runs.simulated(path, dynamics, branch, *settings)


@pytest.mark.parametrize(
    ("path", "dynamics", "branch", "notes"),
    [
        ("dc_line.raw", "stale_unit.dyr", "3-4:1", []),
        ("rev34_correction_table.raw", "gentpju1.dyr", "3-4:1", ["GENTPJU1 as GENROU"]),
        ("slack_no_generator.raw", "only2.dyr", "3-4:1", []),
        (
            ROOT / "examples/grid.raw",
            ROOT / "examples/grid.dyr",
            "2-3:1",
            ["drops REGCA1 of unit C", "drops WHATEVER", "GENSAL as GENROU", "negative loads: 1"],
        ),
    ],
)
def test_andes_rests_at_our_power_flow_on_files_that_it_cannot_read(
    andes_cases, path, dynamics, branch, notes
):
    system, event = simulated(MADE / path, MADE / dynamics, branch)
    at_rest = event.voltage[event.lead // 2], event.current[event.lead // 2]
    np.testing.assert_allclose(at_rest, system.point.terminal_phasors(), atol=1e-5)
    assert len(event.notes) == len(notes) and all(map(str.__contains__, event.notes, notes))


# ANDES takes the level of saturation from both axes' flux, so only the rest is then the same.
@pytest.mark.parametrize(("saturation", "compared"), [("0 0", slice(None)), ("0.1 0.4", slice(1))])
def test_a_salient_pole_is_one_in_andes_too(andes_cases, tmp_path, saturation, compared):
    salient = f"4 'GENSAL' A 5 0.04 0.08 3 1 1.1 0.7 0.3 0.2 0.15 {saturation} /"
    (tmp_path / "grid.dyr").write_text(f"1 'GENCLS' 1 5 0 /\n{salient}")
    system, event = simulated(ROOT / "examples/grid.raw", tmp_path / "grid.dyr", "2-3:1", 1)
    point, tripped = detailed_point(system.point), system.case.find_branch("2-3:1", "")[0]
    model = DetailedModel(point, point.admittance(tripped), period=0.01, substeps=4)
    ours = simulate(model, model.equilibrium, np.zeros((100, len(model.equilibrium))))[:, :6]
    assert np.ptp(ours[:, 1] - ours[:, 0]) > 0.01
    np.testing.assert_allclose(event.states[event.lead :][compared], ours[compared], atol=1e-3)


def test_a_lines_end_shunts_trip_with_it_and_what_has_nothing_to_act_on_is_dropped(
    andes_cases, tmp_path
):
    raw = (ROOT / "examples/grid.raw").read_text()
    line = "2,3,'1',0.01,0.08,0.1,0,0,0,"
    (tmp_path / "grid.raw").write_text(raw.replace(f"{line}0,0,0,0,1", f"{line}0.02,-0.3,0,0.1,1"))
    stabiliser = f"1 'IEEEST' 1 {'1 ' * 19}/"
    (tmp_path / "grid.dyr").write_text(f"1 'GENCLS' 1 5 0 /\n4 'GENCLS' A 4 0 /\n{stabiliser}")
    system, event = simulated(tmp_path / "grid.raw", tmp_path / "grid.dyr", "2-3:1")
    point, tripped = system.point, system.case.find_branch("2-3:1", "")[0]
    after = point.admittance(tripped) @ (point.eq_prime * np.exp(1j * point.delta))
    np.testing.assert_allclose(event.current[event.lead], after, atol=1e-4)
    assert system.case.branches[tripped].b_from == -0.3
    assert "no field winding: 1 (IEEEST of unit 1 at bus 1" in system.case.notes[-1]


def on_wecc(branch):
    experiment = read_sweep(["+sweep=wecc_detailed", "simulation.duration=0.1"]).variations.at({})
    own = experiment.systems["wecc179"]
    truth = truth_of(experiment)
    return truth.simulate(truth.prepared(build_system("wecc179", own)), branch, 0)


@pytest.mark.parametrize("branch", ["88-89", "119-120"])
@pytest.mark.slow
def test_a_fault_that_andes_alone_would_never_clear_or_never_start_runs(andes_cases, branch):
    event = on_wecc(branch)
    during, after = (abs(event.voltage[0]) - abs(event.voltage[k]) for k in (event.lead - 3, -1))
    assert abs(after).max() < during.max() / 3


@pytest.mark.slow
def test_a_bus_that_andes_holds_at_zero_volts_is_no_truth(andes_cases, monkeypatch):
    monkeypatch.setattr(Guide, "_guess", lambda _: None)
    with pytest.raises(NoTruth, match="holds bus 89 at zero volts"):
        on_wecc("88-89")


def test_events_from_files_get_noise_by_seed_and_no_filter_sees_their_truth(tmp_path):
    run(
        *SMALL,
        "sweep.filters=[ekf]",
        "pmu.noise_std=1e-9",
        "systems.wscc.pmus=all",
        f"output={tmp_path}/made",
    )
    truth = load(tmp_path / "made")["truth"].sel(fault="8-9", seed=0).to_pandas()
    found = {}
    for name, offset in (("true", 0), ("false", 0.1)):
        (events := tmp_path / name).mkdir()
        run(tmp_path / "made", events / "8-9_pmu.csv", "fault=8-9", module="pipeline.export")
        (truth + offset).to_csv(events / "8-9_truth.csv")
        filters = "sweep.filters=[recommended,ukf_modified,local]"
        files = ["truth=files", f"truth.path={events}", "systems.wscc.pmus=all"]
        run("+sweep=wscc_faults", *files, filters, "sweep.seeds=2", f"output={events}/out")
        found[name] = load(events / "out").squeeze()
    np.testing.assert_array_equal(found["true"]["estimate"], found["false"]["estimate"])
    np.testing.assert_allclose(found["true"]["truth"][0, :, :3], truth.values[:, :3], atol=1e-9)
    assert float(found["true"]["measurement"].diff("seed").std()) == pytest.approx(0.0141, rel=0.1)


@pytest.mark.slow
def test_the_files_set_the_duration_unless_the_user_does(tmp_path):
    long = ["simulation.duration=11", "sweep.faults.count=1", "sweep.filters=[ekf]"]
    run(*SMALL, *long, f"output={tmp_path}/made")
    run(tmp_path / "made", tmp_path / "8-9_pmu.csv", "fault=8-9", module="pipeline.export")
    load(tmp_path / "made")["truth"].squeeze().to_pandas().to_csv(tmp_path / "8-9_truth.csv")
    command = ["+sweep=wscc_faults", "truth=files", f"truth.path={tmp_path}", "sweep.filters=[ekf]"]
    for name, more, end in (("whole", [], 11), ("cut", ["simulation.duration=10"], 10)):
        run(*command, *more, f"output={tmp_path / name}")
        assert load(tmp_path / name)["time"][-1] == end
    # So the releases left such a store.
    assert "0 to run" in run(*command, f"output={tmp_path}/cut")


@pytest.mark.slow
def test_psses_events(shared, tmp_path):
    folder = shared / "recordings/psse"
    system = [
        f"systems.my_case.path={folder}/FourBusMulti.raw",
        f"systems.my_case.dynamics={folder}/FourBus_multigen.dyr",
    ]
    files = ["truth=files", f"truth.path={folder}", "truth.events.line_trip.branch=101-103"]
    text = run(
        "+sweep=my_case", *system, *files, "sweep.filters=[recommended,local]", f"output={tmp_path}"
    )
    angles = load(tmp_path, "my_case").squeeze().sel(state_type="delta")
    assert angles["error_index"].sel(fault="line_trip").max() < 0.007
    assert angles["error_index"].sel(fault="gen_trip", filter="recommended") < 0.01
    assert angles["coverage"].min() > 0.9 and "must find the event" in text
    found = load(tmp_path, "my_case")["found_event"].sel(fault="gen_trip", filter="recommended")
    assert "Before the first frame: the load or generation at bus 102" in found.item()


def test_a_real_pmus_errors(tmp_path):
    axes = ["pmu.gain_error=0,0.02", "pmu.phase_error=0,0.02", "pmu.magnitude_noise=0,0.01"]
    quiet = [
        "pmu.noise_std=1e-9",
        "simulation.duration=5",
        "sweep.faults.count=1",
        "sweep.filters=[ekf]",
    ]
    run("-m", *SMALL, *axes, *quiet, f"output={tmp_path}")
    measured = load(tmp_path)["measurement"].squeeze()
    measured = measured.transpose(
        "pmu.gain_error", "pmu.phase_error", "pmu.magnitude_noise", ...
    ).values
    phasors = np.moveaxis(measured[..., ::2] + 1j * measured[..., 1::2], -1, 0)  # of one PMU
    ratios = phasors / phasors[:, :1, :1, :1]
    gain, phase, noise = ratios[:, 1, 0, 0], ratios[:, 0, 1, 0], ratios[:, 0, 0, 1]
    assert abs(gain.imag).max() < 1e-6 > gain.std(axis=1).max() and abs(gain - 1).min() > 1e-4
    assert (
        abs(abs(phase) - 1).max() < 1e-6 > phase.std(axis=1).max() and abs(phase - 1).min() > 1e-4
    )
    np.testing.assert_allclose(noise.real.std(axis=1), 0.01, rtol=0.15)


def test_the_p_class_window_keeps_a_ramp_and_spreads_a_step_over_two_cycles():
    ramp = np.arange(41.0)[:, None] + 0j
    np.testing.assert_allclose(p_class_window(ramp, 8)[8:-8], ramp[8:-8])
    step = p_class_window((ramp.real > 20) + 0.5 * (ramp.real == 20) + 0j, 8).real[:, 0]
    np.testing.assert_allclose(step[[11, 16, 20, 24, 29]], [0, 1 / 8, 1 / 2, 7 / 8, 1], atol=0.01)


def test_on_its_own_model_q_may_come_from_the_ensemble_and_wrong_figures_may_be_stated(tmp_path):
    axes = ["estimator.parameter_uncertainty=0,0.1", "estimator.noise_from=truth,ensemble"]
    sweep = [
        "+sweep=npcc_model_error",
        "sweep.faults.count=1",
        "simulation.duration=1",
        "sweep.axes=null",
    ]
    run(
        "-m",
        *sweep,
        *axes,
        "estimator.parameter_error=0.1",
        "sweep.filters=[recommended]",
        f"output={tmp_path}",
    )
    coverage = load(tmp_path, "npcc")["coverage"].squeeze().sel(state_type="delta")
    silent, stated = coverage.transpose("estimator.parameter_uncertainty", ...).values
    assert silent.max() < 0.8 and stated.min() > 0.9
