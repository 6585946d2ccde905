"""The composed config as text, for --cfg."""

from typing import Any

import yaml

from textfiles.errors import InputError


def config_text(values: dict[str, Any], used: dict[str, Any], package: str | None) -> str:
    """Write the settings as YAML, with only the systems and filters that are in use."""
    shown: Any = values | {
        group: {name: entry for name, entry in values[group].items() if name in names}
        for group, names in used.items()
        if isinstance(names, list) and names and isinstance(values[group], dict)
    }
    for name in package.split(".") if package else ():
        if not isinstance(shown, dict) or name not in shown:
            raise InputError(f"--package {package}: the config has no such key")
        shown = shown[name]
    return yaml.safe_dump(shown, sort_keys=False, allow_unicode=True).removesuffix("...\n").rstrip()
