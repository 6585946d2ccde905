"""Status words and quality columns, which mark samples that must not be used."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from numerics.arrays import Array

BAD = 0x8000  # what any text but a good one is read as
# C37.118's STAT: a data error or test mode, a clock that is not synchronised, or a time stamp
# that a concentrator made up.
_UNUSABLE = 0xF000
UNSYNCHRONISED = 0x2000
# The code of a frame's time quality for an error that may be over 10 us. The 26 us of 1% total
# vector error are then not assured.
_LEAST_BAD_TIME_QUALITY = 6
_OPC_GOOD = 192
_GOOD = re.compile(r"(good|ok|okay|normal|valid|gut|bon|bueno|buono|bom|goed|true)\b.*|")
_NAME = re.compile(
    r"(?:(.*?)[\s:_./-]+)?(?:(stat|status|status ?flags|status ?word|flags?)|(quality|qual))",
    re.IGNORECASE,
)


def flag_column(name: str) -> tuple[str, str] | None:
    """What a column's name says that it is about, and whether it is a `stat` or a `quality`."""
    found = _NAME.fullmatch(re.sub(r"^\[.*?\]\s*", "", name))
    return (found[1] or "", "stat" if found[2] else "quality") if found else None


def flag_value(text: str) -> float:
    """A cell that is no decimal number."""
    if re.fullmatch(r"0x[0-9a-f]{1,8}", text := text.lower()):
        return int(text, 16)
    return 0 if _GOOD.fullmatch(text) else BAD


def is_bad(kind: str, values: Array, good: list[int] | None = None) -> NDArray[np.bool_]:
    """Say which of a flag's values mark their rows as bad.

    `good` are a quality's good numbers: by default OPC's if the column has them, or else 0.
    """
    codes = np.clip(np.nan_to_num(values), -(2**31), 2**32).astype(np.int64)
    if kind == "stat":
        return np.asarray(codes & _UNUSABLE != 0)
    if good is None and (codes == _OPC_GOOD).any():
        return np.asarray(~np.isnan(values) & ((codes < _OPC_GOOD) | (codes > 255)))
    return np.asarray(~np.isnan(values) & ~np.isin(codes, good or [0]))


def is_bad_time_quality(flags: Any) -> Any:
    """Judge a time by the byte above FRACSEC, or many by an array of those."""
    return flags & 0xF >= _LEAST_BAD_TIME_QUALITY
