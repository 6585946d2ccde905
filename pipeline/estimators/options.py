"""Trying a filter's options before any run, so that a mistake is named at once."""

import inspect
from collections.abc import Callable
from typing import Any

from pipeline.config import schema
from pipeline.estimators.inputs import FilterInputs
from textfiles.errors import InputError, nearest


def try_options(factory: Callable[..., Any], inputs: FilterInputs, *arguments: Any) -> Any:
    """What the factory makes of some stand-in arguments, and of the filter's options."""
    place, options = f"filters.{inputs.name}", inputs.filter.options
    parameters = list(inspect.signature(factory).parameters.values())[len(arguments) :]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        known = [*schema.Filter.model_fields, *(parameter.name for parameter in parameters)]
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
