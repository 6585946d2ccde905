"""An output folder: what in it is ours, and creating or replacing its store."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pipeline.store.chunks import Chunks
from pipeline.store.files import flush_to_disk, replace_file
from pipeline.store.layout import Layout
from pipeline.store.lock import Lock
from pipeline.store.manifest import read_attributes
from pipeline.store.variables import STORE_NAME, VARIABLES, WORK_FOLDER
from textfiles.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

LIVE_FILES = ("estimates.csv", "bands.csv")  # which a live run adds to as it goes
_REPORT_NAMES = ("summary.csv", "timing.csv", "estimates.csv", "report.html", "figures", "tables")
_PLANT_NAMES = (
    "parameters.csv",
    "validation.csv",
    "units.csv",
    "means.csv",
    "calibrated.dyr",
    "calibrated.csv",
    "calibrated.case",
)
_LISTED_NAMES = (*_REPORT_NAMES, *_PLANT_NAMES, "trials.csv", "tuned")


@dataclass(frozen=True)
class OutputFolder:
    path: Path
    store_name: str = STORE_NAME

    @property
    def store(self) -> Path:
        return self.path / self.store_name

    @property
    def tuned(self) -> Path:
        return self.path / "tuned"

    @property
    def work(self) -> Path:
        return self.path / WORK_FOLDER

    @property
    def staging(self) -> Path:
        """The folder for whatever need not outlast a run."""
        return self.work / "staging"

    @property
    def events(self) -> Path:
        """Each fault's noise-free course, where it comes from ANDES or from files."""
        return self.work / "events"

    @property
    def fits(self) -> Path:
        """Each machine's validation or calibration, by a digest of all that it depends on."""
        return self.work / "fits"

    def journal(self, store_id: str) -> Path:
        return self.work / f"journal-{store_id}"

    def trials(self, store_id: str) -> Path:
        """The values that a search has chosen so far."""
        return self.work / f"trials-{store_id}.json"

    def chunks(self, system: str, layout: Layout) -> Chunks:
        return Chunks(self.store / system, layout, self.staging)

    def existing(self) -> dict[str, Any] | None:
        """The attributes of our store here, if any; a folder in other use is refused."""
        if self.store.exists() or self.store.is_symlink():
            return read_attributes(self.store)
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"output: {self.path} is a file, not a folder")
        for name in () if self.work.exists() else _REPORT_NAMES:
            if (self.path / name).exists():
                raise InputError(
                    f"output: {self.path / name} is not gridsweep's; choose another folder"
                )
        return None

    @contextmanager
    def locked(self) -> Iterator[Lock]:
        self.work.mkdir(parents=True, exist_ok=True)
        with Lock(self.work) as lock:
            shutil.rmtree(self.staging, ignore_errors=True)
            self.staging.mkdir(exist_ok=True)
            try:
                yield lock
            finally:
                if lock.is_held():
                    shutil.rmtree(self.staging, ignore_errors=True)

    def publish(self, attributes: dict[str, Any], groups: "dict[str, xr.Dataset]") -> None:
        """Enlarge the store, or make it aside and move it in whole."""
        from pipeline.store.metadata import publish  # workers have no need of xarray

        if self.store.exists():
            publish(self.store, attributes, groups, self.staging)
        else:
            publish(self.staging / STORE_NAME, attributes, groups, self.staging)
            (self.staging / STORE_NAME).rename(self.store)
            flush_to_disk([self.store])

    def discard(self) -> None:
        """Remove our store and the reports made from it, and nothing else."""
        attributes = read_attributes(self.store)
        if self.store.is_symlink():
            raise InputError(f"{self.store} is a link; remove it yourself")
        expected = attributes.get("arrays") or {
            system: [*VARIABLES, *Layout(**layout).labels]
            for system, layout in attributes["layouts"].items()
        }
        for path in self.store.rglob("*"):
            if not self._owns(path, expected):
                raise InputError(f"{path} is not gridsweep's; move it away before overwriting")
        self.replace_reports({})
        self.replace_calibrated({})
        self.store.rename(self.staging / "discarded")
        for old in [
            self.staging / "discarded",
            *self.work.glob(f"journal-{attributes.get('store_id')}"),
            *self.work.glob("events"),
        ]:
            shutil.rmtree(old)

    def _owns(self, path: Path, arrays: dict[str, list[str]]) -> bool:
        match path.relative_to(self.store).parts:
            case ("zarr.json",):
                return True
            case (group, *_) if group not in arrays:
                # Ours if it was being added when a driver died.
                marker = self.store / group / "zarr.json"
                return marker.is_file() and b'"creator": "gridsweep"' in marker.read_bytes()
            case (_,) | (_, "zarr.json"):
                return True
            case (group, array):
                return array in arrays[group]
            case (_, _, name):
                return name in ("zarr.json", "c") or name.startswith("c.")
        return False

    def replace_reports(self, files: dict[str, bytes]) -> None:
        """Write report files by their relative paths, and remove those of the last report."""
        self._replace_listed(files, self.work / "reports.json")

    def replace_tuned(self, files: dict[str, bytes]) -> None:
        placed = {f"{self.tuned.name}/{name}": data for name, data in files.items()}
        self._replace_listed(placed, self.work / "tuned.json")

    def replace_calibrated(self, files: dict[str, bytes]) -> None:
        if files or (self.work / "calibrated.json").exists():
            self._replace_listed(files, self.work / "calibrated.json")

    def refuse_to_replace(self, names: list[str]) -> None:
        """Raise `InputError` unless each of these files is absent, or was written here."""
        listings = (self.work / "reports.json", self.work / "calibrated.json")
        ours = {
            name
            for listing in listings
            if listing.exists()
            for name in json.loads(listing.read_bytes())
        }
        for name in names:
            if name not in ours and (self.path / name).exists():
                raise InputError(
                    f"output: {self.path / name} is not gridsweep's; choose another folder"
                )

    def _replace_listed(self, files: dict[str, bytes], listing: Path) -> None:
        self.staging.mkdir(parents=True, exist_ok=True)
        earlier = json.loads(listing.read_bytes()) if listing.exists() else []
        for name, data in files.items():
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            replace_file(self.path / name, data, self.staging, durable=False)
        for name in set(earlier) - set(files):
            if Path(name).parts[0] in _LISTED_NAMES and ".." not in Path(name).parts:
                (self.path / name).unlink(missing_ok=True)
        replace_file(listing, json.dumps(sorted(files)).encode(), self.staging, durable=False)
