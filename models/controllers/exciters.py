"""Exciters, after IEEE Std 421.5 and the diagrams of PSS/E's models. The output is E_fd.

A feedback comes from the last step. Where its loop has a high gain, the lag in that loop is
lengthened by the step times that gain, which is the linearly implicit Euler method.
"""

import math
from typing import Any

from models.controllers.blocks import (
    NO_LIMIT,
    Blocks,
    ControllerModel,
    Limits,
    Parameters,
    Signals,
    maximum,
    minimum,
)
from numerics.tracing import Number, sqrt, where_above

_TINY = 1e-9  # keeps a divisor from zero


def _error(b: Blocks, c: Any, s: Signals) -> Number:
    return s.reference - b.lag("transducer", s.v, c.TR)


def _feedback_gain(b: Blocks, c: Any) -> Number:
    """Return the gain of the loop through the rate feedback, within one step."""
    return c.KA * b.lead_lag_gain(c.TC, c.TB) * c.KF / (c.TF + b.step)


def _feedback_so_far(b: Blocks, c: Any, last: Number) -> Number:
    """The rate feedback if the output stayed as it was; `_feedback_gain` has the rest."""
    return (last - b.lag("feedback", last, c.TF)) * (c.KF / (c.TF + b.step))


def _rectified(b: Blocks, supply: Number, drop: Number) -> Number:
    """The supply times F_EX, for a `drop` of K_C I_fd."""
    load = drop / maximum(supply, _TINY)
    second_mode = sqrt(maximum(0.75 - load * load, _TINY))
    heavy = where_above(load, 0.75, b.not_negative((1.0 - load) * 1.732), second_mode)
    return supply * where_above(load, 0.433, heavy, 1.0 - load * 0.577)


class Sexs(ControllerModel):
    def output(self, b: Blocks, c: Any, s: Signals) -> Number:
        error = b.lead_lag("lead-lag", s.reference - s.v + s.vs, c.TATB * c.TB, c.TB)
        return b.lag("exciter", error * c.K, c.TE, Limits("EMIN", "EMAX"))


class Scrx(Sexs):
    def output(self, b: Blocks, c: Any, s: Signals) -> Number:
        efd = super().output(b, c, s) * where_above(c.CSWITCH, 0.0, 1.0, s.v)
        crowbar = -s.ifd * c.RC_RFD
        return where_above(c.RC_RFD, 0.0, where_above(crowbar, 0.0, crowbar, efd), efd)


class _Rotating(ControllerModel):
    def derived(self, f: Parameters, output: float, mva: float) -> Parameters:
        """The parabola BEND (E - KNEE)^2 through the two points of E S_E(E)."""
        (e1, s1), (e2, s2) = sorted([(f["E1"], f["SE1"]), (f["E2"], f["SE2"])])
        if not (0 < e1 < e2 and 0 < e1 * s1 < e2 * s2):
            return {"KNEE": 0.0, "BEND": 0.0}
        ratio = math.sqrt(e1 * s1 / (e2 * s2))
        knee = (e1 - ratio * e2) / (1 - ratio)
        return {"KNEE": knee, "BEND": e2 * s2 / (e2 - knee) ** 2}

    def _field(self, b: Blocks, c: Any) -> Number:
        """Return (K_E + S_E) E."""
        beyond = maximum(b.last["exciter"] - c.KNEE, 0.0)
        return b.last["exciter"] * c.KE + beyond * beyond * c.BEND

    def _voltage(self, b: Blocks, c: Any, surplus: Number) -> Number:
        """The integral of the surplus over T_E, or over what keeps the step stable."""
        slope = c.KE + maximum(b.last["exciter"] - c.KNEE, 0.0) * c.BEND * 2.0
        loop = _feedback_gain(b, c) * b.step / (c.TA + b.step)
        time = maximum(c.TE, (maximum(slope, _TINY) + loop) * b.step)
        return b.last["exciter"] + surplus * (b.step / time)


class DcExciter(_Rotating):
    """IEEET1, IEEEX1, EXDC1 and EXDC2, whose ceilings are constant."""

    def derived(self, f: Parameters, output: float, mva: float) -> Parameters:
        """Work out a ceiling or a K_E that is stated as zero, as PSS/E does."""
        parameters = super().derived(f, output, mva) | {"TB": f.get("TB", 0), "TC": f.get("TC", 0)}
        ceiling = f["VRMAX"] or (f["SE2"] + max(f["KE"], 0)) * f["E2"] or NO_LIMIT
        floor = f["VRMIN"] if f["VRMAX"] else -ceiling
        saturation = parameters["BEND"] * max(output - parameters["KNEE"], 0) ** 2
        self_excited = ((ceiling / 10 if ceiling < NO_LIMIT else 0) - saturation) / (output or 1)
        return parameters | {"VRMAX": ceiling, "VRMIN": floor, "KE": f["KE"] or self_excited}

    def output(self, b: Blocks, c: Any, s: Signals) -> Number:
        feedback = b.washout("feedback", b.last["exciter"], c.KF, c.TF)
        error = b.lead_lag("lead-lag", _error(b, c, s) + s.vs - feedback, c.TC, c.TB)
        vr = b.lag("regulator", error * c.KA, c.TA, Limits("VRMIN", "VRMAX", self._supply(s)))
        return b.kept("exciter", self._floored(b, self._voltage(b, c, vr - self._field(b, c))))

    def _supply(self, s: Signals) -> Number:
        return 1.0

    def _floored(self, b: Blocks, efd: Number) -> Number:
        return efd


