"""Wrong loads, PMUs at substations and areas, through the commands."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

from gridsweep.estimators.grid import Grid
from models import load_case
from models.dynamics.fidelity import DETAILED
from pipeline.config.tools import Replay, read_tool
from pipeline.estimate.live.replay import Server, load_stream
from tests.commands import ROOT, load, made_once, run
from tests.pipeline.test_live import beside

KUNDUR = ["+sweep=my_case", "sweep.systems=[kundur]", "sweep.faults.branches=[8-9:1]"]
SUBSTATIONS = ["systems.kundur.pmus=[]", "systems.kundur.bus_pmus=[5,6,9,10,7-8:1]"]
NPCC = ["+sweep=npcc_realistic", "truth=detailed", "truth.load_seed=5"]


def angles(folder, system):
    return load(folder, system).sel(state_type="delta").squeeze()


@pytest.mark.slow
def test_estimating_the_loads_and_the_calibration_beats_trusting_them(tmp_path):
    exact = "estimator.parameter_error=0", "estimator.parameter_uncertainty=0"
    chosen = (
        "sweep.faults.branches=[34-35]",
        "simulation.duration=1",
        "sweep.filters=[recommended,local]",
    )
    run(*NPCC, *exact, *chosen, f"output={tmp_path}/a")
    trusting = "estimator.load_uncertainty=0", "estimator.calibration_uncertainty=0"
    run(*NPCC, *exact, *chosen, *trusting, f"output={tmp_path}/b")
    ours, trusted = (angles(tmp_path / name, "npcc").isel(filter=0) for name in "ab")
    assert ours["median_machine"] < 0.008 and ours["coverage"] > 0.9
    assert ours["band_index"] < 2 * ours["error_index"] < trusted["error_index"]
    # Frame 0 is the prior, where local has had the frames before it.
    errors = angles(tmp_path / "a", "npcc").isel(time=slice(1, None), state=slice(48))
    grid_wide, local = ((errors["estimate"] - errors["truth"]) ** 2).mean("time").values
    assert np.mean(grid_wide[local > 0]) < np.nanmean(local)
    allowing, trusting = (angles(tmp_path / name, "npcc")["coverage"][1] for name in "ab")
    assert allowing > 0.9 > trusting  # of local, which cannot see its PMU's errors


@pytest.mark.first_case_quick
@pytest.mark.parametrize(
    "truth", ["model", "detailed", pytest.param("andes", marks=pytest.mark.slow)]
)
def test_substations_alone_serve_with_every_truth_and_the_event_is_scored(tmp_path, truth):
    axis = "+sweep.axes={event.branch:[known,auto]}", "sweep.filters=[recommended,local]"
    given = f"truth={truth}", "pmu.noise_std=0.001", "simulation.duration=1.5"
    text = run(*KUNDUR, *SUBSTATIONS, *axis, *given, f"output={tmp_path}")
    assert "are left out: local" in text and "found by recommended in 1 of 1 runs" in text
    results = angles(tmp_path, "kundur")
    assert (results["error_index"] < 0.02).all() and (results["coverage"] > 0.85).all()
    known, found = (results.sel({"event.branch": told}) for told in ("known", "auto"))
    assert np.isnan(known["found_right"]) and found["found_probability"] > 0.9
    assert abs(found["clearing_error"]) < 1e-4 and "branch 8-9:" in found["found_event"].item()

    # Bus 9 has no load, so its branches' currents sum to zero; and the tripped one has none.
    measured = results["measurement"]
    leaving = [label for label in measured["channel"].values if label.startswith("i_r_9-")]
    assert len(leaving) == 5 and abs(measured.sel(channel=leaving).sum("channel")).max() < 0.012
    assert (
        abs(measured.sel(channel="i_r_9-8:1")).max()
        < 0.005
        < abs(measured.sel(channel="i_r_9-8:2")).min()
    )


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    def make(folder):
        given = (
            "truth=detailed",
            "pmu.noise_std=0.001",
            "simulation.duration=2",
            "sweep.filters=[ekf]",
        )
        run(*KUNDUR, *SUBSTATIONS, *given, f"output={folder}/sweep")
        run(folder / "sweep", folder / "8-9_1_pmu.csv", module="pipeline.export")
        truth = load(folder / "sweep", "kundur")["truth"].squeeze().to_pandas()
        truth.to_csv(folder / "8-9_1_truth.csv")

    return made_once(tmp_path_factory, "substations", make)


def estimate(folder, path, *settings, page=False):
    given = "system=kundur", "pmu.noise_std=0.001", f"recording.path={path}", f"output={folder}"
    text = run(*given, *settings, module="pipeline.estimate", page=page)
    return pd.read_csv(folder / "estimates.csv"), text


def angle_error(found, exported, first=0):
    truth = pd.read_csv(exported / "8-9_1_truth.csv")
    own = found.filter(regex="^delta_")
    return np.sqrt(np.mean((own - truth[own.columns]).values[first:] ** 2))


@pytest.mark.slow
def test_a_recording_from_substations_in_any_units(exported, tmp_path):
    path = exported / "8-9_1_pmu.csv"
    found, text = estimate(tmp_path / "a", path, "event.branch=8-9:1", page=True)
    assert "from PMUs at 5 of the buses" in text and angle_error(found, exported, 1) < 0.005
    assert "The substation at bus 9" in (tmp_path / "a/report.html").read_text()

    # The same in kV, with one current in amperes and one as MW and Mvar.
    table, kv = pd.read_csv(path), load_case("kundur").buses[4].base_kv
    voltage, current = (
        table[f"{n}m"] * np.exp(1j * np.radians(table[f"{n}a"])) for n in ("7_v", "7-8:1_i")
    )
    power = 100 * (voltage * np.conj(current)).to_numpy()
    table = table.drop(columns=["7-8:1_im", "7-8:1_ia"]).assign(MW=power.real, Mvar=power.imag)
    channels = {name: name for name in table.columns[1:-2]}
    channels |= {
        f"7-8:1_{part}": {"column": unit, "unit": unit}
        for part, unit in (("p", "MW"), ("q", "Mvar"))
    }
    for name, unit, base in (("5_vm", "kV", kv), ("5-1_im", "A", 1e5 / np.sqrt(3) / kv)):
        table[name] *= base
        channels[name] = {"column": name, "unit": unit}
    table.to_csv(tmp_path / "plant.csv", index=False)
    (tmp_path / "map.yaml").write_text(
        yaml.dump({"channels": channels, "voltage_basis": "line_to_line"})
    )
    mapped = f"recording.channels={tmp_path}/map.yaml", "event.branch=8-9:1"
    pd.testing.assert_frame_equal(
        estimate(tmp_path / "b", tmp_path / "plant.csv", *mapped)[0], found, atol=1e-5
    )


def test_a_branchs_current_the_wrong_way_round_is_named(exported, tmp_path):
    table = pd.read_csv(exported / "8-9_1_pmu.csv")
    table.assign(**{"5-1_ia": table["5-1_ia"] + 180}).to_csv(tmp_path / "a.csv", index=False)
    text = estimate(tmp_path / "a", tmp_path / "a.csv", "event.branch=8-9:1", "recording.stop=1")[1]
    assert "the current of 5-1 is about the opposite of the case's" in text


def test_inspect_drafts_a_map_that_keeps_the_branches(exported, tmp_path):
    run(exported / "8-9_1_pmu.csv", f"map={tmp_path}/map.yaml", module="pipeline.inspect")
    channels = yaml.safe_load((tmp_path / "map.yaml").read_text())["channels"]
    assert channels == {name: name for name in pd.read_csv(exported / "8-9_1_pmu.csv").columns[1:]}


def test_a_stream_from_substations_gives_the_files_estimates_and_its_event(exported, tmp_path):
    path, chosen = exported / "8-9_1_pmu.csv", read_tool(Replay, ["port=0", "speed=5"])
    server = Server(load_stream(path, chosen), chosen)
    with beside(server.serve):
        given = (
            "system=kundur",
            "pmu.noise_std=0.001",
            "recording.stop=1.5",
            "live.give_up_after=20",
        )
        source = f"source=tcp://127.0.0.1:{server.port}"
        text = run(source, *given, f"output={tmp_path}/live", module="pipeline.live")
    assert text.count("Before the first frame: branch 8-9:") >= 2  # at once, and in the summary
    found = estimate(tmp_path / "file", path, "recording.stop=1.5")[0]
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "live/estimates.csv"), found, atol=1e-3)
    (event,) = xr.open_zarr(tmp_path / "file/results.zarr", group="kundur").attrs["events"]
    assert event["began"] is None and event["candidates"][0]["kind"] == "branch"


def test_files_from_substations_are_a_truth(exported, tmp_path):
    given = (
        "truth=files",
        f"truth.path={exported}",
        "pmu.noise_std=0.001",
        "sweep.filters=[recommended]",
    )
    run(*KUNDUR[:2], *given, f"output={tmp_path}")
    results = angles(tmp_path, "kundur")
    assert "i_r_7-8:1" in results["channel"] and results["median_machine"] < 0.01


def test_an_area_runs_through_a_fault_outside(exported, tmp_path):
    """Kundur's first area, up to bus 6, whose two ties are measured at bus 6."""
    found, text = estimate(tmp_path / "a", exported / "8-9_1_pmu.csv", "system.area=[1,2,5..6]")
    assert [*found.filter(regex="^delta_")] == ["delta_1", "delta_2"]
    assert "4 buses, 2 machines and 2 ties" in text and "unknown injection" not in text
    assert angle_error(found, exported, 30) < 0.01 and "No event was found" in text

    table = pd.read_csv(exported / "8-9_1_pmu.csv")
    table.drop(columns=["6-7:2_im", "6-7:2_ia"]).to_csv(tmp_path / "b.csv", index=False)
    found, text = estimate(tmp_path / "b", tmp_path / "b.csv", "system.area=[1,2,5..6]")
    assert "no PMU has the current of tie 6-7:2" in text and angle_error(found, exported, 30) < 0.01


