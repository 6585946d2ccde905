"""Every public case loads and solves."""

from dataclasses import replace

import numpy as np
import pytest

from models import load_case, solve_power_flow
from models.network.admittances import Network
from models.network.power_flow import listed_voltages, unscheduled_power

SOLVED_SHARED = ["activsg2000", "ieee14_v35", "ieee39", "kundur30", "wecc240"]
ANDES = [
    "ieee39/ieee39.raw",
    "kundur/kundur.raw",
    "npcc/npcc.raw",
    "wecc/wecc.raw",
    "wscc9/wscc9.raw",
    "matpower/case5.m",
    "matpower/case14.m",
    "matpower/case118.m",
    "matpower/case300.m",
]


def assert_agrees_with_andes(case, path):
    from tests.andes_runs import power_flow

    theirs, ours = power_flow(path), dict(zip(case.bus_index, solve_power_flow(case), strict=True))
    shared_buses = [bus for bus in ours if bus in theirs]
    np.testing.assert_allclose(
        [ours[b] for b in shared_buses], [theirs[b] for b in shared_buses], rtol=0, atol=1e-5
    )


@pytest.mark.parametrize("name", ANDES)
def test_the_power_flow_agrees_with_andes(andes_cases, name):
    assert_agrees_with_andes(load_case(andes_cases / name), andes_cases / name)


@pytest.mark.parametrize(
    ("name", "file"),
    [("npcc", "npcc/npcc.raw"), ("kundur", "kundur/kundur.raw"), ("wecc179", "wecc/wecc.raw")],
)
def test_a_built_in_power_flow_agrees_with_andes(andes_cases, name, file):
    assert_agrees_with_andes(load_case(name), andes_cases / file)


@pytest.mark.parametrize("name", ["ieee14", "ieee14_ieeevc"])
def test_ieee14_gives_its_files_solution(andes_cases, name):
    # The file has generators at their reactive limits, which ANDES holds at their set points.
    case = load_case(andes_cases / "ieee14" / f"{name}.raw")
    np.testing.assert_allclose(solve_power_flow(case), listed_voltages(case), rtol=0, atol=1e-4)


def test_a_three_winding_transformer_agrees_with_andes(andes_cases, tmp_path):
    # As shipped, one leg of its star has no impedance, and ANDES solves to a dead bus.
    shipped = andes_cases / "wscc9/wscc9_3wxfr.raw"
    assert abs(solve_power_flow(load_case(shipped))).min() > 0.99
    (tmp_path / "case.raw").write_text(
        shipped.read_text().replace("0.03000, 0.30000", "0.02000, 0.22000")
    )
    assert_agrees_with_andes(load_case(tmp_path / "case.raw"), tmp_path / "case.raw")


def test_nordic44_has_the_files_voltages_at_the_dispatch_that_they_imply(andes_cases):
    # The file's generator outputs are not those of its own solution; ANDES does not converge.
    case = load_case(andes_cases / "nordic44/N44_BC.raw")
    extra = unscheduled_power(case, listed_voltages(case)).real
    buses = [
        replace(b, p_gen=b.p_gen + more * (b.kind == "pv"))
        for b, more in zip(case.buses, extra, strict=True)
    ]
    np.testing.assert_allclose(
        solve_power_flow(replace(case, buses=tuple(buses))), listed_voltages(case), atol=1e-3
    )


@pytest.mark.parametrize("name", SOLVED_SHARED)
def test_the_power_flow_gives_the_files_solution(shared, name):
    case = load_case(shared / "cases/psse" / f"{name}.raw")
    np.testing.assert_allclose(solve_power_flow(case), listed_voltages(case), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("IEEE_14_bus_rev35.rawx", 0.002),
        ("ieee118.raw", 0.002),
        ("ieee9_v34.raw", 0.002),
        ("ieee9_v36.raw", 0.002),
        ("Kundur_2area_vschvdc_remotebus_v35.raw", 0.01),
        ("t_psse_case3.raw", 0.01),
    ],
)
def test_a_solved_files_voltages_come_back(shared, name, tolerance):
    case = load_case(shared / "cases/more" / name)
    assert abs(solve_power_flow(case) - listed_voltages(case)).max() < tolerance


def test_a_link_that_is_scheduled_and_not_solved_gives_psses_solution(shared):
    """The revision 30 file lists the voltages without its link; PSS/E solved its twin."""
    unsolved, solved = (
        load_case(shared / f"cases/more/Kundur_2area_vschvdc_{name}.raw")
        for name in ("v30", "remotebus_v35")
    )
    assert abs(solve_power_flow(unsolved) - listed_voltages(solved)).max() < 0.01


@pytest.mark.parametrize(
    ("name", "lowest", "losses"), [("case33bw", 0.9131, 202.68), ("case141", 0.9279, 632.7)]
)
def test_matpowers_feeders_have_their_published_voltage_and_kilowatts_lost(
    shared, name, lowest, losses
):
    case = load_case(shared / f"cases/more/{name}.m")
    voltage = solve_power_flow(case)
    assert abs(voltage).min() == pytest.approx(lowest, abs=1e-4)
    assert 1e3 * case.base_mva * Network.of(case).flows(voltage).real.sum() == pytest.approx(
        losses, abs=0.1
    )


def test_revision_23_balances_by_a_separate_reading_of_its_columns(shared):
    folder = shared / "cases/more"
    case = load_case(folder / "IEEE145.raw", folder / "IEEE145_classicGen.dyr")
    voltage = dict(zip(case.bus_index, solve_power_flow(case), strict=True))
    rows = [line.split(",") for line in (folder / "IEEE145.raw").read_text().splitlines()]
    drawn = {}
    for number, _, p, q, g, b, *_ in rows[3:148]:
        shunt = complex(float(g), -float(b)) * abs(voltage[int(number)]) ** 2
        drawn[int(number)] = (complex(float(p), float(q)) + shunt) / 100
    for number, _, p, *_ in rows[149:199]:
        drawn[int(number)] -= float(p) / 100
    for row in rows[200:624]:
        ends, (r, x, b) = [abs(int(bus)) for bus in row[:2]], map(float, row[3:6])
        inner = voltage[ends[0]] / (float(row[9]) or 1), voltage[ends[1]]
        for bus, near, far in zip(ends, inner, inner[::-1], strict=True):
            drawn[bus] += near * ((near - far) / complex(r, x) + 0.5j * b * near).conjugate()
    left = np.array(list(drawn.values()))
    assert (
        len(case.machines) == 50 and max(abs(left[1:].real).max(), abs(left[50:].imag).max()) < 1e-6
    )


def test_psts_infinite_buses(shared):
    inertias = [machine.h for machine in load_case(shared / "cases/more/d2a_sbib234.m").machines]
    assert inertias == [6.5, 1e6, 1e6, 1e6]
