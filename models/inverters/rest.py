"""Inverters as tables, each at rest with its terminals."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from models.case import Controller, Inverter
from models.controllers.blocks import Parameters, UnlimitedBlocks, Unsupported
from models.controllers.families import Family, Layout, Lookup
from models.controllers.notes import located
from models.inverters import unit
from models.inverters.stage import Commands, Sensed
from numerics.arrays import Array, Complex, Indices, Mask

_STEP = 0.01  # seconds; a rest is the same for any step
_ROUNDING = 1e-6  # pu, by which a start may be off unremarked


class Terminals(NamedTuple):
    """What each unit senses at rest, on its own base; the phasors are in the order of its rows."""

    voltage: Complex
    current: Complex
    regulated_voltage: Complex
    branch_voltage: Complex
    branch_current: Complex
    slip: Array  # in pu

    @classmethod
    def without_remote(cls, voltage: Complex, current: Complex, slip: Array) -> "Terminals":
        return cls(voltage, current, voltage, voltage, current, slip)


@dataclass
class InverterTables:
    """A column for each inverter, with the rows of `unit.CONSTANTS`, and those of `unit`."""

    constants: Array
    rows: Array
    # The columns of those whose limit was moved to where they start, by a remark on that.
    moved: dict[str, list[int]] = field(default_factory=lambda: defaultdict(list))

    def notes(self, inverters: Sequence[Inverter]) -> list[str]:
        """Name the limits that were moved, and the units that cannot stay where they start."""
        remarks = dict(self.moved)
        if restless := np.flatnonzero(~self._rests()).tolist():
            remarks["an inverter starts beyond its current limit or in a dip, and moves"] = restless
        return [located(what, (inverters[k] for k in where)) for what, where in remarks.items()]

    def _rests(self) -> Mask:
        c = named_constants(self.constants, _STEP)
        rows = np.array(np.broadcast_arrays(*unit.control(c, *self.rows)))
        angle = rows[unit.ANGLE]
        rows[unit.CURRENT : unit.CURRENT + 2] = unit.axes(
            c, rows[0], rows[1], np.cos(angle), np.sin(angle)
        )
        change = np.array(unit.inject(c, *rows)) - self.rows
        watched = [unit.CURRENT, unit.CURRENT + 1, unit.I_P, unit.I_Q, unit.SLIP]
        return np.asarray((abs(change[watched]) < _ROUNDING).all(axis=0))


def named_constants(constants: Array, step: float) -> Lookup:
    """Give the rows of a table to the equations of `unit`."""
    by_name = dict(zip(unit.CONSTANTS, constants, strict=True)) | {"step": step}
    return Lookup(by_name.__getitem__)


def why_lacking(inverter: Inverter, control: Controller) -> str:
    """Say why one of an inverter's controls cannot be modelled, if it cannot."""
    try:
        _prepared(inverter, control)
    except Unsupported as cause:
        return str(cause)
    return ""


def _prepared(inverter: Inverter, control: Controller) -> tuple[Layout, Parameters]:
    family = next(family for family in unit.STAGES if family.kind == control.kind)
    if (layout := family.by_name.get(control.model)) is None:
        raise Unsupported("there is no such model here")
    if not (stated := dict(control.figures)):
        raise Unsupported("its record does not have PSS/E's constants")
    if family is unit.ELECTRICAL_CONTROLS and inverter.forms_grid:
        raise Unsupported("a converter that forms the grid takes no commands of current")
    if stated.get("QFLAG") and stated["BUSR"] not in (0, inverter.bus):
        raise Unsupported("it regulates another bus")
    for name, value in stated.items():
        if value < 0 and name.startswith("T") and name not in ("THLD", "TO_BUS"):
            raise Unsupported(f"its {name} is negative")
    stated |= {"R": inverter.r, "X": inverter.x}
    return layout, stated | layout.model.derived(stated)


