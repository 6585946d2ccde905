"""The converters, which meet the network: one follows the grid's voltage, and one forms its own.

A converter's `current` is algebraic in the voltage. Both are on its own axes, and real along them.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from models.controllers.blocks import (
    NO_LIMIT,
    Blocks,
    Limits,
    Parameters,
    Unsupported,
    clipped,
    if_set,
    maximum,
    minimum,
)
from models.inverters.stage import LEAST_VOLTAGE, Commands, Sensed, Stage, States
from numerics.tracing import Number, sqrt, where_above

_ROUNDING = 1e-9  # pu
_LARGEST_COUPLING = 2.0  # pu; a RAW file gives a current source a reactance of 9999


class Converted(NamedTuple):
    """What a converter reports: its commands of current, or if it has none, its current."""

    i_p: Number
    i_q: Number
    limited: Number
    slip: Number = 0.0  # of its own angle, in pu


class Converter(Stage):
    forms_grid: ClassVar[bool]  # it has an angle of its own; or else its axes are the voltage's

    def current(self, c: Any, x: States, v_real: Number, v_imaginary: Number) -> tuple[Number, ...]:
        raise NotImplementedError

    def angle_at_rest(self, c: Any, s: Sensed) -> Number:
        """Return by how much its axes lead the voltage."""
        return 0.0

    def trace(self, b: Blocks, c: Any) -> None:
        super().trace(b, c)
        self.current(c, b.new, 1.0, 0.0)


class Regca1(Converter):
    """A source of current; see WECC's "Solar PV Plant Dynamic Modeling Guidelines" (2014)."""

    forms_grid = False

    def derived(self, f: Parameters) -> Parameters:
        """Turn the two ramps into slopes. One whose ends coincide is a step."""
        return {
            "LIMIT_SLOPE": f["LVPL1"] / max(f["BRKPT"] - f["ZEROX"], _ROUNDING),
            "GAIN_SLOPE": 1 / max(f["LVPNT1"] - f["LVPNT0"], _ROUNDING),
            "IQRMAX": f["IQRMAX"] or NO_LIMIT,
            "IQRMIN": f["IQRMIN"] or -NO_LIMIT,
        }

    def output(self, b: Blocks, c: Any, s: Sensed, given: Commands) -> Converted:
        # The low-voltage power logic, and then the recovery's ramp.
        v = b.lag("voltage", s.v, c.TFLTR)
        ceiling = where_above(v, c.BRKPT, NO_LIMIT, maximum(v - c.ZEROX, 0.0) * c.LIMIT_SLOPE)
        rate = minimum((given.active - b.last["active"]) / (c.TG + b.step), c.RRPWR)
        free = b.last["active"] + rate * b.step
        active = b.kept("active", if_set(c.LVPLSW, minimum(free, ceiling), free))

        rate = (given.reactive - b.last["reactive"]) / (c.TG + b.step)
        first_q = b.held("first Q")
        b.integral("reactive", if_set(first_q, minimum(rate, c.IQRMAX), maximum(rate, c.IQRMIN)))
        limited = where_above(free - active, _ROUNDING, 1.0, given.limited)
        return Converted(given.active, given.reactive, limited)

    def current(self, c: Any, x: States, v_real: Number, v_imaginary: Number) -> tuple[Number, ...]:
        v = sqrt(v_real * v_real + v_imaginary * v_imaginary)
        reactive = maximum(x["reactive"] - self._relief(c, v), c.IOLIM)
        return x["active"] * self._gain(c, v), -reactive

    def at_rest(self, c: Any, s: Sensed, wanted: Commands) -> tuple[States, Commands]:
        active = wanted.active / np.maximum(self._gain(c, s.v), LEAST_VOLTAGE)
        reactive = wanted.reactive + self._relief(c, s.v)
        states = {"voltage": s.v, "active": active, "reactive": reactive, "first Q": s.q}
        return states, Commands(active, reactive)

    def _gain(self, c: Any, v: Number) -> Number:
        """The low-voltage active current management."""
        return clipped((v - c.LVPNT0) * c.GAIN_SLOPE, 0.0, 1.0)

    def _relief(self, c: Any, v: Number) -> Number:
        """The high-voltage reactive current management."""
        return maximum(v - c.VOLIM, 0.0) * c.KHV


