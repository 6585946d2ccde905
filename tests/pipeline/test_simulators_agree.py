"""ANDES and our own simulator make the same of a case's records, and of its limits."""

import numpy as np
import pytest

from models import load_case
from pipeline.experiment.truths.andes.corrections import EQUATIONS, correct
from pipeline.experiment.truths.andes.counterparts import COUNTERPARTS
from pipeline.experiment.truths.andes.run import leaps_of_voltage
from tests.andes_runs import simulated
from tests.commands import ROOT
from tests.controllers import SAMPLES
from tests.inverters import VARIANTS, dyr_text

pytestmark = [pytest.mark.usefixtures("andes_cases"), pytest.mark.slow]

SIX = ROOT / "tests/data/cases/six_bus"
MACHINES = "".join((SIX / "control.dyr").read_text().splitlines(True)[:3])


def both(raw, dynamics, branch, *settings):
    settings = "simulation.duration=2", *settings
    return [
        simulated(raw, dynamics, branch, *settings, f"truth={truth}")[1]
        for truth in ("andes", "detailed")
    ]


def largest_gap(first, second):
    """Of the three machines' relative angles, in rad."""
    gaps = (first.states - second.states)[:, :3]
    return abs(gaps - gaps.mean(axis=1, keepdims=True)).max()


@pytest.mark.parametrize("name", ["exciter_on_gencls", "two_exciters", "user_exciter", "tgov1du"])
def test_a_record_is_used_replaced_or_left_out_in_both(name):
    dynamics = ROOT / f"tests/data/cases/records/{name}.dyr"
    theirs, ours = both(ROOT / "examples/grid.raw", dynamics, "2-3:1")
    assert largest_gap(theirs, ours) < 0.001
    assert ("stands in" in theirs.notes[0]) == (name in ("user_exciter", "tgov1du"))


@pytest.mark.parametrize(
    "figures",
    [
        "0 0 0 400 0.02 10 -10 0.8 0.03 1 0.2 0.38 1 3.14 0.03 4.18 0.1 7.32 -7.32",
        "0 0 0 400 0.2 14.5 -14.5 0.8 0.03 1 0.2 0.38 1 3.14 0.03 4.18 0.1 6.03 -5.43",
    ],
    ids=["a fast regulator", "one that winds up beyond V_R's limit"],
)
def test_esac1a_at_its_ceiling(tmp_path, figures):
    """Uncorrected, ANDES is 0.03 rad off."""
    (tmp_path / "a.dyr").write_text(f"{MACHINES}2 'ESAC1A' 1 {figures} /")
    assert largest_gap(*both(SIX / "grid.raw", tmp_path / "a.dyr", "5-4")) < 0.001


@pytest.mark.parametrize("model", ["ESST4B", "ESST3A", "ESST1A", "EXST1", "EXAC1", "IEEET1"])
def test_an_exciter_through_a_bolted_fault(tmp_path, model):
    """Uncorrected, ANDES is 0.19 rad off with ESST4B, which gets both its integrals here."""
    figures = SAMPLES[model].replace("0.02 1 0 1 -0.9", "0.02 1 0.5 1 -0.9")
    (tmp_path / "a.dyr").write_text(f"{MACHINES}2 '{model}' 1 {figures} /")
    assert largest_gap(*both(SIX / "grid.raw", tmp_path / "a.dyr", "5-4")) < 0.001


def test_andes_still_has_the_text_of_every_correction():
    import andes

    system = andes.System(no_undill=True, default_config=True)
    for model, name, wrong, _ in EQUATIONS:
        part = getattr(system.models[model], name)
        assert any(wrong in str(getattr(part, kind, "")) for kind in ("e_str", "v_str")), model


@pytest.mark.parametrize("settings", [(), ("truth.load_spread=0.05",)])
def test_a_step_up_with_a_tap(settings):
    """ANDES has it as a branch, and we have it in the machine's figures."""
    theirs, ours = both(SIX / "tap.raw", SIX / "step_up_esst1a.dyr", "5-4", *settings)
    assert largest_gap(theirs, ours) < 0.001
    np.testing.assert_allclose(theirs.states[:, 6:], ours.states[:, 6:], atol=0.001)
    for name in ("voltage", "current", "buses"):
        np.testing.assert_allclose(*(abs(getattr(e, name)) for e in (theirs, ours)), atol=0.003)


