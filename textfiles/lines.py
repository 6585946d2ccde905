"""Reading text files as people save them. Every reader starts here."""

import codecs
import gzip
import io
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, cast

from textfiles.errors import InputError

MAX_FILE_BYTES = 500_000_000
_BLOCK = 8_000_000
_GZIP_MARK = b"\x1f\x8b"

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
    """The lines of a file in UTF-8, -16 or -32 or a Western code page, with any line ending.

    The file may be gzipped.
    """
    return [line for block in line_blocks(path, MAX_FILE_BYTES) for line in block]


def line_blocks(path: Path, most_bytes: int) -> Iterator[list[str]]:
    """Read lines as `read_lines` does, a few megabytes at a time."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a file")
        if (size := path.stat().st_size) > most_bytes:
            raise InputError(f"{path}: {size:,} bytes is over the limit of {most_bytes:,}")
        _check_unpacked_size(path, most_bytes)
        encoding, rest, blank = _encoding(path), "", True
        errors = "replace" if encoding == "cp1252" else "strict"
        with io.TextIOWrapper(_opened(path), encoding, errors, newline="") as file:
            while text := file.read(_BLOCK):
                if "\0" in text:
                    raise InputError(f"{path}: not a text file; save it as plain text or CSV")
                blank = blank and not text.strip()
                if not text.isascii() or "\x1a" in text:
                    text = text.translate(_LOOKALIKES)
                text = rest + text
                whole = text.rstrip("\r")  # its line feed may be in the next block
                *lines, rest = _split_lines(whole)
                rest += text[len(whole) :]
                if lines:
                    yield lines
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path}: the gzip file is damaged or cut short") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{path}: the text is cut short, or not in its marked encoding") from None
    if blank:
        raise InputError(f"{path}: the file is empty")
    yield _split_lines(rest)


class EditableText:
    """A file's `lines` as `read_lines` numbers them, from which the same bytes can be made again.

    A character that `read_lines` drops is a space here, so that columns are those of the file.
    """

    def __init__(self, path: Path) -> None:
        with _opened(path) as file:
            data = file.read()
        encoding = _encoding(path)
        order = "le" if data.startswith(codecs.BOM_UTF16_LE) else "be"
        with_mark = {"utf-8-sig": "utf-8", "utf-16": f"utf-16-{order}", "utf-32": f"utf-32-{order}"}
        self._encoding = with_mark.get(encoding, encoding)
        self._pieces = re.split(r"(\r*\n|\r)", data.decode(self._encoding, "surrogateescape"))
        spaced = {code: new or " " for code, new in _LOOKALIKES.items()}
        self.lines = [line.translate(spaced) for line in self._pieces[::2]]

    def with_edits(self, edits: dict[tuple[int, int, int], str]) -> bytes:
        """Return the file's bytes with some stretches replaced.

        Each key is a line's number, and the start and end of the text to replace in it.
        """
        pieces = self._pieces.copy()
        for (line, start, end), text in sorted(edits.items(), reverse=True):
            old = pieces[2 * (line - 1)]
            pieces[2 * (line - 1)] = old[:start] + text + old[end:]
        return "".join(pieces).encode(self._encoding, "surrogateescape")


def _split_lines(text: str) -> list[str]:
    plain = text.replace("\r\n", "\n")
    return re.split(r"\r*\n|\r", text) if "\r" in plain else plain.split("\n")


def _is_gzipped(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(len(_GZIP_MARK)) == _GZIP_MARK


def _opened(path: Path) -> BinaryIO:
    return cast(BinaryIO, gzip.open(path)) if _is_gzipped(path) else open(path, "rb")


def _check_unpacked_size(path: Path, most_bytes: int) -> None:
    if _is_gzipped(path):
        with _opened(path) as file:
            if file.seek(most_bytes + 1) > most_bytes:
                raise InputError(f"{path}: unpacked, it is over the limit of {most_bytes:,} bytes")


def _encoding(path: Path) -> str:
    with _opened(path) as file:
        head = file.read(400)
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
            if zeros.count(0) > 0.8 * len(zeros):
                return encoding
        decoder = codecs.getincrementaldecoder("utf-8")()
        data = head
        try:
            while data:
                decoder.decode(data)
                data = file.read(_BLOCK)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return "cp1252"
        return "utf-8"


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
