"""Denoising by thresholds on an undecimated wavelet transform (Starck and Murtagh's à trous)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

_SCALES = 5  # each twice as slow as the last
_THRESHOLD = 4.0  # standard deviations


def _details(series: NDArray[Any]) -> Iterator[NDArray[Any]]:
    """What each smoothing takes away from (time, ...), the finest first."""
    times = np.arange(len(series))
    for scale in range(_SCALES):
        far, near, after, beyond = (
            series.take(times + k * 2**scale, axis=0, mode="clip") for k in (-2, -1, 1, 2)
        )
        smooth = (far + beyond + 4 * (near + after) + 6 * series) / 16
        yield series - smooth
        series = smooth


def only_noise(series: NDArray[Any], levels: NDArray[Any]) -> NDArray[np.bool_]:
    """Find where no column of the series has more than white noise of its level: (scale, time)."""
    impulse = np.eye(1, 2 ** (_SCALES + 3), 2 ** (_SCALES + 2))[0]
    masks = []
    for scale, (detail, response) in enumerate(
        zip(_details(series), _details(impulse), strict=True)
    ):
        is_large = (abs(detail) > _THRESHOLD * np.linalg.norm(response) * levels).any(axis=1)
        masks.append(~maximum_filter1d(is_large, 4 * 2**scale + 1))  # and across its zeros
    return np.array(masks)


def without(series: NDArray[Any], masks: NDArray[np.bool_]) -> NDArray[Any]:
    """The series (time, column) less its details where the masks are set."""
    pairs = zip(_details(series), masks, strict=True)
    return np.asarray(series - sum(detail * mask[:, None] for detail, mask in pairs))
