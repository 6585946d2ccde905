"""ANDES's inverter plants, made to take a DYR file's parameters as PSS/E means them.

ANDES works on the system base, and converts only some parameters to it. Its REPCA1 senses nothing
unless a branch is named, and its limits bound the changes of its outputs and not the outputs.
"""

from typing import Any

import numpy as np

from models import model_kinds as kinds
from models.case import Case, Inverter
from models.inverters.electrical_control import table_points
from models.inverters.plant_control import FREQUENCY_FILTER
from models.inverters.remote import remote_places
from models.network.admittances import Network
from models.pmus.channels import network_phasors
from numerics.arrays import Complex

Parameters = dict[str, float]

_NO_LIMIT = 999.0
_NOT_ZERO = 1e-9  # ANDES would put its default in the place of a zero
_ANGLE_FILTER = 0.004  # seconds; ANDES's meter has two lags, which add up to `FREQUENCY_FILTER`


def _times(f: Parameters, names: str, factor: float) -> Parameters:
    return {name: f[name] * factor for name in names.split() if name in f}


def converter_parameters(f: Parameters, size: float) -> Parameters:
    return _times(f, "RRPWR LVPL1 KHV", size)


def electrical_parameters(f: Parameters, size: float) -> Parameters:
    parameters = _times(f, "KQV IQH1 IQL1 IQFRZ KVP KVI", size) | _times(f, "KQP KQI", 1 / size)
    if "VBIAS" in f:
        parameters |= {"Vref1": f["VBIAS"] or _NOT_ZERO} | _table(f, "P") | _table(f, "Q")
    return parameters


def _table(f: Parameters, axis: str) -> Parameters:
    """Fill a table of voltages and currents up to four points, whose voltages all rise."""
    points = table_points(f, axis) or [(0.0, _NO_LIMIT)]
    while len(points) < 4:
        points.append((points[-1][0] + 1, points[-1][1]))
    return {
        f"{name}{axis}{k}": value
        for k, point in enumerate(points, 1)
        for name, value in zip("VI", point, strict=True)
    }


def plant_parameters(f: Parameters, size: float) -> Parameters:
    """`PlantControls.start` sets the rest."""
    no_limits = {"QMAX": _NO_LIMIT, "QMIN": -_NO_LIMIT, "PMAX": _NO_LIMIT, "PMIN": -_NO_LIMIT}
    parameters = _times(f, "RC XC KC", 1 / size) | _times(f, "FEMAX FEMIN DDN DUP", size)
    return parameters | no_limits | _times(f, "DBD1 DBD2 EMAX EMIN", 1 if f["REFFLAG"] else size)


class PlantControls:
    """The REPCA1 devices of a system that is not yet set up, with their inverters in order."""

    def __init__(self, system: Any, case: Case, inverters: list[Inverter]) -> None:
        self._system = system
        self._case = case
        self._inverters = inverters
        self._network = Network.of(case)
        self._places = [remote_places(case, inverter) for inverter in inverters]
        model = system.REPCA1
        for k, (inverter, places) in enumerate(zip(inverters, self._places, strict=True)):
            bus = places.regulated_voltage.bus if places else inverter.bus
            lags = {"Tf": _ANGLE_FILTER, "Tw": FREQUENCY_FILTER - _ANGLE_FILTER}
            model.busf.v[k] = system.add("BusFreq", bus=bus, **lags)
        model.calls.s["Iline"] = lambda *_: self._branches()[1]
        model.calls.s["Pline"] = lambda *_: self._powers().real
        model.calls.s["Qline"] = lambda *_: self._powers().imag

    def start(self) -> None:
        """Scale the reactive gains, and put the limits about the rest that ANDES has found."""
        model = self._system.REPCA1
        for k, inverter in enumerate(self._inverters):
            stated = {control.kind: dict(control.figures) for control in inverter.controls}
            plant, electrical = stated[kinds.PLANT_CONTROL], stated[kinds.ELECTRICAL_CONTROL]
            size = inverter.mva / self._case.base_mva
            power, voltage = self._terminals(k)
            # What it hands on is a voltage with these flags, and else a reactive power.
            gives_voltage = electrical["QFLAG"] and not electrical["VFLAG"]
            scale = 1.0 if gives_voltage else size
            reactive = abs(voltage) - electrical.get("VBIAS", 0) if gives_voltage else power.imag
            for gain in (model.Kp, model.Ki):
                gain.v[k] *= scale / (1.0 if plant["REFFLAG"] else size)
            model.Qmax.v[k] = max(plant["QMAX"] * scale - reactive, 0)
            model.Qmin.v[k] = min(plant["QMIN"] * scale - reactive, 0)
            model.Pmax.v[k] = max(plant["PMAX"] * size - power.real, 0)
            model.Pmin.v[k] = min(plant["PMIN"] * size - power.real, 0)

    def _bus_voltages(self) -> Complex:
        buses = self._system.Bus
        return np.asarray(buses.v.v * np.exp(1j * buses.a.v))

    def _terminals(self, k: int) -> tuple[complex, complex]:
        """Return one's power and voltage."""
        converters = self._system.REGCA1
        row = converters.idx2uid(self._system.REPCA1.reg.v[k])
        power = complex(converters.Pe.v[row], converters.Qe.v[row])
        return power, converters.v.v[row] * np.exp(1j * converters.a.v[row])

    def _branches(self) -> tuple[Complex, Complex]:
        """Return the voltage and the current of each one's branch, or else of its terminals."""
        converters = self._system.REGCA1
        rows = converters.idx2uid(self._system.REPCA1.reg.v)
        voltage = (converters.v.v * np.exp(1j * converters.a.v))[rows]
        current = np.conj((converters.Pe.v + 1j * converters.Qe.v)[rows] / voltage)
        for k, places in enumerate(self._places):
            if places and places.branch_current:
                channels = [places.branch_voltage, places.branch_current]
                buses = self._bus_voltages()[None]
                voltage[k], current[k] = network_phasors(
                    self._case, self._network, channels, buses
                )[0]
        return voltage, current

    def _powers(self) -> Complex:
        voltage, current = self._branches()
        return np.asarray(voltage * current.conj())
