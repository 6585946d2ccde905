"""A fault simulated by ANDES, which reads the RAW and DYR files for itself."""

import itertools
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from models.case import Case
from models.operating_point import Array, OperatingPoint
from pipeline.experiment.truths.andes_code import dyr_models, errors_logged, generated_code
from pipeline.experiment.truths.event import LEAD_IN, Event, NoTruth

_RESTLESS = 1e-5  # pu of speed, in the second before the fault
_OTHER_FLOW = 0.002  # pu
_PATIENCE = 20  # times the steps that a run should take; ANDES may shorten them without end
_JUST_AFTER = 1.5e-4  # s; ANDES steps to 1e-4 s either side of a switching
_LOAD_WEIGHTS = {"impedance": ("p2z", "q2z"), "current": ("p2i", "q2i"), "power": ("p2p", "q2q")}


@dataclass(frozen=True, kw_only=True)
class AndesRun:
    """A shunt on a bus for `clearing` seconds, which goes when the branch trips."""

    raw: str  # the files' text
    dyr: str
    bus: int
    branch: int
    shunt: complex | None  # None for the loss of a line without a fault
    clearing: float
    duration: float
    rate: float  # of the samples that are kept
    step: float
    load_factors: dict[int, float]  # by bus
    load_kind: str


def simulate_with_andes(run: AndesRun, point: OperatingPoint) -> Event:
    code = generated_code()
    with errors_logged() as errors, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            system = _load(run, code)
            if system is None:
                raise NoTruth(f"ANDES cannot read the case: {'; '.join(errors[-2:])}")
            machines = _machines(system, point.case)
            notes = _substitutions(system) + _start(system, run, point)
        except NoTruth:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
            raise NoTruth(f"the case does not start in ANDES: {cause}") from None
        system.TDS.callpert = _step_counter(
            _PATIENCE * (LEAD_IN + run.clearing + run.duration) / run.step
        )
        try:
            finished = system.TDS.run()
        except (ArithmeticError, ValueError, IndexError):  # it raises some failures to converge
            finished = False
    if not finished:
        stopped = float(system.dae.t) - LEAD_IN
        if stopped < 0:
            raise NoTruth("; ".join(["the case does not start in ANDES", *notes]))
        raise NoTruth(f"ANDES stopped converging {stopped:.2f} s after the fault began")
    return _sampled(system, machines, run, point, notes)


def _step_counter(most: float) -> Callable[..., None]:
    steps = itertools.count()

    def count(*_: Any) -> None:
        if next(steps) > most:
            raise ArithmeticError

    return count


def _load(run: AndesRun, code: Path) -> Any:
    import andes

    with tempfile.TemporaryDirectory() as folder:
        raw, dyr = Path(folder, "case.raw"), Path(folder, "case.dyr")
        raw.write_text(run.raw, "ascii", "replace")
        dyr.write_text(run.dyr, "ascii", "replace")
        options = {"no_output": True, "default_config": True, "pycode_path": str(code)}
        return andes.load(str(raw), addfile=str(dyr), setup=False, autogen_stale=False, **options)


def _machines(system: Any, case: Case) -> list[tuple[Any, int]]:
    """The ANDES model, and the position in it, of each of our machines."""
    at_bus: dict[int, list[tuple[int, str, Any, int]]] = {}
    generators = {
        name: (order, str(unit).strip().upper(), running)
        for model in (system.Slack, system.PV)
        for order, (name, unit, running) in enumerate(
            zip(model.idx.v, model.subidx.v, model.u.v, strict=True)
        )
    }
    for model in system.SynGen.models.values():
        for position, (bus, generator) in enumerate(zip(model.bus.v, model.gen.v, strict=True)):
            order, unit, running = generators[generator]
            if running:
                at_bus.setdefault(int(bus), []).append((order, unit, model, position))
    found, seen = [], Counter[int]()
    for machine, site in zip(case.machines, case.sites, strict=True):
        there = sorted(at_bus.get(machine.bus, []), key=lambda entry: entry[0])
        # A built-in case has no unit ids, and lists a bus's machines as the RAW file does.
        same = (
            [e for e in there if e[1] == machine.unit]
            if machine.unit
            else there[seen[machine.bus] :]
        )
        seen[machine.bus] += 1
        if not same:
            lacking = f"ANDES has no model for the machine at bus {site}"
            raise NoTruth("; ".join([lacking, *_substitutions(system)]))
        found.append(same[0][2:])
    return found


def _substitutions(system: Any) -> list[str]:
    known, notes = dyr_models(), []
    counts = {name: len(rows) for name, rows in system.dyr_dict.items()}
    if dropped := [f"{name} ({count})" for name, count in counts.items() if name not in known]:
        notes.append(f"ANDES drops these models: {', '.join(dropped)}")
    if others := [f"{name} as {known[name]}" for name in counts if known.get(name, name) != name]:
        notes.append(f"ANDES simulates {', '.join(others)}")
    return notes


