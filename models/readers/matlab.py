"""The numeric variables of a MATLAB data file, found by parsing it and never by running it.

Literal matrices, arithmetic and indexed assignment are followed. A variable
that any other statement sets becomes an error for whoever asks for it, so a file
may do as it likes with data that is not needed.
"""

import ast
import operator
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from models.errors import InputError
from models.readers.matlab_syntax import Statement, statements
from models.text import is_number, number

Array = NDArray[np.float64]

_ASSIGNMENT = re.compile(r"([A-Za-z][\w.]*)\s*([({][^=]*)?=(?!=)(.*)", re.S)
_HARMLESS = {"disp", "display", "fprintf", "warning", "format", "clc", "close", "global", "echo"}
_BLOCKS = {"if", "for", "while", "switch", "try"}
_INSIDE_BLOCKS = {"else", "elseif", "case", "otherwise", "catch", "break", "continue"}
_ENDS = {"end", "endif", "endfor", "endwhile", "endswitch", "endfunction"}
_EVALUATES = re.compile(r"\b(eval|evalc|evalin|assignin|feval|run)\s*\(")
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "true": 1.0, "false": 0.0}
# Operators that Python lacks are carried through its parser as others of equal precedence.
_SPELLINGS = {".*": "@", "./": "//", "^": "**"}
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.MatMult: operator.mul,
    ast.FloorDiv: operator.truediv,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}


@dataclass(frozen=True)
class Matrix:
    """Values, and the `file:line` of each row."""

    values: Array
    places: list[str]


