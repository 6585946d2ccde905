"""`pipeline.inspect`: what a recording holds, and a draft of its channel map."""

import json
from collections import Counter
from pathlib import Path

import numpy as np

from gridsweep.recordings.flags import flag_column, is_bad
from gridsweep.recordings.frames import Frames
from gridsweep.recordings.frozen import FrozenWatch
from gridsweep.recordings.guesses import Guess, guess_phasors
from gridsweep.recordings.options import RecordingFile
from gridsweep.recordings.reading import on_frames, read_sheet
from gridsweep.recordings.sheet import Sheet
from gridsweep.recordings.units import QUANTITIES
from models.pmus.noise import noise_levels
from pipeline.config.tools import Inspect
from pipeline.report.formats import Table, figure

_MOST_ROWS = 400


def inspect_recording(path: Path, settings: Inspect) -> None:
    def each_once(header: list[str]) -> list[str]:
        return [name for name, count in Counter(header).items() if name and count == 1]

    file = RecordingFile.of(path)
    sheet = read_sheet(file, None, each_once, lenient=True)
    frames = on_frames(sheet, file, has_event=False)
    guesses = guess_phasors(sheet.names, sheet.units, frames.values)
    span = (
        f"{len(frames.time):,} frames at {frames.rate:g} a second, over {np.ptp(frames.time):.6g} s"
    )
    print("\n  ".join([f"{path}:", span, *_gaps(frames), *frames.findings, *_flags(sheet, frames)]))
    print("", _channels(sheet, frames, guesses).as_text(_MOST_ROWS), sep="\n")
    if guesses:
        print("", _phasors(sheet, frames, guesses).as_text(_MOST_ROWS), sep="\n")
    target = Path(settings.map or f"{path.absolute().stem}_map.yaml")
    if target.exists() and not settings.overwrite:
        print(f"\n{target} exists, and is left alone; add overwrite=true, or give another map=.")
        return
    target.write_text(_draft(path, guesses), "utf-8")
    print(f"\nWrote a draft channel map, {target}. Check its buses and units before you use it.")


def _gaps(frames: Frames) -> list[str]:
    empty = np.isnan(frames.values).all(axis=1)
    edges = np.flatnonzero(np.diff(np.r_[False, empty, False])).reshape(-1, 2)
    if not len(edges):
        return ["no gaps"]
    start, end = edges[np.diff(edges).argmax()]
    return [
        f"gaps: {len(edges):,}; the longest is {(end - start) / frames.rate:.3g} s, from "
        f"{frames.time[start]:.3f} s"
    ]


def _flags(sheet: Sheet, frames: Frames) -> list[str]:
    return [
        f"frames that '{name}' marks as bad: {is_bad(about[1], column).sum():,}"
        for name, column in zip(sheet.names, frames.values.T, strict=True)
        if (about := flag_column(name))
    ][:40] or ["no status or quality columns"]


def _channels(sheet: Sheet, frames: Frames, guesses: list[Guess]) -> Table:
    guessed = {
        name: guess.angle_unit if part == "a" else guess.unit
        for guess in guesses
        for part, name in guess.columns.items()
    }
    rows = []
    for name, column in zip(sheet.names, frames.values.T, strict=True):
        known = column[np.isfinite(column)]
        unit = sheet.units.get(name) or (f"{guessed[name]}?" if name in guessed else "")
        extent = np.percentile(known, [0, 50, 100]) if len(known) else [np.nan] * 3
        rows.append(
            [name, unit, *(figure(value, 5) for value in extent), f"{len(column) - len(known):,}"]
        )
    return Table(
        "",
        "Channels (? marks a guess)",
        ["Column", "Unit", "Least", "Median", "Most", "Missing"],
        rows,
        label_columns=2,
    )


