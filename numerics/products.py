"""The matrix product that every kernel is built on, and the padded arrays that it works in.

At a hundred or so states, BLAS spends a third of a product on packing its
operands, and more of a factorisation. Here rows are padded with zeros to whole
vectors and aligned once, and a tile of the result stays in registers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from numerics.arrays import Array
from numerics.compiling import helper, kernel
from numerics.vectors import (
    CONTRACT,
    I64,
    LANES,
    has_avx512,
    ir_broadcast,
    ir_element,
    is_matrix,
    load_transposed,
    store_edge,
)

# Eight rows of three vectors take 24 of AVX-512's 32 registers.
TILE_WIDTH = 3 * LANES


def padded_size(size: int) -> int:
    return -(-size // LANES) * LANES


@kernel
def aligned_empty(rows: int, columns: int) -> Array:
    """An uninitialised matrix that starts on a cache line."""
    memory = np.empty(rows * columns + LANES)
    start = -np.int64(memory.ctypes.data) // 8 % LANES
    return memory[start : start + rows * columns].reshape(rows, columns)


def aligned_zeros(rows: int, columns: int) -> Array:
    zeros = aligned_empty(rows, columns)
    zeros.fill(0)
    return zeros


def padded_zeros(rows: int, columns: int) -> Array:
    """Aligned zeros, with both sizes rounded up to whole vectors."""
    return aligned_zeros(padded_size(rows), padded_size(columns))


def padded(matrix: Array) -> Array:
    """A copy of the matrix in the corner of `padded_zeros`."""
    copy = padded_zeros(*matrix.shape)
    copy[: matrix.shape[0], : matrix.shape[1]] = matrix
    return copy


def _passes(width: int, lanes: int) -> list[tuple[range, range]]:
    """The rows and columns of a tile that are summed at once: as many as fit in registers."""
    if lanes == LANES:
        return [(range(LANES), range(0, width, lanes))]
    step = 3 * lanes if width == TILE_WIDTH else 2 * lanes  # AVX2 has 16 registers
    return [
        (range(top, top + 4), range(left, left + step, lanes))
        for left in range(0, width, step)
        for top in (0, 4)
    ]


def _tile(width: int) -> Any:
    """An intrinsic for c[i:i+8, j:j+width] (+)= scale a[ak:, ai:ai+8]' b[bk:, bj:bj+width]."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        (c, c_shape), (a, a_shape), (b, b_shape) = (
            ir_element(context, builder, signature.args[k], *args[k : k + 3]) for k in (0, 3, 6)
        )
        depth, scale, accumulate = args[9:]
        lanes = LANES if has_avx512(context) else 4
        register = ir.VectorType(ir.DoubleType(), lanes)

        def at(base: Any, shape: Any, k: Any, column: int) -> Any:
            address = builder.gep(base, [builder.add(builder.mul(k, shape[1]), I64(column))])
            return builder.bitcast(address, register.as_pointer())

        def multiply_add(x: Any, y: Any, address: Any) -> None:
            product = builder.fmul(x, y, flags=CONTRACT)
            before = builder.load(address, align=8)
            builder.store(builder.fadd(before, product, flags=CONTRACT), address, align=8)

        for rows, columns in _passes(width, lanes):
            zeros = ir.Constant(register, None)
            sums = {
                (i, j): cgutils.alloca_once_value(builder, zeros) for i in rows for j in columns
            }
            with cgutils.for_range(builder, depth) as loop:
                right = {j: builder.load(at(b, b_shape, loop.index, j), align=8) for j in columns}
                a_row = builder.gep(a, [builder.mul(loop.index, a_shape[1])])
                for i in rows:
                    left = ir_broadcast(builder, builder.load(builder.gep(a_row, [I64(i)])), lanes)
                    for j in columns:
                        multiply_add(left, right[j], sums[i, j])
            factor = ir_broadcast(builder, scale, lanes)
            with builder.if_else(accumulate) as (adding, setting):
                with adding:
                    for (i, j), slot in sums.items():
                        multiply_add(builder.load(slot), factor, at(c, c_shape, I64(i), j))
                with setting:
                    for (i, j), slot in sums.items():
                        value = builder.fmul(builder.load(slot), factor)
                        builder.store(value, at(c, c_shape, I64(i), j), align=8)

    @intrinsic
    def tile(
        typing: Any, c: Any, i: Any, j: Any, a: Any, ak: Any, ai: Any, b: Any, bk: Any, bj: Any,
        depth: Any, scale: Any, accumulate: Any,
    ) -> Any:  # fmt: skip
        if not all(map(is_matrix, (c, a, b))):
            return None
        places = [kind for array in (c, a, b) for kind in (array, types.intp, types.intp)]
        return types.void(*places, types.intp, types.float64, types.boolean), build

    return tile


