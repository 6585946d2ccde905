"""COMTRADE files that hold phasors, read by the `comtrade` library."""

import calendar
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from gridsweep.recordings.comtrade_records import load_record
from gridsweep.recordings.flags import BAD, is_bad_time_quality
from gridsweep.recordings.sheet import Choice, Sheet
from gridsweep.recordings.timestamps import epoch_stamp
from gridsweep.recordings.units import quantity_of
from numerics.arrays import Array
from textfiles.errors import InputError

_MOST_FRAMES_A_CYCLE = 4
# The bits of C37.118's status word that make a frame unusable, as C37.111's schema for phasors
# and the Grid Protection Alliance's writer name them. A SYNC with none of the others is a relay's.
_UNUSABLE = re.compile(r"(?:(.*?)[_: ])?(DTVLD|PMU_?ERR|PMU_?SYNC|SYNC|SORT)", re.IGNORECASE)
_TIME_QUALITY_BIT = re.compile(r"(?:.*[_: ])?TQ_?CNT([0-3])", re.IGNORECASE)


def read_comtrade(path: Path, choose: Choice) -> Sheet:
    record, own_stamps, lines = load_record(path)
    if len(own_stamps) < 2:
        raise InputError(f"{path}: a recording needs two frames or more")
    channels = record.cfg.analog_channels
    (time, findings) = _times(record, own_stamps)
    rate = 1 / max(float(np.median(np.diff(time))), 1e-9)
    if rate > _MOST_FRAMES_A_CYCLE * (record.frequency or 60) * 1.01:
        raise InputError(
            f"{path}: at {rate:,.0f} samples a second this is a waveform recording, and gridsweep "
            "needs phasors; export those from the recorder or the PMU"
        )
    repeated = Counter(channel.name for channel in channels)
    columns: dict[str, np.ndarray] = {}
    units: dict[str, str] = {}
    for channel, values in zip(channels, record.analog, strict=True):
        # A phasor's two parts may share a name, and differ in their phase field or their unit.
        name = channel.name + (f":{channel.ph or channel.uu}" if repeated[channel.name] > 1 else "")
        if name in columns:
            name += f":{channel.uu}"
        quantity = quantity_of(channel.uu)
        secondary = channel.pors.lower() == "s" and channel.secondary
        ratio = channel.primary / channel.secondary if secondary and quantity != "angle" else 1.0
        columns[name] = np.asarray(values, float) * ratio
        units |= {name: channel.uu} if quantity else {}
    columns |= _status_words(record, lines)
    names = choose(list(columns))
    start = record.start_timestamp
    second = calendar.timegm(start.timetuple())
    fraction = start.microsecond / 1e6
    values = (
        np.column_stack([columns[name] for name in names]) if names else np.empty((len(time), 0))
    )
    stamps = [epoch_stamp(second, fraction + since) for since in time]
    rows = np.arange(1, len(time) + 1)
    frequencies = {record.frequency} - {0}
    return Sheet(
        str(path), list(columns), names, values, stamps, rows, units, findings, None, frequencies
    )


def _times(record: Any, stamps: Array) -> tuple[Array, list[str]]:
    """The stated rate closes up any rows that are absent, so the time stamps come first."""
    by_rate = np.asarray(record.time, float)
    cfg = record.cfg
    if cfg.timestamp_critical or np.isnan(stamps).any() or not np.median(np.diff(stamps)) > 0:
        return by_rate, []
    by_stamp = np.unwrap(stamps, period=2**32) * cfg.time_base * cfg.timemult
    step, stamped_step = (np.median(np.diff(times)) for times in (by_rate, by_stamp))
    if abs(stamped_step / step - 1) > 0.2:
        return by_rate, [
            f"the time stamps step by {stamped_step:.3g} s, against the stated rate, which is "
            "used; a gap would not be seen"
        ]
    return by_stamp - by_stamp[0] + by_rate[0], []


def _status_words(record: Any, lines: list[str]) -> dict[str, Array]:
    """A column for each PMU that has status bits, and one for the clock that they share."""
    bits = dict(zip(record.status_channel_ids, np.asarray(record.status, int), strict=True))
    named = {name: found for name in bits if (found := _UNUSABLE.fullmatch(name))}
    pmus = {found[1] for found in named.values() if found[2].upper() != "SYNC"}
    words: dict[str, Array] = {}
    for name, found in named.items():
        if found[1] in pmus or ":" in name:
            word = f"{found[1]}:STAT" if found[1] else "STAT"
            words[word] = np.maximum(words.get(word, 0.0), BAD * bits[name])
    # The last line of a 2013 file has the whole record's time quality.
    last = re.fullmatch(
        r"\s*([0-9A-F])\s*,\s*[0-3]\s*", "\n".join(lines).rstrip().rpartition("\n")[2]
    )
    quality = np.full(
        len(record.time), int(last[1], 16) if last and record.rev_year == "2013" else 0
    )
    for name, values in bits.items():
        if found := _TIME_QUALITY_BIT.fullmatch(name):
            quality |= values << int(found[1])
    if (bad := is_bad_time_quality(quality)).any():
        words["STAT"] = np.maximum(words.get("STAT", 0.0), BAD * bad)
    return words
