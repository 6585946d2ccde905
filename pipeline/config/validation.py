"""Checking a command's composed values against its schema."""

from typing import Any

from pipeline.config import schema
from pipeline.config.catalogue import Catalogue
from textfiles.errors import InputError, nearest
from textfiles.settings import Hints, Schema, checked, located

_FORMS = {
    "walltime": "a time such as 01:30:00 or 2-00:00:00",
    "source": "an address such as tcp://127.0.0.1:4712",
    "memory": "a size such as 4GB",
    "address": "the scheduler's address, such as tls://host:8786",
}


def validate(model: type[Schema], values: dict[str, Any], places: dict[str, str]) -> Schema:
    """Return the values as settings, or raise `InputError` with a hint for a command line."""
    if model is not schema.Settings:
        return checked(model, values, places, Hints(_FORMS))
    kinds = {
        group: f" This is {group}={values[group].get('kind')}."
        for group in ("cluster", "truth")
        if isinstance(values.get(group), dict)
    }
    to_sweep = "; to sweep over values, add -m and leave out the brackets"
    return checked(model, values, places, Hints(_FORMS, kinds, to_sweep))


def select_entries(
    values: dict[str, Any], used: dict[str, list[str]], catalogue: Catalogue, places: dict[str, str]
) -> dict[str, Any]:
    """The values with only the `used` systems and filters; the others' keys are checked too."""
    selected = dict(values)
    for group, model in (("system", schema.System), ("filter", schema.Filter)):
        plural = f"{group}s"
        defined = values[f"{group}s"]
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
