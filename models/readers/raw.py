"""PSS/E power flow files, revisions 30 to 35."""

from collections.abc import Iterator
from pathlib import Path

from models.case import Branch
from models.errors import InputError
from models.readers.psse_fields import Fields, split_fields
from models.readers.raw_transformers import add_transformer
from models.readers.static import Generator, StaticGrid
from models.text import is_number, read_lines

# What PSS/E treats as a jumper gets its default threshold as a reactance.
_JUMPER_REACTANCE = 1e-4


class _Records:
    """The file's records, one section at a time."""

    def __init__(self, path: Path) -> None:
        self.path = path
        numbered = enumerate(read_lines(path), 1)
        self._lines = [(n, text) for n, text in numbered if not text.lstrip().startswith("@!")]
        self._position = 0
        self._finished = False

    def skip_titles(self) -> None:
        self._position += 2

    def skip_system_data(self) -> None:
        """Revision 35 has this section always, and 34 when it holds anything."""
        start = self._position
        first = self.next("bus")
        self._position = start
        if not is_number(first.text(0)) or first.text(0) == "0":
            list(self.section("system-wide"))

    def next(self, section: str) -> Fields:
        if (record := self._next()) is None:
            place = f"{self.path}:{self._lines[-1][0] if self._lines else 1}"
            raise InputError(f"{place}: the file ends inside the {section} data; is it cut short?")
        return record

    def section(self, name: str, optional: bool = False) -> Iterator[Fields]:
        start = self._position
        if optional and self._next() is None:
            self._finished = True
        self._position = start
        while not self._finished:
            record = self.next(name)
            self._finished = record.text(0).upper() == "Q"
            if self._finished or record.text(0) == "0":
                return
            yield record

    def _next(self) -> Fields | None:
        while self._position < len(self._lines):
            line, text = self._lines[self._position]
            self._position += 1
            place = f"{self.path}:{line}"
            if values := split_fields(text, place)[0]:
                return Fields(values, place)
        return None


def read_raw(path: Path) -> StaticGrid:
    records = _Records(path)
    header = records.next("case")
    if (revision := header.integer(2, 30)) not in range(30, 36):
        raise InputError(f"{header.place}: revision {revision} is not read; save it as 30 to 35")
    if header.integer(0):
        raise InputError(f"{header.place}: this file changes another case (IC = 1); save it whole")
    grid = StaticGrid(str(path), header.real(1, 100.0), header.real(5) or 60.0)
    records.skip_titles()
    if revision >= 34:
        records.skip_system_data()

    for record in records.section("bus"):
        _add_bus(grid, record, revision)
    for record in records.section("load"):
        _add_load(grid, record, revision)
    if revision > 30:
        for record in records.section("fixed shunt"):
            if record.integer(2, 1):
                g, b = record.real(3) / grid.base_mva, record.real(4) / grid.base_mva
                grid.add_at_bus(record.integer(0), record.place, g_shunt=g, b_shunt=b)
    for record in records.section("generator"):
        _add_generator(grid, record, revision)
    for record in records.section("branch"):
        _add_line(grid, record, revision)
    if revision >= 34:
        for record in records.section("switching device"):
            if record.integer(16, 1):
                grid.add_branch(_branch(record, r=0.0, x=record.real(3)))
    for record in records.section("transformer"):
        windings = 3 if record.integer(2) else 2
        add_transformer(grid, [record, *(records.next("transformer") for _ in range(windings + 1))])
    _read_remaining_sections(grid, records, revision)
    return grid


def _add_bus(grid: StaticGrid, record: Fields, revision: int) -> None:
    at = 8 if revision == 30 else 7
    shunt = {"g_shunt": 4, "b_shunt": 5} if revision == 30 else {}
    grid.add_bus(
        record.place,
        record.integer(0),
        record.integer(3, 1),
        base_kv=record.real(2),
        voltage=record.real(at, 1.0),
        angle=record.real(at + 1),
        **{name: record.real(index) / grid.base_mva for name, index in shunt.items()},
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
    shift = 1 if revision == 35 else 0
    bus, q = record.integer(0), record.real(3)
    free = record.real(5, -9999.0) + 1e-2 < q < record.real(4, 9999.0) - 1e-2
    if record.real(12 + shift):
        grid.notes["step-up transformers inside generator records ignored"] += 1
    grid.add_generator(
        Generator(
            place=record.place,
            bus=bus,
            unit=record.identifier(1),
            p=record.real(2) / grid.base_mva,
            q=q / grid.base_mva,
            setpoint=record.real(6, 1.0) if record.integer(7) in (0, bus) else None,
            at_reactive_limit=not free,
            mva=record.real(8 + shift) or grid.base_mva,
            source_reactance=record.real(10 + shift, 1.0),
            in_service=record.integer(14 + shift, 1) > 0,
        )
    )


def _add_line(grid: StaticGrid, record: Fields, revision: int) -> None:
    at = 19 if revision >= 34 else 9
    if record.integer(at + 4, 1):
        names = ("g_from", "b_from", "g_to", "b_to")
        shunts = {name: record.real(index) for index, name in enumerate(names, at)}
        r, x = record.real(3), record.real(4, None)
        grid.add_branch(_branch(record, r=r, x=x, b=record.real(5), **shunts))


def _branch(record: Fields, r: float, x: float, **values: float) -> Branch:
    # A negative bus number only marks the metered end.
    start, end = abs(record.integer(0)), abs(record.integer(1, None))
    return Branch(
        place=record.place,
        from_bus=start,
        to_bus=end,
        circuit=record.identifier(2),
        r=r,
        x=x if r or x else _JUMPER_REACTANCE,
        **values,
    )


def _read_remaining_sections(grid: StaticGrid, records: _Records, revision: int) -> None:
    names = ["area", "DC line", "VSC DC line", "impedance correction", "multi-terminal DC line"]
    names += ["multi-section line", "zone", "transfer", "owner", "FACTS device"]
    names.insert(3 if revision == 30 else len(names), "switched shunt")
    if revision >= 33:
        names += ["GNE device", "induction machine"]
    for position, name in enumerate(names):
        # Up to the switched shunts, a missing section could have changed the power flow.
        for record in records.section(name, optional=position > names.index("switched shunt")):
            if name == "switched shunt":
                _add_switched_shunt(grid, record, revision)
            elif name == "GNE device":  # these records have no fixed length
                grid.notes["sections of GNE devices and induction machines ignored"] = 1
                return
            elif name.endswith(("DC line", "device", "machine")):
                grid.notes[f"{name}s ignored"] += 1
            if name == "multi-terminal DC line":
                more = sum(record.integer(index) for index in (1, 2, 3))
            else:
                more = 2 if name.endswith("DC line") else 0
            for _ in range(more):
                records.next(name)


def _add_switched_shunt(grid: StaticGrid, record: Fields, revision: int) -> None:
    status, initial = {30: (None, 7), 31: (None, 7), 35: (4, 11)}.get(revision, (3, 9))
    if status is None or record.integer(status, 1):
        grid.add_at_bus(
            record.integer(0), record.place, b_shunt=record.real(initial) / grid.base_mva
        )
