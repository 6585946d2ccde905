"""A recording's time column, as seconds from the clearing of the fault."""

import datetime
import itertools
import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache

import numpy as np

from numerics.arrays import Array
from textfiles.errors import InputError
from textfiles.lines import is_number

_STAMP = re.compile(
    r"(?P<date>.*?)[T ,]*(?<![\d:])(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)"
    r":(?P<second>(?:[0-5]\d|60)(?:[.,]\d+|:\d{3,})?)"
    r" *(?P<half>[AP]M)? *(?P<utc>Z|UTC|GMT)?"
    r"(?:(?P<sign>[+-])(?P<zone>\d\d):?(?P<zone_minute>\d\d)?)?",
    re.ASCII | re.IGNORECASE,
)
# How month names begin in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan ene gen", "feb fev", "mar mrz mae maa mrt", "apr avr abr", "may mai mag mei",
    "jun juin giu", "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov",
    "dec dez dic",
)  # fmt: skip
_DAY = 86_400
_ZONE_STEP = 900  # s, by which time zones differ
_EPOCH = datetime.date(1970, 1, 1)
_EPOCH_IN_SPREADSHEETS = 25_569  # days from 30 December 1899
_LONGEST_STEP_IN_DAYS = 2 / _DAY  # as seconds, that would be 43,000 frames in each
_FURTHEST_CLEARING = 600.0  # s from a file's rows; a wrong time zone puts it further
_FIRST_EPOCH_SECOND = 10**8  # 1973; any smaller number counts from the recording's own zero
# Ticks of 100 ns, by their count at 1970: .NET's from the year 1, and Windows's from 1601. As
# nanoseconds, these ranges would be dates before 1992.
_TICKS = {621355968 * 10**9: (6.2e17, 6.7e17), 116444736 * 10**9: (1.2e17, 1.6e17)}


@lru_cache(maxsize=64)
def _days(text: str) -> tuple[int | None, int | None]:
    """Days since 1970 with the day written first, and with the month first; None if invalid."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    numbers = re.findall(r"\d{1,8}", plain)
    named = [
        str(month)
        for word in re.findall(r"[a-z]{3,}", plain)
        for month, starts in enumerate(_MONTHS, 1)
        if word.startswith(tuple(starts.split()))
    ]
    if len(numbers) == 1 and len(numbers[0]) == 8:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    if named and len(numbers) == 2:
        numbers.insert(1, named[-1])
    if len(numbers) != 3:
        return None, None
    a, b, c = map(int, numbers)
    year = c + 2000 * (c < 100)
    if len(numbers[0]) == 4:
        return (_day_number(a, b, c),) * 2
    return _day_number(year, b, a), _day_number(year, b, a) if named else _day_number(year, a, b)


def _day_number(year: int, month: int, day: int) -> int | None:
    try:
        return (datetime.date(year, month, day) - _EPOCH).days
    except ValueError:
        return None


@dataclass(frozen=True, slots=True)
class Stamp:
    """Seconds after the start of a day, which may be read in two ways; a plain number has none."""

    seconds: float
    days: tuple[int | None, int | None] | None = None
    clock_only: bool = False
    zone: int | None = None  # seconds ahead of UTC, if its text had one; the rest is then in UTC


def parse_stamp(text: str) -> Stamp | None:
    """Seconds, an epoch time in s to ns, ticks, or a date and time; None for anything else."""
    if is_number(plain := text.replace(",", ".")) and len(plain) < 40:
        if not abs(float(plain := plain.lower().replace("d", "e"))) < 1e20:
            return None
        if (value := Decimal(plain)) < _FIRST_EPOCH_SECOND:
            return Stamp(float(value))
        for zero, (low, high) in _TICKS.items():
            if low < value < high:
                value = (value - zero) / 10**7
        while value > 1000 * _FIRST_EPOCH_SECOND:
            value /= 1000
        day, seconds = divmod(value, _DAY)
        return Stamp(float(seconds), (int(day), int(day)))
    if len(text) > 80 or not (found := _STAMP.fullmatch(text)):
        return None
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"].upper() == "PM")
    zone = 3600 * int(found["zone"] or 0) + 60 * int(found["zone_minute"] or 0)
    since_midnight = (
        3600 * hour + 60 * int(found["minute"]) + float(re.sub("[,:]", ".", found["second"]))
    )
    days = _days(found["date"]) if found["date"] else (0, 0)
    if hour > 23 or days == (None, None):
        return None
    zone *= -1 if found["sign"] == "-" else 1
    has_zone = found["sign"] or found["utc"]
    return Stamp(since_midnight - zone, days, not found["date"], zone if has_zone else None)


def from_day_numbers(stamps: list[Stamp]) -> list[Stamp] | None:
    """Read plain numbers as a spreadsheet's days, if as seconds they would be far too close."""
    if len(stamps) < 2 or stamps[0].days is not None:
        return None
    steps = np.diff([stamp.seconds for stamp in stamps])
    if not (steps > 0).any() or np.median(steps[steps > 0]) > _LONGEST_STEP_IN_DAYS:
        return None
    dated = []
    for stamp in stamps:
        day, share = divmod(stamp.seconds, 1)
        days = (int(day) - _EPOCH_IN_SPREADSHEETS,) * 2 if day else (0, 0)
        dated.append(Stamp(round(share * _DAY, 6), days, clock_only=stamps[0].seconds < 1))
    return dated


