"""Finding single bad channels by the largest normalised residual test.

See Abur and Exposito, Power System State Estimation (2004).
"""

import numpy as np

from filters import kernels
from filters.base import require
from numerics.arrays import Array
from numerics.products import padded_zeros


class OutlierTest:
    """Compares each channel with what the prediction and all the other channels say of it.

    So a surprise that a change of state can explain is no outlier. A channel beyond
    `threshold` standard deviations is all but ignored. If it was suspect in the last frame
    too, the filter may be the one that is wrong, so it keeps the pull that it would have
    at the threshold (Huber's weight). A threshold of None finds nothing.
    """

    def __init__(self, channels: int, threshold: float | None) -> None:
        require(
            threshold is None or threshold > 1, f"outlier_threshold must exceed 1, not {threshold}"
        )
        self._threshold = threshold
        self._size = channels
        self._root = padded_zeros(channels, channels)
        self._earlier: dict[int, float] = {}
        self._latest: dict[int, float] = {}

    def find(self, factor: Array, residual: Array) -> dict[int, float]:
        """The variance to add to each bad channel, given the padded factor of S."""
        if self._threshold is None:
            return {}
        size = self._size
        extra = {}
        both = np.empty((2, self._size))
        kernels.invert_factor(factor, kernels.whiten(factor, residual), self._root, both)
        root, pulls, precisions = self._root[:size, :size], both[0], both[1]  # inv(S) = root' root
        downdates: list[Array] = []
        scores = pulls * pulls / precisions
        while scores[worst := int(scores.argmax())] > self._threshold**2:
            persists = worst in self._earlier
            widening = np.sqrt(scores[worst]) / self._threshold if persists else scores[worst]
            extra[worst] = (widening - 1) / precisions[worst]
            # Sherman and Morrison's formula for inv(S) with that variance added.
            column = root[:, worst] @ root - sum(v * v[worst] for v in downdates)
            gain = extra[worst] / widening
            pulls = pulls - column * (gain * pulls[worst])
            precisions = precisions - gain * column * column
            downdates.append(column * np.sqrt(gain))
            scores = pulls * pulls / precisions
            scores[[*extra]] = 0
        self._latest = extra
        return extra

    def end_frame(self) -> None:
        self._earlier = self._latest
        self._latest = {}
