"""What cannot be right in a recording, named for what it is."""

import numpy as np

from gridsweep.recordings.assembly import Assembly
from gridsweep.recordings.channel_map import ChannelMap
from gridsweep.recordings.frequency import REMEDY, check_nominal
from models.case import Case
from models.network.admittances import Network
from models.network.power_flow import is_flat, listed_voltages
from models.pmus.channels import Channels, network_phasors
from numerics.arrays import Array, Complex
from textfiles.errors import InputError, first_few

ENOUGH_FRAMES = 30  # to judge the current's direction
_FLOW_OF_NOTE = 0.5  # pu
LOWEST_VOLTAGE = 0.62  # pu at a running machine; above the 0.58 of a line-to-neutral mistake


def check_columns(assembly: Assembly, values: Array, case: Case) -> None:
    """Units and the order of phases, from (frame, channel) in per unit and radians."""
    channels = assembly.binding.signals
    for column, channel in enumerate(channels):
        if channel.part == "a" and not channel.is_frequency:
            _check_angle(values[:, column], channel.place)
    some = values[:: len(values) // 2000 + 1]
    positive, negative = (_typical(assembly.measured(some, sequence)) for sequence in (1, -1))
    owned = reversed([*zip(assembly.owners.tolist(), channels, strict=True)])
    firsts = {(owner, c.phasor): c for owner, c in owned if c.part in "mr"}
    ratings = [max(m.mva / case.base_mva, abs(m.p), 1) for m in case.units]
    for key, size, other in zip(assembly.phasors, positive, negative, strict=True):
        machine = assembly.sites[key[0]].machine
        place = firsts[key].place
        if other > 2 * size:
            raise InputError(
                f"{place}: the three phases are in reverse order; swap b and c in the channel map"
            )
        if size == size:
            _check_size(size, key[1], max(ratings) if machine is None else ratings[machine], place)


def _typical(phasors: Complex) -> Array:
    sizes = (abs(column[np.isfinite(column)]) for column in phasors.T)
    return np.array([np.median(size) if len(size) else np.nan for size in sizes])


def _check_angle(radians: Array, place: str) -> None:
    steps = np.diff(radians[np.isfinite(radians)])
    turned = abs(np.angle(np.exp(1j * steps)))
    if len(steps) > 10 and np.nanmax(abs(radians)) > 2 * np.pi and np.median(turned) > 0.5:
        raise InputError(f"{place}: the angle jumps at random from frame to frame; check its unit")
    if len(steps) and _wraps_as_radians(np.degrees(radians[np.isfinite(radians)])):
        raise InputError(
            f"{place}: the angle wraps as radians do, but is read as degrees; give its unit in a "
            "channel map"
        )


def _wraps_as_radians(written: Array) -> bool:
    """Say whether an angle keeps to 2 pi, and steps across all of it, far beyond its noise."""
    steps = abs(np.diff(written))
    one_turn = any(abs(written - middle).max() < np.pi + 1e-3 for middle in (0, np.pi))
    return bool(one_turn and steps.max() > 2 * np.pi - 0.3 and np.median(steps) < 0.3)


def _check_size(typical: float, kind: str, rating: float, place: str) -> None:
    if kind == "v" and not LOWEST_VOLTAGE < typical < 1.45:
        basis = 0.45 < typical < 2
        hint = (
            "is it line to line or line to neutral?" if basis else "give its unit in a channel map"
        )
        raise InputError(f"{place}: a voltage of {typical:,.6g} pu cannot be right; {hint}")
    if kind != "v" and typical > 30 * rating:
        raise InputError(
            f"{place}: a {'current' if kind == 'i' else 'power'} of {typical:,.6g} pu cannot be "
            "right; give its unit in a channel map"
        )


def check_directions(assembly: Assembly, phasors: Complex, case: Case, place: str) -> list[str]:
    """Refuse a current that is reversed or of another phase; return the warnings that are left."""
    drawing = {
        case.find_machine(site, "the channel map's draws_power")
        for site in assembly.binding.mapping.draws_power
    }
    some = phasors[:: len(phasors) // 2000 + 1]
    count = len(assembly.pmus)
    powers = some[:, :count] * some[:, count : 2 * count].conj()
    warnings = []
    for pmu, power in zip(assembly.pmus, powers.T, strict=True):
        machine = case.machines[pmu]
        known = power[np.isfinite(power) & (power != 0)]
        rating = machine.mva / case.base_mva
        scheduled = complex(machine.p, machine.q)
        if (
            pmu in drawing
            or len(known) <= ENOUGH_FRAMES
            or np.median(abs(known)) < min(0.1, 0.05 * rating)
        ):
            continue
        if case.branches and machine.p <= 0.1:  # a condenser or a pump may be at any angle
            continue
        steady = np.mean(known / abs(known))
        turn = np.degrees(np.angle(steady * (scheduled.conjugate() or 1)))
        where = f"{place}: the machine at bus {case.sites[pmu]}"
        if np.percentile(known.real, 90) < -0.1 * min(machine.p or np.inf, np.median(abs(known))):
            if abs(turn) < 150:
                raise InputError(
                    f"{where} has its voltage and current about 120 degrees apart; are they of "
                    "different phases? If it does draw power, list it under draws_power in "
                    "a channel map"
                )
            raise InputError(
                f"{where} draws power throughout; if currents flow into the machines, set "
                "current_direction: in in a channel map, or if it is a motor, list it "
                "under draws_power"
            )
        if scheduled and abs(turn) > 45 and abs(steady) > 0.9:
            warnings.append(
                f"at bus {case.sites[pmu]} the current is {abs(turn):.0f} degrees from where the "
                "case has it; 60 is a reversed current of another phase, and 120 another phase"
            )
    return warnings + _reversed_branches(assembly.channels, some, case)


def _reversed_branches(channels: Channels, phasors: Complex, case: Case) -> list[str]:
    """Warn of currents opposite to the case's. It is no error, since a flow may have turned."""
    on_branches = [k for k, c in enumerate(channels.members) if c.branch is not None]
    if not on_branches or is_flat(case):
        return []
    listed = listed_voltages(case)
    members = [channels.members[k] for k in on_branches]
    currents = network_phasors(case, Network.of(case), members, listed[None])[0]
    voltages = {c.bus: k for k, c in enumerate(channels.members) if c.quantity == "voltage"}
    names = []
    for k, channel, current in zip(on_branches, members, currents, strict=True):
        if channel.bus not in voltages or abs(current) < _FLOW_OF_NOTE:
            continue
        recorded = phasors[:, k]
        voltage = phasors[:, voltages[channel.bus]]
        known = np.isfinite(recorded) & np.isfinite(voltage) & (voltage != 0)
        shares = recorded[known] / voltage[known] * listed[case.bus_index[channel.bus]] / current
        if len(shares) > ENOUGH_FRAMES and np.median(abs(shares + 1)) < 0.5:
            names.append(channel.site(case))
    warning = f"the current of {first_few(names)} is about the opposite of the case's; it must be"
    return [f"{warning} that which leaves the first bus"] if names else []


def nominal_frequency(
    stated: set[float], mapping: ChannelMap, case: Case, place: str
) -> float | None:
    """What the source or its map states, once that is known not to contradict the case."""
    if mapping.nominal_frequency:
        stated = {mapping.nominal_frequency}
    if len(stated) > 1:
        listed = " and ".join(f"{frequency:g}" for frequency in sorted(stated))
        raise InputError(f"{place}: its PMUs state nominal frequencies of {listed} Hz; {REMEDY}")
    for frequency in stated:
        check_nominal(frequency, case, place)
        return frequency
    return None
