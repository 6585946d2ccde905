"""The settings of `pipeline.inspect`, `replay` and `explore`, which need no YAML files."""

from typing import Annotated, Literal, TypeVar

from pydantic import Field

from pipeline.config import schema
from pipeline.config.compose import set_key
from pipeline.config.validation import validate
from textfiles.errors import InputError
from textfiles.settings import Rate, Section
from textfiles.yaml_files import scalar

Tool = TypeVar("Tool", bound=Section)

_TEXT = ("map", "host", "proxy", "system.path", "system.dynamics", "recording.channels")


class Inspect(Section):
    map: str | None = None
    overwrite: bool = False


class Explore(Section):
    host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] | None = None
    browser: bool = True
    proxy: Annotated[str, Field(pattern=r"^https?://[\w.:\[\]-]+(/[^\s?#]*)?$")] | None = None


class _Recording(Section):
    channels: str | None = None
    frame_rate: Rate | None = None


class Replay(Section):
    host: str = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 4712
    protocol: Literal["tcp", "udp"] = "tcp"
    idcode: Annotated[int, Field(ge=1, le=65534)] = 1
    version: Literal[2005, 2011] = 2011
    numbers: Literal["float", "integer"] = "float"
    form: Literal["polar", "rectangular"] = "polar"
    speed: Annotated[float, Field(gt=0, le=1e6)] = 1.0
    loop: bool = False
    system: schema.System = schema.System(path=None)
    recording: _Recording = _Recording()


def read_tool(model: type[Tool], arguments: list[str]) -> Tool:
    values: dict[str, object] = {}
    for argument in arguments:
        key, equals, value = argument.lstrip("+").partition("=")
        if not equals:
            raise InputError(f"'{argument}' is not of the form key=value; see --help")
        key = "system.path" if key == "system" else key
        if key.startswith("system.") and model is Replay:
            values.setdefault("system", {"path": None})
        set_key(values, key, value if key in _TEXT else scalar(value))
    return validate(model, values, {})
