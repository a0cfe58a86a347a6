"""What a run shows: progress on standard error, and a summary on standard output."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import click
import numpy as np

from daskrp._core.checks import byte_size
from daskrp._core.display import in_columns, printable
from daskrp.engine.plan import Plan

Summary: TypeAlias = dict[str, Any]

_LONGEST_LIST = 8


class Rows(list[Summary]):
    """Records with the same keys, which are printed in columns."""


def show_json(summary: Summary) -> None:
    click.echo(json.dumps(plain(summary)))


def show_text(summary: Summary, indent: str = "", verbatim: bool = False) -> None:
    """Print a row for each entry that has a value, and a section for each table."""
    rows = {printable(name): value for name, value in summary.items() if plain(value) not in (None, [], {})}
    width = max(map(len, rows), default=0)
    for name, value in rows.items():
        title = name if verbatim else name.replace("_", " ")
        if isinstance(value, Plan):
            click.echo("\n".join(["", *map(printable, repr(value).splitlines())]))
        elif isinstance(value, Rows):
            lines = in_columns([value[0].keys(), *(map(_text, plain(row).values()) for row in value)])
            click.echo("\n".join([f"{indent}{title}", *(f"{indent}  {line}" for line in lines)]))
        elif isinstance(value, Mapping) and name != "dims":
            click.echo(f"{indent}{title}")
            show_text(plain(value), indent + "  ", verbatim=name != "plan")
        else:
            text = byte_size(value) if "bytes" in name and isinstance(value, int) else _text(plain(value))
            click.echo(f"{indent}{title:<{width}}  {printable(text)}")


def plain(value: Any) -> Any:
    """Return `value` in the types of JSON, which has no NaN."""
    if isinstance(value, Plan):
        return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.name[0] != "_"}
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | np.generic) and type(listed := value.tolist()) is not type(value):
        return plain(listed)
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    if value is None or isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return str(value)


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{name}: {_text(item)}" for name, item in value.items())
    if isinstance(value, Sequence) and not isinstance(value, str):
        if len(value) > _LONGEST_LIST:
            return f"{_text(value[: _LONGEST_LIST - 3])}, ..., {_text(value[-1])} ({len(value)} in all)"
        return ", ".join(map(_text, value))
    return "none" if value is None else str(value)
