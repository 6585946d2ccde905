"""ANDES as an independent power flow and simulator."""

import andes
import numpy as np

from pipeline.config.sweep import read_sweep
from pipeline.experiment.systems import build_system
from pipeline.experiment.truths.andes.newton import hold_limited_states
from pipeline.experiment.truths.catalogue import truth_of

andes.config_logger(stream_level=50)


def simulated(path, dynamics, branch, *settings):
    """The system, and its event as `truth=andes` gives it."""
    files = [f"systems.my_case.path={path}", f"systems.my_case.dynamics={dynamics}"]
    experiment = read_sweep(["+sweep=my_case", "truth=andes", *files, *settings]).variations.at({})
    own = experiment.systems["my_case"]
    truth = truth_of(experiment)
    system = truth.prepared(build_system("my_case", own))
    return system, truth.simulate(system, branch, 0)


def power_flow(path):
    """Each bus's voltage by its number, or None if ANDES does not converge."""
    system = andes.load(str(path), no_output=True, default_config=True)
    if not system.PFlow.run():
        return None
    return dict(zip(system.Bus.idx.v, system.Bus.v.v * np.exp(1j * system.Bus.a.v), strict=True))


def fault_run(raw, dyr, branch, reactance, duration, step=1 / 240):
    """A fault at a branch's from bus, cleared after 0.1 s by tripping the branch.

    Returns the system, and a function that samples a variable at times since the clearing.
    """
    system = andes.load(
        str(raw), addfile=str(dyr), setup=False, no_output=True, default_config=True
    )
    lines = zip(system.Line.idx.v, system.Line.bus1.v, system.Line.bus2.v, strict=True)
    line = next(name for name, *ends in lines if tuple(ends) == branch)
    system.Toggle.u.v[:] = [0] * system.Toggle.n  # the case's own events
    system.add("Fault", bus=branch[0], tf=0.1, tc=0.2, xf=reactance)
    system.add("Toggle", model="Line", dev=line, t=0.2)
    system.setup()
    system.PFlow.run()
    config = system.TDS.config
    config.tf, config.tstep, config.no_tqdm, config.criteria = duration + 0.25, step, 1, 0
    system.TDS.init()
    hold_limited_states(system)
    assert system.TDS.run()
    series = system.dae.ts
    after = series.t > 0.2

    def sample(variable, times):
        values = (series.x if variable.v_code == "x" else series.y)[after][:, variable.a]
        return np.column_stack([np.interp(times + 0.2, series.t[after], v) for v in values.T])

    return system, sample


def kundur_recording(cases, path):
    """Write ten seconds of Kundur's full models as a noisy recording; return the true states."""
    folder = cases / "kundur"
    system, sample = fault_run(folder / "kundur.raw", folder / "kundur_full.dyr", (7, 8), 0.01, 10)
    time, machines = np.arange(601) / 60, system.GENROU
    delta = sample(machines.delta, time)
    to_network = np.exp(1j * delta)
    voltage = (sample(machines.vq, time) - 1j * sample(machines.vd, time)) * to_network
    current = (sample(machines.Iq, time) - 1j * sample(machines.Id, time)) * to_network
    noise = 0.01 * np.random.default_rng(0).standard_normal((2, 601, 4, 2)) @ [1, 1j]
    columns = {"time": time}
    for k, bus in enumerate(machines.bus.v):
        for name, phasor in (("v", voltage + noise[0]), ("i", current + noise[1])):
            columns[f"{bus}_{name}m"] = abs(phasor[:, k])
            columns[f"{bus}_{name}a"] = np.angle(phasor[:, k], deg=True)
    np.savetxt(
        path,
        np.column_stack([*columns.values()]),
        "%.6f",
        ",",
        header=",".join(columns),
        comments="",
    )
    return {
        "delta": delta,
        "omega": 120 * np.pi * sample(machines.omega, time),
        "eq_prime": sample(machines.e1q, time),
        "tm": sample(machines.tm, time) / 9,  # on the machines' 900 MVA
        "efd": sample(machines.vf, time),
    }
