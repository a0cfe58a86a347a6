"""Errors and warnings as single lines of plain text, in the words of the command line."""

import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

import click

from daskrp._core.display import printable

_EXPECTED = (ValueError, TypeError, OSError, ImportError, MemoryError, CancelledError)
_ARGUMENT = re.compile(
    r"""(?<![^\s(])(\w+)=("[\w-]+"|'[\w-]+'|\d+(?:\.\d+)?(?:e-\d+)?|True|)(?![\w/'"]|\.\w)"""
)


@contextmanager
def usage_in_one_line() -> Iterator[None]:
    """Shorten click's complaints about arguments, which also print the usage."""
    try:
        yield
    except click.UsageError as error:
        if error.ctx is None or type(error).__name__ == "NoArgsIsHelpError":
            raise
        message = printable(" ".join(error.format_message().split())).rstrip(".")
        stop = "" if message.endswith(("?", "?)")) else "."
        raise click.UsageError(f"{message}{stop} See '{error.ctx.command_path} --help'.") from error


@contextmanager
def errors_in_one_line() -> Iterator[None]:
    """Report bad input and failures of the surroundings. Anything else is a bug, and keeps its traceback."""
    try:
        yield
    except _EXPECTED as error:
        if os.environ.get("DASKRP_TRACEBACK"):
            raise
        raise click.ClickException(_line(str(error) or type(error).__name__, _flags())) from error


@contextmanager
def warnings_in_one_line() -> Iterator[list[str]]:
    """Print each warning once, as it comes from any thread, and collect them in the list that is yielded."""
    seen: list[str] = []
    flags = _flags()

    def show(message: object, *details: Any, **more: Any) -> None:
        if (line := _line(str(message), flags)) not in seen:
            seen.append(line)
            print(f"Warning: {line}", file=sys.stderr, flush=True)

    with warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = show
        yield seen


def _flags() -> dict[str, str]:
    """Return the current command's options, by the name of the argument that each sets."""
    options = click.get_current_context().command.params
    return {str(each.name): max(each.opts, key=len) for each in options if isinstance(each, click.Option)}


def _line(message: str, flags: Mapping[str, str]) -> str:
    """Join a message's lines, and write the library's arguments as the options that set them.

    >>> flags = {"missing": "--missing", "passes": "--passes"}
    >>> _line('give missing="drop" or passes=2 for passes=2.nc', flags)
    'give --missing drop or --passes 2 for passes=2.nc'
    """

    def as_option(found: re.Match[str]) -> str:
        name, value = found[1], found[2].strip("\"'").removeprefix("True")
        return f"{flags[name]} {value}".rstrip() if name in flags else found[0]

    message = _ARGUMENT.sub(as_option, message).replace("sample_dims", "--sample-dims")
    return printable(re.sub(r"\s*\n\s*", " ", message.strip()))
