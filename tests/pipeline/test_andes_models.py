"""ANDES is given each model as its DYR record has it, and gives no truth that does not rest."""

import numpy as np
import pandas as pd
import pytest

from models.readers.dyr_constants import CONSTANTS
from pipeline.experiment.truths.andes.counterparts import COUNTERPARTS
from pipeline.experiment.truths.event import NoTruth
from tests.andes_runs import simulated
from tests.commands import ROOT, load, run

pytestmark = pytest.mark.usefixtures("andes_cases")

SIX = ROOT / "tests/data/cases/six_bus"
MACHINES = "".join((SIX / "control.dyr").read_text().splitlines(True)[:3])
SATURATION = "2.8 0.08 3.7 0.3"


def on_six_buses(dynamics, *settings, raw="grid.raw", duration=0.5):
    return simulated(
        SIX / raw, SIX / dynamics, "4-5", f"simulation.duration={duration}", *settings
    )[1]


def with_controllers(tmp_path, *records, **options):
    lines = [f"2 '{model}' 1 {figures} /" for model, figures in (r.split(" ", 1) for r in records)]
    (tmp_path / "a.dyr").write_text(MACHINES + "\n".join(lines))
    return on_six_buses(tmp_path / "a.dyr", **options)


def sweep(tmp_path, raw, dynamics, *settings, status=0):
    files = f"systems.my_case.path={raw}", f"systems.my_case.dynamics={dynamics}"
    chosen = "truth=andes", "sweep.filters=[recommended]", "sweep.faults.count=1"
    return run("+sweep=my_case", *files, *chosen, *settings, f"output={tmp_path}", status=status)


# The folder, its DYR file and trace, and the columns of the machine's angle and its voltage.
TRACES = [
    ("AC1A", "ThreeBus_ESAC1A_SAT", "TEST_ESAC1A_SAT", 1, 2),
    ("HYGOV", "ThreeBus_HYGOV", "HYGOV_RESULTS", 2, 1),
    ("IEEEST", "ThreeBus_IEEEST_with_filter", "IEEEST_SEXS_RESULTS_FILT", None, 2),
    *(
        pytest.param(*trace, marks=pytest.mark.slow)
        for trace in [
            ("AC1A", "ThreeBus_ESAC1A", "TEST_ESAC1A", 1, 2),
            ("GENROU", "ThreeBus_GENROU", "TEST_GENROU", 1, None),
            ("GAST", "ThreeBus_GAST", "GAST_TEST", 1, None),
            ("TGOV1", "ThreeBus_TGOV1", "TEST_TGOV1", 1, None),
            ("SEXS", "ThreeBus_SEXS", "SEXS_RESULTS", None, 1),
            ("SEXS", "ThreeBus_SEXS_noTE", "SEXS_RESULTS_NoTE", None, 1),
            ("IEEEST", "ThreeBus_IEEEST", "IEEEST_SEXS_RESULTS_NOFILT", None, 2),
            ("EXST1", "TVC_System", "results_PSSe", None, 2),
            ("EXAC1", "TVC_System", "results_PSSe", None, 2),
        ]
    ),
]


def gaps_from_psse(folder, dynamics, trace, angle, voltage):
    """The largest, in rad and pu, over five seconds after the line trips."""
    (raw,), theirs = folder.glob("*.raw"), np.loadtxt(folder / f"{trace}.csv", delimiter=",")
    branch = "1-4:1" if raw.name.startswith("TVC") else "101-102"
    settings = "fault.kind=loss_of_line", "simulation.duration=5", "truth.steps_per_cycle=2"
    event = simulated(raw, dynamics, branch, *settings)[1]
    after = slice(event.lead + 3, None)  # PSS/E's samples straddle the switching
    times = 1 + (np.arange(len(event.states))[after] - event.lead) / 120

    def gap(column, ours, scale):
        return (
            abs(ours - scale * np.interp(times, *theirs[:, [0, column]].T)).max() if column else 0
        )

    return gap(angle, event.states[after, 1], np.pi / 180), gap(
        voltage, abs(event.voltage[after, 1]), 1
    )


