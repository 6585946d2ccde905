"""What a run on a recording shows about the things that the filter was told."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from gridsweep.estimators.estimate import Estimate
from models.case import Case
from models.network.operating_point import OperatingPoint
from models.pmus.channels import PLANT_SIGNALS, Channels
from models.pmus.noise import ENOUGH_FRAMES, noise_levels
from models.uncertain.area import Area
from models.uncertain.observability import alike_machines, unseen_machines
from models.uncertain.transfers import Topology, Transfers
from numerics.arrays import Array, Indices, Mask
from textfiles.errors import first_few

_OVERLOADED = 1.3  # of a machine's rating, beyond any short-time overload
# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
_FAR = 3.0  # times, between two noise levels
_STEP_IN_VOLTAGE = 0.03  # pu
_STEP_IN_POWER = 0.08  # pu of the machine's rating
_OTHER_DISPATCH = 0.02  # pu of the machines' ratings
_BIASED = 0.6  # standard deviations, for a quarter of the PMUs
TO_LOCAL = "filter=local needs no network and no event, and is not misled by this."


class Remarks(NamedTuple):
    findings: list[str]
    warnings: list[str]


def _span(values: Array, style: str) -> str:
    low, high = format(values.min(), style), format(values.max(), style)
    return low if low == high else f"{low} to {high}"


def noise_found(levels: Array, channels: Channels) -> str:
    """Describe the channels' standard deviations."""
    by_kind = {"voltage": levels[channels.is_voltage], "current": levels[~channels.is_voltage]}
    spans = [f"{_span(found, '.2g')} pu in {kind}" for kind, found in by_kind.items() if len(found)]
    return f"noise found in the data: {', and '.join(spans)}"


def noise_unlike(estimates: Estimate, channels: Channels, stated: Array) -> list[str]:
    """Warn if the noise is far from the stated one, which is NaN for a channel that had none.

    Currents that are quieter than stated pass, since their default is on the safe side.
    """
    levels = noise_levels(channels.to_phasors(estimates.measurement[:ENOUGH_FRAMES]))
    warnings = []
    for name, key, chosen in (
        ("voltages", "pmu.noise_std", channels.is_voltage),
        ("currents", "pmu.current_noise_std", ~channels.is_voltage),
    ):
        found = np.sqrt(np.mean(levels[:, chosen] ** 2, axis=0))
        told = stated[chosen]
        known = np.isfinite(found / told)
        if not known.any():
            continue
        ratio = np.median((found / told)[known])
        if ratio > _FAR:
            effect = "too narrow"
        elif ratio < 1 / _FAR and name == "voltages":
            effect = "wider than need be, and NIS cannot show a poor fit"
        else:
            continue
        warnings.append(
            f"The {name}' noise is about {np.median(found[known]):.2g} pu, far from the "
            f"{np.median(told[known]):.2g} that the filter was told, so its bands are "
            f"{effect}. Set {key}, or make it auto."
        )
    return warnings


def loading(estimates: Estimate, channels: Channels, case: Case) -> Remarks:
    """Say how loaded the machines are, since at rest a wrong base fits as well as the right one."""
    phasors = channels.to_phasors(estimates.measurement[:ENOUGH_FRAMES])
    voltage, current = channels.at_terminals(phasors)
    pmus = [*channels.terminals()]
    powers = np.ma.median(np.ma.masked_invalid(abs(voltage * current)), axis=0).filled(np.nan)
    shares = powers * case.base_mva / [case.machines[pmu].mva for pmu in pmus]
    if np.isnan(shares).all():
        return Remarks([], [])
    finding = (
        f"with per-unit data taken to be on {case.base_mva:g} MVA (system.base_mva), at "
        f"{case.frequency:g} Hz (system.frequency), the load on the machines is "
        f"{_span(shares[np.isfinite(shares)], '.0%')} of their mva"
    )
    over = [case.sites[pmu] for pmu, share in zip(pmus, shares, strict=True) if share > _OVERLOADED]
    warning = (
        f"The load is far above the machine's mva at bus {first_few(over)}. If system.base_mva "
        "or the table's mva is wrong, the angles are too, however good the fit."
    )
    return Remarks([finding], [warning] if over else [])


