"""Checking composed values against a schema, with one clear line for the first fault."""

import typing
from collections.abc import Iterator
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from pipeline.config import schema
from pipeline.config.catalogue import Catalogue
from textfiles.errors import InputError, nearest

Schema = TypeVar("Schema", bound=BaseModel)

_FORMS = {
    "walltime": "a time such as 01:30:00 or 2-00:00:00",
    "source": "an address such as tcp://127.0.0.1:4712",
    "memory": "a size such as 4GB",
    "address": "the scheduler's address, such as tls://host:8786",
}


def located(key: str, places: dict[str, str]) -> str:
    return f"{places[key]}: {key}" if key in places else key


def validate(model: type[Schema], values: dict[str, Any], places: dict[str, str]) -> Schema:
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problems = error.errors()
    # A misspelt key also makes the right one missing, so it is the better one to name.
    first = min(problems, key=lambda problem: problem["type"] != "extra_forbidden")
    path, sections = _walk(model, values, first["loc"], first["type"] == "missing")
    key = ".".join(path)
    if first["type"] == "extra_forbidden":
        known = [name for section in sections for name in section.model_fields]
        hint = nearest(path[-1], known)
        if model is schema.Settings and path[0] in ("cluster", "truth"):
            hint += f" This is {path[0]}={values[path[0]]['kind']}."
        raise InputError(f"{located(key, places)}: unknown key; {hint}")
    if first["type"] == "invalid_key":
        name = ".".join(map(str, first["loc"]))
        raise InputError(f"{located(name, places)}: unknown key")
    if first["type"] == "missing":
        raise InputError(f"{located(key, places)}: this key is needed")
    # A union reports each of its members; the deepest knows best what was meant.
    depths = [(_walk(model, values, problem["loc"], False)[0], problem) for problem in problems]
    path = max((found for found, _ in depths if found[: len(path)] == path), key=len)
    same = [problem for found, problem in depths if found == path]
    key = ".".join(path)
    if first["type"] == "value_error":
        raise InputError(f"{located(key, places)}: {first['ctx']['error']}".removeprefix(": "))
    exact = [
        problem for problem in same if not problem["type"].endswith(("_type", "literal_error"))
    ]
    wanted = " or ".join(dict.fromkeys(_wanted(problem) for problem in exact or same))
    value, hint = same[0]["input"], ""
    if isinstance(value, str) and (literals := [p for p in same if p["type"] == "literal_error"]):
        choices = literals[0]["ctx"]["expected"].split("'")[1::2]
        hint = f"; {nearest(value, choices).partition(' (')[0]}"
    if isinstance(value, list) and model is schema.Settings and "list" not in wanted:
        hint = "; to sweep over values, add -m and leave out the brackets"
    if path[-1] in _FORMS:
        wanted = _FORMS[path[-1]]
    raise InputError(f"{located(key, places)}: expected {wanted}, found {str(value)[:60]!r}{hint}")


def _wanted(problem: Any) -> str:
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
    """The key that an error location means, less union tags, and the sections that hold it."""
    path: list[str] = []
    sections = holders = [model]
    for position, part in enumerate(location):
        if isinstance(values, list) and isinstance(part, int):
            values = values[part]
        elif isinstance(values, dict) and (
            part in values or (missing and position == len(location) - 1)
        ):
            values, holders = values.get(part), sections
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


def select_entries(
    values: dict[str, Any], used: dict[str, list[str]], catalogue: Catalogue, places: dict[str, str]
) -> dict[str, Any]:
    """The values with only the `used` systems and filters; the others' keys are checked too."""
    selected = dict(values)
    for group, model in (("system", schema.System), ("filter", schema.Filter)):
        plural, defined = f"{group}s", values[f"{group}s"]
        if not isinstance(defined, dict):
            raise InputError(
                f"{plural} holds the {plural}' settings; to choose some, set sweep.{plural}"
            )
        offered = catalogue.entries[plural]
        for name, entry in defined.items():
            key = f"{plural}.{name}"
            defines = isinstance(entry, dict) and ("method" in entry or "path" in entry)
            if name not in offered and not (defines and (name in used[group] or key in places)):
                catalogue.require(group, name, located(key, places))
            built_in = name in offered and (group, name) not in catalogue.user_files
            if isinstance(entry, dict) and (built_in or group == "system"):
                known = [*model.model_fields, *(offered[name] if built_in else ())]
                for option in (option for option in entry if option not in known):
                    hint = nearest(option, dict.fromkeys(known))
                    raise InputError(f"{located(f'{key}.{option}', places)}: unknown key; {hint}")
        for name in used[group]:
            if name not in defined:
                place = located(f"sweep.{plural}", places) if "sweep" in values else group
                raise InputError(f"{place}: unknown {group} '{name}'; {nearest(name, defined)}")
        selected[plural] = {name: defined[name] for name in used[group]}
    return selected


def with_named_priors(values: dict[str, Any], priors: dict[str, Any]) -> dict[str, Any]:
    """The values with each prior that is given by name replaced by its settings."""

    def resolved(section: Any, key: str) -> Any:
        if not isinstance(section, dict) or not isinstance(name := section.get("prior"), str):
            return section
        if name not in priors:
            raise InputError(f"{key}: unknown prior '{name}'; {nearest(name, priors)}")
        return section | {"prior": priors[name]}

    values = resolved(values, "prior")
    if isinstance(chosen := values["prior"], dict):
        priors = priors | {str(chosen.get("name")): chosen}  # with any overrides of prior.*
    filters = {
        name: resolved(entry, f"filters.{name}.prior") for name, entry in values["filters"].items()
    }
    return values | {"filters": filters}
