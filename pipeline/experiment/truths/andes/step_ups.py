"""Step-up transformers in generators' records, as branches to buses of their own.

Our machines have such a transformer in their parameters. ANDES gets the machine itself, so that its
controllers sense its own terminals. The results are then turned back into what the bus sees.
"""

from dataclasses import replace

import numpy as np

from models.case import Branch, Bus
from models.network.operating_point import OperatingPoint, initialise
from models.network.power_flow import unscheduled_power
from models.readers.static import Generator, rating_by_bus
from models.readers.step_up import at_own_terminals
from pipeline.experiment.truths.andes.inputs import AndesInputs, UnitKey
from pipeline.experiment.truths.event import Event


def with_step_ups_as_branches(
    inputs: AndesInputs, point: OperatingPoint
) -> tuple[AndesInputs, OperatingPoint]:
    """Return the same solved grid, with the new buses and branches after the others."""
    case = point.case
    buses, units = _as_solved(inputs, point)
    branches = [*case.branches]
    machines = []
    for machine, key in zip(case.machines, inputs.machines, strict=True):
        unit = units[key]
        outer = case.bus_index[machine.bus]
        output = complex(unit.p, unit.q)
        if machine.step_up_impedance:
            number = max(bus.number for bus in buses) + 1
            ratio = machine.step_up_ratio
            impedance = machine.step_up_impedance * case.base_mva / machine.mva
            current = ratio * np.conj(output / point.voltage[outer])
            voltage = point.voltage[outer] / ratio + impedance * current
            inner_output = complex(voltage * np.conj(current))
            lead = np.angle(voltage / point.voltage[outer], deg=True)
            inner = Bus(
                number=number,
                kind="slack" if buses[outer].kind == "slack" else "pv",
                voltage=float(abs(voltage)),
                angle=buses[outer].angle + float(lead),
                p_gen=inner_output.real,
                q_gen=inner_output.imag,
            )
            buses.append(inner)
            buses[outer] = replace(
                buses[outer],
                kind="pq",
                p_gen=buses[outer].p_gen - output.real,
                q_gen=buses[outer].q_gen - output.imag,
            )
            branches.append(
                Branch(
                    from_bus=machine.bus,
                    to_bus=number,
                    r=impedance.real,
                    x=impedance.imag,
                    tap=ratio,
                )
            )
            output = inner_output
            units[key] = replace(unit, bus=number, p=output.real, q=output.imag)
            machine = replace(at_own_terminals(machine), bus=number, p_share=1.0, q_share=1.0)
        machines.append(replace(machine, p=output.real, q=output.imag))
    expanded = replace(case, buses=(*buses,), branches=(*branches,), machines=(*machines,))
    return replace(inputs, units=units), initialise(expanded)


def _as_solved(
    inputs: AndesInputs, point: OperatingPoint
) -> tuple[list[Bus], dict[UnitKey, Generator]]:
    """Return the buses and the units, with the power flow's solution as their schedule."""
    case = point.case
    ratings = rating_by_bus(inputs.units.values())
    extra = unscheduled_power(case, point.voltage)
    buses = [
        replace(
            bus,
            voltage=float(abs(voltage)),
            angle=bus.angle
            + float(np.angle(voltage * np.exp(-1j * np.radians(bus.angle)), deg=True)),
            p_gen=bus.p_gen + float(more.real),
            q_gen=bus.q_gen + float(more.imag),
        )
        for bus, voltage, more in zip(case.buses, point.voltage, extra, strict=True)
    ]
    units = {}
    for key, unit in inputs.units.items():
        more = complex(extra[case.bus_index[unit.bus]]) * unit.mva / ratings[unit.bus]
        units[key] = replace(unit, p=unit.p + more.real, q=unit.q + more.imag)
    return buses, units


def seen_from_buses(event: Event, point: OperatingPoint) -> Event:
    """Turn an event of the grid with those branches into one of `point`'s."""
    machines = point.case.machines
    is_behind = np.array([bool(machine.step_up_impedance) for machine in machines])
    assert event.buses is not None
    ratios = np.array([machine.step_up_ratio for machine in machines])
    orders = np.array([machine.order for machine in machines])
    scales = np.r_[np.ones(2 * len(machines)), ratios[orders > 2], ratios[orders > 3]]
    return replace(
        event,
        states=event.states * scales,
        voltage=np.where(is_behind, event.buses[:, point.terminals], event.voltage),
        current=event.current / ratios,
        buses=event.buses[:, : len(point.voltage)],
    )
