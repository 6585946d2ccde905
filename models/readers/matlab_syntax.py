"""Splitting a MATLAB data file into statements."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from textfiles.errors import InputError
from textfiles.lines import read_lines

# A quote after a value is a transpose, not the start of a string.
_TOKEN = re.compile(
    r"""(?<![\w)\]}.'])'(?:[^']|'')*'|"[^"]*"|\.\.\.|[%#\[\](){};,]|[^'"%#\[\](){};,.]+|."""
)
_CLOSERS = {"]": "[", ")": "(", "}": "{"}


@dataclass(frozen=True)
class Statement:
    """Text without comments. In brackets a line break is `;`, and `lines` has each row's line."""

    text: str
    lines: list[int]


def statements(path: Path) -> Iterator[Statement]:
    parts: list[str] = []
    starts: list[int] = []
    open_brackets: list[tuple[str, int]] = []
    comment_depth, row_begun = 0, False
    for line, text in enumerate(read_lines(path), 1):
        if text.strip() == "%{" or comment_depth:
            comment_depth += (text.strip() == "%{") - (text.strip() == "%}")
            continue
        if text.lstrip().startswith(("%", "#")):
            continue
        for token in [*_TOKEN.findall(text), "\n"]:
            if token == "...":
                parts.append(" ")
                break
            ends_line = token in "%#\n"
            if token in "[({":
                open_brackets.append((token, line))
            elif token in _CLOSERS:
                opener = open_brackets.pop()[0] if open_brackets else None
                if opener != _CLOSERS[token]:
                    raise InputError(f"{path}:{line}: '{token}' closes nothing")
            if not open_brackets and (ends_line or token in ";,"):
                if starts:
                    yield Statement("".join(parts).strip(), starts)
                parts = []
                starts = []
                row_begun = False
            elif ends_line or token == ";":
                if row_begun:
                    parts.append(";")
                row_begun = False
            else:
                parts.append(token)
                if not row_begun and token.strip():
                    starts.append(line)
                    row_begun = True
            if token == "[" and len(open_brackets) == 1:
                row_begun = False
            if ends_line:
                break
    if open_brackets:
        bracket, line = open_brackets[0]
        raise InputError(f"{path}:{line}: '{bracket}' is never closed; is the file cut short?")
    if starts:
        raise InputError(f"{path}:{starts[0]}: the statement never ends; is the file cut short?")
