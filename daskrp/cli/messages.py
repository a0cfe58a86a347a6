"""Errors, warnings and signals as single lines of plain text, in the words of the command line."""

import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import click

from daskrp._core.display import printable
from daskrp._core.signals import STOPPING

_EXPECTED = (ValueError, TypeError, OSError, ImportError, MemoryError, CancelledError)
# The clients behind s3:// and https:// have errors that are no OSError, and need not be installed.
_REMOTE = {"botocore.exceptions": ("BotoCoreError", "ClientError"), "aiohttp": ("ClientError",)}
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
def reporting() -> Iterator[list[str]]:
    """Print each warning once, as it comes from any thread, and collect them in the list that is yielded.

    Bad input and failures of the surroundings end the command. Any other error is a bug, with a traceback.
    """
    seen: list[str] = []
    options = click.get_current_context().command.params
    flags = {str(each.name): max(each.opts, key=len) for each in options if isinstance(each, click.Option)}
    flags["variable"] = "--var"

    def show(message: object, *details: Any, **more: Any) -> None:
        if (line := _line(str(message), flags)) not in seen:
            seen.append(line)
            print(f"Warning: {line}", file=sys.stderr, flush=True)

    with _stoppable(), warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = show
        try:
            yield seen
        except _expected() as error:
            if os.environ.get("DASKRP_TRACEBACK"):
                raise
            raise click.ClickException(_line(str(error) or type(error).__name__, flags)) from error


def _expected() -> tuple[type[Exception], ...]:
    loaded = (module for module in _REMOTE if sys.modules.get(module))
    return *_EXPECTED, *(getattr(sys.modules[module], name) for module in loaded for name in _REMOTE[module])


@contextmanager
def _stoppable() -> Iterator[None]:
    """On a signal, unwind the block as for an error, and end the process with 128 plus its number."""
    received: list[int] = []

    def stop(number: int, frame: object) -> None:
        received.append(number)
        if len(received) == 1:  # another must not cut the cleaning up short
            raise KeyboardInterrupt

    try:
        with ExitStack() as stack:
            for number in STOPPING if threading.current_thread() is threading.main_thread() else []:
                if signal.getsignal(number) != signal.SIG_IGN:  # as nohup leaves it, and so it stays
                    stack.callback(signal.signal, number, signal.signal(number, stop))
            yield
    except BaseException:  # on its way, a library may have turned the interrupt into an error of its own
        if not received:
            raise
        with suppress(OSError):  # the terminal may be gone
            print(f"Stopped by {signal.Signals(received[0]).name}.", file=sys.stderr, flush=True)
        os._exit(128 + received[0])  # sys.exit would wait for the threads that are still reading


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
