"""Composing the config with Hydra. Only plain dictionaries leave this file."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, cast

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException, OverrideParseException
from hydra.version import VersionBase
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from pipeline.config.catalogue import CONF, Catalogue
from pipeline.config.interpolation import hidden, resolved_text, revealed, typed_from_environment
from pipeline.config.multirun import swept_values
from textfiles.errors import InputError

# Values that are text whatever they look like; Hydra's grammar would refuse many file names.
_TEXT_KEYS = re.compile(
    r"output|world|source|channels|.*\.(path|dynamics|channels|calibration|python|address|dashboard|cleared_at|branch|tls_\w+)"
)
_NEVER_NUMBERS = re.compile(rf"{_TEXT_KEYS.pattern}|.*\.(partition|name|description)")
_HYDRA_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")


@dataclass(frozen=True)
class Composed:
    values: dict[str, Any]
    places: dict[str, str]  # the file and line of keys that came from a user's YAML
    swept: dict[str, list[Any]]  # the keys that were given several values


def compose(
    root: str,
    arguments: list[str],
    catalogue: Catalogue,
    groups: tuple[str, ...],
    multirun: bool | None = None,
) -> Composed:
    """The config `root` under `key=value` arguments; a key in `groups` chooses a file.

    `multirun` is None for a command that has no such thing.
    """
    overrides = []
    texts = {}
    chosen = {}
    swept = {}
    for argument in arguments:
        key, equals, value = argument.partition("=")
        key = key.lstrip("+")
        if key.startswith("hydra/"):
            raise InputError(
                f"{argument}: Dask runs the jobs, not a plugin of Hydra's; see cluster= in --help"
            )
        if not equals or not re.fullmatch(r"[\w-]+(\.[\w-]+)*", key):
            raise InputError(f"'{argument}' is not of the form key=value; see --help")
        if key in _HYDRA_FOLDERS:
            key = "output"
            if any(other.lstrip("+").startswith("output=") for other in arguments):
                continue
        value = hidden(value) if key == "cluster.setup" else value
        is_text = bool(_TEXT_KEYS.fullmatch(key))
        if (
            (multirun or not is_text)
            and key != "output"
            and (several := swept_values(key, value, is_text))
        ):
            if not multirun:
                remedy = (
                    "this command takes one" if multirun is None else "add -m to sweep over them"
                )
                raise InputError(
                    f"{argument} gives several values; {remedy}, or write [a,b] for a list"
                )
            swept[key] = several
        elif key in groups:
            catalogue.require(key, value, argument)
            chosen[key] = value
        elif key == "world" or (is_text and value != "null"):  # Hydra would see a group in it
            texts[key] = value[1:-1] if re.fullmatch(r"'.*'|\".*\"", value) else value
        else:
            # Any key is let through here, for the schema to refuse with a better message.
            overrides.append(f"++{key}={value}")
    choices = [f"{'+' if group == 'sweep' else ''}{group}={name}" for group, name in chosen.items()]

    try:
        with _hydra_to_ourselves():
            _store_entries(catalogue)
            with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
                config = hydra.compose(root, choices + overrides)
        values = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
        values = typed_from_environment(values, OmegaConf.to_container(config), _NEVER_NUMBERS)
        texts = {key: resolved_text(text, config) for key, text in texts.items()}
    except InputError:
        raise
    except OverrideParseException as error:
        cause = str(error).splitlines()[0]
        raise InputError(
            f"cannot read '{error.override.lstrip('+')}': {cause}; quote any text"
        ) from None
    except (HydraException, OmegaConfBaseException, ValueError) as error:
        reasons = [str(reason).splitlines()[0] for reason in (error, error.__cause__) if reason]
        raise InputError(f"config: {': '.join(reasons).replace('++', '')}") from None
    for key, text in texts.items():
        set_key(values, key, text)
    if isinstance(cluster := values.get("cluster"), dict) and "setup" in cluster:
        cluster["setup"] = revealed(cluster["setup"])
    typed = [argument.lstrip("+").partition("=")[0] for argument in arguments]
    return Composed(
        values, {k: at for k, at in catalogue.places(chosen).items() if k not in typed}, swept
    )


@contextmanager
def _hydra_to_ourselves() -> Iterator[None]:
    """Set aside the state of a caller's own Hydra application, and put it back afterwards."""
    running = GlobalHydra.instance()
    store = ConfigStore.instance()
    version = VersionBase.instance()
    theirs = running.hydra, store.repo, version.version_base
    running.clear()
    # Hydra's own settings are in the store too.
    store.repo = {
        name: node for name, node in store.repo.items() if name.startswith(("hydra", "_"))
    }
    try:
        yield
    finally:
        GlobalHydra.instance().hydra, store.repo, version.version_base = theirs


def _store_entries(catalogue: Catalogue) -> None:
    """Hydra would nest a user's file that lacks a package header, and read only UTF-8."""
    store = ConfigStore.instance()
    store.store("catalogue", catalogue.entries, package="_global_")
    for group, name in catalogue.user_files:
        node = catalogue.content(group, name)
        for key in ("systems", "filters") if group == "sweep" else ():
            if not isinstance(node.get(key, {}), dict):
                place = catalogue.user_files[group, name].places[key]
                raise InputError(f"{place}: to choose {key}, put this key under 'sweep:'")
        for key in ("truth", "prior") if group == "sweep" else ():
            if isinstance(node.get(key), str):
                place = catalogue.user_files[group, name].places[key]
                choice = node.pop(key)
                catalogue.require(key, choice, place)
                node["defaults"] = [*node.get("defaults", []), {f"override /{key}": choice}]
        _adapt(node, group)
        if isinstance(defaults := node.get("defaults"), list) and "_self_" not in defaults:
            overriding = [isinstance(entry, dict) for entry in defaults]  # these come last
            defaults.insert([*overriding, True].index(True), "_self_")
        store.store(name, node, group, package="_global_" if group == "sweep" else None)


def _adapt(node: dict[str, Any], group: str) -> None:
    """What a user's file says to a shell, or to Hydra itself."""
    cluster = node if group == "cluster" else node.get("cluster")
    if isinstance(cluster, dict) and "setup" in cluster:
        cluster["setup"] = hidden(cluster["setup"])
    match node.get("hydra"):
        case {"run": {"dir": _} as section} | {"sweep": {"dir": _} as section}:
            node.setdefault("output", section.pop("dir"))


def set_key(values: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key, copying the dictionaries on the way so that others may share them."""
    *parents, last = key.split(".")
    for name in parents:
        child = values.get(name)
        if not isinstance(child, dict | None):
            raise InputError(f"{key}: '{name}' is a single setting, and has no keys")
        values[name] = values = dict(child or {})
    values[last] = value
