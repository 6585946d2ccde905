"""The units that a recording's columns may be in."""

import math

# To kV, kA, MW, radians or Hz; None is per unit. The first of each is the default.
SCALES: dict[str, dict[str, float | None]] = {
    "voltage": {"pu": None, "v": 1e-3, "kv": 1.0},
    "current": {"pu": None, "a": 1e-3, "ka": 1.0},
    "power": {"pu": None, "w": 1e-6, "kw": 1e-3, "mw": 1.0},
    "angle": {"deg": math.pi / 180, "rad": 1.0},
    "frequency": {"hz": 1.0, "pu": None},
}
QUANTITIES = {"v": "voltage", "i": "current", "s": "power"}  # by a phasor's letter
_SPELLINGS = {
    "p.u.": "pu", "volt": "v", "volts": "v", "amp": "a", "amps": "a", "amperes": "a",
    "degree": "deg", "degrees": "deg", "°": "deg", "radian": "rad", "radians": "rad",
    "var": "w", "kvar": "kw", "mvar": "mw", "vars": "w", "kvars": "kw", "mvars": "mw",
    "p.u": "pu", "per unit": "pu", "rads": "rad", "degs": "deg", "ampere": "a", "watt": "w",
    "watts": "w", "vrms": "v", "kvrms": "kv", "arms": "a", "karms": "ka", "kvolts": "kv",
    "kamps": "ka",
}  # fmt: skip


def known_unit(text: str, quantity: str) -> str | None:
    unit = _SPELLINGS.get(text.lower(), text.lower())
    return unit if unit in SCALES[quantity] else None


def quantity_of(text: str) -> str | None:
    """What the unit measures; the first that fits, for per unit."""
    return next((quantity for quantity in SCALES if known_unit(text, quantity)), None)
