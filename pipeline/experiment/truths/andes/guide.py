"""First guesses for ANDES's Newton steps, and a watch on where they end.

ANDES balances power in polar form, so a bus at zero volts is always a solution. From its own
guess after a clearing it may settle there, and simulate a fault that never ends. A guess decides
only which of its solutions it finds.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import splu

from models.dynamics.detailed_point import detailed_point
from models.network.admittances import Network
from models.network.operating_point import OperatingPoint
from pipeline.experiment.truths.andes.grid import AndesGrid
from pipeline.experiment.truths.event import NoTruth

_DEAD = 1e-3  # pu
_LOW = 0.15  # pu; as a pole slips, a step from here may well end at zero
_LONGEST_DEAD = 0.03  # seconds; at the centre of a pole slip, a voltage only passes through zero


class Guide:
    """Tell it of each switching in turn, and call `before_step` as ANDES runs."""

    def __init__(self, grid: AndesGrid, point: OperatingPoint) -> None:
        self._grid = grid
        self._point = detailed_point(point)
        self._coming: list[tuple[float, Network]] = []
        self._solve: Callable[[np.ndarray], np.ndarray] | None = None
        self._fed = np.zeros(len(point.voltage), bool)  # by a machine
        self._alive_at = 0.0

    def fault(self, time: float, bus: int, impedance: complex) -> None:
        shunts = self._point.network.shunts.copy()
        shunts[self._point.case.bus_index[bus]] += 1 / impedance
        self._coming.append((time, replace(self._point.network, shunts=shunts)))

    def clearing(self, time: float, branch: int) -> None:
        self._coming.append((time, self._point.network.without(branch)))

    def before_step(self, time: float) -> None:
        system = self._grid.system
        lowest = np.where(self._fed, system.dae.y[system.Bus.v.a], np.inf)
        if self._coming and time > self._coming[0][0] + 1e-9:
            self._switch_to(self._coming.pop(0)[1])
            self._alive_at = time
            self._guess()
        elif self._coming or lowest.min() > _LOW:  # a fault may well hold a bus down
            self._alive_at = time
        else:
            if lowest.min() > _DEAD:
                self._alive_at = time
            elif time > self._alive_at + _LONGEST_DEAD:
                bus = self._point.case.buses[lowest.argmin()].number
                raise NoTruth(f"ANDES holds bus {bus} at zero volts after the clearing")
            self._guess()

    def _switch_to(self, network: Network) -> None:
        self._fed = network.reached_from(self._point.terminals)
        self._solve = splu(network.matrix()[self._fed][:, self._fed].tocsc()).solve

    def _guess(self) -> None:
        """The voltages that the machines' present fluxes give, at the angles of the coming step."""
        assert self._solve
        system, point = self._grid.system, self._point
        values, buses = system.dae.y, system.Bus
        machines = self._grid.machines
        turn = 2 * np.pi * point.case.frequency * system.TDS.h
        rotors = np.exp([1j * (m.delta.v[k] + turn * (m.omega.v[k] - 1)) for m, k in machines])
        fluxes = np.array(
            [
                m.psi2d.v[k] - 1j * m.psi2q.v[k] if m is system.GENROU else m.vf.v[k]
                for m, k in machines
            ]
        )
        sources = fluxes * rotors * point.machine_admittances  # Norton's, behind x''
        voltage = np.zeros(len(self._fed), complex)
        np.add.at(voltage, point.terminals, sources)
        voltage[self._fed] = self._solve(voltage[self._fed])
        angles, magnitudes = buses.a.a[self._fed], buses.v.a[self._fed]
        values[angles] += np.angle(voltage[self._fed] * np.exp(-1j * values[angles]))
        values[magnitudes] = abs(voltage[self._fed])
        terminals = voltage[point.terminals]
        currents = sources - terminals * point.machine_admittances
        on_rotors = zip(terminals / rotors, currents / rotors, strict=True)
        for (model, k), (v, i) in zip(self._grid.machines, on_rotors, strict=True):
            places = [variable.a[k] for variable in (model.vq, model.vd, model.Iq, model.Id)]
            values[places] = v.real, -v.imag, i.real, -i.imag
        system.vars_to_models()
