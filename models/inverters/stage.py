"""What the stages of an inverter's control have in common. All is in pu on the unit's base."""

from typing import Any, NamedTuple

import numpy as np

from models.controllers.blocks import Blocks, Parameters
from numerics.tracing import Number

LEAST_VOLTAGE = 0.01  # that a power is divided by, as in WECC's diagrams
States = dict[str, Number]


class Sensed(NamedTuple):
    """What a stage can sense. Without a remote bus or branch, those are the unit's terminals."""

    v: Number
    p: Number
    q: Number
    slip: Number  # of the voltage, in pu
    regulated_real: Number  # the voltage of the bus that the plant regulates
    regulated_imaginary: Number
    branch_real: Number  # the current of the branch that it monitors
    branch_imaginary: Number
    branch_p: Number
    branch_q: Number


class Commands(NamedTuple):
    """What a stage hands on to the next."""

    active: Number  # a power, or a current
    reactive: Number  # a power, a voltage, or a current; positive for over-excited
    limited: Number = 0.0  # 1 while a current is held at a limit


class Stage:
    """A block diagram. `b` has the blocks, and `c` the record's parameters and those `derived`."""

    def derived(self, f: Parameters) -> Parameters:
        """Return parameters that follow from the record's, or replace them."""
        return {}

    def output(self, b: Blocks, c: Any, s: Sensed, given: Commands) -> tuple[Number, ...]:
        raise NotImplementedError

    def at_rest(self, c: Any, s: Sensed, wanted: Commands) -> tuple[States, Commands]:
        """Return the states that hold the `wanted` output, and the input that they need."""
        raise NotImplementedError

    def uses_limit(self, c: Any, name: str) -> Any:
        """Say whether the flags put the limit of this name in the signals' path."""
        return True

    def trace(self, b: Blocks, c: Any) -> None:
        """Use every parameter and state once."""
        signals = Sensed._make(np.ones(len(Sensed._fields)))
        self.output(b, c, signals, Commands(1.0, 1.0))
        self.at_rest(c, signals, Commands(1.0, 1.0))
