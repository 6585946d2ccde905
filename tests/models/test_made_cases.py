"""Small files, each with one trait that a reader has got wrong."""

import json
from contextlib import suppress

import numpy as np
import pytest

from models import GridModel, InputError, format_case, initialise, load_case, solve_power_flow
from models.network.admittances import Network
from models.readers.matlab import read_variables
from models.readers.psse_fields import split_fields
from models.simulation.faults import Fault, FaultSite, rank_branches
from tests.commands import ROOT

MADE = ROOT / "tests/data/cases"
ROUND_ROTOR = "7.0 0.03 0.6 0.05 4.5 1.0 1.8 1.7 0.3 0.5 0.22"


def made(name, dynamics="control.dyr"):
    return load_case(MADE / name, dynamics and MADE / dynamics)


@pytest.fixture
def edited(tmp_path):
    def load(*pairs, name="control.raw", dynamics="control.dyr"):
        text = (MADE / name).read_text()
        for old, new in pairs:
            assert old in text
            text = text.replace(old, new, 1)
        (tmp_path / name).write_text(text)
        return made(tmp_path / name, dynamics)

    return load


def assert_same_voltages(case, other, atol=1e-8):
    np.testing.assert_allclose(solve_power_flow(case), solve_power_flow(other), atol=atol)


def has_note(case, text):
    return any(text in note for note in case.notes)


def fed_to_the_grid(case):
    """MW and Mvar into the branches and shunts, by bus."""
    voltage = solve_power_flow(case)
    powers = voltage * (Network.of(case).matrix() @ voltage).conj() * case.base_mva
    return dict(zip(case.bus_index, powers, strict=True))


@pytest.mark.parametrize(
    ("name", "control", "note"),
    [
        ("apostrophe.raw", "control.raw", None),
        ("no_rev_v33.raw", "control.raw", "read as revision: 33"),
        ("dup_circuit.raw", "control.raw", "repeated id"),
        ("one_title.raw", "control.raw", "title lines missing: 1"),
        ("unit_at_load_bus.raw", "control.raw", "load bus (type 1) left out"),
        ("idx_bus.m", "control.m", None),
        ("sqrt.m", "control.m", None),
        ("two_set_points.m", "control.m", "conflicting voltage set points, of which the last"),
        ("rev23.raw", "control.m", "read as revision: 23"),
    ],
)
def test_these_are_the_control(name, control, note):
    assert_same_voltages(case := made(name), made(control))
    assert has_note(case, note) if note else not case.notes


def test_a_flat_start_finds_the_solution_that_pypowsybl_does():
    voltage = solve_power_flow(made("flat_start_low_voltage.raw"))[4]
    assert (round(abs(voltage), 3), round(np.angle(voltage, deg=True), 1)) == (0.997, 144.8)


@pytest.mark.parametrize("shift", [-180, -120, -60, 30, 90, 120, 179])
def test_a_radial_phase_shift_only_turns_what_is_behind_it(edited, shift):
    voltages = [
        solve_power_flow(
            edited(
                ("150.0\n1.0,0.0\n0 /", f"{angle}\n1.0,0.0\n0 /"), name="flat_start_low_voltage.raw"
            )
        )
        for angle in (0, shift)
    ]
    turn = np.exp(1j * np.radians([0, 0, 0, 0, shift]))
    np.testing.assert_allclose(voltages[1], voltages[0] * turn, atol=1e-8)


def test_no_solution_and_a_collapsed_one_are_refused(edited):
    with pytest.raises(InputError, match=r"does not converge.* MVA at bus 4.*not taken over: gen"):
        solve_power_flow(
            edited(
                ("150.0,30.0", "9000.0,30.0"),
                ("0 / end of gen", "2,'9',5,0,9,-9,1,0,9,0,1,0,0,1,0\n0 /"),
            )
        )
    with pytest.raises(InputError, match=r"collapsed solution, with 0\.\d+ pu at bus 4"):
        solve_power_flow(edited(("150.0,30.0", "0,0,0,0,0,-5000")))


