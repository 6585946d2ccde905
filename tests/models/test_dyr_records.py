"""Every DYR record is used, replaced or left out, and a note names any that is not used."""

import re

import numpy as np
import pytest

from models import InputError, format_case, initialise, load_case
from models.controllers.families import FAMILIES
from models.dynamics.detailed_point import controllers_of, detailed_point
from models.model_kinds import CONTROLLERS, KINDS
from models.readers.dyr_constants import CONSTANTS
from tests.commands import ROOT

RAW = ROOT / "examples/grid.raw"
TRUE = ROOT / "examples/plant/true.dyr"
RECORDS = ROOT / "tests/data/cases/records"
LINES = [line for line in TRUE.read_text().splitlines() if not line.startswith("//")]
STABILISER = "4 'IEEEST' A 1 0 0 0 0 0 0 0 0.2 0.05 0.2 0.05 5 5 10 0.1 -0.1 0 0 /"


def written(folder, lines):
    (folder / "a.dyr").write_text("\n".join(lines) + "\n")
    return load_case(RAW, folder / "a.dyr")


def simulators_notes(case):
    return controllers_of(detailed_point(initialise(case)), with_generic=True).notes


def plants(case):
    return sorted((c.machine, c.model, c.figures) for c in case.controllers)


def has_note(case, *parts):
    return any(all(part in note for part in parts) for note in case.notes)


def test_every_model_with_equations_or_constants_has_its_kind():
    assert CONSTANTS.keys() <= KINDS.keys()
    assert all(KINDS[name] == family.kind for family in FAMILIES for name in family.by_name)


@pytest.mark.parametrize(
    ("name", "named"),
    [
        ("two_exciters", ("later record", "IEEET1 of unit B at bus 4, on line 6")),
        ("exciter_on_gencls", ("classical machine", "SEXS of unit 1 at bus 1, on line 8")),
    ],
)
def test_a_record_too_many_is_named_and_changes_nothing(name, named):
    case = load_case(RAW, RECORDS / f"{name}.dyr")
    assert plants(case) == plants(load_case(RAW, TRUE)) and has_note(case, *named)


def test_a_mistyped_unit_is_named():
    case = load_case(RAW, RECORDS / "mistyped_unit.dyr")
    assert has_note(case, "no unit in the case", "SEXS of unit A1 at bus 4, on line 3")


def test_a_missing_slash_is_refused():
    with pytest.raises(InputError, match=r"missing_slash.dyr:3: .* a '/' is missing"):
        load_case(RAW, RECORDS / "missing_slash.dyr")


@pytest.mark.parametrize(
    ("name", "kind", "model"),
    [
        ("user_exciter", "exciter", "MYEXC"),
        ("urst5t", "exciter", "URST5T"),
        ("tgov1du", "governor", "TGOV1DU"),
    ],
)
def test_a_model_that_we_lack_gets_the_stand_in_with_its_share_of_the_mw(name, kind, model):
    case = load_case(RAW, RECORDS / f"{name}.dyr")
    point = detailed_point(initialise(case))
    total = sum(tm * m.mva for tm, m in zip(point.rest.tm, case.machines, strict=True))
    (note,) = simulators_notes(case)
    assert note.startswith(f"the generic {kind} stands in for {model}")
    assert note.endswith(f"{50 / total:.1%} of the MW, at bus 4 (unit A)")


def test_both_units_of_a_cross_compound_turbine_are_named():
    (note,) = simulators_notes(load_case(RAW, RECORDS / "cross_compound.dyr"))
    assert "drives two machines" in note and note.endswith("4 (unit A), 4 (unit B)")


def test_a_names_first_letters_give_no_kind(tmp_path):
    load = "4 'ACMTBL' A 1 2 3 /"
    assert plants(written(tmp_path, [*LINES, load])) == plants(load_case(RAW, TRUE))
    for model in ("WEHGOV", "WPIDHY"):
        case = written(tmp_path, [*LINES[:3], f"4 '{model}' A 1 2 3 /"])
        assert [(c.model, c.kind) for c in case.controllers][-1] == (model, "governor")


