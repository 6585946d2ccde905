"""Tables: a column for each channel, or a long table of time, tag and value."""

import io
import itertools
import math
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from gridsweep.limits import MAX_ROWS, MAX_VALUES
from gridsweep.recordings.binary_tables import UNSAVED_FORMULA, binary_tables, count_rows
from gridsweep.recordings.channel_map import CHANNEL, FREQUENCY, ChannelMap, SplitTime
from gridsweep.recordings.flags import flag_column, flag_value, is_bad_time_quality
from gridsweep.recordings.library_layout import is_library_name
from gridsweep.recordings.long_tables import widened
from gridsweep.recordings.sheet import Choice, Sheet, are_few, folded
from gridsweep.recordings.timestamps import (
    Stamp,
    epoch_stamp,
    fractions_of_seconds,
    from_day_numbers,
    parse_stamp,
)
from gridsweep.recordings.units import quantity_of
from numerics.arrays import Array
from textfiles.errors import InputError, first_few, nearest
from textfiles.lines import is_number
from textfiles.table import Table, read_table

_TIME = re.compile(r"(date ?)?time( ?stamp)?\b.*|t|ticks")
_TAG = re.compile(r"(point ?|signal ?)?(tag|name|id)|tag ?name|channel|signal|point|measurement")
_UNNAMED = re.compile(r"(unnamed: 0)?")
_VALUE = re.compile(r"val(ue)?")
# Every locale's word for NaN has no digit in it, but for the old C runtime's.
_MISSING = re.compile(r"[^\d]*|-?1[.,]#(ind|qnan|snan|inf)\d*", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(?!n/?[adv]$|n\.?[bv]\.?$).*[!?]|#{3,}", re.IGNORECASE)
_EXTRA_HEADER_ROWS = 3  # JSIS: type, unit and description
_IN_BULK = 500  # lines, from which pandas is the quicker


def read_delimited(
    path: Path,
    mapping: ChannelMap | None,
    choose: Choice,
    any_header: bool = False,
    lenient: bool = False,
) -> Sheet:
    """Read the columns that `choose` picks.

    Args:
        any_header: a time column is enough to mark the header.
        lenient: a cell that is no number is missing, and no error.
    """
    rows = count_rows(path)
    _check_size(path, rows, 1)
    table = _with_distinct_names(_find_table(path, mapping, any_header))
    clock = _time_columns(table, mapping)
    if long := _long_columns(table, mapping):
        return _read_long(table, clock, *long, choose, mapping)
    header = [name for k, name in enumerate(table.header) if k not in clock]
    names = choose(header)
    _check_size(path, rows, len(names))
    flags = {
        folded(c.column)
        for key, c in (mapping.columns() if mapping else {}).items()
        if not (CHANNEL.fullmatch(key) or FREQUENCY.fullmatch(key))
    }
    cells = _Cells(
        table, clock, [table.header.index(name) for name in names], flags, lenient=lenient
    )
    cells.read()
    sheet = Sheet(
        str(path), header, names, cells.values, [], cells.lines, cells.units, cells.findings()
    )
    _stamp(sheet, cells.times, mapping)
    return sheet


def _check_size(path: Path, rows: int, columns: int) -> None:
    if rows > MAX_ROWS or rows * columns > MAX_VALUES:
        limits = f"{MAX_ROWS:,} rows and {MAX_VALUES:,.0f} values"
        raise InputError(f"{path}: the file is over the limits of {limits}; cut it in parts")


def _find_table(path: Path, mapping: ChannelMap | None, any_header: bool) -> Table:
    def has(cells: list[str], pattern: re.Pattern[str]) -> bool:
        return any(pattern.fullmatch(folded(cell)) for cell in cells)

    names = {folded(column.column) for column in mapping.columns().values()} if mapping else set()
    if mapping and mapping.long:
        names = {folded(mapping.long.tag)}
    names |= {name.rpartition(":")[0] for name in names} - {""}  # see `_with_distinct_names`

    def is_header(cells: list[str]) -> bool:
        if any_header and (has(cells, _TIME) or "soc" in map(folded, cells)):
            return True
        if any_header and _UNNAMED.fullmatch(folded(cells[0])) and len(cells) > 2:
            return all(cell and not is_number(cell) for cell in cells[1:])
        if has(cells, _TIME) and any(map(is_library_name, cells)):
            return True
        ours = not names.isdisjoint(map(folded, cells)) if mapping else has(cells, CHANNEL)
        return ours or (has(cells, _TAG) and has(cells, _VALUE))

    wanted = "columns such as 3_vm and 3_va; for another layout, give recording.channels"
    return read_table(
        path,
        is_header,
        "a time column" if any_header else "a column of the channel map" if mapping else wanted,
        binary_tables(path),
    )


def _with_distinct_names(table: Table) -> Table:
    """ISO-NE's layout names a device above each of its columns, and their types in the next row."""
    counts = Counter(table.header)
    if all(count == 1 for name, count in counts.items() if name):
        return table
    _, types = next(table.rows(), (0, []))
    if not types or any(is_number(cell.replace(",", ".")) for cell in types):
        return table
    header = [
        f"{name}:{kind}" if name and counts[name] > 1 else name
        for name, kind in zip(table.header, types, strict=False)
    ]
    return replace(table, header=header)


def _find(table: Table, name: str) -> int:
    found = [index for index, cell in enumerate(table.header) if folded(cell) == folded(name)]
    if len(found) != 1:
        cause = "appears twice" if found else f"is not there; {nearest(name, table.header)}"
        raise InputError(f"{table.path}:{table.header_line}: column '{name}' {cause}")
    return found[0]


def _first(table: Table, pattern: re.Pattern[str]) -> int | None:
    return next((k for k, name in enumerate(table.header) if pattern.fullmatch(folded(name))), None)


def _time_columns(table: Table, mapping: ChannelMap | None) -> list[int]:
    """One, or the seconds and their fraction."""
    time = mapping.time if mapping else None
    if isinstance(time, SplitTime):
        return [_find(table, time.seconds), _find(table, time.fraction)]
    if time:
        return [_find(table, time)]
    if {"soc", "fracsec"} <= set(map(folded, table.header)):
        return [_find(table, "soc"), _find(table, "fracsec")]
    if (found := _first(table, _TIME)) is None:
        if _UNNAMED.fullmatch(folded(table.header[0])) and not _has_row_numbers(table):
            return [0]
        raise InputError(
            f"{table.path}:{table.header_line}: there is no 'time' column; a channel map "
            "can name another"
        )
    return [found]


def _has_row_numbers(table: Table) -> bool:
    """Say whether the table numbers its rows.

    In its first column, as pandas writes them. They would pass for a frame each second.
    """
    cells = [cells[0] for _, cells in itertools.islice(table.rows(), 10)]
    return all(cell.isdigit() and len(cell) < 9 for cell in cells)


def _long_columns(table: Table, mapping: ChannelMap | None) -> tuple[int, int] | None:
    if mapping and mapping.long:
        return _find(table, mapping.long.tag), _find(table, mapping.long.value)
    tag = _first(table, re.compile(r"(point ?)?tag( ?name)?"))
    value = _first(table, _VALUE)
    tag = _first(table, _TAG) if tag is None else tag
    return None if tag is None or value is None else (tag, value)


class _Cells:
    """Reads some columns as numbers, and the time and any `texts` as they stand.

    `flags` are the columns that may hold words, beside those whose names say so. If it is
    `lenient`, a cell that is no number is NaN, and no error.
    """

    def __init__(
        self,
        table: Table,
        texts: list[int],
        columns: list[int],
        flags: set[str],
        lenient: bool = False,
    ) -> None:
        self._table = table
        self._texts = texts
        self._columns = columns
        self._lenient = lenient
        self._is_flag = [
            folded(table.header[k]) in flags or bool(flag_column(table.header[k])) for k in columns
        ]
        self._words: Counter[str] = Counter()
        self._started = False
        self._header_rows = 0
        self.units: dict[str, str] = {}
        self.times: list[list[str]] = [[] for _ in texts]
        self.values = np.empty((0, len(columns)))
        self.lines = np.empty(0, np.int64)

    def read(self) -> None:
        blocks = []
        numbers = []
        table = self._table
        count = 0
        for first, lines in table.blocks():
            head = 0 if self._started else _EXTRA_HEADER_ROWS + 1
            for start, part in ((first, lines[:head]), (first + head, lines[head:])):
                values, at = self._in_bulk(start, part) or self._one_by_one(start, part)
                blocks.append(values)
                numbers.append(at)
                count += len(values)
            _check_size(table.path, count, len(self._columns))
        if not count:
            raise InputError(
                f"{table.path}:{table.header_line}: there are no rows below the header"
            )
        self.values = np.concatenate(blocks)
        self.lines = np.concatenate(numbers)

    def findings(self) -> list[str]:
        words = [f"'{word[:30]}'" for word in self._words if word.lower() not in ("", "nan")]
        return [f"cells read as missing: {first_few(words, 5)}"] if words else []

    def _in_bulk(self, first: int, lines: list[str]) -> tuple[Array, NDArray[np.int64]] | None:
        """Read lines as `_one_by_one` does, but faster; None if anything about them is unusual."""
        table = self._table
        if len(lines) < _IN_BULK or not self._started or table.decimal_mark is None:
            return None
        widths = {line.count(table.delimiter) + 1 for line in lines}
        if widths != {len(table.header)} or any(
            line.startswith(("#", table.header[0] or table.delimiter)) for line in lines
        ):
            return None
        import pandas as pd

        text = "\n".join(lines)
        plain = [k for k, flag in zip(self._columns, self._is_flag, strict=True) if not flag]
        words = [k for k in self._columns if k not in set(plain)]
        try:
            frame = pd.read_csv(
                io.StringIO(text),
                sep=table.delimiter,
                decimal=table.decimal_mark,
                header=None,
                usecols=[*self._texts, *self._columns],
                dtype=dict.fromkeys([*self._texts, *words], object)
                | dict.fromkeys(plain, np.float64),
                na_values={k: ["", "nan", "NaN", *self._words] for k in plain},
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
            )
        except ValueError:
            return None
        texts = [[cell.strip() for cell in frame[k]] for k in self._texts]
        points = text.count(".") - sum("".join(column).count(".") for column in texts)
        if len(frame) != len(lines) or not all(texts[0]) or (table.decimal_mark == "," and points):
            return None
        for k in words:
            frame[k] = frame[k].map({cell: self._flag(cell.strip()) for cell in frame[k].unique()})
        if np.isinf(values := frame[self._columns].to_numpy(np.float64)).any():
            return None
        for column, more in zip(self.times, texts, strict=True):
            column += more
        return values, np.arange(first, first + len(lines))

    def _one_by_one(self, first: int, lines: list[str]) -> tuple[Array, NDArray[np.int64]]:
        table = self._table
        rows = []
        numbers = []
        for line, cells in table.rows_of(first, lines):
            picked = [cells[k] for k in self._columns]
            if UNSAVED_FORMULA in cells:
                self._refuse_unsaved(line, cells)
            if not self._started and self._is_header(line, cells[self._texts[0]], picked):
                self._header_rows += 1
                self._note_units(picked)
                continue
            self._started = True
            for column, k in zip(self.times, self._texts, strict=True):
                column.append(cells[k])
            numbers.append(line)
            rows.append(
                [
                    self._flag(cell) if flag else self._number(cell, line, k)
                    for cell, k, flag in zip(picked, self._columns, self._is_flag, strict=True)
                ]
            )
        return np.reshape(rows, (len(rows), len(self._columns))), np.array(numbers, np.int64)

    def _refuse_unsaved(self, line: int, cells: list[str]) -> None:
        for k in self._texts if self._lenient else (*self._texts, *self._columns):
            if cells[k] == UNSAVED_FORMULA:
                raise InputError(
                    f"{self._table.path}:{line}: the formulas of column '{self._table.header[k]}' "
                    "have no saved values; open the workbook in a spreadsheet, and save it"
                )

    def _is_header(self, line: int, time: str, cells: list[str]) -> bool:
        """The last of several header rows may have the starting date where the times are."""
        if line > self._table.header_line + _EXTRA_HEADER_ROWS:
            return False
        numbers = [is_number(cell.replace(",", ".")) for cell in cells]
        if parse_stamp(time):
            return self._header_rows > 0 and not any(numbers) and not is_number(time)
        return not all(numbers)

    def _note_units(self, cells: list[str]) -> None:
        known = [bool(quantity_of(cell)) for cell in cells]
        plain = [found for found, flag in zip(known, self._is_flag, strict=True) if not flag]
        if all(plain) or (self._lenient and 2 * sum(plain) > len(plain)):
            named = zip(self._columns, cells, known, strict=True)
            self.units = {self._table.header[k]: cell for k, cell, found in named if found}

    def _flag(self, cell: str) -> float:
        return (
            float(plain)
            if is_number(plain := cell.replace(",", ".")) and "d" not in plain.lower()
            else flag_value(cell)
            if cell
            else math.nan
        )

    def _number(self, cell: str, line: int, column: int) -> float:
        table = self._table
        if _MISSING.fullmatch(cell) and not _SPREADSHEET_ERROR.fullmatch(cell):
            self._words[cell] += len(self._words) < 50 or cell in self._words
            return math.nan
        try:
            return table.number(cell, f"{table.path}:{line}: column '{table.header[column]}'")
        except InputError:
            if self._lenient:
                return math.nan
            raise


def _stamp(sheet: Sheet, times: list[list[str]], mapping: ChannelMap | None) -> None:
    """Give the sheet its times, and drop the few rows that have none."""
    stamps: list[Stamp | None] = list(map(parse_stamp, times[0]))
    bad_clock = np.zeros(len(stamps), bool)
    if len(times) > 1:
        seconds, counts = (np.array([_plain(cell) for cell in column]) for column in times)
        known = (seconds >= 0) & (counts >= 0)
        if not (mapping and mapping.ignore_flags) and np.nanmax(counts, initial=0) >= 1:
            bad_clock = is_bad_time_quality(np.nan_to_num(counts).astype(np.int64) >> 24)
        base = mapping.time.base if mapping and isinstance(mapping.time, SplitTime) else None
        counts[known] = (
            fractions_of_seconds(seconds[known], counts[known], base) if known.any() else 0
        )
        stamps = [
            epoch_stamp(int(s), c) if ok else None
            for s, c, ok in zip(seconds, counts, known, strict=True)
        ]
    forms = [stamp and (stamp.days is None, stamp.clock_only) for stamp in stamps]
    usual = Counter(filter(None, forms)).most_common(1)
    readable = np.array([bool(usual) and form == usual[0][0] for form in forms])
    if not are_few(dropped := int((~readable).sum()), len(stamps)):
        row = int(readable.argmin())
        if stamps[row]:
            raise InputError(f"{sheet.path}: the times mix plain numbers, clock times and dates")
        raise InputError(
            f"{sheet.path}:{sheet.lines[row]}: '{times[0][row][:40]}' is not a time in seconds, an "
            "epoch time, or a date with h:m:s"
        )
    if dropped:
        sheet.findings.append(
            f"rows dropped for an unreadable time: {dropped}, the first on line "
            f"{sheet.lines[readable.argmin()]}"
        )
    sheet.stamps = [stamp or Stamp(0.0) for stamp in stamps]
    if bad_clock.all():
        raise InputError(
            f"{sheet.path}: its time quality marks every row as bad; ignore_flags: true in a "
            "channel map uses them anyway"
        )
    if bad_clock.any():
        sheet.findings.append(f"rows with a bad clock, taken as missing: {bad_clock.sum()}")
    sheet.keep(readable & ~bad_clock)
    if dated := from_day_numbers(sheet.stamps):
        sheet.stamps = dated
        sheet.findings.append("the times are a spreadsheet's day numbers")


def _plain(cell: str) -> float:
    text = cell.replace(",", ".")
    return float(text) if re.fullmatch(r"\d{1,12}(\.\d*)?", text, re.ASCII) else math.nan


def _read_long(
    table: Table, clock: list[int], tag: int, value: int, choose: Choice, mapping: ChannelMap | None
) -> Sheet:
    """A status or quality beside the value becomes a column for each tag too."""
    flags = {k: about[1] for k, name in enumerate(table.header) if (about := flag_column(name))}
    cells = _Cells(table, [*clock, tag], [value, *flags], set())
    cells.read()
    *times, tags = cells.times
    distinct: dict[tuple[str, ...], int] = {}
    moment = np.array([distinct.setdefault(key, len(distinct)) for key in zip(*times, strict=True)])
    # A row for each time as it is written, with its number for a value, to see which are kept.
    lines = cells.lines[np.unique(moment, return_index=True)[1]]
    numbers = np.arange(len(distinct))
    moments = Sheet(
        str(table.path), [], [], numbers[:, None].astype(float), [], lines, {}, cells.findings()
    )
    _stamp(moments, [list(part) for part in zip(*distinct, strict=True)], mapping)
    row_of = np.full(len(distinct), -1)
    row_of[moments.values[:, 0].astype(int)] = numbers[: len(moments.values)]
    return widened(moments, row_of[moment], tags, cells.values, list(flags.values()), choose)
