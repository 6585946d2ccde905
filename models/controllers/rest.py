"""Machines' controllers as tables, each at rest with its machine."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from models.case import Controller, Machine
from models.controllers import plant
from models.controllers.blocks import Figures, Signals, UnlimitedBlocks, Unsupported
from models.controllers.families import (
    EXCITERS,
    FAMILIES,
    GOVERNORS,
    STABILISERS,
    Family,
    Layout,
    Lookup,
    generic,
)
from models.machines.equations import MachineConstants
from models.operating_point import Array
from textfiles.errors import first_few

_STEP = 0.05  # seconds; a rest is the same for any step
_NUDGE, _AT_REST, _MOST_ITERATIONS = 1e-6, 1e-11, 40
_ROUNDING = 1e-6  # by which a start may pass a limit unremarked


@dataclass(frozen=True)
class Settled:
    """The controllers of one model, with their figures and their states at rest."""

    family: Family
    layout: Layout
    machines: NDArray[np.int64]  # their columns
    figures: dict[str, Array]
    signals: Signals
    states: Array


@dataclass
class ControllerTables:
    """With a column for each machine, in the rows of `plant`. A family that it lacks is zero."""

    constants: Array
    memory: Array
    groups: list[Settled] = field(default_factory=list)
    lacking: list[str] = field(default_factory=list)  # notes on those that are left out
    altered: list[str] = field(default_factory=list)  # and on those that are not quite as stated

    @property
    def notes(self) -> list[str]:
        return self.lacking + self.altered

    def has(self, family: Family) -> NDArray[np.bool_]:
        first = plant.CONSTANTS.index(f"{family.kind}_{family.constants[0]}")
        return np.asarray(self.constants[first : first + len(family.layouts)].any(axis=0))


def controllers_at_rest(
    machines: Sequence[Machine],
    controllers: Sequence[Controller],
    constants: MachineConstants,
    frequency: float,
    inputs: Array,
    with_generic: bool = False,
) -> ControllerTables:
    """`inputs` are the rows of `plant.INPUTS`, for machines at rest.

    A limit that a controller starts beyond is moved out to there. One that has no model here, or
    no rest, is left out; or `with_generic`, replaced.
    """
    count, synchronous = len(machines), 2 * np.pi * frequency
    tables = ControllerTables(
        np.zeros((len(plant.CONSTANTS), count)), np.zeros((plant.MEMORY, count))
    )
    figures = Lookup(
        lambda name: synchronous if name == "synchronous" else getattr(constants, name)
    )
    signals = Signals._make(np.broadcast_arrays(*plant.sensed(figures, *inputs)))
    listed = {(controller.machine, controller.kind): controller for controller in controllers}
    outputs = {STABILISERS: np.zeros(count), EXCITERS: inputs[1], GOVERNORS: inputs[0]}
    for family in FAMILIES:
        own = {
            k: listed[m.number, family.kind]
            for k, m in enumerate(machines)
            if (m.number, family.kind) in listed and (family is GOVERNORS or m.order > 2)
        }
        _Start(family, machines, signals, outputs[family], tables).enter(own, with_generic)
    return tables


@dataclass
class _Start:
    family: Family
    machines: Sequence[Machine]
    signals: Signals
    outputs: Array
    tables: ControllerTables

    def enter(self, controllers: dict[int, Controller], with_generic: bool) -> None:
        remarks, lacking = defaultdict[str, list[int]](list), defaultdict[str, list[int]](list)
        groups: dict[Layout, dict[int, Figures]] = defaultdict(dict)
        for m, controller in controllers.items():
            try:
                layout, figures = self._prepared(m, controller)
            except Unsupported as cause:
                lacking[f"{controller.model}, since {cause}"].append(m)
                continue
            groups[layout][m] = figures
            for name in filter(figures.get, layout.model.left_out):
                remarks[f"{controller.model} lacks {layout.model.left_out[name]}"].append(m)
        for layout, members in groups.items():
            restless, moved = self._settle(layout, members)
            for m in restless:
                lacking[f"{controllers[m].model}, since its figures allow no rest"].append(m)
            for m, limit in moved:
                what = f"{controllers[m].model} starts beyond its {limit}, which is moved to there"
                remarks[what].append(m)
        chosen = [m for members in lacking.values() for m in members if with_generic]
        if records := {m: own for m in chosen if (own := generic(self.family, self.outputs[m]))}:
            layout = self.family.by_name[records[chosen[0]][0]]
            self._settle(layout, {m: figures for m, (_, figures) in records.items()})

        megawatts = abs(self.signals.power) * [machine.mva for machine in self.machines]
        fate = "nothing" if self.family is STABILISERS else f"the generic {self.family.kind}"
        for what, left_out in lacking.items():
            share = megawatts[left_out].sum() / (megawatts.sum() or 1)
            note = f"{fate} stands in for {what}: {share:.1%} of the MW"
            self.tables.lacking.append(self._located(note, left_out))
        self.tables.altered += [self._located(*remark) for remark in remarks.items()]

    def _located(self, note: str, members: list[int]) -> str:
        buses = dict.fromkeys(self.machines[m].bus for m in members)
        return f"{note}, at bus {first_few(buses, 4)}"

    def _prepared(self, m: int, controller: Controller) -> tuple[Layout, Figures]:
        if (layout := self.family.by_name.get(controller.model)) is None:
            raise Unsupported("there is no such model here")
        if not (stated := dict(controller.figures)):
            raise Unsupported("its record does not have PSS/E's constants")
        for name, value in stated.items():
            if value < 0 and name.startswith("T") and name not in ("THETAP", "TATB"):
                raise Unsupported(f"its {name} is negative")
        derived = layout.model.derived(stated, float(self.outputs[m]), self.machines[m].mva)
        return layout, stated | derived

    def _settle(
        self, layout: Layout, members: dict[int, Figures]
    ) -> tuple[list[int], list[tuple[int, str]]]:
        """Enter those that can rest. Return the others, and the limits that had to be moved."""
        machines, family, tables = np.array([*members]), self.family, self.tables
        figures = {n: np.array([f[n] for f in members.values()], float) for n in layout.figures}
        signals, outputs = Signals._make(s[machines] for s in self.signals), self.outputs[machines]
        with np.errstate(all="ignore"):
            wanted = None if family is STABILISERS else outputs
            unknowns, rests, needed = _solve(layout, figures, signals, wanted)
            moved = [
                (int(m), name)
                for name, limit in needed.items()
                for m in machines[rests & (abs(limit - figures[name]) > _ROUNDING)]
            ]
        chosen, (*states, reference) = machines[rests], unknowns[:, rests]
        figures = {name: values[rests] for name, values in (figures | needed).items()}
        flags = np.eye(len(family.layouts))[family.layouts.index(layout)]
        first = plant.CONSTANTS.index(f"{family.kind}_{family.constants[0]}")
        for row, values in enumerate((*flags, *figures.values()), first):
            tables.constants[row, chosen] = values
        for row, values in enumerate((reference, outputs[rests], *states), plant.FIRST_ROW[family]):
            tables.memory[row, chosen] = values
        signals = Signals._make(s[rests] for s in signals)._replace(reference=reference)
        tables.groups.append(Settled(family, layout, chosen, figures, signals, np.array(states)))
        return machines[~rests].tolist(), moved


def _solve(
    layout: Layout, figures: dict[str, Array], signals: Signals, wanted: Array | None
) -> tuple[Array, NDArray[np.bool_], dict[str, Array]]:
    """The states and the reference that give the `wanted` output, or keep the given reference.

    By Newton's method, with the least step where a state is free to be anything. Also returns
    which have a rest, and what their limits must be.
    """
    lookup = Lookup(figures.__getitem__)

    def residuals(unknowns: Array) -> tuple[Array, UnlimitedBlocks]:
        *states, reference = unknowns
        blocks = UnlimitedBlocks(lookup, dict(zip(layout.states, states, strict=True)), _STEP)
        output = layout.model.output(blocks, lookup, signals._replace(reference=reference))
        last = reference - signals.reference if wanted is None else output - wanted
        changes = (blocks.new[name] - blocks.last[name] for name in layout.states)
        return np.array([*changes, last]), blocks

    guess = 0 * signals.v if wanted is None else np.maximum(wanted, 0.5)
    unknowns = np.tile(guess, (len(layout.states) + 1, 1))
    nudges = _NUDGE * np.eye(len(unknowns))[..., None]
    for _ in range(_MOST_ITERATIONS):
        errors, blocks = residuals(unknowns)
        if (rests := (abs(errors) < _AT_REST).all(axis=0)).all():
            break
        slopes = np.array([residuals(unknowns + nudge)[0] - errors for nudge in nudges]) / _NUDGE
        inverse = np.linalg.pinv(np.nan_to_num(slopes.T, posinf=0, neginf=0), rcond=1e-9)
        unknowns = unknowns - np.einsum("mij,jm->im", inverse, np.nan_to_num(errors)) * ~rests
    return unknowns, np.asarray(rests), dict(blocks.needed)
