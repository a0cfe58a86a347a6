"""The options that several commands take, each defined once, and the types of their values."""

import re
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import click

from daskrp.cli import cluster
from daskrp.readers.selection.dates import DATE

_Command = TypeVar("_Command", bound=Callable[..., Any])


def dimension(text: str) -> Hashable:
    """Return a dimension's name, or its number if `text` is one."""
    return int(text) if text.removeprefix("-").isdecimal() else text


def split(texts: Sequence[str]) -> list[str]:
    """Return the items of an option that may be repeated, or take a list with commas."""
    return [item.strip() for text in texts for item in text.split(",")]


def dimensions(context: click.Context, option: click.Parameter, texts: Sequence[str]) -> Any:
    return tuple(map(dimension, split(texts))) or None


class Integers(click.ParamType):  # type: ignore[type-arg]  # generic only in recent releases
    """Integers in the order of the axes, as 10,8,8 or, if `named`, also by dimension, as time=10,lat=8."""

    name = "integers"

    def __init__(self, example: str, *, named: bool = False, least: int = 1, also: Any = None) -> None:
        self._example, self._named, self._least = example, named, least
        self._words = also or {}  # values that are not such integers

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            if self._named and "=" in value:
                pairs = (item.split("=") for item in split([value]))
                return {dimension(name.strip()): self._integer(number) for name, number in pairs}
            return tuple(map(self._integer, split([value])))
        except ValueError:
            self.fail(f"expected whole numbers from {self._least} up, as in {self._example}, not {value!r}")

    def _integer(self, text: str) -> Any:
        if (word := text.strip().lower()) in self._words:
            return self._words[word]
        if int(text) < self._least:
            raise ValueError(text)
        return int(text)


class Numbers(click.ParamType):  # type: ignore[type-arg]
    """A list of numbers with commas or, given their `count`, a tuple."""

    name = "numbers"

    def __init__(self, example: str, count: int | None = None) -> None:
        self._example, self._count = example, count

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        with suppress(ValueError):
            numbers = list(map(float, split([value])))
            if self._count in (None, len(numbers)):
                return tuple(numbers) if self._count else numbers
        self.fail(f"expected {self._count or 'some'} numbers, as in {self._example}, not {value!r}")


def _selection(
    context: click.Context, option: click.Parameter, texts: Sequence[str]
) -> dict[str, Any] | None:
    """Return `select` with its values as text, which only the coordinates can tell the meaning of."""
    select: dict[str, Any] = {}
    for text in (item for each in texts for item in re.split(r",(?=[^,=]+=)", each)):
        name, _, value = map(str.strip, text.partition("="))
        if not name or not value:
            raise click.BadParameter(
                f"expected a name and values, as in lat=-30:30 or level=500, not {text!r}"
            )
        if name in select:
            raise click.BadParameter(f"{name} is given twice; give one range, or a list as in {name}=1,2")
        select[name] = _wanted(value)
    return select or None


def _wanted(text: str) -> Any:
    """Return a value, a list or a range. The colons within a time of day part no range.

    >>> _wanted("2001-02-03T06:00:2002"), _wanted("2001-02-03T06:00"), _wanted("-30:"), _wanted("1,2")
    (slice('2001-02-03T06:00', '2002', None), '2001-02-03T06:00', slice('-30', None, None), ['1', '2'])
    """
    if "," in text:
        return list(filter(None, split([text])))
    if ":" not in text or re.fullmatch(DATE, text):
        return text
    dated = re.fullmatch(rf"(?P<start>{DATE})?:(?P<stop>{DATE})?(?::(?P<step>\d+))?", text)
    ends = dated.group("start", "stop", "step") if dated else text.split(":")
    if len(ends) > 3:
        raise click.BadParameter(f"expected a range as in -30:30 or 2001-02-03T06:00:2002, not {text!r}")
    return slice(*(end.strip() or None if end else None for end in ends))


def typed_selection(select: dict[str, Any]) -> list[str]:
    """Return `select` as it is typed, for the record."""

    def text(wanted: Any) -> str:
        if isinstance(wanted, slice):
            return f"{wanted.start or ''}:{wanted.stop or ''}" + (f":{wanted.step}" if wanted.step else "")
        return wanted if isinstance(wanted, str) else ",".join(wanted) + "," * (len(wanted) == 1)

    return [f"{name}={text(wanted)}" for name, wanted in select.items()]


