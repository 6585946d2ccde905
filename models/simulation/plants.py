"""A simulation in time of a case's machines with their own controllers, and of its inverters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from models.controllers import plant
from models.dynamics.detailed_point import controllers_of, detailed_point
from models.dynamics.stiffness import fault_step
from models.network.admittances import Network
from models.network.operating_point import OperatingPoint
from models.simulation import plant_kernel as kernel
from models.simulation.inverters import GridInverters
from numerics.arrays import Array, Complex, Mask
from numerics.products import in_blocks, padded_size
from numerics.vectors import LANES

# The power of the voltage that a load's admittance falls with, and the share of its first voltage
# below which it is an admittance, about as in PSS/E.
_LOAD_LAWS = {"impedance": (0, 1.0), "current": (1, 0.5), "power": (2, 0.7)}


class NoSolution(Exception):
    pass


class Course(NamedTuple):
    states: Array  # (sample, row of `plant_kernel`, machine)
    voltage: Complex  # (sample, machine)
    current: Complex  # on the system base
    buses: Complex  # (sample, bus): their voltages
    inverters: Array  # (sample, one of `plant_kernel.REPORTED`, inverter), on their own bases
    phase_held: Mask  # (sample,): the inverters could not follow their voltages

    def of_inverters(self, row: int) -> Array:
        """Return a row of `models.inverters.unit`, as (sample, inverter)."""
        return self.inverters[:, kernel.REPORTED.index(row)]


class PlantSimulation:
    """Machines and controllers on their network. It starts at rest, and `advance` takes it on."""

    def __init__(self, point: OperatingPoint, longest_step: float, load_kind: str) -> None:
        self.point = detailed = detailed_point(point)
        self._step = fault_step(detailed, longest_step)
        self._law = _LOAD_LAWS[load_kind]
        rest = detailed.rest
        count = len(detailed.delta)
        self.inverters = GridInverters(point)
        tables = controllers_of(detailed, with_generic=True)

        def blocks(*rows: Array) -> Array:
            """Spare lanes repeat the last machine."""
            return in_blocks(
                np.pad(np.vstack(rows), ((0, 0), (0, padded_size(count) - count)), "edge")
            )

        fluxes = rest.eq_prime, rest.ed_prime, rest.kd, rest.kq
        state = rest.delta, np.zeros(count), *fluxes, rest.tm, rest.efd
        synchronous = np.full(count, 2 * np.pi * point.case.frequency)
        self._plants = kernel.Plants(
            blocks(np.zeros(count), synchronous, detailed.constants.values, tables.constants),
            blocks(*state),
            blocks(np.zeros((len(plant.INPUTS), count)), tables.memory),
            trial=blocks(*state),
            rotor=blocks(np.zeros((kernel.ROTOR, count))),
            inverters=self.inverters.for_kernel(),
        )

    def with_shunt(self, bus: int, impedance: complex) -> Network:
        shunts = self.point.network.shunts.copy()
        shunts[self.point.case.bus_index[bus]] += 1 / impedance
        return replace(self.point.network, shunts=shunts)

    def advance(self, network: Network, spans: Array) -> Course:
        """A sample at the start of each span of seconds, on a network like `point.network`."""
        point = self.point
        (nodes, impedances) = self._nodes(network)
        states, inverters, injected, phase_held = samples = kernel.Samples(
            states=np.empty((len(spans), kernel.STATES, len(point.delta))),
            inverters=np.empty((len(spans), len(kernel.REPORTED), len(self.inverters.units))),
            injections=np.empty((len(spans), len(nodes.injections)), complex),
            phase_held=np.zeros(len(spans), bool),
        )
        if kernel.simulate(self._plants, nodes, spans, self._step, samples) < len(spans):
            others = " and inverters" if self.inverters.units else ""
            raise NoSolution(f"the network has no solution with these loads{others}")
        if not (abs(states) < 1e9).all():
            raise NoSolution("the simulation blew up")
        buses = injected @ impedances.T
        voltage = buses[:, point.terminals]
        current = injected[:, : len(point.delta)] - voltage * point.machine_admittances
        return Course(states, voltage, current, buses, inverters, phase_held)

    def _nodes(self, network: Network) -> tuple[kernel.Nodes, Complex]:
        """Return the nodes that inject, with the impedances from those to every bus."""
        point = self.point
        first = np.abs(self.point.voltage)
        powers = np.array([complex(bus.p_load, bus.q_load) for bus in point.case.buses])
        powers += first * [complex(bus.p_current, bus.q_current) for bus in point.case.buses]
        loads = np.flatnonzero(powers) if self._law[0] else np.zeros(0, np.int64)
        inverters = self.inverters
        nodes = np.r_[point.terminals, inverters.terminals, loads]
        impedances = np.zeros((padded_size(len(nodes)), len(nodes)), complex)
        sources = np.r_[point.terminals, inverters.terminals[inverters.forms_grid]]
        to_buses = inverters.taken_out_of(network).transfer_impedances(sources, nodes)
        of_loads = powers[loads].conj() / first[loads] ** 2
        first_guess = np.r_[0 * point.delta, inverters.first_injections(), 0 * of_loads]
        impedances[: len(nodes)] = to_buses[nodes]
        return kernel.Nodes(
            in_blocks(impedances.view(np.float64).T),
            np.r_[point.machine_admittances, inverters.admittances, of_loads],
            1 / point.bases,
            first[loads],
            *self._law,
            injections=first_guess,
            voltages=np.zeros(len(nodes), complex),
            spare=np.zeros((2, LANES)),
            remote=inverters.remote(network, to_buses, len(point.terminals)),
        ), to_buses