@pytest.mark.parametrize(
    ("name", "sender", "sent", "arriving"),
    # The line's loss is its resistance, 1 ohm, times the square of its current in kA.
    [("dc_line.raw", 3, -60, 60 - (60 / 250.24) ** 2 - 150), ("dc_infeed.raw", 5, 0, 1350 - 1500)],
)
def test_a_dc_lines_power_is_kept(name, sender, sent, arriving):
    fed = fed_to_the_grid(case := made(name))
    np.testing.assert_allclose([fed[sender].real, fed[4].real], [sent, arriving], atol=1e-3)
    assert has_note(case, "DC lines kept") and initialise(case).delta.shape == (2,)


def test_a_converters_reactive_power_is_that_of_its_firing_angle():
    # At 30 degrees and with 5 ohms of commutating reactance, by the textbook's cos(phi) = V / V0.
    current, fed = 60 / 250.24, fed_to_the_grid(made("dc_line.raw"))
    factor = 250.24 * np.cos(np.radians(30)) / (250.24 + 15 / np.pi * current)
    assert fed[3].imag == pytest.approx(-60 * np.tan(np.arccos(factor)), rel=1e-4)


def test_a_voltage_source_link_and_a_statcom(edited):
    link = "'L',1,0.0\n3,2,2,-40.0,0.8\n4,1,1,300.0,1.02,500.0\n0 / end of vsc"
    fed = fed_to_the_grid(case := edited(("0 / end of vsc", link)))
    np.testing.assert_allclose([fed[3], fed[4].real], [-40 - 30j, 39.5 - 150], atol=1e-6)
    assert abs(solve_power_flow(case)[3]) == pytest.approx(1.02)
    for limit, holds in ((999, True), (5, False)):
        case = edited(("0 / end of facts", f"'S',3,0,1,0,0,1.05,{limit}\n0 /"))
        assert np.isclose(abs(solve_power_flow(case)[2]), 1.05) == holds
        assert holds or fed_to_the_grid(case)[3] == pytest.approx(5j)


def test_a_multi_terminal_line_loses_what_its_resistance_does(edited):
    converter = "{},1,15,15,0,0,230,1,1,1,1,0.01,{}\n".format
    line = f"'M',2,2,1,1,4\n{converter(3, 51)}{converter(4, 100)}1,3\n2,4\n1,2,'1',1,4.0\n0 /"
    fed = fed_to_the_grid(edited(("0 / end of mtdc", line)))
    np.testing.assert_allclose([fed[3].real, fed[4].real], [-51, 50 - 150], atol=1e-4)  # at 0.5 kA


def test_matpowers_dcline(edited):
    line = "mpc.dcline = [2 3 1 50 0 0 0 1.01 1.0 0 99 -99 99 -99 99 1 0.02];\nmpc.branch = ["
    fed = fed_to_the_grid(case := edited(("mpc.branch = [", line), name="control.m"))
    np.testing.assert_allclose([fed[2].real, fed[3].real], [80 - 50, 48 - 150], atol=1e-6)
    assert abs(solve_power_flow(case)[2]) == pytest.approx(1.0)


def test_a_dc_terminal_that_disagrees_with_a_generator_gives_way_with_a_note(edited):
    line = "mpc.dcline = [2 3 1 50 0 0 0 {} 1.0 0 99 -99 99 -99 99 1 0.02];\nmpc.branch = ["
    same, other = (
        edited(("mpc.branch = [", line.format(v)), name="control.m") for v in (1.01, 1.04)
    )
    assert_same_voltages(other, same)
    assert has_note(other, "gives way to another for that bus: 1") and not has_note(
        same, "gives way"
    )


def test_matpowers_first_format(tmp_path):
    text = (MADE / "control.m").read_text().replace("mpc.", "").partition("\n")[2]
    (tmp_path / "old.m").write_text(f"function [baseMVA, bus, gen, branch] = old\n{text}")
    assert made(tmp_path / "old.m") == made("control.m")


