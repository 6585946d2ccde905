"""Induction machines in a RAW file, as the power that their equivalent circuits draw."""

import numpy as np

from models.readers.controls import Terminal
from models.readers.psse_fields import Fields
from models.readers.raw_sections import Sections
from models.readers.static import StaticGrid
from textfiles.errors import InputError
from textfiles.lines import is_number

_SLIPS = np.geomspace(1e-7, 1, 2000)
_MECHANICAL = 1  # PCODE, where the set power is at the shaft
# For a record that gives no circuit, and leaves PSS/E to pick one by its design code.
_POWER_FACTOR = 0.88


def add_induction_machines(grid: StaticGrid, sections: Sections) -> None:
    for record in sections.lines("induction machine"):
        bus = record.integer(0)
        if record.integer(2, 1) and grid.is_live(bus, record.place):
            # Revision 36 puts a name before the base.
            power = _drawn(
                record, 10 if is_number(record.text(8)) or sections.revision < 36 else 11, grid
            )
            terminal = Terminal(record.place, bus, -power.real, -power.imag)
            grid.add_device("induction machines", [terminal])


def _drawn(record: Fields, at: int, grid: StaticGrid) -> complex:
    """Find what an induction machine draws.

    In MVA at the bus's listed voltage; `at` is where the record has its base.
    """
    bus = grid.buses[record.integer(0)]
    wanted = record.real(at + 3)
    base = record.real(at) or grid.base_mva
    rated_kv = record.real(at + 1)
    voltage = bus.voltage * (bus.base_kv / rated_kv if rated_kv and bus.base_kv else 1)
    ra, xa, xm, r1, x1, r2, x2, x3 = (record.real(at + k) for k in range(9, 17))
    if not (xm and r1):
        grid.notes[f"induction machines with no circuit, at a power factor of {_POWER_FACTOR}"] += 1
        return complex(wanted, abs(wanted) * np.tan(np.arccos(_POWER_FACTOR)))
    slip = _SLIPS if wanted >= 0 else -_SLIPS
    cages = 1 / (r1 / slip + 1j * x1) + (1 / (r2 / slip + 1j * x2) if r2 else 0)
    air_gap = 1 / (1 / (1j * xm) + 1 / (1j * x3 + 1 / cages))
    current = voltage / (ra + 1j * xa + air_gap)
    drawn = base * voltage * current.conj()
    at_shaft = base * abs(current) ** 2 * air_gap.real * (1 - slip)
    held = np.sign(slip) * (at_shaft if record.integer(at + 2, 1) == _MECHANICAL else drawn.real)
    stable = slice(int(held.argmax()) + 1)  # up to the pull-out slip
    if abs(wanted) > held.max():
        raise InputError(f"{record.place}: this induction machine stalls at {wanted:g} MW")
    return complex(np.interp(abs(wanted), held[stable], drawn[stable]))