class Esdc1a(DcExciter):
    def _floored(self, b: Blocks, efd: Number) -> Number:
        return b.not_negative(efd)


class Esdc2a(Esdc1a):
    def _supply(self, s: Signals) -> Number:
        return s.v


class Exac1(_Rotating):
    def output(self, b: Blocks, c: Any, s: Signals) -> Number:
        vfe = self._field(b, c) + s.ifd * c.KD
        error = _error(b, c, s) + s.vs - b.washout("feedback", vfe, c.KF, c.TF)
        vr = self._regulator(b, c, b.lead_lag("lead-lag", error, c.TC, c.TB) * c.KA)
        ve = b.kept("exciter", b.not_negative(self._voltage(b, c, vr - vfe)))
        return _rectified(b, ve, s.ifd * c.KC)

    def _regulator(self, b: Blocks, c: Any, u: Number) -> Number:
        return b.lag("regulator", u, c.TA, Limits("VRMIN", "VRMAX"))


class Esac1a(Exac1):
    def _regulator(self, b: Blocks, c: Any, u: Number) -> Number:
        va = b.lag("regulator", u, c.TA, Limits("VAMIN", "VAMAX"))
        return b.limit(va, Limits("VRMIN", "VRMAX"))


class Exst1(ControllerModel):
    def output(self, b: Blocks, c: Any, s: Signals) -> Number:
        feedback = _feedback_so_far(b, c, b.last["regulator"])
        error = b.limit(_error(b, c, s) + s.vs - feedback, Limits("VIMIN", "VIMAX"))
        error = b.lead_lag("lead-lag", error, c.TC, c.TB)
        vr = b.lag("regulator", error * c.KA, c.TA + _feedback_gain(b, c) * b.step)
        return b.limit(vr, Limits("VRMIN", "VRMAX", s.v, -s.ifd * c.KC))


class Esst1a(ControllerModel):
    def output(self, b: Blocks, c: Any, s: Signals) -> Number:
        late = where_above(c.VOS, 1.5, s.vs, 0.0)  # the stabiliser may come in after the amplifier
        added = late - maximum((s.ifd - c.ILR) * c.KLR, 0.0)
        feedback = _feedback_so_far(b, c, b.last["regulator"] + added)
        error = b.limit(_error(b, c, s) + s.vs - late - feedback, Limits("VIMIN", "VIMAX"))
        error = b.lead_lag("lead-lag 2", b.lead_lag("lead-lag", error, c.TC, c.TB), c.TC1, c.TB1)
        time = c.TA + _feedback_gain(b, c) * b.lead_lag_gain(c.TC1, c.TB1) * b.step
        va = b.lag("regulator", error * c.KA, time, Limits("VAMIN", "VAMAX"))
        efd = b.limit(va + added, Limits(None, "VRMAX", s.v, -s.ifd * c.KC))
        return b.limit(efd, Limits("VRMIN", None, s.v))


class _CompoundSource(ControllerModel):
    def derived(self, f: Parameters, output: float, mva: float) -> Parameters:
        angle = math.radians(f["THETAP"])
        return {"KP_REAL": f["KP"] * math.cos(angle), "KP_IMAGINARY": f["KP"] * math.sin(angle)}

    def _supply(self, b: Blocks, c: Any, s: Signals) -> Number:
        """V_B, from |K_P (V + j X_L I) + j K_I I|."""
        on_q = s.v_q + s.i_d * c.XL
        on_d = s.i_q * c.XL - s.v_d
        real = on_q * c.KP_REAL - on_d * c.KP_IMAGINARY + s.i_d * c.KI
        imaginary = on_d * c.KP_REAL + on_q * c.KP_IMAGINARY + s.i_q * c.KI
        ve = sqrt(real * real + imaginary * imaginary)
        return minimum(_rectified(b, ve, s.ifd * c.KC), c.VBMAX)


class Esst3a(_CompoundSource):
    def output(self, b: Blocks, c: Any, s: Signals) -> Number:
        error = b.limit(_error(b, c, s) + s.vs, Limits("VIMIN", "VIMAX"))
        error = b.lead_lag("lead-lag", error, c.TC, c.TB)
        vr = b.lag("regulator", error * c.KA, c.TA, Limits("VRMIN", "VRMAX"))
        vb = self._supply(b, c, s)
        vg = minimum(b.last["inner loop"] * vb * c.KG, c.VGMAX)
        time = c.TM + vb * c.KG * c.KM * b.step
        return b.lag("inner loop", (vr - vg) * c.KM, time, Limits("VMMIN", "VMMAX")) * vb


class Esst4b(_CompoundSource):
    def output(self, b: Blocks, c: Any, s: Signals) -> Number:
        vr = b.pi("integral", _error(b, c, s) + s.vs, c.KPR, c.KIR, Limits("VRMIN", "VRMAX"))
        vb = self._supply(b, c, s)
        error = b.lag("regulator", vr, c.TA) - b.last["inner loop"] * vb * c.KG
        vm = b.pi("inner integral", error, c.KPM, c.KIM, Limits("VMMIN", "VMMAX"))
        return b.lag("inner loop", vm, vb * c.KG * (c.KPM + c.KIM * b.step) * b.step) * vb
