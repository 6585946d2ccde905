"""The free-format records of PSS/E files."""

import re
from dataclasses import dataclass

from textfiles.errors import InputError
from textfiles.lines import number, whole

_TOKEN = re.compile(
    r"""'[^',]*'[^',/]*'(?=\s*(?:[,/]|$))"""  # a name with an apostrophe: 'ST JOHN'S',
    r"""|'(?:[^']|''?(?=[A-Za-z]))*+'(?=[\s,/]|$)"""  # with several, or with no comma after it
    r"""|'[^']*'|"[^"]*"|[,/'"]|[^\s,/'"]+"""
)


def split_fields(text: str, place: str) -> tuple[list[str], bool]:
    """The fields of a line, blank where commas enclose nothing, and whether a slash ended it."""
    fields: list[str] = []
    after_comma = True
    for token in _TOKEN.findall(text):
        if token == "/":
            return fields, True
        if token in "'\"":
            raise InputError(f"{place}: a quoted name is never closed")
        if token != ",":
            fields.append(token.strip("'\"").strip())
        elif after_comma:
            fields.append("")
        after_comma = token == ","
    return fields, False


def field_spans(text: str) -> tuple[list[tuple[int, int]], bool]:
    """Where a line's fields are, leaving out blank ones, and whether a slash ended it."""
    spans: list[tuple[int, int]] = []
    for token in _TOKEN.finditer(text):
        if token[0] == "/":
            return spans, True
        if token[0] != "," and token[0].strip("'\"").strip():
            spans.append(token.span())
    return spans, False


@dataclass(frozen=True)
class Fields:
    """A record whose absent fields take their defaults."""

    values: list[str]
    place: str

    def text(self, index: int, default: str = "") -> str:
        return (self.values[index] if index < len(self.values) else "") or default

    def real(self, index: int, default: float | None = 0.0) -> float:
        """A number; with a default of None the field is required."""
        if text := self.text(index):
            return number(text, f"{self.place}: field {index + 1}")
        if default is None:
            raise InputError(f"{self.place}: field {index + 1} is missing")
        return default

    def integer(self, index: int, default: int | None = 0) -> int:
        return whole(self.real(index, default), f"{self.place}: field {index + 1}")

    def identifier(self, index: int) -> str:
        return re.sub(r"[\s#]", "_", self.text(index, "1").upper())
