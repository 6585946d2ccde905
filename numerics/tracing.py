"""Equations in plain Python that serve NumPy, the compiled kernels and their Jacobians.

An equation is a function of named constants and of numbers, and returns a tuple. It may use
arithmetic and the four functions below. `compiled` calls it on numbers that emit vector
instructions, and `compiled_tangent` on dual numbers: forward-mode automatic differentiation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

from numerics.vectors import CONTRACT, I64, LANES, ir_broadcast, ir_call, vector

Number = Any  # a float, a NumPy array, or one of the two classes here
Equation = Callable[..., tuple[Number, ...]]


def _emitting(instruction: str, swapped: bool = False) -> Any:
    def operate(self: "_Emitted", other: Number) -> Any:
        if isinstance(other, _Dual):
            return NotImplemented
        operands = _operands(self.builder, *((other, self) if swapped else (self, other)))
        return _Emitted(self.builder, getattr(self.builder, instruction)(*operands, flags=CONTRACT))

    return operate


@dataclass(frozen=True)
class _Emitted:
    """A scalar or a vector in the code that is being compiled."""

    builder: Any
    value: Any

    __add__ = _emitting("fadd")
    __radd__ = _emitting("fadd", True)
    __sub__ = _emitting("fsub")
    __rsub__ = _emitting("fsub", True)
    __mul__ = _emitting("fmul")
    __rmul__ = _emitting("fmul", True)
    __truediv__ = _emitting("fdiv")
    __rtruediv__ = _emitting("fdiv", True)

    def __neg__(self) -> Any:
        return self * -1.0


class _Dual:
    """A value, and its derivative along some directions."""

    def __init__(self, value: Number, slope: Number) -> None:
        self.value = value
        self.slope = slope

    def __add__(self, other: Number) -> "_Dual":
        if isinstance(other, _Dual):
            return _Dual(self.value + other.value, self.slope + other.slope)
        return _Dual(self.value + other, self.slope)

    def __mul__(self, other: Number) -> "_Dual":
        if isinstance(other, _Dual):
            slope = self.slope * other.value + other.slope * self.value
            return _Dual(self.value * other.value, slope)
        return _Dual(self.value * other, self.slope * other)

    def __neg__(self) -> "_Dual":
        return _Dual(-self.value, -self.slope)

    def __sub__(self, other: Number) -> "_Dual":
        if isinstance(other, _Dual):
            return _Dual(self.value - other.value, self.slope - other.slope)
        return _Dual(self.value - other, self.slope)

    def __rsub__(self, other: Number) -> "_Dual":
        return _Dual(other - self.value, -self.slope)

    def __truediv__(self, other: Number) -> "_Dual":
        return self * (1.0 / other)

    def __rtruediv__(self, other: Number) -> "_Dual":
        return _Dual(other / self.value, self.slope * (-other / (self.value * self.value)))

    __radd__, __rmul__ = __add__, __mul__


def _operands(builder: Any, *numbers: Number) -> list[Any]:
    """All scalars, or if any is a vector, all vectors."""
    values = [n.value if isinstance(n, _Emitted) else ir.DoubleType()(float(n)) for n in numbers]
    if all(value.type == ir.DoubleType() for value in values):
        return values
    return [ir_broadcast(builder, v) if v.type == ir.DoubleType() else v for v in values]


def _parts(number: Number) -> tuple[Number, Number]:
    return (number.value, number.slope) if isinstance(number, _Dual) else (number, 0.0)


def sqrt(x: Number) -> Number:
    if isinstance(x, _Dual):
        root = sqrt(x.value)
        # At 0 the argument is held at a limit, or is the size of a dead phasor; so it has no slope.
        return _Dual(root, x.slope * (0.5 / where_above(root, 0.0, root, np.inf)))
    if isinstance(x, _Emitted):
        name = "llvm.sqrt.f64" if x.value.type == ir.DoubleType() else f"llvm.sqrt.v{LANES}f64"
        return _Emitted(x.builder, ir_call(x.builder, name, x.value.type, [x.value]))
    return np.sqrt(x)


def power(x: Number, exponent: Number) -> Number:
    """Raise a positive x to a constant exponent."""
    if isinstance(x, _Dual):
        value = power(x.value, exponent)
        return _Dual(value, x.slope * (value * exponent / x.value))
    if isinstance(x, _Emitted):
        operands = _operands(x.builder, x, exponent)
        kind = operands[0].type
        name = "llvm.pow.f64" if kind == ir.DoubleType() else f"llvm.pow.v{LANES}f64"
        return _Emitted(x.builder, ir_call(x.builder, name, kind, operands))
    return np.power(x, exponent)


def where_above(x: Number, limit: Number, then: Number, otherwise: Number) -> Number:
    """Return `then` where x > limit, and `otherwise` elsewhere and for NaN."""
    x, limit = _parts(x)[0], _parts(limit)[0]
    if isinstance(then, _Dual) or isinstance(otherwise, _Dual):
        pairs = zip(_parts(then), _parts(otherwise), strict=True)
        return _Dual(*(where_above(x, limit, *pair) for pair in pairs))
    numbers = x, limit, then, otherwise
    if not (builder := next((n.builder for n in numbers if isinstance(n, _Emitted)), None)):
        return np.where(x > limit, then, otherwise)
    x, limit, then, otherwise = _operands(builder, *numbers)
    return _Emitted(builder, builder.select(builder.fcmp_ordered(">", x, limit), then, otherwise))


def where_positive(
    constant: Number, compute: Callable[[], Sequence[Number]], otherwise: Sequence[Number]
) -> tuple[Number, ...]:
    """Choose as `where_above` zero does, but skip `compute` if no compiled lane needs it."""

    def choose() -> list[Number]:
        pairs = zip(compute(), otherwise, strict=True)
        return [a if a is b else where_above(constant, 0.0, a, b) for a, b in pairs]

    if not isinstance(constant, _Emitted):
        with np.errstate(all="ignore"):
            return tuple(choose())
    builder, before = constant.builder, constant.builder.block
    needed = builder.fcmp_ordered(">", *_operands(builder, constant, 0.0))
    if isinstance(needed.type, ir.VectorType):
        bits = ir.IntType(LANES)
        needed = builder.icmp_unsigned("!=", builder.bitcast(needed, bits), bits(0))
    with builder.if_then(needed):
        chosen = choose()
        within = builder.block

    def joined(new: Number, old: Number) -> Number:
        if new is old:
            return old
        if isinstance(new, _Dual):
            return _Dual(*map(joined, _parts(new), _parts(old)))
        with builder.goto_block(before):
            old = _operands(builder, old, _Emitted(builder, ir.Constant(new.value.type, None)))[0]
        phi = builder.phi(new.value.type)
        phi.add_incoming(new.value, within)
        phi.add_incoming(old, before)
        return _Emitted(builder, phi)

    return tuple(map(joined, chosen, otherwise))


class _Constants:
    def __init__(self, names: Sequence[str], fetch: Callable[[int], Number]) -> None:
        self._names = names
        self._fetch = fetch

    def __getattr__(self, name: str) -> Number:
        return self._fetch(self._names.index(name))


def _entry(context: Any, builder: Any, kind: Any, source: Any, position: int) -> _Emitted:
    """An array's entry is loaded where it is used, which costs less than holding it."""
    if isinstance(kind, types.UniTuple):
        return _Emitted(builder, builder.extract_value(source, position))
    data = context.make_array(kind)(context, builder, source).data
    if kind.ndim == 2:
        data = builder.bitcast(data, context.get_value_type(vector).as_pointer())
    return _Emitted(builder, builder.load(builder.gep(data, [I64(position)]), align=8))


