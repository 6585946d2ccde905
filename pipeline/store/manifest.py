"""What a store says of itself, and whether a new request may add to it."""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from models.errors import InputError
from pipeline.store.labels import canonical
from pipeline.store.layout import Layout
from pipeline.store.variables import FORMAT_VERSION


@dataclass(frozen=True)
class Manifest:
    """Kept in the root's attributes, so that one atomic write commits a change of shape."""

    store_id: str
    layouts: dict[str, Layout]
    settings: dict[str, Any]  # every setting that stored results depend on, by dotted key
    details: dict[str, Any]  # for the report: each system and its filters
    config: dict[str, Any]
    versions: dict[str, str]
    commands: list[str]

    def to_attributes(self) -> dict[str, Any]:
        return {
            "creator": "gridsweep",
            "kind": "sweep",
            "format_version": FORMAT_VERSION,
            **asdict(self),
        }

    @classmethod
    def from_attributes(cls, attributes: dict[str, Any]) -> "Manifest":
        values = {name: attributes[name] for name in cls.__dataclass_fields__}
        layouts = {name: Layout(**layout) for name, layout in attributes["layouts"].items()}
        return cls(**values | {"layouts": layouts})

    def extended(self, request: "Manifest", store: Path) -> "Manifest":
        """This store with the request's new systems and labels, unless it would alter results."""
        differences = [
            f"{key} is {_shown(old)} there and {_shown(new)} here"
            for key, old in self.settings.items()
            if canonical(new := request.settings.get(key, old)) != canonical(old)
        ]
        old_axes, new_axes = (sorted(next(iter(m.layouts.values())).axes) for m in (self, request))
        if old_axes != new_axes:
            differences.append(f"the extra axes are {old_axes} there and {new_axes} here")
        layouts = request.layouts | self.layouts
        for name in [] if differences else self.layouts.keys() & request.layouts.keys():
            old, new = self.layouts[name], request.layouts[name]
            for dim, labels in new.inner.items():
                if not {*map(canonical, labels)} <= {*map(canonical, old.inner[dim])}:
                    differences.append(f"{name} would need a longer {dim} dimension")
            layouts[name] = old.extended(new.outer)
        if differences:
            more = f"; and {len(differences) - 5} more" if len(differences) > 5 else ""
            raise InputError(
                f"{store} holds other results: {'; '.join(differences[:5])}{more}. "
                "Choose another output=, or add overwrite=true"
            )
        systems = dict(self.details["systems"])
        for name, about in request.details["systems"].items():
            filters = systems.get(name, about)["filters"] | about["filters"]
            systems[name] = about | {"filters": filters}
        return replace(
            request,
            store_id=self.store_id,
            layouts={name: layouts[name] for name in self.layouts | request.layouts},
            settings=self.settings | request.settings,
            details={"systems": systems},
            commands=list(dict.fromkeys(self.commands + request.commands)),
        )


def _shown(value: Any) -> str:
    text = canonical(value)
    return text if len(text) < 50 else f"{text[:46]} ..."


def read_attributes(store: Path) -> dict[str, Any]:
    """The root attributes of a store of ours that this version can read."""
    try:
        attributes = json.loads((store / "zarr.json").read_bytes())["attributes"]
        ours, version = attributes["creator"] == "gridsweep", attributes["format_version"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        ours = False
    if not ours:
        cause = (
            "is not a gridsweep store, and is left alone" if store.exists() else "does not exist"
        )
        raise InputError(f"{store} {cause}")
    if version != FORMAT_VERSION:
        raise InputError(
            f"{store} has format {version}, and this version reads up to {FORMAT_VERSION}; "
            "upgrade gridsweep"
        )
    return attributes
