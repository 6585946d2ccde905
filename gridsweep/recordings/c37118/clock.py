"""A stream's time stamps as elapsed time: their quality, and leap seconds."""

from gridsweep.recordings.c37118.data import DataLayout
from gridsweep.recordings.c37118.framing import Frame
from gridsweep.recordings.flags import UNSYNCHRONISED, is_bad_time_quality
from gridsweep.recordings.timestamps import may_have_leap_second

# Bits of the byte above FRACSEC.
_LEAP_PENDING = 0x10
_LEAP_OCCURRED = 0x20
_LEAP_DELETES = 0x40
_LEAP_WINDOW = 3.0  # seconds by which a device may set its flags before or after its clock


def has_good_clock(frame: Frame, layout: DataLayout) -> bool:
    """Judge a frame's time by its quality, and by whether any of its PMUs is synchronised."""
    return not is_bad_time_quality(frame.fraction >> 24) and not all(
        frame.body[at] << 8 & UNSYNCHRONISED for at in layout.status_places
    )


class LeapSeconds:
    """SOC does not count leap seconds: it repeats an added one, and skips a deleted one."""

    def __init__(self) -> None:
        self.count = 0  # added, less deleted
        self._last: tuple[float, int] | None = None  # a frame's time and flags
        self._flagged_at = self._applied_at = -float("inf")

    def seconds_of(self, frame: Frame, fraction: float, period: float) -> int:
        """The SOC that the next frame with a good clock would have, had there been none."""
        now = frame.seconds + fraction
        flags = frame.fraction >> 24
        before, earlier_flags = self._last or (now, flags)
        self._last = now, flags
        has_occurred = bool(flags & ~earlier_flags & _LEAP_OCCURRED)
        if has_occurred or earlier_flags & _LEAP_PENDING:
            self._flagged_at = now
        second = -1 if (flags | earlier_flags) & _LEAP_DELETES else 1
        jump = now - before - period
        is_due = abs(now - self._flagged_at) < _LEAP_WINDOW or may_have_leap_second(now)
        steps_by_one = abs(jump + second) < min(period / 2, 0.25) and fraction < 0.5
        in_a_gap = has_occurred and abs(jump) > min(period / 2, 0.25)
        if ((is_due and steps_by_one) or in_a_gap) and now > self._applied_at + _LEAP_WINDOW:
            self.count = self.count + second
            self._applied_at = now
        return frame.seconds + self.count