_tile_24 = _tile(TILE_WIDTH)
_tile_16 = _tile(2 * LANES)
_tile_8 = _tile(LANES)


@helper
def _strip(
    c: Array,
    c_at: tuple[int, int],
    a: Array,
    a_at: tuple[int, int],
    b: Array,
    b_at: tuple[int, int],
    depth: int,
    width: int,
    scale: float,
    accumulate: bool,
) -> None:
    (i, j) = c_at
    (ak, ai) = a_at
    (bk, bj) = b_at
    while width > 0:
        if width >= TILE_WIDTH and width != 4 * LANES:
            _tile_24(c, i, j, a, ak, ai, b, bk, bj, depth, scale, accumulate)
            done = TILE_WIDTH
        elif width >= 2 * LANES:
            _tile_16(c, i, j, a, ak, ai, b, bk, bj, depth, scale, accumulate)
            done = 2 * LANES
        else:
            _tile_8(c, i, j, a, ak, ai, b, bk, bj, depth, scale, accumulate)
            done = LANES
        j = j + done
        bj = bj + done
        width = width - done


@intrinsic
def strip_product(
    typing: Any, c: Any, c_at: Any, a: Any, a_at: Any, b: Any, b_at: Any,
    depth: Any, width: Any, scale: Any, accumulate: Any,
) -> Any:  # fmt: skip
    """Set, or with `accumulate` add to, eight rows of c: scale times a' b.

    Each `_at` is the (row, column) of a block's corner. The blocks are (8, width)
    in c, (depth, 8) in a and (depth, width) in b; width is a multiple of 8.
    """
    # Fixed argument types: Numba would compile a copy for each literal integer.
    at = types.UniTuple(types.intp, 2)
    sizes = (types.intp, types.intp, types.float64, types.boolean)
    signature = types.void(c, at, a, at, b, at, *sizes)
    _strip.compile(signature.args)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        compiled = _strip.overloads[signature.args]
        context.add_linking_libs([compiled.library])
        context.call_internal(builder, compiled.fndesc, compiled.signature, args)

    return signature, build


@kernel
def transpose(source: Array, out: Array) -> None:
    """out = source', with zeros where `out` is the larger."""
    for i in range(0, len(out), LANES):
        for j in range(0, out.shape[1], LANES):
            columns = load_transposed(source, j, i)
            for k in range(LANES):
                store_edge(out, i + k, j, columns[k])


def in_blocks(values: Array) -> Array:
    """Turn (..., machine) into (block, ..., lane), on whole cache lines."""
    split = np.moveaxis(values.reshape(*values.shape[:-1], values.shape[-1] // LANES, LANES), -2, 0)
    blocks = aligned_zeros(split.size // LANES, LANES).reshape(split.shape)
    blocks[...] = split
    return blocks


def in_every_lane(values: Array) -> Array:
    """Return (row, lane), with the same column of values in each lane."""
    return np.asarray(in_blocks(values[:, None].repeat(LANES, axis=1))[0])
