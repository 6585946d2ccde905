"""Several files with different columns of one recording, joined by their times."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from gridsweep.limits import MAX_VALUES
from gridsweep.recordings.channel_map import CHANNEL
from gridsweep.recordings.frames import infer_rate
from gridsweep.recordings.library_layout import drop_unsettled, is_library_name
from gridsweep.recordings.sheet import Choice, Sheet, folded
from gridsweep.recordings.timestamps import seconds_from_clearing
from textfiles.errors import InputError, first_few
from textfiles.table import NoHeader

Reader = Callable[[Path, Choice], Sheet]

_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".cfg", ".cff")
_SAME_FRAME = 0.35  # of a frame's period


def header_of(read: Callable[[Choice], Sheet]) -> list[str]:
    """Return the names of a file's columns, without reading its rows."""

    class Found(Exception):
        pass

    def stop(header: list[str]) -> list[str]:
        raise Found(header)

    try:
        return read(stop).header
    except Found as found:
        return list(found.args[0])


def read_side_by_side(paths: Sequence[Path], place: str, read: Reader, choose: Choice) -> Sheet:
    """Read files, or those of a folder, as one sheet.

    A name that several files have is given its file's before it, as in `angles:bus 3`. So is every
    name of the `library_layout`.
    """
    headers, findings = _headers(paths, read)
    owners = Counter(name for header in headers.values() for name in {*map(folded, header)})
    if twice := [name for name, count in owners.items() if count > 1 and CHANNEL.fullmatch(name)]:
        raise InputError(
            f"{place}: {twice[0]} is in more than one file, so they are no parts of one recording; "
            "give one file for each event"
        )

    def joint_name(path: Path, name: str) -> str:
        is_shared = owners[folded(name)] > 1 or is_library_name(name)
        return f"{_stem(path)}:{name}" if is_shared else name

    header = []
    for path, names in headers.items():
        # The library lists some currents twice. Any other repeat is an error if it is used.
        kept = [*dict.fromkeys(names)] if all(map(is_library_name, names)) else names
        header += [joint_name(path, name) for name in kept if name]
        if repeats := len(names) - len(kept):
            findings.append(f"columns that {path.name} lists twice, read once: {repeats}")
    chosen = {*choose(header)}

    sheets = []
    for path, names in headers.items():
        if wanted := [name for name in dict.fromkeys(names) if joint_name(path, name) in chosen]:
            sheet = read(path, _just(wanted))
            sheet.names = [joint_name(path, name) for name in sheet.names]
            sheet.units = {joint_name(path, name): unit for name, unit in sheet.units.items()}
            findings += [f"in {path.name}, {finding}" for finding in sheet.findings]
            sheets.append(sheet)
    if not sheets:
        raise InputError(f"{place}: there is no column but the time")
    joined = _joined(sheets, place, header, findings)
    drop_unsettled(joined)
    return joined


def _just(names: list[str]) -> Choice:
    return lambda _: names


def _stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def _headers(paths: Sequence[Path], read: Reader) -> tuple[dict[Path, list[str]], list[str]]:
    """Return each file's columns, and a finding on a folder's files that are no recordings."""
    headers: dict[Path, list[str]] = {}
    passed_over = []
    for path in paths:
        if not path.is_dir():
            headers[path] = header_of(partial(read, path))
            continue
        count = len(headers)
        for member in _members(path):
            try:
                headers[member] = header_of(partial(read, member))
            except NoHeader:
                passed_over.append(member.name)
        if len(headers) == count:
            raise InputError(f"{path}: this folder has no table with a time column")
    findings = [f"files with no time column, passed over: {first_few(passed_over)}"]
    return headers, findings if passed_over else []


def _members(folder: Path) -> list[Path]:
    """List a folder's tables. One that was unpacked beside its archive counts once."""
    try:
        files = sorted(file for file in folder.iterdir() if file.is_file())
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    return [
        file
        for file in files
        if file.name.lower().removesuffix(".gz").endswith(_TABLES)
        and not file.name.startswith((".", "~"))
        and not (file.suffix == ".gz" and file.with_suffix("") in files)
    ]


def _joined(sheets: list[Sheet], place: str, header: list[str], findings: list[str]) -> Sheet:
    """Give a row to each frame of any file. Files may round the same time differently."""
    stamps = [stamp for sheet in sheets for stamp in sheet.stamps]
    times = seconds_from_clearing(stamps, None, place)[0]
    ends = np.cumsum([len(sheet.stamps) for sheet in sheets])[:-1]
    rates = [
        sheet.rate or infer_rate(of_sheet, sheet.path)
        for sheet, of_sheet in zip(sheets, np.split(times, ends), strict=True)
    ]
    order = np.argsort(times, kind="stable")
    is_new = np.diff(times[order], prepend=-np.inf) > _SAME_FRAME / rates[0]
    rows = np.empty(len(times), int)
    rows[order] = np.cumsum(is_new) - 1
    by_sheet = np.split(rows, ends)
    for sheet, rate, of_sheet in zip(sheets, rates, by_sheet, strict=True):
        if not np.isclose(rate, rates[0], rtol=0.01):
            raise InputError(
                f"{sheet.path} has {rate:g} frames a second and {sheets[0].path} has "
                f"{rates[0]:g}; files side by side need the same"
            )
        if not np.isin(of_sheet, by_sheet[0]).any():
            raise InputError(f"{sheet.path} and {sheets[0].path} have no time in common")

    names = [name for sheet in sheets for name in sheet.names]
    first = order[is_new]
    if len(first) * len(names) > MAX_VALUES:
        raise InputError(f"{place}: the files are over the limit of {MAX_VALUES:,.0f} values")
    parts = []
    for sheet, of_sheet in zip(sheets, by_sheet, strict=True):
        part = np.full((len(first), len(sheet.names)), np.nan)
        part[of_sheet[::-1]] = sheet.values[::-1]  # of two rows at one time, the first stands
        parts.append(part)
        name = Path(sheet.path).name
        distinct = len(np.unique(of_sheet))
        if distinct < len(of_sheet):
            findings.append(f"in {name}, duplicate rows dropped: {len(of_sheet) - distinct}")
        if distinct < len(first):
            findings.append(f"frames that {name} lacks: {len(first) - distinct}")
    return Sheet(
        path=place,
        header=header,
        names=names,
        values=np.hstack(parts),
        stamps=[stamps[row] for row in first],
        lines=np.concatenate([sheet.lines for sheet in sheets])[first],
        units={name: unit for sheet in sheets for name, unit in sheet.units.items()},
        findings=findings,
        rate=sheets[0].rate,
        frequencies={frequency for sheet in sheets for frequency in sheet.frequencies},
    )
