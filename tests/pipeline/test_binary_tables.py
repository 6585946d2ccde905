"""Parquet and Excel files, and times with zones, as people really save them."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from gridsweep.recordings import binary_tables, delimited
from gridsweep.recordings.options import RecordingFile
from gridsweep.recordings.reading import read_file
from models import InputError, load_case
from tests.commands import ROOT

TABLES = ROOT / "tests/data/recordings/tables"
CLEARING = "2024-03-05 14:30:02.1"


def read(path, case="wscc", **settings):
    case = load_case(case) if isinstance(case, str) else case
    return read_file(RecordingFile.of(path, **settings), case, has_event=False)


def assert_is_the_example(recording):
    expected = read(ROOT / "examples/event.csv")
    np.testing.assert_allclose(recording.time, expected.time, atol=1e-5)
    np.testing.assert_allclose(recording.phasors, expected.phasors, atol=1e-9)


@pytest.mark.parametrize("name", ["hidden_first.xlsx", "list_column.parquet", "newline.parquet"])
def test_what_is_hidden_or_not_used_does_not_count(name):
    assert_is_the_example(read(TABLES / name))


@pytest.mark.parametrize("cleared_at", [CLEARING, "14:30:02.1", "2024-03-05T19:30:02.1Z"])
def test_a_clearing_with_no_zone_is_in_the_files(tmp_path, cleared_at):
    pd.read_parquet(TABLES / "zoned.parquet").to_csv(tmp_path / "a.csv")
    for path in (TABLES / "zoned.parquet", tmp_path / "a.csv"):
        assert_is_the_example(read(path, cleared_at=cleared_at))


@pytest.mark.parametrize(
    ("cleared_at", "message"),
    [(f"{CLEARING}Z", "18,000 s before the first"), ("2024-03-06 14:30:02", "after the last")],
)
def test_a_clearing_far_from_the_file_is_refused(cleared_at, message):
    with pytest.raises(InputError, match=rf"recording.cleared_at: .* {message} row of"):
        read(TABLES / "zoned.parquet", cleared_at=cleared_at)


def test_a_spreadsheets_day_numbers_are_dates():
    case = load_case(ROOT / "examples/grid.raw", ROOT / "examples/plant/true.dyr")
    recording = read(TABLES / "day_numbers.xlsx", case, cleared_at=CLEARING)
    assert recording.rate == 50
    np.testing.assert_allclose(recording.time, np.arange(356) / 50 - 1.1, atol=1e-4)


def test_formulas_with_no_saved_values_are_named():
    with pytest.raises(InputError, match=r"xlsx:2: the formulas of column '3_va' have no saved"):
        read(TABLES / "formulas.xlsx")


@pytest.mark.parametrize("name", ["newline.parquet", "hidden_first.xlsx"])
def test_too_many_rows_are_refused_before_any_is_read(monkeypatch, name):
    monkeypatch.setattr(delimited, "MAX_ROWS", 500)
    monkeypatch.setattr(delimited, "binary_tables", None)
    with pytest.raises(InputError, match="over the limits of 500 rows"):
        read(TABLES / name)


def test_a_sheets_rows_are_counted_whatever_size_it_states(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        rows = "<x:row><x:c><x:v>1</x:v></x:c></x:row>" * 1234
        archive.writestr("xl/worksheets/sheet1.xml", f'<dimension ref="A1"/>{rows}<rowBreaks/>')
    assert binary_tables.count_rows(tmp_path / "a.xlsx") == 1234
