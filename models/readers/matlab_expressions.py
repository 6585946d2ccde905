"""The value of a MATLAB expression, by way of Python's parser. Nothing is executed.

What is not understood raises one of `NOT_UNDERSTOOD`.
"""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from numerics.arrays import Array

NOT_UNDERSTOOD = (ValueError, SyntaxError, LookupError, RecursionError, MemoryError, OverflowError)
_MOST_ELEMENTS = 10_000_000
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "true": 1.0, "false": 0.0}
_FUNCTIONS: dict[str, Any] = {
    **{
        name: getattr(np, name)
        for name in ("sqrt", "abs", "exp", "log", "log10", "sin", "cos", "tan")
    },
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan")},
    "length": lambda matrix: max(matrix.shape) if matrix.size else 0,
    "numel": np.size,
    "isempty": lambda matrix: not matrix.size,
}
# Operators that Python lacks are carried through its parser as others of equal precedence.
_SPELLINGS = {
    ".*": "@",
    "./": "//",
    "^": "**",
    "~=": "!=",
    "~": "-~",  # MATLAB's `not` binds as tightly as a sign; the pair is undone below
    "&&": " and ",
    "||": " or ",
    "'": ".T",
}
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.MatMult: operator.mul,
    ast.FloorDiv: operator.truediv,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


class Expressions:
    def __init__(self, variable: Callable[[str], Array | None]) -> None:
        self._variable = variable

    def value(self, text: str) -> Array:
        with np.errstate(all="ignore"):
            return self._evaluate(_parse(text))

    def replaced(self, matrix: Array, index: str, values: Array) -> Array:
        """The matrix after `matrix(index) = values`."""
        if not isinstance(target := _parse(f"x{index}"), ast.Subscript):
            raise ValueError
        changed = matrix.copy()
        block = self._block(changed, target.slice)
        if values.size != 1 and values.shape != changed[block].shape:
            raise ValueError
        changed[block] = values
        return changed

    def _block(self, matrix: Array, index: ast.expr) -> tuple[Any, ...]:
        if isinstance(index, ast.Tuple):
            pairs = zip(index.elts, matrix.shape, strict=True)
            return np.ix_(*(self._positions(node, size) for node, size in pairs))
        if 1 not in matrix.shape:
            raise ValueError
        along = self._positions(index, matrix.size)
        return np.ix_([0], along) if len(matrix) == 1 else np.ix_(along, [0])

    def _positions(self, node: ast.expr, size: int) -> list[int]:
        def position(part: ast.expr) -> int:
            if isinstance(part, ast.Compare):  # a mask, and not a position
                raise ValueError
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

    def _call(self, name: str, index: ast.expr) -> Any:
        arguments = [
            self._evaluate(a) for a in (index.elts if isinstance(index, ast.Tuple) else [index])
        ]
        if name in ("zeros", "ones"):
            rows = int(arguments[0].item())
            columns = int(arguments[-1].item())
            if len(arguments) > 2 or rows * columns > _MOST_ELEMENTS:
                raise ValueError
            return np.full((rows, columns), name == "ones")
        if name == "size":
            matrix, dimension = arguments
            return matrix.shape[[1, 2].index(int(dimension.item()))]
        (argument,) = arguments
        result = _FUNCTIONS[name](argument)
        if np.isnan(result).sum() > np.isnan(argument).sum():  # MATLAB's would be complex
            raise ValueError
        return result

    def _evaluate(self, node: ast.expr) -> Array:
        return np.array(self._result(node), float, ndmin=2)

    def _result(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=int() | float() as value):
                return value
            case ast.Attribute(value=source, attr="T"):
                return self._evaluate(source).T
            case ast.Name() | ast.Attribute():
                name = ast.unparse(node)
                known = self._variable(name)
                return _CONSTANTS[name] if known is None else known
            case ast.UnaryOp(op=ast.USub(), operand=ast.UnaryOp(op=ast.Invert(), operand=operand)):
                return self._evaluate(operand) == 0
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return self._evaluate(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.List(elts=parts):
                return [self._evaluate(part).item() for part in parts]
            case ast.Subscript(value=ast.Name(id=name), slice=index) if (
                self._variable(name) is None
            ):
                return self._call(name, index)
            case ast.Subscript(value=source, slice=index):
                matrix = self._evaluate(source)
                return matrix[self._block(matrix, index)]
            case ast.BoolOp(op=joint, values=parts):
                truths = (bool(self._evaluate(part).item()) for part in parts)
                return all(truths) if isinstance(joint, ast.And) else any(truths)
            case ast.BinOp(left=left, op=op, right=right):
                return self._combined(left, type(op), right)
            case ast.Compare(left=left, ops=[relation], comparators=[right]):
                return self._combined(left, type(relation), right)
        raise ValueError

    def _combined(self, left: ast.expr, kind: type, right: ast.expr) -> Any:
        a, b = self._evaluate(left), self._evaluate(right)
        needs: dict[type, bool] = {
            ast.Mult: 1 in (a.size, b.size),
            ast.Div: b.size == 1,
            ast.Pow: a.size == b.size == 1 and "**" not in ast.unparse(right),
        }
        if not needs.get(kind, a.shape == b.shape or 1 in (a.size, b.size)):  # elementwise alone
            raise ValueError
        return _OPERATORS[kind](a, b)


def _parse(text: str) -> ast.expr:
    """A MATLAB expression as a Python syntax tree, with indexing turned into subscripts."""
    foreign = r"[^\w\s.+\-*/^():,\[\]<>=~&|']|\*\*|//|\b\d+[_a-df-zA-DF-Z]|\.T\b"
    if len(text) > 1000 or re.search(foreign, text):
        raise ValueError
    for matlab, python in _SPELLINGS.items():
        text = text.replace(matlab, python)
    text = re.sub(r"\[([\w\s.+-]+)\]", lambda cells: f"[{','.join(cells[1].split())}]", text)
    out = ""
    closers = []
    for character in text.strip():
        if character == "(":
            indexes = out[-1:].isalnum()
            closers.append("]" if indexes else ")")
            out += "[" if indexes else "("
        else:
            out += closers.pop() if character == ")" else character
    return ast.parse(out, mode="eval").body