def _typed(equation: Equation, names: Sequence[str], *kinds: Any) -> tuple[Any, Any]:
    """A signature and its code. `kinds` are of the constants, the numbers, and any directions."""
    count = len(kinds[-1])
    returns = types.UniTuple(
        vector, len(equation(_Constants(names, lambda _: 1.0), *[1.0] * count))
    )

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        fetches = [
            partial(_entry, context, builder, *pair) for pair in zip(kinds, arguments, strict=True)
        ]
        constants = _Constants(names, fetches[0])
        numbers, *directions = ([*map(fetch, range(count))] for fetch in fetches[1:])
        if directions:
            duals = map(_Dual, numbers, *directions)
            results = [_parts(result)[1] for result in equation(constants, *duals)]
        else:
            results = list(equation(constants, *numbers))
        zeros = _Emitted(builder, ir.Constant(context.get_value_type(vector), None))
        return context.make_tuple(builder, returns, _operands(builder, zeros, *results)[1:])

    return returns(*kinds), build


def compiled(equation: Equation, names: Sequence[str]) -> Any:
    """f(constants, numbers) for kernels: a tuple of vectors in, and one out.

    The constants are in the order of `names`: an array (constant,) or (constant, lane).
    """
    return intrinsic(lambda _, constants, numbers: _typed(equation, names, constants, numbers))


def _in_place(equation: Equation, names: Sequence[str], count: int, *kinds: Any) -> tuple[Any, Any]:
    def build(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        pairs = zip(kinds, arguments, strict=True)
        constant, *fetches = (partial(_entry, context, builder, *pair) for pair in pairs)
        *at, numbers = ([*map(fetch, range(count))] for fetch in fetches)
        results = equation(
            _Constants(names, constant), *(map(_Dual, *at, numbers) if at else numbers)
        )
        for old, result in zip(numbers, results, strict=True):
            if (new := _parts(result)[1] if at else result) is not old:
                builder.store(_operands(builder, old, new)[1], old.value.operands[0], align=8)

    return types.void(*kinds), build


def compiled_in_place(equation: Equation, names: Sequence[str], count: int) -> Any:
    """f(constants, numbers), whose results replace the first `count` vectors of an array."""
    return intrinsic(lambda _, c, numbers: _in_place(equation, names, count, c, numbers))


def compiled_tangent_in_place(equation: Equation, names: Sequence[str], count: int) -> Any:
    """f(constants, at, directions), whose results replace the directions."""
    return intrinsic(lambda _, c, at, along: _in_place(equation, names, count, c, at, along))


def compiled_tangent(equation: Equation, names: Sequence[str]) -> Any:
    """f(constants, at, directions): the Jacobian at an array, times a tuple of vectors."""
    return intrinsic(
        lambda _, constants, at, directions: _typed(equation, names, constants, at, directions)
    )