@pytest.mark.slow
def test_units_behind_one_pmu_are_named_and_their_bands_are_wider(tmp_path):
    plant = "systems.npcc.area=[23]", "systems.npcc.bus_pmus=[23]", "pmu.noise_std=0.001"
    plant += ("estimator.controllers=own",)
    chosen = "sweep.faults.branches=[12-13]", "sweep.filters=[recommended]"
    axis = "+sweep.axes={systems.npcc.pmus:[[],[23]]}"
    run(
        "+sweep=npcc_detailed",
        "truth=detailed",
        *plant,
        *chosen,
        axis,
        f"output={tmp_path}",
        page=True,
    )
    assert (
        "cannot tell apart the machines at bus 23 and 23:2"
        in (tmp_path / "report.html").read_text()
    )
    results = angles(tmp_path, "npcc")
    assert (results["coverage"] > 0.9).all() and (results["found_right"] == 1).all()
    assert results["band_index"][0] > 3 * results["band_index"][1]
    assert results["estimate"].isel(time=-1).count("state").values.tolist() == [8, 8]


@pytest.mark.slow
def test_a_recording_of_units_behind_one_pmu_says_what_it_cannot_show(tmp_path):
    plant = "systems.npcc.area=[23]", "systems.npcc.bus_pmus=[23]", "systems.npcc.pmus=[]"
    chosen = "sweep.faults.branches=[32-33]", "sweep.filters=[ekf]", "simulation.duration=5"
    chosen += ("pmu.noise_std=0.001",)
    run("+sweep=npcc_detailed", "truth=detailed", *plant, *chosen, f"output={tmp_path}/sweep")
    run(f"{tmp_path}/sweep", f"{tmp_path}/a.csv", "fault=32-33", "seed=0", module="pipeline.export")
    for controllers in ("own", "generic"):
        text = run(
            "system=npcc",
            "system.area=[23]",
            f"estimator.controllers={controllers}",
            f"recording.path={tmp_path}/a.csv",
            f"output={tmp_path}/{controllers}",
            module="pipeline.estimate",
        )
        assert ("at bus 23 are measured only together" in text) == (controllers == "generic")
        assert "cannot tell apart the machines at bus 23 and 23:2" in text
    # The recording begins in a wide swing, which must not set the units drifting apart.
    both = {"state": ["delta_4", "delta_5"]}
    truth = xr.open_zarr(tmp_path / "sweep/results.zarr", group="npcc")["truth"].sel(both)
    found = xr.open_zarr(tmp_path / "own/results.zarr", group="npcc").sel(both)
    errors = found["estimate"].values - truth.squeeze().values
    assert abs(errors[-60:]).max() < 0.05
    assert (errors**2 < 1.96**2 * found["variance"].values).mean() > 0.95


