import re
import shutil
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from models import InputError, format_case, initialise, load_case, solve_power_flow
from models.network.admittances import Network
from models.readers import BUILT_IN
from models.readers.matlab import read_variables
from tests.commands import ROOT

PAIRS = {
    "small.raw": ("small.raw", "small.dyr"),
    "small.dyr": ("small.raw", "small.dyr"),
    "small_pst.m": ("small_pst.m",),
    "small_matpower.m": ("small_matpower.m", "small_machines.csv"),
    "small_machines.csv": ("small_matpower.m", "small_machines.csv"),
    "small.case": ("small.case",),
}


@pytest.fixture
def folder(tmp_path):
    for file in ROOT.glob("tests/data/small*"):
        shutil.copy(file, tmp_path)
    psse = [
        shutil.copy(ROOT / f"examples/grid.{kind}", tmp_path / f"small.{kind}")
        for kind in ("raw", "dyr")
    ]
    (tmp_path / "small.case").write_text(format_case(load_case(*psse)))
    return tmp_path


def load(folder, name, *edits):
    text = (folder / name).read_bytes()
    for old, new in edits:
        assert old.encode() in text
        (folder / name).write_bytes(text := text.replace(old.encode(), new.encode()))
    return load_case(*(folder / file for file in PAIRS[name]))


def test_a_machine_table_may_have_remarks_but_must_have_rows(folder):
    clean, table = load(folder, "small_machines.csv"), folder / "small_machines.csv"
    header, *rows = table.read_text().splitlines()
    table.write_text("\n".join([f"{header},Remarks", *(f"{row},from 1998" for row in rows)]))
    assert load(folder, "small_machines.csv") == clean
    table.write_text(header)
    with pytest.raises(InputError, match="no rows below the header"):
        load(folder, "small_machines.csv")


def test_raw_with_dyr(folder):
    case = load(folder, "small.raw")
    assert (case.frequency, case.sites) == (50, ("1", "4", "4:2"))
    assert [(m.model, m.xd_prime, m.tq0_prime, m.p_share) for m in case.machines] == [
        ("classical", 0.3, 0, 1),
        ("two_axis", 0.3, 0.5, 0.5),
        ("two_axis", 0.3, 0.08, 0.25),
    ]
    buses = {bus.number: bus for bus in case.buses}
    assert 6 not in buses and (buses[3].p_load, buses[3].b_shunt, buses[5].b_shunt) == (
        1.2,
        0.15,
        0.08,
    )
    assert (buses[4].voltage, buses[4].p_gen) == (1.01, pytest.approx(0.9))
    assert {"other models ignored (WHATEVER): 1", "generators out of service left out: 1"} <= set(
        case.notes
    )
    assert any(
        re.fullmatch(r"generators without a machine model \(.*% of the MW\).*: 1", n)
        for n in case.notes
    )
    assert [controller.model for controller in case.controllers] == ["SEXS"]
    assert case.find_branch("3-2:2", "") == (1, True)
    assert load(folder, "small.case") == case


def test_pst_and_matpower_give_the_same_grid(folder):
    pst, matpower = load(folder, "small_pst.m"), load(folder, "small_matpower.m")
    assert (pst.branches, pst.machines) == (matpower.branches, matpower.machines)
    assert pst.buses == tuple(replace(bus, base_kv=0.0) for bus in matpower.buses)
    assert (pst.buses[2].p_load, pst.branches[0].tap, pst.branches[1].x) == (1.5, 1, 0.1)


@pytest.mark.parametrize(
    "record",
    [
        "1,2,0,'1',2,1,1,0.001,-0.004,2,'',1\n0.002,0.05,100\n21.0,0,3\n230.0,0",
        "1,2,0,'1',3,2,1,0.001,-0.004,2,'',1\n0.004,0.1,200\n1.0,21.0,3\n1.0,230.0",
        f"1,2,0,'1',1,3,2,1e5,{abs(0.001 - 0.004j) / 2},2,'',1\n"
        f"8e5,{abs(0.004 + 0.1j)},200\n"
        "1.05,0,3\n"
        "1.0,0",
        f"1,2,0,'1',1,1,1,0.001,-0.004,2,'',1\n{0.002 / 1.21},{0.05 / 1.21},100\n1.155,0,3\n1.1,0",
    ],
)
def test_a_transformer_is_the_same_in_every_unit_code(folder, record):
    per_unit = "1,2,0,'1',1,1,1,0.001,-0.004,2,'STEP UP',1\n0.002,0.05,100.0\n1.05,0.0,3.0\n1.0,0.0"
    expected = load(folder, "small.raw", ("0.0,0.0,2,'STEP", "0.001,-0.004,2,'STEP"))
    found = load(folder, "small.raw", (per_unit, record))
    np.testing.assert_allclose(
        Network.of(found).two_ports, Network.of(expected).two_ports, atol=1e-12
    )


def test_a_three_winding_transformer_with_one_winding_out(folder):
    case = load(folder, "small.raw", ("'THREE',1", "'THREE',3"))
    legs = [branch for branch in case.branches if branch.to_bus == 1_000_000]
    assert [leg.from_bus for leg in legs] == [3, 4] and sum(leg.x for leg in legs) == pytest.approx(
        0.10
    )


