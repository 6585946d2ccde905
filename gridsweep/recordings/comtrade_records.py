"""A COMTRADE file as the `comtrade` library reads it, once writers' habits are evened out."""

import io
import re
import struct
from pathlib import Path
from typing import Any

import numpy as np

from gridsweep.limits import MAX_VALUES
from numerics.arrays import Array
from textfiles.errors import InputError
from textfiles.lines import is_number, read_lines

_SECTION = re.compile(rb"^--- *file type: *(\w+)[^\r\n]*--- *\r?\n", re.IGNORECASE | re.MULTILINE)
_WHOLE_SECOND = re.compile(r"(\s*\d+/\d+/\d+\s*,\s*\d+:\d+:\d+)\s*")
_NO_STAMP = 0xFFFFFFFF
_UNREADABLE = (ValueError, LookupError, TypeError, ArithmeticError, MemoryError, struct.error)


class _CountedLines(io.StringIO):
    """The library's errors do not say where it was."""

    count = 0

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        self.count += 1
        return super().readline(size)


def load_record(path: Path) -> tuple[Any, Array, list[str]]:
    """The library's record, each sample's own time stamp (NaN for none), and the CFG's lines."""
    import comtrade

    options = {"use_numpy_arrays": True, "use_double_precision": True, "ignore_warnings": True}
    record = comtrade.Comtrade(**options)
    try:
        (cfg_path, lines), (dat_path, data, first_line) = _parts(path)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    text = "\n".join(_tidied(lines))
    counted = _CountedLines(text)
    try:
        record.cfg.read(counted)
    except (comtrade.ComtradeError, *_UNREADABLE):
        line = counted.count + (cfg_path == dat_path)
        if counted.count > len(lines):
            raise InputError(f"{cfg_path}:{line}: the configuration is cut short") from None
        found = lines[counted.count - 1]
        hint = "; does a name hold a comma?" if found.count(",") > 12 else ""
        raise InputError(f"{cfg_path}:{line}: cannot read '{found[:80]}'{hint}") from None

    cfg = record.cfg
    samples = cfg.sample_rates[-1][1] if cfg.sample_rates else 0
    if samples * max(cfg.channels_count, 1) > min(MAX_VALUES, 8 * len(data)):
        raise InputError(
            f"{dat_path}: it cannot hold the {samples:,} samples stated; is it cut short?"
        )
    content: list[str] | bytes
    if cfg.ft.upper() == "ASCII":
        content, stamps = _ascii_rows(data, cfg, dat_path, first_line, samples)
    else:
        content, stamps = _binary_rows(data, cfg, samples)
    if len(stamps) < samples:
        raise InputError(
            f"{dat_path}: it has {len(stamps):,} of {samples:,} samples; is it cut short?"
        )
    try:
        record.read(text, content)
    except (comtrade.ComtradeError, *_UNREADABLE) as error:
        raise InputError(f"{path}: not a COMTRADE file that can be read: {error}") from None
    return record, np.where(stamps == _NO_STAMP, np.nan, stamps), lines


def _parts(path: Path) -> tuple[tuple[Path, list[str]], tuple[Path, bytes, int]]:
    """The configuration's lines, and the data with the number of their first line."""
    if path.suffix.lower() != ".cff":
        siblings = {p.suffix.lower(): p for p in path.parent.iterdir() if p.stem == path.stem}
        if absent := {".cfg", ".dat"} - siblings.keys():
            raise InputError(f"{path}: there is no {path.stem}{absent.pop()} beside it")
        cfg, dat = siblings[".cfg"], siblings[".dat"]
        return (cfg, read_lines(cfg)), (dat, dat.read_bytes(), 1)
    whole = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    marks = {found[1].upper(): found for found in reversed([*_SECTION.finditer(whole)])}
    if not {b"CFG", b"DAT"} <= marks.keys():
        raise InputError(f"{path}: a CFF file has a CFG and a DAT section")
    start, data = marks[b"CFG"].end(), marks[b"DAT"].end()
    end = min((found.start() for found in marks.values() if found.start() >= start), default=None)
    lines = whole[start:end].decode("utf-8", "replace").splitlines()
    return (path, lines), (path, whole[data:], whole.count(b"\n", 0, data) + 1)


def _tidied(lines: list[str]) -> list[str]:
    """Return the configuration with no comma in the station's name, and fractions on times."""
    tidy = [f"{m[1]}.000000" if (m := _WHOLE_SECOND.fullmatch(line)) else line for line in lines]
    fields = tidy[0].split(",") if tidy else []
    after_name = 2 if fields and re.fullmatch(r"\s*(\d{4})?\s*", fields[-1]) else 1
    if len(fields) > after_name + 1:
        tidy[0] = ",".join([" ".join(fields[:-after_name]), *fields[-after_name:]])
    return tidy


def _ascii_rows(
    data: bytes, cfg: Any, path: Path, first_line: int, samples: int
) -> tuple[list[str], Array]:
    """A blank value becomes the revision's own mark for a missing one."""
    missing = "" if cfg.rev_year == "1991" else "99999"
    analogs = cfg.analog_count
    width = 2 + analogs + cfg.status_count
    rows = list[str]()
    stamps = []
    lines = read_lines(path) if first_line == 1 else data.decode("latin-1").splitlines()
    for line, text in enumerate(lines, first_line):
        if len(rows) == samples or not text.strip(" \t\x1a"):
            continue
        cells = [cell.strip() for cell in text.split(",")]
        if len(cells) < width or any(cells[width:]):
            cause = "is the file cut short?" if len(cells) < width else "is there a decimal comma?"
            raise InputError(f"{path}:{line}: {len(cells)} values, and not {width}; {cause}")
        if wrong := [cell for cell in cells if cell and not is_number(cell)]:
            raise InputError(f"{path}:{line}: '{wrong[0][:40]}' is not a number")
        values = [cell or missing for cell in cells[2 : 2 + analogs]]
        bits = [cell or "0" for cell in cells[2 + analogs : width]]
        rows.append(",".join([*cells[:2], *values, *bits]))
        stamps.append(float(cells[1].lower().replace("d", "e") or "nan"))
    return rows, np.array(stamps)


def _binary_rows(data: bytes, cfg: Any, samples: int) -> tuple[bytes, Array]:
    width = 2 if cfg.ft.upper() == "BINARY" else 4
    size = 8 + width * cfg.analog_count + 2 * -(-cfg.status_count // 16)
    held = min(len(data) // size, samples)
    stamps = np.ndarray(held, "<u4", data, 4, (size,)) if held else np.empty(0)
    return data[: held * size], stamps.astype(float)
