"""PSS/E power flow files: RAW of revisions 23 to 26 and 29 to 36, and RAWX."""

from dataclasses import replace
from pathlib import Path

from models.case import Branch
from models.readers.psse_fields import Fields
from models.readers.raw_converters import add_converters
from models.readers.raw_corrections import Corrections
from models.readers.raw_induction import add_induction_machines
from models.readers.raw_revision import LAST_WITH_TAPS_IN_BRANCHES
from models.readers.raw_sections import Sections, read_sections
from models.readers.raw_transformers import add_transformer
from models.readers.rawx import read_rawx
from models.readers.static import Generator, StaticGrid
from textfiles.errors import InputError
from textfiles.lines import is_number

# What PSS/E treats as a jumper gets its default threshold as a reactance.
_JUMPER_REACTANCE = 1e-4


def read_raw(path: Path) -> StaticGrid:
    sections = read_rawx(path) if path.suffix.lower() == ".rawx" else read_sections(path)
    header, revision = sections.header, sections.revision
    if header.integer(0):
        raise InputError(f"{header.place}: this file changes another case (IC = 1); save it whole")
    grid = StaticGrid(str(path), header.real(1, 100.0), header.real(5), is_psse=True)
    corrections = Corrections(sections)
    for record in sections.lines("bus"):
        _add_bus(grid, record, revision)
    for record in sections.lines("load"):
        _add_load(grid, record, revision)
    for record in sections.lines("fixed shunt"):
        if record.integer(2, 1):
            g, b = record.real(3) / grid.base_mva, record.real(4) / grid.base_mva
            grid.add_at_bus(record.integer(0), record.place, g_shunt=g, b_shunt=b)
    for record in sections.lines("generator"):
        _add_generator(grid, record, revision)
    if revision <= LAST_WITH_TAPS_IN_BRANCHES:
        _add_branches_with_taps(grid, sections, corrections)
    else:
        for record in sections.lines("branch"):
            _add_line(grid, record, sections)
    for record in sections.lines("switching device"):
        if record.integer(5 if revision >= 36 else 16, 1):
            grid.add_branch(_branch(record, r=0.0, x=record.real(3)))
    for lines in sections.whole("transformer"):
        add_transformer(grid, lines, corrections, revision)
    for record in sections.lines("switched shunt"):
        _add_switched_shunt(grid, record, sections)
    add_converters(grid, sections)
    add_induction_machines(grid, sections)
    grid.notes.update(sections.notes)
    grid.notes["GNE devices ignored"] += len(sections.whole("GNE device"))
    grid.notes["voltage droop controls ignored"] = len(sections.whole("voltage droop control"))
    return grid


def _add_bus(grid: StaticGrid, record: Fields, revision: int) -> None:
    kind = 3
    base_kv = 2
    at = 7
    powers = {}
    if revision == 23:
        kind = 1
        base_kv = 10
        powers = {"p_load": 2, "q_load": 3, "g_shunt": 4, "b_shunt": 5}
    elif revision <= 30:
        at = 8
        powers = {"g_shunt": 4, "b_shunt": 5}
    grid.add_bus(
        record.place,
        record.integer(0),
        abs(record.integer(kind, 1)),  # -2 is a generator bus at a reactive limit
        base_kv=record.real(base_kv),
        voltage=record.real(at, 1.0),
        angle=record.real(at + 1),
        **{name: record.real(index) / grid.base_mva for name, index in powers.items()},
    )


def _add_load(grid: StaticGrid, record: Fields, revision: int) -> None:
    if not record.integer(2, 1):
        return
    # The admittance part is negative for an inductive load, as a shunt is.
    names = ("p_load", "q_load", "p_current", "q_current", "g_shunt", "b_shunt")
    amounts = {name: record.real(index) / grid.base_mva for index, name in enumerate(names, 5)}
    if revision >= 34 and record.integer(16):  # distributed generation
        amounts["p_load"] -= record.real(14) / grid.base_mva
        amounts["q_load"] -= record.real(15) / grid.base_mva
    grid.add_at_bus(record.integer(0), record.place, **amounts)


