"""A plant's measured output, shared among its units.

No PMU shows the shares, so they are a guess from the case, with unknown shifts. All is in pu on
each one's own base, and has a last dimension for some alternatives.
"""

import numpy as np

from models.inverters.rest import Terminals
from models.inverters.unit import REMOTE
from models.plants.layout import PlantLayout
from numerics.arrays import Array, Complex

# Of a unit's P and Q about the guess. A unit runs between a third of its rating and all of it.
SHIFT_SPREADS = (0.2, 0.1)
_ITERATIONS = 30  # of the plant's own power flow, each of which gains about a digit


def shift_spreads(layout: PlantLayout) -> Array:
    """Return the prior of the shifts: of each unit's P, and then of its Q. A lone unit has none."""
    count = len(layout.units)
    return np.repeat(SHIFT_SPREADS, count if count > 1 else 0)


def unit_powers(layout: PlantLayout, total: Complex, shifts: Array) -> Complex:
    """Share out the units' `total` power, as (unit, alternative).

    With less P than in the case, all units are turned down in proportion. With more, each takes a
    part by its room below its rating. Any other Q than the case's is shared by rating. The `shifts`
    are then added, less their mean by rating, so that the total stays.
    """
    weights = layout.weights
    if len(weights) == 1:
        return total[None]
    stated = np.array([complex(u.p, u.q) * layout.base_mva / u.mva for u in layout.units])[:, None]
    more = total - weights @ stated
    room = np.where(more.real < 0, abs(stated.real), 1 - stated.real).clip(1e-3)
    guess = stated + more.real * room / (weights @ room) + 1j * more.imag
    by_p, by_q = np.split(shifts, 2)
    shift = by_p + 1j * by_q
    return np.asarray(guess + shift - weights @ shift)


def unit_terminals(
    layout: PlantLayout, voltage: Complex, power: Complex, shifts: Array
) -> Terminals:
    """Return what each unit senses, as (unit, alternative), given the plant's voltage and power.

    The slips are left at zero.
    """
    count = len(layout.units)
    voltages = np.tile(voltage, (count, 1))
    currents = (unit_powers(layout, power, shifts) / voltages).conj()
    if layout.transfers is None:
        return Terminals.without_remote(voltages, currents, np.zeros(voltages.shape))
    total = power
    for _ in range(_ITERATIONS):
        phasors = layout.transfers @ np.vstack([voltage, currents])
        voltages = phasors[:count]
        total = total + power - voltage * phasors[count].conj()  # so it comes to have the losses
        currents = (unit_powers(layout, total, shifts) / voltages).conj()
    sensed = np.array([voltages, voltages, currents])
    of_inverters = phasors[count + 1 :].reshape(-1, REMOTE, len(voltage))
    sensed[:, len(layout.machines) :] = of_inverters.swapaxes(0, 1)
    return Terminals._make([voltages, currents, *sensed, np.zeros(voltages.shape)])
