"""The ANDES model that simulates each DYR model, and the record's parameters in its terms."""

from collections.abc import Callable
from dataclasses import dataclass, field

from models.readers.dyr_constants import OTHER_NAMES
from pipeline.experiment.truths.andes import inverters

Parameters = dict[str, float]
# From a record's parameters, and its unit's base over the system's, to the parameters that change.
Conversion = Callable[[Parameters, float], Parameters]

_NO_LIMIT = 999.0
_FAST_POLE = 1e-4  # s, far below any step


class NoCounterpart(Exception):
    """These parameters have no likeness in the model that would stand in."""


@dataclass(frozen=True)
class Counterpart:
    """A parameter goes to ANDES's parameter of its name, in whatever case, unless it is listed."""

    model: str
    renamed: dict[str, str] = field(default_factory=dict)
    convert: Conversion = lambda parameters, size: {}
    converted: str = ""  # parameters that ANDES gets only by way of `convert`
    lost: str = ""  # parameters that it does not get

    def parameters(self, stated: Parameters, size: float) -> Parameters:
        left_out = {*self.converted.split(), *self.lost.split()}
        kept = {self.renamed.get(k, k): v for k, v in stated.items() if k not in left_out}
        return kept | self.convert(stated, size)


def _on_system_base(f: Parameters, size: float) -> Parameters:
    """ANDES multiplies these by a current on the system base."""
    return {name: f[name] / size for name in ("KI", "XL", "RC", "XC") if name in f}


def at_first_position(model: str, stated: Parameters, torque: float) -> tuple[str, str, float]:
    """Return the lower and upper limit of a governor of ANDES's, and its valve's place at rest."""
    if model == "HYGOV":
        return "GMIN", "GMAX", torque / stated["AT"] + stated["QNL"]
    return ("VMIN", "VMAX", torque) if model in ("TGOV1", "GAST") else ("PMIN", "PMAX", torque)


def _esac6a(f: Parameters, _: float) -> Parameters:
    return {"TB": f["TA"], "TC": f["TK"], "TA": 0.0, "KF": 0.0}


def _expic1(f: Parameters, size: float) -> Parameters:
    regulator = {"KPR": f["KA"] * f["TA1"], "KIR": f["KA"], "TA": f["TA2"]}
    limits = {"VRMAX": f["VR1"], "VRMIN": f["VR2"], "VMMAX": f["VRMAX"], "VMMIN": f["VRMIN"]}
    no_inner_loop = {"KPM": 1.0, "KIM": 0.0, "KG": 0.0, "VBMAX": _NO_LIMIT, "XL": 0.0}
    # With neither K_P nor K_I, the supply is 1 pu.
    source = _on_system_base(f, size) if f["KP"] or f["KI"] else {"KP": 1.0, "KC": 0.0}
    return regulator | limits | no_inner_loop | source


def _dc4b(f: Parameters, _: float) -> Parameters:
    limits = {"VPMAX": f["VRMAX"] / f["KA"], "VPMIN": f["VRMIN"] / f["KA"]}
    return limits | {"KC": 0.0, "KD": 0.0}  # a commutator, and no rectifier


def _ggov1(f: Parameters, size: float) -> Parameters:
    """The PI governor inside its droop loop is a lead-lag, with a gain of 1 / R at rest."""
    if not (f["RSELECT"] and f["R"]):
        raise NoCounterpart("it is isochronous")
    turbine = f["KTURB"]
    droop = f["R"]
    kp = f["KPGOV"]
    ki = f["KIGOV"]
    loop = droop * turbine if f["RSELECT"] > 0 else droop  # by electrical power, or by the valve
    if ki:
        governor = {"R": loop / turbine, "T2": kp / ki, "T3": (1 + kp * loop) / (ki * loop)}
    else:
        governor = {"R": (loop + 1 / kp) / turbine, "T2": 1.0, "T3": 1.0}
    limits = {name: turbine * (f[name] - f["WFNL"]) for name in ("VMAX", "VMIN")}
    lags = max(f["TACT"] + f["TB"] + f["TENG"] - f["TC"], 0.0)
    return governor | limits | {"T1": lags, "DT": max(f["DM"], 0.0), "Tn": f["TRATE"]}


def _hygov(f: Parameters, size: float) -> Parameters:
    """ANDES has the gate and the flow on the system base, and these two as if it had not."""
    return {"TW": f["TW"] / size, "DT": f["DT"] / size}


def _ieeeg1(f: Parameters, size: float) -> Parameters:
    """ANDES scales the stages' shares to a sum of 1, and takes the rates on the system base."""
    total = sum(f[f"K{stage}"] for stage in range(1, 9))
    rates = {name: f[name] * total * size for name in ("UO", "UC")}
    return rates | {name: f[name] * total for name in ("K", "PMAX", "PMIN")}


