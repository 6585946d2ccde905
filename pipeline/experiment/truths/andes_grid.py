"""A solved case, built as a system of ANDES's.

ANDES's own reader takes few RAW revisions, and leaves out DC lines, line shunts, correction
tables and remote regulation, so it would simulate another grid than the user's.
"""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np

from models.case import Case
from models.network import Complex, Network
from models.operating_point import OperatingPoint
from models.power_flow import unscheduled_power
from models.priors import with_loads
from models.readers.static import rating_by_bus
from pipeline.experiment.truths.andes_code import dyr_models, generated_code
from pipeline.experiment.truths.andes_inputs import AndesInputs, DyrRecord, UnitKey
from pipeline.experiment.truths.andes_models import Selection
from pipeline.experiment.truths.event import NoTruth


@dataclass(frozen=True)
class AndesGrid:
    system: Any  # not yet set up
    machines: list[tuple[Any, int]]  # the ANDES model of each of ours, and the position in it
    notes: list[str]

    def trip(self, branch: int, time: float) -> None:
        self.system.add("Toggle", model="Line", dev=_line(branch), t=time)
        for name in {_end_shunt(branch, end) for end in (0, 1)} & {*self.system.Shunt.idx.v}:
            self.system.add("Toggle", model="Shunt", dev=name, t=time)


def build_grid(
    inputs: AndesInputs, point: OperatingPoint, load_factors: dict[int, float], errors: list[str]
) -> AndesGrid:
    """`load_factors` are by bus, and `errors` is where ANDES logs its own."""
    import andes

    options = {"no_output": True, "pycode_path": str(generated_code())}
    system = andes.System(default_config=True, autogen_stale=False, options=options)
    case = point.case
    system.config.mva, system.config.freq = case.base_mva, case.frequency
    chosen = Selection(inputs, case, system)
    _add_network(system, with_loads(case, load_factors) if load_factors else case, point.voltage)
    _add_generation(system, inputs, chosen.sources, point)
    if not andes.io.psse.read_add(system, io.StringIO("\n".join(map(_dyr_line, chosen.records)))):
        raise NoTruth(f"ANDES cannot read the DYR file: {'; '.join(errors[-2:])}")
    found: dict[str, tuple[Any, int]] = {}
    for model in system.SynGen.models.values():
        model.fn.v[:] = [case.frequency] * model.n  # its DYR reader takes every grid for 60 Hz
        found |= {name: (model, position) for position, name in enumerate(model.gen.v)}
    machines = [found[_generator(unit)] for unit in inputs.machines]
    salient = {
        _generator(u) for u, m in zip(inputs.machines, case.machines, strict=True) if m.is_salient
    }
    _saturate_d_axis_alone(system.GENROU, salient)
    netted = len(inputs.units) - len(chosen.sources)
    note = f"generators that have no model in ANDES are negative loads: {netted}"
    return AndesGrid(system, machines, chosen.notes + [note] * bool(netted))


def _saturate_d_axis_alone(model: Any, generators: set[str]) -> None:
    """The q axis's share of saturation is no parameter of GENROU, but a formula in it."""
    share, is_round = model.calls.s["gqd"], np.array([g not in generators for g in model.gen.v])
    model.calls.s["gqd"] = lambda *reactances: share(*reactances) * is_round


def _line(branch: int) -> str:
    return f"branch {branch}"


def _end_shunt(branch: int, end: int) -> str:
    return f"branch {branch} end {end}"


def _generator(unit: UnitKey) -> str:
    return "unit {} {}".format(*unit)


def _unit_id(unit: str) -> str:
    return f"U{unit}"  # ANDES fails on a mix of ids that are numbers and ids that are not


def _dyr_line(record: DyrRecord) -> str:
    names, values = dyr_models()[record.model]["inputs"], (*record.unit, *record.constants)
    bus, *rest = (
        _unit_id(v) if name in ("ID", "ID2") else v for name, v in zip(names, values, strict=True)
    )
    return f"{bus} '{record.model}' {' '.join(rest)} /"


def _add_network(system: Any, case: Case, voltage: Complex) -> None:
    def add_shunt(name: str, bus: int, g: float, b: float) -> None:
        if g or b:
            system.add("Shunt", idx=name, bus=bus, g=g, b=b, Sn=case.base_mva)

    for bus, v in zip(case.buses, voltage, strict=True):
        system.add("Bus", idx=bus.number, v0=abs(v), a0=np.angle(v))
        add_shunt(f"bus {bus.number}", bus.number, bus.g_shunt, bus.b_shunt)
        load = complex(bus.p_load, bus.q_load) + complex(bus.p_current, bus.q_current) * abs(v)
        _add_load(system, bus.number, load)
    for k, b in enumerate(case.branches):
        ends = {"bus1": b.from_bus, "bus2": b.to_bus}
        figures = {"r": b.r, "x": b.x, "b": b.b, "tap": b.tap, "phi": np.radians(b.shift)}
        system.add("Line", idx=_line(k), Sn=case.base_mva, **ends, **figures)
        # Its lines' own end shunts will not do: it puts the first end's at both.
        add_shunt(_end_shunt(k, 0), b.from_bus, b.g_from, b.b_from)
        add_shunt(_end_shunt(k, 1), b.to_bus, b.g_to, b.b_to)


def _add_load(system: Any, bus: int, power: complex) -> None:
    if abs(power) > 1e-8:
        # Outside these limits, its power flow would turn the load into an impedance.
        system.add("PQ", bus=bus, p0=power.real, q0=power.imag, vmin=0.1, vmax=2.5)


def _add_generation(
    system: Any, inputs: AndesInputs, sources: list[UnitKey], point: OperatingPoint
) -> None:
    """Each of `sources` as our power flow left it; any other generation is a negative load."""
    case, ratings = point.case, rating_by_bus(inputs.units.values())
    extra, islands = unscheduled_power(case, point.voltage), Network.of(case).islands()
    rest = extra + [complex(bus.p_gen, bus.q_gen) for bus in case.buses]
    at = {key: case.bus_index[inputs.units[key].bus] for key in sources}
    by_claim = sorted(
        sources, key=lambda k: (case.buses[at[k]].kind == "slack", inputs.units[k].mva)
    )
    slacks = {islands[at[key]]: key for key in by_claim}.values()
    for key in sources:
        unit, voltage = inputs.units[key], point.voltage[at[key]]
        output = complex(unit.p, unit.q) + extra[at[key]] * unit.mva / ratings[unit.bus]
        rest[at[key]] -= output
        figures = {"Sn": unit.mva, "ra": unit.source_resistance, "xs": unit.source_reactance}
        figures |= {"p0": output.real, "q0": output.imag, "v0": abs(voltage)}
        kind, angle = ("Slack", {"a0": np.angle(voltage)}) if key in slacks else ("PV", {})
        names = {"idx": _generator(key), "bus": unit.bus, "subidx": _unit_id(unit.unit)}
        system.add(kind, **names, **figures, **angle)
    for bus, power in zip(case.buses, rest, strict=True):
        _add_load(system, bus.number, -power)