def test_a_matpower_branch_of_next_to_no_impedance_joins_its_buses(edited):
    jumper = "mpc.branch = [\n3 2 0 1e-11 0 0 0 0 0 0 1 -360 360;"
    voltage = solve_power_flow(edited(("mpc.branch = [", jumper), name="control.m"))
    assert abs(voltage[2] - voltage[1]) < 1e-7


def test_an_impedance_correction_table_is_applied(edited):
    case = made("rev34_correction_table.raw")
    assert sorted(branch.x for branch in case.branches)[:2] in ([0.06, 0.1], [0.08, 0.09])
    assert has_note(case, "impedance correction table is applied: 1")
    table = ("0 / end of corr", "7, -30,2.0, 0,1.0, 30,3.0\n0 /")
    case = edited(("1.0,0.0,0.0\n", "1.0,0.0,15.0,0,0,0,3,0,30,-30,0,0,33,7\n"), table)
    assert case.branches[2].x == pytest.approx(2 * 0.06)


def test_a_unit_holds_the_bus_that_it_regulates(edited):
    case = edited(("1.01,0,150.0", "1.03,4,150.0"))
    assert abs(solve_power_flow(case)[3]) == pytest.approx(1.03) and has_note(case, "another bus")
    case = edited(("1.01,0,150.0", "1.4,4,150.0"))
    assert_same_voltages(case, made("control.raw"))
    assert has_note(case, "cannot meet its set point")


def test_what_has_no_machine_is_noted(tmp_path):
    (tmp_path / "other.dyr").write_text("8 'GENCLS' 1 5 0 /")
    with pytest.raises(InputError, match="has no unit 1 at bus 8"):
        made("control.raw", tmp_path / "other.dyr")
    assert has_note(made("slack_no_generator.raw", "only2.dyr"), "slack bus 1 has no generator")
    assert has_note(made("control.raw", "only2.dyr"), "machine model (47% of the MW)")
    case = made("control.raw", "stale_unit.dyr")
    assert len(case.machines) == 2 and has_note(case, "have no unit in the case: 1")


@pytest.mark.parametrize(
    "record",
    [
        (MADE / "gentpju1.dyr").read_text().splitlines()[1],
        f"2 'GENTPJU1' 1 {ROUND_ROTOR} 0.22 0.15 0.05 0.3 0 /",
        f"2 'GENTPF' 1 {ROUND_ROTOR} 0.15 0.05 0.3 /",
        f"2 'GENQEC' 1 1 {ROUND_ROTOR} 0.2 0.15 0.05 0.3 0.1 /",
        f"2 'USRMDL' 1 'GENQECU' 1 1 1 16 6 1 2 {ROUND_ROTOR} 0.2 0.15 0.05 0.3 0.1 /",
    ],
)
def test_newer_machine_models(tmp_path, record):
    (tmp_path / "a.dyr").write_text(record)
    (m,) = made("control.raw", tmp_path / "a.dyr").machines
    assert (m.h, m.xd, m.xq_prime, m.xd_subtransient, m.xl, m.s12) == (
        4.5,
        1.8,
        0.5,
        0.22,
        0.15,
        0.3,
    )


def test_a_machine_model_of_unknown_layout_is_named(tmp_path):
    (tmp_path / "a.dyr").write_text("1 'GENCLS' 1 5 0 /\n2 'GENQEC' 1 7 0.03 /")
    assert has_note(made("control.raw", tmp_path / "a.dyr"), "machine models ignored (GENQEC)")


@pytest.mark.parametrize(
    ("name", "dynamics", "where"),
    [
        ("control.m", "classical.dyr", "machine table"),
        ("zero_zsorce.raw", "gencls_inf.dyr", "ZX.*raw:12"),
    ],
)
def test_a_missing_source_reactance_is_named(name, dynamics, where):
    with pytest.raises(InputError, match=f"dyr:1: .* no source reactance.*{where}"):
        made(name, dynamics)