@pytest.mark.parametrize("revision", [31, 32, 34])
def test_other_revisions_give_the_same_case(folder, revision):
    expected, edits = load(folder, "small.raw"), [(" 33,", f" {revision},")]
    if revision == 31:
        edits.append(("5,1,0,1,1.05", "5,1,1.05"))
    if revision == 34:
        edits += [
            (",0.1,0,0,0,", ",0.1,'name'," + "0," * 12),
            ("BRANCH DATA", "BRANCH DATA\n@! I, J\n0 / SWITCHES"),
        ]
    assert load(folder, "small.raw", *edits) == expected


def test_a_current_load_draws_in_proportion_to_voltage(folder):
    case = load(folder, "small.raw", ("30.0,5.0,,,,", "0,0,30.0,5.0,,"))
    voltage, at = solve_power_flow(case), case.bus_index[7]
    drawn = -(voltage * (Network.of(case).matrix() @ voltage).conj())[at]
    assert drawn == pytest.approx((0.3 + 0.05j) * abs(voltage[at]))


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_encodings_and_line_ends_change_nothing(folder, name, encoding):
    expected = load(folder, name)
    text = (folder / name).read_text().replace("made-up", "imaginé").replace("\n", "\r\n")
    (folder / name).write_bytes(text.encode(encoding))
    assert load(folder, name) == expected


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        (
            "small_pst.m",
            "scale = 2;",
            "scale = 2; bus = tweak(bus);",
            r"small_pst.m:11: .* not understood: bus = tweak",
        ),
        ("small_pst.m", "scale = 2;", "scale = rand(1);", r"small_pst.m:11: .* not understood"),
        (
            "small_pst.m",
            "if scale > 1\n  tg_con = something(3)",
            "if nargin > 1\n  line(1,4) = 1",
            r"small_pst.m:17: .* not understood",
        ),
        (
            "small_pst.m",
            "scale = 2;",
            "scale = 2; system('touch x')",
            r"small_pst.m:11: .* not understood",
        ),
        (
            "small_pst.m",
            "scale = 2;",
            "scale = 2; x = evalc('bus = 1');",
            r"small_pst.m:11: .* not understood",
        ),
        ("small_pst.m", "1 0 2];", "1 0 2", r"small_pst.m:13: '\[' is never closed"),
        ("small_pst.m", "20  5 0 0 3", "20  5 0 3", r"small_pst.m:9: 9 values in a matrix"),
        ("small_pst.m", "  2 2 100", "  2 9 100", r"small_pst.m:15: unknown bus 9"),
        ("small_pst.m", "/100;", "/1;", r"small_pst.m:\d+: the power flow does not converge"),
        ("small.raw", "1.02,0.0\n", "199000,0.0\n", r"small.raw:4: a voltage of 199000 pu"),
        ("small.raw", "7,3,'1'", "7,33,'1'", r"small.raw:28: unknown bus 33"),
        (
            "small.raw",
            "0 / END OF SWITCHED SHUNT DATA",
            "",
            r"small.raw:\d+: the file ends inside the switched shunt",
        ),
        ("small.raw", " 33,", " 27,", r"small.raw:1: revision 27"),
        ("small.dyr", "3.0 0.0 /", "3.0", r"small.dyr:9: the record has no closing"),
        ("small.dyr", "5.0 2.0 /", "5.0 /", r"small.dyr:2: GENCLS takes 2 constants, not 1"),
        ("small.dyr", "0.0 5.0 /", "0.0 5.0", r"small.dyr:5: this record runs into the next"),
        (
            "small_machines.csv",
            "xq,",
            "xqq,",
            r"small_machines.csv:1: unknown column 'xqq'; did you mean 'xq'",
        ),
        ("small.case", "[end]", "", r"small.case:\d+: there is no \[end\]"),
    ],
)
def test_bad_input_is_named_with_its_line(folder, name, old, new, message):
    with pytest.raises(InputError, match=message):
        initialise(load(folder, name, (old, new)))


def test_limits(folder, monkeypatch):
    for target, limit, message in [
        ("models.readers.static.MAX_BUSES", 3, "more buses"),
        ("textfiles.lines.MAX_FILE_BYTES", 99, "bytes is over"),
    ]:
        monkeypatch.setattr(target, limit)
        with pytest.raises(InputError, match=message):
            load(folder, "small.raw")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", PAIRS)
def test_any_mutation_gives_a_case_or_our_own_error(mutations, folder, name):
    accepted = 0
    for text in mutations((folder / name).read_text(), 300):
        (folder / name).write_text(text)
        with suppress(InputError):
            assert np.isfinite(initialise(load(folder, name)).admittance()).all()
            accepted += 1
    assert mutations.are_mixed(accepted)


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_case_format_reads_back(tmp_path, name):
    (tmp_path / "copy.case").write_text(format_case(load_case(name)))
    assert load_case(tmp_path / "copy.case") == load_case(name)


def test_pst_matrices_are_what_octave_reads(shared):
    matrices = np.load(shared / "cases/pst/matrices.npz")
    assert len(matrices) == 18
    for key, expected in matrices.items():
        file, name = key.split(".")
        rows = read_variables(shared / "cases/pst" / f"{file}.m").rows(name, 0, 0)
        np.testing.assert_array_equal([row for row, _ in rows], expected, key)
