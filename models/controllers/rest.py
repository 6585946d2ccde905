"""Machines' controllers as tables, each at rest with its machine."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from models.case import DOWN_ONLY, Controller, Machine
from models.controllers import plant
from models.controllers.blocks import (
    CEILING_AT_START,
    Parameters,
    Signals,
    UnlimitedBlocks,
    Unsupported,
)
from models.controllers.families import (
    EXCITERS,
    GOVERNORS,
    STABILISERS,
    Family,
    Layout,
    Lookup,
    generic,
)
from models.controllers.notes import located, stand_in_note
from models.machines.equations import MachineConstants
from numerics.arrays import Array

_STEP = 0.05  # seconds; a rest is the same for any step
_NUDGE = 1e-6  # for forward differences
_AT_REST = 1e-11  # the largest residual of a rest
_MOST_ITERATIONS = 40
_ROUNDING = 1e-6  # by which a start may pass a limit unremarked


@dataclass(frozen=True)
class Settled:
    """The controllers of one model, with their parameters and their states at rest."""

    family: Family
    layout: Layout
    machines: NDArray[np.int64]  # their columns
    parameters: dict[str, Array]
    signals: Signals
    states: Array


class Lacking(NamedTuple):
    """Controllers that cannot be modelled, for one reason."""

    kind: str
    model: str
    why: str
    machines: list[int]  # their columns


@dataclass
class ControllerTables:
    """The controllers' constants and memory.

    With a column for each machine, in the rows of `plant`. A family that it lacks is zero.
    """

    constants: Array
    memory: Array
    machines: Sequence[Machine]
    megawatts: Array
    groups: list[Settled] = field(default_factory=list)
    lacking: list[Lacking] = field(default_factory=list)
    altered: list[str] = field(default_factory=list)  # notes on those that are not quite as stated

    @property
    def notes(self) -> list[str]:
        return self.lacking_notes(self.megawatts, "MW") + self.altered

    def lacking_notes(self, sizes: Array, unit: str) -> list[str]:
        """Name what stands in for each controller that is lacking, with its share of `sizes`."""
        return [
            stand_in_note(kind, f"{model}, since {why}", self.machines, members, sizes, unit)
            for kind, model, why, members in self.lacking
        ]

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
    """Start controllers at rest with their machines, whose `inputs` are `plant.INPUTS`.

    A limit that a controller starts beyond is moved out to there. One that has no model here, or
    no rest, is left out; or `with_generic`, replaced.
    """
    count = len(machines)
    synchronous = 2 * np.pi * frequency
    parameters = Lookup(
        lambda name: synchronous if name == "synchronous" else getattr(constants, name)
    )
    signals = Signals._make(np.broadcast_arrays(*plant.sensed(parameters, *inputs)))
    tables = ControllerTables(
        constants=np.zeros((len(plant.CONSTANTS), count)),
        memory=np.zeros((plant.MEMORY, count)),
        machines=machines,
        megawatts=abs(signals.power) * [machine.mva for machine in machines],
    )
    listed = {(controller.machine, controller.kind): controller for controller in controllers}
    outputs = {STABILISERS: np.zeros(count), EXCITERS: inputs[1], GOVERNORS: inputs[0]}
    for family in (EXCITERS, GOVERNORS, STABILISERS):  # a stabiliser needs its exciter
        of_model = {
            k: listed[m.number, family.kind]
            for k, m in enumerate(machines)
            if (m.number, family.kind) in listed and (family is GOVERNORS or m.order > 2)
        }
        _Start(family, machines, signals, outputs[family], tables).enter(of_model)
    for lacking in tables.lacking if with_generic else ():
        family = next(family for family in outputs if family.kind == lacking.kind)
        _Start(family, machines, signals, outputs[family], tables).enter_generic(lacking.machines)
    return tables


@dataclass
class _Start:
    family: Family
    machines: Sequence[Machine]
    signals: Signals
    outputs: Array
    tables: ControllerTables

    @cached_property
    def _has_exciter(self) -> NDArray[np.bool_]:
        return self.tables.has(EXCITERS)

    def enter(self, controllers: dict[int, Controller]) -> None:
        remarks: dict[str, list[int]] = defaultdict(list)
        lacking: dict[tuple[str, str], list[int]] = defaultdict(list)  # by model and reason
        groups: dict[Layout, dict[int, Parameters]] = defaultdict(dict)
        for m, controller in controllers.items():
            try:
                layout, parameters = self._prepared(m, controller)
            except Unsupported as cause:
                lacking[controller.model, str(cause)].append(m)
                continue
            groups[layout][m] = parameters
            for name in filter(parameters.get, layout.model.left_out):
                remarks[f"{controller.model} lacks {layout.model.left_out[name]}"].append(m)
        for layout, members in groups.items():
            restless, moved = self._settle(layout, members)
            for m in restless:
                lacking[controllers[m].model, "its figures allow no rest"].append(m)
            for m, limit in moved:
                what = f"{controllers[m].model} starts beyond its {limit}, which is moved to there"
                remarks[what].append(m)
        kind = self.family.kind
        self.tables.lacking += [
            Lacking(kind, *cause, members) for cause, members in lacking.items()
        ]
        self.tables.altered += [
            located(remark, [self.machines[m] for m in members])
            for remark, members in remarks.items()
        ]

    def enter_generic(self, members: list[int]) -> None:
        layout = None
        parameters = {}
        for m in members:
            if record := generic(self.family.kind, self.outputs[m]):
                layout = self.family.by_name[record[0]]
                parameters[m] = self._within_base_load(m, layout, record[1])
        if layout:
            self._settle(layout, parameters)

    def _prepared(self, m: int, controller: Controller) -> tuple[Layout, Parameters]:
        if (layout := self.family.by_name.get(controller.model)) is None:
            raise Unsupported("there is no such model here")
        if not (stated := dict(controller.figures)):
            raise Unsupported("its record does not have PSS/E's constants")
        if self.family is STABILISERS and not self._has_exciter[m]:
            raise Unsupported("its exciter is not modelled")
        for name, value in stated.items():
            if value < 0 and name.startswith("T") and name not in ("THETAP", "TATB"):
                raise Unsupported(f"its {name} is negative")
        derived = layout.model.derived(stated, float(self.outputs[m]), self.machines[m].mva)
        return layout, self._within_base_load(m, layout, stated | derived)

    def _within_base_load(self, m: int, layout: Layout, parameters: Parameters) -> Parameters:
        if self.family is GOVERNORS and self.machines[m].base_load == DOWN_ONLY:
            return parameters | {layout.model.valve_ceiling: CEILING_AT_START}
        return parameters

    def _settle(
        self, layout: Layout, members: dict[int, Parameters]
    ) -> tuple[list[int], list[tuple[int, str]]]:
        """Enter those that can rest. Return the others, and the limits that had to be moved."""
        machines = np.array([*members])
        family = self.family
        tables = self.tables
        parameters = {
            n: np.array([f[n] for f in members.values()], float) for n in layout.parameters
        }
        signals = Signals._make(s[machines] for s in self.signals)
        outputs = self.outputs[machines]
        with np.errstate(all="ignore"):
            wanted = None if family is STABILISERS else outputs
            unknowns, rests, needed = _solve(layout, parameters, signals, wanted)
            moved = [
                (int(m), name)
                for name, limit in needed.items()
                for m in machines[rests & _is_moved(parameters[name], limit)]
            ]
        chosen = machines[rests]
        (*states, reference) = unknowns[:, rests]
        parameters = {name: values[rests] for name, values in (parameters | needed).items()}
        flags = np.eye(len(family.layouts))[family.layouts.index(layout)]
        first = plant.CONSTANTS.index(f"{family.kind}_{family.constants[0]}")
        for row, values in enumerate((*flags, *parameters.values()), first):
            tables.constants[row, chosen] = values
        for row, values in enumerate((reference, outputs[rests], *states), plant.FIRST_ROW[family]):
            tables.memory[row, chosen] = values
        signals = Signals._make(s[rests] for s in signals)._replace(reference=reference)
        tables.groups.append(Settled(family, layout, chosen, parameters, signals, np.array(states)))
        return machines[~rests].tolist(), moved


def _is_moved(stated: Array, needed: Array) -> NDArray[np.bool_]:
    """Say which limits had to be moved, leaving out those that are meant to be at the start."""
    return np.asarray(np.isfinite(stated) & (abs(needed - stated) > _ROUNDING))


def _solve(
    layout: Layout, parameters: dict[str, Array], signals: Signals, wanted: Array | None
) -> tuple[Array, NDArray[np.bool_], dict[str, Array]]:
    """The states and the reference that give the `wanted` output, or keep the given reference.

    By Newton's method, with the least step where a state is free to be anything. Also returns
    which have a rest, and what their limits must be.
    """
    lookup = Lookup(parameters.__getitem__)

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