def restarts(starts: Indices, failures: Indices, sites: list[str]) -> Remarks:
    """Name the machines whose filter never started, or had to start again."""

    def named(counts: Indices) -> str:
        return first_few(f"{site} ({n})" for site, n in zip(sites, counts, strict=True) if n > 0)

    remarks = Remarks([], [])
    if never := first_few(site for site, count in zip(sites, starts, strict=True) if not count):
        remarks.warnings.append(
            f"Nothing was estimated at bus {never}, for want of a frame with both a voltage and a "
            "current."
        )
    if after_gaps := named(starts - failures - 1):
        remarks.findings.append(
            f"started again after a gap that it could not bridge at bus {after_gaps}"
        )
    if failed := named(failures):
        remarks.warnings.append(f"The filter failed, and started again, at bus {failed}")
    return remarks


def blind_spots(area: Area, point: OperatingPoint, noise: Array) -> list[str]:
    """Name the machines that the PMUs, with that noise by channel, leave to the model."""
    transfers = Transfers(area, point, np.zeros(0, np.int64), Topology())
    sites = [area.whole.sites[machine] for machine in area.machines]
    notes = []
    if groups := alike_machines(transfers, noise):
        named = (" and ".join(sites[machine] for machine in group) for group in groups)
        notes.append(
            f"the PMUs cannot tell apart the machines at bus {first_few(named, 12, '; ')}, so "
            "only their dynamics part them, and their bands are wider"
        )
    if unseen := unseen_machines(transfers, noise):
        notes.append(
            f"the PMUs hardly see the machines at bus {first_few(sites[m] for m in unseen)}"
        )
    return notes


def reference_kept(angle: float) -> str:
    """Describe the angle, in rad, between the data's reference and the case's."""
    degrees = f"{round(np.degrees(angle)):+d} degrees"
    return f"angles keep the recording's reference, about {degrees} from the case's"


def unknown_switching(
    time: Array, estimates: Estimate, channels: Channels, case: Case
) -> list[str]:
    """Warn of steps in the phasors, of which a filter that is told its event knows nothing."""
    phasors = channels.to_phasors(estimates.measurement)
    voltage, current = channels.at_terminals(phasors)
    pmus = channels.terminals()
    machines = [case.machines[pmu] for pmu in pmus]
    ratings = np.array([max(m.mva / case.base_mva, abs(m.p)) for m in machines])
    voltages = phasors[:, channels.is_voltage]
    powers = voltage * current.conj() / ratings
    steps = np.hstack([_steps(abs(voltages), _STEP_IN_VOLTAGE), _steps(powers, _STEP_IN_POWER)])
    if not len(frames := np.flatnonzero(steps.any(axis=1))):
        return []
    sites = [channel.site(case) for channel in channels.members if channel.quantity == "voltage"]
    sites += [case.sites[pmu] for pmu in pmus]
    return [
        f"At {time[frames[0]]:.3f} s the phasors step, first at bus "
        f"{sites[int(steps[frames[0]].argmax())]}: a fault, a trip or "
        "a switching that the grid-wide model does not know of. Its bands are void from there "
        "on. With event.branch=auto it looks for events itself. If this one is the clearing, move "
        f"recording.cleared_at to the last such step, at {time[frames[-1]]:.3f} s. " + TO_LOCAL
    ]


def other_grid(estimates: Estimate, channels: Channels, mismatch: float = 0.0) -> list[str]:
    """Warn of signs that the grid was not the one in a grid-wide filter's model."""
    if (bias := _bias(estimates, channels)) > _BIASED:
        sign = f"The innovations are biased, by {bias:.2g} of their standard deviations"
    elif mismatch > _OTHER_DISPATCH:
        sign = f"The first currents are {mismatch:.0%} of the machines' ratings from the case's"
    else:
        return []
    return [
        f"{sign}, so the grid is not the one in the model: a generator or a line has tripped, "
        "or the case's loads, dispatch or parameters are not those of the day. The bands are "
        "void, above all for machines without a PMU. " + TO_LOCAL
    ]


