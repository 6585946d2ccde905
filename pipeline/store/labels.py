"""How labels and settings are compared and shown."""

import json
from typing import Any


def canonical(value: Any) -> str:
    """Text that is equal for equal axis values, such as 1 and 1.0."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return value if isinstance(value, str) else json.dumps(value)