def _add_generator(grid: StaticGrid, record: Fields, revision: int) -> None:
    shift = 1 if revision >= 35 else 0
    bus, q = record.integer(0), record.real(3)
    free = record.real(5, -9999.0) + 1e-2 < q < record.real(4, 9999.0) - 1e-2
    if (base_load := record.integer(19) if revision >= 35 else 0) not in (0, 1, 2):
        raise InputError(f"{record.place}: BASLOD must be 0, 1 or 2, not {base_load}")
    grid.add_generator(
        Generator(
            place=record.place,
            bus=bus,
            unit=record.identifier(1),
            p=record.real(2) / grid.base_mva,
            q=q / grid.base_mva,
            setpoint=record.real(6, 1.0),
            regulated=record.integer(7) or bus,
            at_reactive_limit=not free,
            mva=record.real(8 + shift) or grid.base_mva,
            source_resistance=record.real(9 + shift),
            source_reactance=record.real(10 + shift, 1.0),
            step_up_impedance=complex(record.real(11 + shift), record.real(12 + shift)),
            step_up_ratio=record.real(13 + shift) or 1.0,
            in_service=record.integer(14 + shift, 1) > 0,
            base_load=base_load,
        )
    )


def _add_branches_with_taps(grid: StaticGrid, sections: Sections, corrections: Corrections) -> None:
    """Early revisions have no transformer records: a branch may have a ratio, at its first bus."""

    def key(record: Fields) -> tuple[frozenset[int], str]:
        return frozenset(abs(record.integer(k)) for k in (0, 1)), record.identifier(2)

    tables = {key(record): record.integer(9) for record in sections.lines("transformer adjustment")}
    for record in sections.lines("branch"):
        if record.integer(15, 1):
            tap = record.real(9) or 1.0
            shift = record.real(10)
            z = complex(record.real(3), record.real(4, None))
            z *= corrections.factor(tables.get(key(record), 0), tap, shift, record.place)
            branch = _branch(record, r=z.real, x=z.imag, b=record.real(5), **_shunts(record, 11))
            grid.add_branch(replace(branch, tap=tap, shift=shift))


def _shunts(record: Fields, at: int) -> dict[str, float]:
    names = ("g_from", "b_from", "g_to", "b_to")
    return {name: record.real(index) for index, name in enumerate(names, at)}


def _add_line(grid: StaticGrid, record: Fields, sections: Sections) -> None:
    at = 19 if sections.revision >= 34 else 9
    if sections.is_guessed and at == 9 and len(record.values) > 24:
        raise InputError(
            f"{record.place}: this branch is of revision 34 or later; state which in the first line"
        )
    if record.integer(at + 4, 1):
        r = record.real(3)
        x = record.real(4, None)
        grid.add_branch(_branch(record, r=r, x=x, b=record.real(5), **_shunts(record, at)))


def _branch(record: Fields, r: float, x: float, **values: float) -> Branch:
    # A negative bus number only marks the metered end.
    start = abs(record.integer(0))
    end = abs(record.integer(1, None))
    return Branch(
        place=record.place,
        from_bus=start,
        to_bus=end,
        circuit=record.identifier(2),
        r=r,
        x=x if r or x else _JUMPER_REACTANCE,
        **values,
    )


def _add_switched_shunt(grid: StaticGrid, record: Fields, sections: Sections) -> None:
    revision = sections.revision
    if sections.is_guessed and 29 <= revision < 34:  # these differ only in where its name stands
        named = (r for at, r in ((5, 29), (6, 30), (8, 33)) if not is_number(record.text(at)))
        revision = next(named, revision)
    earlier = dict.fromkeys(range(23, 27), (None, 5)) | {
        29: (None, 6),
        30: (None, 7),
        31: (None, 7),
    }
    status, initial = earlier.get(revision, (3, 9) if revision < 35 else (4, 11))
    if status is None or record.integer(status, 1):
        grid.add_at_bus(
            record.integer(0), record.place, b_shunt=record.real(initial) / grid.base_mva
        )
