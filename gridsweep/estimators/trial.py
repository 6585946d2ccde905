"""Trying a filter's options before any run, so that a mistake is named at once."""

import inspect
from collections.abc import Callable
from typing import Any

from gridsweep.estimators.options import OVERRIDABLE, FilterChoice
from textfiles.errors import InputError, nearest

_KEYS_OF_ANY_FILTER = ("description", "method", *OVERRIDABLE, "search_space")


def try_options(factory: Callable[..., Any], choice: FilterChoice, *arguments: Any) -> Any:
    """Call the factory with stand-in arguments and the filter's options, and return its result."""
    place, options = choice.place, choice.options
    parameters = list(inspect.signature(factory).parameters.values())[len(arguments) :]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        known = [*_KEYS_OF_ANY_FILTER, *(parameter.name for parameter in parameters)]
        for option in options.keys() - known:
            raise InputError(f"{place}.{option}: unknown key; {nearest(option, known)}")
    try:
        return factory(*arguments, **options)
    except Exception as error:
        texts = [key for key, value in options.items() if isinstance(value, str | list)]
        if texts and isinstance(error, TypeError):
            raise InputError(
                f"{place}: is {' or '.join(texts)} meant to be a number? ({error})"
            ) from None
        raise InputError(f"{place}: {error}") from None