def _phasors(sheet: Sheet, frames: Frames, guesses: list[Guess]) -> Table:
    series = np.column_stack([guess.series(sheet.names, frames.values) for guess in guesses])
    series[series == 0] = np.nan
    stems = list(dict.fromkeys(guess.stem for guess in guesses))
    watch = FrozenWatch([(stems.index(guess.stem), guess.kind) for guess in guesses])
    watch.blank(series)
    rows = []
    for guess, column, frozen in zip(guesses, series.T, watch.counts, strict=True):
        known = abs(column[np.isfinite(column)])
        along, across = (
            noise_levels(column[:, None] / np.median(known))[:, 0]
            if len(known)
            else (np.nan, np.nan)
        )
        what = QUANTITIES[guess.kind] + (f", phase {guess.phase}" if guess.phase else "")
        rows.append(
            [
                guess.columns[guess.parts[0]],
                what,
                figure(100 * along, 2),
                figure(np.degrees(across), 2),
                f"{frozen:,}",
            ]
        )
    return Table(
        "",
        "Phasors and their noise",
        ["Column", "Seems to be", "Magnitude (%)", "Angle (deg)", "Frozen"],
        rows,
        label_columns=2,
    )


def _draft(path: Path, guesses: list[Guess]) -> str:
    """A name that says its site is kept. Any other current or power is taken for a machine's,
    with the voltage of the nearest name, and any voltage that is left for a substation's.
    """

    def quoted(name: str) -> str:
        return json.dumps(name, ensure_ascii=False)

    groups: dict[tuple[str, str], list[Guess]] = {}
    for guess in guesses:
        groups.setdefault((guess.stem, guess.kind), []).append(guess)
    sets = [_whole_or_three(group) for group in groups.values()]
    voltages, flows = (
        [s for s in sets if (s[0].kind == "v") == wanted] for wanted in (True, False)
    )
    flows = [s for s in flows if s[0].kind == "i" or (s[0].stem, "i") not in groups]
    lines = []
    units = {}
    for site, phases in _sited(voltages, flows):
        first = phases[0]
        for part in first.parts:
            columns = [quoted(guess.columns[part]) for guess in phases]
            key = {"r": "p", "i": "q"}[part] if first.kind == "s" else first.kind + part
            lines.append(
                f"  {quoted(f'{site}_{key}')}: "
                f"{columns[0] if len(columns) == 1 else '[' + ', '.join(columns) + ']'}"
            )
        units[QUANTITIES[first.kind]] = first.unit
        units |= {"angle": first.angle_unit} if first.parts == "ma" else {}
    head = [f"# A draft for {quoted(path.name)}; docs/formats.md has every key."]
    if not all(guess.site for guess in guesses):
        head.append(
            "# The bus numbers are made up: put in the real ones. A current that leaves bus 37 "
            "for bus 29 is 37-29_im and 37-29_ia."
        )
    if not lines:
        head.append('# No phasor was recognised. Name the columns as in:  3_vm: "its column"')
    tail = (
        ["units:", *(f"  {quantity}: {quoted(unit)}" for quantity, unit in units.items())]
        if units
        else []
    )
    if units.get("voltage", "pu").lower() != "pu":
        tail += [
            "voltage_basis: line_to_neutral  # as PMUs give it; or line_to_line",
            "# base_kv: {1: 13.8}  # for each bus where the case has none",
        ]
    return "\n".join(
        [
            *head,
            "channels:" if lines else "channels: {}",
            *lines,
            *tail,
            "current_direction: out  # of the machine; or in",
            "",
        ]
    )


def _sited(voltages: list[list[Guess]], flows: list[list[Guess]]) -> list[tuple[str, list[Guess]]]:
    sited = []
    left = [*voltages]
    for number, flow in enumerate(flows, 1):
        site = flow[0].site or str(number)
        nearby = [v for v in voltages if v[0].site == flow[0].site]
        if nearest := max(nearby, key=lambda v: _likeness(v[0].stem, flow[0].stem), default=None):
            sited.append((site, nearest))
            left = [voltage for voltage in left if voltage is not nearest]
        sited.append((site, flow))
    return sited + [(v[0].site or str(k), v) for k, v in enumerate(left, len(flows) + 1)]


def _whole_or_three(group: list[Guess]) -> list[Guess]:
    by_phase = {guess.phase: guess for guess in group}
    return (
        [by_phase[phase] for phase in "abc"]
        if by_phase.keys() == {*"abc"}
        else [by_phase.get("", group[0])]
    )


def _likeness(a: str, b: str) -> tuple[bool, int]:
    shared = next(
        (k for k, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b))
    )
    return a == b, shared
