"""A solved case, built as a system of ANDES's.

ANDES's own reader takes few RAW revisions, and leaves out DC lines, line shunts, correction
tables and remote regulation, so it would simulate another grid than the user's.
"""

from dataclasses import dataclass
from typing import Any, SupportsIndex

import numpy as np

from models.case import Case
from models.dynamics.priors import with_loads
from models.network.admittances import Network
from models.network.operating_point import OperatingPoint
from models.network.power_flow import unscheduled_power
from models.readers.static import rating_by_bus
from numerics.arrays import Complex
from pipeline.experiment.truths.andes.code import generated_code
from pipeline.experiment.truths.andes.corrections import correct
from pipeline.experiment.truths.andes.devices import Device, Selection, generator_name, line_name
from pipeline.experiment.truths.andes.inputs import AndesInputs, UnitKey
from pipeline.experiment.truths.andes.inverters import PlantControls


@dataclass(frozen=True)
class AndesGrid:
    system: Any  # not yet set up
    machines: list[tuple[Any, int]]  # the ANDES model of each of ours, and the position in it
    devices: dict[str, Device]  # by ANDES's index
    notes: list[str]
    plant_controls: PlantControls

    def set_up(self) -> None:
        """Some devices, such as frequency meters, come into being only now, at 60 Hz."""
        self.system.setup()
        for model in self.system.models.values():
            if "fn" in model.num_params and model.n:
                model.fn.v[:] = model.fn.vin[:] = self.system.config.freq

    def device(self, model: Any, position: SupportsIndex) -> Device:
        return self.devices[model.idx.v[position]]

    def models(self) -> list[Any]:
        """The models of the DYR file's devices."""
        names = dict.fromkeys(device.model for device in self.devices.values())
        return [self.system.models[name] for name in names]

    def limiters(self) -> list[tuple[Any, Any]]:
        """Give each limiter with its model."""
        from andes.core.discrete import Limiter

        parts = ((model, part) for model in self.models() for part in model.discrete.values())
        return [(model, part) for model, part in parts if isinstance(part, Limiter)]

    def trip(self, branch: int, time: float) -> None:
        self.system.add("Toggle", model="Line", dev=line_name(branch), t=time)
        for name in {_end_shunt(branch, end) for end in (0, 1)} & {*self.system.Shunt.idx.v}:
            self.system.add("Toggle", model="Shunt", dev=name, t=time)


def build_grid(
    inputs: AndesInputs, point: OperatingPoint, load_factors: dict[int, float]
) -> AndesGrid:
    """Build the grid in ANDES. `load_factors` are by bus."""
    import andes

    options = {"no_output": True, "pycode_path": str(generated_code())}
    system = andes.System(default_config=True, autogen_stale=False, options=options)
    correct(system)
    case = point.case
    system.config.mva, system.config.freq = case.base_mva, case.frequency
    chosen = Selection(inputs, point, system)
    _add_network(system, with_loads(case, load_factors) if load_factors else case, point.voltage)
    _add_generation(system, inputs, chosen.sources, point)
    for name, device in chosen.devices.items():
        system.add(device.model, idx=name, **device.parameters)
    found: dict[str, tuple[Any, int]] = {}
    for model in system.SynGen.models.values():
        found |= {name: (model, position) for position, name in enumerate(model.gen.v)}
    machines = [found[generator_name(unit)] for unit in inputs.machines]
    # GENSAE is a salient pole too, but both its axes saturate.
    salient = {
        generator_name(unit)
        for unit, machine in zip(inputs.machines, case.machines, strict=True)
        if machine.is_salient and chosen.machine_models[unit] != "GENSAE"
    }
    _saturate_d_axis_alone(system.GENROU, salient)
    notes = chosen.notes
    if netted := len(inputs.units) - len(chosen.sources):
        notes.append(f"generators that have no model in ANDES are negative loads: {netted}")
    inverters = {(str(inverter.bus), inverter.unit): inverter for inverter in case.inverters}
    controlled = [inverters[chosen.devices[name].unit] for name in system.REPCA1.idx.v]
    return AndesGrid(
        system, machines, chosen.devices, notes, PlantControls(system, case, controlled)
    )


def _saturate_d_axis_alone(model: Any, generators: set[str]) -> None:
    """The q axis's share of saturation is no parameter of GENROU, but a formula in it."""
    share = model.calls.s["gqd"]
    is_round = np.array([g not in generators for g in model.gen.v])
    model.calls.s["gqd"] = lambda *reactances: share(*reactances) * is_round


def _end_shunt(branch: int, end: int) -> str:
    return f"branch {branch} end {end}"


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
        parameters = {"r": b.r, "x": b.x, "b": b.b, "tap": b.tap, "phi": np.radians(b.shift)}
        system.add("Line", idx=line_name(k), Sn=case.base_mva, **ends, **parameters)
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
    """Add each of `sources` as our power flow left it, and other generation as negative load."""
    case = point.case
    ratings = rating_by_bus(inputs.units.values())
    extra = unscheduled_power(case, point.voltage)
    islands = Network.of(case).islands()
    rest = extra + [complex(bus.p_gen, bus.q_gen) for bus in case.buses]
    at = {key: case.bus_index[inputs.units[key].bus] for key in sources}
    by_claim = sorted(
        sources, key=lambda k: (case.buses[at[k]].kind == "slack", inputs.units[k].mva)
    )
    slacks = {islands[at[key]]: key for key in by_claim}.values()
    for key in sources:
        unit = inputs.units[key]
        voltage = point.voltage[at[key]]
        output = complex(unit.p, unit.q) + extra[at[key]] * unit.mva / ratings[unit.bus]
        rest[at[key]] -= output
        parameters = {"Sn": unit.mva, "ra": unit.source_resistance, "xs": unit.source_reactance}
        parameters |= {"p0": output.real, "q0": output.imag, "v0": abs(voltage)}
        kind, angle = ("Slack", {"a0": np.angle(voltage)}) if key in slacks else ("PV", {})
        names = {"idx": generator_name(key), "bus": unit.bus}
        system.add(kind, **names, **parameters, **angle)
    for bus, power in zip(case.buses, rest, strict=True):
        _add_load(system, bus.number, -power)
