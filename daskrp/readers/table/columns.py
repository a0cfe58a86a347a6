"""Which columns of a table are channels, which is its time, and which are left out."""

import difflib
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskrp.readers.table.cells import CLOCK, is_date, is_number
from daskrp.readers.table.layout import Layout
from daskrp.readers.table.text import Text

_UNIT = r"(?:[ _.]*(?:[(\[].*[)\]]|s|secs?|seconds|ms|us|ns|min|h|hours|days|utc))?"
_TIME = re.compile(rf"(?:time|time[ _]?stamp|time[ _]?point|time[ _]?step|date|date[ _/]?time){_UNIT}")
_INDEX = re.compile(r"index|unnamed: \d+(?:\.\d+)?")
# These may also be measured, as T is, so they count only if they rise in steps of one size.
_PERHAPS = re.compile(rf"(?:t|sec|seconds|ms|sample|frame|step|volume|scan|tr|row|idx|id|year|day){_UNIT}")
# As $5, (5), 5%, 12 mV or 1.5mV.
_BADLY_WRITTEN = re.compile(r"\W{0,3}\d[\d.,' ]*(?:\W{0,2}| \S+|[.,]\d+\S+)")
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_FEWEST_STEPS = 5  # from which equal steps are no accident


class Columns(NamedTuple):
    """The name of every column, and the positions of those that have a part to play."""

    names: list[str]
    channels: list[int]
    time: list[int]  # none, one, or a date and a time of day
    empty: list[int]  # made by delimiters that end the rows
    unused: list[int]


def positions(wanted: Sequence[str], names: Sequence[str], option: str) -> list[int]:
    """Return the columns `wanted`, each given by its name or else by its number from 0."""
    where: dict[str, list[int]] = {}
    for n, name in enumerate(names):
        where.setdefault(name, []).append(n)
    found = []
    for item in wanted:
        for name in [item] if item in where else [part.strip() for part in item.split(",")]:
            if name not in where and not (name.isdecimal() and int(name) < len(names)):
                near = difflib.get_close_matches(name, names, 8, cutoff=0) if len(names) > 8 else names
                raise ValueError(
                    f"{option} has {name!r}, which is neither a number from 0 to {len(names) - 1} nor one of "
                    f"the names, such as {', '.join(near)}"
                )
            found += where.get(name) or [int(name)]
    return list(dict.fromkeys(found))


def find_columns(text: Text, layout: Layout) -> Columns:
    """Sort the columns by the user's word, by their names, and by their first cells."""
    settings, notation = text.settings, layout.notation
    cells = list(zip(*(row.cells for row in layout.rows), strict=True))
    given = layout.names or [""] * len(cells)
    empty = [n for n, name in enumerate(given) if not name and not any(cells[n])]
    names = [name or ("index" if layout.names and not n else str(n)) for n, name in enumerate(given)]
    try:
        chosen = positions(settings.columns, names, "--columns")
        dropped = positions(settings.drop_columns, names, "--drop-columns")
        named = [settings.time_column] if settings.time_column not in (None, "none") else []
        time = positions([name for name in named if name], names, "--time-column")
    except ValueError as error:
        raise text.error(str(error)) from error

    free = [n for n in range(len(names)) if n not in {*empty, *dropped, *chosen, *time}]
    filled = {n: [cell for cell in cells[n] if cell not in notation.missing] for n in free}
    dates = [n for n in free if 2 * sum(map(is_date, filled[n])) > len(filled[n])]
    words = [n for n in free if n not in dates and _is_text(filled[n])]
    steps = {n: np.diff(np.array([notation.value(cell) for cell in cells[n]], float)) for n in free}
    numeric = [n for n in free if n not in {*dates, *words}]
    counters, calendar = ([], []) if settings.time_column == "none" else _counters(names, numeric, steps)
    if settings.time_column is None:
        time = _time(dates, counters, filled)
        if time and time[0] in counters and (steps[time[0]] < 0).any():
            text.warn(
                f"the column {names[time[0]]!r} is taken as the time, though it does not rise; if it is a "
                "channel, give --time-column none"
            )

    rest = [n for n in numeric if n not in {*counters, *calendar}]
    channels = [n for n in chosen if n not in {*dropped, *time}] if chosen else rest
    if not chosen:
        aside = [n for n in (*dates, *words, *counters, *calendar) if n not in time]
        indexes = [n for n in counters if _INDEX.fullmatch(names[n].lower()) and (steps[n] > 0).all()]
        if told := [names[n] for n in sorted(aside) if n not in indexes]:
            text.warn(f"left out, as text or times and no channels: {', '.join(map(repr, told))}")
    if not chosen and settings.time_column is None:
        for n in (n for n in channels if _is_even(steps[n])):
            raise text.error(
                f"the column {names[n]!r} runs in equal steps from {cells[n][0]}, as times do; give "
                f"--time-column or --drop-columns with its name, or --time-column "
                f"{names[time[0]] if time else 'none'} if it is a channel"
            )
    _check(text, names, channels, time)
    return Columns(names, channels, time, empty, sorted({*range(len(names))} - {*channels, *time, *empty}))