def _start(system: Any, run: AndesRun, point: OperatingPoint) -> list[str]:
    """Add the event, solve the power flow and initialise; return what is amiss."""
    for own in (system.Toggle, system.Fault):  # the DYR file's own events
        own.u.v[:] = [0] * own.n
    cleared = LEAD_IN + run.clearing
    if run.shunt is not None and run.clearing:
        system.add(
            "Fault", bus=run.bus, tf=LEAD_IN, tc=cleared, rf=run.shunt.real, xf=run.shunt.imag
        )
    system.add("Toggle", model="Line", dev=_line(system, point.case, run.branch), t=cleared)
    for position, bus in enumerate(system.PQ.bus.v):
        for power in (system.PQ.p0, system.PQ.q0):
            power.v[position] *= run.load_factors.get(bus, 1.0)
    for kind, weights in _LOAD_WEIGHTS.items():
        for weight in weights:
            setattr(system.PQ.config, weight, float(kind == run.load_kind))
    for model in system.SynGen.models.values():  # its DYR reader takes every grid for 60 Hz
        model.fn.v[:] = [point.case.frequency] * model.n
    system.setup()
    if not system.PFlow.run():
        raise NoTruth("ANDES's power flow does not converge")
    notes = []
    theirs = dict(zip(system.Bus.idx.v, system.Bus.v.v * np.exp(1j * system.Bus.a.v), strict=True))
    ours = zip(point.case.buses, point.voltage, strict=True)
    gap, bus = max((abs(theirs.get(bus.number, v) - v), bus.number) for bus, v in ours)
    if gap > _OTHER_FLOW and not run.load_factors:
        notes.append(f"ANDES's power flow differs from ours by up to {gap:.2g} pu, at bus {bus}")

    config = system.TDS.config
    config.tf, config.tstep, config.no_tqdm, config.criteria = (
        cleared + run.duration,
        run.step,
        1,
        0,
    )
    system.TDS.init()
    if system.TDS.test_ok is False:
        dae = system.dae
        unbalanced = np.flatnonzero(~(abs(dae.fg) < config.tol))
        models = sorted({dae.xy_name[k].split()[1] for k in unbalanced})
        notes.append(f"ANDES's initialisation test fails in {', '.join(models)}")
    static = [
        bus for m in (system.Slack, system.PV) for bus, on in zip(m.bus.v, m.u.v, strict=True) if on
    ]
    if static:
        listed = ", ".join(map(str, static[:8])) + ", ..." * (len(static) > 8)
        notes.append(f"generators without a model hold their voltage in ANDES, at buses {listed}")
    return notes


def _line(system: Any, case: Case, index: int) -> Any:
    """ANDES's name for our branch: the same one in order, among those that join its buses."""
    ends, lines = {case.branches[index].from_bus, case.branches[index].to_bus}, system.Line
    rows = zip(lines.idx.v, lines.bus1.v, lines.bus2.v, lines.u.v, strict=True)
    parallel = [name for name, start, end, on in rows if on and {start, end} == ends]
    ours = [k for k, branch in enumerate(case.branches) if {branch.from_bus, branch.to_bus} == ends]
    if len(parallel) != len(ours):
        raise NoTruth(f"ANDES has no branch that is {case.branch_label(index)}")
    return parallel[ours.index(index)]


def _sampled(
    system: Any,
    machines: list[tuple[Any, int]],
    run: AndesRun,
    point: OperatingPoint,
    notes: list[str],
) -> Event:
    series, case, cleared = system.dae.ts, point.case, LEAD_IN + run.clearing
    lead = int(cleared * run.rate + 1e-6)
    wanted = cleared + np.arange(-lead, round(run.duration * run.rate) + 1) / run.rate
    for switching in (LEAD_IN, cleared):  # a sample at a switching is one just after it
        wanted[abs(wanted - switching) < _JUST_AFTER] = switching + _JUST_AFTER

    def sample(name: str, among: list[tuple[Any, int]] = machines) -> Array:
        columns = np.empty((len(wanted), len(among)))
        for column, (model, position) in zip(columns.T, among, strict=True):
            variable = getattr(model, name)
            values = (series.x if variable.v_code == "x" else series.y)[:, variable.a[position]]
            column[:] = np.interp(wanted, series.t, values)
        return columns

    delta, speed = sample("delta"), sample("omega")
    drift = abs(speed[wanted < LEAD_IN] - 1).max(axis=0)
    if drift.max() > _RESTLESS:
        machine = f"the speed at bus {case.sites[drift.argmax()]} moves by {drift.max():.1g} pu"
        notes = [
            *notes,
            f"the case does not rest in ANDES: {machine} in {LEAD_IN:g} s with no event",
        ]
    to_network = np.exp(1j * delta)
    voltage = (sample("vq") - 1j * sample("vd")) * to_network
    current = (sample("Iq") - 1j * sample("Id")) * to_network
    delta -= 2 * np.pi * np.round((delta[0] - point.delta) / (2 * np.pi))
    fluxes = [
        sample(
            name, [pair for pair, m in zip(machines, case.machines, strict=True) if m.order > order]
        )
        for name, order in (("e1q", 2), ("e1d", 3))
    ]
    states = np.hstack([delta, 2 * np.pi * case.frequency * speed, *fluxes])
    return Event(states, voltage, current, lead, tuple(notes))
