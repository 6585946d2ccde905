"""A progress bar on a terminal, and plain lines elsewhere."""

import shutil
import sys
import time

_LINE_EVERY = 10.0  # seconds


def duration(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return (
        f"{minutes // 60}:{minutes % 60:02}:{rest:02}" if minutes >= 60 else f"{minutes}:{rest:02}"
    )


class Progress:
    """`cost` is any measure of work; the time remaining follows from the rate so far."""

    def __init__(self, jobs: int, cost: float) -> None:
        self._jobs, self._cost = jobs, cost
        self.done, self._spent = 0, 0.0
        self._terminal = sys.stdout.isatty()
        self._started = self._shown = time.monotonic()
        self._first: tuple[float, float] | None = None
        self._note = ""

    def advance(self, jobs: int, cost: float) -> None:
        self.done, self._spent = self.done + jobs, self._spent + cost
        # The rate is taken from the first result on, since queueing and compiling do not recur.
        self._first = self._first or (time.monotonic(), self._spent)

    def show(self, note: str = "", final: bool = False) -> None:
        now = time.monotonic()
        due = now > self._shown + (0.2 if self._terminal else _LINE_EVERY)
        if not (due or final or note != self._note):
            return
        self._shown, self._note = now, note
        parts = [f"{self.done:,}/{self._jobs:,} jobs", f"{duration(now - self._started)} elapsed"]
        if self._first and self._spent > self._first[1] and not final:
            rate = (self._spent - self._first[1]) / (now - self._first[0])
            parts.append(f"{duration((self._cost - self._spent) / rate)} remaining")
        text = ", ".join([*parts, note] if note else parts)
        if self._terminal:
            filled = round(20 * self._spent / self._cost)
            text = f"[{'#' * filled}{'.' * (20 - filled)}] {text}"[
                : shutil.get_terminal_size().columns - 1
            ]
            print(f"\r{text}\x1b[K", end="\n" * final, flush=True)
        else:
            print(text, flush=True)
