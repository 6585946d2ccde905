"""Typical figures for every controller's model."""

from dataclasses import replace

from models import load_case
from models.case import Controller
from models.readers.dyr_constants import CONSTANTS

_SATURATION = "2.8 0.08 3.7 0.3"
_DC = f"0.02 40 0.05 1 0.5 6 -6 1 0.5 0.06 1 0 {_SATURATION}"
_AC = f"0.02 1 1 200 0.05 9 -9 0.8 0.03 1 0.2 0.4 1 {_SATURATION}"
_STEAM = "0 0 20 0.2 0.1 0.2 0.3 -0.3 1 0 0.3 0.3 0 7 0.4 0 0.5 0.3 0 0 0 0"
SAMPLES = dict.fromkeys(("IEEEX1", "EXDC1", "EXDC2", "ESDC1A", "ESDC2A"), _DC) | {
    "IEEET1": f"0.02 40 0.05 6 -6 1 0.5 0.06 1 0 {_SATURATION}",
    "EXAC1": _AC,
    "ESAC1A": f"{_AC} 8 -8",
    "SEXS": "0.1 10 100 0.05 -4 5",
    "SCRX": "0.1 10 100 0.05 -4 5 0 10",
    "EXST1": "0.02 9 -9 1 8 200 0 6 -5 0.04 0.01 1",
    "ESST1A": "1 1 0.02 9 -9 1 8 0 0 200 0.02 9 -9 6 -5 0.04 0.01 1 4 4",
    "ESST3A": "0.02 0.3 -0.2 8 1 5 20 0 99 -99 1 3.67 0.435 6.48 0.01 0.0098 4.86 3.33 0.4 99 0",
    "ESST4B": "0.02 4 4 1 -0.9 0.02 1 0 1 -0.9 0 6.5 0 8 0.08 0 0",
    "TGOV1": "0.05 0.4 1.2 0 2 6 0.1",
    "GAST": "0.05 0.4 0.1 3 1 2 1.1 0 0.1",
    "HYGOV": "0.05 0.4 5 0.05 0.5 0.17 1 0 1.2 1.2 0.5 0.08",
    "IEEEG1": _STEAM,
    "WSIEG1": f"{_STEAM} 0 0 0 0 0 0 0 0 0 0 0 0 0 0",
    "GGOV1": "1 1 0.04 1 0.05 -0.05 10 2 0 1 1 0.15 0.5 1.5 0.2 0.1 0 0 3 2 0.67 1.1 0 0.1 -0.1 "
    "0.002 0.01 10 0.1 0 0 4 5 99 -99",
    "IEEEST": "1 0 0.06 0.001 0 0 0 0 0.2 0.05 0.2 0.05 5 5 10 0.1 -0.1 0 0",
    "ST2CUT": "1 0 3 0 10 -0.1 0.03 0.03 5 5 0.3 0.05 0 0 0 0 0.05 -0.05 0 0",
    "PSS2A": "1 0 3 0 5 1 2 2 0 2 0 2 0.2 1 0.5 0.1 10 0.15 0.03 0.15 0.03 1 -1",
}


def record(model, figures, **changes):
    stated = dict(zip(CONSTANTS[model], map(float, figures.split()), strict=True)) | changes
    return Controller(
        machine=2, model=model, figures=tuple(p for p in stated.items() if p[0] != "_")
    )


def with_controllers(first, *others, **changes):
    """Kundur, with these at its second machine alone, and changes to the first."""
    records = record(first, SAMPLES[first], **changes), *(record(m, SAMPLES[m]) for m in others)
    return replace(load_case("kundur"), controllers=records)
