"""Phasors that a concentrator has held at their last value, and passed on as if they were new.

A phasor that repeats exactly is frozen if it has been moving by noise from frame to frame, or
if its whole PMU stands still while most others move. Each frame is judged from the past alone,
so a file and a stream are judged alike.
"""

import numpy as np
from numpy.typing import NDArray

from numerics.arrays import Array, Complex
from numerics.compiling import kernel

_LAST_REAL, _LAST_IMAGINARY, _STEP, _MOVES, _RUN, _REPEATS = range(6)
_NOISY = 2e-5  # a typical step, as a share of the phasor; a noise-free file at rest is below it
_OTHERS_MOVE = 1e-3
# A rounded phasor may repeat by chance. So if the rest of its PMU moves, only a run of repeats
# counts, and only a longer one once chance repeats have been seen to be common.
_ALONE = 2  # repeats in a row
_BY_CHANCE = 10  # the same, where they are common
_COMMON = 0.03  # a share of the frames


class FrozenWatch:
    """Finds samples that repeat exactly where they should move.

    `phasors` are each a site's number and v, i or s. Rounded powers repeat anyway.
    """

    def __init__(self, phasors: list[tuple[int, str]]) -> None:
        pmus = {machine: k for k, machine in enumerate(sorted({machine for machine, _ in phasors}))}
        self._owners = np.array(
            [-1 if kind == "s" else pmus[machine] for machine, kind in phasors], np.int64
        )
        self._state = np.zeros((len(phasors), 6))
        self.counts = np.zeros(len(phasors), np.int64)

    def blank(self, phasors: Complex) -> None:
        """Set the frozen ones among the next frames, (frame, phasor), to NaN."""
        _blank(phasors, self._owners, self._state, self.counts)


@kernel
def _blank(
    phasors: Complex, owners: NDArray[np.int64], state: Array, counts: NDArray[np.int64]
) -> None:
    steps = np.empty(len(owners))
    moves = np.empty(owners.max() + 2)
    still = np.empty(len(moves))
    for frame in phasors:
        moves[:] = -1.0
        still[:] = 0
        for k, now in enumerate(frame):
            before = complex(state[k, _LAST_REAL], state[k, _LAST_IMAGINARY])
            steps[k] = abs(now - before) / abs(before) if before != 0 and owners[k] >= 0 else np.nan
            still[owners[k]] += steps[k] == 0
            if steps[k] > moves[owners[k]]:
                moves[owners[k]] = steps[k]
        moving = (moves > _OTHERS_MOVE).sum()
        heard = (moves >= 0).sum()
        for k, now in enumerate(frame):
            watch = state[k]
            if now == now:
                watch[_LAST_REAL], watch[_LAST_IMAGINARY] = now.real, now.imag
            if steps[k] > 0:
                watch[_MOVES] += 1
                watch[_STEP] += (steps[k] - watch[_STEP]) * max(0.2, 1 / watch[_MOVES])
                watch[_REPEATS] += ((0 < watch[_RUN] <= _BY_CHANCE) - watch[_REPEATS]) * 0.02
                watch[_RUN] = 0
            elif steps[k] == 0:
                watch[_RUN] += 1
                by_noise = watch[_MOVES] >= 3 and watch[_STEP] > _NOISY
                by_others = moves[owners[k]] == 0 and 2 * moving >= heard
                by_chance = (
                    _BY_CHANCE
                    if watch[_REPEATS] > _COMMON
                    else 0
                    if still[owners[k]] > 1
                    else _ALONE
                )
                if (by_noise or by_others) and watch[_RUN] > by_chance:
                    frame[k] = complex(np.nan, np.nan)
                    counts[k] += 1
