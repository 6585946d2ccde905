"""A recording in any format, as phasors at a case's machines and buses, in evenly timed frames."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from gridsweep.recordings import checks
from gridsweep.recordings.assembly import Assembly
from gridsweep.recordings.binding import Binding, bind
from gridsweep.recordings.c37118.capture import is_capture, read_capture
from gridsweep.recordings.channel_map import ChannelMap, own_layout, read_channel_map
from gridsweep.recordings.comtrade_files import read_comtrade
from gridsweep.recordings.delimited import read_delimited
from gridsweep.recordings.excitation import unexcited
from gridsweep.recordings.frames import (
    Frames,
    check_not_bunched,
    far_strays,
    infer_rate,
    near_strays,
    to_frames,
)
from gridsweep.recordings.frequency import integrated_angle, nominal_of
from gridsweep.recordings.frozen import FrozenWatch
from gridsweep.recordings.options import Paths, RecordingFile
from gridsweep.recordings.plant_signals import by_machine
from gridsweep.recordings.recording import Recording
from gridsweep.recordings.sheet import Choice, Sheet
from gridsweep.recordings.side_by_side import header_of, read_side_by_side
from gridsweep.recordings.timestamps import check_clearing_is_near, seconds_from_clearing
from models.case import Case
from numerics.arrays import Array, Complex, Mask
from textfiles.errors import InputError, first_few

LARGEST_SAMPLE = 1e6  # pu

_FRAMES_AT_ONCE = 10_000
_MOSTLY = 0.9


def read_recording(
    path: Paths,
    case: Case,
    channels: str | Path | None = None,
    *,
    cleared_at: str | float | None = None,
    start: float | None = None,
    stop: float | None = None,
    frame_rate: float | None = None,
) -> Recording:
    """Read a table, a COMTRADE file or a C37.118 capture, with all the commands' checks.

    Args:
        path: the file; or a folder or a list of files, which have its columns side by side.
        case: the grid whose machines and buses the columns are of.
        channels: a channel map, for a file whose columns are not named like `3_vm`.
        cleared_at: the moment that becomes time 0, in seconds or like the file's own times.
        start, stop: the window to keep, in seconds from that moment.
        frame_rate: in frames a second, in place of what the file's times show.

    Raises:
        InputError: if the file cannot be read, or holds what cannot be right.
    """
    file = RecordingFile.of(
        path,
        channels=None if channels is None else str(channels),
        cleared_at=None if cleared_at is None else str(cleared_at),
        start=start,
        stop=stop,
        frame_rate=frame_rate,
    )
    return read_file(file, case, has_event=False, needs_angles=False)


def read_sheet(
    file: RecordingFile, mapping: ChannelMap | None, choose: Choice, lenient: bool = False
) -> Sheet:
    """Read the columns that `choose` picks. If `lenient`, any table with a time column will do."""

    def read(path: Path, choose: Choice, any_header: bool = True) -> Sheet:
        suffix = path.suffix.lower()
        has_configuration = any(path.with_suffix(end).exists() for end in (".cfg", ".CFG"))
        if suffix in (".cfg", ".cff") or (suffix == ".dat" and has_configuration):
            return read_comtrade(path, choose)
        if is_capture(path):
            return read_capture(path, choose, bool(mapping and mapping.ignore_flags))
        return read_delimited(path, mapping, choose, any_header, lenient)

    first, *others = file.paths
    if others or first.is_dir():
        return read_side_by_side(file.paths, file.name, read, choose)
    return read(first, choose, any_header=lenient)


def read_header(file: RecordingFile) -> list[str]:
    """Return the names of a recording's columns."""
    return header_of(partial(read_sheet, file, None))


def on_frames(sheet: Sheet, file: RecordingFile, has_event: bool) -> Frames:
    """Put the sheet's values on even frames, without its stray rows, and within the window."""
    stray_lines: list[int] = []

    def drop(strays: Mask) -> None:
        stray_lines.extend(sheet.lines[strays])
        sheet.keep(~strays)

    drop(far_strays(seconds_from_clearing(sheet.stamps, None, sheet.path)[0]))
    times = seconds_from_clearing(sheet.stamps, None, sheet.path)[0]
    check_not_bunched(times, sheet.path)
    rate = file.frame_rate or sheet.rate or infer_rate(times, sheet.path)
    drop(near_strays(times, sheet.values, rate))
    times, assumptions = seconds_from_clearing(sheet.stamps, file.cleared_at, sheet.path)
    check_clearing_is_near(times, file.cleared_at, sheet.path)

    start = -math.inf if file.start is None else file.start
    stop = math.inf if file.stop is None else file.stop
    if has_event:  # the model is that of the grid after the trip
        start = max(start, 0)
    frames = to_frames(times, sheet.values, sheet.lines, rate, (start, stop), sheet.path)
    findings = [*sheet.findings]
    if stray_lines:
        findings.append(
            f"rows dropped for a stray time: {len(stray_lines)}, the first on line "
            f"{min(stray_lines)}"
        )
    return replace(frames, findings=findings + frames.findings, assumptions=assumptions)


