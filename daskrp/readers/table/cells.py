"""Splitting a line into cells, and telling what a cell holds."""

import csv
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NAN", "-nan", "null", "NULL", "None", "#N/A", "<NA>")
CLOCK = re.compile(r"\d+:\d\d:\d\d(?:[.,]\d+)?|\d+:\d\d")
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}(?:[T ,].*)?|\d{{4}}[-/]\d\d|\d+:\d\d.*|\d{{8}}T\d.*"
    rf"|(?:[a-z]+,? )?(?:\d+[-./ ]+{_MONTH}|{_MONTH})[-.,/ ]+\d\d?.*",
    re.IGNORECASE,
)


def split(text: str, delimiter: str) -> list[str]:
    """Return the cells of a line, trimmed. A space as the delimiter stands for any run of blanks."""
    if '"' not in text:
        return text.split() if delimiter == " " else [cell.strip() for cell in text.split(delimiter)]
    text = " ".join(text.split()) if delimiter == " " else text.replace("\n", " ")
    return [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))]


def is_date(cell: str) -> bool:
    """Tell whether a cell has the look of a date, or of a time of day."""
    return bool(_DATE.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_accounting(cell: str) -> bool:
    """Tell whether a cell is a negative number as accountants write it: (191.74) or 191.74-."""
    found = re.fullmatch(r"\((.+)\)|(.+)-", cell)
    return found is not None and is_number(found[1] or found[2])


def number(cell: str, decimal: str, grouped: bool = True) -> float | None:
    """Return the number in a cell, or None. Digits may be `grouped`, but only in threes.

    >>> number("−1.234,5", ","), number("1 234.5", "."), number("1.5", ","), number("0,123", ".")
    (-1234.5, 1234.5, None, None)
    """
    if not cell.isascii():  # full-width digits and no-break spaces, but not the 2 of 10²
        plain = (c if c in "⁰¹²³⁴⁵⁶⁷⁸⁹" else unicodedata.normalize("NFKC", c) for c in cell)
        cell = "".join(plain).replace("−", "-").replace("’", "'")
    found = _grammar(decimal).fullmatch(cell)
    if not found or (found["mark"] and not grouped):
        return None
    return float(cell.replace(found["mark"] or " ", "").replace(decimal, "."))


@cache
def _grammar(decimal: str) -> re.Pattern[str]:
    other = "," if decimal == "." else "."
    whole = rf"\d+|[1-9]\d{{0,2}}(?P<mark>[{other} '])\d{{3}}(?:(?P=mark)\d{{3}})*"
    return re.compile(
        rf"[-+]?(?:(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?|inf|infinity)",
        re.IGNORECASE | re.ASCII,
    )


@dataclass(frozen=True)
class Notation:
    """How a table writes its values."""

    delimiter: str
    decimal: str = "."
    grouped: bool = False  # the decimal mark is certain, so the other one can only part the thousands
    na_values: Sequence[str] = ()

    @cached_property
    def missing(self) -> frozenset[str]:
        return frozenset((*MISSING, *self.na_values))

    def split(self, text: str) -> list[str]:
        return split(text, self.delimiter)

    def count(self, text: str) -> int:
        """Return the number of cells in a line, quickly."""
        quick = self.delimiter != " " and '"' not in text
        return text.count(self.delimiter) + 1 if quick else len(self.split(text))

    def value(self, cell: str) -> float | None:
        """Return a cell's number, NaN if it is missing, or None for anything else."""
        return math.nan if cell in self.missing else number(cell, self.decimal, self.grouped)

    def is_word(self, cell: str) -> bool:
        """Tell whether a cell holds what could only be a name or a remark."""
        return not (cell in self.missing or is_number(cell) or is_date(cell))