@pytest.mark.slow
def test_a_trip_may_leave_a_load_dead(tmp_path):
    files = f"path={ROOT}/examples/grid.raw", f"dynamics={ROOT}/examples/plant/true.dyr"
    chosen = "sweep.faults.branches=[5-1000000]", "sweep.filters=[recommended]"
    world = "world=realistic", "truth=detailed", "simulation.duration=2"
    run(
        "+sweep=my_case",
        *(f"systems.my_case.{own}" for own in files),
        *chosen,
        *world,
        f"output={tmp_path}",
    )
    results = angles(tmp_path, "my_case")
    assert results["status"].item() == 1 and results["error_index"].item() < 0.05


@pytest.mark.slow
def test_substations_are_placed_on_wecc_240(shared, tmp_path):
    files = (
        f"systems.my_case.{key}={shared}/cases/psse/wecc240.{end}"
        for key, end in (("path", "raw"), ("dynamics", "dyr"))
    )
    given = "systems.my_case.pmus=[]", "systems.my_case.bus_pmus=40", "sweep.filters=[ekf]"
    small = "sweep.faults.count=1", "simulation.duration=0.05"
    run("+sweep=my_case", *files, *given, *small, f"output={tmp_path}")
    labels = load(tmp_path, "my_case")["channel"].values
    assert sum(label.startswith("e_r_bus") for label in labels) == 40


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("bus_pmus=[99]", "bus_pmus: unknown bus '99'"),
        ("bus_pmus=[7-8]", "has parallel circuits"),
        ("bus_pmus=11", "11 PMUs for 10 buses"),
        ("pmus=[]", "there is no PMU"),
        ("area=[5,6]", "no machine at any of these buses"),
        ("area=[1,99]", "the case has no bus 99"),
        ("area=[1-5]", "neither a bus nor a range"),
    ],
)
def test_a_mistake_is_named(setting, cause, tmp_path):
    assert cause in run(*KUNDUR, f"systems.kundur.{setting}", f"output={tmp_path}", status=2)


