"""Typical figures for the inverters' models."""

from models.case import Controller, Inverter
from models.readers.dyr_constants import CONSTANTS

_DIP = "0.88 1.2 0.03 -0.05 0.05 2 1.1 -1.1 0"
_REACTIVE = "0.05 0.44 -0.44 1.1 0.9 0.1 0.4 1 15"
_ACTIVE = "0.04 99 -99 1 0 1.1 0.05"
SAMPLES = {
    "REGCA1": "1 0.02 5 0.9 0.4 1.22 1.2 0.8 0.4 -1.3 0.02 0.7 99 -99 0.7",
    "REECB1": f"0 0 1 0 0 {_DIP} {_REACTIVE} {_ACTIVE}",
    "REECA1": f"0 0 1 0 0 0 {_DIP} 0 0 0 {_REACTIVE} 0 {_ACTIVE} "
    "0.1 0.6 0.5 1 0.9 1.1 1.2 1.1 0.2 0.2 0.5 0.7 0.8 1.1 1.2 1.1",
    "REPCA1": "0 0 0 0 0 1 1 0.05 2 3 0 0.15 0.7 0 0 0.03 0.1 -0.1 0 0 0.44 -0.44 0.3 0.5 0.1 "
    "-0.0003 0.0003 9 -9 1 0 0.15 20 20",
    "REGFMA1": "1 1 0.01 0.01 0.01 2 1.15 0 0.9 0 0.44 -0.44 0.01 0.05 0.01 0.1 3 20 0 5.86",
}


def inverter(models, **fields):
    """`models` has each one's changes to its sample."""
    fields = {"number": 9, "bus": 1, "mva": 100.0, "x": 0.15} | fields
    controls = []
    for model, changes in models.items():
        stated = dict(zip(CONSTANTS[model], map(float, SAMPLES[model].split()), strict=True))
        assert changes.keys() <= stated.keys()
        figures = tuple(pair for pair in (stated | changes).items() if pair[0] != "_")
        controls.append(Controller(machine=fields["number"], model=model, figures=figures))
    return Inverter(controls=tuple(controls), **fields)


def dyr_text(bus, unit, models):
    """The same as DYR records."""
    lines = []
    for model, changes in models.items():
        stated = dict(zip(CONSTANTS[model], SAMPLES[model].split(), strict=True)) | changes
        lines.append(f"{bus} '{model}' {unit} {' '.join(map(str, stated.values()))} /\n")
    return "".join(lines)


def following(control="REECB1", plant=None, **changes):
    return {"REGCA1": {}, control: changes} | ({} if plant is None else {"REPCA1": plant})


# Every way of controlling the reactive power, each priority, and each kind of ride-through.
VARIANTS = {
    "constant Q": following(),
    "power factor": following(PFFLAG=1),
    "local voltage": following(VFLAG=0, QFLAG=1),
    "local Q and voltage, with P first": following(QFLAG=1, PQFLAG=1),
    "plant voltage": following(plant={}),
    "plant Q": following(plant={"REFFLAG": 0, "KP": 0.5}, QFLAG=1),
    "line drop": following(plant={"VCFLAG": 1, "XC": 0.05, "RC": 0.01}),
    "wind": following("REECA1", {}),
    "wind with holds": following("REECA1", {}, THLD=0.2, IQFRZ=0.1, THLD2=0.15, DPMAX=0.5),
    "wind that goes on injecting": following("REECA1", THLD=-0.2, QFLAG=1, PQFLAG=1),
}
