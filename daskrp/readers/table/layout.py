"""What the first lines of a table tell: its delimiter, decimal mark and header, and where data starts."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from daskrp.readers.table.cells import Notation, is_accounting, is_date, is_number, number, split
from daskrp.readers.table.text import Line, Text

_DELIMITERS = "\t;|, "  # a table with an earlier one may have the later ones inside its cells
_EITHER = "give --header if it holds the names of the columns, or --no-header if it is data"


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


class Layout(NamedTuple):
    notation: Notation
    names: list[str] | None  # one for each cell of a row
    start: int  # the first line that may be data
    rows: list[Row]  # the first rows of data that have the usual length


def find_layout(text: Text, head: Sequence[Line]) -> Layout:
    """Return the layout of the table that starts with the lines `head`."""
    lines = [line for line in head if not line.is_blank and not line.is_comment]
    declared = re.fullmatch(r'"?sep=(.)"?\n', lines[0].text) if lines else None  # as Excel reads
    lines = lines[1:] if declared else lines
    delimiter = text.settings.delimiter or (declared[1] if declared else _delimiter(lines))
    notation = Notation(delimiter, na_values=text.settings.na_values)
    rows = [Row(line.number, notation.split(line.text)) for line in lines]

    widths = Counter(len(row.cells) for row in rows if any(map(is_number, row.cells)))
    if not widths:
        shown = f"; its text starts with {lines[0].text.strip()[:40]!r}" if lines else ""
        raise text.foreign(f"it has no rows of numbers{shown}")
    width = max(widths, key=lambda width: (widths[width], width))
    start = _start(text, rows, width, notation)
    header = _header(text, rows[:start], width) or _commented(text, head, rows[start], notation)
    data = [row for row in rows[start:] if len(row.cells) == width]
    if not data:
        raise text.error(f"the rows differ in length; the delimiter was taken to be {delimiter!r}")
    names = _names(text, header, data) if header else None
    return Layout(
        _with_decimal(text, notation, data), names, header.line + 1 if header else rows[start].line, data
    )


def _delimiter(lines: Sequence[Line]) -> str:
    last = lines[len(lines) // 2 :][-20:]  # titles come first
    for delimiter in _DELIMITERS:
        rows = [split(line.text, delimiter) for line in last]
        if 2 * sum(len(cells) > 1 and any(map(is_number, cells)) for cells in rows) > len(rows):
            return delimiter
    return ","


def _start(text: Text, rows: list[Row], width: int, notation: Notation) -> int:
    """Return the position of the first row of data."""
    full = [row for row in rows if len(row.cells) == width]
    below = full[len(full) // 2 :][-20:]
    valued = [n for n in range(width) if 2 * sum(notation.is_word(r.cells[n]) for r in below) <= len(below)]
    least = min(row.filled for row in below)

    def words(row: Row) -> list[str]:
        found = [row.cells[n] for n in valued if n < len(row.cells) and notation.is_word(row.cells[n])]
        has_numbers = any(map(is_number, row.cells))  # without any, (1) and (2) may be names
        return [cell for cell in found if not (is_accounting(cell) and (has_numbers or {*".,"} & {*cell}))]

    def is_solid(row: Row) -> bool:  # unlike a setting such as "rate,250,,," that is padded to the width
        fills = len(row.cells) == width and 2 * row.filled > least
        return fills and sum(map(is_number, row.cells)) > len(words(row))

    start = next((n for n, row in enumerate(rows) if is_solid(row)), None)
    if start is None:
        raise text.foreign("no line is a row of numbers")
    while start and not words(rows[start - 1]):  # rows with gaps
        start -= 1

    wanted = text.settings.header
    if wanted is False:
        return 0
    if start and 2 * rows[start - 1].filled >= least:
        return start
    is_header = wanted or _names_in_numbers(text, rows[start], below, words(rows[start]), notation)
    if is_header and start + 1 == len(rows):
        raise text.error("there are no rows below the header")
    return start + is_header


def _names_in_numbers(text: Text, row: Row, below: list[Row], words: list[str], notation: Notation) -> bool:
    """Tell whether a first row of mostly numbers is a header, such as 0,1,2, or ask."""

    def numbers(cells: list[str]) -> list[float]:
        return [number(cell, ".") or number(cell, ",") or 0 for cell in cells if is_number(cell)]

    def whole(cells: list[str]) -> bool:
        return all(cell.isdecimal() for cell in cells if is_number(cell))

    def rising(cells: list[str]) -> bool:
        return all(a < b for a, b in itertools.pairwise(numbers(cells)))

    own, others = numbers(row.cells), [other.cells for other in below if other is not row]
    counting = whole(row.cells) and own[:1] in ([0], [1]) and own == [own[0] + n for n in range(len(own))]
    codes = whole(row.cells) and len(set(own)) == len(own) and 2 * sum(map(whole, others)) < len(others)
    even = len(own) > 2 and len({round(b - a, 9) for a, b in itertools.pairwise(own)}) == 1
    # Such as depths or wavelengths.
    scale = rising(row.cells) and (even or (len(own) > 5 and not any(map(rising, others))))
    dated = any(map(is_date, row.cells))
    like_names = bool(own) and not dated and (codes or scale or (counting and len(own) > 1))
    over_index = not row.cells[0] and all(cells[0] for cells in others)
    if like_names and (words or over_index):
        return True
    if words or like_names:
        shown = notation.delimiter.join(row.cells)
        shown = shown if len(shown) < 40 else f"{shown[:37]}..."
        raise text.error(f"{shown!r} may be a header or data; {_EITHER}", row.line)
    return False


def _header(text: Text, above: list[Row], width: int) -> Row | None:
    """Return the last of the rows above the data, if the others are only titles."""
    if not above:
        return None
    *titles, header = above
    if titles:
        first, last = titles[0].line, titles[-1].line
        span = f"{first}-{last}" if first < last else first
        if (most := max(titles, key=lambda row: row.filled)).filled > min(width / 2, header.filled - 1):
            raise text.error(
                f"both this line and line {header.line}, which has {max(header.cells, key=len)!r}, may hold "
                f"the names of the columns; leave out units with --skip-lines {header.line}, or titles with "
                f"--skip-lines {span}",
                most.line,
            )
        text.warn(f"what is above the names on line {header.line} is left out, as by --skip-lines {span}")
    return header


def _commented(text: Text, head: Sequence[Line], first: Row, notation: Notation) -> Row | None:
    """Return the names in a comment just above the data, which is where NumPy's savetxt puts them."""
    line = next((line for line in head if line.number == first.line - 1 and line.is_comment), None)
    if line is None or text.settings.header is False:
        return None
    text.check_decoded(line)
    cells = notation.split(line.text[1:].lstrip(" "))
    return Row(line.number, cells) if len(cells) == len(first.cells) else None


