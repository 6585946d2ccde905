"""What a run on a recording shows about the things that the filter was told."""

import numpy as np
from scipy.ndimage import median_filter

from models.case import Case
from models.channels import PLANT_SIGNALS, Channels
from models.network import Complex
from models.operating_point import Array, OperatingPoint
from models.pmu_noise import noise_levels
from models.uncertain.area import Area
from models.uncertain.observability import alike_machines, unseen_machines
from models.uncertain.transfers import Topology, Transfers
from pipeline.estimators.base import Estimate
from textfiles.errors import first_few

_MOST_FRAMES = 20_000  # for noise levels, which need no more
_OVERLOADED = 1.3  # of a machine's rating, beyond any short-time overload
# These were set by trial; see "How the defaults were chosen" in docs/filters.md.
_FAR = 3.0  # times, between two noise levels
_STEP_IN_VOLTAGE, _STEP_IN_POWER = 0.03, 0.08  # pu, and pu of the machine's rating
_OTHER_DISPATCH = 0.02  # pu of the machines' ratings
_BIASED = 0.6  # standard deviations, for a quarter of the PMUs
TO_LOCAL = "filter=local needs no network and no event, and is not misled by this."


def _at_terminals(rows: Array, channels: Channels) -> tuple[Complex, Complex]:
    """The voltages and currents, (frame, machine), of the machines that have any channel."""
    phasors = np.column_stack([channels.to_phasors(rows), np.full(len(rows), np.nan)])
    voltages, currents = np.array([*channels.terminals().values()], int).reshape(-1, 2).T
    return phasors[:, voltages], phasors[:, currents]


def _span(values: Array, style: str) -> str:
    low, high = format(values.min(), style), format(values.max(), style)
    return low if low == high else f"{low} to {high}"


def noise_found(levels: Array, channels: Channels) -> str:
    kinds = {"voltage": levels[channels.is_voltage], "current": levels[~channels.is_voltage]}
    spans = [f"{_span(own, '.2g')} pu in {name}" for name, own in kinds.items() if len(own)]
    return f"noise found in the data: {', and '.join(spans)}"


def noise_unlike(estimates: Estimate, channels: Channels, stated: Array) -> list[str]:
    """Currents that are quieter than stated pass, since their default is on the safe side."""
    warnings, levels = [], noise_levels(channels.to_phasors(estimates.measurement[:_MOST_FRAMES]))
    for name, key, chosen in (
        ("voltages", "pmu.noise_std", channels.is_voltage),
        ("currents", "pmu.current_noise_std", ~channels.is_voltage),
    ):
        found, told = np.sqrt(np.mean(levels[:, chosen] ** 2, axis=0)), stated[chosen]
        if not (known := np.isfinite(found / told)).any():
            continue
        ratio, level = np.median((found / told)[known]), np.median(found[known])
        if ratio > _FAR or (ratio < 1 / _FAR and name == "voltages"):
            effect = (
                "too narrow" if ratio > 1 else "wider than need be, and NIS cannot show a poor fit"
            )
            warnings.append(
                f"The {name}' noise is about {level:.2g} pu, far from the "
                f"{np.median(told[known]):.2g} that the filter was told, so its bands are "
                f"{effect}. Set {key}, or make it auto."
            )
    return warnings


def loading(estimates: Estimate, channels: Channels, case: Case) -> tuple[list[str], list[str]]:
    """A finding or a warning. At rest a wrong base fits as well as the right one; this shows it."""
    voltage, current = _at_terminals(estimates.measurement[:_MOST_FRAMES], channels)
    pmus = [*channels.terminals()]
    powers = np.ma.median(np.ma.masked_invalid(abs(voltage * current)), axis=0).filled(np.nan)
    shares = powers * case.base_mva / [case.machines[pmu].mva for pmu in pmus]
    if np.isnan(shares).all():
        return [], []
    taken = (
        f"on {case.base_mva:g} MVA (system.base_mva), at {case.frequency:g} Hz (system.frequency)"
    )
    span = _span(shares[np.isfinite(shares)], ".0%")
    findings = [
        f"with per-unit data taken to be {taken}, the load on the machines is {span} of their mva"
    ]
    over = [case.sites[pmu] for pmu, share in zip(pmus, shares, strict=True) if share > _OVERLOADED]
    warning = (
        f"The load is far above the machine's mva at bus {first_few(over)}. If system.base_mva "
        "or the table's mva is wrong, the angles are too, however good the fit."
    )
    return findings, ([warning] if over else [])