def test_an_infinite_bus_stays_put_in_a_grid_too_small_for_the_usual_faults():
    moves = {}
    for name in ("pst_ibus.m", "pst_clear.m", "pst_guard.m"):
        point = initialise(made(name, None))
        assert [point.case.branch_label(k) for k in rank_branches(point)] == ["3-2:1", "3-2:2"]
        model = GridModel(point, point.admittance())
        state = FaultSite(point, 1, False).cleared_state(model, Fault(branch=1), 1 / 120)
        moves[name] = abs(state - model.equilibrium)[:2]
    assert moves["pst_ibus.m"][1] < 1e-6 < 0.01 < min(moves["pst_ibus.m"][0], *moves["pst_clear.m"])


def test_a_machine_with_no_p_supplies_its_buss_generation(tmp_path):
    (tmp_path / "a.case").write_text(
        "[buses]\nnumber kind p_gen p_load\n1 slack 0 1\n2 pv 0.6 0\n[branches]\nfrom_bus "
        "to_bus x\n1 2 0.1\n"
        "[machines]\nnumber bus mva h xd_prime\n1 1 100 5 0.3\n2 2 100 5 0.3\n3 2 200 5 0.3\n[end]"
    )
    case = load_case(tmp_path / "a.case")
    np.testing.assert_allclose(initialise(case).mechanical_torque, [0.4, 0.2, 0.2], atol=1e-8)
    (tmp_path / "b.case").write_text(format_case(case))
    assert load_case(tmp_path / "b.case") == case and not case.notes


def test_revision_29_and_those_that_are_not_read(tmp_path, edited):
    lines = ["0, 100.0 / PSS/E-29.0", "", "", "1,'A',20.0,3,0.0,0.0,1,1,1.02,0.0,1"]
    lines += ["2,'B',20.0,1,0.0,5.0,1,1,1.0,0.0,1", "0", "2,'1',1,1,1,50,0", "0", "1,'1',50", "0"]
    lines += ["1,2,'1',0,0.1", *"00000", "2,1,1.1,0.9,0,'',20.0,1,20.0", *"00000000"]
    (tmp_path / "a.raw").write_text("\n".join(lines))
    assert load_case(tmp_path / "a.raw").buses[1].b_shunt == pytest.approx(0.25)
    for header, named in (("100.0, 28,", 28), ("100.0, 37,", 37)):
        with pytest.raises(InputError, match=f"revision {named} is not read"):
            edited(("100.0, 33,", header))


def test_rawx_is_read_by_the_names_of_its_fields(tmp_path):
    def table(names, *rows):
        return {"fields": names.split(), "data": list(rows)}

    network = {
        "caseid": {"fields": ["sbase", "rev"], "data": [100, 35]},
        "bus": table("ide ibus baskv", [3, 1, 20], [2, 2, 20], [1, 3, 230], [None, 4, 230]),
        "load": table("ibus ql pl", [4, 30, 150]),
        "generator": table("ibus machid pg vs", [1, "1", 70, 1.02], [2, "1 ", 80, 1.01]),
        "acline": table("ibus jbus ckt rpu xpu bpu", *([3, 4, k, 0.01, 0.1, 0.02] for k in "12")),
        "transformer": table("ibus jbus x1_2", [3, 1, 0.06], [4, 2, 0.08]),
        "twotermdc": table(
            "mdc rdc setvl vschd ipr anmxr anmnr xcr ebasr ipi anmxi anmni xci ebasi",
            [1, 1, 60, 250, 3, 30, 5, 5, 230, 4, 30, 15, 5, 230],
        ),
    }
    (path := tmp_path / "a.rawx").write_text(json.dumps({"network": network}))
    assert_same_voltages(made(path), made("dc_line.raw"))
    network["acline"]["fields"][4] = "x"
    path.write_text(json.dumps({"network": network}))
    with pytest.raises(InputError, match="acline, row 1: there is no value for 'xpu'"):
        made(path)


