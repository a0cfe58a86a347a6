"""Signs, in a table's values, that some of them are not measurements."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from daskrp.readers.table.text import Text

_CODES = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -32768, 9999, 99999, 999.9)
_FEWEST_RISES = 10  # from which it is no accident that a column never falls


class ValueChecks:
    """Running figures of each channel, and the warnings that follow from them."""

    def __init__(self, text: Text, names: Sequence[str]) -> None:
        self._text, self._names = text, names
        self._rows = self._gaps = self._line = 0
        self._first_gap = 0, ""
        self._sums, self._last = np.zeros(len(names)), np.full(len(names), -np.inf)
        self._least, self._most = np.full((2, len(names)), np.nan)
        self._falls, self._rises = np.zeros(len(names), bool), np.zeros(len(names), int)

    def add(self, values: Any, lines: Sequence[int]) -> None:
        gaps = np.isnan(values)
        if not self._gaps and gaps.any():
            row, column = np.argwhere(gaps)[0]
            self._first_gap = lines[row], self._names[column]
        self._gaps += int(gaps.sum())
        with np.errstate(over="ignore", invalid="ignore"):
            self._sums += values.sum(0, where=~gaps)
        self._least = np.fmin(self._least, np.fmin.reduce(values))
        self._most = np.fmax(self._most, np.fmax.reduce(values))
        before = np.vstack([self._last, values[:-1]])
        self._falls |= (values < before).any(0)
        self._rises += (values > before).sum(0)
        self._rows, self._last, self._line = self._rows + len(values), values[-1].copy(), lines[-1]

    def finish(self) -> None:
        settings, warn = self._text.settings, self._text.warn
        if self._gaps:
            line, name = self._first_gap
            warn(f"the column {name!r} has no value here ({self._gaps:,} missing in all)", line)
        for ends in (self._least, self._most):
            for n in np.flatnonzero(np.isin(ends, _CODES))[:1]:
                warn(
                    f"the column {self._names[n]!r} reaches exactly {ends[n]:g}; if that marks a gap, give "
                    f"--na-values {ends[n]:g}"
                )
        if not settings.columns and settings.time_column is None:
            for n in np.flatnonzero(~self._falls & (self._rises >= _FEWEST_RISES))[:1]:
                warn(
                    f"the column {self._names[n]!r} only rises, and is taken as a channel; if it is the "
                    "time, give it to --time-column"
                )
        if self._rows > 3 and self._last.any():
            with np.errstate(over="ignore", invalid="ignore"):
                above = self._sums - self._last
            for what, figures in {"sums": above, "means": above / (self._rows - 1)}.items():
                near = abs(figures - self._last) <= 1e-4 * (self._most / 2 - self._least / 2)
                if near.all() and (self._most > self._least).sum() > 1:
                    warn(
                        f"this row holds the {what} of those above, and is taken as data; leave it out with "
                        f"--skip-lines {self._line}",
                        self._line,
                    )
