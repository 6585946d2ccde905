"""A progress bar on a terminal, and plain lines elsewhere."""

import shutil
import sys
import time

_LINE_EVERY = 10.0  # seconds
_STALLED = 120.0
_FITS_THE_BAR = 20  # characters


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return (
        f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"
    )


class Progress:
    """Shows how far a run has come.

    `cost` is any measure of work; the time remaining follows from the rate so far.
    """

    def __init__(self, jobs: int, events: int, cost: float, unit: str = "jobs") -> None:
        self._jobs = jobs
        self._cost = cost
        self._unit = unit
        self._events = events
        self._simulated = 0
        self.done = 0
        self._spent = 0.0
        self._terminal = sys.stdout.isatty()
        self._started = self._shown = time.monotonic()
        self._first: tuple[float, float] | None = None
        self._note = self._workers = ""
        self._told: str | None = None
        self._advanced = self._started

    def advance(self, jobs: int, cost: float) -> None:
        self.done, self._spent = self.done + jobs, self._spent + cost
        self._advanced = time.monotonic()
        # The rate is taken from the first result on, since queueing and compiling do not recur.
        self._first = self._first or (time.monotonic(), self._spent)

    def advance_event(self, cost: float) -> None:
        self._simulated += 1
        self.advance(0, cost)

    def count_workers(self, connected: int, expected: int) -> None:
        self._workers = f"{connected} of {expected} workers"

    def show(self, note: str = "", final: bool = False) -> None:
        now = time.monotonic()
        due = now > self._shown + (0.2 if self._terminal else _LINE_EVERY)
        if not (due or final or note != self._note):
            return
        self._shown = now
        self._note = note
        parts = [
            f"{self.done:,}/{self._jobs:,} {self._unit}",
            f"{duration(now - self._started)} elapsed",
        ]
        if self._events:
            parts.insert(0, f"{self._simulated:,}/{self._events:,} faults simulated")
        if self._first and self._spent > self._first[1] and not final:
            rate = (self._spent - self._first[1]) / (now - self._first[0])
            parts.append(f"{duration((self._cost - self._spent) / rate)} remaining")
        parts.append(self._workers)
        if not (note or final) and now > self._advanced + _STALLED:
            note = (
                "the workers are still on their tasks; a large system or a slow disk takes "
                "this long"
            )
        if not final and now > self._advanced + _STALLED:
            note = f"no result for {duration(now - self._advanced)}: {note}"
        if self._terminal and len(note) > _FITS_THE_BAR:  # a line of its own, and once
            if self._note != self._told:
                print(f"\r{note}\x1b[K")
            self._told = self._note
            note = ""
        text = ", ".join(filter(None, [*parts, note]))
        if self._terminal:
            filled = round(20 * self._spent / self._cost)
            text = f"[{'#' * filled}{'.' * (20 - filled)}] {text}"[
                : shutil.get_terminal_size().columns - 1
            ]
            print(f"\r{text}\x1b[K", end=("\n" if final else ""), flush=True)
        else:
            print(text, flush=True)
