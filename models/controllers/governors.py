"""Turbines and their governors, after the IEEE's report PES-TR1 (2013). The output is T_m."""

import itertools
from typing import Any, ClassVar

from models.controllers.blocks import (
    CEILING_AT_START,
    FLOOR_AT_START,
    NO_LIMIT,
    Blocks,
    ControllerModel,
    Limits,
    Parameters,
    Signals,
    Unsupported,
    dead_band,
    maximum,
)
from numerics.tracing import Number, where_above

_SHUT = 1e-3  # a gate's least opening, since the head is the flow over it


def _beyond(x: Number, band: Number) -> Number:
    return dead_band(x, -band, band)


def blocked_directions(parameters: Parameters) -> tuple[bool, bool]:
    """Say whether WSIEG1's IBLOCK keeps the valve from closing, and from opening.

    It does so where that limit is stated as zero. A governor with no IBLOCK is free.
    """
    code = parameters.get("IBLOCK", 0)
    return code in (1, 3) and not parameters["PMIN"], code in (2, 3) and not parameters["PMAX"]


class Tgov1(ControllerModel):
    valve_ceiling = "VMAX"

    def output(self, b: Blocks, c: Any, s: Signals) -> Number:
        valve = b.lag("valve", s.reference - s.slip / c.R, c.T1, Limits("VMIN", "VMAX"))
        return b.lead_lag("turbine", valve, c.T2, c.T3) - s.slip * c.DT


class Gast(ControllerModel):
    valve_ceiling = "VMAX"

    def output(self, b: Blocks, c: Any, s: Signals) -> Number:
        by_temperature = Limits(None, "AT", 1.0 + c.KT, -b.last["exhaust"] * c.KT)
        demand = b.limit(s.reference - s.slip / c.R, by_temperature)
        fuel = b.lag("fuel", b.lag("valve", demand, c.T1, Limits("VMIN", "VMAX")), c.T2)
        b.lag("exhaust", fuel, c.T3)
        return fuel - s.slip * c.DT


class Hygov(ControllerModel):
    valve_ceiling = "GMAX"

    def derived(self, f: Parameters, output: float, mva: float) -> Parameters:
        return {"CLOSING": -f["VELM"]}

    def output(self, b: Blocks, c: Any, s: Signals) -> Number:
        error = b.lag("filter", s.reference - s.slip - b.last["wanted gate"] * c.R, c.TF)
        rate = ((error - b.last["filter"]) / b.step + error / c.TR) / c.RTEMP
        rate = b.limit(rate, Limits("CLOSING", "VELM"))
        gate = b.lag("gate", b.integral("wanted gate", rate, Limits("GMIN", "GMAX")), c.TG)
        gate = b.not_negative(gate - _SHUT) + _SHUT
        speed = b.last["flow"] / gate  # of the water, whose square is the head
        flow = b.integral("flow", (1.0 - speed * speed) / (c.TW + speed / gate * b.step * 2.0))
        head = (flow / gate) * (flow / gate)
        return head * (flow - c.QNL) * c.AT - gate * s.slip * c.DT


class Ieeeg1(ControllerModel):
    valve_ceiling = "PMAX"

    def derived(self, f: Parameters, output: float, mva: float) -> Parameters:
        if f["JBUS"]:
            raise Unsupported("it drives two machines")
        return {}

    def output(self, b: Blocks, c: Any, s: Signals) -> Number:
        wanted = s.reference - b.lead_lag("lead-lag", self._sensed(c, s) * c.K, c.T2, c.T1)
        rate = b.limit((wanted - b.last["valve"]) / (c.T3 + b.step), Limits("UC", "UO"))
        flow = self._flow(c, b.integral("valve", rate, Limits("PMIN", "PMAX")))
        power = 0.0
        for stage, share in ((4, c.K1), (5, c.K3), (6, c.K5), (7, c.K7)):
            flow = b.lag(f"stage {stage}", flow, getattr(c, f"T{stage}"))
            power = flow * share + power
        return power

    def _sensed(self, c: Any, s: Signals) -> Number:
        return s.slip

    def _flow(self, c: Any, valve: Number) -> Number:
        return valve


