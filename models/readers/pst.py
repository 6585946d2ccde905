"""Power System Toolbox data files."""

from collections import Counter
from dataclasses import replace

from models.case import Branch, Bus, Case
from models.readers.matlab import Variables
from models.readers.reduction import INFINITE_INERTIA, MachineData, dead_buses, listed, supply_notes
from models.readers.static import CircuitNumbers
from textfiles.errors import InputError
from textfiles.lines import whole

_KINDS = {1.0: "slack", 2.0: "pv", 3.0: "pq"}
_IGNORED = {
    "exc_con": "exciters",
    "pss_con": "stabilisers",
    "tg_con": "governors",
    "ind_con": "induction motors",
    "load_con": "voltage-dependent load models",
    "svc_con": "static var compensators",
    "dcl_con": "DC lines",
}


def pst_case(variables: Variables) -> Case:
    notes: Counter[str] = Counter()
    buses = tuple(_bus(row, place) for row, place in variables.rows("bus", 10, 13))
    circuits = CircuitNumbers()
    branches = []
    for row, place in variables.rows("line", 5, 7):
        start, end = whole(row[0], place), whole(row[1], place)
        branches.append(
            Branch(
                place=place,
                from_bus=start,
                to_bus=end,
                circuit=circuits.next(start, end),
                r=row[2],
                x=row[3],
                b=row[4],
                tap=row[5] or 1.0,
                shift=row[6],
            )
        )

    rows = variables.rows("mac_con", 17, 23)
    generation = {bus.number: (bus.p_gen, bus.q_gen) for bus in buses}
    machines = []
    for (row, place), is_infinite in zip(rows, _infinite_buses(variables, len(rows)), strict=True):
        bus = whole(row[1], place)
        p_gen, q_gen = generation.get(bus, (0.0, 0.0))
        p_share, q_share = (row[21], row[22]) if row[21] or row[22] else (1.0, 1.0)
        data = MachineData(
            place=place,
            mva=row[2],
            xd=row[5],
            xd_prime=row[6],
            td0_prime=row[8],
            xq=row[10],
            xq_prime=row[11],
            tq0_prime=row[13],
            tq0_subtransient=row[14],
            h=row[15],
            d=row[16],
            xl=row[3],
            ra=row[4],
            xd_subtransient=row[7],
            td0_subtransient=row[9],
            s10=row[19],
            s12=row[20],
        )
        if is_infinite:
            data = MachineData(
                place=place, mva=data.mva, h=INFINITE_INERTIA, xd_prime=data.xd_prime
            )
            notes[f"infinite buses given an inertia of {INFINITE_INERTIA:g} s"] += 1
        output = {
            "p": p_share * p_gen,
            "q": q_share * q_gen,
            "p_share": p_share,
            "q_share": q_share,
        }
        machines.append(data.to_machine(whole(row[0], place), bus, "", **output))

    shares: dict[int, float] = {}
    for machine in machines:
        shares[machine.bus] = shares.get(machine.bus, 0) + machine.p_share
        if shares[machine.bus] > 1.01:
            cause = f"the machines at bus {machine.bus} share out more than its output"
            raise machine.error(f"{cause}; give their fractions in columns 22 and 23")
    notes.update({f"{what} ignored": variables.count(name) for name, what in _IGNORED.items()})
    case = Case(
        place=str(variables.path),
        base_mva=variables.scalar("basmva", 100.0),
        frequency=variables.scalar("sys_freq", 60.0),
        buses=buses,
        branches=tuple(branches),
        machines=tuple(machines),
        states_frequency="sys_freq" in variables,
    )
    dead = dead_buses(case, {machine.bus for machine in machines}, notes)
    return replace(
        case,
        buses=tuple(bus for bus in buses if bus.number not in dead),
        branches=tuple(branch for branch in branches if branch.from_bus not in dead),
        notes=supply_notes(buses, machines) + listed(notes),
    )


def _infinite_buses(variables: Variables, count: int) -> list[bool]:
    rows = variables.rows("ibus_con", 0, 0) if "ibus_con" in variables else []
    flags = [bool(value) for row, _ in rows for value in row]
    if any(flags) and len(flags) != count:
        raise InputError(f"{rows[0][1]}: 'ibus_con' has {len(flags)} entries for {count} machines")
    return flags if any(flags) else [False] * count


def _bus(row: list[float], place: str) -> Bus:
    if row[9] not in _KINDS:
        raise InputError(f"{place}: the bus type in column 10 must be 1, 2 or 3, not {row[9]:g}")
    return Bus(
        place=place,
        number=whole(row[0], place),
        voltage=row[1],
        angle=row[2],
        p_gen=row[3],
        q_gen=row[4],
        p_load=row[5],
        q_load=row[6],
        g_shunt=row[7],
        b_shunt=row[8],
        kind=_KINDS[row[9]],
        base_kv=row[12],
    )
