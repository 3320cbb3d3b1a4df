"""Importing what only an optional feature needs."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    """The module, or an error that says which extra installs it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {error.name}, which comes with raybo's `{extra}` extra: "
            f'run pip install ".[{extra}]" in raybo\'s folder',
            name=error.name,
        ) from None
