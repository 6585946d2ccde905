"""COMTRADE files that hold phasors, read by the `comtrade` library."""

import calendar
import re
import struct
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.config.limits import MAX_VALUES
from pipeline.recordings.flags import BAD
from pipeline.recordings.sheet import Choice, Sheet
from pipeline.recordings.timestamps import epoch_stamp
from pipeline.recordings.units import quantity_of
from textfiles.errors import InputError
from textfiles.lines import read_lines

_MOST_FRAMES_A_CYCLE = 4
# The bits of C37.118's status word that C37.111's schema for phasors names, if they are set.
_UNUSABLE = re.compile(r"(?:(.*)[_:])?(?:DTVLD|PMUERR|PMUSYNC|SORT)", re.IGNORECASE)


def read_comtrade(path: Path, choose: Choice) -> Sheet:
    record = _load(path)
    channels, time = record.cfg.analog_channels, np.asarray(record.time, float)
    if len(time) < 2:
        raise InputError(f"{path}: a recording needs two frames or more")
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
        name += f":{channel.uu}" * (name in columns)
        quantity, secondary = (
            quantity_of(channel.uu),
            channel.pors.lower() == "s" and channel.secondary,
        )
        ratio = channel.primary / channel.secondary if secondary and quantity != "angle" else 1.0
        columns[name] = np.asarray(values, float) * ratio
        units |= {name: channel.uu} if quantity else {}
    for name, bits in zip(record.status_channel_ids, record.status, strict=True):
        if found := _UNUSABLE.fullmatch(name):
            word = f"{found[1]}:STAT" if found[1] else "STAT"
            columns[word] = np.maximum(columns.get(word, 0.0), BAD * np.asarray(bits, float))
    names, start = choose(list(columns)), record.start_timestamp
    second, fraction = calendar.timegm(start.timetuple()), start.microsecond / 1e6
    values = (
        np.column_stack([columns[name] for name in names]) if names else np.empty((len(time), 0))
    )
    stamps = [epoch_stamp(second, fraction + since) for since in time]
    return Sheet(
        str(path), list(columns), names, values, stamps, np.arange(1, len(time) + 1), units
    )


def _load(path: Path) -> Any:
    import comtrade

    options = {"use_numpy_arrays": True, "use_double_precision": True, "ignore_warnings": True}
    record = comtrade.Comtrade(**options)
    try:
        if path.suffix.lower() == ".cff":
            return record.load(str(path))
        siblings = {p.suffix.lower(): p for p in path.parent.iterdir() if p.stem == path.stem}
        if absent := {".cfg", ".dat"} - siblings.keys():
            raise InputError(f"{path}: there is no {path.stem}{absent.pop()} beside it")
        text = "\n".join(read_lines(siblings[".cfg"]))
        record.cfg.read(text)
        samples, data = record.cfg.sample_rates[-1][1], siblings[".dat"]
        if samples * max(record.cfg.channels_count, 1) > min(MAX_VALUES, 8 * data.stat().st_size):
            raise InputError(
                f"{data}: it cannot hold the {samples:,} samples stated; is it cut short?"
            )
        if record.cfg.ft.upper() != "ASCII":
            width = 2 if record.cfg.ft.upper() == "BINARY" else 4
            row = 8 + width * record.cfg.analog_count + 2 * -(-record.cfg.status_count // 16)
            if (held := data.stat().st_size // row) < samples:
                raise InputError(
                    f"{data}: it has {held:,} of {samples:,} samples; is it cut short?"
                )
            record.read(text, data.read_bytes()[: samples * row])
        elif len(lines := [line for line in read_lines(data) if line.strip()]) < samples:
            raise InputError(
                f"{data}: it has {len(lines):,} of {samples:,} samples; is it cut short?"
            )
        else:
            record.read(text, lines)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    except (
        comtrade.ComtradeError,
        ValueError,
        LookupError,
        TypeError,
        ArithmeticError,
        MemoryError,
        struct.error,
    ) as error:
        raise InputError(f"{path}: not a COMTRADE file that can be read: {error}") from None
    return record
