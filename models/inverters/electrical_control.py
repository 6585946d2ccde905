"""The inverters' own controls, which turn orders of power into commands of current.

After WECC's "Solar PV Plant Dynamic Modeling Guidelines" and "Wind Plant Dynamic Modeling
Guidelines" (both 2014). A wind turbine's speed is taken to be constant, so PFLAG has no effect.
"""

import itertools
from typing import Any

import numpy as np

from models.controllers.blocks import (
    NO_LIMIT,
    Blocks,
    Limits,
    Parameters,
    clipped,
    dead_band,
    if_set,
    maximum,
    minimum,
)
from models.inverters.stage import LEAST_VOLTAGE, Commands, Sensed, Stage, States
from numerics.tracing import Number, sqrt, where_above

_ROUNDING = 1e-9  # pu, by which a command must be cut to count as limited
_LONG_AGO = 1e3  # seconds
_CURVE_POINTS = 4


class Reecb1(Stage):
    def derived(self, f: Parameters) -> Parameters:
        return {"IMAX": f["IMAX"] if f["IMAX"] > 0 else NO_LIMIT}

    def output(self, b: Blocks, c: Any, s: Sensed, given: Commands) -> Commands:
        filtered = b.lag("voltage", s.v, c.TRV)
        v = maximum(filtered, LEAST_VOLTAGE)
        # In a dip or a swell, the slow controls are frozen.
        dip = where_above(c.VDIP, s.v, 1.0, where_above(s.v, c.VUP, 1.0, 0.0))
        running = 1.0 - dip

        ramp = (given.active - b.last["order"]) / (c.TPORD + b.step)
        ramp = b.limit(ramp, Limits("DPMIN", "DPMAX"))
        wanted_p = b.integral("order", ramp * running, Limits("PMIN", "PMAX")) / v
        rated_p, rated_q = self._ratings(c, filtered)
        most_q = minimum(rated_q, if_set(c.PQFLAG, _spare(c, minimum(wanted_p, rated_p)), c.IMAX))

        by_factor = b.lag("power", s.p, c.TP) * b.held("Q per P")
        q = if_set(c.PFFLAG, by_factor, given.reactive)
        q_error = b.limit(q, Limits("QMIN", "QMAX")) - s.q
        q_error = if_set(c.VFLAG, q_error, 0.0)
        by_q = b.regulator("Q regulator", q_error, c.KQP, c.KQI * running, Limits("VMIN", "VMAX"))
        v_order = b.limit(if_set(c.VFLAG, by_q, q + self._bias(c)), Limits("VMIN", "VMAX"))
        v_error = v_order - filtered
        integral = b.last["V regulator"] + v_error * c.KVI * running * b.step
        by_voltage = v_error * c.KVP + b.kept("V regulator", clipped(integral, -most_q, most_q))
        direct = b.integral("current", (q / v - b.last["current"]) / (c.TIQ + b.step) * running)

        injection = self._injection(c, b.held("voltage set point") - filtered)
        wanted_q = if_set(c.QFLAG, clipped(by_voltage, -most_q, most_q), direct)
        wanted_q = wanted_q + self._switched(b, c, injection, dip)
        i_q = clipped(wanted_q, -most_q, most_q)
        most_p = minimum(rated_p, if_set(c.PQFLAG, c.IMAX, _spare(c, i_q)))
        i_p = clipped(wanted_p, 0.0, self._after_dip(b, c, most_p, dip))

        is_q_limited = where_above(maximum(i_q, -i_q), most_q - _ROUNDING, 1.0, 0.0)
        return Commands(i_p, i_q, where_above(wanted_p - i_p, _ROUNDING, 1.0, is_q_limited))

    def at_rest(self, c: Any, s: Sensed, wanted: Commands) -> tuple[States, Commands]:
        set_point = np.where(c.VREF0 > 0, c.VREF0, s.v)
        current = wanted.reactive - self._injection_at_rest(c, set_point - s.v)
        q = if_set(c.QFLAG, if_set(c.VFLAG, s.q, s.v - self._bias(c)), current * s.v)
        power = wanted.active * s.v
        states = {"voltage": s.v, "voltage set point": set_point, "order": power, "power": s.p}
        states |= {"Q per P": q / np.where(s.p == 0, np.inf, s.p), "Q regulator": s.v}
        return states | {"V regulator": current, "current": q / s.v}, Commands(power, q)

    def uses_limit(self, c: Any, name: str) -> Any:
        if name in ("QMIN", "QMAX"):
            return (c.QFLAG > 0) & (c.VFLAG > 0)
        return c.QFLAG > 0 if name in ("VMIN", "VMAX") else True

    def _injection(self, c: Any, error: Number) -> Number:
        return clipped(dead_band(error, c.DBD1, c.DBD2) * c.KQV, c.IQL1, c.IQH1)

    def _injection_at_rest(self, c: Any, error: Number) -> Number:
        return self._injection(c, error)

    def _switched(self, b: Blocks, c: Any, injection: Number, dip: Number) -> Number:
        return injection

    def _ratings(self, c: Any, v: Number) -> tuple[Number, Number]:
        """Return the most active current and the most reactive one, whatever the other is."""
        return c.IMAX, c.IMAX

    def _after_dip(self, b: Blocks, c: Any, most_p: Number, dip: Number) -> Number:
        return most_p

    def _bias(self, c: Any) -> Number:
        return 0.0


