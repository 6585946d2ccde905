"""What a generator's record says of its plant: a step-up transformer, and base loading."""

from dataclasses import replace

import numpy as np
import pytest

from models import format_case, initialise, load_case
from models.dynamics.detailed import DetailedModel, Regulators
from models.dynamics.detailed_point import detailed_point
from models.readers.step_up import at_own_terminals, behind_step_up
from models.simulation import plant_kernel as rows
from models.simulation.plants import PlantSimulation
from tests.commands import ROOT
from tests.controllers import SAMPLES, record

SIX = ROOT / "tests/data/cases/six_bus"


def after_fault(case, seconds=2.0):
    """A fault at bus 5 for 0.1 s, and then the loss of line 4-5."""
    plants = PlantSimulation(initialise(case), 1 / 960, "impedance")
    plants.advance(plants.with_shunt(5, 0.01j), np.array([0.1]))
    tripped = plants.point.network.without(case.find_branch("4-5", "")[0])
    return plants.advance(tripped, np.full(round(seconds * 50), 0.02))


def after_step_of_load(case, admittance):
    plants = PlantSimulation(initialise(case), 1 / 480, "impedance")
    return plants.advance(plants.with_shunt(4, 1 / admittance), np.full(100, 0.1))


def as_branch(folder, ratio):
    """The transformer of `step_up.raw`, with this ratio, as a branch to a bus of its own."""
    (folder / "a.raw").write_text(
        (SIX / "step_up.raw").read_text().replace("0.15,1,", f"0.15,{ratio},")
    )
    inside = load_case(folder / "a.raw", SIX / "step_up_esst1a.dyr")
    point = detailed_point(initialise(inside))
    current = (point.rest.i_q - 1j * point.rest.i_d)[1] * np.exp(1j * point.delta[1]) * ratio
    terminal = abs(point.voltage[1] / ratio + 0.15j * current)
    outside = load_case(SIX / "step_up_as_branch.raw", SIX / "step_up_as_branch.dyr")
    buses = (replace(b, voltage=terminal) if b.number == 7 else b for b in outside.buses)
    branches = (
        replace(b, from_bus=2, to_bus=7, tap=ratio) if b.from_bus == 7 else b
        for b in outside.branches
    )
    return inside, replace(outside, buses=(*buses,), branches=(*branches,))


@pytest.mark.parametrize("ratio", [1.0, 1.05])
@pytest.mark.parametrize("exciter", ["ESST1A", "ESST4B", "ESAC1A", "IEEET1"])
def test_an_exciter_senses_its_own_terminals(tmp_path, ratio, exciter):
    controllers = record(exciter, SAMPLES[exciter]), record("PSS2A", SAMPLES["PSS2A"])
    inside, outside = (
        after_fault(replace(case, controllers=controllers)).states
        for case in as_branch(tmp_path, ratio)
    )
    chosen = [rows.DELTA, rows.EFD, rows.TM]
    np.testing.assert_allclose(inside[:, chosen], outside[:, chosen], atol=1e-5)


def test_the_filters_generic_exciter_senses_them_too(tmp_path):
    courses = []
    for case in as_branch(tmp_path, 1.05):
        point = detailed_point(initialise(case))
        tripped = point.admittance(case.find_branch("2-5", "")[0] + 2)
        model = DetailedModel(point, tripped, regulators=Regulators(), substeps=4)
        state = model.equilibrium[:, None]
        for _ in range(60):
            state = model.transition(state).copy()
        courses.append(state[np.isin(model.state_types, ("delta", "efd")), 0])
    np.testing.assert_allclose(*courses, atol=1e-6)


