"""From a file's bytes, compressed or not, to its numbered lines."""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

from daskrp._core.warn import warn
from daskrp.readers.location import Location
from daskrp.readers.stored import BadFile

BLOCK_CHARACTERS = 2**21

_MARKS = {  # UTF-32's starts with that of UTF-16
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # and not a spreadsheet's #DIV/0!
_BLANKS = ' \t,;|"\xa0\x1a'
_BLANK_LINE = re.compile(rf"\n(?:[{_BLANKS}]*\n|[{_BLANKS}]+\Z)")
_UNDECODED = re.compile("[\udc80-\udcff]")
_LONGEST_CELL = 50  # lines


class Settings(NamedTuple):
    """What the user may say about a table. Whatever is left out is read from the file, or asked for."""

    time_column: str | None = None
    columns: Sequence[str] = ()
    drop_columns: Sequence[str] = ()
    header: bool | None = None
    skip_lines: Sequence[tuple[int, int]] = ()  # the first and the last line of each range
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    na_values: Sequence[str] = ()
    encoding: str | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Settings":
        """Return the settings as given in Python: one value for a list, and lines by their numbers."""
        for name in given.keys() - cls._fields:
            raise TypeError(f"there is no argument {name!r}; those for tables are {', '.join(cls._fields)}")
        lists: dict[str, Any] = {
            name: [value] if isinstance(value, str | int | float) else list(value)
            for name, value in given.items()
            if cls._field_defaults[name] == ()
        }
        lines = lists.pop("skip_lines", ())
        if not all(isinstance(n, int | tuple) for n in lines):
            raise TypeError(f"skip_lines takes line numbers from 1, as in [1, 2, 5], not {lines}")
        texts: dict[str, Any] = {name: list(map(str, values)) for name, values in lists.items()}
        texts["skip_lines"] = [n if isinstance(n, tuple) else (n, n) for n in lines]
        return cls(**{**given, **texts})


class Line(NamedTuple):
    number: int  # from 1, as in an editor
    text: str

    @property
    def is_comment(self) -> bool:
        return self.text[0] == "#" and bool(_COMMENT.match(self.text))

    @property
    def is_blank(self) -> bool:
        return not self.text.strip(_BLANKS + "\n")


class Block(NamedTuple):
    """Lines, in a form that takes no work for each of them."""

    numbers: Sequence[int]
    texts: Sequence[str]
    plain: bool = False  # there is no comment, blank line or quotation mark

    @classmethod
    def of(cls, lines: Sequence[Line]) -> "Block":
        return cls([line.number for line in lines], [line.text for line in lines])

    def lines(self) -> Iterator[Line]:
        return map(Line, self.numbers, self.texts)


class Text:
    """A text file, and the wording of what is wrong with it."""

    def __init__(self, location: Location, settings: Settings) -> None:
        self.location, self.settings = location, settings

    def error(self, message: str, line: int | None = None) -> BadFile:
        return BadFile(self._about(message, line))

    def warn(self, message: str, line: int | None = None) -> None:
        warn(self._about(message, line))

    def foreign(self, why: str) -> BadFile:
        return BadFile(f"{self.location} is in no format that daskrp knows, nor is it a table: {why}")

    def blocks(self, stack: ExitStack) -> Iterator[Block]:
        """Yield all lines that are not to be skipped, some at a time."""
        packed = self._unpacked(stack.enter_context(self.location.open()), stack)
        encoding = self._encoding(packed.read(4096))
        packed.seek(0)
        file = stack.enter_context(io.TextIOWrapper(packed, encoding, "surrogateescape"))
        first = 1
        while texts := file.readlines(BLOCK_CHARACTERS):
            numbers, whole = range(first, first + len(texts)), "\n" + "".join(texts)
            skips = any(low < numbers.stop and high >= first for low, high in self.settings.skip_lines)
            odd = not whole.isascii() or any(c in whole for c in '"#\0') or _BLANK_LINE.search(whole)
            if skips or odd:
                lines, first = self._one_by_one(enumerate(itertools.chain(texts, file), first), numbers[-1])
                yield Block.of(lines)
            else:
                first = numbers.stop
                yield Block(numbers, texts, plain=True)

    def _one_by_one(self, numbered: Iterator[tuple[int, str]], last: int) -> tuple[list[Line], int]:
        """Return the lines up to the `last`, and the next number. A break within quotes ends no line."""
        lines, reached = [], 0
        while reached < last:
            line = Line(*next(numbered))
            reached = line.number
            if any(low <= reached <= high for low, high in self.settings.skip_lines):
                continue
            if not line.is_comment:
                while line.text.count('"') % 2:
                    reached, more = next(numbered, (0, ""))
                    if not more or reached > line.number + _LONGEST_CELL:
                        raise self.error(
                            "a quotation mark is never closed; mend it, or leave it out with --skip-lines",
                            line.number,
                        )
                    line = Line(line.number, line.text + more)
                if "\0" in line.text:
                    raise self.error("it holds zero bytes, so the file is damaged", line.number)
                self.check_decoded(line)
            lines.append(line)
        return lines, reached + 1

    def check_decoded(self, line: Line) -> None:
        if not line.text.isascii() and (found := _UNDECODED.search(line.text)):
            raise self.error(
                f"the byte {ord(found[0]) - 0xDC00:#x} is not {self.settings.encoding or 'UTF-8'} text; name "
                "the file's encoding, such as --encoding cp1252 for Western European Windows",
                line.number,
            )

    def _about(self, message: str, line: int | None) -> str:
        return f"{self.location}{f', line {line}' if line else ''}: {message}"

    def _unpacked(self, file: Any, stack: ExitStack) -> Any:
        magic = file.read(10)
        file.seek(0)
        if magic.startswith(b"\x1f\x8b"):
            return gzip.open(file)
        if magic.startswith(b"BZh") and magic[4:] == b"1AY&SY":
            return bz2.open(file)
        if magic.startswith(b"\xfd7zXZ"):
            return lzma.open(file)
        if magic.startswith(b"\x28\xb5\x2f\xfd"):
            raise self.foreign("it is compressed by Zstandard; unpack it, or use gzip, bzip2, xz or zip")
        if not magic.startswith(b"PK\x03\x04"):
            return file
        archive = stack.enter_context(zipfile.ZipFile(file))
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if {"[Content_Types].xml", "mimetype"} & set(names):
            raise self.foreign("it is a spreadsheet's own file; save the sheet as CSV")
        if len(names) != 1:
            raise self.foreign(
                f"it is a zip of {len(names)} files; choose some, as in 'zip://*.csv::{self.location}'"
            )
        return archive.open(names[0])

    def _encoding(self, head: bytes) -> str:
        if not head:
            raise self.foreign("it is empty")
        if marked := [encoding for encoding, marks in _MARKS.items() if head.startswith(marks)]:
            return marked[0]
        if self.settings.encoding:
            return self.settings.encoding
        # Without a mark, UTF-16 shows in the zero that comes with every digit.
        even, odd = (head[start::2].count(0) / len(head) for start in (0, 1))
        if max(even, odd) > 0.4 and min(even, odd) < 0.01:
            return "utf-16-be" if even > odd else "utf-16-le"
        if re.search(rb"[\0-\x08]", head):
            raise self.foreign("it is not text")
        return "utf-8"
