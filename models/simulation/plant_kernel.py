"""Machines with their controllers on a network, compiled, with a machine in each vector lane.

The machines take steps of modified Euler. Before each, the controllers take one of their own. The
inverters take theirs with the network's solution at the step's end.
Arrays are (block of eight machines, row, lane).
"""

from typing import Any, NamedTuple

import numpy as np

from models.controllers import plant
from models.inverters import unit
from models.machines import equations
from models.simulation import inverter_kernel
from models.simulation.inverter_kernel import Inverters, Remote
from numerics.arrays import Array, Complex, Mask
from numerics.compiling import helper, inlined, kernel
from numerics.tracing import compiled, compiled_in_place
from numerics.trig import sin_cos
from numerics.vectors import LANES, broadcast, row_of, set_row

# The rows of a state. The first six move by modified Euler.
DELTA, SLIP, EQ, ED, KD, KQ, TM, EFD, STATES = range(9)
# The rows of `rotor`, which has what the network needs and gives.
_SIN, _COS, _REAL, _IMAGINARY, ROTOR = range(5)
CONSTANTS = ("step", "synchronous", *equations.CONSTANTS, *plant.CONSTANTS)
_INPUTS = len(plant.INPUTS)
_SETTLED = 1e-8  # pu of a load's current
_MOST_ITERATIONS = 200
_PLAIN_ITERATIONS = 10  # after which the inverters' currents move by half as much, lest they swing
# The outcomes of solving the network.
_UNSOLVED, _SOLVED, _PHASE_HELD = range(3)
REPORTED = (unit.I_P, unit.I_Q, unit.LIMITED, unit.SLIP, unit.ANGLE, unit.CURRENT, unit.CURRENT + 1)


class Plants(NamedTuple):
    constants: Array
    state: Array
    memory: Array  # the rows of `plant.INPUTS`, and then of its memory
    trial: Array
    rotor: Array
    inverters: Inverters


class Nodes(NamedTuple):
    """The machines' buses, the inverters', and then those whose loads are not admittances."""

    impedances: Array  # (block of eight voltages, real and imaginary part for each node, lane)
    admittances: Complex  # (node,): a unit's, or a load's at its first voltage
    to_machine_base: Array  # (machine,)
    first_voltages: Array  # (load,)
    exponent: int  # a load's admittance goes as the voltage to minus this
    lowest: float  # the share of its first voltage below which it is an admittance
    injections: Complex  # (node,), kept from step to step as the loads' first guess
    voltages: Complex
    spare: Array  # (2, lane)
    remote: Remote


class Samples(NamedTuple):
    states: Array  # (sample, row, machine)
    inverters: Array  # (sample, one of `REPORTED`, inverter)
    injections: Complex  # (sample, node)
    phase_held: Mask  # (sample,): in the span that follows it


_flux, _rates = (compiled(f, CONSTANTS) for f in (equations.subtransient_flux, equations.rates))
_step_controllers = compiled_in_place(plant.control, CONSTANTS, _INPUTS + plant.MEMORY)


@inlined
def _fluxes(x: Array) -> Any:
    return row_of(x, EQ), row_of(x, ED), row_of(x, KD), row_of(x, KQ)


@inlined
def _currents(rotor: Array) -> Any:
    sin, cos = row_of(rotor, _SIN), row_of(rotor, _COS)
    real, imaginary = row_of(rotor, _REAL), row_of(rotor, _IMAGINARY)
    return real * sin - imaginary * cos, imaginary * sin + real * cos