@pytest.mark.parametrize(
    ("saturation", "curve"),
    [("subtransient", "exponential"), ("genqec", "quadratic"), ("gensal", "scaled_quadratic")],
)
def test_a_machine_of_any_kind_rests_behind_a_step_up_as_at_its_terminals(saturation, curve):
    from models.machines.equations import MachineConstants

    bare = load_case(SIX / "grid.raw", SIX / "control.dyr").machines[1]
    bare = replace(bare, saturation=saturation, curve=curve, kis=0.05, kw=0.2)
    impedance, ratio, voltage, current = 0.004 + 0.15j, 1.04, 1.05 + 0.2j, 0.8 - 0.2j
    behind = behind_step_up(bare, impedance, ratio)
    own = MachineConstants.of([bare], 60).at_rest(np.array([voltage]), np.array([current]))
    seen = MachineConstants.of([behind], 60).at_rest(
        np.array([ratio * (voltage - impedance * current)]), np.array([current / ratio])
    )
    np.testing.assert_allclose([seen.delta, seen.efd, seen.tm], [own.delta, own.efd, own.tm])
    numbers = {name: value for name, value in vars(bare).items() if isinstance(value, float)}
    back = at_own_terminals(behind)
    assert {name: getattr(back, name) for name in numbers} == pytest.approx(numbers)


def test_rawx_has_the_tap_and_our_format_keeps_it(tmp_path):
    from_rawx, from_raw = (load_case(SIX / n, SIX / "esst1a.dyr") for n in ("tap.rawx", "tap.raw"))
    assert [replace(m, base_load=0) for m in from_rawx.machines] == [*from_raw.machines]
    assert from_rawx.machines[1].step_up_ratio == 1.05
    (tmp_path / "a.case").write_text(format_case(from_rawx))
    assert load_case(tmp_path / "a.case") == from_rawx


def test_a_base_loaded_units_mechanical_power_stays():
    held, free = (load_case(SIX / name, SIX / "control.dyr") for name in ("tap.rawx", "tap.raw"))
    swings = [np.ptp(after_step_of_load(c, 0.2).states[:, rows.TM, 1]) for c in (held, free)]
    assert swings[0] == 0 and swings[1] > 0.05
    assert any("BASLOD = 2" in note and "TGOV1 of unit 1 at bus 2" in note for note in held.notes)


@pytest.mark.parametrize("model", ["TGOV1", "GAST", "HYGOV", "IEEEG1", "GGOV1"])
def test_a_unit_that_may_only_go_down_does_not_pick_up_load(model):
    case = load_case(SIX / "grid.raw", SIX / "control.dyr")
    machines = tuple(replace(m, base_load=1) for m in case.machines)
    undamped = {name: 0.0 for name in ("DT",) if model in ("TGOV1", "GAST", "HYGOV")}
    case = replace(
        case, machines=machines, controllers=(record(model, SAMPLES[model], **undamped),)
    )
    more, less = (after_step_of_load(case, y).states[:, rows.TM, 1] for y in (0.05, -0.05))
    assert more.max() < more[0] + 1e-6 and less.min() < less[0] - 0.02


def test_a_blocked_wsieg1_stays_at_its_valves_first_position():
    torque = after_step_of_load(load_case(SIX / "grid.raw", SIX / "wsieg1_curve.dyr"), 0.2)
    np.testing.assert_allclose(torque.states[:, rows.TM, 1], 0.6, atol=1e-6)


@pytest.mark.parametrize(("kw", "power"), [(0.4, 0.9), (-0.4, 0.9), (0.4, 1.3), (0.9, 1.3)])
def test_genqec_divides_its_field_by_the_size_of_kw_up_to_a_limit(kw, power):
    case = load_case(SIX / "grid.raw", SIX / "genqec_kw.dyr")

    def rest(kw):
        first, second, third = case.machines
        machines = first, replace(second, kw=kw, mva=150 * 0.6 / power), third
        return detailed_point(initialise(replace(case, machines=machines))).rest

    share = abs(kw) * rest(0).i_d[1]
    assert share > 0.25
    assert rest(kw).efd[1] == pytest.approx(rest(0).efd[1] / (1 - min(share, 0.4)))