class Regfma1(Converter):
    """A source of voltage with droops; see Du, "Model Specification of Droop-Controlled,
    Grid-Forming Inverters (REGFM_A1)", PNNL-35110 (2023). R and X are its coupling's.
    """

    forms_grid = True

    def derived(self, f: Parameters) -> Parameters:
        if not 0 < f["X"] < _LARGEST_COUPLING:
            raise Unsupported(f"its source reactance (ZX) of {f['X']:g} pu is no coupling's")
        return {"IMAX": f["IMAX"] if f["IMAX"] > 0 else NO_LIMIT, "QVFLAG": f.get("QVFLAG", 0.0)}

    def output(self, b: Blocks, c: Any, s: Sensed, given: Commands) -> Converted:
        p = b.lag("power", s.p, c.TPF)
        q = b.lag("reactive power", s.q, c.TQF)
        v = b.lag("voltage", s.v, c.TVF)
        slip = (given.active - p) * c.MP
        slip = slip + _overload(b, "P", p, (c.PMIN, c.PMAX), c.KPPMAX, c.KIPMAX)

        # What it is given is a voltage with QVFLAG, and else a reactive power.
        by_power = b.held("voltage set point") + given.reactive * c.MQ
        order = if_set(c.QVFLAG, given.reactive, by_power) - q * c.MQ
        order = order + _overload(b, "Q", q, (c.QMIN, c.QMAX), c.KPQMAX, c.KIQMAX)
        regulated = b.regulator("V regulator", order - v, c.KPV, c.KIV, Limits("EMIN", "EMAX"))
        b.kept("source", b.limit(if_set(c.VFLAG, regulated, order), Limits("EMIN", "EMAX")))

        i_p, i_q = (power / maximum(s.v, LEAST_VOLTAGE) for power in (s.p, s.q))
        limited = where_above(sqrt(i_p * i_p + i_q * i_q), c.IMAX - _ROUNDING, 1.0, 0.0)
        return Converted(i_p, i_q, limited, slip)

    def current(self, c: Any, x: States, v_real: Number, v_imaginary: Number) -> tuple[Number, ...]:
        """Return (E - V) / (R + j X), shortened to IMAX."""
        admittance = 1.0 / (c.R * c.R + c.X * c.X)
        drop = x["source"] - v_real
        real = (drop * c.R - v_imaginary * c.X) * admittance
        imaginary = -(drop * c.X + v_imaginary * c.R) * admittance
        share = c.IMAX / maximum(sqrt(real * real + imaginary * imaginary), c.IMAX)
        return real * share, imaginary * share

    def at_rest(self, c: Any, s: Sensed, wanted: Commands) -> tuple[States, Commands]:
        source = abs(self._source(c, s))
        order = if_set(c.VFLAG, s.v, source)
        states = {"power": s.p, "reactive power": s.q, "voltage": s.v, "voltage set point": order}
        states |= {f"{power} {side}": 0.0 for power in "PQ" for side in ("ceiling", "floor")}
        states |= {"V regulator": source, "source": source}
        active = s.p + s.slip / np.where(c.MP == 0, np.inf, c.MP)
        return states, Commands(active, if_set(c.QVFLAG, order + s.q * c.MQ, s.q))

    def angle_at_rest(self, c: Any, s: Sensed) -> Number:
        return np.angle(self._source(c, s))

    def _source(self, c: Any, s: Sensed) -> Number:
        return s.v + (c.R + 1j * c.X) * (s.p - 1j * s.q) / s.v


def _overload(
    b: Blocks, name: str, power: Number, limits: tuple[Number, Number], kp: Number, ki: Number
) -> Number:
    """Two PI regulators, each of which acts only to bring a power back within its limit."""
    floor, ceiling = limits
    room = ceiling - power
    down = b.kept(f"{name} ceiling", minimum(b.last[f"{name} ceiling"] + room * ki * b.step, 0.0))
    lack = floor - power
    up = b.kept(f"{name} floor", maximum(b.last[f"{name} floor"] + lack * ki * b.step, 0.0))
    return minimum(room * kp + down, 0.0) + maximum(lack * kp + up, 0.0)
