"""Which rows of the controllers' memory a filter must estimate.

A block with no time constant has no state, nor has a lead that cancels its lag. Each state costs
a filter much, so they are found by trial: by moving one, and seeing what follows.
"""

import numpy as np
from numpy.typing import NDArray

from models.controllers import plant
from models.controllers.blocks import Blocks, Signals, UnlimitedBlocks
from models.controllers.families import EXCITERS, FAMILIES, STABILISERS, Lookup
from models.controllers.rest import ControllerTables, Settled
from numerics.arrays import Array

_STEP = 0.01  # seconds, of the trial step that shows which states move
_ROUNDING = 1e-10  # a change that is none
_REACHES = (0.01, 0.3, 30.0)  # of the trials, so that some pass dead bands and some meet limits


def _kind(row: int) -> str:
    family = [family for family in FAMILIES if plant.FIRST_ROW[family] <= row][-1]
    return "reference" if row == plant.FIRST_ROW[EXCITERS] else family.kind


KINDS = tuple(map(_kind, range(plant.MEMORY)))
# In a second. The states follow their inputs exactly, and these only keep a covariance positive
# definite. A stabiliser's are in pu of speed, and meet gains of a hundred.
LEAST_DRIFTS = {"exciter": 1e-4, "governor": 1e-4, "stabiliser": 1e-6}


def state_rows(tables: ControllerTables) -> NDArray[np.int64]:
    """Find which rows of the controllers' memory a filter needs as states.

    (row of the memory, machine): the row whose state holds it, which is its own or for an
    output may be another's; or -1 if it is a constant, or has no effect.

    An exciter's reference is a state. A change of a governor's is one of T_m's remainder.
    """
    rows = np.full(tables.memory.shape, -1)
    for group in tables.groups:
        first = plant.FIRST_ROW[group.family]
        machines = group.machines
        with np.errstate(all="ignore"):
            matters, is_output = _tried(group)
        if group.family is STABILISERS:
            matters &= tables.has(EXCITERS)[machines]
        state_places = first + plant.STATES + np.arange(len(matters))[:, None]
        rows[state_places, machines] = np.where(matters, state_places, -1)
        if group.family is not STABILISERS:
            same = matters & is_output
            holder = np.where(
                same.any(axis=0), state_places[same.argmax(axis=0), 0], first + plant.OUTPUT
            )
            rows[first + plant.OUTPUT, machines] = holder
        if group.family is EXCITERS:
            rows[first + plant.REFERENCE, machines] = first + plant.REFERENCE
    return rows


def _tried(group: Settled) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Try each state in a trial step.

    (state, machine): whether it moves and acts on the output, and whether it is the output.
    """
    names = group.layout.states
    parameters = Lookup(group.parameters.__getitem__)
    random = np.random.default_rng(0)
    count = len(names)

    def stepped(kind: type[Blocks], states: Array, signals: Signals) -> Array:
        """The new states, the output, and the sum of all that meets a limit."""
        blocks = kind(parameters, dict(zip(names, states, strict=True)), _STEP)
        output = group.layout.model.output(blocks, parameters, signals)
        return np.array(
            [*map(blocks.new.get, names), output, getattr(blocks, "met", 0) + 0 * output]
        )

    follows = np.zeros((count, count + 2, len(group.machines)), bool)  # (cause, effect, machine)
    moves, is_output = np.zeros(group.states.shape, bool), np.ones(group.states.shape, bool)
    for reach in _REACHES:
        states = group.states + reach * random.normal(size=(count, 1))
        signals = Signals._make(s + min(reach, 0.3) * random.normal() for s in group.signals)
        for kind in (UnlimitedBlocks, Blocks):
            new = stepped(kind, states, signals)
            nudged = [stepped(kind, states + nudge[:, None], signals) for nudge in np.eye(count)]
            follows |= abs(nudged - new) > _ROUNDING * (1 + abs(new))
        moves |= abs(new[:count] - states) > _ROUNDING
        is_output &= abs(new[:count] - new[count]) < _ROUNDING
    matters = follows[:, count:].any(axis=1)
    for _ in names:
        matters |= (follows[:, :count] & matters).any(axis=1)
    return matters & moves, is_output
