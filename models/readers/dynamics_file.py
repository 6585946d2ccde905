"""The parameters in a DYR file or a machine table, and that file with some of them replaced."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from models.case import Case, DynamicsSource
from models.readers.dyr import dyr_records, machine_constants
from models.readers.dyr_constants import constant_names
from models.readers.machine_table import open_machine_table, read_machine_table
from models.readers.psse_fields import Fields, field_spans
from textfiles.errors import InputError
from textfiles.lines import EditableText, is_number

DIGITS = 5  # of a parameter that is written
_ALL_DIGITS = 15


@dataclass(frozen=True)
class Entry:
    """A parameter that is not zero, and where its text is."""

    value: float
    line: int
    start: int
    end: int


@dataclass(frozen=True)
class Listing:
    """A record of a DYR file, or a row of a table, which names no model."""

    model: str | None
    entries: dict[str, Entry]


class DynamicsFile:
    """A file's `listings`, by their places, which a case's machines and controllers keep."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = EditableText(path)
        self._decimal_mark = "."
        self.is_dyr = path.suffix.lower() == ".dyr"
        self.listings = self._records() if self.is_dyr else self._rows()

    @classmethod
    def of(cls, case: Case) -> "DynamicsFile | None":
        """Open the case's file, unless it has none, or its plants are no longer that file's."""
        source = case.source
        if not source or source.plants != _plants(case):
            return None
        if not source.path.is_file() or _digest(source.path) != source.digest:
            raise InputError(f"{source.path} has changed or moved; load the case again")
        return cls(source.path)

    def has(self, place: str, name: str) -> bool:
        return name in self.listings[place].entries

    def rewritten(self, parameters: Mapping[tuple[str, str], float]) -> bytes:
        """Return the file with these values, by place and name, and every other byte as it was."""
        edits = {}
        for (place, name), value in parameters.items():
            entry = self.listings[place].entries[name]
            digits = DIGITS if value != entry.value else _ALL_DIGITS
            text = f"{value:.{digits}g}".replace(".", self._decimal_mark)
            if self.is_dyr:  # its columns stay in line where there is room
                text = text.rjust(entry.end - entry.start)
            elif "," in text and self._delimiter == "," and not self._is_quoted(entry):
                text = f'"{text}"'
            edits[entry.line, entry.start, entry.end] = text
        return self._text.with_edits(edits)

    def _is_quoted(self, entry: Entry) -> bool:
        return self._text.lines[entry.line - 1][: entry.start].rstrip().endswith('"')

    def _records(self) -> dict[str, Listing]:
        listings = {}
        for record in dyr_records(self.path):
            names = machine_constants(record) or constant_names(record.model, len(record.constants))
            if len(names) != len(record.constants):
                continue
            fields = Fields([*record.constants], record.place)
            given = [k for k in range(len(names)) if fields.text(k)]
            # Counted from the end, since a user's model has more fields before its constants.
            spans = self._spans(_line_of(record.place))[::-1]
            entries = {
                names[k]: Entry(value, *span)
                for k, span in zip(given[::-1], spans, strict=False)
                if is_number(fields.text(k)) and (value := fields.real(k))
            }
            listings[record.place] = Listing(record.model, entries)
        return listings

    def _spans(self, first_line: int) -> list[tuple[int, int, int]]:
        spans: list[tuple[int, int, int]] = []
        for line in range(first_line, len(self._text.lines) + 1):
            if (text := self._text.lines[line - 1]).lstrip().startswith(("//", "@!")):
                continue
            found, ended = field_spans(text)
            spans += [(line, *span) for span in found]
            if ended:
                break
        return spans

    def _rows(self) -> dict[str, Listing]:
        table, header = open_machine_table(self.path)
        self._decimal_mark = table.decimal_mark or "."
        self._delimiter = table.delimiter
        stop = re.escape(table.delimiter)
        cell = re.compile(rf' *(?:" *((?:[^"]|"")*?) *"|([^{stop}]*?)) *(?:{stop}|$)')
        listings = {}
        for data in read_machine_table(self.path).machines.values():
            line = _line_of(data.place)
            cells = zip(header, cell.finditer(self._text.lines[line - 1]), strict=False)
            entries = {
                name: Entry(value, line, *found.span(found.lastindex or 0))
                for name, found in cells
                if isinstance(value := getattr(data, name, None), float) and value
            }
            listings[data.place] = Listing(None, entries)
        return listings


def with_source(case: Case, dynamics: str | Path | None) -> Case:
    """Note in a case which file its machines have just been read from."""
    if dynamics is None:
        return case
    path = Path(dynamics).expanduser()
    return replace(case, source=DynamicsSource(path, _digest(path), _plants(case)))


def _plants(case: Case) -> tuple[object, ...]:
    controls = [inverter.controls for inverter in case.inverters]
    return case.machines, case.controllers, case.inverters, controls


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _line_of(place: str) -> int:
    return int(place.rpartition(":")[2])
