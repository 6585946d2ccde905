"""Reading text files as people save them. Every reader starts here."""

import codecs
import math
import re
from pathlib import Path

from models.errors import InputError

MAX_FILE_BYTES = 500_000_000

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_LOOKALIKES = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\x1a": ""})


def read_lines(path: Path) -> list[str]:
    """The lines of a file in UTF-8, -16 or -32 or a Western code page, with any line ending."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a file")
        if (size := path.stat().st_size) > MAX_FILE_BYTES:
            raise InputError(f"{path}: {size:,} bytes is over the limit of {MAX_FILE_BYTES:,}")
        text = _decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{path}: the text is cut short, or not in its marked encoding") from None
    if "\0" in text:
        raise InputError(f"{path}: not a text file; save it as plain text or CSV")
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    if not text.isascii() or "\x1a" in text:
        text = text.translate(_LOOKALIKES)
    return re.split(r"\r*\n|\r", text)


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:400]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros):
            return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def number(text: str, place: str) -> float:
    """A finite decimal number, which may have a Fortran exponent."""
    if is_number(text) and math.isfinite(value := float(text.lower().replace("d", "e"))):
        return value
    raise InputError(f"{place}: expected a number, found {text[:40]!r}")


def whole(value: float, place: str) -> int:
    if not abs(value) < 1e15 or value != int(value):
        raise InputError(f"{place}: expected a whole number, found {value:g}")
    return int(value)
