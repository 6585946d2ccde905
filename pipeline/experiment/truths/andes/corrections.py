"""Places where ANDES's equations are not the block diagram of the model that they are named for.

A correction applies only where ANDES still has the text that it replaces.
"""

from functools import partial
from typing import Any

_WANTED_GATE = "gtpos + gr * LG_y"
_REACTIVE_ERROR = "(SWV_s1 * Qerr + SWV_s0 * 0)"
_ACTIVE_ERROR = "((Perr * feHL_zi + femin * feHL_zl + femax * feHL_zu))"
# An integral's input is at most this times its distance from a limit. It was set by trial.
_BRAKING = 50


def _within(value: str, floor: str, ceiling: str) -> str:
    above, below = f"({ceiling}, {value} > {ceiling})", f"({floor}, {value} < {floor})"
    return f"Piecewise({above}, {below}, ({value}, True))"


def _held_integral(
    model: str, block: str, error: str, floor: str, ceiling: str
) -> tuple[str, str, str, str]:
    """Stop a PI regulator's integral at its limits, as OpenIPSL's models do.

    ANDES drives it the other way for as long as the output is limited. Once a fault has cleared,
    an exciter then lowers the field, and an inverter plant absorbs reactive power. For the integral
    x, the error e, the output y and its unlimited value y_s, and b = `_BRAKING`:

        ANDES:  dx/dt = K_i (e - 2 (y_s - y))
        here:   dx/dt = K_i clip(e, b (floor - x), b (ceiling - x))
    """
    integral = f"{block}_xi"
    least, most = (f"{_BRAKING} * ({limit} - {integral})" for limit in (floor, ceiling))
    tracking = f"{error} - 0.0 - 2 * ({block}_ys - {block}_y)"
    return model, integral, tracking, _within(error, least, most)


def _of_electrical_control(model: str, order: str) -> tuple[tuple[str, str, str, str], ...]:
    """Correct what REECA1 and REECB1 share. `order` is the input of the power order's lag."""
    speed = "(SWP_s1 * wg + SWP_s0)" if model == "REECA1" else "1"
    by_ramp = _within(f"Pref * {speed} - s5_y", "dPmin * Tpord", "dPmax * Tpord")
    unfrozen = (
        (model, f"{block}_{part}", factor, "1")
        for block in ("PIQ", "PIV")
        for part, factor in (("ys", "(1-Volt_dip)"), ("y", "(1 - Volt_dip)"))
    )
    return (
        # Powers are divided by the filtered voltage.
        (model, "vp", "v * VLower_zi + 0.01 * VLower_zl", _within("s0_y", "0.01", "99")),
        # The order of power goes through a second lag, which no diagram has.
        (model, "s5_y", f"(1 * {order} - s5_y)", by_ramp),
        # The regulator of Q gives a voltage, and so starts from that and not from zero.
        (model, "PIQ_xi", "0.0", "v"),
        (model, "PIQ_ys", "- 0.0) + 0.0", "- 0.0) + v"),
        *unfrozen,  # a dip freezes the integrals alone
    )