def _names(text: Text, header: Row, data: list[Row]) -> list[str]:
    """Return a name, or an empty one, for each cell of a row."""
    names, width = list(header.cells), len(data[0].cells)
    while len(names) > width and not names[-1]:
        names.pop()
    if not any(cell for row in data for cell in row.cells[len(names) :]):  # delimiters end the rows
        names += [""] * (width - len(names))
    labels = [row.cells[0] for row in data]
    steps = [int(label) for label in labels if label.isdecimal()]
    row_names = len(set(labels)) == len(labels) and (
        not any(map(is_number, labels)) or (len(steps) == len(labels) and steps == sorted(steps))
    )
    if len(names) == width - 1 and row_names:  # as R's write.table gives them
        names.insert(0, "")
    if len(names) != width:
        raise text.error(
            f"the header has {len(names)} names, and line {data[0].line} has {width} cells; if the header is "
            f"a title, give --skip-lines {header.line}, and if decimal commas split the numbers, give "
            "--delimiter ';' or save the table with semicolons",
            header.line,
        )
    return [" ".join(name.split()) for name in names]


def _with_decimal(text: Text, notation: Notation, data: list[Row]) -> Notation:
    """Find the decimal mark from the numbers that can be read only one way."""
    if text.settings.decimal:
        return replace(notation, decimal=text.settings.decimal, grouped=True)
    votes: Counter[str] = Counter()
    unclear: dict[str, tuple[int, str]] = {}
    for line, cell in ((row.line, cell) for row in data for cell in row.cells):
        point, comma = number(cell, "."), number(cell, ",")
        if point != comma and None in (point, comma):
            votes["." if comma is None else ","] += 1
        elif point != comma:
            unclear.setdefault("," if "," in cell else ".", (line, cell))
    if votes:
        return replace(notation, decimal=votes.most_common(1)[0][0], grouped=True)
    for mark, (line, cell) in unclear.items():
        doubt = f"the mark in {cell!r} may start the decimals or part the thousands"
        if mark == "," or notation.delimiter == ";":
            raise text.error(f"{doubt}; name the decimal mark with --decimal . or --decimal ,", line)
        if notation.delimiter == "\t":
            text.warn(f"{doubt}; it is read as with --decimal .", line)
    return replace(notation, decimal="," if notation.delimiter == ";" else ".")
