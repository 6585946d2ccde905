"""A grid with each kind of plant, and recordings of it from the transformers' high sides.

It is `kundur_inverters`, with two machines at bus 3, and with a second machine and a solar plant
on a bus of their own behind bus 2.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from models import Case, load_case
from models.case import Machine, Unit
from models.controllers import plant
from models.controllers.families import EXCITERS, GOVERNORS
from models.inverters import unit
from models.inverters.filter_states import set_point_rows
from models.network.operating_point import initialise
from models.network.power_flow import solve, unscheduled_power
from models.pmus.channels import Channel, network_phasors
from models.simulation import plant_kernel
from models.simulation.plants import Course, PlantSimulation
from numerics.arrays import Array, Complex

# By each plant's bus, the high side of its transformer.
HIGH_SIDES = {1: 5, 2: 6, 3: 9, 4: 10, 11: 6, 12: 8}
_SAMPLE_RATE = 120
_FAULT_SAMPLES = 9  # which ends between two frames


class Forcing(NamedTuple):
    """A sine on a unit's set point, from `start` to `stop` seconds."""

    unit: int  # its number
    axis: Literal["active", "reactive"]
    hertz: float
    amplitude: float  # pu
    start: float
    stop: float = np.inf


class Record(NamedTuple):
    time: Array
    phasors: dict[str, Complex]  # by the channel's name
    states: dict[str, Array]  # by `local`'s labels


def plant_case() -> Case:
    case = load_case("kundur_inverters")
    first, second, third, fourth = case.machines
    solar = case.inverters[0]
    machines = (
        first,
        replace(second, mva=600, p=2.5),
        replace(third, mva=600, p=4.2),
        fourth,
        replace(third, number=8, mva=300, h=4.0, xq=1.2, p=2.0),
        replace(second, number=9, bus=13, mva=250, h=3.5, p=1.2),
    )
    controls = tuple(replace(control, machine=10) for control in solar.controls)
    inverters = (
        *case.inverters,
        replace(solar, number=10, bus=13, mva=150, p=0.8, controls=controls),
    )
    copies = [replace(c, machine=n) for n in (8, 9) for c in case.controllers if c.machine == 3]
    case = replace(
        case,
        buses=(*case.buses, replace(case.buses[1], number=13, voltage=1.01)),
        branches=(*case.branches, replace(case.branches[-1], from_bus=13, to_bus=2, x=0.04)),
        machines=machines,
        inverters=inverters,
        controllers=(*case.controllers, *copies),
    )
    return _solved(case, case.units, np.array([one.mva for one in case.units]))


def _solved(case: Case, units: Sequence[Unit], q_weights: Array) -> Case:
    """Give the case these units, and their power flow. Those at one bus share its Q by weight."""
    places = np.array([case.bus_index[one.bus] for one in units])
    outputs = np.array([one.p for one in units])
    totals = np.bincount(places, outputs, len(case.buses))
    buses = [replace(b, p_gen=p, q_gen=0.0) for b, p in zip(case.buses, totals, strict=True)]
    voltage = solve(replace(case, buses=tuple(buses))).voltage
    generation = totals + unscheduled_power(replace(case, buses=tuple(buses)), voltage)
    generation[totals == 0] = 0
    p_shares = outputs / totals[places]
    q_shares = q_weights / np.bincount(places, q_weights)[places]
    solved: list[Any] = [
        replace(one, p=p * total.real, q=q * total.imag, p_share=p, q_share=q)
        for one, total, p, q in zip(units, generation[places], p_shares, q_shares, strict=True)
    ]
    buses = [
        replace(bus, voltage=abs(v), angle=np.angle(v, deg=True), p_gen=s.real, q_gen=s.imag)
        for bus, v, s in zip(buses, voltage, generation, strict=True)
    ]
    count = sum(isinstance(one, Machine) for one in units)
    machines, inverters = tuple(solved[:count]), tuple(solved[count:])
    return replace(case, buses=tuple(buses), machines=machines, inverters=inverters)


def another_day(case: Case, random: np.random.Generator) -> Case:
    """Load each unit but the first at random, between 35% and 85%, and scale the loads to suit."""
    ratings = np.array([one.mva for one in case.units])
    outputs = random.uniform(0.35, 0.85, len(ratings)) * ratings / case.base_mva
    outputs[0] = case.units[0].p
    scale = outputs.sum() / sum(one.p for one in case.units)
    loaded = replace(case, buses=tuple(replace(b, p_load=b.p_load * scale) for b in case.buses))
    units = [replace(one, p=p) for one, p in zip(case.units, outputs, strict=True)]
    return _solved(loaded, units, ratings * random.uniform(0.5, 1.5, len(ratings)))