# The model, its variable or service, and what is replaced in that one's equations.
EQUATIONS = (
    ("ESAC1A", "vi", "Vs - vi", "Vs - WF_y - vi"),  # the rate feedback is not connected
    # V_R's limits are unused.
    ("ESAC1A", "INT_y", "(LVG_y - VFE)", f"({_within('LVG_y', 'VRMIN', 'VRMAX')} - VFE)"),
    ("ESDC1A", "vi", "vref - v -", "vref - LG_y -"),  # these four lack the transducer's lag
    ("ESDC2A", "vi", "vref - v -", "vref - LG_y -"),
    ("EXAC1", "vi", "(-v + vref - WF_y", "(-LG_y + vref - WF_y"),
    ("EXAC2", "vi", "(-v + vref - WF_y", "(-LG_y + vref - WF_y"),
    ("EXST1", "vfmax", "VRMAX - KC", "v * VRMAX - KC"),  # it is fed from the terminals
    ("EXST1", "vfmin", "VRMIN - KC", "v * VRMIN - KC"),
    ("HYGOV", "gtpos", "LG_y", "LG_y / tr"),  # the integral gain is 1 / (r T_r)
    ("HYGOV", "dgl", "- VELM - gr * LG_y", "- VELM"),
    ("HYGOV", "dgu", "VELM - gr * LG_y", "VELM"),
    # The gate's limits hold its integral part alone.
    ("HYGOV", "dg", _WANTED_GATE, _within(_WANTED_GATE, "GMIN", "GMAX")),
    _held_integral("ESST4B", "PI1", "vi", "VRMIN", "VRMAX"),
    _held_integral("ESST4B", "PI2", "(LA_y - VG_y)", "VMMIN", "VMMAX"),
    _held_integral("AC8B", "PID", "vi", "VPMIN", "VPMAX"),
    _held_integral("REECA1", "PIQ", _REACTIVE_ERROR, "VMIN", "VMAX"),
    _held_integral("REECA1", "PIV", "(SWQ_s1 * (Vsel_y - s0_y * SWV_s0))", "Iqmin", "Iqmax"),
    _held_integral("REECB1", "PIQ", _REACTIVE_ERROR, "VMIN", "VMAX"),
    _held_integral("REECB1", "PIV", "(SWQ_s1 * Vsel_y)", "Iqmin", "Iqmax"),
    *_of_electrical_control("REECA1", "Psel"),
    *_of_electrical_control("REECB1", "(pfilt_y)"),
    # The regulator of the voltage does not sense it, and its order has the wrong start.
    *(("REECB1", f"PIV_{part}", "* Vsel_y", "* (Vsel_y - s0_y)") for part in ("xi", "ys")),
    *(("REECA1", f"PIV_{part}", "s0_y * SWV_s0", "s0_y") for part in ("xi", "ys")),
    ("REECB1", "Vsel_x", "SWV_s1 * PIQ_y", "SWV_s1 * PIQ_y + SWV_s0 * (first_v + PFsel - q0)"),
    ("REECA1", "Vsel_x", "Vref1 +", "first_v - q0 +"),
    ("REECA1", "qref0", "SWQ_s1 * (v - Vref1) + SWQ_s0 * Iqcmd0", "Iqcmd0"),
    ("REECA1", "Iqinj", "(dbV_y * Kqv)", _within("dbV_y * Kqv", "Iql1", "Iqh1")),
    # Each table of limits acts under only one priority, and only if its currents rise.
    ("REECA1", "Ipmax", "sqrt(Ipmax2sq)", _within("sqrt(Ipmax2sq)", "0", "VDL2_y")),
    ("REECA1", "Iqmax", "sqrt(Iqmax2sq)", _within("sqrt(Iqmax2sq)", "0", "VDL1_y")),
    ("REECA1", "zVDL1", " & (Iq1 <= Iq2) & (Iq2 <= Iq3) & (Iq3 <= Iq4)", ""),
    ("REECA1", "zVDL2", " & (Ip1 <= Ip2) & (Ip2 <= Ip3) & (Ip3 <= Ip4)", ""),
    _held_integral("REPCA1", "s2", "(eHld)", "Qmin", "Qmax"),
    _held_integral("REPCA1", "s5", _ACTIVE_ERROR, "Pmin", "Pmax"),
)


def correct(system: Any) -> None:
    """Call it before the code is generated, and on every system that uses that code."""
    from andes.core import ConstService

    for control in (system.REECA1, system.REECB1):
        control.first_v = ConstService(v_numeric=lambda v, **_: v.copy())
    for model, name, wrong, right in EQUATIONS:
        part = getattr(system.models[model], name)
        for kind in ("e_str", "v_str"):
            if isinstance(text := getattr(part, kind, None), str):
                setattr(part, kind, text.replace(wrong, right))
    system.EXST1.HLR.u = system.EXST1.LR_y  # its ceiling watches the feedback, and never acts
    limiter = system.ESDC1A.LA_lim  # its limits are ESDC2A's, which have no values
    limiter.upper = system.ESDC1A.VRU
    limiter.lower = system.ESDC1A.VRL
    for exciter in system.Exciter.models.values():
        if "v" in exciter.calls.ia:
            exciter.calls.ia["v"] = partial(
                _sensed_at_start, system, exciter, exciter.calls.ia["v"]
            )


def _sensed_at_start(system: Any, exciter: Any, uncompensated: Any, *arguments: Any) -> Any:
    """An exciter starts from the bus's voltage, even where it senses a compensated one."""
    compensated = dict(zip(system.IEEEVC.avr.v, system.IEEEVC.vct.v, strict=True))
    pairs = zip(exciter.idx.v, uncompensated(*arguments), strict=True)
    return [compensated.get(name, voltage) for name, voltage in pairs]