class Variables:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._known: dict[str, Matrix | InputError] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._known

    def __len__(self) -> int:
        return len(self._known)

    def rows(self, name: str, needed: int, width: int) -> list[tuple[list[float], str]]:
        """Each row, filled with zeros up to `width`, and its place."""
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
        name, index, value = parts[1], (parts[2] or "").strip(), parts[3].strip()
        place = f"{self.path}:{statement.lines[0]}"
        outcome: Matrix | InputError
        try:
            if conditional:
                raise ValueError
            with np.errstate(all="ignore"):
                outcome = self._value(value, statement)
                if index:
                    outcome = self._replaced(name, index, outcome.values)
        except InputError as error:
            outcome = error
        except (ValueError, SyntaxError, LookupError, RecursionError, MemoryError, OverflowError):
            outcome = not_understood(statement, place)
        for other in self._known:
            if other.startswith(f"{name}."):
                self._known[other] = not_understood(statement, place)
        self._known[name] = outcome

    def _get(self, name: str) -> Matrix:
        if isinstance(matrix := self._known[name], InputError):
            raise matrix
        return matrix

    def _value(self, text: str, statement: Statement) -> Matrix:
        if not re.fullmatch(r"\[[^\[\]]*\]", text):
            if text in self._known:
                return self._get(text)
            values = self._evaluate(_parse(text))
            return Matrix(values, [f"{self.path}:{statement.lines[0]}"] * len(values))
        rows: list[list[float]] = []
        places = []
        for row, line in zip(text[1:-1].split(";"), statement.lines[1:], strict=False):
            if cells := row.replace(",", " ").split():
                places.append(f"{self.path}:{line}")
                rows.append([self._element(cell, places[-1]) for cell in cells])
                if len(cells) != len(rows[0]):
                    cause = f"{len(cells)} values in a matrix whose first row has {len(rows[0])}"
                    raise InputError(f"{places[-1]}: {cause}")
        return Matrix(np.array(rows, ndmin=2) if rows else np.empty((0, 0)), places)

    def _element(self, cell: str, place: str) -> float:
        if not is_number(cell):
            try:
                return self._evaluate(_parse(cell)).item()
            except InputError:
                raise
            except (ValueError, SyntaxError, LookupError):
                pass
        return number(cell, place)

    def _replaced(self, name: str, index: str, values: Array) -> Matrix:
        matrix, target = self._get(name), _parse(f"x{index}")
        if not isinstance(target, ast.Subscript):
            raise ValueError
        changed = matrix.values.copy()
        block = self._block(changed, target.slice)
        if values.size != 1 and values.shape != changed[block].shape:
            raise ValueError
        changed[block] = values
        return Matrix(changed, matrix.places)

    def _block(self, matrix: Array, index: ast.expr) -> tuple[Any, ...]:
        if not isinstance(index, ast.Tuple):
            raise ValueError
        pairs = zip(index.elts, matrix.shape, strict=True)
        return np.ix_(*(self._positions(node, size) for node, size in pairs))

    def _positions(self, node: ast.expr, size: int) -> list[int]:
        def position(part: ast.expr) -> int:
            is_end = isinstance(part, ast.Name) and part.id == "end"
            value = size if is_end else self._evaluate(part).item()
            if value != int(value) or not 1 <= value <= size:
                raise ValueError
            return int(value) - 1

        match node:
            case ast.Slice(lower=None, upper=None, step=None):
                return list(range(size))
            case ast.Slice(lower=ast.expr() as first, upper=ast.expr() as last, step=None):
                return list(range(position(first), position(last) + 1))
            case ast.List(elts=parts):
                return [position(part) for part in parts]
        return [position(node)]

    def _evaluate(self, node: ast.expr) -> Array:
        match node:
            case ast.Constant(value=int() | float() as value):
                return np.full((1, 1), float(value))
            case ast.Name() | ast.Attribute():
                name = ast.unparse(node)
                return self._get(name).values if name in self else np.full((1, 1), _CONSTANTS[name])
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return self._evaluate(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.Subscript(value=source, slice=index):
                matrix = self._evaluate(source)
                return matrix[self._block(matrix, index)]
            case ast.BinOp(left=left, op=op, right=right):
                a, b = self._evaluate(left), self._evaluate(right)
                elementwise = {
                    ast.Mult: 1 in (a.size, b.size),
                    ast.Div: b.size == 1,
                    ast.Pow: a.size == b.size == 1 and "**" not in ast.unparse(right),
                }.get(type(op), a.shape == b.shape or 1 in (a.size, b.size))
                if elementwise:
                    return _OPERATORS[type(op)](a, b)
        raise ValueError


def _parse(text: str) -> ast.expr:
    """A MATLAB expression as a Python syntax tree, with indexing turned into subscripts."""
    if len(text) > 1000 or re.search(r"[^\w\s.+\-*/^():,\[\]]|\*\*|//|\d[_a-df-zA-DF-Z]", text):
        raise ValueError
    for matlab, python in _SPELLINGS.items():
        text = text.replace(matlab, python)
    text = re.sub(r"\[[\d ]+\]", lambda cells: str([*map(int, cells[0][1:-1].split())]), text)
    out, closers = "", []
    for character in text:
        if character == "(":
            indexes = out[-1:].isalnum()
            closers.append("]" if indexes else ")")
            out += "[" if indexes else "("
        else:
            out += closers.pop() if character == ")" else character
    return ast.parse(out, mode="eval").body


def not_understood(statement: Statement, place: str) -> InputError:
    text = " ".join(statement.text[:60].split())
    return InputError(f"{place}: this statement may change the data, and is not understood: {text}")


def read_variables(path: Path) -> Variables:
    variables, depth = Variables(path), 0
    for position, statement in enumerate(statements(path)):
        word = re.split(r"\W", statement.text, maxsplit=1)[0]
        refusal = not_understood(statement, f"{path}:{statement.lines[0]}")
        if _EVALUATES.search(statement.text):
            raise refusal
        if word == "function" and position == 0:
            continue
        if word in ("function", "return") and not depth:
            break
        if word in _BLOCKS | _INSIDE_BLOCKS:
            depth += word in _BLOCKS
            rest = statement.text[len(word) :]
            # The loop variable, or a statement that follows a condition without a comma.
            for found in re.finditer(r"([A-Za-z][\w.]*)\s*(\([^=]*?)?(?<![<>~!=])=(?!=)()", rest):
                variables.assign(statement, found, conditional=True)
        elif word in _ENDS:
            depth = max(depth - 1, 0)
        elif parts := _ASSIGNMENT.fullmatch(statement.text):
            variables.assign(statement, parts, conditional=depth > 0)
        elif word == "clear" and not variables:
            continue
        elif word not in _HARMLESS and statement.text not in variables:
            raise refusal
    return variables