def simulate(
    case: Case,
    seconds: float,
    fault: tuple[int, float] | None = None,
    forcings: Sequence[Forcing] = (),
    rate: int = 30,
) -> Record:
    """Simulate from rest. A `fault` is a bus and a reactance; it is at 2 s, and trips nothing."""
    point = initialise(case)
    simulation = PlantSimulation(point, 1 / 960, "impedance")
    samples = round(seconds * _SAMPLE_RATE)
    onset = 2 * _SAMPLE_RATE + 1
    edges = range(samples + 1) if forcings else (0, onset, onset + _FAULT_SAMPLES, samples)
    added = np.zeros(len(forcings))
    courses = []
    for first, end in pairwise(edges):
        now = (first + 0.5) / _SAMPLE_RATE
        for k, forcing in enumerate(forcings):
            sine = forcing.amplitude * np.sin(2 * np.pi * forcing.hertz * (now - forcing.start))
            sine *= forcing.start < now < forcing.stop
            _move_set_point(simulation, case, forcing, sine - added[k])
            added[k] = sine
        network = simulation.point.network
        if fault and onset <= first < onset + _FAULT_SAMPLES:
            network = simulation.with_shunt(fault[0], 1j * fault[1])
        courses.append(simulation.advance(network, np.full(end - first, 1 / _SAMPLE_RATE)))
    course = Course._make(
        np.concatenate(parts)[:: _SAMPLE_RATE // rate] for parts in zip(*courses, strict=True)
    )
    names = [f"{high}_v" for high in dict.fromkeys(HIGH_SIDES.values())]
    names += [f"{high}-{low}_i" for low, high in HIGH_SIDES.items()]
    channels = [Channel.named(case, name) for name in names]
    phasors = network_phasors(case, point.network, channels, course.buses).T
    time = np.arange(len(course.buses)) / rate
    return Record(time, dict(zip(names, phasors, strict=True)), _states(case, course))


def _move_set_point(simulation: PlantSimulation, case: Case, forcing: Forcing, by: float) -> None:
    """The simulator has no such input, so its memory is changed between samples."""
    index = [one.number for one in case.units].index(forcing.unit)
    is_active = forcing.axis == "active"
    if (inverter := index - len(case.machines)) >= 0:
        rows = set_point_rows(case.inverters[inverter])[not is_active]
        simulation._plants.inverters.rows[0, rows, inverter] += by
    else:
        first = len(plant.INPUTS) + plant.FIRST_ROW[GOVERNORS if is_active else EXCITERS]
        simulation._plants.memory[0, first + plant.REFERENCE, index] += by


def _states(case: Case, course: Course) -> dict[str, Array]:
    k = plant_kernel
    of_machines = {"delta": k.DELTA, "omega": k.SLIP, "eq_prime": k.EQ, "tm": k.TM, "efd": k.EFD}
    states = {
        f"{kind}_{machine.number}": course.states[:, row, column]
        + (kind == "omega") * 2 * np.pi * case.frequency
        for kind, row in of_machines.items()
        for column, machine in enumerate(case.machines)
    }
    return states | {
        f"{kind}_{inverter.number}": course.of_inverters(row)[:, column]
        for kind, row in {"ip": unit.I_P, "iq": unit.I_Q, "limited": unit.LIMITED}.items()
        for column, inverter in enumerate(case.inverters)
    }


def with_noise(record: Record, noise: float, random: np.random.Generator) -> Record:
    """Add noise to each part of each phasor; a current's is in proportion to it, if over 1 pu."""
    phasors = {
        name: true
        + noise * max(abs(true[0]), 1) * (random.standard_normal((len(true), 2)) @ [1, 1j])
        for name, true in record.phasors.items()
    }
    return record._replace(phasors=phasors)


def write_record(path: Path, record: Record) -> Path:
    columns: dict[str, Any] = {"time": record.time}
    for name, phasors in record.phasors.items():
        columns |= {f"{name}m": abs(phasors), f"{name}a": np.angle(phasors, deg=True)}
    pd.DataFrame(columns).to_csv(path, index=False, float_format="%.7f")
    return path
