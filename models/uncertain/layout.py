"""The state vector of an `UncertainModel`."""

import itertools
from collections import Counter

import numpy as np

from models.dynamics.detailed import DetailedModel
from models.uncertain.area import Area
from models.uncertain.injections import EXPONENTS, INVERTER, Injections
from models.uncertain.inverters import ModelledInverters
from numerics.arrays import split


class StateLayout:
    """The machines' states, and then those of the other kinds, whose slices are in `rows`.

    - `machine`: as `machines` has them.
    - `source`: the real parts of the area's source voltages, and then their imaginary parts.
    - `source_step`: their change until the next frame. It is all process noise.
    - `inverter_control`, `inverter_current`: as `ModelledInverters` has them.
    - `load`: how far the injections' admittances are off, along each of so many `directions`.
    - `exponent`: how the injections depend on voltage; see `injections.EXPONENTS`.
    - `set_point`: how far a generic regulator's T_m or E_fd at rest is from the case's.
    - `calibration`: each channel's error of gain, and then each one's of phase.

    Attributes:
        regulated: the rows of the T_m and E_fd that have a `set_point`, in the same order.
        inverter_rows: those of both kinds of the inverters' states.
        admittance_rows: the states that move the injections' admittances.
        types, machines, equilibrium: by state, its kind, its machine or -1, and its value at rest.
    """

    def __init__(
        self,
        area: Area,
        machines: DetailedModel,
        injections: Injections,
        inverters: ModelledInverters,
        directions: int,
        calibrated: bool,
    ) -> None:
        is_input = np.isin(machines.state_types, ("tm", "efd"))
        self.regulated = np.flatnonzero(is_input & ~machines.is_controlled())
        self.is_calibrated = calibrated
        counts = {
            "machine": len(machines.equilibrium),
            "source": 2 * len(area.sources),
            "source_step": 2 * len(area.sources),
            "inverter_control": inverters.controls,
            "inverter_current": 2 * len(inverters),
            "load": directions,
            "exponent": len(EXPONENTS) if len(injections) else 0,
            "set_point": len(self.regulated),
            "calibration": 2 * len(area.channels) if calibrated else 0,
        }
        edges = itertools.pairwise(itertools.accumulate(counts.values(), initial=0))
        self.rows = {kind: slice(*ends) for kind, ends in zip(counts, edges, strict=True)}
        self.inverter_rows = slice(self.rows["source_step"].stop, self.rows["load"].start)
        self.admittance_rows = slice(self.rows["inverter_current"].start, self.rows["load"].stop)
        self.size = sum(counts.values())
        self._machine_labels = machines.state_labels

        self.types = np.repeat([*counts], [*counts.values()]).astype("U16")
        self.types[self.rows["machine"]] = machines.state_types

        self.machines = np.full(self.size, -1)
        self.machines[self.rows["machine"]] = machines.state_machines
        self.machines[self.rows["set_point"]] = machines.state_machines[self.regulated]

        self.equilibrium = np.zeros(self.size)
        self.equilibrium[self.rows["machine"]] = machines.equilibrium
        self.equilibrium[self.rows["source"]] = split(area.source_voltages)
        self.equilibrium[self.inverter_rows] = inverters.equilibrium
        if counts["exponent"]:  # an inverter is no impedance
            self.equilibrium[self.rows["exponent"].start + INVERTER] = 1

    def labels(self) -> list[str]:
        """Name the machines' states as usual, and the others by kind and count, as in `load_3`."""
        labels = [*self._machine_labels]
        seen = Counter[str]()
        for kind in self.types[len(labels) :].tolist():
            seen[kind] += 1
            labels.append(f"{kind}_{seen[kind]}")
        return labels
