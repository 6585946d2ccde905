"""The power that PSS/E's DC lines and FACTS devices exchange with the AC grid.

Figures here are in MW, Mvar, kV, kA and ohms.
"""

import math
from collections.abc import Iterator

import numpy as np

from models.readers.controls import Terminal
from models.readers.psse_fields import Fields
from models.readers.raw_sections import Record, Sections
from models.readers.static import StaticGrid
from textfiles.errors import InputError

_BRIDGE = 3 * math.sqrt(2) / math.pi  # a six-pulse bridge's ideal DC voltage over its AC voltage


def add_converters(grid: StaticGrid, sections: Sections) -> None:
    for name in ("DC line", "VSC DC line", "multi-terminal DC line", "FACTS device"):
        for record in sections.whole(name):
            try:
                if name == "DC line":
                    terminals = _two_terminal(record, grid)
                elif name == "VSC DC line":
                    terminals = _voltage_source(record)
                elif name == "FACTS device":
                    terminals = _facts(record[0], sections.revision)
                else:
                    terminals = _multi_terminal(record, grid, sections.revision)
                grid.add_device(f"{name}s", list(terminals))
            except (ArithmeticError, np.linalg.LinAlgError):
                raise InputError(
                    f"{record[0].place}: this {name} cannot carry its set power; check its "
                    "voltage and resistance"
                ) from None


def _current(power: float, voltage: float, resistance: float) -> float:
    """The current at which (voltage + resistance * current) * current is the power."""
    if (square := voltage**2 + 4 * resistance * power) < 0:
        raise ArithmeticError
    return 2 * power / (voltage + math.sqrt(square))


def _two_terminal(record: Record, grid: StaticGrid) -> Iterator[Terminal]:
    line, rectifier, inverter = record
    if not (mode := line.integer(1)):
        return
    resistance, demand, scheduled, compounding = (line.real(k) for k in (2, 3, 4, 6))
    if mode == 2:
        current = abs(demand) / 1000
    else:  # a negative demand is the power at the inverter
        current = _current(abs(demand), scheduled, resistance * (demand > 0) - compounding)
    at_inverter = scheduled - compounding * current
    yield _line_commutated(rectifier, at_inverter + resistance * current, current, grid)
    yield _line_commutated(inverter, at_inverter, -current, grid)


def _line_commutated(
    converter: Fields, voltage: float, current: float, grid: StaticGrid
) -> Terminal:
    """Find what a line-commutated converter draws.

    `current` is positive for a rectifier. Its taps keep its angle within the file's range.
    """
    bus = converter.integer(0)
    bridges = converter.integer(1, 1)
    latest, earliest, resistance, reactance, base_kv = (converter.real(k) for k in range(2, 7))
    unloaded = voltage + bridges * (
        3 * reactance / math.pi * abs(current) + 2 * resistance * current
    )
    ac_voltage = grid.buses[bus].voltage if grid.is_live(bus, converter.place) else 1.0
    ideal = (
        _BRIDGE
        * bridges
        * base_kv
        * ac_voltage
        * converter.real(7, 1.0)
        / (converter.real(8) or 1.0)
    )
    least, most = (
        math.cos(math.radians(min(angle, 80))) for angle in (max(latest, earliest), earliest)
    )
    cosine = min(max(unloaded / ideal, least), most) if ideal else most
    factor = min(voltage * cosine / unloaded, 1.0)
    drawn = voltage * current + 2 * bridges * resistance * current**2
    reactive = abs(drawn) * math.sqrt(max(1 / factor**2 - 1, 0))
    return Terminal(converter.place, bus, -drawn, -reactive, is_line_commutated=True)