def read_file(
    file: RecordingFile, case: Case, has_event: bool, judged: bool = True, needs_angles: bool = True
) -> Recording:
    """Read a recording for a known use.

    Args:
        has_event: a filter is told of a trip at time 0, so earlier frames are left out.
        judged: False if the case is a stand-in, against which sizes and directions mean nothing.
        needs_angles: refuse a machine that has a frequency in the place of its voltage's angle.
    """
    path = Path(file.name).expanduser()
    sheet, binding = _read_bound_columns(file, read_channel_map(file.channels), case, needs_angles)
    assembly = Assembly(binding, sheet.names, sheet.units, case)
    plant_values = _plant_columns(sheet, binding, case)
    flag_findings = _scale_and_flag(sheet, assembly)
    if binding.plant:  # only so that they are put on the same frames
        sheet.values = np.hstack([sheet.values, plant_values])
    frames = on_frames(sheet, file, has_event)
    plant = by_machine(binding.plant, frames.values[:, len(binding.signals) :])
    frames = replace(frames, values=frames.values[:, : len(binding.signals)])
    frequency = checks.nominal_frequency(sheet.frequencies, binding.mapping, case, str(path))
    integrated, frequency = _integrate_frequencies(frames, binding, case, frequency)
    del sheet  # an hour of many PMUs is hundreds of megabytes in each form

    if judged:
        flag_findings += _blank_unexcited(frames.values, assembly, case)
        checks.check_columns(assembly, frames.values, case)
    phasors, gap_findings = _phasors(frames, assembly)
    channels = assembly.channels
    if not any(np.isfinite(phasors[:, k]).any() for k in np.flatnonzero(channels.is_voltage)):
        raise InputError(f"{path}: there is no voltage phasor in the time window")
    findings = [_extent(frames, assembly), *(frames.assumptions if has_event else [])]
    findings += frames.findings + flag_findings + binding.findings + gap_findings
    if judged:
        findings += checks.check_directions(assembly, phasors, case, str(path))
    return Recording(
        path=Path(file.name),
        time=frames.time,
        phasors=phasors,
        channel_names=channels.names(case),
        rate=frames.rate,
        findings=findings,
        channels=channels,
        base_mva=case.base_mva,
        frequency=frequency,
        plant=plant,
        integrated=integrated,
        assumptions=frames.assumptions,
    )


def _read_bound_columns(
    file: RecordingFile, mapping: ChannelMap | None, case: Case, needs_angles: bool
) -> tuple[Sheet, Binding]:
    """Read only the columns that the map names, or that have our own names if there is none."""
    bindings: list[Binding] = []
    place = str(Path(file.name).expanduser())

    def choose(header: list[str]) -> list[str]:
        layout = mapping or own_layout(header, case)
        bindings.append(bind(layout, header, case, place, needs_angles))
        return bindings[0].columns

    return read_sheet(file, mapping, choose), bindings[0]


def _plant_columns(sheet: Sheet, binding: Binding, case: Case) -> Array:
    """Return the measured E_fd, field currents and speeds in pu, as (row, signal)."""
    columns = [sheet.names.index(signal.column) for signal in binding.plant]
    scales = [signal.scale(case, sheet.units.get(signal.column)) for signal in binding.plant]
    return np.asarray(sheet.values[:, columns] * scales)


def _extent(frames: Frames, assembly: Assembly) -> str:
    places = [f"{len(assembly.pmus)} of the machines"] if assembly.pmus else []
    if buses := len({channel.bus for channel in assembly.others}):
        places.append(f"{buses} of the buses")
    where = " and ".join(places)
    return f"{len(frames.time):,} frames at {frames.rate:g} a second, from PMUs at {where}"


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
    flagged = assembly.flagged(sheet.values)
    findings = []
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
    """Take the frames in which a unit is not excited as missing.

    If no unit ever has a voltage, the units of measure are the likelier cause.
    """
    found = unexcited(assembly, values, case)
    if not found.any() or not (assembly.sizes(values, "v") >= checks.LOWEST_VOLTAGE).any():
        return []
    values[found[:, assembly.owners]] = np.nan
    counts = zip(assembly.names, found.sum(axis=0), strict=True)
    listed = first_few(f"{site} ({count})" for site, count in counts if count)
    return [f"frames in which a unit is not excited, taken as missing, at bus {listed}"]


def _phasors(frames: Frames, assembly: Assembly) -> tuple[Complex, list[str]]:
    phasors = np.empty((len(frames.time), len(assembly.channels)), complex)
    watch = FrozenWatch(assembly.phasors)
    absent = np.zeros(len(assembly.phasors), int)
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
    with_branches = {site.bus for site in assembly.others if site.branch is not None}
    lacking = [
        f"there is no {what} at bus {assembly.names[pmu]}"
        for pmu in range(len(assembly.pmus))
        for what, kinds in (("voltage", "v"), ("current", "is"))
        if not any((pmu, kind) in assembly.phasors for kind in kinds)
        and (what == "voltage" or assembly.sites[pmu].bus not in with_branches)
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
