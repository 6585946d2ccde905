"""A watch on each of ANDES's steps, which ends a run that does not rest or makes no headway."""

import time
from collections import Counter
from typing import Any

import numpy as np

from models.network.operating_point import OperatingPoint
from models.simulation.trajectories import loses_synchronism
from numerics.arrays import Array
from pipeline.experiment.truths.andes.grid import AndesGrid
from pipeline.experiment.truths.andes.guide import Guide
from pipeline.experiment.truths.andes.inputs import AndesRun
from pipeline.experiment.truths.andes.rest import RestCheck
from pipeline.experiment.truths.event import LEAD_IN, NoTruth
from textfiles.errors import first_few

JUST_AFTER = 1.5e-4  # s; ANDES steps to 1e-4 s either side of a switching

# ANDES may shorten its steps without end. A run has stalled when it is this many of Newton's
# iterations behind one that takes the most that ANDES allows at each whole step.
_MOST_BEHIND = 5000
_CHATTER = 10  # switchings of one limiter, in the second half of those


class Monitor:
    """Make it when ANDES has initialised, and have it call `before_step`."""

    def __init__(self, grid: AndesGrid, run: AndesRun, point: OperatingPoint) -> None:
        self._grid = grid
        self._run = run
        self._point = point
        start = np.array([model.delta.v[k] for model, k in grid.machines])
        self._whole_turns = 2 * np.pi * np.round((start - point.delta) / (2 * np.pi))
        self._guide = Guide(grid, point)
        self._rest = RestCheck(grid, point.case)
        if run.shunt is not None and run.clearing:
            self._guide.fault(LEAD_IN, run.bus, run.shunt)
        self._guide.clearing(LEAD_IN + run.clearing, run.branch)
        self._deadline = time.thread_time() + run.time_limit
        self._reached = 0.0
        self._behind = 0.0
        self._within_limits: dict[Any, Array] = {}
        self._switchings: Counter[str] = Counter()
        self._has_moved = False
        self.notes = []
        if raised := self._rest.raised_limits():
            self.notes.append(f"ANDES raises these limits to their start: {first_few(raised, 4)}")

    def before_step(self, now: Array, system: Any) -> None:
        if now < LEAD_IN and not self._has_moved:
            self._check_rest()
        allowed = system.TDS.config.max_iter * (float(now) - self._reached) / self._run.step
        self._behind = max(self._behind + max(system.TDS.niter, 1) - allowed, 0)
        self._reached = float(now)
        if self._behind > _MOST_BEHIND:
            raise self.failure("stalled")
        if self._behind > _MOST_BEHIND / 2:
            self._count_switchings()
        if time.thread_time() > self._deadline:
            # Unlike a stall, this depends on the computer, so a resume tries it again.
            raise TimeoutError(
                f"ANDES simulated {self._reached:.2f} s in truth.time_limit="
                f"{self._run.time_limit:g} s of a core; raise that"
            )
        self._guide.before_step(float(now))

    def failure(self, what: str) -> NoTruth:
        since = float(self._grid.system.dae.t) - LEAD_IN
        if since < -JUST_AFTER:
            return NoTruth(f"the case does not start in ANDES: {self._rest.causes()}")
        message = f"ANDES {what} {abs(since):.2f} s after the fault began, {self._cause()}"
        if since < self._run.clearing - JUST_AFTER:
            message += "; a fault with more reactance (fault.reactance) may run"
        angles = np.array([[model.delta.v[k] for model, k in self._grid.machines]])
        if lost := loses_synchronism(self._point, angles - self._whole_turns):
            message += (
                "; the machines had lost synchronism, and a shorter simulation.duration may run"
            )
        return NoTruth(message, lost)

    def _check_rest(self) -> None:
        if motion := self._rest.motion():
            self._has_moved = True
            remark = f"the case does not rest in ANDES: {motion}"
            if self._run.must_rest:
                raise NoTruth(f"{remark}. truth.must_rest=false accepts that")
            self.notes.append(remark)

    def _count_switchings(self) -> None:
        for model, limiter in self._grid.limiters():
            before = self._within_limits.get(limiter, limiter.zi)
            self._switchings.update(
                str(self._grid.device(model, k)) for k in np.flatnonzero(before != limiter.zi)
            )
            self._within_limits[limiter] = limiter.zi.copy()

    def _cause(self) -> str:
        system = self._grid.system
        voltages = abs(system.dae.y[system.Bus.v.a])
        lowest = f"{voltages.min():.2f} pu at bus {system.Bus.idx.v[voltages.argmin()]}"
        if chattering := [name for name, n in self._switchings.most_common() if n >= _CHATTER]:
            return f"with {lowest}, as limits switch on and off in {first_few(chattering, 4)}"
        steps = np.nan_to_num(abs(np.ravel(system.TDS.inc)), nan=np.inf)
        variable, model, index = system.dae.xy_name[int(steps.argmax())].split(" ", 2)
        owner = self._grid.devices.get(index) or f"{model.lower()} {index}"
        return f"with {lowest}; Newton's iterations fail in {variable} of {owner}"