def _voltage_source(record: Record) -> Iterator[Terminal]:
    line, *converters = record
    kinds = [converter.integer(1) for converter in converters]
    if not line.integer(1, 1) or 0 in kinds:
        return
    if sorted(kinds) != [1, 2]:
        raise InputError(f"{line.place}: one converter must hold the DC voltage, and one the power")
    holder, driver = converters if kinds[0] == 1 else converters[::-1]

    def losses(converter: Fields, current: float) -> float:
        return (
            max(converter.real(5) + 1000 * converter.real(6) * abs(current), converter.real(7))
            / 1000
        )

    fed = driver.real(3)
    voltage = holder.real(3)
    current = 0.0
    for _ in range(5):  # the losses depend on the current, weakly
        current = _current(fed + losses(driver, current), voltage, -line.real(2))
    for converter, power in ((driver, fed), (holder, -voltage * current - losses(holder, current))):
        bus = converter.integer(0)
        setting = converter.real(4, 1.0)
        if converter.integer(2, 1) == 1:
            limits = converter.real(12, -9999.0), converter.real(11, 9999.0)
            yield Terminal(
                converter.place, bus, power, 0, setting, converter.integer(13) or bus, limits
            )
        else:
            reactive = power * math.copysign(math.sqrt(max(1 / setting**2 - 1, 0)), setting)
            yield Terminal(converter.place, bus, power, reactive)


def _multi_terminal(record: Record, grid: StaticGrid, revision: int) -> Iterator[Terminal]:
    head = record[0]
    count = record[0].integer(1)
    buses = record[0].integer(2)
    if not (mode := head.integer(4)):
        return
    converters = record[1 : 1 + count]
    nodes = record[1 + count :][:buses]
    links = record[1 + count + buses :]
    index = {node.integer(0): k for k, node in enumerate(nodes)}
    node_of = {node.integer(1): k for k, node in enumerate(nodes)}
    conductance = np.zeros((len(nodes),) * 2)
    held = {}
    demands = np.zeros(len(nodes))
    try:
        for link in links:
            ends = [index[abs(link.integer(k))] for k in (0, 1)]
            resistance = max(link.real(4 if revision > 30 else 3), 1e-6)
            conductance[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / resistance
        for converter in converters:
            at, setting = node_of[converter.integer(0)], converter.real(12)
            if converter.integer(0) in (head.integer(5), head.integer(7)):
                held[at] = abs(setting)
            else:
                demands[at] += setting
    except KeyError as missing:
        raise InputError(f"{head.place}: bus {missing} is not among this line's DC buses") from None
    if not held:
        raise InputError(f"{head.place}: no converter of this line holds its DC voltage")
    voltage = np.full(len(nodes), max(held.values()))
    voltage[list(held)] = list(held.values())
    free = [k for k in range(len(nodes)) if k not in held]
    resistances = np.linalg.pinv(conductance[np.ix_(free, free)])  # a ground return floats
    with np.errstate(all="raise"):
        for _ in range(100):
            wanted = demands / (voltage if mode == 1 else 1000)
            voltage[free] += resistances @ (wanted - conductance @ voltage)[free]
    currents = conductance @ voltage
    if not np.allclose(currents[free], wanted[free], atol=1e-6):
        raise ArithmeticError
    for converter in converters:
        at = node_of[converter.integer(0)]
        yield _line_commutated(converter, float(voltage[at]), float(currents[at]), grid)


def _facts(device: Fields, revision: int) -> Iterator[Terminal]:
    if not (mode := device.integer(3, 1)):
        return
    start = device.integer(1)
    end = device.integer(2)
    place = device.place
    # Only mode 1 holds the flow; in the others, a solved file's voltages give it.
    p, q = (device.real(4), device.real(5)) if end else (0.0, 0.0)
    regulated = device.integer(19) if revision > 30 else 0
    setpoint, most = device.real(6, 1.0), device.real(7, 9999.0)
    yield Terminal(
        place, start, -p, 0, setpoint, regulated or start, (-most, most), is_scheduled=mode == 1
    )
    if end:
        yield Terminal(place, end, p, q, is_scheduled=mode == 1)
