"""Delimited tables as spreadsheets and historians write them."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from textfiles.errors import InputError
from textfiles.lines import line_blocks, number

MAX_TABLE_BYTES = 4_000_000_000
# Gives a table's lines, many at a time, and anew at each call.
Lines = Callable[[], Iterator[list[str]]]

_DELIMITERS = ("\t", ";", ",", "|")
_HEADER_WITHIN = 200  # lines
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# With both marks, as in 8,037.68 or 8 037,68, there is no doubt which is which.
_GROUPED_WITH_FRACTION = re.compile(r"([+-]?\d{1,3}([., '])\d{3}(?:\2\d{3})*)(?!\2)[.,](\d+)")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # but not a spreadsheet's #DIV/0! or #N/A
_QUOTED = re.compile(r"""'([^']*)'|"([^"]*)\"""")
_QUOTED_NAMES = re.compile(rf"\s*(?:{_QUOTED.pattern})(?:\s+(?:{_QUOTED.pattern}))+\s*")


class NoHeader(InputError):
    """A file has no row that names the columns that are wanted."""


@dataclass(frozen=True)
class Table:
    """A header, and the means to read the lines below it without holding them all."""

    path: Path
    header: list[str]
    header_line: int
    delimiter: str
    decimal_mark: str | None  # None where the file does not show which it uses
    lines: Lines

    def blocks(self) -> Iterator[tuple[int, list[str]]]:
        """The lines below the header, many at a time, with the number of each block's first."""
        first = 1
        for lines in self.lines():
            if below := lines[(skipped := max(self.header_line + 1 - first, 0)) :]:
                yield first + skipped, below
            first += len(lines)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and cells of each row that is neither blank nor a comment."""
        for first, lines in self.blocks():
            yield from self.rows_of(first, lines)

    def rows_of(self, first: int, lines: list[str]) -> Iterator[tuple[int, list[str]]]:
        for line, text in enumerate(lines, first):
            cells = _split(text, self.delimiter, f"{self.path}:{line}")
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


def read_table(
    path: Path,
    is_header: Callable[[list[str]], bool],
    wanted: str,
    sheets: list[Lines] | None = None,
) -> Table:
    """Find the header below any title rows; `wanted` describes it in the error if none is.

    `sheets` stand in for the file's own text; the first that has such a header is the table.
    """
    for source in sheets or [partial(line_blocks, path, MAX_TABLE_BYTES)]:
        head = _first_lines(source)
        if any(_QUOTED_NAMES.fullmatch(line) and "\t" not in line for line in head):
            spaced = partial(_parted_by_tabs, source)
            if table := _below_header(path, spaced, _first_lines(spaced), is_header):
                return table
        if table := _below_header(path, source, head, is_header):
            return table
    raise NoHeader(f"{path}: found no header row with {wanted}")


def _first_lines(source: Lines) -> list[str]:
    """Return enough lines to find the header, and to see the numbers below it."""
    return list(itertools.islice(itertools.chain.from_iterable(source()), _HEADER_WITHIN + 200))


def _parted_by_tabs(source: Lines) -> Iterator[list[str]]:
    """Put tabs between the cells of a table that has quoted names parted by spaces."""

    def cells(line: str) -> list[str]:
        if _QUOTED_NAMES.fullmatch(line):
            return [single or double for single, double in _QUOTED.findall(line)]
        return line.split()

    return (["\t".join(cells(line)) for line in block] for block in source())


def _below_header(
    path: Path, source: Lines, lines: list[str], is_header: Callable[[list[str]], bool]
) -> Table | None:
    for line, text in enumerate(lines[:_HEADER_WITHIN], 1):
        for delimiter in _DELIMITERS:
            cells = _split(text, delimiter, f"{path}:{line}")
            if len(cells) > 1 and is_header(cells):
                while not cells[-1]:
                    cells.pop()
                mark = _decimal_mark(lines[line : line + 200], delimiter, str(path))
                return Table(path, cells, line, delimiter, mark, source)
    return None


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
