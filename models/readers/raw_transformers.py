"""PSS/E's transformer records, in all their unit codes, as branches on the system base."""

import math

from models.case import Branch
from models.readers.psse_fields import Fields
from models.readers.raw_corrections import Corrections
from models.readers.static import StaticGrid
from textfiles.errors import InputError

# Star points of three-winding transformers are numbered on from PSS/E's largest bus number.
_FIRST_STAR_BUS = 1_000_000
# A leg of a star can come out as zero, which no admittance matrix can hold.
_LEAST_IMPEDANCE = 1e-6
# The winding that each status takes out of service.
_WINDING_OUT = {1: None, 2: 1, 3: 2, 4: 0}


def add_transformer(
    grid: StaticGrid, lines: list[Fields], corrections: Corrections, revision: int
) -> None:
    """Add a transformer, from its four `lines` for two windings, or five for three."""
    head, impedances, *windings = lines
    buses = [abs(head.integer(index)) for index in range(len(windings))]
    live = [grid.is_live(bus, head.place) for bus in buses]
    status = head.integer(11, 1)
    if status == 0 or sum(live) < 2:
        return
    codes = [head.integer(index, 1) for index in (4, 5, 6)]
    if not {*codes} <= {1, 2, 3} or codes[2] == 3 or status not in _WINDING_OUT:
        raise InputError(f"{head.place}: unknown unit codes {codes} or status {status}")
    base_kvs = [grid.buses[bus].base_kv if on else 1.0 for bus, on in zip(buses, live, strict=True)]
    ratios = [_ratio(*pair, codes[0]) for pair in zip(windings, base_kvs, strict=True)]
    magnetising = _magnetising(head, impedances, _nominal(windings[0], base_kvs[0]), grid.base_mva)
    table_at = 13 if revision < 34 else 22 if revision == 34 else 23
    factors = [
        corrections.factor(winding.integer(table_at), ratio, winding.real(2), winding.place)
        for winding, ratio in zip(windings, ratios, strict=True)
    ]

    def connect(start: int, end: int, z: complex, tap: float, shift: float, shunt: complex) -> None:
        grid.add_branch(
            Branch(
                place=head.place,
                from_bus=start,
                to_bus=end,
                circuit=head.identifier(3),
                r=z.real,
                x=z.imag if abs(z) >= _LEAST_IMPEDANCE else _LEAST_IMPEDANCE,
                tap=tap,
                shift=shift,
                g_from=shunt.real,
                b_from=shunt.imag,
            )
        )

    if len(windings) == 2:
        z = _impedance(impedances, 0, codes[1], grid.base_mva) * ratios[1] ** 2 * factors[0]
        connect(buses[0], buses[1], z, ratios[0] / ratios[1], windings[0].real(2), magnetising)
        return
    z12, z23, z31 = (_impedance(impedances, 3 * k, codes[1], grid.base_mva) for k in range(3))
    if revision >= 34 and head.integer(21):  # the tables are for the impedances between buses
        z12 = z12 * factors[0]
        z23 = z23 * factors[1]
        z31 = z31 * factors[2]
        factors = [1, 1, 1]
    legs = [(z12 + z31 - z23) / 2, (z12 + z23 - z31) / 2, (z23 + z31 - z12) / 2]
    legs = [leg * factor for leg, factor in zip(legs, factors, strict=True)]
    star = max(_FIRST_STAR_BUS, next(reversed(grid.buses)) + 1)
    voltage = impedances.real(9) or 1.0
    angle = impedances.real(10)
    if (voltage, angle) == (1, 0):  # never solved: start from the winding with the least drop
        serving = [k for k in range(3) if live[k] and k != _WINDING_OUT[status]]
        k = min(serving, key=lambda k: abs(legs[k]))
        bus = grid.buses[buses[k]]
        voltage = bus.voltage / ratios[k]
        angle = bus.angle - windings[k].real(2)
    grid.add_bus(head.place, star, 1, voltage=voltage, angle=angle)
    for k, winding in enumerate(windings):
        if k != _WINDING_OUT[status]:
            connect(buses[k], star, legs[k], ratios[k], winding.real(2), magnetising * (k == 0))


def _nominal(winding: Fields, base_kv: float) -> float:
    """The winding's nominal voltage over its bus's base; zero for either means that they agree."""
    return winding.real(1) / base_kv if winding.real(1) and base_kv else 1.0


def _ratio(winding: Fields, base_kv: float, code: int) -> float:
    if code == 2:
        if not base_kv:
            raise InputError(f"{winding.place}: a winding in kV needs its bus's base voltage")
        ratio = winding.real(0, base_kv) / base_kv
    else:
        ratio = winding.real(0, 1.0) * (_nominal(winding, base_kv) if code == 3 else 1.0)
    if not 1e-3 < ratio < 1e3:
        raise InputError(f"{winding.place}: a winding ratio of {ratio:g} pu cannot be right")
    return ratio


def _rating(impedances: Fields, index: int, base_mva: float) -> float:
    if not 1e-6 < (mva := impedances.real(index + 2) or base_mva) < 1e9:
        raise InputError(f"{impedances.place}: a winding base of {mva:g} MVA cannot be right")
    return mva


def _impedance(impedances: Fields, index: int, code: int, base_mva: float) -> complex:
    r = impedances.real(index)
    x = impedances.real(index + 1, None)
    if code == 1:
        return complex(r, x)
    mva = _rating(impedances, index, base_mva)
    if code == 3:  # load loss in watts, and the impedance's magnitude
        r /= 1e6 * mva
        x = _other_side(x, r, f"{impedances.place}: the load loss exceeds the impedance")
    return complex(r, x) * base_mva / mva


def _magnetising(head: Fields, impedances: Fields, nominal: float, base_mva: float) -> complex:
    g, b = head.real(7), head.real(8)
    if head.integer(6, 1) == 1 or not (g or b):
        return complex(g, b)
    if not 1e-3 < nominal < 1e3:
        raise InputError(f"{head.place}: a nominal voltage of {nominal:g} pu cannot be right")
    mva = _rating(impedances, 0, base_mva)
    g /= 1e6 * mva  # no-load loss in watts, and the exciting current
    b = (
        -_other_side(b, g, f"{head.place}: the no-load loss exceeds the exciting current")
        if b
        else 0
    )
    return complex(g, b) * mva / base_mva / nominal**2


def _other_side(magnitude: float, side: float, complaint: str) -> float:
    if abs(side) > abs(magnitude):
        raise InputError(complaint)
    return math.sqrt((magnitude - side) * (magnitude + side))
