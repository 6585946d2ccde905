"""A recording in any format, as phasors at a case's machines and buses, in evenly timed frames."""

import math
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from models.case import Case
from models.channels import Channels
from models.network import Complex
from models.operating_point import Array
from pipeline.config import estimate
from pipeline.recordings import checks
from pipeline.recordings.assembly import Assembly
from pipeline.recordings.binding import Binding, bind
from pipeline.recordings.c37118.capture import is_capture, read_capture
from pipeline.recordings.channel_map import ChannelMap, own_layout, read_channel_map
from pipeline.recordings.comtrade_files import read_comtrade
from pipeline.recordings.delimited import read_delimited
from pipeline.recordings.excitation import unexcited
from pipeline.recordings.frames import (
    Frames,
    check_not_bunched,
    far_strays,
    infer_rate,
    near_strays,
    to_frames,
)
from pipeline.recordings.frequency import integrated_angle, nominal_of
from pipeline.recordings.frozen import FrozenWatch
from pipeline.recordings.plant_signals import by_machine
from pipeline.recordings.sheet import Choice, Sheet
from pipeline.recordings.timestamps import check_clearing_is_near, seconds_from_clearing
from textfiles.errors import InputError, first_few

LARGEST_SAMPLE = 1e6  # pu

_FRAMES_AT_ONCE = 10_000
_MOSTLY = 0.9


@dataclass(frozen=True)
class Recording:
    time: Array  # (frame,), seconds from the clearing
    phasors: Complex  # (frame, channel), NaN where missing; currents go out, on the system base
    channels: Channels  # the voltages of the `pmus`, their currents, and then any others
    rate: float
    findings: list[str]
    frequency: float | None = None  # the nominal one, if the source states it
    plant: dict[tuple[int, str], Array] = field(default_factory=dict)  # by machine and kind, in pu
    # By machine, the frequency in rad/s off nominal, where the angles are only its integral.
    integrated: dict[int, Array] = field(default_factory=dict)

    @property
    def pmus(self) -> list[int]:
        """The indices of the machines that have one."""
        return [*self.channels.terminals()]

    @property
    def voltage(self) -> Complex:
        return self.phasors[:, : len(self.pmus)]

    @property
    def current(self) -> Complex:
        return self.phasors[:, len(self.pmus) : 2 * len(self.pmus)]

    @property
    def incomplete(self) -> frozenset[int]:
        """The machines that never have both phasors."""
        whole = (np.isfinite(both).any() for both in (self.voltage + self.current).T)
        return frozenset(pmu for pmu, has in zip(self.pmus, whole, strict=True) if not has)


def read_sheet(
    path: Path, mapping: ChannelMap | None, choose: Choice, any_header: bool = False
) -> Sheet:
    if path.suffix.lower() in (".cfg", ".cff") or (
        path.suffix.lower() == ".dat"
        and any(path.with_suffix(end).exists() for end in (".cfg", ".CFG"))
    ):
        return read_comtrade(path, choose)
    return (
        read_capture(path, choose, bool(mapping and mapping.ignore_flags))
        if is_capture(path)
        else read_delimited(path, mapping, choose, any_header)
    )


def read_header(path: Path) -> list[str]:
    """The names of a recording's columns."""

    class Found(Exception):
        pass

    def stop(header: list[str]) -> list[str]:
        raise Found(header)

    try:
        return read_sheet(path, None, stop).header
    except Found as found:
        return list(found.args[0])