@pytest.mark.parametrize("model", ["TGOV1", "HYGOV", "IEEEG1"])
def test_a_unit_that_may_only_go_down(tmp_path, model):
    """The third machine is cut off, so the speed of the others falls."""
    text = (SIX / "tap.rawx").read_text()
    (tmp_path / "a.rawx").write_text(text.replace(", 1, 2]", ", 1, 1]"))
    (tmp_path / "a.dyr").write_text(f"{MACHINES}2 '{model}' 1 {SAMPLES[model]} /")
    theirs, ours = both(tmp_path / "a.rawx", tmp_path / "a.dyr", "3-6", "fault.kind=loss_of_line")
    free = simulated(
        SIX / "tap.raw",
        tmp_path / "a.dyr",
        "3-6",
        *("fault.kind=loss_of_line", "simulation.duration=2", "truth=detailed"),
    )[1]
    speeds = [event.states[-1, 4] for event in (theirs, ours, free)]
    assert abs(speeds[0] - speeds[1]) < abs(speeds[2] - speeds[1]) / 10


def test_ac8b_keeps_its_field_after_a_bolted_fault(tmp_path):
    """We have no AC8B, but an ESAC1A with a lag of 1,000 s has the same PI regulator.

    Uncorrected, ANDES is 0.7 rad off.
    """
    saturation = "3.14 0.03 4.18 0.1"
    records = {
        "andes": f"'AC8B' 1 0.02 40 5 0 0.1 8 -8 1 0.001 8 -8 0.2 0.38 1 0.8 99 0 {saturation}",
        "detailed": f"'ESAC1A' 1 0.02 1000 8 5000 0.001 8 -8 0.8 0 1 0.2 0.38 1 {saturation} 8 -8",
    }
    events = []
    for truth, record in records.items():
        (path := tmp_path / f"{truth}.dyr").write_text(f"{MACHINES}2 {record} /")
        settings = "simulation.duration=2", f"truth={truth}"
        events.append(simulated(SIX / "grid.raw", path, "5-4", *settings)[1])
    assert largest_gap(*events) < 0.001


def test_no_integral_that_we_use_is_driven_back_by_its_limited_output():
    import andes

    system = andes.System(no_undill=True, default_config=True)

    def driven_back():
        return {
            (counterpart.model, name)
            for counterpart in COUNTERPARTS.values()
            for name, state in system.models[counterpart.model].states.items()
            if "_ys" in (state.e_str or "")
        }

    assert ("REPCA1", "s2_xi") in driven_back()
    correct(system)
    assert not driven_back()


def root_mean_square_gap(first, second, machines):
    gaps = (first.states - second.states)[first.lead :, :machines]
    return np.sqrt(np.mean((gaps - gaps.mean(axis=1, keepdims=True)) ** 2))


@pytest.mark.parametrize(
    ("stem", "branch", "reactance", "machines"),
    [("dynamic/ren14", "3-6", 0.01, 5), ("psse/wecc240", "2401-2404:1", 0.005, 103)],
)
def test_public_cases_whose_inverters_reach_their_limits(shared, stem, branch, reactance, machines):
    files = shared / f"cases/{stem}.raw", shared / f"cases/{stem}.dyr"
    settings = f"fault.reactance={reactance}", "systems.my_case.pmus=all"
    theirs, ours = both(*files, branch, *settings)
    assert "reached a current limit" in ours.notes[0]
    assert root_mean_square_gap(theirs, ours, machines) < 0.002


@pytest.mark.parametrize("variant", VARIANTS)
def test_inverters_with_every_kind_of_control(shared, tmp_path, variant):
    text = (shared / "cases/dynamic/ren14.dyr").read_text()
    units = (3, 1), (5, 1), (8, 2), (10, 2), (15, 1)
    records = "".join(dyr_text(*unit, VARIANTS[variant]) for unit in units)
    (tmp_path / "a.dyr").write_text(text[: text.index("3 'REGCA1'")] + records)
    raw = shared / "cases/dynamic/ren14.raw"
    theirs, ours = both(raw, tmp_path / "a.dyr", "3-6", "fault.reactance=0.08")
    assert root_mean_square_gap(theirs, ours, 5) < 0.002
    assert np.sqrt(np.mean((abs(theirs.buses) - abs(ours.buses)) ** 2)) < 0.001


def test_a_voltage_that_leaps_for_one_sample_is_remarked_on_unless_a_fault_did_it():
    case = load_case("wscc")
    time = np.arange(-12, 120) / 120
    sizes = np.ones((len(time), len(case.buses))) + 0.3 * np.sin(20 * time)[:, None]
    sizes[11] = 0.1  # a fault of one sample
    assert leaps_of_voltage(case, time, sizes, (-1 / 120, 0.0)) == []
    sizes[72, 4] -= 0.5
    (remark,) = leaps_of_voltage(case, time, sizes, (-1 / 120, 0.0))
    assert f"at bus {case.buses[4].number} (0.4" in remark and "at 0.50 s" in remark
