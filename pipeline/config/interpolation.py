"""Whose `${...}` is it: the config's, or a shell's or a file name's."""

import re
from typing import Any

from omegaconf import DictConfig, OmegaConf

from textfiles.yaml_files import scalar

_RESOLVED = r"oc\.\w+:|now:|(?:output|[a-z]+(?:\.\w+)+)\}"
_OURS = re.compile(rf"\$\{{(?={_RESOLVED})(?:[^{{}}]|\{{[^{{}}]*\}})*\}}")
_THEIRS = re.compile(rf"(?<!\\)\$\{{(?!{_RESOLVED})")
_HIDDEN = "$\ue000"  # of private use, so that OmegaConf takes it for plain text


def hidden(value: Any) -> Any:
    """Shell lines, with the shell's own variables kept from OmegaConf."""
    if isinstance(value, list):
        return [hidden(line) for line in value]
    return _THEIRS.sub(_HIDDEN, value) if isinstance(value, str) else value


def revealed(value: Any) -> Any:
    if isinstance(value, list):
        return [revealed(line) for line in value]
    return value.replace(_HIDDEN, "${") if isinstance(value, str) else value


def resolved_text(text: str, config: DictConfig) -> str:
    """A path or the like, in which anything else, such as a backslash, stands for itself."""

    def value(found: re.Match[str]) -> str:
        return str(OmegaConf.create({"value": found[0]}, parent=config).value)

    return _OURS.sub(value, text)


def typed_from_environment(
    values: Any, unresolved: Any, is_text: re.Pattern[str], key: str = ""
) -> Any:
    """An environment variable is text; where it is a whole setting, it is read as if typed."""
    if isinstance(values, dict) and isinstance(unresolved, dict):
        return {
            name: typed_from_environment(
                value, unresolved[name], is_text, f"{key}.{name}".lstrip(".")
            )
            for name, value in values.items()
        }
    is_whole = isinstance(unresolved, str) and re.fullmatch(r"\$\{oc\.env:[^}]*\}", unresolved)
    return (
        scalar(values)
        if is_whole and isinstance(values, str) and not is_text.fullmatch(key)
        else values
    )
