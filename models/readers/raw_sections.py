"""A RAW file cut into its sections and records."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from models.readers.psse_fields import Fields, split_fields
from models.readers.raw_revision import (
    LAST_WITH_TAPS_IN_BRANCHES,
    check_revision,
    guess_revision,
    has_taps_in_branches,
)
from textfiles.errors import InputError
from textfiles.lines import is_number, read_lines

Record = list[Fields]  # its lines

_MAY_BE_NUMBERED_0 = ("area", "zone", "owner")  # whose names tell them from a section's end


@dataclass
class Sections:
    place: str
    header: Fields
    revision: int
    is_guessed: bool = False
    records: dict[str, list[Record]] = field(default_factory=dict)
    notes: Counter[str] = field(default_factory=Counter)

    def whole(self, name: str) -> list[Record]:
        return self.records.get(name, [])

    def lines(self, name: str) -> list[Fields]:
        """Give the records of a section whose records have one line."""
        return [record[0] for record in self.whole(name)]


def read_sections(path: Path) -> Sections:
    lines = _Lines(path)
    header = lines.next("case")
    comment = lines.last_text
    one_title = lines.skip_titles()
    if is_guessed := not header.integer(2):
        revision = guess_revision(comment, lines.peek() or lines.next("bus"))
    else:
        revision = header.integer(2)
    sections = Sections(str(path), header, check_revision(revision, header.place), is_guessed)
    sections.notes["title lines missing"] = one_title
    # Revision 35 has this section always, and 34 when it holds anything.
    first = lines.peek()
    if revision >= 34 and first and (not is_number(first.text(0)) or first.text(0) == "0"):
        list(lines.section("system-wide"))
    _read_records(lines, sections, _section_names(revision, "bus", "branch"))
    # The layout of revisions 24 to 30 differs only from the branches on.
    branch = lines.peek()
    if is_guessed and revision in (29, 30) and branch and has_taps_in_branches(branch):
        sections.revision = LAST_WITH_TAPS_IN_BRANCHES
    _read_records(lines, sections, _section_names(sections.revision, "branch", None))
    if is_guessed:
        sections.notes["headers with no revision, read as revision"] = sections.revision
    return sections


def _read_records(lines: "_Lines", sections: Sections, names: list[str]) -> None:
    # Up to the switched shunts, a missing section could have changed the power flow.
    optional = False
    for name in names:
        if name in ("voltage droop control", "rating set") and _is_numbered(lines.peek()):
            continue  # early writers of revision 36 have neither
        for line in lines.section(name, optional):
            record = [line, *_further_lines(name, line, lines, sections.revision)]
            sections.records.setdefault(name, []).append(record)
        optional |= name == "switched shunt"


def _section_names(revision: int, first: str, before: str | None) -> list[str]:
    present = {
        "bus": True,
        "load": revision > 23,
        "fixed shunt": revision > 30,
        "voltage droop control": revision >= 36,
        "generator": True,
        "rating set": revision >= 36,
        "branch": True,
        "switching device": revision >= 34,
        "transformer adjustment": revision <= LAST_WITH_TAPS_IN_BRANCHES,
        "transformer": revision > LAST_WITH_TAPS_IN_BRANCHES,
        "area": True,
        "DC line": True,
        "VSC DC line": revision >= 29,
        "impedance correction": True,
        "multi-terminal DC line": True,
        "multi-section line": True,
        "zone": True,
        "transfer": True,
        "owner": True,
        "FACTS device": True,
        "switched shunt": revision > 30,
        "GNE device": revision >= 33,
        "induction machine": revision >= 33,
    }
    names = [name for name, there in present.items() if there]
    if revision <= 30:
        names.insert(names.index("impedance correction"), "switched shunt")
    return names[names.index(first) : names.index(before) if before else None]


def _is_numbered(line: Fields | None) -> bool:
    """Whether it is a generator or a branch, and not a named record."""
    return bool(
        line and is_number(line.text(0)) and line.text(0) != "0" and is_number(line.text(4))
    )


def _further_lines(name: str, first: Fields, lines: "_Lines", revision: int) -> Iterator[Fields]:
    count = 0
    if name == "transformer":
        count = 4 if first.integer(2) else 3
    elif name == "multi-terminal DC line":
        count = sum(first.integer(index) for index in (1, 2, 3))
    elif name.endswith("DC line"):
        count = 2
    elif name == "GNE device":  # a line of status, then its values of each kind, ten to a line
        kinds = (first.integer(3 + first.integer(2, 1) + k) for k in range(3))
        count = 1 + sum(-(-values // 10) for values in kinds)
    elif name == "impedance correction" and revision >= 34:
        # A table's first line has its number and then triples; its others have triples alone.
        while (line := lines.peek()) and len(line.values) % 3 == 0:
            yield lines.next(name)
    for _ in range(count):
        yield lines.next(name)


class _Lines:
    """The file's lines as fields, one section at a time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        numbered = enumerate(read_lines(path), 1)
        self._lines = [(n, text) for n, text in numbered if not text.lstrip().startswith("@!")]
        self._position = 0
        self._finished = False

    @property
    def last_text(self) -> str:
        return self._lines[self._position - 1][1]

    def skip_titles(self) -> int:
        """Returns how many of the two are missing: a title is no bus, nor like the bus below."""
        start = self._position
        shapes = [_bus_shape(text) for _, text in self._lines[start : start + 3]]
        missing = 0
        if len(shapes) == 3 and shapes[2] and shapes[1] == shapes[2]:
            missing = 1 + (shapes[0] == shapes[2])
        self._position += 2 - missing
        return missing

    def peek(self) -> Fields | None:
        start = self._position
        line = self._next()
        self._position = start
        return line

    def next(self, section: str) -> Fields:
        if (line := self._next()) is None:
            place = f"{self._path}:{self._lines[-1][0] if self._lines else 1}"
            raise InputError(f"{place}: the file ends inside the {section} data; is it cut short?")
        return line

    def section(self, name: str, optional: bool = False) -> Iterator[Fields]:
        if optional and not self._finished and self.peek() is None:
            self._finished = True
        while not self._finished:
            line = self.next(name)
            self._finished = line.text(0).upper() == "Q" and len(line.values) == 1
            is_named = name in _MAY_BE_NUMBERED_0 and re.match(r"[\s\d.,+-]*['\"]", self.last_text)
            if self._finished or (line.text(0) == "0" and not is_named):
                return
            yield line

    def _next(self) -> Fields | None:
        while self._position < len(self._lines):
            line, text = self._lines[self._position]
            self._position += 1
            place = f"{self._path}:{line}"
            if values := split_fields(text, place)[0]:
                return Fields(values, place)
        return None


def _bus_shape(text: str) -> list[bool]:
    """Say which of a bus's first fields are numbers; nothing, for a line that is no bus."""
    try:
        values = split_fields(text, "")[0]
    except InputError:
        return []
    is_bus = len(values) >= 4 and values[0].isdigit() and all(map(is_number, values[2:9]))
    return [is_number(value) for value in values[2:9]] if is_bus else []
