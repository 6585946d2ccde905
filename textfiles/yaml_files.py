"""YAML files, read with YAML 1.2's scalars and with the line of every key."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import yaml

from textfiles.errors import InputError
from textfiles.lines import read_lines

_MAX_NODES = 100_000


class _Loader(yaml.SafeLoader):
    """YAML 1.1 would read the PMU site 23:2 as 1382, 1e-3 as text and 010 as 8."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?(0|[1-9][0-9]{0,30})",
    "float": r"[-+]?(\.[0-9]+|[0-9]+\.[0-9]*|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"({_pattern})$"), None)


@dataclass(frozen=True)
class YamlFile:
    content: dict[str, Any]
    places: dict[str, str]  # dotted key to file:line


def read_yaml(path: Path) -> YamlFile:
    places: dict[str, str] = {}
    visited = 0

    def note_keys(node: yaml.Node, prefix: str) -> None:
        nonlocal visited
        if (visited := visited + 1) > _MAX_NODES:
            raise InputError(f"{path}: more than {_MAX_NODES:,} values")
        if isinstance(node, yaml.SequenceNode):
            for index, item in enumerate(node.value):
                note_keys(item, f"{prefix}{index}.")
        elif isinstance(node, yaml.MappingNode):
            for key, value in node.value:
                name = f"{prefix}{key.value}"
                place = f"{path}:{key.start_mark.line + 1}"
                if name in places:
                    raise InputError(f"{place}: '{name}' is set twice")
                places[name] = place
                note_keys(value, f"{name}.")

    try:
        loader = _Loader("\n".join(line.rstrip() for line in read_lines(path)))
        node = loader.get_single_node()
        if not isinstance(node, yaml.MappingNode):
            raise InputError(f"{path}: expected lines of the form 'key: value'")
        note_keys(node, "")
        return YamlFile(loader.construct_document(node), places)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = "; indent with spaces" if "\\t" in str(error.problem) else ""
        raise InputError(f"{path}:{line}: not valid YAML: {error.problem}{hint}") from None
    except (yaml.YAMLError, RecursionError, ValueError, KeyError) as error:
        raise InputError(f"{path}: not valid YAML: {str(error).splitlines()[0]}") from None


def scalar(text: str) -> Any:
    """A value typed on a command line: a number, true, false or null if it looks like one."""
    return yaml.load(text, _Loader) if re.fullmatch(r"[-+]?[\w.]+([eE][-+]\d+)?", text) else text