@helper
def _inject(plants: Plants, states: Array, nodes: Nodes) -> None:
    """Find each machine's Norton current."""
    for block in range(len(states)):
        x = states[block]
        rotor = plants.rotor[block]
        sin, cos = sin_cos(row_of(x, DELTA))
        psi_d, psi_q = _flux(plants.constants[block], _fluxes(x))
        parts = sin, cos, psi_q * sin + psi_d * cos, psi_d * sin - psi_q * cos
        for row in range(ROTOR):
            set_row(rotor, row, parts[row])
    for m in range(len(nodes.to_machine_base)):
        parts_of_m = plants.rotor[m // LANES, :, m % LANES]
        nodes.injections[m] = (
            complex(parts_of_m[_REAL], parts_of_m[_IMAGINARY]) * nodes.admittances[m]
        )


@helper
def _find_voltages(nodes: Nodes) -> None:
    z = nodes.impedances
    count = len(nodes.voltages)
    for top in range(0, count, LANES):
        real = imaginary = broadcast(0.0)
        strip = z[top // LANES]
        for k in range(count):
            r = row_of(strip, 2 * k)
            x = row_of(strip, 2 * k + 1)
            current = nodes.injections[k]
            real = real + (r * current.real - x * current.imag)
            imaginary = imaginary + (r * current.imag + x * current.real)
        set_row(nodes.spare, 0, real)
        set_row(nodes.spare, 1, imaginary)
        for lane in range(min(LANES, count - top)):
            nodes.voltages[top + lane] = complex(nodes.spare[0, lane], nodes.spare[1, lane])


@helper
def _update_loads(nodes: Nodes) -> float:
    """Inject what each draws less than its admittance would; return the largest change."""
    units = len(nodes.voltages) - len(nodes.first_voltages)
    largest = 0.0
    for k in range(units, len(nodes.voltages)):
        v = nodes.voltages[k]
        share = np.sqrt(v.real**2 + v.imag**2) / nodes.first_voltages[k - units]
        new = nodes.admittances[k] * v * (1 - 1 / max(share, nodes.lowest) ** nodes.exponent)
        change = new - nodes.injections[k]
        largest = max(largest, abs(change.real) + abs(change.imag))
        nodes.injections[k] = new
    return largest


@helper
def _settle(inverters: Inverters, nodes: Nodes, holds_phase: bool) -> bool:
    """Iterate on the currents of the inverters and the loads; return whether they settled."""
    first = len(nodes.to_machine_base)
    voltages, admittances = nodes.voltages[first:], nodes.admittances[first:]
    for iteration in range(_MOST_ITERATIONS):
        _find_voltages(nodes)
        share = 1.0 if iteration < _PLAIN_ITERATIONS else 0.5
        change = inverter_kernel.update_injections(
            inverters, voltages, admittances, nodes.injections[first:], share, holds_phase
        )
        if max(change, _update_loads(nodes)) < _SETTLED:
            return True
    return False


@helper
def _solve(plants: Plants, states: Array, nodes: Nodes) -> int:
    """Leave the machines' currents in `rotor`, and return the outcome.

    Near a fault, an inverter's voltage may be mostly its own current's drop, and then no phase
    agrees with both. The inverters then keep the last phase that did, as a real one's PLL does.
    """
    _inject(plants, states, nodes)
    outcome = _UNSOLVED
    if _settle(plants.inverters, nodes, False):
        inverter_kernel.keep_phase(plants.inverters)
        outcome = _SOLVED
    elif len(plants.inverters.bases) and _settle(plants.inverters, nodes, True):
        outcome = _PHASE_HELD
    for m in range(len(nodes.to_machine_base)):
        current = nodes.injections[m] - nodes.voltages[m] * nodes.admittances[m]
        current *= nodes.to_machine_base[m]
        plants.rotor[m // LANES, _REAL, m % LANES] = current.real
        plants.rotor[m // LANES, _IMAGINARY, m % LANES] = current.imag
    return outcome


@helper
def _control(plants: Plants, step: float) -> None:
    for block in range(len(plants.state)):
        x = plants.state[block]
        c = plants.constants[block]
        memory = plants.memory[block]
        currents = _currents(plants.rotor[block])
        slip = row_of(x, SLIP)
        inputs = row_of(x, TM), row_of(x, EFD), *currents, slip, *_fluxes(x)
        for row in range(_INPUTS):
            set_row(memory, row, inputs[row])
        set_row(c, 0, broadcast(step))
        _step_controllers(c, memory)
        set_row(x, TM, row_of(memory, 0))
        set_row(x, EFD, row_of(memory, 1))


@helper
def _euler_stage(plants: Plants, step: float, is_second: bool) -> None:
    for block in range(len(plants.state)):
        x, trial = plants.state[block], plants.trial[block]
        at = trial if is_second else x
        inputs = (row_of(x, TM), row_of(x, EFD))
        slip = row_of(at, SLIP)
        numbers = *inputs, *_currents(plants.rotor[block]), slip, *_fluxes(at)
        rates = slip, *_rates(plants.constants[block], numbers)
        for row in range(TM):
            moved = row_of(at, row) + rates[row] * step
            if is_second:
                set_row(x, row, (row_of(x, row) + moved) * 0.5)
            else:
                set_row(trial, row, moved)


@helper
def _record(plants: Plants, nodes: Nodes, out: Samples, sample: int) -> None:
    for m in range(len(nodes.to_machine_base)):
        for row in range(STATES):
            out.states[sample, row, m] = plants.state[m // LANES, row, m % LANES]
    for k in range(len(plants.inverters.bases)):
        for j in range(len(REPORTED)):
            out.inverters[sample, j, k] = plants.inverters.rows[k // LANES, REPORTED[j], k % LANES]
    for node in range(len(nodes.injections)):
        out.injections[sample, node] = nodes.injections[node]


@kernel
def simulate(plants: Plants, nodes: Nodes, spans: Array, longest: float, out: Samples) -> int:
    """Record a sample, and move on by its span of seconds in steps of at most `longest`.

    Returns how many samples were whole.
    """
    for sample in range(len(spans)):
        steps = int(np.ceil(spans[sample] / longest - 1e-9))
        step = spans[sample] / max(steps, 1)
        for stage in range(max(2 * steps, 1)):
            is_second = stage % 2 == 1
            outcome = _solve(plants, plants.trial if is_second else plants.state, nodes)
            if outcome == _UNSOLVED:
                return sample
            out.phase_held[sample] |= outcome == _PHASE_HELD
            if stage == 0:
                _record(plants, nodes, out, sample)
            if not steps:
                break
            if is_second:
                inverter_kernel.step_controls(
                    plants.inverters, nodes.remote, nodes.injections, step
                )
            else:
                _control(plants, step)
                inverter_kernel.turn(plants.inverters, step)
            _euler_stage(plants, step, is_second)
    return len(spans)