def on_frames(sheet: Sheet, settings: estimate.Recording, has_event: bool) -> Frames:
    """The sheet's values without its stray rows, within the window that the settings give."""
    first_line, dropped = math.inf, 0

    def drop(strays: np.ndarray) -> None:
        nonlocal first_line, dropped
        first_line, dropped = min([first_line, *sheet.lines[strays]]), dropped + int(strays.sum())
        sheet.keep(~strays)

    drop(far_strays(seconds_from_clearing(sheet.stamps, None, sheet.path)[0]))
    times = seconds_from_clearing(sheet.stamps, None, sheet.path)[0]
    check_not_bunched(times, sheet.path)
    rate = settings.frame_rate or sheet.rate or infer_rate(times, sheet.path)
    drop(near_strays(times, sheet.values, rate))
    times, assumed = seconds_from_clearing(sheet.stamps, settings.cleared_at, sheet.path)
    check_clearing_is_near(times, settings.cleared_at, sheet.path)
    # A grid-wide model is that of the grid after the trip, and has nothing to say of earlier
    # frames.
    start = max(
        -math.inf if settings.start is None else settings.start, 0 if has_event else -math.inf
    )
    window = start, math.inf if settings.stop is None else settings.stop
    frames = to_frames(times, sheet.values, sheet.lines, rate, window, sheet.path)
    strays = (
        [f"rows dropped for a stray time: {dropped}, the first on line {first_line}"]
        if dropped
        else []
    )
    frames.findings[:0] = assumed * has_event + sheet.findings + strays
    return frames


def read_recording(
    settings: estimate.Recording,
    case: Case,
    has_event: bool,
    judged: bool = True,
    plays_back: bool = False,
) -> Recording:
    """Unless `judged`, the case is a stand-in, against which sizes and directions mean nothing.

    If it `plays_back`, a machine's frequency may stand in for its voltage's angle.
    """
    path, mapping = Path(settings.path).expanduser(), read_channel_map(settings.channels)
    bound: list[Binding] = []

    def choose(header: list[str]) -> list[str]:
        bound.append(bind(mapping or own_layout(header, case), header, case, str(path), plays_back))
        return bound[0].columns

    sheet = read_sheet(path, mapping, choose)
    assembly = Assembly(bound[0], sheet.names, sheet.units, case)
    others = bound[0].plant
    scales = [signal.scale(case, sheet.units.get(signal.column)) for signal in others]
    beside = sheet.values[:, [sheet.names.index(signal.column) for signal in others]] * scales
    flags = _scale_and_flag(sheet, assembly)
    if others:  # only so that they are put on the same frames
        sheet.values = np.hstack([sheet.values, beside])
    frames, count = on_frames(sheet, settings, has_event), len(bound[0].signals)
    plant = by_machine(others, frames.values[:, count:])
    frames = replace(frames, values=frames.values[:, :count])
    frequency = checks.nominal_frequency(sheet.frequencies, bound[0].mapping, case, str(path))
    integrated, frequency = _integrate_frequencies(frames, bound[0], case, frequency)
    del sheet  # an hour of many PMUs is hundreds of megabytes in each form
    if judged:
        flags += _blank_unexcited(frames.values, assembly, case)
        checks.check_columns(assembly, frames.values, case)
    (phasors, lacking), channels = _phasors(frames, assembly), assembly.channels
    if not any(np.isfinite(phasors[:, k]).any() for k in np.flatnonzero(channels.is_voltage)):
        raise InputError(f"{path}: there is no voltage phasor in the time window")
    places = [f"{len(assembly.pmus)} of the machines"] if assembly.pmus else []
    if buses := len({channel.bus for channel in assembly.others}):
        places.append(f"{buses} of the buses")
    findings = [
        f"{len(frames.time):,} frames at {frames.rate:g} a second, from PMUs at "
        + " and ".join(places)
    ]
    findings += frames.findings + flags + bound[0].findings + lacking
    if judged:
        findings += checks.check_directions(assembly, phasors, case, str(path))
    return Recording(
        frames.time, phasors, channels, frames.rate, findings, frequency, plant, integrated
    )


def _integrate_frequencies(
    frames: Frames, binding: Binding, case: Case, nominal: float | None
) -> tuple[dict[int, Array], float | None]:
    """Turn each column that has a frequency into an angle.

    Returns those frequencies by machine, in rad/s off nominal, and the nominal one if it is known.
    """
    offsets = {}
    for column, signal in enumerate(binding.signals):
        if signal.is_frequency and (machine := signal.channel.machine) is not None:
            hertz = frames.values[:, column]
            stated = nominal or (case.frequency if case.states_frequency else None)
            nominal = nominal_of(hertz, stated, signal.place)
            offsets[machine] = 2 * np.pi * np.where(hertz > 0, hertz - nominal, np.nan)
            frames.values[:, column] = integrated_angle(offsets[machine], frames.rate)
    return offsets, nominal