def blind_spots(area: Area, point: OperatingPoint, noise: Array) -> list[str]:
    """Notes on the machines that the PMUs, with that noise by channel, leave to the model."""
    transfers = Transfers(area, point, np.zeros(0, np.int64), Topology())
    sites, notes = [area.whole.sites[machine] for machine in area.machines], []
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
    degrees = f"{round(np.degrees(angle)):+d} degrees"
    return f"angles keep the recording's reference, about {degrees} from the case's"


def unknown_switching(
    time: Array, estimates: Estimate, channels: Channels, case: Case
) -> list[str]:
    """Steps in the phasors, of which a grid-wide filter that is told its event knows nothing."""
    voltage, current = _at_terminals(estimates.measurement, channels)
    pmus = channels.terminals()
    machines = [case.machines[pmu] for pmu in pmus]
    ratings = np.array([max(m.mva / case.base_mva, abs(m.p)) for m in machines])
    voltages = channels.to_phasors(estimates.measurement)[:, channels.is_voltage]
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
    """Signs that the grid was not the one in a grid-wide filter's model."""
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
    """From the estimated angles, (frame, machine). Whole turns are not seen in a phasor."""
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
    """From (frame, machine). A rotor half a turn off, with its fluxes negated, fits as well."""
    if not (negative := eq_prime < 0).any():
        return []
    at = first_few([sites[k] for k in np.flatnonzero(negative.any(axis=0))])
    return [
        f"By {time[negative.any(axis=1).argmax()]:.2f} s, the estimated e_q' is negative at {at}. "
        "Unless a machine has slipped a pole, the filter has lost it: its angle may be half a turn "
        "off, however good the fit and narrow its band. " + TO_LOCAL
    ]


def _steps(values: np.ndarray, least: float) -> np.ndarray:
    """Where (frame, pmu) moves in two frames, and stays, by far more than just before and after."""
    found = np.zeros(values.shape, bool)
    for column, series in zip(found.T, values.T, strict=True):
        if len(known := np.flatnonzero(np.isfinite(series))) < 12:
            continue
        smooth = median_filter(series[known].real, 3) + 1j * median_filter(series[known].imag, 3)
        spans = abs(smooth[2:] - smooth[:-2])
        own, beside = spans[2:-2], np.maximum(spans[:-4], spans[4:])
        unbroken = known[6:] - known[:-6] <= 8
        # Some 8 standard deviations of noise, which an hour of many PMUs does not reach.
        noise = (7 if np.iscomplexobj(series) else 12) * np.median(spans)
        column[known[4:-2]] = unbroken & (own > max(least, noise)) & (own > 4 * beside)
    return found


def _bias(estimates: Estimate, channels: Channels) -> float:
    """The upper quartile, over PMUs, of the mean innovation in axes that turn with its voltage."""
    places = [(channel.bus, channel.machine) for channel in channels.members]
    voltages = {place: k for k, place in enumerate(places) if channels.is_voltage[k]}
    own = np.array([voltages.get(place, -1) for place in places])
    voltage = channels.to_phasors(estimates.measurement)[:, own]
    with np.errstate(invalid="ignore", divide="ignore"):
        variances = estimates.innovation_variance[:, channels.rows].mean(axis=1)
        turned = channels.to_phasors(estimates.innovation)
        turned *= abs(voltage) / voltage / np.sqrt(variances)
        counts = np.isfinite(turned).sum(axis=0)
        # Less what chance gives a mean of so few.
        squares = abs(np.nansum(turned, axis=0) / counts) ** 2 - 6 / counts
    sizes = np.sqrt(np.maximum(np.nan_to_num(squares, neginf=0), 0))
    return float(np.percentile([sizes[own == k].max() for k in voltages.values()], 75))


def plant_signals(innovations: Array, sites: list[str]) -> tuple[list[str], list[str]]:
    """Findings and warnings, from (frame, kind, machine) in standard deviations."""
    used, unlike = [], []
    for kind, machine in np.argwhere(np.isfinite(innovations).any(axis=0)).tolist():
        used.append(name := f"{sites[machine]}_{PLANT_SIGNALS[kind]}")
        if np.nanmedian(abs(innovations[:, kind, machine])) > _FAR:
            unlike.append(name)
    warning = (
        f"The terminals contradict the measured {first_few(unlike)}, so its base or the machine's "
        "figures are wrong, and with those the angle may be too."
    )
    return [f"also measured: {first_few(used)}"] if used else [], [warning] if unlike else []