def _is_text(cells: list[str]) -> bool:
    """Tell text, such as 4wd, from numbers that are badly written, which must not be left out."""
    badly_written = sum(1 for cell in cells if _BADLY_WRITTEN.fullmatch(cell))
    return not any(map(is_number, cells)) and 2 * badly_written < len(cells)


def _counters(
    names: list[str], numeric: list[int], steps: dict[int, np.ndarray]
) -> tuple[list[int], list[int]]:
    """Return the columns of numbers that count time, the best first, and those that are parts of a date."""
    lower = {n: names[n].lower() for n in numeric}
    parts = [n for n in numeric if lower[n] in _CALENDAR]
    calendar = parts if len(parts) > 1 else []
    times = [n for n in numeric if _TIME.fullmatch(lower[n])]
    rising = [n for n in numeric if _PERHAPS.fullmatch(lower[n]) and _counts(steps[n])]
    indexes = [n for n in numeric if _INDEX.fullmatch(lower[n])]
    return [n for n in times + rising + indexes if n not in calendar], calendar


def _time(dates: list[int], counters: list[int], filled: dict[int, list[str]]) -> list[int]:
    clocks = [n for n in dates if CLOCK.fullmatch(filled[n][0])]
    days = [n for n in dates if ":" not in filled[n][0]]
    if days and clocks:
        return [days[0], clocks[0]]
    # The day of a recording, the same in every row, is not its time.
    return ([n for n in dates if len(set(filled[n])) > 1 or not counters] + counters)[:1]


def _counts(steps: np.ndarray) -> bool:
    """Tell whether values rise, and by one amount but for a few gaps."""
    if not len(steps) or not (steps > 0).all():
        return False
    return bool(np.isclose(steps, np.median(steps), rtol=1e-3, atol=0).mean() > 0.8)


def _is_even(steps: np.ndarray) -> bool:
    """Tell whether steps are equal, but for the rounding of times to a few decimals."""
    if len(steps) < _FEWEST_STEPS or not np.isfinite(steps).all() or not (mean := steps.mean()):
        return False
    return bool(abs(steps / mean - 1).max() < (0.3 if len(steps) > 50 else 0.01))


def _check(text: Text, names: list[str], channels: list[int], time: list[int]) -> None:
    if not channels:
        raise text.error(f"no column is left to be a channel, of {', '.join(map(repr, names[:8]))}")
    if len(time) > 2:
        raise text.error("--time-column takes one column, or two with the date and the time of day")
    name, count = Counter(names[n] for n in channels).most_common(1)[0]
    if count > 1:
        where = " and ".join(str(n) for n in channels if names[n] == name)
        raise text.error(
            f"the columns {where} (from 0) are all named {name!r}; rename them, give --drop-columns with "
            "some of the numbers or, if the line holds units, leave it out with --skip-lines"
        )
