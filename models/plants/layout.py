"""What a plant is made of."""

from dataclasses import dataclass, field

import numpy as np

from models.case import Case, Controller, Inverter, Machine, Unit
from models.inverters.rest import why_lacking
from numerics.arrays import Array, Complex


@dataclass(frozen=True, eq=False)
class PlantLayout:
    """Units that one voltage drives, and whose currents add up to one.

    Attributes:
        transfers: None if each unit has that voltage and senses nothing else. Otherwise the matrix
            that takes [the voltage; each unit's current] to [each unit's voltage; the plant's
            current; the three that each inverter senses]. A current is on its owner's base.
        lacking: why no model of the whole can be made, if none can.
    """

    machines: tuple[Machine, ...] = ()
    controllers: tuple[Controller, ...] = ()  # the machines'
    inverters: tuple[Inverter, ...] = ()
    base_mva: float = 100.0  # of the units' outputs in the case
    transfers: Complex | None = field(default=None, repr=False)
    lacking: tuple[str, ...] = ()

    @classmethod
    def of(cls, case: Case, units: tuple[int, ...]) -> "PlantLayout":
        """Take some of the case's units, by their indices with the machines' first."""
        machines = tuple(case.machines[k] for k in units if k < len(case.machines))
        numbers = {machine.number for machine in machines}
        return cls(
            machines=machines,
            controllers=tuple(c for c in case.controllers if c.machine in numbers),
            inverters=tuple(case.inverters[k - len(case.machines)] for k in units[len(machines) :]),
            base_mva=case.base_mva,
        )

    def is_like(self, other: "PlantLayout") -> bool:
        """Say whether the same units are driven in the same way."""
        if self.transfers is None or other.transfers is None:
            return self.transfers is other.transfers and self.lacking == other.lacking
        return bool(np.allclose(self.transfers, other.transfers))

    @property
    def units(self) -> tuple[Unit, ...]:
        return (*self.machines, *self.inverters)

    @property
    def mva(self) -> float:
        """The plant's base."""
        return sum(unit.mva for unit in self.units)

    @property
    def weights(self) -> Array:
        """Each unit's base over the plant's."""
        return np.array([unit.mva for unit in self.units]) / self.mva

    @property
    def inputs(self) -> tuple[str, str]:
        """Name what sets its active power, and what sets its reactive power."""
        return ("governor", "exciter") if self.machines else ("active control", "reactive control")

    @property
    def lacking_inverter_controls(self) -> list[str]:
        """A clause on each that cannot be modelled, with the reason."""
        return [
            f"its {control.kind}, {control.model}, cannot be modelled: {why}"
            for inverter in self.inverters
            for control in inverter.controls
            if (why := why_lacking(inverter, control))
        ]

    @property
    def is_lone_machine(self) -> bool:
        return len(self.machines) == 1 and not self.inverters and not self.lacking