@pytest.mark.parametrize(("folder", "dynamics", "trace", "angle", "voltage"), TRACES)
@pytest.mark.slow
def test_it_follows_psse(shared, folder, dynamics, trace, angle, voltage):
    folder = shared / "traces/psse" / folder
    gaps = gaps_from_psse(folder, folder / f"{dynamics}.dyr", trace, angle, voltage)
    assert gaps[0] < 0.001 and gaps[1] < 0.001


@pytest.mark.slow
@pytest.mark.parametrize("model", ["GENROE", "GENSAL", "GENSAE"])
def test_genrou_stands_in_for_other_machines_to_a_hundredth_of_a_radian(shared, model):
    folder = shared / "traces/psse" / model
    dynamics = folder / f"ThreeBus_{model}.dyr"
    assert gaps_from_psse(folder, dynamics, f"TEST_{model}", 1, None)[0] < 0.01


def test_every_figure_of_every_model_reaches_andes_or_is_listed():
    import andes

    assert COUNTERPARTS.keys() == CONSTANTS.keys() - {"PSS2A", "REGFMA1"}
    catalogue = andes.System(no_undill=True, default_config=True).models
    links = {"_", "BUSR", "BUSR2", "JBUS", "M", "FROM_BUS", "TO_BUS"}
    for model, counterpart in COUNTERPARTS.items():
        stated = dict.fromkeys(set(CONSTANTS[model]) - links, 1.0)
        known = {name.upper() for name in catalogue[counterpart.model].num_params}
        assert {name.upper() for name in counterpart.parameters(stated, 1.0)} <= known, model
        assert {*counterpart.lost.split(), *counterpart.converted.split()} <= stated.keys()


@pytest.mark.slow
def test_esst1a_is_the_same_as_the_exst1_with_its_figures(tmp_path):
    """Their records have other orders, and both ceilings are reached in the fault."""
    other = with_controllers(tmp_path, "EXST1 0.02 99 -99 1 8 150 0.02 3 -3 0.04 0 1")
    own = with_controllers(
        tmp_path, "ESST1A 1 1 0.02 99 -99 1 8 1 1 150 0.02 99 -99 3 -3 0.04 0 1 0 4"
    )
    unlimited = with_controllers(tmp_path, "EXST1 0.02 99 -99 1 8 150 0.02 99 -99 0.04 0 1")
    assert (
        abs(own.states - other.states).max() < 0.002 < abs(unlimited.states - own.states).max() / 5
    )


def test_an_infinite_bus_stays_still():
    speeds = on_six_buses("infinite.dyr").states[:, 3:6]
    assert np.ptp(speeds[:, 0]) < 1e-4 < 1 < np.ptp(speeds[:, 1])


@pytest.mark.slow
def test_a_stand_in_gets_the_records_figures(tmp_path):
    low, high = (on_six_buses(f"scrx_gain{gain}.dyr") for gain in (10, 400))
    assert abs(low.voltage - high.voltage).max() > 0.01
    np.testing.assert_array_equal(
        high.states, with_controllers(tmp_path, "SEXS 0.1 10 400 0.05 -4 5").states
    )
    assert high.notes == ("ANDES simulates SCRX as SEXS, without CSWITCH, RC_RFD",)


@pytest.mark.slow
def test_exdc1_is_ieeex1(tmp_path):
    same = with_controllers(tmp_path, f"IEEEX1 0.02 40 0.05 1 1 6 -6 1 0.5 0.06 1 0 {SATURATION}")
    np.testing.assert_array_equal(on_six_buses("exdc1.dyr").states, same.states)