def test_a_users_model_keeps_its_kind_in_our_own_format(tmp_path):
    case = load_case(RAW, RECORDS / "user_exciter.dyr")
    (tmp_path / "a.case").write_text(format_case(case))
    assert load_case(tmp_path / "a.case").controllers == case.controllers


def test_a_users_model_may_name_another_among_its_constants(tmp_path):
    lines = [*LINES, "4 'USRMDL' C 'MYAUX' 107 0 2 1 0 0", "4 'MYPLANT' 1.5 /"]
    assert written(tmp_path, lines).records[-1].constants == ("4", "MYPLANT", "1.5")


def test_a_stabiliser_is_named_where_it_has_no_exciter_to_act_through(tmp_path):
    without = written(tmp_path, [*LINES[:2], STABILISER])
    assert not without.controllers and has_note(without, "no exciter", "IEEEST of unit A")
    notes = simulators_notes(written(tmp_path, [*LINES[:2], "4 'AC7B' A 1 /", STABILISER]))
    assert "nothing stands in for IEEEST, since its exciter is not modelled" in notes[1]


def mangled(random):
    """The example's records, with some dropped, doubled, misnamed or moved to another unit."""
    lines = []
    for line in [*LINES, STABILISER]:
        fate = random.choice(
            ["kept", "dropped", "doubled", "misnamed", "moved"], p=[0.6, *[0.1] * 4]
        )
        if fate == "misnamed":
            line = re.sub(r"'(\w+)\w'", r"'\1Z'", line)
        elif fate == "moved":
            line = re.sub(r"' +\w ", f"' {random.choice([*'ABCDE'])} ", line, count=1)
        lines += [line] * {"dropped": 0, "doubled": 2}.get(fate, 1)
    return [str(line) for line in random.permutation(lines)]


@pytest.mark.parametrize("seed", range(60))
def test_each_record_of_a_mangled_file_is_used_or_named(tmp_path, seed):
    lines = mangled(np.random.default_rng(seed))
    try:
        case = written(tmp_path, lines)
    except InputError as error:
        assert re.search(r"a.dyr:\d+: .*(second machine model|has no unit)", str(error))
        return
    places = [used.place for used in (*case.machines, *case.controllers)]
    assert len({*places}) == len(places)
    assert len({(c.machine, c.kind) for c in case.controllers}) == len(case.controllers)
    for number, line in enumerate(lines, 1):
        bus, model, unit = line.replace("'", "").split()[:3]
        is_used = f"{tmp_path}/a.dyr:{number}" in places
        is_named = has_note(case, f"{model} of unit {unit} at bus {bus}, on line {number}")
        assert is_used + is_named + has_note(case, "models ignored (", model) * (not is_named) >= 1
        assert not (is_used and is_named)
        if is_used and KINDS[model] in CONTROLLERS:  # no later one of its kind is on that unit
            later = (other.replace("'", "").split() for other in lines[number:])
            assert (bus, KINDS[model], unit) not in {(b, KINDS.get(m), u) for b, m, u, *_ in later}


@pytest.mark.parametrize("seed", range(30))
def test_any_record_that_loses_its_slash_is_refused_at_its_line(tmp_path, seed):
    random = np.random.default_rng(seed)
    lines = [*mangled(random), "4 'USRMDL' C 'MYEXC' 4 0 0 2 1 0 1.0 2.0 /", "3 'CLODBL' * 1 2 /"]
    lines = [str(line) for line in random.permutation(lines)]
    cut = random.integers(len(lines))
    lines[cut] = lines[cut].rstrip("/")
    with pytest.raises(InputError, match=rf"a.dyr:{cut + 1}: .*'/'"):
        written(tmp_path, lines)
