"""Recordings in several files, and the layout of the test cases library."""

import gzip

import numpy as np
import pytest

from gridsweep.recordings import read_recording
from models import InputError, load_case
from pipeline.config.tools import Inspect
from pipeline.estimate.inspection import inspect_recording

CASE = load_case("kundur")
TIME = np.arange(60) / 30
SWING = 0.01 * np.sin(5 * TIME)
BUSES = "'1|GEN 1       20.0' '5|HIGH 5      230.'"
BRANCH = "'1|GEN 1       20.0|5|HIGH 5      230.|1 '"
FILES = {
    "BusVolMag": (BUSES, [1 + SWING, 0.98 + SWING]),
    "BusVolAng": (BUSES, [30 + SWING, 25 + SWING]),
    "LinCurMag": (f"{BRANCH} {BRANCH}", [7.5 + SWING] * 2),
    "LinCurAng": (f"{BRANCH} {BRANCH}", [20 + SWING] * 2),
}


def library(folder, files=FILES, pack=False):
    for k, (name, (header, columns)) in enumerate(files.items()):
        rows = [
            f"{t:.{6 + k}f}  " + " ".join(map(str, r)) for t, *r in zip(TIME, *columns, strict=True)
        ]
        text = "\r\n".join([f"'Time' {header} ", *rows, ""]).encode()
        path = folder / f"{name}.txt{'.gz' * pack}"
        path.write_bytes(gzip.compress(text) if pack else text)
    return folder


@pytest.mark.parametrize("pack", [False, True])
def test_the_librarys_layout_needs_no_map(tmp_path, pack):
    (tmp_path / "README.txt").write_text("Four files.\n")
    recording = read_recording(library(tmp_path, pack=pack), CASE)
    by_name = dict(zip(recording.channel_names, recording.phasors.T, strict=True))
    np.testing.assert_allclose(by_name["5_v"], (0.98 + SWING) * np.exp(1j * np.radians(25 + SWING)))
    np.testing.assert_allclose(abs(by_name["1-5_i"]), 7.5 + SWING)
    np.testing.assert_allclose(recording.time, TIME)
    assert "passed over: README.txt" in "".join(recording.findings)


def test_the_drafted_map_and_a_list_of_files_read_the_same(tmp_path):
    folder = library(tmp_path)
    inspect_recording(folder, Inspect(map=str(tmp_path / "map.yaml")))
    plain = read_recording(folder, CASE)
    mapped = read_recording(sorted(folder.glob("*.txt")), CASE, tmp_path / "map.yaml")
    assert mapped.channel_names == plain.channel_names
    np.testing.assert_array_equal(mapped.phasors, plain.phasors)


def test_rows_in_which_the_pmus_have_not_settled_are_left_out(tmp_path):
    def unsettled(column):
        return np.r_[np.full(4, 0.98 * column[0]), column[4:]]

    files = {name: (head, [*map(unsettled, columns)]) for name, (head, columns) in FILES.items()}
    assert read_recording(library(tmp_path, files), CASE).time[0] == pytest.approx(TIME[5])


def test_a_branch_that_the_case_lacks_is_passed_over(tmp_path):
    other = f"{BRANCH} '1|GEN 1|99|ELSEWHERE|1 '"
    files = FILES | {name: (other, FILES[name][1]) for name in ("LinCurMag", "LinCurAng")}
    findings = read_recording(library(tmp_path, files), CASE).findings
    assert any("not used" in finding and "ELSEWHERE" in finding for finding in findings)


def table(path, time, **columns):
    values = np.column_stack([time, *columns.values()])
    names = ",".join(["time", *(f"1_{name}" for name in columns)])
    np.savetxt(path, values, delimiter=",", header=names, comments="")
    return path


def test_files_are_joined_by_their_times_and_not_by_their_rows(tmp_path):
    voltages = table(tmp_path / "v.csv", TIME, vm=1 + SWING, va=SWING)
    currents = table(tmp_path / "i.csv", TIME[7:], im=7 + SWING[7:], ia=SWING[7:])
    recording = read_recording([voltages, currents], CASE)
    assert np.isnan(recording.current[:7]).all()
    np.testing.assert_allclose(abs(recording.current[7:, 0]), 7 + SWING[7:])


@pytest.mark.parametrize(
    ("time", "name", "message"),
    [
        (TIME + 100, "i", "no time in common"),
        (TIME / 2, "i", "60 frames a second"),
        (TIME, "v", "one file for each event"),
    ],
)
def test_files_that_are_no_parts_of_one_recording(tmp_path, time, name, message):
    table(tmp_path / "a.csv", TIME, vm=1 + SWING, va=SWING)
    table(tmp_path / "b.csv", time, **{f"{name}m": 1 + SWING, f"{name}a": SWING})
    with pytest.raises(InputError, match=message):
        read_recording(tmp_path, CASE)


def test_one_of_the_four_alone_an_empty_folder_and_a_cut_archive(tmp_path):
    with pytest.raises(InputError, match="no table"):
        read_recording(tmp_path, CASE)
    packed = library(tmp_path, pack=True) / "BusVolMag.txt.gz"
    with pytest.raises(InputError, match="give the folder"):
        read_recording(packed, CASE)
    packed.write_bytes(packed.read_bytes()[:200])
    with pytest.raises(InputError, match=r"BusVolMag.*cut short"):
        read_recording(tmp_path, CASE)
