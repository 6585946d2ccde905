"""One driver for each store, on file systems that may have no locks of their own.

The lock is the highest-numbered `lock.N` file. Taking it over means creating the next
number, which only one contender can do. Its holder rewrites it every second, so a driver
on another host is judged by whether that goes on, and no clocks need agree.
"""

import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil

from pipeline.runtime.errors import RunError

HEARTBEAT = 1.0
SILENCE_MEANS_DEAD = 20.0


def _generations(folder: Path) -> list[int]:
    return sorted(
        int(path.suffix[1:]) for path in folder.glob("lock.*") if path.suffix[1:].isdigit()
    )


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        return {}


def holds(folder: Path, token: str) -> bool:
    """Whether the driver with this token has the lock; writers check before they write."""
    generations = _generations(folder)
    return bool(generations) and _read(folder / f"lock.{generations[-1]}").get("token") == token


def _host() -> str:
    """Name this host, and the namespace in which its process ids mean something."""
    with suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _is_alive(path: Path) -> bool:
    first = _read(path)
    if first.get("host") == _host():
        try:
            process = psutil.Process(first["pid"])
            if process.status() == psutil.STATUS_ZOMBIE:
                return False
            if process.create_time() == first["started"]:
                return True
        except psutil.NoSuchProcess:
            return False
        except psutil.AccessDenied:
            pass
    print(
        f"{path} is held from elsewhere; watching up to {SILENCE_MEANS_DEAD:g} s for a sign of "
        "life.",
        flush=True,
    )
    deadline = time.monotonic() + SILENCE_MEANS_DEAD
    while time.monotonic() < deadline and path.exists():
        time.sleep(HEARTBEAT / 4)
        if (latest := _read(path)) and latest != first:
            return True
    return False


class Lock:
    def __init__(self, folder: Path) -> None:
        self.token = uuid.uuid4().hex
        self._folder = folder
        self._released = threading.Event()
        self._thread = threading.Thread(target=self._beat, daemon=True)
        started = psutil.Process().create_time()
        self._owner = {"token": self.token, "host": _host(), "pid": os.getpid(), "started": started}

    def __enter__(self) -> Self:
        earlier = _generations(self._folder)
        last = self._folder / f"lock.{max(earlier, default=0)}"
        self._path = self._folder / f"lock.{max(earlier, default=0) + 1}"
        try:
            if earlier and _is_alive(last):
                raise FileExistsError
            self._write("xb", 0)
        except FileExistsError:
            owner = _read(self._path) or _read(last)
            who = (
                f"process {owner['pid']} on {owner['host'].split()[0]}"
                if owner
                else "another driver"
            )
            raise RunError(f"{self._folder.parent} is in use by {who}") from None
        for generation in earlier:
            (self._folder / f"lock.{generation}").unlink(missing_ok=True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._thread.join()
        if self.is_held():
            with suppress(PermissionError):  # on Windows, a reader has it; the next run takes over
                self._path.unlink()

    def is_held(self) -> bool:
        return holds(self._folder, self.token)

    def check(self) -> None:
        if not self.is_held():
            raise RunError(
                f"{self._folder.parent}: the lock was removed, or taken by another driver"
            )

    def _write(self, mode: str, beat: int) -> None:
        # Always the same length and in place, so that a reader never finds it empty.
        with open(self._path, mode) as file:
            file.write(json.dumps(self._owner | {"beat": f"{beat:012}"}).encode())

    def _beat(self) -> None:
        beat = 0
        while not self._released.wait(HEARTBEAT):
            with suppress(OSError):
                if self.is_held():
                    beat = beat + 1
                    self._write("r+b", beat)
