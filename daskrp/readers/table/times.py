"""Reading a table's time column, a block at a time."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from daskrp.labels.steps import unit_of
from daskrp.readers.table.cells import CLOCK, Notation, is_date
from daskrp.readers.table.text import Text

_NUMBERS, _CLOCK, _ISO = "numbers", "clock", "ISO8601"


class Times:
    """Every reading of the times so far. 01/02/2024 has two, until a day beyond the 12th leaves one."""

    def __init__(self, text: Text, notation: Notation, name: str, first: str) -> None:
        self._text, self._notation, self._name = text, notation, name
        self._readings: dict[str, list[Any]] = {form: [] for form in self._forms(first)}
        self._first = first

    @property
    def are_numbers(self) -> bool:
        return _NUMBERS in self._readings

    @property
    def attrs(self) -> dict[str, str]:
        """The units of times that are numbers, if the column tells them."""
        unit = "s" if _CLOCK in self._readings else unit_of(self._name) if self.are_numbers else None
        return {"units": unit} if unit else {}

    def add(self, cells: Any, lines: Sequence[int]) -> None:
        """Take the cells of a block as text or, if the times are numbers, perhaps as an array of them."""
        read = {form: self._parse(cells, form) for form in self._readings}
        bad = {form: np.flatnonzero(~np.isfinite(values)) for form, values in read.items()}
        if all(map(len, bad.values())):
            n = max(where[0] for where in bad.values())
            raise self._text.error(
                f"{str(cells[n])!r} in the column {self._name!r} is not a time; mend it, leave the line out "
                f"with --skip-lines {lines[n]}, give --date-format as in '%d/%m/%y %H:%M', or do without "
                "times by giving the column to --drop-columns",
                lines[n],
            )
        self._readings = {
            form: [*blocks, read[form]] for form, blocks in self._readings.items() if not len(bad[form])
        }

    def finish(self) -> Any:
        """Return the times, as numbers or dates."""
        first, *others = (np.concatenate(blocks) for blocks in self._readings.values())
        if any((other != first).any() for other in others):
            choices = " or ".join(f"--date-format {form!r}" for form in self._readings)
            raise self._text.error(
                f"dates such as {self._first!r} may have the day or the month first; give {choices}"
            )
        return first

    def _forms(self, first: str) -> list[str]:
        if self._text.settings.date_format:
            return [self._text.settings.date_format]
        if not is_date(first):
            return [_NUMBERS]
        if CLOCK.fullmatch(first):
            return [_CLOCK]
        if first[:4].isdecimal() and np.isfinite(self._parse([first], _ISO)).all():
            return [_ISO]
        with warnings.catch_warnings(action="ignore"):  # that 13/01 cannot have the month first
            form = guess_datetime_format(first) or _ISO
        forms = [form, form.replace("%B", "%b")]  # May is a long name, and a short one
        if form[:2] in ("%d", "%m") and "%d" in form and "%m" in form:
            forms.append(form.replace("%d", "%_").replace("%m", "%d").replace("%_", "%m"))
        return list(dict.fromkeys(forms))

    def _parse(self, cells: Any, form: str) -> Any:
        if form == _NUMBERS:
            is_read = isinstance(cells, np.ndarray)
            return cells if is_read else np.array([self._notation.value(cell) for cell in cells], float)
        if form == _CLOCK:
            spans = [cell.replace(",", ".") + ":00" * (cell.count(":") == 1) for cell in cells]
            return pd.to_timedelta(spans, errors="coerce").total_seconds().to_numpy()
        # Times with an offset become UTC, so that the change to summer time is no gap.
        dates = pd.to_datetime(list(cells), format=form, errors="coerce", utc=True)
        return dates.tz_localize(None).to_numpy()