class Wsieg1(Ieeeg1):
    left_out: ClassVar = {"ERR": "its dead band's hysteresis", "DB2": "its valve's backlash"}

    def derived(self, f: Parameters, output: float, mva: float) -> Parameters:
        """The gate's curve runs from (0, 0) to (1, 1), and is kept as its changes of slope."""
        stated = {f[f"GV{k}"]: f[f"PGV{k}"] for k in range(1, 6) if f[f"GV{k}"] > 0}
        points = sorted(({0.0: 0.0, 1.0: 1.0} | stated).items())
        slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in itertools.pairwise(points)]
        parameters = super().derived(f, output, mva) | {"SLOPE": slopes[0]}
        for k in range(1, 6):
            is_corner = k < len(slopes)
            parameters[f"GV{k}"] = points[k][0] if is_corner else 0.0
            parameters[f"PGV{k}"] = slopes[k] - slopes[k - 1] if is_corner else 0.0
        may_not_close, may_not_open = blocked_directions(f)
        if may_not_close:
            parameters["PMIN"] = FLOOR_AT_START
        if may_not_open:
            parameters["PMAX"] = CEILING_AT_START
        return parameters

    def _sensed(self, c: Any, s: Signals) -> Number:
        return _beyond(s.slip, c.DB1)

    def _flow(self, c: Any, valve: Number) -> Number:
        corners = ((getattr(c, f"GV{k}"), getattr(c, f"PGV{k}")) for k in range(1, 6))
        return sum((maximum(valve - at, 0.0) * more for at, more in corners), valve * c.SLOPE)


class Ggov1(ControllerModel):
    """The general governor and turbine.

    Each integrator tracks the fuel request, so that one which is not in control stays near.
    """

    left_out: ClassVar = {"TENG": "its engine's delay, for which a lag stands"}
    valve_ceiling = "VMAX"

    def derived(self, f: Parameters, output: float, mva: float) -> Parameters:
        if f["DM"] < 0:
            raise Unsupported("its DM is negative")
        share = f["TRATE"] / mva if f["TRATE"] > 0 else 1.0
        parameters = {"SHARE": share, "MW_SET": output / share}
        parameters |= {"MW_MIN": -1.1 * f["R"], "MW_MAX": 1.1 * f["R"]}
        if not f["KA"] > 0:
            parameters |= {"KA": 1.0, "ASET": NO_LIMIT}
        if not max(f["KPLOAD"], f["KILOAD"]) > 0:
            parameters |= {"KPLOAD": 1.0, "LDREF": NO_LIMIT}
        return parameters

    def output(self, b: Blocks, c: Any, s: Signals) -> Number:
        request, valve = b.last["request"], b.last["valve"]
        power = b.lag("power", s.power / c.SHARE, c.TPELEC)
        trim = b.offset("MW control", (c.MW_SET - power) * c.KIMW, Limits("MW_MIN", "MW_MAX"))
        by_position = where_above(c.RSELECT, -1.5, valve, request)
        drooped = where_above(c.RSELECT, 0.5, power, where_above(c.RSELECT, -0.5, 0.0, by_position))
        error = _beyond(s.reference + trim - s.slip - drooped * c.R, c.DB)
        error = b.limit(error, Limits("MINERR", "MAXERR"))
        gain, integral = self._tracking(b, "integral", c.KPGOV, c.KIGOV)
        wanted = error * gain + integral + b.washout("derivative", error, c.KDGOV, c.TDGOV)

        acceleration = b.washout("acceleration", s.slip, 1.0, c.TA)
        scale = c.KA * b.step
        wanted = b.limit(wanted, Limits(None, "ASET", scale, request - acceleration * scale))
        gain, integral = self._tracking(b, "load limiter", c.KPLOAD, c.KILOAD)
        offset = (c.WFNL - b.last["exhaust"]) * gain + integral
        wanted = b.limit(wanted, Limits(None, "LDREF", gain / c.KTURB, offset))
        request = b.kept("request", b.limit(wanted, Limits("VMIN", "VMAX")))

        rate = b.limit((request - valve) / (c.TACT + b.step), Limits("RCLOSE", "ROPEN"))
        fuel = b.integral("valve", rate) * where_above(c.FSWITCH, 0.5, 1.0 + s.slip, 1.0)
        b.lag("exhaust", b.lead_lag("shield", fuel, c.TSA, c.TSB), c.TFLOAD)
        burnt = b.lag("engine", (fuel - c.WFNL) * c.KTURB, c.TENG)
        return (b.lead_lag("turbine", burnt, c.TC, c.TB) - s.slip * c.DM) * c.SHARE

    def _tracking(self, b: Blocks, name: str, kp: Number, ki: Number) -> tuple[Number, Number]:
        """A PI controller's gain and integral, as a lag of the request with the time K_P / K_I."""
        gain = kp + ki * b.step
        return gain, b.integral(name, (b.last["request"] - b.last[name]) * ki / gain)
