"""The filters' dense linear algebra, compiled.

A covariance is held padded (see `numerics.products`), with only its upper triangle
up to date. A factor is upper triangular: P = U'U, so row j of U is column j of the
paper's lower factor. A set of deviations has a row for each point.
"""

import math

import numpy as np

from numerics.arrays import Array
from numerics.compiling import helper, kernel
from numerics.products import TILE_WIDTH, strip_product
from numerics.vectors import LANES, broadcast, load, load_edge, load_transposed, store, store_edge

_CACHED_ROWS = 128  # of one tile's width, as many as stay in the first-level cache


@helper
def _copy_upper(source: Array, out: Array) -> None:
    for i in range(len(source)):
        for j in range(i // LANES * LANES, source.shape[1], LANES):
            store(out, i, j, load(source, i, j))


@kernel
def add_gram(base: Array, rows: Array, count: int, scale: float, out: Array) -> None:
    """out = base + scale X'X on the upper triangle, where X = rows[:count]."""
    size = len(out)
    if base.ctypes.data != out.ctypes.data:
        _copy_upper(base, out)
    chunk = -(-count // -(-count // _CACHED_ROWS))
    for k in range(0, count, chunk):
        for right in range(size, 0, -TILE_WIDTH):
            for i in range(0, right, LANES):
                j = max(right - TILE_WIDTH, i)
                depth = min(chunk, count - k)
                strip_product(
                    out, (i, j), rows, (k, i), rows, (k, j), depth, right - j, scale, True
                )


@helper
def _reciprocal(pivot: float) -> float:
    return 1 / pivot if pivot else 0.0


@helper
def _substitute(factor: Array, top: int, rows: Array, start: int, stop: int) -> None:
    """Forward substitution with one 8 x 8 diagonal block, written out to stay in registers."""
    u = factor[top : top + LANES, top : top + LANES]
    t = top
    r0 = _reciprocal(u[0, 0])
    r1 = _reciprocal(u[1, 1])
    r2 = _reciprocal(u[2, 2])
    r3 = _reciprocal(u[3, 3])
    r4 = _reciprocal(u[4, 4])
    r5 = _reciprocal(u[5, 5])
    r6 = _reciprocal(u[6, 6])
    r7 = _reciprocal(u[7, 7])
    for j in range(start, stop, LANES):
        a = load(rows, t, j) * r0
        b = (load(rows, t + 1, j) - a * u[0, 1]) * r1
        c = (load(rows, t + 2, j) - a * u[0, 2] - b * u[1, 2]) * r2
        d = (load(rows, t + 3, j) - a * u[0, 3] - b * u[1, 3] - c * u[2, 3]) * r3
        e = load(rows, t + 4, j) - a * u[0, 4] - b * u[1, 4] - c * u[2, 4] - d * u[3, 4]
        f = load(rows, t + 5, j) - a * u[0, 5] - b * u[1, 5] - c * u[2, 5] - d * u[3, 5]
        g = load(rows, t + 6, j) - a * u[0, 6] - b * u[1, 6] - c * u[2, 6] - d * u[3, 6]
        h = load(rows, t + 7, j) - a * u[0, 7] - b * u[1, 7] - c * u[2, 7] - d * u[3, 7]
        e = e * r4
        f = (f - e * u[4, 5]) * r5
        g = (g - e * u[4, 6] - f * u[5, 6]) * r6
        h = (h - e * u[4, 7] - f * u[5, 7] - g * u[6, 7]) * r7
        for k, value in enumerate((a, b, c, d, e, f, g, h)):
            store(rows, t + k, j, value)


@kernel
def solve_transposed(factor: Array, rows: Array) -> None:
    """Replace B by the X with U'X = B."""
    for top in range(0, len(factor), LANES):
        strip_product(
            rows, (top, 0), factor, (0, top), rows, (0, 0), top, rows.shape[1], -1.0, True
        )
        _substitute(factor, top, rows, np.int64(0), rows.shape[1])


@kernel
def invert_factor(factor: Array, whitened: Array, root: Array, out: Array) -> None:
    """Invert the innovation covariance from its factor.

    With S = U'U and U'z = v: root = inv(U'), out[0] = inv(S) v, out[1] = diag(inv(S)).
    """
    for top in range(0, len(factor), LANES):
        for j in range(0, top, TILE_WIDTH):
            width = min(TILE_WIDTH, top - j)
            strip_product(
                root, (top, j), factor, (j, top), root, (j, j), top - j, width, -1.0, False
            )
        for i in range(top, top + LANES):
            store(root, i, top, broadcast(0.0))
            root[i, i] = 1.0
        _substitute(factor, top, root, np.int64(0), top + LANES)
    for j in range(0, len(factor), LANES):
        products = squares = broadcast(0.0)
        for i in range(j, len(whitened)):
            row = load(root, i, j)
            products = products + row * whitened[i]
            squares = squares + row * row
        store_edge(out, 0, j, products)
        store_edge(out, 1, j, squares)


@kernel
def cholesky(matrix: Array, size: int, least_pivot: float, out: Array) -> int:
    """Factor into `out`, and count the pivots not above `least_pivot`; their rows become zero."""
    columns = matrix.shape[1]
    dropped = 0
    for top in range(0, size, LANES):
        bottom = min(top + LANES, size)
        for i in range(top, bottom):
            for j in range(top, columns, LANES):
                store(out, i, j, load(matrix, i, j))
        at = (0, top)
        strip_product(out, (top, top), out, at, out, at, top, columns - top, -1.0, True)
        for i in range(top, bottom):
            row = load(out, i, top)
            for k in range(top, i):
                row = row - load(out, k, top) * out[k, i]
            store(out, i, top, row)
            usable = out[i, i] > least_pivot
            dropped += not usable
            scale = 1 / math.sqrt(out[i, i]) if usable else 0.0
            store(out, i, top, row * scale)
        if bottom < size:
            _substitute(out, top, out, bottom, columns)
        for i in range(top, bottom):
            for j in range(top, i):
                out[i, j] = 0.0
    return dropped


@kernel
def sigma_points(mean: Array, factor: Array, spread: float, mirrored: int, out: Array) -> None:
    """Columns mean + spread U[j], the mean, and from column `mirrored` on, mean - spread U[j]."""
    for top in range(0, len(mean), LANES):
        for j in range(0, mirrored, LANES):
            columns = load_transposed(factor, j if j <= top else len(factor), top)
            for i in range(min(LANES, len(mean) - top)):
                offsets = columns[i] * spread
                store(out, top + i, j, mean[top + i] + offsets)
                store_edge(out, top + i, mirrored + j, mean[top + i] - offsets)


@kernel
def paired_deviations(
    images: Array,
    size: int,
    pairs: int,
    mirrored: int,
    weight: float,
    about_mean: bool,
    mean: Array,
    out: Array,
) -> None:
    """The mean of the images of `sigma_points`, and rows D with D'D their weighted scatter.

    `weight` is that of each outer point, and the scatter is about the mean or the
    middle point. The first `size` rows are the differences within each pair of points,
    the next `pairs` are the pairs' offsets, and the last is the middle point less the mean.
    Beyond `pairs`, the function is linear along a pair: its offset is that last row.
    """
    root = math.sqrt(weight / 2)
    zero = broadcast(0.0)
    for i in range(0, len(images), LANES):
        centre = load_transposed(images, i, size)[0]
        bend = zero
        for j in range(0, size, LANES):
            plus = load_transposed(images, i, j)
            minus = load_transposed(images, i, mirrored + j) if j < pairs else plus
            for k in range(LANES):
                if j + k < pairs:
                    offset = (plus[k] - centre) + (minus[k] - centre)
                    bend = bend + offset
                    store(out, j + k, i, (plus[k] - minus[k]) * root)
                    store(out, size + j + k, i, offset * root)
                elif j + k < size:
                    store(out, j + k, i, (plus[k] - centre) * (2 * root))
        shift = bend * weight
        store_edge(mean, 0, i, centre + shift)
        store(out, size + pairs, i, zero - shift)
        if about_mean:
            for j in range(size, size + pairs):
                store(out, j, i, load(out, j, i) - shift * (2 * root))


@kernel
def cross_covariance(slopes: Array, factor: Array, size: int, out: Array) -> None:
    """out = slopes[:size]' U, which is the transposed cross-covariance."""
    for j in range(0, len(factor), TILE_WIDTH):
        width = min(TILE_WIDTH, len(factor) - j)
        for i in range(0, slopes.shape[1], LANES):
            depth = min(j + width, size)
            strip_product(out, (i, j), slopes, (0, i), factor, (0, j), depth, width, 1.0, False)


@kernel
def symmetrise(source: Array, addend: Array, out: Array) -> None:
    """out = (source + source') / 2 + addend."""
    for i in range(0, len(addend), LANES):
        for j in range(0, len(addend), LANES):
            columns = load_transposed(source, j, i)
            for k in range(LANES):
                both = columns[k] + load_edge(source, i + k, j)
                store(out, i + k, j, both * 0.5 + load(addend, i + k, j))


@kernel
def mirror(matrix: Array) -> None:
    """Fill the lower triangle from the upper."""
    for i in range(0, len(matrix), LANES):
        for j in range(0, i, LANES):
            columns = load_transposed(matrix, j, i)
            for k in range(LANES):
                store(matrix, i + k, j, columns[k])
        for k in range(i, i + LANES):
            for j in range(i, k):
                matrix[k, j] = matrix[j, k]


@kernel
def whiten(factor: Array, vector: Array) -> Array:
    """The z with U'z = vector."""
    size = len(vector)
    z = np.empty(size)
    known = np.empty((1, LANES))
    for top in range(0, size, LANES):
        sums = broadcast(0.0)
        for k in range(top):
            sums = sums + load(factor, k, top) * z[k]
        store(known, 0, 0, sums)
        for i in range(top, min(top + LANES, size)):
            rest = vector[i] - known[0, i - top]
            for k in range(top, i):
                rest -= factor[k, i] * z[k]
            z[i] = rest * (1 / factor[i, i])
    return z


@kernel
def column_squares(factor: Array, size: int, out: Array) -> None:
    """out[0] = the diagonal of U'U."""
    for j in range(0, size, LANES):
        sums = broadcast(0.0)
        for i in range(min(j + LANES, size)):
            sums = sums + load(factor, i, j) * load(factor, i, j)
        store_edge(out, 0, j, sums)
