"""The view of whatever an output folder holds at the moment."""

from pathlib import Path
from typing import Any

from pipeline.explore.plant_view import PlantView
from pipeline.explore.recording_views import LiveView, RecordingView
from pipeline.explore.sweep_view import SweepView
from pipeline.explore.view import View
from pipeline.store.folder import LIVE_FILES, OutputFolder
from pipeline.store.manifest import read_attributes
from textfiles.errors import InputError

_VIEWS = {
    "sweep": SweepView,
    "recording": RecordingView,
    "validation": PlantView,
    "calibration": PlantView,
}


def open_view(folder: OutputFolder) -> View:
    if not folder.store.exists() and folder.work.is_dir():  # its command has begun
        is_live = all(_size(folder.path / name) for name in LIVE_FILES)
        _refuse_links_out(folder, [folder.path / name for name in LIVE_FILES])
        return LiveView(folder.path) if is_live else View()
    attributes = read_attributes(folder.store)
    # Down to the arrays. A sweep has too many chunks to look at, and they are only ever decoded.
    groups = [path for path in folder.store.iterdir() if path.is_dir()]
    _refuse_links_out(folder, [*groups, *(array for group in groups for array in group.iterdir())])
    return _VIEWS[attributes["kind"]](folder.store, attributes)


def shape_stamp(folder: OutputFolder) -> Any:
    """Give a value that changes when the folder needs another view."""
    root = folder.store / "zarr.json"
    return (
        root.stat().st_mtime_ns
        if root.exists()
        else [bool(_size(folder.path / n)) for n in LIVE_FILES]
    )


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _refuse_links_out(folder: OutputFolder, paths: list[Path]) -> None:
    homes = folder.store.resolve(), folder.path.resolve()
    for path in filter(Path.is_symlink, paths):
        if not any(path.resolve().is_relative_to(home) for home in homes):
            raise InputError(f"{path} is a link that leads out of the store, and is not followed")
