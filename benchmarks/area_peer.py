"""PowerDynamicEstimator's own example, an area of IEEE 39, estimated by it and by `recommended`.

Katanic, Lygeros and Hug, arXiv 2305.10065. It simulates the grid and draws the noise; we get the
same phasors, and the figures that its estimator has for the area's machines.
"""

import importlib.util
import io
import time
from contextlib import redirect_stdout
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.harness import show
from gridsweep.estimators import build_estimator
from models.case import Branch, Bus, Case, Controller, Machine

_SETTLED = 1.0  # seconds that it gets to forget its start, which is 10% off on purpose


def _machines(units: Any, first: int) -> tuple[list[Machine], list[Controller]]:
    machines, controllers = [], []
    for k, bus in enumerate(units.bus):
        by_name = {
            name: float(np.ravel(getattr(units, name))[k])
            for name in units._params
            if len(np.ravel(getattr(units, name))) == units.n
        }
        reactances = {"xd": by_name["x_d"], "xq": by_name["x_q"], "xd_prime": by_name["x_dprim"]}
        times = {"td0_prime": by_name["T_dprim"], "tq0_prime": by_name["T_qprim"]}
        figures: dict[str, Any] = {"mva": by_name["Sn"], "h": by_name["H"], **reactances, **times}
        machines.append(Machine(number=first + k, bus=int(bus), model="two_axis", **figures))
        exciter = dict.fromkeys(("TR", "TB", "TC", "SWITCH", "E1", "SE1", "E2", "SE2"), 0.0)
        exciter |= {name: by_name[name] for name in ("KA", "TA", "KE", "TE", "KF")}
        exciter |= {"TF": by_name["TF"], "VRMAX": 99.0, "VRMIN": -99.0}
        governor = {
            "R": by_name["Rd"],
            "T1": by_name["Tsv"],
            "T2": 0.0,
            "T3": by_name["Tch"],
            "DT": 0.0,
        }
        governor |= {"VMAX": 99.0, "VMIN": 0.0}
        controllers += [
            Controller(machine=first + k, model=model, figures=tuple(stated.items()))
            for model, stated in (("EXDC1", exciter), ("TGOV1", governor))
        ]
    return machines, controllers


def _case(peer: Any, frequency: float) -> Case:
    """Outside the area, all is load or generation without a model."""
    start = peer.bus_init_sim
    lines = peer.line_sim
    buses = []
    for bus, kind, p, q, v in zip(start.bus, start.type, start.p, start.q, start.v, strict=True):
        power = {"p_load": p / 100, "q_load": q / 100} if kind == "PQ" else {"p_gen": -p / 100}
        buses.append(Bus(number=int(bus), kind=kind.lower(), voltage=float(v), **power))
    figures = zip(lines.bus_i, lines.bus_j, lines.r, lines.x, lines.b, lines.trafo, strict=True)
    branches = (
        Branch(from_bus=int(i), to_bus=int(j), r=r, x=x, b=b, tap=tap)
        for i, j, r, x, b, tap in figures
    )
    machines, controllers = _machines(peer.synchronous_transient_est, 1)
    outputs = {bus.number: bus.p_gen for bus in buses}
    return Case(
        frequency=frequency,
        buses=tuple(buses),
        branches=tuple(branches),
        machines=tuple(replace(m, p=outputs[m.bus]) for m in machines),
        controllers=tuple(controllers),
    )


def main(small: bool) -> None:
    if not importlib.util.find_spec("pydynamicestimator"):
        print("pydynamicestimator is not installed; `make benchmarks` installs it.")
        return
    from pydynamicestimator import run
    from pydynamicestimator.config import config

    with redirect_stdout(io.StringIO()):
        theirs, _ = run.run(config.model_copy(update={"plot": False}))
    peer = run.system
    case = _case(peer, config.fn)
    voltages = peer.bus_voltage_p_m_u_est
    currents = peer.branch_current_p_m_u_est
    channels = [f"{bus}_v" for bus in voltages.bus]
    channels += [f"{i}-{j}_i" for i, j in zip(currents.bus_i, currents.bus_j, strict=True)]
    rows = theirs.z_meas_points_matrix
    phasors = (
        rows[np.r_[voltages.vre, currents.ire]] + 1j * rows[np.r_[voltages.vim, currents.iim]]
    ).T
    settings = f"system.area=[{','.join(peer.grid_est.buses)}]", "pmu.noise_std=0.001"
    for frames in (phasors[:5], phasors[: 100 if small else None]):  # the first loads the kernels
        ours = build_estimator(case, channels, "recommended", *settings, frame_rate=1 / config.te)
        started = time.process_time()
        found = ours.run(frames).estimates.mean
        cost = (time.process_time() - started) / len(frames)

    units, true_units = peer.synchronous_transient_est, peer.synchronous_subtransient_sim
    rows_of_units = [true_units.int[name] for name in units.int]
    every = round(config.te / config.ts)
    synchronous = 2 * np.pi * config.fn
    kept = slice(round(_SETTLED / config.te), len(frames))
    truth, estimated = (
        np.vstack([d.xf["delta"][k], synchronous * (1 + d.xf["omega"][k])]).T[::step][kept]
        for d, k, step in ((true_units, rows_of_units, every), (units, slice(None), 1))
    )
    table = []
    for name, estimate, seconds in (
        ("PowerDynamicEstimator", estimated, float(np.mean(theirs.time_full))),
        ("recommended", found[kept, : truth.shape[1]], cost),
    ):
        angle, speed = (np.sqrt(np.mean(part**2)) for part in np.hsplit(estimate - truth, 2))
        table.append([name, f"{1e3 * seconds:.2f}", f"{angle:.4f}", f"{speed:.4f}"])
    show("An area of IEEE 39", ["Estimator", "ms a frame", "Angle (rad)", "Speed (rad/s)"], table)
    print(*ours.events, sep="\n")