def epoch_stamp(seconds: int, fraction: float) -> Stamp:
    day, rest = divmod(seconds, _DAY)
    return Stamp(rest + fraction, (day, day))


def may_have_leap_second(epoch_seconds: float, zone_step: int = _DAY) -> bool:
    """Within two seconds of the end of June or December, in UTC or in any zone of that step."""
    if abs((epoch_seconds + 2) % zone_step - 2) > 2 or not 0 < epoch_seconds < 1e11:
        return False
    day = _EPOCH + datetime.timedelta(round(epoch_seconds / _DAY))
    return (day.month, day.day) in ((1, 1), (7, 1))


def _across_leap_second(times: Array, stamps: list[Stamp], is_from_a_date: bool) -> Array:
    """Dates and epoch times give a leap second the same times as one beside it."""
    for row in np.flatnonzero(abs(np.diff(times) + 0.75) < 0.25) + 1:
        days = [day for day in stamps[row].days or () if day is not None]
        if any(may_have_leap_second(day * _DAY + stamps[row].seconds, _ZONE_STEP) for day in days):
            cleared_later = is_from_a_date and times[row] <= 0
            return np.asarray(times + (np.arange(len(times)) >= row) - cleared_later)
    return times


def fractions_of_seconds(seconds: Array, counts: Array, base: float | None) -> Array:
    """C37.118's FRACSEC in seconds. Unless given, its base is the count at which it wraps."""
    if counts.max() < 1:
        return counts
    counts = counts % 2**24  # the byte above is the clock's quality
    if base is None:
        steps = np.diff(counts)[np.diff(seconds) == 0]
        rolls = np.diff(seconds) == 1
        base = 1e6 if counts.max() < 1e6 else 2.0**24
        if rolls.any() and (steps > 0).any():
            base = float(np.median(np.median(steps[steps > 0]) - np.diff(counts)[rolls]))
            usual = [
                known
                for known in (1e3, 1e4, 1e5, 1e6, 1e7, 2.0**24)
                if abs(base / known - 1) < 0.04
            ]
            base = usual[0] if usual else max(base, counts.max() + 1)
    return counts / base


def seconds_from_clearing(
    stamps: list[Stamp], cleared_at: str | None, place: str
) -> tuple[Array, list[str]]:
    """The times, and a finding if the clearing time had to be assumed."""
    if len({(stamp.days is None, stamp.clock_only) for stamp in stamps}) > 1:
        raise InputError(f"{place}: the times mix plain numbers, clock times and dates")
    origin = parse_stamp(cleared_at or "0")
    if origin is None or (origin.days and not stamps[0].days):
        raise InputError(
            f"recording.cleared_at: '{cleared_at}' is neither seconds nor a time like those in "
            f"{place}"
        )
    seconds = np.array([stamp.seconds for stamp in stamps])
    if stamps[0].clock_only:  # it starts again at midnight
        seconds = np.unwrap(seconds, period=_DAY)
    if stamps[0].days is None:
        return seconds - origin.seconds, []

    # Of day-first and month-first, the true reading keeps the rows close to the clearing.
    # So does the true zone of a clearing that states none, which is one of the rows' own.
    zones = {stamp.zone or 0 for stamp in stamps} if origin.zone is None and origin.days else {0}
    readings = []
    for order, zone in itertools.product((0, 1), zones):
        days = np.array([stamp.days[order] for stamp in stamps if stamp.days], float)
        since = seconds + (days - days[0]) * _DAY + zone
        if origin.days is None:
            readings.append(since - since.min() - origin.seconds)
        elif origin.clock_only or stamps[0].clock_only:
            readings += [since - origin.seconds - day * _DAY for day in (0, 1, -1)]
        else:
            readings += [
                since - origin.seconds - (day - days[0]) * _DAY
                for day in origin.days
                if day is not None
            ]
    if not (valid := [reading for reading in readings if np.isfinite(reading).all()]):
        raise InputError(f"{place}: some dates have the day first and some the month")
    assumed = (
        "the first row is taken as the moment of clearing; set recording.cleared_at if it is not"
    )
    times = min(valid, key=lambda reading: abs(reading).max())
    times = _across_leap_second(times, stamps, origin.days is not None)
    return times, [assumed] if cleared_at is None else []


def check_clearing_is_near(times: Array, cleared_at: str | None, place: str) -> None:
    """Refuse a stated clearing that is far from every row, given their times from it."""
    if cleared_at is not None and (gap := max(times.min(), -times.max())) > _FURTHEST_CLEARING:
        side = "before the first" if times.min() > 0 else "after the last"
        raise InputError(
            f"recording.cleared_at: '{cleared_at}' is {gap:,.0f} s {side} row of {place}; check "
            "its date and its time zone, which you can give as in 14:30:02.1-05:00"
        )
