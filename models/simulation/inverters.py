"""A case's inverters, at rest in its power flow and ready for `inverter_kernel`."""

from dataclasses import replace

import numpy as np

from models import model_kinds
from models.case import Inverter
from models.controllers.blocks import Unsupported
from models.controllers.notes import located
from models.inverters import unit
from models.inverters.remote import RemotePlaces, remote_places
from models.inverters.rest import Terminals, inverters_at_rest, why_lacking
from models.network.admittances import Network
from models.network.operating_point import OperatingPoint
from models.network.power_flow import unscheduled_power
from models.pmus.channels import network_phasors
from models.simulation import inverter_kernel as kernel
from numerics.arrays import Complex
from numerics.products import in_blocks, padded_size


class GridInverters:
    """The inverters that can be simulated. Any other stays an admittance, as a load does.

    Attributes:
        terminals: their buses' indices.
        admittances: of the coupling of each that forms the grid, on the system base.
        remote_places: by a unit's index, what it senses elsewhere.
        tables: their constants, and their rows at rest.
        notes: on all that is not simulated as the case has it.
    """

    def __init__(self, point: OperatingPoint) -> None:
        self._case = case = point.case
        self._remarks: dict[str, list[Inverter]] = {}
        self.units: list[Inverter] = [*filter(None, map(self._usable, case.inverters))]
        self.terminals = np.array([case.bus_index[u.bus] for u in self.units], np.int64)
        self.bases = np.array([u.mva / case.base_mva for u in self.units])
        self.forms_grid = np.array([u.forms_grid for u in self.units], bool)
        couplings = [1 / complex(u.r, u.x) if u.forms_grid else 0j for u in self.units]
        self.admittances = self.bases * np.array(couplings, complex)
        places = enumerate(remote_places(case, u) for u in self.units)
        self.remote_places: dict[int, RemotePlaces] = {k: found for k, found in places if found}

        extra = unscheduled_power(case, point.voltage)[self.terminals]
        pairs = zip(self.units, extra, strict=True)
        self._powers = np.array(
            [complex(u.p + u.p_share * e.real, u.q + u.q_share * e.imag) for u, e in pairs], complex
        )
        self._voltages = point.voltage[self.terminals]
        self._rest = self._terminals_at_rest(point)
        self.tables = inverters_at_rest(self.units, self._rest)
        self.notes = [located(what, units) for what, units in self._remarks.items()]
        self.notes += self.tables.notes(self.units)

    def for_kernel(self) -> kernel.Inverters:
        """Return arrays at rest. Spare lanes repeat the last inverter."""
        count = len(self.units)
        columns = np.minimum(np.arange(padded_size(count)), count - 1)
        constants = in_blocks(self.tables.constants[:, columns])
        rows = in_blocks(self.tables.rows[:, columns])
        followed = rows[:, unit.VOLTAGE : unit.VOLTAGE + 2].copy()
        synchronous = 2 * np.pi * self._case.frequency
        last = self._rest.regulated_voltage.copy()
        return kernel.Inverters(constants, rows, followed, last, self.bases, synchronous)

    def first_injections(self) -> Complex:
        return np.asarray(self._rest.current * self.bases + self.admittances * self._voltages)

    def taken_out_of(self, network: Network) -> Network:
        """Put their couplings in the place of the admittances that stood for their output."""
        shunts = network.shunts.copy()
        stand_ins = -self._powers.conj() / abs(self._voltages) ** 2
        np.add.at(shunts, self.terminals, self.admittances - stand_ins)
        return replace(network, shunts=shunts)

    def remote(self, network: Network, to_buses: Complex, first_node: int) -> kernel.Remote:
        """Find what they sense elsewhere, given the buses' voltages for each node's injection."""
        transfers = np.zeros((len(self.remote_places), unit.REMOTE, to_buses.shape[1]), complex)
        whole = Network.of(self._case)
        for rows, (k, places) in zip(transfers, self.remote_places.items(), strict=True):
            rows[:2] = network_phasors(self._case, whole, places[:2], to_buses.T).T
            if (current := places.branch_current) is None:
                rows[2] = -self.admittances[k] * to_buses[self.terminals[k]]
                rows[2, first_node + k] += 1
            elif _is_in(network, whole, current.branch):
                rows[2] = network_phasors(self._case, whole, [current], to_buses.T)[:, 0]
            rows[2] /= self.bases[k]
        return kernel.Remote(np.array([*self.remote_places], np.int64), transfers)

    def _usable(self, inverter: Inverter) -> Inverter | None:
        """Return it without the controls that cannot be simulated; None if its converter cannot."""
        reasons = {control.kind: why_lacking(inverter, control) for control in inverter.controls}
        try:
            remote_places(self._case, inverter)
        except Unsupported as cause:
            reasons[model_kinds.PLANT_CONTROL] = str(cause)
        for control in inverter.controls:
            if reason := reasons[control.kind]:
                is_converter = control.kind == model_kinds.CONVERTER
                stand_in = "an admittance" if is_converter else "nothing"
                what = f"{stand_in} stands in for {control.model}, since {reason}"
                self._remarks.setdefault(what, []).append(inverter)
        if reasons[model_kinds.CONVERTER]:
            return None
        return replace(
            inverter, controls=tuple(c for c in inverter.controls if not reasons[c.kind])
        )

    def _terminals_at_rest(self, point: OperatingPoint) -> Terminals:
        current = (self._powers / self._voltages).conj() / self.bases
        sensed = np.array([self._voltages, self._voltages, current])
        for k, places in self.remote_places.items():
            channels = [*filter(None, places)]
            found = network_phasors(self._case, point.network, channels, point.voltage[None])[0]
            sensed[: len(found), k] = found / [1, 1, self.bases[k]][: len(found)]
        return Terminals._make([self._voltages, current, *sensed, np.zeros(len(current))])


def _is_in(network: Network, whole: Network, branch: int | None) -> bool:
    """Say whether one of the `whole` network's branches is in service in a part of it."""
    same_ends = (network.ends == whole.ends[branch]).all(axis=1)
    return bool((network.two_ports[same_ends] == whole.two_ports[branch]).all(axis=(1, 2)).any())
