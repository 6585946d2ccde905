"""Which file to read, and how."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field

from textfiles.settings import Rate, Section, checked

Time = Annotated[float, Field(ge=-1e7, le=1e7)]


class RecordingFile(Section):
    """A file, with the arguments of `read_recording`."""

    path: str
    channels: str | None = None
    cleared_at: str | None = None
    start: Time | None = None
    stop: Time | None = None
    frame_rate: Rate | None = None

    @classmethod
    def of(cls, path: str | Path, **given: str | float | None) -> Self:
        """Check these values, and raise `InputError` for one that is out of range."""
        return checked(cls, given | {"path": str(path)})
