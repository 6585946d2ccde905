"""Data frames as rows of named columns, and back."""

from collections import Counter

import numpy as np

from gridsweep.recordings.c37118.configuration import (
    FLOAT_ANALOGS,
    FLOAT_FREQUENCY,
    FLOAT_PHASORS,
    POLAR,
    Configuration,
)
from gridsweep.recordings.c37118.framing import MOST_BODY, Malformed
from gridsweep.recordings.channel_map import WHOLE_PHASOR
from gridsweep.recordings.flags import UNSYNCHRONISED
from numerics.arrays import Array

CONFIGURATION_CHANGE = 0x0400  # in STAT

_LEAST_BAD_PMU_TIME_QUALITY = 4  # bits 6 to 8 of STAT, for an error that may be over 10 us
_ABSENT = -0x8000
_COUNTS_IN_A_RADIAN = 1e4


class DataLayout:
    """Where each value lies in a data frame's body.

    A station's columns are `NAME:STAT`, each phasor's `NAME:PHASOR:mag` and `:ang` in volts or
    amperes and radians, `NAME:FREQ` in Hz, `NAME:DFREQ` in Hz/s, its analogs, and its digital
    words from `NAME:DIGITAL1` on.
    """

    def __init__(self, configuration: Configuration) -> None:
        self.names: list[str] = []
        self.units: dict[str, str] = {}
        self.size = 0  # of a body
        self._scales: list[tuple[float, float]] = []
        self._fields: dict[str, list[tuple[int, int]]] = {">u2": [], ">i2": [], ">f4": []}
        self._seen: Counter[str] = Counter()
        self.status_places: list[int] = []  # in a body
        self.status_columns: list[int] = []
        self._nominal: dict[str, int] = {}  # the frequency of each column's station
        rectangular, turned = [], []
        for station in configuration.stations:
            form = station.format
            start = station.name or f"PMU {station.idcode}"
            self.status_places.append(self.size)
            self.status_columns.append(self._add(f"{start}:STAT", ">u2"))
            for phasor in station.phasors:
                kinds = (
                    (">f4", ">f4")
                    if form & FLOAT_PHASORS
                    else (">u2" if form & POLAR else ">i2", ">i2")
                )
                angle_scale = 1.0 if form & FLOAT_PHASORS else 1 / _COUNTS_IN_A_RADIAN
                our_name = WHOLE_PHASOR.fullmatch(
                    phasor.name
                )  # from `pipeline.replay`, in per unit
                names = [
                    f"{phasor.name}{part[0]}" if our_name else f"{start}:{phasor.name}:{part}"
                    for part in ("mag", "ang")
                ]
                first = self._add(
                    names[0],
                    kinds[0],
                    phasor.scale,
                    unit="pu" if our_name else "A" if phasor.is_current else "V",
                )
                self._add(
                    names[1], kinds[1], angle_scale if form & POLAR else phasor.scale, unit="rad"
                )
                if not form & POLAR:
                    rectangular.append(first)
                if phasor.angle_offset:
                    turned.append((first + 1, phasor.angle_offset))
            if form & FLOAT_FREQUENCY:
                self._add(f"{start}:FREQ", ">f4")
                self._add(f"{start}:DFREQ", ">f4")
            else:
                self._add(f"{start}:FREQ", ">i2", 1e-3, station.frequency)
                self._add(f"{start}:DFREQ", ">i2", 1e-2)
            for analog in station.analogs:
                self._add(
                    f"{start}:{analog.name}",
                    ">f4" if form & FLOAT_ANALOGS else ">i2",
                    analog.scale,
                    analog.offset,
                )
            for word in range(station.digital_words):
                self._add(f"{start}:DIGITAL{word + 1}", ">u2")
            self._nominal |= dict.fromkeys(self.names[self.status_columns[-1] :], station.frequency)
        self._rectangular = np.array(rectangular, int)
        self._turned = np.array([k for k, _ in turned], int)
        self._turns = np.array([by for _, by in turned])
        self._factors, self._offsets = np.array(self._scales).T
        self._places = {
            kind: (
                np.array([k for k, _ in fields]),
                np.add.outer([at for _, at in fields], range(int(kind[2]))).ravel(),
            )
            for kind, fields in self._fields.items()
            if fields
        }

    def nominal_frequencies(self, columns: list[str]) -> set[float]:
        return {self._nominal[name] for name in columns}

    def _add(
        self, name: str, kind: str, scale: float = 1.0, offset: float = 0.0, unit: str = ""
    ) -> int:
        if self.size + int(kind[2]) > MOST_BODY:
            raise Malformed("the configuration describes more than a data frame can hold")
        self._seen[name] += 1
        if self._seen[name] > 1:  # devices often repeat a name
            stem, colon, last = name.rpartition(":")
            name = (
                f"{stem} #{self._seen[name]}{colon}{last}"
                if colon
                else f"{name} #{self._seen[name]}"
            )
        self._fields[kind].append((len(self.names), self.size))
        self.names.append(name)
        self._scales.append((scale, offset))
        self.units |= {name: unit} if unit else {}
        self.size += int(kind[2])
        return len(self.names) - 1

    def decode(self, bodies: bytes) -> Array:
        """One or more whole bodies as (frame, column), with NaN for what is absent or infinite."""
        raw = np.frombuffer(bodies, np.uint8).reshape(-1, self.size)
        rows = np.empty((len(raw), len(self.names)))
        with np.errstate(all="ignore"):
            for kind, (columns, places) in self._places.items():
                values = np.ascontiguousarray(raw[:, places]).view(kind)
                rows[:, columns] = (
                    np.where(values == _ABSENT, np.nan, values) if kind == ">i2" else values
                )
            rows = rows * self._factors + self._offsets
            if len(first := self._rectangular):
                real = rows[:, first]
                imaginary = rows[:, first + 1]
                rows[:, first], rows[:, first + 1] = (
                    np.hypot(real, imaginary),
                    np.arctan2(imaginary, real),
                )
            rows[:, self._turned] -= self._turns
        rows[np.isinf(rows)] = np.nan
        # A PMU that doubts its own clock counts as one that has lost it.
        status = rows[:, self.status_columns].astype(int)
        poor_time = status >> 6 & 7 >= _LEAST_BAD_PMU_TIME_QUALITY
        rows[:, self.status_columns] = status | np.where(poor_time, UNSYNCHRONISED, 0)
        return rows

    def encode(self, rows: Array) -> list[bytes]:
        """The bodies of (frame, column); angles must be within half a turn."""
        rows, raw = rows.copy(), np.empty((len(rows), self.size), np.uint8)
        rows[:, self._turned] += self._turns
        size = rows[:, self._rectangular]
        angle = rows[:, self._rectangular + 1]
        rows[:, self._rectangular], rows[:, self._rectangular + 1] = (
            size * np.cos(angle),
            size * np.sin(angle),
        )
        rows = (rows - self._offsets) / self._factors
        for kind, (columns, places) in self._places.items():
            values = rows[:, columns]
            if kind != ">f4":
                lowest, highest, absent = (
                    (0, 0xFFFF, 0) if kind == ">u2" else (-0x7FFF, 0x7FFF, _ABSENT)
                )
                values = np.nan_to_num(np.clip(values.round(), lowest, highest), nan=absent)
            raw[:, places] = np.ascontiguousarray(values, kind).view(np.uint8)
        return [row.tobytes() for row in raw]
