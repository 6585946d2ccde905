"""How kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

from numerics.kernel_cache import kernel_folder, source_key


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk."""
    # Numba finds its cache by this name, and would not notice a change to a helper in another file.
    function.__qualname__ += f"_{source_key(function.__module__)}"
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    if not numba.config.DISABLE_JIT:
        _enable_caching(compiled)
    return compiled


def _enable_caching(compiled: Any) -> None:
    """Cache in our folder, and leave Numba's setting as it was for the user's own functions."""
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(kernel_folder())
    with suppress(RuntimeError):  # no folder can be written, so each process compiles its own
        compiled.enable_caching()
    numba.config.CACHE_DIR = users_folder


def helper(function: Callable[..., Any], inline: bool = False) -> Any:
    """Compile a function that only kernels call; it must not allocate."""
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", forceinline=inline, **options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a `helper` that is too small to be worth a call."""
    return helper(function, inline=True)


def specialised(function: Callable[..., Any]) -> Any:
    """Compile a helper that takes another as an argument. Only its copy in a caller is cached."""
    return numba.njit(error_model="numpy", inline="always")(function)
