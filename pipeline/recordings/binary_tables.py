"""Parquet and Excel files as lines of CSV, so that one reader serves every table."""

import csv
import datetime
import importlib
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from textfiles.errors import InputError
from textfiles.table import Lines

_ROWS_AT_ONCE = 20_000
_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


def binary_tables(path: Path) -> list[Lines] | None:
    """One for each sheet; None for a file of any other kind."""
    suffix = path.suffix.lower()
    if suffix in (".parquet", ".pq", ".parq"):
        return [partial(_parquet_lines, path)]
    if suffix in (".xlsx", ".xlsm"):
        with _workbook(path) as book:
            return [partial(_sheet_lines, path, sheet.title) for sheet in book.worksheets]
    if suffix in (".xls", ".xlsb", ".ods"):
        raise InputError(f"{path}: this kind of spreadsheet is not read; save it as .xlsx or .csv")
    return None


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
    """These libraries raise errors of many kinds on a damaged file."""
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
    csv.writer(text := io.StringIO(), lineterminator="").writerow(cells)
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
            columns = [_plain_column(batch.column(k), arrow) for k in order]
            options = arrow_csv.WriteOptions(include_header=False)
            table = arrow.table(columns, [str(k) for k in order])
            arrow_csv.write_csv(table, text := io.BytesIO(), options)
            yield text.getvalue().decode("utf-8", "replace").splitlines()


def _plain_column(column: Any, arrow: Any) -> Any:
    """A time with a zone is in UTC, and a span of time is in seconds."""
    kinds = arrow.types
    if kinds.is_timestamp(column.type):
        return column.cast(arrow.timestamp(column.type.unit))
    if kinds.is_duration(column.type):
        return arrow.array(column.to_pandas().dt.total_seconds())
    return column.dictionary_decode() if kinds.is_dictionary(column.type) else column


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    openpyxl = _library("openpyxl", path)
    with _reading(path, "an Excel file"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions that it drops
            book = openpyxl.load_workbook(path, read_only=True, data_only=True)
        try:
            yield book
        finally:
            book.close()


def _sheet_lines(path: Path, title: str) -> Iterator[list[str]]:
    with _workbook(path) as book:
        book[title].reset_dimensions()  # some writers state a wrong size
        rows, width = book[title].iter_rows(values_only=True), 0
        while block := list(itertools.islice(rows, _ROWS_AT_ONCE)):
            width = max(width, *map(len, block))
            yield [_as_line([*map(_cell_text, row), *[""] * (width - len(row))]) for row in block]


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    return "" if value is None else str(value)
