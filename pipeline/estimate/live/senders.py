"""Datagrams from anywhere, of which one stream's are kept apart from others with its IDCODE."""

from collections import deque
from typing import Any

from gridsweep.recordings.c37118.framing import Frame, Kind

_MOST_SENDERS = 64
_MOST_PARTS = 20  # of a configuration


class Senders:
    """The first address that sends data is the stream's, until it falls silent.

    A device may send its configuration from another port, or come back from a new one.
    """

    def __init__(self, silence: float) -> None:
        self._silence = silence
        self._heard = 0.0
        self._chosen: Any = None
        self._configurations: dict[Any, deque[Frame]] = {}
        self.others: set[Any] = set()  # that sent data beside it

    def frames(self, frame: Frame, sender: Any, now: float) -> list[Frame]:
        """Return the frames to take in, now that this one has come."""
        if frame.kind != Kind.data:
            if sender in self._configurations or len(self._configurations) < _MOST_SENDERS:
                self._configurations.setdefault(sender, deque(maxlen=_MOST_PARTS)).append(frame)
            return [frame] if self._chosen and sender == self._configured_by() else []
        if sender == self._chosen:
            self._heard = now
            return [frame]
        if self._chosen and (sender in self.others or now < self._heard + self._silence):
            if len(self.others) < _MOST_SENDERS and now < self._heard + self._silence / 10:
                self.others.add(sender)
            return []
        self._configurations.pop(self._chosen, None)
        self._chosen = sender
        self._heard = now
        return [*self._configurations.get(self._configured_by(), ()), frame]

    def _configured_by(self) -> Any:
        if self._chosen in self._configurations:
            return self._chosen
        same_host = (s for s in reversed(self._configurations) if s[0] == self._chosen[0])
        return next((sender for sender in same_host if sender not in self.others), None)
