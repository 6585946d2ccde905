"""How kernels are compiled, and kept on disk."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk."""
    # Numba finds its cache by this name, and would not notice a change to a helper in another file.
    function.__qualname__ += f"_{_digest_of_helpers(function.__module__)}"
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    with suppress(RuntimeError):  # no folder can be written, so each process compiles its own
        if not numba.config.DISABLE_JIT:
            compiled.enable_caching()
    return compiled


def helper(function: Callable[..., Any], inline: bool = False) -> Any:
    """Compile a function that only kernels call; it must not allocate."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", forceinline=inline, **options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A `helper` that is too small to be worth a call."""
    return helper(function, inline=True)


def specialised(function: Callable[..., Any]) -> Any:
    """A helper that takes another as an argument. Only its copy in each caller can be cached."""
    return numba.njit(error_model="numpy", inline="always")(function)


@cache
def _digest_of_helpers(name: str) -> str:
    """Of the source of every module that this one reaches, and that its code may come from."""
    reached, waiting = set(), [sys.modules[name]]
    while waiting:
        if (module := waiting.pop()) not in reached:
            reached.add(module)
            homes = filter(None, map(_home, vars(module).values()))
            waiting += [h for h in homes if _compiles(h) or _package(h) == _package(module)]
    sources = sorted(Path(str(module.__file__)).read_bytes() for module in reached)
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


def _home(value: Any) -> Any:
    return (
        value
        if isinstance(value, ModuleType)
        else sys.modules.get(getattr(value, "__module__", ""))
    )


def _package(module: ModuleType) -> str:
    return module.__name__.partition(".")[0]


def _compiles(module: ModuleType) -> bool:
    uses_these = any(vars(module).get(f.__name__) is f for f in (kernel, helper, inlined))
    return uses_these or module.__package__ == __package__