def test_ggov1_keeps_its_droop_and_the_response_of_its_pi_loop():
    stated = dict.fromkeys(CONSTANTS["GGOV1"], 0.0)
    stated |= {"RSELECT": 1, "R": 0.04, "KPGOV": 10, "KIGOV": 2, "KTURB": 1.5}
    tgov1, s = COUNTERPARTS["GGOV1"].parameters(stated, 1.0), 0.3j
    forward = 1.5 * (10 + 2 / s)
    response = (1 + s * tgov1["T2"]) / (1 + s * tgov1["T3"]) / tgov1["R"]
    assert response == pytest.approx(forward / (1 + 0.04 * forward))


@pytest.mark.slow
@pytest.mark.parametrize(
    "record",
    [
        f"AC8B 0.02 {{}} 5 10 0.1 99 -99 1 0.02 35 -35 0.2 0.5 1 1.2 99 0 {SATURATION}",
        f"DC4B 1 1 0.01 {{}} 20 20 0.01 10 -10 1 0.02 1 0.8 0.03 1 -10 {SATURATION}",
        "ESAC4A 0.01 1 -1 1 10 {} 0.02 6 -5 0",
        f"ESAC5A 0.01 {{}} 0.02 7 -7 1 0.8 0.03 1 0.1 0 {SATURATION}",
        f"ESAC6A 0 {{}} 17 3 0.14 0.9 9 -9 9 -9 1 100 0 10 0 0 0 0 1 {SATURATION}",
        f"ESDC1A 0.02 {{}} 0.05 0 0 6 -6 1 0.5 0.06 1 0 {SATURATION}",
        f"EXAC1A 0.01 0 0 {{}} 0.02 9 -9 0.8 0.03 1 0.2 0.4 1 {SATURATION}",
        "EXPIC1 0 {} 1 1 -0.87 0.01 0 0 1 -0.87 0 1 0 7 0 0 0 1 0 1.2 0 6 0 0.08",
        f"IEEET2 0.02 {{}} 0.05 6 -6 1 0.5 0.02 1 0.5 {SATURATION}",
        "IEEET3 0.02 {} 0.05 3 -3 0.5 0.02 1 2 0.5 6 1",
    ],
    ids=lambda record: record.split()[0],
)
def test_an_exciter_rests_and_its_gain_matters(tmp_path, record):
    low, high = (with_controllers(tmp_path, record.format(gain)) for gain in (5, 80))
    assert abs(low.voltage - high.voltage).max() > 1e-3
    assert not [note for note in low.notes if "drops" in note or "raises" in note]


@pytest.mark.slow
def test_a_frequency_meter_has_the_cases_frequency(tmp_path):
    from pipeline.experiment.truths.andes.grid import build_grid

    stabiliser = "2 'IEEEST' 1 2 0 0 0 0 0 0 0 1 1 1 1 10 10 20 0.1 -0.1 0 0 /"
    (tmp_path / "a.dyr").write_text((SIX / "control.dyr").read_text() + stabiliser)
    settings = "systems.my_case.frequency=50", "simulation.duration=0.1"
    system, _ = simulated(SIX / "grid.raw", tmp_path / "a.dyr", "4-5", *settings)
    grid = build_grid(system.for_truth, system.point, {})
    grid.set_up()
    grid.system.PFlow.run()
    grid.system.TDS.init()
    assert grid.system.BusFreq.iwn.v == pytest.approx([1 / (100 * np.pi)])


@pytest.mark.slow
def test_an_exciter_senses_inside_a_step_up_transformer(tmp_path):
    """With a high gain it holds its own terminals, and not the bus."""
    (tmp_path / "a.dyr").write_text(MACHINES + "2 'SEXS' 1 0.1 1 400 0.05 -9 9 /")
    settings = "fault.kind=loss_of_line", "simulation.duration=3"
    event = simulated(SIX / "step_up.raw", tmp_path / "a.dyr", "1-4", *settings)[1]
    bus, terminals = (abs(event.voltage[:, 1] + 1j * x * event.current[:, 1]) for x in (0, 0.1))
    assert abs(terminals[-1] - terminals[0]) < abs(bus[-1] - bus[0]) / 5


