"""The config folder that a tuning run leaves."""

from pathlib import Path
from typing import Any

import yaml

from pipeline.config.catalogue import Catalogue
from pipeline.config.tune import TWIN
from pipeline.tune.search import Search


def twins(searches: dict[str, Search]) -> dict[str, dict[str, Any]]:
    """Return each filter with its best trial's values, by its new name."""
    return {
        TWIN.format(name): search.space.entry(search.best.values)
        | {"description": f"{name}, tuned"}
        for name, search in searches.items()
    }


def tuned_files(entries: dict[str, dict[str, Any]], catalogue: Catalogue) -> dict[str, bytes]:
    """Return the files of the tuned folder.

    By their paths. A command takes one config folder, so the user's own files come along.
    """
    paths = catalogue.user_paths()
    users_folder = catalogue.user_folder
    for folder in (users_folder, users_folder / "filter") if users_folder else ():
        paths += folder.glob("*.py")
        for package in {entry["method"].partition(".")[0] for entry in entries.values()}:
            paths += (folder / package).rglob("*.py")
    files = {
        path.relative_to(users_folder or Path()).as_posix(): path.read_bytes() for path in paths
    }
    for name, entry in entries.items():
        text = yaml.safe_dump(entry, sort_keys=False, allow_unicode=True)
        files[f"filter/{name}.yaml"] = text.encode()
    return files
