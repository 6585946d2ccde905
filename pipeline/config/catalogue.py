"""The files of each config group that are on offer: ours, and a user's."""

from functools import cached_property
from pathlib import Path
from typing import Any

from textfiles.errors import InputError, nearest
from textfiles.yaml_files import YamlFile, read_yaml

GROUPS = ("sweep", "system", "filter", "world", "truth", "prior", "cluster")

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel holds the folder inside the package, and a checkout beside it.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def _paths(folder: Path, group: str) -> dict[str, Path]:
    found = sorted((folder / group).glob("*"))
    return {p.stem: p for p in found if p.suffix.lower() in (".yaml", ".yml") and p.stem[0] != "."}


class Catalogue:
    def __init__(self, user_folder: Path | None = None) -> None:
        self.user_folder = user_folder
        self._paths = {group: _paths(CONF, group) for group in GROUPS}
        self.user_files: dict[tuple[str, str], YamlFile] = {}
        if user_folder is None:
            return
        for group in GROUPS:
            for name, path in _paths(user_folder, group).items():
                if name in self._paths[group]:
                    raise InputError(
                        f"{path}: '{name}' is the name of a built-in {group}; rename the file"
                    )
                self._paths[group][name] = path
                self.user_files[group, name] = read_yaml(path)
        if not self.user_files:
            folders = ", ".join(f"{group}/" for group in GROUPS)
            raise InputError(f"--config-dir {user_folder}: found no YAML file in {folders}")

    def names(self, group: str) -> list[str]:
        return list(self._paths[group])

    def user_paths(self) -> list[Path]:
        return [self._paths[group][name] for group, name in self.user_files]

    def require(self, group: str, name: str, place: str) -> None:
        if name not in self._paths[group]:
            raise InputError(
                f"{place}: unknown {group} '{name}'; {nearest(name, self._paths[group])}"
            )

    def content(self, group: str, name: str) -> dict[str, Any]:
        content = read_yaml(self._paths[group][name]).content
        if group == "prior":
            return content | {"name": name}
        if group in ("cluster", "truth") and (kind := content.get("kind")) != name:
            self.require(group, str(kind), f"{self._paths[group][name]}: kind")
            return read_yaml(self._paths[group][str(kind)]).content | content
        if group == "sweep" and isinstance(content.setdefault("sweep", {}), dict):
            content["sweep"].setdefault("name", name)
        return content

    @cached_property
    def entries(self) -> dict[str, dict[str, Any]]:
        """Every system and filter, as they stand in the config."""
        return {
            f"{group}s": {name: self.content(group, name) for name in self.names(group)}
            for group in ("system", "filter")
        }

    def contents(self, group: str) -> dict[str, Any]:
        return {name: self.content(group, name) for name in self.names(group)}

    def with_folder(self, arguments: list[str]) -> list[str]:
        """The arguments as they must be typed to find this catalogue again."""
        return [*arguments, *(["--config-dir", str(self.user_folder)] if self.user_folder else [])]

    def places(self, chosen: dict[str, str]) -> dict[str, str]:
        """The file and line of each key that the user's files in use set."""
        places: dict[str, str] = {}
        for (group, name), file in self.user_files.items():
            prefix = {"sweep": "", "system": f"systems.{name}.", "filter": f"filters.{name}."}.get(
                group
            )
            if group in ("system", "filter") or chosen.get(group) == name:
                start = f"{group}." if prefix is None else prefix
                places |= {start + key: place for key, place in file.places.items()}
        return places
