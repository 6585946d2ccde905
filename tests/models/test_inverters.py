"""Inverters in a case, at rest, and beside closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from models import InputError, format_case, initialise, load_case
from models.case import Branch, Bus, Case, Machine
from models.inverters import unit
from models.simulation.plants import PlantSimulation
from tests.commands import ROOT
from tests.inverters import SAMPLES, VARIANTS, dyr_text, following, inverter

FORMING = {
    "forming": {"REGFMA1": {}},
    "forming, with no regulator": {"REGFMA1": {"VFLAG": 0, "QVFLAG": 0}},
    "forming, under a plant control": {"REGFMA1": {"QVFLAG": 0}, "REPCA1": {"KP": 0.2}},
}


def on_stiff_grid(models, **fields):
    """0.6 + 0.1j pu of 200 MVA, behind 0.05 pu."""
    case = Case(
        buses=(Bus(number=1, p_gen=1.2, q_gen=0.2), Bus(number=2), Bus(number=3, kind="slack")),
        branches=(Branch(from_bus=1, to_bus=2, x=0.03), Branch(from_bus=2, to_bus=3, x=0.02)),
        machines=(Machine(number=1, bus=3, mva=100.0, h=1e9, xd_prime=0.02),),
        inverters=(inverter(models, mva=200.0, p=1.2, q=0.2, **fields),),
    )
    return PlantSimulation(initialise(case), 1 / 960, "impedance")


def run(grid, seconds, shunt=None):
    network = grid.with_shunt(2, shunt) if shunt else grid.point.network
    course = grid.advance(network, np.full(round(100 * seconds), 0.01))
    current = course.of_inverters(unit.CURRENT) + 1j * course.of_inverters(unit.CURRENT + 1)
    return course, course.buses[:, 0], current[:, 0]


@pytest.mark.parametrize("models", (VARIANTS | FORMING).values(), ids=[*VARIANTS, *FORMING])
def test_it_rests_and_comes_back_after_a_fault(models):
    grid = on_stiff_grid(models)
    assert not grid.inverters.notes
    _, voltage, current = run(grid, 0.5)
    np.testing.assert_allclose(voltage * current.conj(), 0.6 + 0.1j, atol=1e-7)
    course, _, current = run(grid, 0.15, 0.01j)
    assert course.of_inverters(unit.LIMITED).any()
    _, voltage, current = run(grid, 30)
    assert voltage[-1] * current[-1].conj() == pytest.approx(0.6 + 0.1j, abs=0.02)


@pytest.mark.parametrize("priority", [0, 1])
def test_the_current_limit_serves_the_part_with_priority_first(priority):
    grid = on_stiff_grid(following(PQFLAG=priority, KQV=5))
    course, voltage, _ = run(grid, 1, 0.06j)
    i_p, i_q = (course.of_inverters(row)[-1, 0] for row in (unit.I_P, unit.I_Q))
    assert np.hypot(i_p, i_q) == pytest.approx(1.1)
    v = abs(voltage[-1])
    first = abs(grid.point.voltage[0])
    if priority:
        assert i_p == pytest.approx(0.6 / v)
    else:
        assert i_q == pytest.approx(min(0.1 / first + 5 * (first - v - 0.05), 1.1))


def test_after_a_dip_the_injection_and_the_active_limit_are_held():
    grid = on_stiff_grid(following("REECA1", THLD=0.2, IQFRZ=0.15, THLD2=0.1))
    in_dip = run(grid, 0.3, 0.03j)[0].of_inverters(unit.I_P)[-1, 0]
    after = run(grid, 0.4)[0]
    i_p, i_q = (after.of_inverters(row)[:, 0] for row in (unit.I_P, unit.I_Q))
    assert i_p[1:10].max() <= in_dip + 1e-4 < 1.1
    assert i_q[19] - i_q[21] == pytest.approx(0.15, abs=0.003)


def test_the_active_current_recovers_along_its_ramp():
    grid = on_stiff_grid({"REGCA1": {"RRPWR": 1}, "REECB1": {}})
    run(grid, 0.2, 0.02j)
    _, voltage, current = run(grid, 0.2)
    active = (voltage * current.conj()).real / abs(voltage)
    np.testing.assert_allclose(np.diff(active[8:]), 0.01, rtol=1e-4)


def test_one_that_forms_the_grid_keeps_to_its_voltage_droop_and_its_current_limit():
    grid = on_stiff_grid(FORMING["forming"])
    _, voltage, current = run(grid, 10, 2j)
    power = voltage[-1] * current[-1].conj()
    assert abs(voltage[-1]) - abs(grid.point.voltage[0]) == pytest.approx(
        -0.05 * (power.imag - 0.1)
    )
    assert abs(run(grid, 0.1, 0.002j)[2]).max() == pytest.approx(2)


def test_a_plant_control_holds_the_voltage_of_another_bus_or_the_flow_of_a_branch():
    grid = on_stiff_grid(following(plant={"BUSR": 2, "KC": 0, "KI": 30}))
    assert abs(run(grid, 20, 4j)[0].buses[-1, 1]) == pytest.approx(abs(grid.point.voltage[1]))
    grid = on_stiff_grid(following(plant={"FROM_BUS": 2, "TO_BUS": 3}))
    _, voltage, current = run(grid, 40, 10)
    drawn = abs(run(grid, 0.01, 10)[0].buses[0, 1]) ** 2 / 10
    assert (voltage * current.conj())[-1].real == pytest.approx(0.6 + drawn / 2, abs=1e-4)


def test_what_cannot_be_simulated_as_stated_is_named():
    def notes(models, **fields):
        return "; ".join(on_stiff_grid(models, **fields).inverters.notes)

    assert "an admittance stands in for REGFMA1" in notes(FORMING["forming"], x=9999.0)
    assert "bus 77, which is not in the case" in notes(following(plant={"BUSR": 77}))
    assert "beyond its PMAX" in notes(following(PMAX=0.5))
    assert "beyond its current limit" in notes(following(IMAX=0.5))


def test_a_bolted_fault_at_the_terminals_has_a_solution():
    grid = on_stiff_grid({"REGCA1": {"LVPLSW": 0, "LVPNT0": -1, "LVPNT1": 0}})
    course = run(grid, 0.1, 1e-4j)[0]
    assert course.phase_held.all()


def with_inverter(tmp_path, records):
    """The example, with an inverter in the place of its machine B."""
    lines = (ROOT / "examples/plant/true.dyr").read_text().splitlines(True)
    (tmp_path / "a.dyr").write_text("".join(line for line in lines if " B " not in line) + records)
    return load_case(ROOT / "examples/grid.raw", tmp_path / "a.dyr")


def test_a_dyr_file_gives_inverters_that_a_case_file_keeps(tmp_path):
    case = with_inverter(tmp_path, dyr_text(4, "B", following("REECA1", {})))
    (found,) = case.inverters
    assert (found.bus, found.unit, case.unit_sites[-1]) == (4, "B", "4:2")
    assert not any("ignored" in note for note in case.notes)
    (tmp_path / "a.case").write_text(format_case(case))
    again = load_case(tmp_path / "a.case")
    assert again.inverters == case.inverters
    assert again.machines == case.machines
    assert again.inverters[0].controls == found.controls


def test_both_layouts_of_regfma1_and_a_users_model(tmp_path):
    whole = SAMPLES["REGFMA1"].split()
    for values in (whole, whole[:1] + whole[2:]):
        (found,) = with_inverter(tmp_path, f"4 'REGFMA1' B {' '.join(values)} /").inverters
        assert dict(found.controls[0].figures)["MQ"] == 0.05
    record = f"4 'USRMDL' B 'REGCAU1' 101 1 1 14 3 4 {SAMPLES['REGCA1']} /"
    assert dict(with_inverter(tmp_path, record).inverters[0].controls[0].figures)["RRPWR"] == 5
    assert not with_inverter(tmp_path, "4 'REGCA1' B 1 0.02 /").inverters


def test_an_inverter_in_a_case_file_needs_a_converter(tmp_path):
    case = load_case("kundur_inverters")
    bare = replace(case, inverters=(replace(case.inverters[0], controls=()),))
    (tmp_path / "a.case").write_text(format_case(bare))
    with pytest.raises(InputError, match="inverter 5 needs a REGCA1"):
        load_case(tmp_path / "a.case")