def _scale_and_flag(sheet: Sheet, assembly: Assembly) -> list[str]:
    """Leave the sheet with a column for each channel; return what its flags marked."""
    flagged, findings = assembly.flagged(sheet.values), []
    sheet.values = assembly.scaled(sheet.values, flagged)
    flags = sorted(assembly.binding.flags, key=lambda flag: flag.kind != "stat")
    for flag, marked in zip(flags, flagged.T, strict=True):
        if (
            flag.kind == "quality"
            and marked.mean() > _MOSTLY
            and assembly.binding.mapping.good_quality is None
        ):
            raise InputError(
                f"{sheet.path}: column '{flag.column}' marks {marked.mean():.0%} of the rows as "
                "bad; list its good values under good_quality in a channel map, or set "
                "ignore_flags: true"
            )
        if marked.any():
            findings.append(
                f"rows that '{flag.column}' marks as bad, taken as missing: {marked.sum()}"
            )
    if flagged.any() and np.isnan(sheet.values).all():
        raise InputError(
            f"{sheet.path}: its status words mark every frame as bad; ignore_flags: true in "
            "a channel map uses them anyway"
        )
    for row, column in np.argwhere(
        (sheet.values > LARGEST_SAMPLE) | (sheet.values < -LARGEST_SAMPLE)
    )[:1]:
        cause = f"{sheet.values[row, column]:.6g} on line {sheet.lines[row]} cannot be right"
        raise InputError(f"{assembly.binding.signals[column].place}: {cause}; check the unit")
    return _shortened(findings)


def _blank_unexcited(values: Array, assembly: Assembly, case: Case) -> list[str]:
    """If no unit ever has a voltage, the units of measure are the likelier cause."""
    found = unexcited(assembly, values, case)
    if not found.any() or not (assembly.sizes(values, "v") >= checks.LOWEST_VOLTAGE).any():
        return []
    values[found[:, assembly.owners]] = np.nan
    counts = zip(assembly.names, found.sum(axis=0), strict=True)
    listed = first_few(f"{site} ({count})" for site, count in counts if count)
    return [f"frames in which a unit is not excited, taken as missing, at bus {listed}"]


def _phasors(frames: Frames, assembly: Assembly) -> tuple[Complex, list[str]]:
    phasors = np.empty((len(frames.time), len(assembly.channels)), complex)
    watch, absent = FrozenWatch(assembly.phasors), np.zeros(len(assembly.phasors), int)
    for start in range(0, len(phasors), _FRAMES_AT_ONCE):
        part = slice(start, start + _FRAMES_AT_ONCE)
        measured = assembly.measured(frames.values[part])
        absent += np.isnan(measured).sum(axis=0)
        watch.blank(measured)
        phasors[part] = assembly.in_order(measured)
    names = [
        f"{assembly.names[pmu]}_{'p and _q' if kind == 's' else kind}"
        for pmu, kind in assembly.phasors
    ]
    blank = [
        f"blank or zero samples of {n}: {count}"
        for n, count in zip(names, absent - frames.empty_frames, strict=True)
        if count
    ]
    frozen = [
        f"samples of {name} that repeat exactly where they should move, taken as missing: {count}"
        for name, count in zip(names, watch.counts, strict=True)
        if count
    ]
    lacking = [
        f"there is no {what} at bus {assembly.names[pmu]}"
        for pmu in range(len(assembly.pmus))
        for what, kinds in (("voltage", "v"), ("current", "is"))
        if not any((pmu, kind) in assembly.phasors for kind in kinds)
    ]
    empty = (
        [f"frames with no values: {frames.empty_frames}"]
        if frames.empty_frames > frames.missing
        else []
    )
    return phasors, empty + _shortened(blank) + _shortened(frozen) + _shortened(lacking)


def _shortened(findings: list[str], most: int = 6) -> list[str]:
    return findings[:most] + (
        [f"and the like for {len(findings) - most} more"] if len(findings) > most else []
    )
