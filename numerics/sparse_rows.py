"""A sparse matrix of a fixed pattern times a wide dense one, a vector of columns at a time."""

import numpy as np
from numpy.typing import ArrayLike

from numerics.arrays import Array, Indices
from numerics.compiling import kernel
from numerics.products import aligned_empty
from numerics.vectors import LANES, broadcast, load, load_edge, store, store_edge

_WIDTH = 4 * LANES
_NONE = np.empty((0, 0))


class SparseRows:
    """The pattern comes in parts, each its entries' rows and columns, which broadcast together.

    Rows are worked out in the order in which they first appear, so neighbours should share columns.
    """

    def __init__(self, height: int, parts: list[tuple[ArrayLike, ArrayLike]]) -> None:
        pairs = [np.broadcast_arrays(np.asarray(r), np.asarray(c)) for r, c in parts]
        rows, columns = (
            np.concatenate([p[k].ravel() for p in pairs]).astype(np.int64) for k in (0, 1)
        )
        self._shapes = [pair[0].shape for pair in pairs]
        ends = np.cumsum([0, *(pair[0].size for pair in pairs)]).tolist()
        self._spans = [*map(slice, ends, ends[1:])]
        self._rows = np.array([*dict.fromkeys([*rows.tolist(), *range(height)])], np.int64)
        ranks = np.argsort(self._rows)[rows]
        self._order = np.argsort(ranks, kind="stable")
        starts = np.searchsorted(ranks[self._order], np.arange(height + 1))
        self._pattern = self._rows, starts, columns[self._order]

    def entries(self, *parts: ArrayLike) -> Array:
        """The values of each part of the pattern, as `times` takes them."""
        values = np.empty(len(self._order))
        for part, shape, span in zip(parts, self._shapes, self._spans, strict=True):
            values[span].reshape(shape)[...] = part
        return values[self._order]

    def times(
        self, entries: Array, upper: Array, lower: Array = _NONE, out: Array | None = None
    ) -> Array:
        """The product with `upper` stacked on `lower`, in the corner of `out` if that is given."""
        out = aligned_empty(len(self._rows), upper.shape[1]) if out is None else out
        _multiply(*self._pattern, entries, np.ascontiguousarray(upper), lower, False, out)
        return out

    def triangle(self, entries: Array, upper: Array, lower: Array, out: Array) -> None:
        """Multiply as `times` does, leaving out most of what is below the diagonal."""
        _multiply(*self._pattern, entries, upper, lower, True, out)


@kernel
def _multiply(
    rows: Indices, starts: Indices, columns: Indices, entries: Array, upper: Array, lower: Array,
    is_triangle: bool, out: Array,
) -> None:  # fmt: skip
    whole = upper.shape[1] // _WIDTH * _WIDTH
    split = len(upper)
    for k in range(len(rows)):
        row = rows[k]
        first = starts[k]
        last = starts[k + 1]
        for j in range(row // _WIDTH * _WIDTH if is_triangle else 0, whole, _WIDTH):
            a = b = c = d = broadcast(0.0)
            for at in range(first, last):
                i, entry = columns[at], entries[at]
                if i < split:
                    a = a + load(upper, i, j) * entry
                    b = b + load(upper, i, j + LANES) * entry
                    c = c + load(upper, i, j + 2 * LANES) * entry
                    d = d + load(upper, i, j + 3 * LANES) * entry
                else:
                    i -= split
                    a = a + load(lower, i, j) * entry
                    b = b + load(lower, i, j + LANES) * entry
                    c = c + load(lower, i, j + 2 * LANES) * entry
                    d = d + load(lower, i, j + 3 * LANES) * entry
            store(out, row, j, a)
            store(out, row, j + LANES, b)
            store(out, row, j + 2 * LANES, c)
            store(out, row, j + 3 * LANES, d)
        for j in range(whole, upper.shape[1], LANES):
            a = broadcast(0.0)
            for at in range(first, last):
                i = columns[at]
                operand = load_edge(upper, i, j) if i < split else load_edge(lower, i - split, j)
                a = a + operand * entries[at]
            store_edge(out, row, j, a)
