"""The numeric variables of a MATLAB data file, found by parsing it and never by running it.

Literal matrices, arithmetic, indexed assignment and conditions on known values are followed. A
variable that any other statement sets becomes an error for whoever asks for it, so a file may do
as it likes with data that is not needed.
"""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from models.readers.matlab_expressions import NOT_UNDERSTOOD, Expressions
from models.readers.matlab_syntax import Statement, statements
from models.readers.matpower_columns import OUTPUTS
from numerics.arrays import Array
from textfiles.errors import InputError
from textfiles.lines import is_number, number

_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*)\s*([({][^=]*)?=(?!=)(.*)", re.S)
_SEVERAL_OUTPUTS = re.compile(r"\[([\w\s,.~]*)\]\s*=(?!=)(.*)", re.S)
_HARMLESS = {
    *("disp", "display", "fprintf", "sprintf", "warning", "format", "clc", "close", "global"),
    *("echo", "more", "pause", "tic", "toc", "assert", "save", "diary", "addpath", "beep"),
    *("figure", "clf", "plot", "subplot", "hold", "grid", "title", "xlabel", "ylabel", "legend"),
}
_BLOCKS = {"if", "for", "while", "switch", "try"}
_INSIDE_BLOCKS = {"else", "elseif", "case", "otherwise", "catch", "break", "continue"}
_ENDS = {"end", "endif", "endfor", "endwhile", "endswitch", "endfunction", "end_try_catch"}
_EVALUATES = re.compile(r"\b(eval|evalc|evalin|assignin|feval|run)\s*\(")


@dataclass(frozen=True)
class Matrix:
    """Values, and the `file:line` of each row."""

    values: Array
    places: list[str]


class Variables:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._known: dict[str, Matrix | InputError] = {}
        self._expressions = Expressions(
            lambda name: self._get(name).values if name in self else None
        )

    def __contains__(self, name: str) -> bool:
        return name in self._known

    def rows(self, name: str, needed: int, width: int) -> list[tuple[list[float], str]]:
        """Give each row, filled with zeros up to `width`, and its place."""
        if name not in self._known:
            raise InputError(f"{self.path}: there is no '{name}' matrix")
        matrix = self._get(name)
        rows = [(row.tolist(), at) for row, at in zip(matrix.values, matrix.places, strict=True)]
        if rows and len(rows[0][0]) < needed:
            raise InputError(
                f"{rows[0][1]}: '{name}' needs {needed} columns, not {len(rows[0][0])}"
            )
        return [(row + [0.0] * (width - len(row)), at) for row, at in rows]

    def scalar(self, name: str, default: float) -> float:
        if name not in self._known:
            return default
        if (values := self._get(name).values).size != 1:
            raise InputError(f"{self.path}: '{name}' must be a single number")
        return values.item()

    def count(self, name: str) -> int:
        """How many rows a matrix has, or 0 if that is not known."""
        matrix = self._known.get(name)
        return len(matrix.values) if isinstance(matrix, Matrix) else 0

    def assign(self, statement: Statement, parts: re.Match[str], conditional: bool) -> None:
        name = parts[1]
        index = (parts[2] or "").strip()
        value = parts[3].strip()
        place = f"{self.path}:{statement.lines[0]}"
        outcome: Matrix | InputError
        try:
            if conditional:
                raise ValueError
            outcome = self._value(value, statement)
            if index:
                before = self._get(name)
                changed = self._expressions.replaced(before.values, index, outcome.values)
                outcome = Matrix(changed, before.places)
        except InputError as error:
            outcome = error
        except NOT_UNDERSTOOD:
            outcome = not_understood(statement, place)
        for other in self._known:
            if other.startswith(f"{name}."):
                self._known[other] = not_understood(statement, place)
        self._known[name] = outcome

    def define(self, numbers: dict[str, int], place: str) -> None:
        self._known |= {
            name: Matrix(np.full((1, 1), float(k)), [place]) for name, k in numbers.items()
        }

    def lose(self, names: list[str], error: InputError | None) -> None:
        """Turn these variables and their fields into that error, or remove them."""
        for known in [k for k in self._known if k in names or k.partition(".")[0] in names]:
            del self._known[known]
            names = [*names, known]
        if error:
            self._known |= dict.fromkeys(names, error)

    def clear(self, patterns: list[str], error: InputError | None) -> None:
        everything = not patterns or patterns == ["all"] or patterns == ["variables"]
        self.lose(
            [
                k
                for k in self._known
                if everything or any(fnmatchcase(k.partition(".")[0], p) for p in patterns)
            ],
            error,
        )

    def holds(self, condition: str) -> bool | None:
        """Say whether a condition holds; None if that cannot be told."""
        try:
            values = self._expressions.value(condition)
        except (InputError, *NOT_UNDERSTOOD):
            return None
        return bool(values.size and values.all())

    def _get(self, name: str) -> Matrix:
        if isinstance(matrix := self._known[name], InputError):
            raise matrix
        return matrix

    def _value(self, text: str, statement: Statement) -> Matrix:
        if not re.fullmatch(r"\[[^\[\]]*(?:\[[^\[\];]*\][^\[\]]*)*\]", text):
            if text in self._known:
                return self._get(text)
            values = self._expressions.value(text)
            return Matrix(values, [f"{self.path}:{statement.lines[0]}"] * len(values))
        rows: list[list[float]] = []
        places = []
        for row, line in zip(text[1:-1].split(";"), statement.lines[1:], strict=False):
            if cells := _cells(row):
                places.append(f"{self.path}:{line}")
                rows.append([value for cell in cells for value in self._values(cell, places[-1])])
                if (count := len(rows[-1])) != len(rows[0]):
                    cause = f"{count} values in a matrix whose first row has {len(rows[0])}"
                    raise InputError(f"{places[-1]}: {cause}")
        return Matrix(np.array(rows, ndmin=2) if rows else np.empty((0, 0)), places)

    def _values(self, cell: str, place: str) -> list[float]:
        """One number, or those of an expression that gives a row."""
        if not is_number(cell):
            try:
                (row,) = self._expressions.value(cell)
                return list(row.tolist())
            except InputError:
                raise
            except NOT_UNDERSTOOD:
                pass
        return [number(cell, place)]


def _cells(row: str) -> list[str]:
    """Spaces and commas part them, except within brackets and beside a binary operator."""
    if not re.search(r"[\[(*/^]", row):
        return row.replace(",", " ").split()
    cells = [""]
    depth = 0
    for character in re.sub(r"\s*(\.?[*/^])\s*", r"\1", row):
        depth += (character in "[(") - (character in "])")
        if not depth and (character.isspace() or character == ","):
            cells.append("")
        else:
            cells[-1] += character
    return list(filter(None, cells))


def not_understood(statement: Statement, place: str) -> InputError:
    text = " ".join(statement.text[:60].split())
    return InputError(f"{place}: this statement may change the data, and is not understood: {text}")


@dataclass
class _Block:
    """A block of statements under a condition. None stands for what cannot be told."""

    runs: bool | None
    has_run: bool | None  # one of its branches so far

    def next_branch(self, condition: bool | None) -> None:
        if self.has_run or condition is False:
            self.runs = False
        else:
            self.runs = condition if self.has_run is False else None
            self.has_run = condition


def read_variables(path: Path) -> Variables:
    variables = Variables(path)
    blocks: list[_Block] = []
    for position, statement in enumerate(statements(path)):
        word = re.split(r"\W", statement.text, maxsplit=1)[0]
        if _EVALUATES.search(statement.text):
            raise not_understood(statement, f"{path}:{statement.lines[0]}")
        runs = [block.runs for block in blocks]
        if word == "function" and position == 0:
            continue
        if word in ("function", "return") and all(runs):
            break
        if word in _ENDS:
            del blocks[-1:]
        elif word in _BLOCKS | _INSIDE_BLOCKS:
            _enter(word, statement, variables, blocks)
        elif False not in runs:
            _follow(word, statement, variables, conditional=None in runs)
    return variables


def _enter(word: str, statement: Statement, variables: Variables, blocks: list[_Block]) -> None:
    rest = statement.text[len(word) :]
    if word in _BLOCKS:
        blocks.append(_Block(None, False if word == "if" else None))
    if blocks and word in ("if", "elseif", "else"):
        blocks[-1].next_branch(True if word == "else" else variables.holds(rest))
    if word == "else" and re.match(r"\s+if\b", rest):
        blocks.append(_Block(None, None))
    # The loop variable, or a statement that follows a condition without a comma.
    for found in re.finditer(r"([A-Za-z][\w.]*)\s*(\([^=]*?)?(?<![<>~!=])=(?!=)()", rest):
        variables.assign(statement, found, conditional=True)


def _follow(word: str, statement: Statement, variables: Variables, conditional: bool) -> None:
    text = statement.text
    place = f"{variables.path}:{statement.lines[0]}"
    refusal = not_understood(statement, place)
    if parts := _ASSIGNMENT.fullmatch(text):
        variables.assign(statement, parts, conditional)
    elif parts := _SEVERAL_OUTPUTS.fullmatch(text):
        names = parts[1].replace(",", " ").split()
        variables.lose(names, refusal)
        if not conditional and (outputs := OUTPUTS.get(parts[2].strip().removesuffix("()"))):
            variables.define(dict(zip(names, outputs.values(), strict=False)), place)
    elif word == "define_constants":
        for outputs in OUTPUTS.values():
            variables.define(outputs, place)
    elif word in ("clear", "clearvars") and "-" not in text:
        variables.clear(re.findall(r"[\w*]+", text)[1:], refusal if conditional else None)
    elif word == "error":
        if not conditional:  # otherwise it is a guard, which changes nothing
            raise InputError(f"{place}: the file stops itself here: {' '.join(text[:80].split())}")
    elif word not in _HARMLESS and text not in variables:
        raise refusal
