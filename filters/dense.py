"""The four cubic operations of a frame: our kernels for small matrices, and BLAS for large.

Beyond a few hundred rows the operands leave the cache, and BLAS's packing pays for itself.
Arrays are as in `filters.kernels`; BLAS sees each one's transpose, so upper becomes lower.
"""

import numpy as np
from scipy.linalg import blas, lapack

from filters import kernels
from numerics.arrays import Array
from numerics.products import transpose

LARGE = 400


def add_gram(base: Array, rows: Array, count: int, scale: float, out: Array) -> None:
    """out = base + scale X'X on the upper triangle, where X = rows[:count]."""
    if len(out) < LARGE:
        kernels.add_gram(base, rows, count, scale, out)
        return
    out[:] = base
    blas.dsyrk(scale, rows[:count].T, beta=1.0, c=out.T, lower=True, overwrite_c=True)


def cholesky(matrix: Array, size: int, least_pivot: float, out: Array) -> int:
    """Factor into `out`, and count the pivots not above `least_pivot`; their rows become zero."""
    if size >= LARGE:
        out[:] = matrix
        _set_padding(out, size, 1.0)
        failed = lapack.dpotrf(out.T, lower=True, overwrite_a=True)[1]
        _set_padding(out, size, 0.0)
        if not failed and out.diagonal()[:size].min() ** 2 > least_pivot:
            return 0
        out.fill(0)  # only the kernel can go on past a bad pivot
    return int(kernels.cholesky(matrix, size, least_pivot, out))


def solve_transposed(factor: Array, size: int, rows: Array) -> None:
    """Replace B by the X with U'X = B."""
    if size < LARGE:
        kernels.solve_transposed(factor, rows)
    else:
        blas.dtrsm(
            1.0,
            factor[:size, :size].T,
            rows[:size].T,
            side=1,
            lower=True,
            trans_a=1,
            overwrite_b=True,
        )


def cross_covariance(slopes: Array, factor: Array, size: int, out: Array) -> None:
    """out = slopes[:size]' U."""
    if size < LARGE:
        kernels.cross_covariance(slopes, factor, size, out)
    else:
        transpose(slopes[:size], out)
        blas.dtrmm(1.0, factor.T, out.T, lower=True, overwrite_b=True)


def _set_padding(matrix: Array, size: int, value: float) -> None:
    np.fill_diagonal(matrix[size:, size:], value)
