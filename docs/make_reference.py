"""Write docs/reference.md from the docstrings of the public names: `make reference`."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("reference.md")
MODULES = (
    "gridsweep",
    "gridsweep.models",
    "gridsweep.recordings",
    "gridsweep.estimators",
    "gridsweep.calibration",
    "gridsweep.filters",
    "gridsweep.report",
    "pipeline.estimate",
)
_OPENING = """# Reference

This page lists the public names, which later releases keep.
[From files to a plot](python.md) shows them in use.
`make reference` writes it from their docstrings, so change those and not this file."""
_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises):\n((?: {4}.*\n?)+)", re.MULTILINE)
# These have no underscore only because our own packages use them.
_INTERNAL = {
    *("error", "require_positive", "unit_id", "unless_stated"),
    *("dispatch_covariance", "flux_weights", "is_controlled", "fastest_shorted_decay"),
    *("check_angles", "check_case", "check_recording", "labelled", "plausible_frame"),
}
_NOT_MADE_BY_USERS = ("Calibration", "Case", "Estimator", "OperatingPoint", "Recording", "Run")
_OUR_PACKAGES = ("gridsweep", "models", "filters", "pipeline", "textfiles")


def public_names() -> Iterator[tuple[str, str, Any]]:
    """Yield the module, the name and the object of each public class and function."""
    for module in map(import_module, MODULES):
        for name in module.__all__:
            if not inspect.ismodule(thing := getattr(module, name)):
                yield module.__name__, name, thing


def page() -> str:
    parts, modules = [_OPENING], set()
    for module, name, thing in public_names():
        if module not in modules:
            modules.add(module)
            parts.append(f"## {module}")
        parts += [f"### {name}", f"`{_call(name, thing)}`", _markdown(inspect.getdoc(thing) or "")]
        if inspect.isclass(thing) and (rows := [*_member_rows(thing)]):
            parts.append("\n".join(["| Member | Description |", "|---|---|", *rows]))
    return "\n\n".join(parts) + "\n"


def _call(name: str, thing: Any) -> str:
    """Write a call with the parameters' names and defaults, and without their types."""
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    if is_error or hasattr(thing, "model_fields") or name in _NOT_MADE_BY_USERS:
        return f"class {name}"
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(thing).parameters.values()
        if parameter.name != "self" and not parameter.name.startswith("_")
    ]
    if getattr(thing, "_is_protocol", False):
        return f"protocol {name}"
    return f"{name}{inspect.Signature(parameters)}"


def _markdown(docstring: str) -> str:
    def as_list(section: re.Match[str]) -> str:
        entries = re.split(r"\n(?=\S)", textwrap.dedent(section[2]).strip())
        items = [re.sub(r"^([\w, ]+):", r"`\1`:", " ".join(entry.split())) for entry in entries]
        if section[1] == "Returns":
            return f"Returns: {' '.join(items)}\n"
        title = "Arguments" if section[1] == "Args" else section[1]
        return f"{title}:\n\n" + "".join(f"- {item}\n" for item in items)

    return _SECTION.sub(as_list, docstring).strip()


def _member_rows(kind: type) -> Iterator[str]:
    """Yield a row for each public method and property of ours that has a docstring."""
    ours = [base for base in kind.__mro__ if base.__module__.partition(".")[0] in _OUR_PACKAGES]
    names = dict.fromkeys(name for base in ours for name in vars(base) if name[0] != "_")
    for name in (name for name in names if name not in _INTERNAL):
        member = getattr(kind, name)
        if isinstance(member, property | cached_property):
            shown = name
        elif inspect.isfunction(member):
            shown = _call(name, member)
        else:
            continue
        if docstring := inspect.getdoc(member):
            text = " ".join(_markdown(docstring).replace("\n- ", "<br>").split())
            yield f"| `{shown}` | {text.replace('|', '&#124;')} |"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