def lost_synchronism(time: Array, angles: Array, case: Case) -> list[str]:
    """Warn if estimated angles, (frame, machine), slip a whole turn, which no phasor shows."""
    moved = angles - angles[:1]
    with np.errstate(invalid="ignore"):
        slipped = abs(moved - np.median(moved, axis=1, keepdims=True)) > 2 * np.pi
    if not slipped.any():
        return []
    sites = first_few([case.sites[k] for k in np.flatnonzero(slipped.any(axis=0))])
    return [
        f"By {time[slipped.any(axis=1).argmax()]:.2f} s, machines slip a whole turn against the "
        f"rest, at {sites}. Either they lost synchronism, or the filter lost track and their bands "
        "are void. To tell which, compare with filter=local."
    ]


def reversed_field(time: Array, eq_prime: Array, sites: list[str]) -> list[str]:
    """Warn of a negative e'_q: a rotor half a turn off, with its fluxes negated, fits as well."""
    if not (negative := eq_prime < 0).any():
        return []
    at = first_few([sites[k] for k in np.flatnonzero(negative.any(axis=0))])
    return [
        f"By {time[negative.any(axis=1).argmax()]:.2f} s, the estimated e_q' is negative at {at}. "
        "Unless a machine has slipped a pole, the filter has lost it: its angle may be half a turn "
        "off, however good the fit and narrow its band. " + TO_LOCAL
    ]


def _steps(values: np.ndarray, least: float) -> Mask:
    """Find where (frame, pmu) moves in two frames by far more than just before and after."""
    found = np.zeros(values.shape, bool)
    for is_step, series in zip(found.T, values.T, strict=True):
        known = np.flatnonzero(np.isfinite(series))
        if len(known) < 12:
            continue
        # The median takes out lone outliers, and keeps a step.
        smooth = median_filter(series[known].real, 3) + 1j * median_filter(series[known].imag, 3)
        changes = abs(smooth[2:] - smooth[:-2])
        here = changes[2:-2]
        beside = np.maximum(changes[:-4], changes[4:])
        is_unbroken = known[6:] - known[:-6] <= 8
        # Some 8 standard deviations of noise, which an hour of many PMUs does not reach.
        noise = (7 if np.iscomplexobj(series) else 12) * np.median(changes)
        is_step[known[4:-2]] = is_unbroken & (here > max(least, noise)) & (here > 4 * beside)
    return found


def _bias(estimates: Estimate, channels: Channels) -> float:
    """Return the upper quartile, over the PMUs, of the mean innovation in standard deviations.

    The mean is taken on axes that turn with the PMU's voltage.
    """
    places = [(channel.bus, channel.machine) for channel in channels.members]
    voltages = {place: k for k, place in enumerate(places) if channels.is_voltage[k]}
    voltage_of = np.array([voltages.get(place, -1) for place in places])
    voltage = channels.to_phasors(estimates.measurement)[:, voltage_of]
    with np.errstate(invalid="ignore", divide="ignore"):
        variances = estimates.innovation_variance[:, channels.rows].mean(axis=1)
        turned = channels.to_phasors(estimates.innovation)
        turned *= abs(voltage) / voltage / np.sqrt(variances)
        counts = np.isfinite(turned).sum(axis=0)
        by_chance = 6 / counts
        squares = abs(np.nansum(turned, axis=0) / counts) ** 2 - by_chance
    sizes = np.sqrt(np.maximum(np.nan_to_num(squares, neginf=0), 0))
    return float(np.percentile([sizes[voltage_of == k].max() for k in voltages.values()], 75))


def plant_signals(innovations: Array, sites: list[str]) -> Remarks:
    """Name the signals that were used, and those that the terminals contradict.

    `innovations` are (frame, kind, machine), in standard deviations.
    """
    used, unlike = [], []
    for kind, machine in np.argwhere(np.isfinite(innovations).any(axis=0)).tolist():
        name = f"{sites[machine]}_{PLANT_SIGNALS[kind]}"
        used.append(name)
        if np.nanmedian(abs(innovations[:, kind, machine])) > _FAR:
            unlike.append(name)
    finding = f"also measured: {first_few(used)}"
    warning = (
        f"The terminals contradict the measured {first_few(unlike)}, so its base or the machine's "
        "figures are wrong, and with those the angle may be too."
    )
    return Remarks([finding] if used else [], [warning] if unlike else [])