def inverters_at_rest(inverters: Sequence[Inverter], terminals: Terminals) -> InverterTables:
    """Start the stages from the last to the first, each to give what the next one needs.

    A limit that a stage starts beyond is moved out to there. A stage that `why_lacking` has a
    reason for is left out.
    """
    count = len(inverters)
    tables = InverterTables(np.zeros((len(unit.CONSTANTS), count)), np.zeros((unit.ROWS, count)))
    *phasors, slip = terminals
    tables.rows[: unit.BUS_SLIP] = [part for z in phasors for part in (z.real, z.imag)]
    tables.rows[unit.BUS_SLIP] = slip
    signals = unit.sensed(*tables.rows)
    commands = np.array([signals.p, signals.q]) / signals.v
    tables.rows[unit.I_P : unit.I_Q + 1] = commands
    for family in reversed(unit.STAGES):
        for layout, (columns, parameters) in _grouped(inverters, family).items():
            of_group = Sensed._make(signal[columns] for signal in signals)
            wanted = Commands(*commands[:, columns])
            with np.errstate(all="ignore"):
                given = _settle(tables, family, layout, columns, parameters, of_group, wanted)
            commands[:, columns] = given.active, given.reactive
    tables.rows[unit.SET_POINTS : unit.SET_POINTS + 2] = commands
    return tables


def _grouped(
    inverters: Sequence[Inverter], family: Family
) -> dict[Layout, tuple[Indices, dict[str, Array]]]:
    """Return each model's columns, and its parameters by name."""
    groups: dict[Layout, dict[int, Parameters]] = defaultdict(dict)
    prepared: dict[int, tuple[Layout, Parameters] | None] = {}  # many columns may be one inverter
    for column, inverter in enumerate(inverters):
        if id(inverter) not in prepared:
            control = inverter.control(family.kind)
            is_usable = control and not why_lacking(inverter, control)
            prepared[id(inverter)] = _prepared(inverter, control) if control and is_usable else None
        if found := prepared[id(inverter)]:
            groups[found[0]][column] = found[1]
    return {
        layout: (
            np.array([*members]),
            {name: np.array([f[name] for f in members.values()]) for name in layout.parameters},
        )
        for layout, members in groups.items()
    }


def _settle(
    tables: InverterTables,
    family: Family,
    layout: Layout,
    columns: Indices,
    parameters: dict[str, Array],
    signals: Sensed,
    wanted: Commands,
) -> Commands:
    """Enter one model's units in the tables, and return the input that they need."""
    model, c = layout.model, Lookup(parameters.__getitem__)
    states, given = model.at_rest(c, signals, wanted)
    blocks = UnlimitedBlocks(c, states, _STEP)
    output = model.output(blocks, c, signals, given)
    for name, needed in blocks.needed.items():
        is_moved = (abs(needed - parameters[name]) > _ROUNDING) & model.uses_limit(c, name)
        for column in columns[is_moved].tolist():
            what = f"{type(model).__name__.upper()} starts beyond its {name}"
            tables.moved[f"{what}, which is moved to there"].append(column)

    flags = np.eye(len(family.layouts))[family.layouts.index(layout)]
    first = unit.CONSTANTS.index(f"{family.kind}_{family.constants[0]}")
    for row, values in enumerate((*flags, *(parameters | blocks.needed).values()), first):
        tables.constants[row, columns] = values
    for row, name in enumerate(layout.states, unit.FIRST_ROW[family]):
        tables.rows[row, columns] = states[name]
    if family is unit.CONVERTERS:
        tables.constants[unit.CONSTANTS.index("forms_grid"), columns] = model.forms_grid
        for row, values in enumerate(output, unit.I_P):
            tables.rows[row, columns] = values
        voltage = np.arctan2(*tables.rows[[unit.VOLTAGE + 1, unit.VOLTAGE]][:, columns])
        tables.rows[unit.ANGLE, columns] = voltage + model.angle_at_rest(c, signals)
    return Commands(*given)
