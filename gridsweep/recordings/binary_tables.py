"""Parquet and Excel files as lines of CSV, so that one reader serves every table."""

import csv
import datetime
import importlib
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from gridsweep.limits import MAX_ROWS
from textfiles.errors import InputError
from textfiles.table import Lines

UNSAVED_FORMULA = "#UNSAVED!"  # stands for a formula's value that its workbook does not hold

_PARQUET = (".parquet", ".pq", ".parq")
_EXCEL = (".xlsx", ".xlsm")
_ROWS_AT_ONCE = 20_000
_FIRST_ROWS = 400  # of a sheet, which hold its header and show what its columns are
_XML_AT_ONCE = 2**24  # bytes
_ROW_TAG = re.compile(rb"<(?:\w+:)?row[ >/]")
_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


def binary_tables(path: Path) -> list[Lines] | None:
    """Return one for each sheet, with any hidden ones last; None for a file of any other kind."""
    suffix = path.suffix.lower()
    if suffix in _PARQUET:
        return [partial(_parquet_lines, path)]
    if suffix in _EXCEL:
        with _workbook(path) as book:
            sheets = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
            return [partial(_sheet_lines, path, sheet.title) for sheet in sheets]
    if suffix in (".xls", ".xlsb", ".ods"):
        raise InputError(f"{path}: this kind of spreadsheet is not read; save it as .xlsx or .csv")
    return None


def count_rows(path: Path) -> int:
    """Return the rows of a Parquet file or of a workbook's longest sheet, without reading them.

    A small file of either kind can hold a great many. The count stops once it is over the limit,
    and is 0 for a file of any other kind.
    """
    if path.suffix.lower() in _PARQUET:
        parquet = _library("pyarrow.parquet", path)
        with _reading(path, "a Parquet file"):
            return int(parquet.read_metadata(path).num_rows)
    if path.suffix.lower() in _EXCEL:
        _library("openpyxl", path)
        with _reading(path, "an Excel file"), zipfile.ZipFile(path) as archive:
            sheets = (name for name in archive.namelist() if "/worksheets/" in name)
            return max((_rows_in_xml(archive, name) for name in sheets), default=0)
    return 0


def _rows_in_xml(archive: zipfile.ZipFile, name: str) -> int:
    count = 0
    with archive.open(name) as xml:
        while count <= MAX_ROWS and (text := xml.read(_XML_AT_ONCE)):
            count += text.count(b"</row>") or len(_ROW_TAG.findall(text))  # the first is quicker
    return count


def _library(name: str, path: Path) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"{path}: reading it needs {name.partition('.')[0]}: pip install 'gridsweep[tables]', "
            "or '.[tables]' in a checkout"
        ) from None


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
    """Turn the many errors that these libraries raise on a damaged file into ours."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{path}: not {kind} that can be read: {cause}") from None


def _as_line(cells: list[str]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(cells)
    return " ".join(text.getvalue().splitlines())


def _parquet_lines(path: Path) -> Iterator[list[str]]:
    arrow, parquet, arrow_csv = (
        _library(name, path) for name in ("pyarrow", "pyarrow.parquet", "pyarrow.csv")
    )
    with _reading(path, "a Parquet file"), parquet.ParquetFile(path) as file:
        names = file.schema_arrow.names
        order = sorted(range(len(names)), key=lambda k: not _PANDAS_INDEX.fullmatch(names[k]))
        yield [_as_line([_PANDAS_INDEX.sub("", names[k]) for k in order])]
        for batch in file.iter_batches(_ROWS_AT_ONCE):
            columns = [_plain_column(batch.column(k), path) for k in order]
            options = arrow_csv.WriteOptions(include_header=False)
            table = arrow.table(columns, [str(k) for k in order])
            text = io.BytesIO()
            arrow_csv.write_csv(table, text, options)
            yield text.getvalue().decode("utf-8", "replace").removesuffix("\n").split("\n")


def _plain_column(column: Any, path: Path) -> Any:
    """Return a column that fits one cell of a line. A span of time is in seconds.

    Lists, records and bytes are no channels, and become a word that says what they were.
    """
    arrow, compute = _library("pyarrow", path), _library("pyarrow.compute", path)
    kinds = arrow.types
    if kinds.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if kinds.is_duration(kind):
        return arrow.array(column.to_pandas().dt.total_seconds())
    if kinds.is_string(kind) or kinds.is_large_string(kind) or kinds.is_string_view(kind):
        return compute.replace_substring_regex(column.cast(arrow.large_string()), r"[\r\n]+", " ")
    if kinds.is_primitive(kind) or kinds.is_decimal(kind) or kinds.is_null(kind):
        return column
    return arrow.repeat("(not a number)", len(column))


@contextmanager
def _workbook(path: Path, with_formulas: bool = False) -> Iterator[Any]:
    openpyxl = _library("openpyxl", path)
    with _reading(path, "an Excel file"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that it drops
            book = openpyxl.load_workbook(path, read_only=True, data_only=not with_formulas)
        try:
            yield book
        finally:
            book.close()


def _rows_of(book: Any, title: str) -> Iterator[tuple[Any, ...]]:
    book[title].reset_dimensions()  # some writers state a wrong size
    return iter(book[title].iter_rows(values_only=True))


def _sheet_lines(path: Path, title: str) -> Iterator[list[str]]:
    with _workbook(path) as book:
        rows = _rows_of(book, title)
        width = 0
        count = 0
        while block := list(itertools.islice(rows, _ROWS_AT_ONCE if count else _FIRST_ROWS)):
            if not count:
                block = _with_unsaved_marked(block, path, title)
            if (count := count + len(block)) > MAX_ROWS:  # a sheet need not hold its empty rows
                raise InputError(f"{path}: '{title}' is over the limit of {MAX_ROWS:,} rows")
            width = max(width, *map(len, block))
            yield [_as_line([*map(_cell_text, row), *[""] * (width - len(row))]) for row in block]


def _with_unsaved_marked(rows: list[tuple[Any, ...]], path: Path, title: str) -> list[Any]:
    """Mark the formulas of each column in which none has a value, as when a script wrote them."""
    with _workbook(path, with_formulas=True) as book:
        written = list(itertools.islice(_rows_of(book, title), len(rows)))
    marked = [[*row] for row in rows]
    formulas = [
        (row, column)
        for row, cells in zip(marked, written, strict=True)
        for column, cell in enumerate(cells)
        if isinstance(cell, str) and cell.startswith("=")
    ]
    saved = {column for row, column in formulas if row[column] is not None}
    for row, column in formulas:
        if column not in saved:
            row[column] = UNSAVED_FORMULA
    return marked


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    return "" if value is None else str(value)