def test_wrong_figures_that_stiffen_a_damper_get_more_steps():
    nominal = Grid(case := load_case("kundur"))
    first = replace(case.machines[0], td0_subtransient=0.003)
    wrong = Grid(replace(case, machines=(first, *case.machines[1:])), nominal)
    assert wrong.substeps("auto", 1 / 60, DETAILED) > nominal.substeps("auto", 1 / 60, DETAILED)


@pytest.mark.slow
def test_tuning_leaves_out_a_filter_that_has_no_pmu(tmp_path):
    sites = "systems.wscc.pmus=[]", "systems.wscc.bus_pmus=[5,8]", "sweep.filters=[ekf,local]"
    small = "sweep.faults.count=4", "tune.trials=2", "simulation.duration=0.2"
    text = run("+sweep=wscc_faults", *sites, *small, f"output={tmp_path}", module="pipeline.tune")
    assert "are left out: local" in text and load(tmp_path).sizes["filter"] == 2


@pytest.mark.slow
def test_a_ties_trip_is_no_change_within_the_area(tmp_path):
    """Bus 81 has one other branch, whose trip leaves nearly the same currents."""
    sites = "[37-29,73-35,54,60,66-134,67,75-124,81-125,48,51,78]"
    area = "systems.npcc.area=[37..82]", "systems.npcc.pmus=[]", f"systems.npcc.bus_pmus={sites}"
    chosen = "sweep.faults.branches=[81-125,81-78]", "sweep.filters=[recommended]"
    given = "truth=detailed", "pmu.noise_std=0.001", "simulation.duration=0.5"
    run("+sweep=npcc_detailed", *area, *chosen, *given, f"output={tmp_path}")
    tie, inside = load(tmp_path, "npcc")["found_event"].values.ravel()
    assert "no lasting change (over" in tie and "branch 78-81 tripped (over" in inside