@pytest.mark.parametrize(
    ("line", "fields"),
    [
        ("3,'ST JOHN'S',230", ["3", "ST JOHN'S", "230"]),
        ("3 'O'NEIL'S' 230", ["3", "O'NEIL'S", "230"]),
        ("3,'JAMES' BAY',230 / it's", ["3", "JAMES' BAY", "230"]),
        ("1 'GENROU' '1' 7.0, 'A, B',''", ["1", "GENROU", "1", "7.0", "A, B", ""]),
    ],
)
def test_apostrophes(line, fields):
    assert split_fields(line, "here")[0] == fields


@pytest.mark.parametrize(
    ("program", "value"),
    [
        (
            "define_constants; x = [1 2 3 4]; x(:, [PD QD]) = x(:, [PD, QD]) * sin(acos(0.6))",
            [1, 2, 2.4, 3.2],
        ),
        ("[~, ~, ~, ~, ~, ~, ~, ~, ~, ~, ~, PF] = idx_brch; x = PF", [14]),
        ("k = 2; if k > 2\n x = 1;\n elseif ~(k == 3) && k\n x = 2;\n else\n x = 3;\n end", [2]),
        ("x = 1; fixed = 0; if fixed\n x = unknown(3); a_script\n end", [1]),
        ("x = 1; if nargin > 1, error('no'); end; [a, b] = size(x); clear a b", [1]),
        ("x = zeros(1, 3); x(2) = size(x', 1)", [0, 3, 0]),
        ("x = 1; if nargin, x = 2; end", "not understood"),
        ("x = 1; if nargin\n else\n x = 2; end", "not understood"),
        ("x = 1; [x, y] = size(x)", "not understood"),
        ("x = [1 2]; x(x > 1) = 0", "not understood"),
        ("x = [5 6]; k = [1 1] > 0; x(k) = 0", "not understood"),
        ("x = sqrt(-1)", "not understood"),
        ("x = 1; clear all", "no 'x' matrix"),
        ("x = 1; if x, error('x is set'); end", "stops itself"),
    ],
)
def test_matlab_is_followed_or_refused(tmp_path, program, value):
    (tmp_path / "a.m").write_text(program + ";\n")
    if isinstance(value, str):
        with pytest.raises(InputError, match=value):
            read_variables(tmp_path / "a.m").rows("x", 1, 1)
    else:
        np.testing.assert_allclose(read_variables(tmp_path / "a.m").rows("x", 1, 1)[0][0], value)


@pytest.mark.filterwarnings("error")
def test_any_mutation_of_the_devices_gives_a_case_or_our_own_error(mutations, tmp_path):
    converter = "{},1,15,15,0,1,230,1,1,1,1,0.01,{}\n".format
    records = {
        "vsc": "'L',1,0.5\n3,2,2,-40.0,0.8\n4,1,1,300.0,1.02,500.0,1,1,9,9,1,50,-50,3\n",
        "corr": "7, -30,2.0, 0,1.0, 30,3.0\n",
        "mtdc": f"'M',2,2,1,1,4\n{converter(3, 51)}{converter(4, 100)}1,3\n2,4\n1,2,'1',1,4.0\n",
        "facts": "'S',3,4,1,5,1,1.01,20\n",
    }
    text = (MADE / "dc_line.raw").read_text()
    for section, lines in records.items():
        text = text.replace(f"0 / end of {section}", f"{lines}0")
    grid, _, devices = text.partition("0 / end of area")
    accepted = 0
    for changed in mutations(devices, 120):
        (tmp_path / "a.raw").write_text(f"{grid}0\n{changed}", "utf-8")
        with suppress(InputError):
            accepted += bool(np.isfinite(solve_power_flow(made(tmp_path / "a.raw"))).all())
    assert mutations.are_mixed(accepted)
