"""The square-root filter's one kernel. Arrays are laid out as in `filters.kernels`."""

import math

import numpy as np

from numerics.arrays import Array
from numerics.compiling import helper, kernel
from numerics.products import padded_size, strip_product
from numerics.vectors import LANES, broadcast, load, load_transposed, store, total

_CACHED_DOUBLES = 100_000


def update_factor(
    factor: Array, size: int, rows: Array, count: int, signs: Array, panel: Array, work: Array
) -> bool:
    """Turn U into the factor of U'U + sum of signs[0, k] rows[k]' rows[k], without forming it.

    This is the paper's `qr` and `cholupdate` in one. Rows with a negative sign come last.
    It destroys `rows`, and returns False if a downdate would leave the matrix indefinite.
    `panel` is (16, count) and `work` is (8, size).
    """
    step = padded_size(max(_CACHED_DOUBLES // size, 64))  # as many rows as stay in cache
    return all(
        _reflect(
            factor,
            size,
            rows[k : k + step],
            min(step, count - k),
            signs[:1, k : k + step],
            panel,
            work,
        )
        for k in range(0, count, step)
    )


@kernel
def _reflect(
    factor: Array, size: int, rows: Array, count: int, signs: Array, panel: Array, work: Array
) -> bool:
    """Blocked Householder reflections, hyperbolic where a sign is negative."""
    columns = len(factor)
    length = signs.shape[1]
    coupling = np.zeros((LANES, LANES))
    taus = np.zeros(LANES)
    for left in range(0, size, LANES):
        height = min(LANES, size - left)
        right = left + LANES
        for k in range(0, length, LANES):
            block = load_transposed(rows, k, left)
            for c in range(LANES):
                store(panel, c, k, block[c])
        for c in range(height):
            for k in range(0, length, LANES):
                store(panel, LANES + c, k, load(panel, c, k) * load(signs, 0, k))
            _dot_with_panel(panel, c, length, coupling)
            pivot = factor[left + c, left + c]
            square = pivot * pivot + coupling[c, c]
            if not square >= 0:
                return False
            # The reflector is (pivot + norm, panel[c]), and the row is negated afterwards.
            norm = math.sqrt(square)
            head = pivot + norm
            tau = 1 / (norm * head) if square else 0.0
            taus[c] = tau
            work[c, left] = head
            factor[left + c, left + c] = norm
            for other in range(c + 1, height):
                amount = tau * (head * factor[left + c, left + other] + coupling[c, other])
                factor[left + c, left + other] = amount * head - factor[left + c, left + other]
                for k in range(0, length, LANES):
                    store(panel, other, k, load(panel, other, k) - load(panel, c, k) * amount)
        if right >= size:
            break
        for k in range(0, length, LANES):
            block = load_transposed(panel, LANES, k)
            for c in range(LANES):
                store(rows, k + c, left, block[c])
        # A tile of columns meets both products while it is still in cache.
        for start in range(right, columns, 6 * LANES):
            width = min(6 * LANES, columns - start)
            strip_product(
                work, (0, start), rows, (0, left), rows, (0, start), count, width, 1.0, False
            )
            for c in range(LANES):
                for j in range(start, start + width, LANES):
                    row = load(factor, left + c, j)
                    amounts = load(work, c, j) + row * work[c, left]
                    for earlier in range(c):
                        amounts = amounts - load(work, earlier, j) * coupling[c, earlier]
                    amounts = amounts * taus[c]
                    store(work, c, j, amounts)
                    store(factor, left + c, j, amounts * work[c, left] - row)
            for k in range(0, length, LANES):
                strip_product(
                    rows, (k, start), panel, (0, k), work, (0, start), LANES, width, -1.0, True
                )
    return True


@helper
def _dot_with_panel(panel: Array, c: int, length: int, out: Array) -> None:
    """out[c] = the products of signed reflector c with each of the panel's eight columns."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = broadcast(0.0)
    for k in range(0, length, LANES):
        v = load(panel, LANES + c, k)
        s0, s1 = s0 + v * load(panel, 0, k), s1 + v * load(panel, 1, k)
        s2, s3 = s2 + v * load(panel, 2, k), s3 + v * load(panel, 3, k)
        s4, s5 = s4 + v * load(panel, 4, k), s5 + v * load(panel, 5, k)
        s6, s7 = s6 + v * load(panel, 6, k), s7 + v * load(panel, 7, k)
    for other, sums in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
        out[c, other] = total(sums)
