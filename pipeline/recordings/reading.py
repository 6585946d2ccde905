"""A recording as the measurements of a model, checked against its case."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from models.case import Case
from models.errors import InputError
from models.network import Complex
from models.operating_point import Array, OperatingPoint
from pipeline.config import estimate
from pipeline.recordings.channel_map import Channel, read_channel_map
from pipeline.recordings.columns import read_columns
from pipeline.recordings.frames import Frames, infer_rate, to_frames
from pipeline.recordings.timestamps import seconds_from_clearing

_LARGEST_SAMPLE = 1e6  # pu
_SWITCHING_JUMP = 0.1  # pu in one frame


@dataclass(frozen=True)
class Recording:
    time: Array  # (frame,), seconds from the clearing
    voltage: Complex  # (frame, pmu), NaN where missing
    current: Complex  # (frame, pmu), out of the machine, on the system base
    pmus: list[int]  # machine indices
    rate: float
    findings: list[str]

    @property
    def measurements(self) -> Array:
        return np.hstack(
            [self.voltage.real, self.voltage.imag, self.current.real, self.current.imag]
        )


def read_recording(
    settings: estimate.Recording, point: OperatingPoint, has_event: bool
) -> Recording:
    path, case = Path(settings.path).expanduser(), point.case
    mapping = read_channel_map(Path(settings.channels).expanduser()) if settings.channels else None
    columns = read_columns(path, mapping, case)
    for row, column in np.argwhere(abs(columns.values) > _LARGEST_SAMPLE)[:1]:
        cause = f"{columns.values[row, column]:.6g} on line {columns.lines[row]} cannot be right"
        raise InputError(f"{columns.channels[column].place}: {cause}; check the unit")
    times, assumed = seconds_from_clearing(columns.stamps, settings.cleared_at, str(path))
    # The model is that of the grid after the trip, so it has nothing to say of earlier frames.
    start = max(
        -math.inf if settings.start is None else settings.start, 0 if has_event else -math.inf
    )
    window = start, math.inf if settings.stop is None else settings.stop
    rate = settings.frame_rate or infer_rate(times, str(path))
    frames = to_frames(times, columns.values, columns.lines, rate, window, str(path))

    pmus = sorted({channel.machine for channel in columns.channels})
    findings = [
        f"{len(frames.time):,} frames at {rate:g} a second, from PMUs at {len(pmus)} of the "
        "machines"
    ]
    findings += assumed * has_event + frames.findings
    if columns.ignored:
        findings.append(
            "columns not used: "
            f"{', '.join(columns.ignored[:8])}{', ...' * (len(columns.ignored) > 8)}"
        )
    voltage, current = (
        np.column_stack(
            [_phasor(columns.channels, frames, pmu, kind, case, findings) for pmu in pmus]
        )
        for kind in "vi"
    )
    current *= -1 if mapping and mapping.current_direction == "in" else 1
    if np.isnan(voltage).all():
        raise InputError(f"{path}: there is no voltage phasor in the time window")
    _check_direction(voltage, current, pmus, point, str(path))
    findings += _switching(frames.time, voltage)
    return Recording(frames.time, voltage, current, pmus, rate, findings)


def _phasor(
    channels: list[Channel], frames: Frames, pmu: int, kind: str, case: Case, findings: list[str]
) -> Complex:
    own = [
        (c, frames.values[:, k])
        for k, c in enumerate(channels)
        if (c.machine, c.phasor) == (pmu, kind)
    ]
    name, missing = f"{case.sites[pmu]}_{kind}", complex(math.nan, math.nan)
    parts = {channel.part: values for channel, values in own}
    if not own:
        findings.append(
            f"there is no {'voltage' if kind == 'v' else 'current'} at bus {case.sites[pmu]}"
        )
        return np.full(len(frames.time), missing)
    if len(own) != 2 or parts.keys() not in ({"m", "a"}, {"r", "i"}):
        raise InputError(
            f"{own[0][0].place}: a phasor needs just {name}m and {name}a, or {name}r and {name}i"
        )
    places = {channel.part: channel.place for channel, _ in own}
    phasor: Complex
    if "a" in parts:
        phasor = np.multiply(parts["m"], np.exp(1j * parts["a"]), dtype=complex)
        _check_angle(parts["a"], places["a"])
    else:
        phasor = np.add(parts["r"], 1j * parts["i"], dtype=complex)
    # A PMU that has dropped out often reports zeros.
    absent = np.isnan(phasor) | (phasor == 0)
    phasor[absent] = missing
    if extra := int(absent.sum()) - frames.empty_frames:
        findings.append(f"blank or zero samples of {name}: {extra}")
    if not absent.all():
        rating = max(case.machines[pmu].mva / case.base_mva, abs(case.machines[pmu].p), 1)
        _check_size(
            float(np.median(abs(phasor[~absent]))), kind, rating, places.get("m") or places["r"]
        )
    return phasor


def _check_angle(radians: Array, place: str) -> None:
    steps = np.diff(radians[np.isfinite(radians)])
    turned = abs(np.angle(np.exp(1j * steps)))
    if len(steps) > 10 and np.nanmax(abs(radians)) > 2 * np.pi and np.median(turned) > 0.5:
        raise InputError(f"{place}: the angle jumps at random from frame to frame; check its unit")
    # Radians that are read as degrees wrap by 2 pi degrees, and never leave that range.
    if (abs(np.degrees(radians)) > 2 * np.pi + 1e-3).sum() == 0 and (
        abs(abs(np.degrees(steps)) - 2 * np.pi) < 0.3
    ).any():
        raise InputError(
            f"{place}: the angle wraps as radians do, but is read as degrees; give its unit in a "
            "channel map"
        )


def _check_size(typical: float, kind: str, rating: float, place: str) -> None:
    if kind == "v" and not 0.62 < typical < 1.45:
        basis = 0.45 < typical < 2
        hint = (
            "is it line to line or line to neutral?" if basis else "give its unit in a channel map"
        )
        raise InputError(f"{place}: a voltage of {typical:,.6g} pu cannot be right; {hint}")
    if kind == "i" and typical > 30 * rating:
        raise InputError(
            f"{place}: a current of {typical:,.6g} pu cannot be right; give its unit in a channel "
            "map"
        )


def _check_direction(
    voltage: Complex, current: Complex, pmus: list[int], point: OperatingPoint, path: str
) -> None:
    case = point.case
    for pmu, power in zip(pmus, (voltage * current.conj()).real.T, strict=True):
        scheduled = point.mechanical_torque[pmu] * case.machines[pmu].mva / case.base_mva
        known = power[np.isfinite(power)]
        if scheduled > 0.1 and len(known) > 30 and np.percentile(known, 90) < -0.1 * scheduled:
            raise InputError(
                f"{path}: the machine at bus {case.sites[pmu]} draws power throughout; if "
                "currents flow into the machines, set current_direction: in in a channel map"
            )


def _switching(time: Array, voltage: Complex) -> list[str]:
    """A step in voltage that lasts is the mark of switching, which the model does not expect."""
    size = abs(voltage)
    jumps = np.fmin(abs(size[2:-1] - size[1:-2]), abs(size[3:] - size[:-3]))
    jumps[np.isnan(size[2:-1] + size[1:-2] + size[3:] + size[:-3])] = 0
    later, earlier = abs(size[3:] - size[2:-1]), abs(size[1:-2] - size[:-3])
    steps = np.flatnonzero(
        ((jumps > _SWITCHING_JUMP) & (jumps > 3 * np.fmax(later, earlier))).any(axis=1)
    )
    if not len(steps):
        return []
    return [
        f"a voltage steps at {time[steps[-1] + 2]:.3f} s; if that is the clearing, move "
        "recording.cleared_at to it"
    ]