inputs = click.argument("inputs", metavar="INPUT...", nargs=-1, required=True)
_variable = click.option(
    "--var",
    "--variable",
    "variables",
    metavar="NAME",
    multiple=True,
    help="The variable to read, if there are several; group/name in a group.",
)
_select = click.option(
    "--select",
    metavar="NAME=VALUES",
    multiple=True,
    callback=_selection,
    help="Read only a range, a value or a list, as in lat=-30:30, time=1990:2020-06, level=500, month=6,7,8 "
    "or season=DJF. It may be repeated.",
)
_stack = click.option(
    "--stack",
    metavar="NAME",
    help="Join the files along this dimension: a new first one, unless they have it.  "
    "[default: their time, or else their first]",
)
_mask_invalid = click.option(
    "--mask-invalid",
    is_flag=True,
    default=None,
    help="Read as missing the values outside a variable's valid_range, and netCDF's cells never written.  "
    "[default: warn of them]",
)
sample_dims = click.option(
    "--sample-dims",
    metavar="DIMS",
    multiple=True,
    callback=dimensions,
    help="The dimensions that count samples, by name or number, as in member,time.  [default: the first]",
)
overlap = click.option(
    "--overlap",
    type=click.Choice(["warn", "add", "skip"]),
    default="warn",
    show_default=True,
    help="Where parts cover the same entries: add them, with or without a warning, or keep what came first.",
)
tol = click.option(
    "--tol", type=float, metavar="ERROR", help="Use the lowest rank whose relative error is at most this."
)
passes = click.option(
    "--passes", type=int, metavar="N", help="Read the data at most N times.  [default: until converged]"
)
missing = click.option(
    "--missing",
    type=click.Choice(["raise", "mask"]),
    default="raise",
    show_default=True,
    help="Refuse missing values, or leave out the cells that are missing in every sample, such as land.",
)
seed = click.option(
    "--seed", type=int, metavar="N", default=0, show_default=True, help="Fixes the random map."
)
memory = click.option(
    "--memory", metavar="SIZE", help="What one task, or this process, may use, as in 500MB.  [default: 1GiB]"
)
chunks = click.option(
    "--chunks",
    type=Integers("time=100,lat=-1", named=True, also={"-1": -1}),
    metavar="LENGTHS",
    help="Chunk lengths, as in time=100,lat=-1, where -1 is the whole axis.  "
    "[default: the file's own, joined]",
)
output = click.option(
    "-o",
    "--output",
    metavar="PATH",
    help="Where to write, as a path or URL: netCDF if it ends in .nc, and otherwise Zarr.",
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
plan = click.option("--plan", "--dry-run", "plan", is_flag=True, help="Show what would be done, and stop.")
json = click.option("--json", is_flag=True, help="Print the summary as JSON.")
quiet = click.option(
    "-q", "--quiet", is_flag=True, help="Show no progress and no summary, only warnings and errors."
)

# Each command gives these its own help.
rank = partial(click.option, "-r", "-k", "--rank", type=int, metavar="N")
ranks = partial(
    click.option,
    "--ranks",
    type=Integers("10,8,8 or time=10,lat=8", named=True),
    metavar="RANKS",
    callback=lambda context, option, ranks: (
        ranks[0] if isinstance(ranks, tuple) and len(ranks) == 1 else ranks
    ),
)


def variable(command: _Command) -> _Command:
    """Add --var, and the options that say how to read it."""
    return _variable(_select(_stack(_mask_invalid(command))))


def scheduler(command: _Command) -> _Command:
    """Add --scheduler, and the options that say how to connect. Only `scheduler` reaches the command."""
    return click.option(
        "--scheduler",
        metavar="ADDRESS",
        callback=cluster.choose,
        help="Run on the Dask cluster at, say, tls://host:8786, or on this machine's 'threads'.  "
        "[default: Dask's scheduler-address if that is set, else threads]",
    )(_connection(command))


def computing(command: _Command) -> _Command:
    """Add --seed, --memory, --chunks and --scheduler."""
    return seed(memory(chunks(scheduler(command))))


def address(command: _Command) -> _Command:
    """Add the same as `scheduler` does, with the address as an argument."""
    return click.argument("address", required=False, callback=cluster.choose)(_connection(command))


def _connection(command: _Command) -> _Command:
    helps = {
        "--scheduler-file": "Take the address from the file that `dask scheduler` wrote.",
        "--tls-ca-file": "The certificate of the cluster's authority.  [default: Dask's configuration]",
        "--tls-cert": "This client's certificate.",
        "--tls-key": "Its key, unless that is in the same file.",
    }
    for name, text in reversed(helps.items()):
        command = click.option(
            name,
            type=click.Path(exists=True, dir_okay=False, resolve_path=True),
            help=text,
            callback=cluster.set_aside,
            expose_value=False,
            is_eager=True,  # before the address is chosen
        )(command)
    return command
