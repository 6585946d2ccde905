"""What a store says of itself, and whether a new request may add to it."""

import json
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from pipeline.config.labels import canonical
from pipeline.store.layout import Layout
from pipeline.store.variables import FORMAT_VERSION
from textfiles.errors import InputError

FROM_THE_FILE = "the file's voltages"
# The settings that format 1 had no keys for, as its results had them.
SINCE_FORMAT_2 = {
    "truth.kind": "model",
    "truth.load_spread": 0,
    **{f"pmu.{key}": 0 for key in ("magnitude_noise", "angle_noise", "gain_error", "phase_error")},
    "pmu.window": "none",
    **{
        f"estimator.{key}": "auto"
        for key in ("machines", "unknown_inputs", "adaptive", "noise_from")
    },
    "estimator.parameter_uncertainty": 0,
    "estimator.load_uncertainty": 0,
}
_LOCALS_SINCE_FORMAT_3 = ("reference_drift", "field_noise", "speed_noise")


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
    format_version: int = FORMAT_VERSION  # that it was read in

    def to_attributes(self) -> dict[str, Any]:
        return {
            "creator": "gridsweep",
            "kind": "sweep",
            **asdict(self),
            "format_version": FORMAT_VERSION,
        }

    @classmethod
    def from_attributes(cls, attributes: dict[str, Any]) -> "Manifest":
        values = {name: attributes[name] for name in cls.__dataclass_fields__}
        layouts = {name: Layout(**layout) for name, layout in attributes["layouts"].items()}
        settings = values["settings"]
        if attributes["format_version"] < 2:
            systems = filter(
                None, (re.fullmatch(r"(systems\.[^ ]+)\.pmus(.*)", key) for key in settings)
            )
            starts = {
                f"the start of {found[1]}'s power flow{found[2]}": FROM_THE_FILE
                for found in systems
            }
            settings = SINCE_FORMAT_2 | starts | settings
        if attributes["format_version"] < 3 and (key := "what filters.local sets") in settings:
            settings = settings | {key: sorted({*settings[key], *_LOCALS_SINCE_FORMAT_3})}
        if attributes["format_version"] < 4:
            settings = _as_in_format_4(settings)
        if attributes["format_version"] < 5:  # its jobs with inverters are marked as older
            settings = {"estimator.inverters": "model"} | settings
        return cls(**values | {"layouts": layouts, "settings": settings})

    def extended(self, request: "Manifest", store: Path) -> "Manifest":
        """Add the request's new systems and labels to this store's, unless results would alter."""
        differences = [
            _difference(key, old, new)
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
                f"{self._read_otherwise(request, differences)}"
                "Choose another output=, or add overwrite=true"
            )
        systems = dict(self.details["systems"])
        for name, about in request.details["systems"].items():
            filters = systems.get(name, about)["filters"] | about["filters"]
            truths = dict.fromkeys([*systems.get(name, {}).get("truths", []), *about["truths"]])
            systems[name] = about | {"filters": filters, "truths": list(truths)}
        return replace(
            request,
            store_id=self.store_id,
            layouts={name: layouts[name] for name in self.layouts | request.layouts},
            settings=self.settings | request.settings,
            details=self.details | request.details | {"systems": systems},
            commands=list(dict.fromkeys(self.commands + request.commands)),
        )

    def filter_settings(self, name: str) -> dict[str, str]:
        of_filter = f"filters.{name}.", f"what filters.{name} sets"
        return {
            key: canonical(value)
            for key, value in self.settings.items()
            if key.startswith(of_filter)
        }

    def changed_filters(self, request: "Manifest", names: Sequence[str]) -> list[str]:
        return [n for n in names if self.filter_settings(n) != request.filter_settings(n)]

    def _read_otherwise(self, request: "Manifest", differences: list[str]) -> str:
        """What the reader now says of a case that it did not say for the stored results."""
        said = ""
        for name, about in request.details["systems"].items():
            before = self.details["systems"].get(name, about)["notes"]
            new = [note for note in about["notes"] if note not in before]
            if new and any(f"systems.{name}'s" in difference for difference in differences):
                said += f"New in the reading of {name}: {'; '.join(new)}. "
        return said


def _as_in_format_4(settings: dict[str, Any]) -> dict[str, Any]:
    """Give an older store the settings that format 4 added.

    Before it, there was no area and no PMU at a bus, and every filter was told its event.

    A file's event with no branch stood for both `none` and one that is not known.
    """
    added: dict[str, Any] = {"event.branch": "known"}
    for found in filter(None, (re.fullmatch(r"(systems\.[^ ]+)\.pmus(.*)", k) for k in settings)):
        added |= {f"{found[1]}.{key}{found[2]}": [] for key in ("bus_pmus", "area")}
    return added | {
        key: value
        for key, value in settings.items()
        if value is not None or not re.fullmatch(r"truth\.events\..*\.branch", key)
    }


def _difference(key: str, old: Any, new: Any) -> str:
    if part := re.fullmatch(r"the digest of (systems\..*)", key):
        return f"{part[1]} changed, in the file or in how this version reads it"
    return f"{key} is {_shown(old)} there and {_shown(new)} here"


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
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{store} has format {version}, and this version reads up to {FORMAT_VERSION}; "
            "upgrade gridsweep"
        )
    return attributes
