"""Optional dependencies."""

import importlib
from typing import Any


def required(name: str, purpose: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {name}, which the `bem` extra has: `pip install 'jaxfly[bem]'`."
        ) from error
