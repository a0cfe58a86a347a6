"""The rows of a table as numbers, a block at a time."""

import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from daskrp.readers.table.cells import is_accounting, is_number, number
from daskrp.readers.table.columns import Columns
from daskrp.readers.table.layout import Layout
from daskrp.readers.table.text import Block, Line, Text
from daskrp.readers.table.times import Times

# Before 3.1, pandas reads only the first 17 digits by default, even if those are zeros.
_EXACT = {"float_precision": "round_trip"} if np.lib.NumpyVersion(pd.__version__) < "3.1.0" else {}


class Body:
    """pandas reads the blocks that are plain. Any other is read cell by cell, which can name a fault."""

    def __init__(self, text: Text, layout: Layout, columns: Columns) -> None:
        self._text, self._notation, self._columns = text, layout.notation, columns
        self._start = layout.start
        self.times: Times | None = None
        if columns.time:
            first = " ".join(layout.rows[0].cells[n] for n in columns.time)
            self.times = Times(text, layout.notation, columns.names[columns.time[0]], first)
        self._na_numbers = [number(cell, layout.notation.decimal) for cell in text.settings.na_values]

    def values(self, blocks: Iterable[Block]) -> Iterator[tuple[Any, Sequence[int]]]:
        """Yield arrays of shape (rows, channels), each with the numbers of its lines."""
        for block in self._rows(blocks):
            values, times = self._quickly(block) or self._carefully(block)
            if self.times:
                self.times.add(times, block.numbers)
            if self._na_numbers:  # -999 also stands for -999.0
                values = np.where(np.isin(values, np.array(self._na_numbers, float)), np.nan, values)
            yield values, block.numbers

    def _rows(self, blocks: Iterable[Block]) -> Iterator[Block]:
        """Leave out all lines but the rows of data."""
        last, hidden = Line(0, "\n"), 0
        for block in blocks:
            if not block.plain or block.numbers[0] < self._start:
                rows = []
                for line in (line for line in block.lines() if line.number >= self._start):
                    if not line.is_blank and not line.is_comment:
                        rows.append(line)
                    elif not hidden and self._may_be_step(line):
                        hidden = line.number
                block = Block.of(rows)
            if block.texts:
                last = Line(block.numbers[-1], block.texts[-1])
                yield block
        if 0 < hidden < last.number:
            self._text.warn(
                "rows that are empty, or start with #, are left out; if they are steps, write NaN in them",
                hidden,
            )
        if not last.text.endswith("\n"):
            self._text.warn("no line break follows; check that the file is not cut short", last.number)

    def _may_be_step(self, line: Line) -> bool:
        """pandas writes a row of NaN as bare delimiters, and a spreadsheet shows a long number as ####."""
        cells = self._notation.split(line.text)
        if len(cells) != len(self._columns.names):
            return False
        return not self.times if line.is_blank else any(is_number(cell.lstrip("# ")) for cell in cells)

    def _quickly(self, block: Block) -> tuple[Any, Any] | None:
        notation, (names, channels, time, empty, _) = self._notation, self._columns
        if set(map(notation.count, block.texts)) != {len(names)}:  # pandas would pad a short row with NaN
            return None
        numeric = channels + empty + (time if self.times and self.times.are_numbers else [])
        with suppress(ValueError):
            frame = pd.read_csv(
                io.BytesIO("".join(block.texts).encode()),
                sep=r"\s+" if notation.delimiter == " " else notation.delimiter,
                decimal=notation.decimal,
                header=None,
                usecols=channels + empty + time,
                dtype=dict.fromkeys(time, object) | dict.fromkeys(numeric, float),
                na_values=list(notation.missing),
                keep_default_na=False,
                skipinitialspace=True,
                low_memory=False,
                **_EXACT,
            )
            values, times = frame[channels].to_numpy(), frame[time].to_numpy()
            whole = len(frame) == len(block.texts) and not pd.isna(times).any() and not np.isinf(values).any()
            if whole and frame[empty].isna().all(axis=None):
                if time and times.dtype.kind == "f":
                    return values, times[:, 0]
                return values, [" ".join(row).strip() for row in times.tolist()] if time else []
        return None

    def _carefully(self, block: Block) -> tuple[Any, Any]:
        names, channels, time, empty, _ = self._columns
        needed = max(n for n in range(len(names)) if n not in empty) + 1
        values, times = np.empty((len(block.texts), len(channels))), []
        for row, (line, text) in zip(values, block.lines(), strict=True):
            cells = self._notation.split(text)
            if (
                len(cells) < needed
                or any(cells[len(names) :])
                or any(cells[n] for n in empty if n < len(cells))
            ):
                cause = "mend it" if text.endswith("\n") else "the file seems cut short; fetch it again"
                raise self._text.error(
                    f"{text.strip()[:30]!r} starts a row of {len(cells)} cells, and the table has "
                    f"{len(names) - len(empty)} columns; {cause}, or leave it out with --skip-lines {line}",
                    line,
                )
            row[:] = [self._value(cells[n], names[n], line) for n in channels]
            times.append(" ".join(cells[n] for n in time))
        return values, times

    def _value(self, cell: str, name: str, line: int) -> float:
        value = self._notation.value(cell)
        if value is not None and abs(value) != np.inf:
            return value
        if value is None and is_number(cell):
            advice = (
                f"the decimal mark was taken to be {self._notation.decimal!r}; mend it, or give --decimal"
            )
        elif is_accounting(cell):
            advice = (
                f"if it is negative, save the table with the minus sign first, as in -{cell.strip('()-')}"
            )
        else:
            advice = (
                f"mend it, give it to --na-values if it marks a gap, or leave it out with "
                f"--skip-lines {line} or --drop-columns"
            )
        kind = "a number" if value is None else "finite"
        raise self._text.error(f"{cell!r} in the column {name!r} is not {kind}; {advice}", line)