def _ieeest(f: Parameters, _: float) -> Parameters:
    """ANDES passes over the filter's numerator unless A4, beneath it, is positive."""
    if f["A4"] or not (f["A3"] or f["A5"] or f["A6"]):
        return {}
    if f["A2"]:
        return {"A1": f["A3"], "A2": 0.0, "A3": f["A1"], "A4": f["A2"]}
    slow = max(f["A1"], f["A3"], _FAST_POLE)
    fast = max(min(f["A1"], f["A3"]), _FAST_POLE)
    return {"A1": 0.0, "A3": slow + fast, "A4": slow * fast}


_FEEDBACK_1 = {"KF": "KF1", "TF": "TF1"}
_PID = {"KP": "kP", "KI": "kI", "KD": "kD", "TD": "Td"}
_GATE_CURVE = " ".join(f"GV{k} PGV{k}" for k in range(1, 6))
_AS_THEY_ARE = (
    "ESAC1A ESAC5A EXAC1 EXAC2 EXAC4 EXST1 IEEET1 SEXS GAST IEESGO TGOV1 ST2CUT "
    "WTARA1 WTDTA1 WTPTA1"
)
COUNTERPARTS = {name: Counterpart(name) for name in _AS_THEY_ARE.split()} | {
    "AC8B": Counterpart(
        "AC8B",
        {"KPR": "kP", "KIR": "kI", "KDR": "kD", "TDR": "Td"}
        | {"VPIDMAX": "VPMAX", "VPIDMIN": "VPMIN"},
        lost="VFEMAX VEMIN",
    ),
    "DC4B": Counterpart("AC8B", _PID, _dc4b, lost="KF TF VEMIN"),
    "ESAC4A": Counterpart("EXAC4"),
    "ESAC6A": Counterpart("ESAC1A", {}, _esac6a, "TK", lost="TB TC VFELIM KH VHMAX TH TJ"),
    "ESDC1A": Counterpart("ESDC1A", {"TF": "TF1"}),
    "ESDC2A": Counterpart("ESDC2A", {"TF": "TF1"}),
    "ESST1A": Counterpart("ESST1A", {"UEL": "UELc", "VOS": "VOSc"}),
    "ESST3A": Counterpart("ESST3A", convert=_on_system_base),
    "ESST4B": Counterpart("ESST4B", convert=_on_system_base),
    "EXAC1A": Counterpart("EXAC1"),
    "EXDC1": Counterpart("IEEEX1", _FEEDBACK_1),
    "EXDC2": Counterpart("EXDC2", _FEEDBACK_1),
    "EXPIC1": Counterpart(
        "ESST4B",
        convert=_expic1,
        converted="KA TA1 VR1 VR2 TA2",
        lost="TA3 TA4 KF TF1 TF2 EFDMAX EFDMIN KE TE E1 SE1 E2 SE2",
    ),
    "IEEET2": Counterpart("ESAC5A", convert=lambda parameters, size: {"TF3": 0.0}),
    "IEEET3": Counterpart("IEEET3", convert=_on_system_base),
    "IEEEVC": Counterpart("IEEEVC", convert=_on_system_base),
    "IEEEX1": Counterpart("IEEEX1", _FEEDBACK_1),
    "SCRX": Counterpart("SEXS", lost="CSWITCH RC_RFD"),
    "GGOV1": Counterpart(
        "TGOV1",
        convert=_ggov1,
        converted="RSELECT KPGOV KIGOV TACT KTURB WFNL TB TC TENG DM TRATE",
        lost="FSWITCH TPELEC MAXERR MINERR KDGOV TDGOV TFLOAD KPLOAD KILOAD LDREF ROPEN RCLOSE "
        "KIMW ASET KA TA DB TSA TSB RUP RDOWN",
    ),
    "HYGOV": Counterpart("HYGOV", {"RTEMP": "r"}, _hygov),
    "IEEEG1": Counterpart("IEEEG1", convert=_ieeeg1),
    "WSIEG1": Counterpart(
        "IEEEG1", convert=_ieeeg1, lost=f"DB1 ERR DB2 {_GATE_CURVE}", converted="IBLOCK"
    ),
    "IEEEST": Counterpart("IEEEST", convert=_ieeest),
    "REGCA1": Counterpart("REGCA1", convert=inverters.converter_parameters),
    "REECA1": Counterpart("REECA1", convert=inverters.electrical_parameters, converted="VBIAS"),
    "REECB1": Counterpart("REECB1", convert=inverters.electrical_parameters),
    "REPCA1": Counterpart("REPCA1", convert=inverters.plant_parameters),
    "WTTQA1": Counterpart("WTTQA1", lost="TRATE"),
}
COUNTERPARTS |= {name: COUNTERPARTS[model] for name, model in OTHER_NAMES.items()}
