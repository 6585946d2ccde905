"""Sine and cosine of eight angles at once."""

import math
from typing import Any

from numerics.compiling import inlined
from numerics.vectors import broadcast, floor

# Pi in three parts (Cody and Waite). The first two have 26 bits each, so their
# products with a count of half turns are exact up to 2**27 half turns: 4e8 rad.
_PI_HIGH = math.floor(math.pi * 2**24) / 2**24
_PI_MIDDLE = math.pi - _PI_HIGH - (math.pi - _PI_HIGH) % 2**-50
_PI_LOW = (math.pi - _PI_HIGH - _PI_MIDDLE) + math.sin(math.pi)

# Taylor terms, highest first; the first one left out is below 2e-17 within a quarter turn.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(10, -1, -1))


@inlined
def sin_cos(angle: Any) -> tuple[Any, Any]:
    """Accurate to 1e-15 for angles up to 4e8 rad; NaN for NaN or infinity."""
    half_turns = floor(angle * (1 / math.pi) + 0.5)
    rest = angle - half_turns * _PI_HIGH - half_turns * _PI_MIDDLE - half_turns * _PI_LOW
    sign = 1.0 - 2.0 * (half_turns - 2.0 * floor(half_turns * 0.5))
    square = rest * rest
    sine, cosine = broadcast(_SINE[0]), broadcast(_COSINE[0])
    for term in range(1, 11):
        sine = sine * square + _SINE[term]
        cosine = cosine * square + _COSINE[term]
    return sine * (rest * sign), cosine * sign