@pytest.mark.slow
def test_a_case_that_does_not_rest_is_no_truth_unless_accepted(tmp_path):
    files = SIX / "pumping.raw", SIX / "pumping.dyr"
    text = sweep(tmp_path, *files, status=1)
    assert "TGOV1 of unit 1 at bus 3 would have to start below VMIN" in text
    assert (load(tmp_path, "my_case")["status"] == 5).all()
    accepted = on_six_buses("pumping.dyr", "truth.must_rest=false", raw="pumping.raw")
    assert "does not rest" in accepted.notes[0]


@pytest.mark.slow
def test_a_run_that_is_out_of_time_is_tried_again(tmp_path):
    files, short = (SIX / "grid.raw", SIX / "esst1a.dyr"), "simulation.duration=3"
    assert "truth.time_limit" in sweep(tmp_path, *files, short, "truth.time_limit=0.01", status=1)
    sweep(tmp_path, *files, short)
    assert load(tmp_path, "my_case")["error_index"].sel(state_type="delta").item() < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("duration", "status"), [(0.7, 0), pytest.param(5, 1, marks=pytest.mark.slow)]
)
def test_the_verdict_and_the_csv_say_that_the_truth_lost_synchronism(tmp_path, duration, status):
    """In the longer run, ANDES cannot follow the machine that runs away."""
    files = SIX / "slip.raw", SIX / "control.dyr"
    text = sweep(tmp_path, *files, f"simulation.duration={duration}", status=status)
    assert "The truth lost synchronism in 1 of 1 scenarios" in text
    assert (pd.read_csv(tmp_path / "summary.csv")["lost_synchronism"] == 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bench4", "gp9", "gp39", "td68", "ren14"])
def test_a_public_pair_runs_from_rest_with_every_model(shared, tmp_path, name):
    stem = shared / "cases/dynamic" / name
    # `local` knows no controller and no network, so it agrees only if the machines' part is right.
    short = "simulation.duration=2", "sweep.filters=[local]"
    assert "drops" not in sweep(tmp_path, f"{stem}.raw", f"{stem}.dyr", *short)
    assert load(tmp_path, "my_case")["error_index"].sel(state_type="delta").item() < 0.02


@pytest.mark.slow
def test_a_run_that_stalls_ends_with_its_cause(tmp_path, monkeypatch):
    """Unless its state is held at its limit, this exciter takes many iterations.

    No known case stalls for good, so the monitor is made impatient.
    """
    six = ROOT / "tests/data/cases/six_bus"
    machines = "".join((six / "control.dyr").read_text().splitlines(True)[:3])
    (tmp_path / "a.dyr").write_text(f"{machines}2 'SEXS' 1 1 1 1000 0.001 -4 5 /")
    arguments = six / "grid.raw", tmp_path / "a.dyr", "5-4", "simulation.duration=1"
    monkeypatch.setattr("pipeline.experiment.truths.andes.monitor._MOST_BEHIND", 20)
    assert np.isfinite(simulated(*arguments)[1].states).all()
    monkeypatch.setattr("pipeline.experiment.truths.andes.run.hold_limited_states", lambda _: None)
    with pytest.raises(NoTruth, match=r"stalled .* iterations fail in .* of unit 1 at bus 2"):
        simulated(*arguments)


@pytest.mark.slow
def test_npcc_detailed_is_near_the_figures_in_the_docs(tmp_path):
    filters = "sweep.filters=[recommended,ukf_modified,local]"
    run(
        "+sweep=npcc_detailed",
        "sweep.faults.count=3",
        "prior=ensemble",
        filters,
        f"output={tmp_path}",
    )
    angle = pd.read_csv(tmp_path / "summary.csv").query("state_type == 'delta'").set_index("filter")
    expected = {"recommended": 0.0043, "ukf_modified": 0.0043, "local": 0.0048}
    assert angle["mean"].to_dict() == pytest.approx(expected, rel=0.15)
    assert angle["coverage"].between(0.94, 0.995).all()
