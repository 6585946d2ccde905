"""Which file to read, and how."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field

from textfiles.errors import first_few
from textfiles.settings import Rate, Section, checked

Time = Annotated[float, Field(ge=-1e7, le=1e7)]
Paths = str | Path | Sequence[str | Path]


class RecordingFile(Section):
    """A file, a folder, or files side by side, with the arguments of `read_recording`."""

    path: str | Annotated[list[str], Field(min_length=1)]
    channels: str | None = None
    cleared_at: str | None = None
    start: Time | None = None
    stop: Time | None = None
    frame_rate: Rate | None = None

    @classmethod
    def of(cls, path: Paths, **given: str | float | None) -> Self:
        """Check these values, and raise `InputError` for one that is out of range."""
        listed = str(path) if isinstance(path, str | PathLike) else [*map(str, path)]
        return checked(cls, given | {"path": listed})

    @property
    def paths(self) -> list[Path]:
        names = [self.path] if isinstance(self.path, str) else self.path
        return [Path(name).expanduser() for name in dict.fromkeys(names)]

    @property
    def name(self) -> str:
        """What messages call it."""
        return self.path if isinstance(self.path, str) else first_few(self.path, 2)