class Reeca1(Reecb1):
    """REECB1 with limits that follow the voltage, and an injection only in and after a dip."""

    def derived(self, f: Parameters) -> Parameters:
        return super().derived(f) | _curve(f, "P") | _curve(f, "Q")

    def at_rest(self, c: Any, s: Sensed, wanted: Commands) -> tuple[States, Commands]:
        states, given = super().at_rest(c, s, wanted)
        return states | {"since dip": _LONG_AGO, "limit in dip": c.IMAX}, given

    def _injection_at_rest(self, c: Any, error: Number) -> Number:
        return 0.0

    def _switched(self, b: Blocks, c: Any, injection: Number, dip: Number) -> Number:
        """After a dip it is IQFRZ for THLD seconds; or if those are negative, goes on for them."""
        since = minimum(b.last["since dip"] + b.step, _LONG_AGO) * (1.0 - dip)
        held = where_above(maximum(c.THLD, -c.THLD), b.kept("since dip", since), 1.0, 0.0)
        return if_set(dip, injection, if_set(c.THLD, c.IQFRZ, injection) * held)

    def _ratings(self, c: Any, v: Number) -> tuple[Number, Number]:
        return minimum(_on_curve(c, "P", v), c.IMAX), minimum(_on_curve(c, "Q", v), c.IMAX)

    def _after_dip(self, b: Blocks, c: Any, most_p: Number, dip: Number) -> Number:
        """Keep the dip's limit on the active current for THLD2 seconds more."""
        in_dip = b.kept("limit in dip", if_set(dip, most_p, b.last["limit in dip"]))
        return where_above(c.THLD2, b.new["since dip"], in_dip, most_p)

    def _bias(self, c: Any) -> Number:
        return c.VBIAS


def _spare(c: Any, current: Number) -> Number:
    """Return what one part of the current leaves of IMAX for the other."""
    return sqrt(maximum(c.IMAX * c.IMAX - current * current, 0.0))


def table_points(f: Parameters, axis: str) -> list[tuple[float, float]]:
    """Return a table's voltages and currents, up to where its voltages stop rising.

    One that is all zeros has no points, and sets no limit.
    """
    points = [(f[f"V{axis}1"], f[f"I{axis}1"])]
    for k in range(2, _CURVE_POINTS + 1):
        if f[f"V{axis}{k}"] <= points[-1][0] or not (f[f"V{axis}{k}"] or f[f"I{axis}{k}"]):
            break
        points.append((f[f"V{axis}{k}"], f[f"I{axis}{k}"]))
    return [] if points == [(0, 0)] else points


def _curve(f: Parameters, axis: str) -> Parameters:
    """Turn a table into its first current, and its segments."""
    points = table_points(f, axis) or [(0.0, NO_LIMIT)]
    curve = {f"FIRST_{axis}": points[0][1]}
    segments = [
        (v0, v1 - v0, (i1 - i0) / (v1 - v0)) for (v0, i0), (v1, i1) in itertools.pairwise(points)
    ]
    segments += [(0.0, 0.0, 0.0)] * (_CURVE_POINTS - len(points))
    for k, (start, width, slope) in enumerate(segments):
        curve |= {f"START_{axis}{k}": start, f"WIDTH_{axis}{k}": width, f"SLOPE_{axis}{k}": slope}
    return curve


def _on_curve(c: Any, axis: str, v: Number) -> Number:
    current = getattr(c, f"FIRST_{axis}")
    for k in range(_CURVE_POINTS - 1):
        along = clipped(v - getattr(c, f"START_{axis}{k}"), 0.0, getattr(c, f"WIDTH_{axis}{k}"))
        current = current + along * getattr(c, f"SLOPE_{axis}{k}")
    return current
