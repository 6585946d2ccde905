"""MATPOWER case files. Version 1 has the same columns, in variables that are not in a struct."""

import math
from collections import Counter

from models.case import Branch
from models.readers.controls import Terminal
from models.readers.matlab import Variables
from models.readers.static import CircuitNumbers, Generator, StaticGrid
from textfiles.lines import whole

# Some of its own cases write a jumper as 1e-8 ohms, which rounding would swamp.
_LEAST_IMPEDANCE = 1e-8  # pu


def is_matpower(variables: Variables) -> bool:
    return "mpc.bus" in variables or ("branch" in variables and "line" not in variables)


def matpower_grid(variables: Variables) -> StaticGrid:
    """The units at a bus get the ids 1, 2, ... in the order of `mpc.gen`."""
    struct = "mpc." if "mpc.bus" in variables else ""
    base = variables.scalar(f"{struct}baseMVA", 100.0)
    grid = StaticGrid(str(variables.path), base, frequency=None)
    for row, place in variables.rows(f"{struct}bus", 10, 10):
        p_load, q_load, g_shunt, b_shunt = (value / base for value in row[2:6])
        grid.add_bus(
            place,
            whole(row[0], place),
            whole(row[1], place),
            p_load=p_load,
            q_load=q_load,
            g_shunt=g_shunt,
            b_shunt=b_shunt,
            voltage=row[7],
            angle=row[8],
            base_kv=row[9],
        )
    units: Counter[int] = Counter()
    for row, place in variables.rows(f"{struct}gen", 8, 8):
        bus = whole(row[0], place)
        units[bus] += 1
        grid.add_generator(
            Generator(
                place=place,
                bus=bus,
                unit=str(units[bus]),
                p=row[1] / base,
                q=row[2] / base,
                setpoint=row[5],
                regulated=bus,
                mva=row[6] or base,
                in_service=row[7] > 0,
            )
        )
    circuits = CircuitNumbers()
    for row, place in variables.rows(f"{struct}branch", 11, 11):
        start, end = whole(row[0], place), whole(row[1], place)
        circuit = circuits.next(start, end)
        if row[10]:
            grid.add_branch(
                Branch(
                    place=place,
                    from_bus=start,
                    to_bus=end,
                    circuit=circuit,
                    r=row[2],
                    x=_LEAST_IMPEDANCE
                    if 0 < math.hypot(*row[2:4]) < _LEAST_IMPEDANCE / 10
                    else row[3],
                    b=row[4],
                    tap=row[8] or 1.0,
                    shift=row[9],
                )
            )
    for row, place in variables.rows("mpc.dcline", 9, 17) if "mpc.dcline" in variables else []:
        if row[2] > 0:
            start, end = whole(row[0], place), whole(row[1], place)
            arriving = row[3] - row[15] - row[16] * row[3]
            grid.add_device(
                "DC lines",
                [
                    Terminal(place, start, -row[3], row[5], row[7], start),
                    Terminal(place, end, arriving, row[6], row[8], end),
                ],
            )
    return grid
