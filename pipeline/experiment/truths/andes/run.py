"""A fault simulated by ANDES."""

import traceback
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from models.case import Case
from models.network.operating_point import OperatingPoint
from numerics.arrays import Array
from pipeline.experiment.truths.andes.code import errors_logged, generated_code
from pipeline.experiment.truths.andes.grid import AndesGrid, build_grid
from pipeline.experiment.truths.andes.inputs import AndesRun
from pipeline.experiment.truths.andes.monitor import JUST_AFTER, Monitor
from pipeline.experiment.truths.andes.newton import hold_limited_states
from pipeline.experiment.truths.andes.step_ups import seen_from_buses, with_step_ups_as_branches
from pipeline.experiment.truths.base import with_true_loads
from pipeline.experiment.truths.event import LEAD_IN, Event, NoTruth

_OTHER_FLOW = 0.002  # pu
_LEAP = 0.2  # pu, which no swing goes and comes back by within two samples
_LOAD_WEIGHTS = {"impedance": ("p2z", "q2z"), "current": ("p2i", "q2i"), "power": ("p2p", "q2q")}


def simulate_with_andes(run: AndesRun, point: OperatingPoint) -> Event:
    if not any(machine.step_up_impedance for machine in point.case.machines):
        return _simulate(run, point)
    if run.load_factors:  # solved first, while the units still hold the voltages of their buses
        point = with_true_loads(point, run.load_factors)
    inputs, expanded = with_step_ups_as_branches(run.inputs, point)
    event = _simulate(replace(run, inputs=inputs, load_factors={}), expanded)
    return seen_from_buses(event, point)


def _simulate(run: AndesRun, point: OperatingPoint) -> Event:
    generated_code()  # it takes the same lock as `errors_logged`
    with errors_logged(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            grid = build_grid(run.inputs, point, run.load_factors)
            notes = grid.notes + _start(grid, run, point)
        except NoTruth:
            raise
        except Exception as error:
            raise NoTruth(f"the case does not start in ANDES: {_cause(error)}") from None
        monitor = Monitor(grid, run, point)
        grid.system.TDS.callpert = monitor.before_step
        try:
            finished = grid.system.TDS.run()
        except (ArithmeticError, ValueError, IndexError):  # it raises some failures to converge
            finished = False
    if not finished:
        raise monitor.failure("stopped converging")
    return _sampled(grid.system, grid.machines, run, point, notes + monitor.notes)


def _cause(error: Exception) -> str:
    """Describe an error with the model that ANDES was at, which its own messages leave out."""
    from andes.core.model import Model

    owners = (frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__))
    models = [f" in {owner.class_name}" for owner in owners if isinstance(owner, Model)]
    return f"{type(error).__name__}{''.join(models[-1:])}: {' '.join(str(error).split())[:200]}"


def _start(grid: AndesGrid, run: AndesRun, point: OperatingPoint) -> list[str]:
    """Add the event, solve the power flow and initialise; return what is amiss."""
    system = grid.system
    cleared = LEAD_IN + run.clearing
    if run.shunt is not None and run.clearing:
        system.add(
            "Fault", bus=run.bus, tf=LEAD_IN, tc=cleared, rf=run.shunt.real, xf=run.shunt.imag
        )
    grid.trip(run.branch, cleared)
    for kind, weights in _LOAD_WEIGHTS.items():
        for weight in weights:
            setattr(system.PQ.config, weight, float(kind == run.load_kind))
    grid.set_up()
    if not system.PFlow.run():
        raise NoTruth("ANDES's power flow does not converge")
    notes = []
    gaps = abs(system.Bus.v.v * np.exp(1j * system.Bus.a.v) - point.voltage)
    gap = gaps.max()
    bus = point.case.buses[gaps.argmax()].number
    if gap > _OTHER_FLOW and not run.load_factors:
        notes.append(f"ANDES's power flow differs from ours by up to {gap:.2g} pu, at bus {bus}")

    config = system.TDS.config
    config.tf = cleared + run.duration
    config.tstep = run.step
    config.no_tqdm, config.criteria = 1, 0  # it would stop when a machine loses synchronism
    system.TDS.init()
    grid.plant_controls.start()
    hold_limited_states(system)
    return notes


def _sampled(
    system: Any,
    machines: list[tuple[Any, int]],
    run: AndesRun,
    point: OperatingPoint,
    notes: list[str],
) -> Event:
    series = system.dae.ts
    case = point.case
    cleared = LEAD_IN + run.clearing
    lead = int(cleared * run.rate + 1e-6)
    wanted = cleared + np.arange(-lead, round(run.duration * run.rate) + 1) / run.rate
    for switching in (LEAD_IN, cleared):  # a sample at a switching is one just after it
        wanted[abs(wanted - switching) < JUST_AFTER] = switching + JUST_AFTER

    def sample(name: str, among: list[tuple[Any, int]] = machines) -> Array:
        columns = np.empty((len(wanted), len(among)))
        for column, (model, position) in zip(columns.T, among, strict=True):
            variable = getattr(model, name)
            values = (series.x if variable.v_code == "x" else series.y)[:, variable.a[position]]
            column[:] = np.interp(wanted, series.t, values)
        return columns

    delta, speed = sample("delta"), sample("omega")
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
    every_bus = [(system.Bus, position) for position in range(len(case.buses))]
    buses = sample("v", every_bus) * np.exp(1j * sample("a", every_bus))
    notes = notes + leaps_of_voltage(case, wanted - cleared, abs(buses), (-run.clearing, 0.0))
    return Event(states, voltage, current, lead, tuple(notes), buses=buses)


def leaps_of_voltage(
    case: Case, time: Array, magnitudes: Array, switchings: tuple[float, ...]
) -> list[str]:
    """Remark on a sample of (time, bus) that is far from both its neighbours, with no switching.

    With inverters and machines that run away, Newton's method can land on another root for a step.
    """
    rises = np.diff(magnitudes, axis=0)
    before, after = rises[:-1], rises[1:]
    leaps = np.minimum(abs(before), abs(after)) * (before * after < 0)
    for switching in switchings:
        leaps[(time[:-2] <= switching + JUST_AFTER) & (switching <= time[2:])] = 0
    if not (leaps > _LEAP).any():
        return []
    sample, bus = np.unravel_index(leaps.argmax(), leaps.shape)
    return [
        "ANDES's voltage leaps for one sample with no switching, which may be a wrong solution, "
        f"at bus {case.buses[bus].number} ({leaps.max():.2f} pu at {time[sample + 1]:.2f} s)"
    ]
