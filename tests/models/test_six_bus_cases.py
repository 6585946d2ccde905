"""Cases that were misread or refused: dead buses, step-up transformers, motors, old revisions."""

import numpy as np
import pytest

from models import initialise, load_case, solve_power_flow
from models.dynamics.detailed_point import detailed_point
from tests.commands import ROOT

MADE = ROOT / "tests/data/cases"
SIX = MADE / "six_bus"


def written(tmp_path, text, name="grid.raw", dynamics=SIX / "control.dyr"):
    (tmp_path / name).write_text(text)
    return load_case(tmp_path / name, dynamics)


def test_an_empty_bus_that_is_cut_off_is_left_out():
    dead, whole = (load_case(SIX / n, SIX / "control.dyr") for n in ("dead_bus.raw", "grid.raw"))
    np.testing.assert_allclose(solve_power_flow(dead), solve_power_flow(whole), atol=1e-12)
    assert any("cut off" in note and "(7)" in note for note in dead.notes)


@pytest.mark.parametrize("ratio", [1.0, 1.05])
def test_a_step_up_in_a_generators_record_is_the_same_as_a_branch(tmp_path, ratio):
    inside = (SIX / "step_up.raw").read_text().replace("0.15,1,1", f"0.15,{ratio},1")
    case = written(tmp_path, inside)
    point = detailed_point(initialise(case))

    # The same machine, worked out at its own terminals.
    plain = detailed_point(initialise(load_case(SIX / "grid.raw", SIX / "control.dyr")))
    bus_voltage = plain.voltage[1]
    current = (plain.rest.i_q - 1j * plain.rest.i_d) * np.exp(1j * plain.delta) * ratio
    terminal = bus_voltage / ratio + 0.15j * current
    expected = plain.constants.at_rest(terminal, current)
    assert point.delta[1] == pytest.approx(expected.delta[1], abs=1e-9)
    assert point.delta[1] - plain.delta[1] > 0.01
    assert point.rest.efd[1] == pytest.approx(expected.efd[1], rel=1e-9)


def test_a_matrix_within_a_matrix():
    voltage = solve_power_flow(load_case(SIX / "nested.m"))
    np.testing.assert_allclose(abs(voltage), [1.02, 1.00888], atol=1e-5)


def test_a_zone_numbered_0_does_not_end_its_section(tmp_path):
    lines = (MADE / "rev23.raw").read_text().splitlines()
    zones = ["0,'NONE'", "1,'NORTH'", "0", "1,2,'A',5.0", "0", "0", "0"]
    case = written(tmp_path, "\n".join([*lines[:20], *zones]), dynamics=MADE / "classical.dyr")
    assert case == load_case(MADE / "rev23.raw", MADE / "classical.dyr")


@pytest.mark.parametrize("header", ["0, 100.0", "0, 100.0 / PSS/E-26.2"])
def test_revision_26_has_its_taps_in_the_branches(tmp_path, header):
    lines = [header, "", "", "1,'A',20.0,3,0.0,0.0,1,1,1.02,0.0,1"]
    lines += ["2,'B',20.0,1,0.0,0.0,1,1,1.0,0.0,1", "0", "0", "1,'1',0,0,99,-99,1.02", "0"]
    lines += ["1,2,'1',0.0,0.1,0.0,0.0,0.0,0.0,1.05,0.0,0.0,0.0,0.0,0.0,1,0.0,1,1.0", "0"]
    lines += ["1,2,'1',0,1.1,0.9,1.1,0.9,0.00625,0", *"000", "2,0,1.1,0.9,0,20.0,1,20.0"]
    case = written(tmp_path, "\n".join([*lines, *"00000000"]), dynamics=None)
    # The shunt of 0.2 pu lifts the unloaded bus.
    assert abs(solve_power_flow(case)[1]) == pytest.approx(1.02 / 1.05 / (1 - 0.1 * 0.2))


@pytest.mark.parametrize("slip", [0.02, -0.015])
@pytest.mark.parametrize("code", [1, 2])
def test_an_induction_machine_draws_what_its_circuit_does(tmp_path, slip, code):
    rotor = 0.02 / slip + 0.1j
    air_gap = rotor * 3j / (rotor + 3j)
    current = 1 / (0.01 + 0.08j + air_gap)
    drawn = 20 * current.conjugate()
    shaft = 20 * abs(current * air_gap / rotor) ** 2 * 0.02 * (1 - slip) / slip
    motor = f"6,'1',1,1,2,1,1,1,1,2,20.0,20.0,{code},{shaft if code == 1 else drawn.real},"
    motor += "1,1,1,1,1,0.01,0.08,3.0,0.02,0.1,0,0,0,1,0,1.2,0,0,0,1"
    gne = ["'D','M',1,6,2,0,0", "1,1,6", "0,1.5", "0"]
    text = (
        (SIX / "grid.raw").read_text().replace("Q", "\n".join([*"0" * 11, *gne, motor, "0", "Q"]))
    )
    case = written(tmp_path, text)
    assert 100 * complex(case.buses[5].p_load, case.buses[5].q_load) == pytest.approx(drawn, 1e-4)
    assert "GNE devices ignored: 1" in case.notes


def test_genqeju_inside_a_users_model(tmp_path):
    figures = "6.5 0.04 0.6 0.06 4.5 0 1.7 1.6 0.28 0.5 0.2 0.2 0.12 0.08 0.3 0.1"
    (tmp_path / "a.dyr").write_text(f"2 'USRMDL' 1 'GENQEJU' 1 1 1 16 6 1 1 {figures} /")
    (machine,) = load_case(SIX / "grid.raw", tmp_path / "a.dyr").machines
    assert (machine.h, machine.xq_prime, machine.xl, machine.s12) == (4.5, 0.5, 0.12, 0.3)
