"""Frozen, typed settings, and one clear line for the first fault in their values."""

import typing
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from textfiles.errors import InputError, nearest

Positive = Annotated[float, Field(gt=0, le=1e15)]
Amount = Annotated[float, Field(ge=0, le=1e6)]
Share = Annotated[float, Field(ge=0, le=1)]
Seconds = Annotated[float, Field(ge=0, le=10)]
Rate = Annotated[float, Field(gt=0, le=1e5)]

Schema = TypeVar("Schema", bound=BaseModel)
Problem = Any  # one of a `ValidationError`'s errors


class Section(BaseModel):
    """Settings that cannot change, and that take no unknown key and no value of another type."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", strict=True, allow_inf_nan=False, defer_build=True
    )


@dataclass(frozen=True)
class Hints:
    """What a caller can add to a message."""

    forms: Mapping[str, str] = field(default_factory=dict)  # what a key of this name expects
    for_unknown_key: Mapping[str, str] = field(default_factory=dict)  # by its outermost section
    for_list: str = ""  # where one value was expected


def located(key: str, places: Mapping[str, str]) -> str:
    """Return the dotted key, with its file and line if it has them."""
    return f"{places[key]}: {key}" if key in places else key


def checked(
    model: type[Schema],
    values: dict[str, Any],
    places: Mapping[str, str] | None = None,
    hints: Hints | None = None,
) -> Schema:
    """Return the values as settings, or raise `InputError`. `places` go by dotted keys."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        key, cause = _first_fault(model, values, error.errors(), hints or Hints())
    raise InputError(f"{located(key, places or {})}: {cause}".removeprefix(": "))


def _first_fault(
    model: type[BaseModel], values: dict[str, Any], problems: list[Problem], hints: Hints
) -> tuple[str, str]:
    """Return the dotted key that is best named, and what is wrong with it."""
    # A misspelt key also makes the right one missing, so it is the better one to name.
    first = min(problems, key=lambda problem: problem["type"] != "extra_forbidden")
    path, sections = _walk(model, values, first["loc"], first["type"] == "missing")
    if first["type"] == "extra_forbidden":
        known = [name for section in sections for name in section.model_fields]
        hint = nearest(path[-1], known) + hints.for_unknown_key.get(path[0], "")
        return ".".join(path), f"unknown key; {hint}"
    if first["type"] == "invalid_key":
        return ".".join(map(str, first["loc"])), "unknown key"
    if first["type"] == "missing":
        return ".".join(path), "this key is needed"

    # A union reports each of its members; the deepest knows best what was meant.
    paths = [_walk(model, values, problem["loc"], False)[0] for problem in problems]
    path = max((found for found in paths if found[: len(path)] == path), key=len)
    if first["type"] == "value_error":
        return ".".join(path), str(first["ctx"]["error"])
    there = [problem for found, problem in zip(paths, problems, strict=True) if found == path]
    return ".".join(path), _wrong_value(path[-1], there, hints)


def _wrong_value(name: str, problems: list[Problem], hints: Hints) -> str:
    """Say what a key expected and found, given the complaint of each type that it may have."""
    exact = [p for p in problems if not p["type"].endswith(("_type", "literal_error"))]
    wanted = " or ".join(dict.fromkeys(map(_wanted, exact or problems)))
    literals = [problem for problem in problems if problem["type"] == "literal_error"]
    value = problems[0]["input"]
    hint = ""
    if isinstance(value, str) and literals:
        choices = literals[0]["ctx"]["expected"].split("'")[1::2]
        hint = f"; {nearest(value, choices).partition(' (')[0]}"
    if isinstance(value, list) and "list" not in wanted:
        hint = hints.for_list
    return f"expected {hints.forms.get(name, wanted)}, found {str(value)[:60]!r}{hint}"


def _wanted(problem: Problem) -> str:
    plain = {
        "string_pattern_mismatch": "one line of text, without slashes in a name",
        "model_type": "a section of keys",
        "too_short": "a longer list",
        "too_long": "a shorter list",
        "union_tag_invalid": f"a kind among {problem.get('ctx', {}).get('expected_tags')}",
        "union_tag_not_found": "a section with a 'kind'",
    }
    text = problem["msg"].removeprefix("Input should be ").replace("a valid ", "a ")
    return plain.get(problem["type"], text.replace("a integer", "a whole number"))


def _walk(
    model: type[BaseModel], values: Any, location: tuple[Any, ...], missing: bool
) -> tuple[list[str], list[type[BaseModel]]]:
    """Return the key that an error location means, less union tags, and its sections."""
    path: list[str] = []
    sections = holders = [model]
    for position, part in enumerate(location):
        if isinstance(values, list) and isinstance(part, int):
            values = values[part]
        elif isinstance(values, dict) and (
            part in values or (missing and position == len(location) - 1)
        ):
            values = values.get(part)
            holders = sections
            fields = [s.model_fields[part] for s in sections if part in s.model_fields]
            sections = [s for f in fields for s in _sections(f.annotation)] if fields else sections
        else:
            tagged = [s for s in sections if part in typing.get_args(s.__annotations__.get("kind"))]
            sections = tagged or sections
            continue
        path.append(str(part))
    return path, holders


def _sections(annotation: Any) -> Iterator[type[BaseModel]]:
    is_class = typing.get_origin(annotation) is None and isinstance(annotation, type)
    if is_class and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _sections(argument)
