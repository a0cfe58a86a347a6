"""Importing the packages that come with an extra."""

import importlib
from types import ModuleType


class MissingExtra(ImportError):
    """A feature needs a package that is not installed."""


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra brings it and how to install that."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtra(
            f"this needs the package {error.name}, which comes with daskrp's extra {extra!r}. "
            f'In a clone of daskrp, run: pip install ".[{extra}]"'
        ) from error
