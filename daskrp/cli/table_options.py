"""The options that say how to read a table, which every command that reads data takes."""

import re
from typing import Any

import click

from daskrp.cli.options import split


def _lines(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> Any:
    ranges = []
    for text in split(texts):
        found = re.fullmatch(r"([0-9]+)(?:-([0-9]+))?", text)
        if not found or not 1 <= int(found[1]) <= int(found[2] or found[1]):
            raise click.BadParameter(f"expected line numbers from 1 up, as in 1-3,5, not {text!r}")
        ranges.append((int(found[1]), int(found[2] or found[1])))
    return tuple(ranges)


def _delimiter(context: click.Context, option: click.Parameter, text: str | None) -> str | None:
    if text is None:
        return None
    mark = {"tab": "\t", r"\t": "\t", "space": " "}.get(text, text)
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\n\r.-+':
        raise click.BadParameter(f"expected tab, space, or one character such as ';', not {text!r}")
    return mark


def _encoding(context: click.Context, option: click.Parameter, name: str | None) -> str | None:
    try:
        "0".encode(name or "utf-8")
    except (LookupError, ValueError) as error:
        raise click.BadParameter(f"{name!r} is not an encoding such as cp1252 or shift_jis") from error
    return name


def _date_format(context: click.Context, option: click.Parameter, form: str | None) -> str | None:
    if form is not None and ("%" not in form or re.search("%[^aAbBdfGHIjmMpSuUVwWyYzZ]|%$", form)):
        raise click.BadParameter(f"expected the codes of strptime, as in '%d/%m/%Y %H:%M', not {form!r}")
    return form


class TableOption(click.Option):
    """An option that `--help` lists apart."""


class Command(click.Command):
    """A command whose help has a section for the options of tables."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, of_tables in (("Options", False), ("For CSV and TSV, where the file does not tell", True)):
            options = [each for each in self.get_params(ctx) if isinstance(each, TableOption) == of_tables]
            if records := [record for each in options if (record := each.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(records)


_OPTIONS: dict[str, dict[str, Any]] = {
    "--columns": {
        "metavar": "NAMES",
        "multiple": True,
        "help": "The channels to use, by name or by number from 0, as in Fp1,Cz.",
    },
    "--drop-columns": {"metavar": "NAMES", "multiple": True, "help": "The columns to leave out."},
    "--time-column": {"metavar": "NAME|none", "help": "The column that holds the time, or none."},
    "--header/--no-header": {"default": None, "help": "Whether the first row holds the names."},
    "--skip-lines": {
        "metavar": "LINES",
        "multiple": True,
        "callback": _lines,
        "help": "Lines to leave out, such as titles, units and totals, as in 1-3,5.",
    },
    "--delimiter": {"metavar": "CHAR", "callback": _delimiter, "help": "As in ';', tab or space."},
    "--decimal": {"type": click.Choice([".", ","]), "help": "The decimal mark."},
    "--date-format": {"metavar": "FORMAT", "callback": _date_format, "help": "As in '%d/%m/%Y %H:%M'."},
    "--na-values": {
        "metavar": "TEXTS",
        "multiple": True,
        "callback": lambda context, option, texts: tuple(split(texts)),
        "help": "What marks a missing value, besides NaN, NA and an empty cell, as in -999.",
    },
    "--encoding": {"metavar": "NAME", "callback": _encoding, "help": "As in cp1252.  [default: Unicode]"},
}


def for_tables(command: click.Command) -> click.Command:
    """Give a command the options."""
    command.params += [TableOption([flag], **details) for flag, details in _OPTIONS.items()]
    return command
