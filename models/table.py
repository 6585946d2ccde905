"""Delimited tables as spreadsheets and historians write them."""

import csv
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from models.errors import InputError
from models.text import number, read_lines

_DELIMITERS = ("\t", ";", ",", "|")
_HEADER_WITHIN = 200  # lines
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# With both marks, as in 8,037.68 or 8 037,68, there is no doubt which is which.
_GROUPED_WITH_FRACTION = re.compile(r"([+-]?\d{1,3}([., '])\d{3}(?:\2\d{3})*)(?!\2)[.,](\d+)")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # but not a spreadsheet's #DIV/0! or #N/A


@dataclass(frozen=True)
class Table:
    """A header and the lines below it."""

    path: Path
    header: list[str]
    header_line: int
    delimiter: str
    lines: list[str]
    decimal_mark: str | None  # None where the file does not show which it uses

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and cells of each row that is neither blank nor a comment."""
        for line in range(self.header_line + 1, len(self.lines) + 1):
            cells = _split(self.lines[line - 1], self.delimiter, f"{self.path}:{line}")
            if (
                not any(cells)
                or _COMMENT.match(cells[0])
                or cells[: len(self.header)] == self.header
            ):
                continue
            if len(cells) < len(self.header) or any(cells[len(self.header) :]):
                cause = (
                    "is the file cut short?"
                    if len(cells) < len(self.header)
                    else "is a decimal comma unquoted?"
                )
                raise InputError(
                    f"{self.path}:{line}: {len(cells)} values under {len(self.header)} columns; "
                    f"{cause}"
                )
            yield line, cells

    def number(self, cell: str, place: str) -> float:
        if grouped := _GROUPED_WITH_FRACTION.fullmatch(cell):
            return number(f"{grouped[1].replace(grouped[2], '')}.{grouped[3]}", place)
        if self.decimal_mark is None and "," in cell:
            raise InputError(
                f"{place}: {cell!r} may have a decimal comma or thousands; use a point"
            )
        if self.decimal_mark == ",":
            if "." in cell:
                raise InputError(f"{place}: {cell!r} has a point, but the file uses decimal commas")
            cell = cell.replace(",", ".")
        return number(cell, place)


def read_table(path: Path, is_header: Callable[[list[str]], bool], wanted: str) -> Table:
    """Find the header below any title rows; `wanted` describes it in the error if none is."""
    lines = read_lines(path)
    for line, text in enumerate(lines[:_HEADER_WITHIN], 1):
        for delimiter in _DELIMITERS:
            cells = _split(text, delimiter, f"{path}:{line}")
            if len(cells) > 1 and is_header(cells):
                while not cells[-1]:
                    cells.pop()
                mark = _decimal_mark(lines[line : line + 200], delimiter, str(path))
                return Table(path, cells, line, delimiter, lines, mark)
    raise InputError(f"{path}: found no header row with {wanted}")


def _split(text: str, delimiter: str, place: str) -> list[str]:
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise InputError(f"{place}: {error}") from None
    return [cell.strip() for cell in cells]


def _decimal_mark(sample: list[str], delimiter: str, place: str) -> str | None:
    """The mark in numbers such as 0,5 or 1.25, which cannot be grouped thousands."""
    marks = [
        found[1]
        for text in sample
        for cell in _split(text, delimiter, place)
        if (found := re.fullmatch(r"[+-]?\d*([.,])\d+([eE][+-]?\d+)?", cell))
        and not _GROUPED.fullmatch(cell)
    ]
    return max(".,", key=marks.count) if marks else None
