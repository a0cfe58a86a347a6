"""From a file's bytes, compressed or not, to its numbered lines."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, NamedTuple

from daskrp.cli.formats.stored import BadFile
from daskrp.cli.formats.table.settings import Settings
from daskrp.cli.location import Location

_MARKS = {  # UTF-32's starts with that of UTF-16
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # and not a spreadsheet's #DIV/0!
_UNDECODED = re.compile("[\udc80-\udcff]")
_LONGEST_CELL = 50  # lines


class Line(NamedTuple):
    number: int  # from 1, as in an editor
    text: str

    @property
    def is_comment(self) -> bool:
        return self.text[0] == "#" and bool(_COMMENT.match(self.text))

    @property
    def is_blank(self) -> bool:
        return not self.text.strip(' \t\n,;|"\xa0\x1a')


class Text:
    """A text file, and the wording of what is wrong with it."""

    def __init__(self, location: Location, settings: Settings) -> None:
        self.location, self.settings = location, settings

    def error(self, message: str, line: int | None = None) -> BadFile:
        return BadFile(self._about(message, line))

    def warn(self, message: str, line: int | None = None) -> None:
        warnings.warn(self._about(message, line), stacklevel=1)

    def foreign(self, why: str) -> BadFile:
        return BadFile(f"{self.location} is not a netCDF, Zarr, HDF5 or .npy file, nor a table: {why}")

    def lines(self, stack: ExitStack) -> Iterator[Line]:
        """Yield all lines that are not to be skipped. A line break within quotes does not end a line."""
        file = self._unpacked(stack.enter_context(self.location.open()), stack)
        encoding = self._encoding(file.read(4096))
        file.seek(0)
        numbered = enumerate(stack.enter_context(io.TextIOWrapper(file, encoding, "surrogateescape")), 1)
        skipped = self.settings.skip_lines
        for number, text in numbered:
            if skipped and any(first <= number <= last for first, last in skipped):
                continue
            line = Line(number, text)
            if not line.is_comment:
                while line.text.count('"') % 2:
                    last, more = next(numbered, (0, ""))
                    if not more or last > number + _LONGEST_CELL:
                        raise self.error(
                            "a quotation mark is never closed; mend it, or see if the file is cut short",
                            number,
                        )
                    line = Line(number, line.text + more)
                if "\0" in line.text:
                    raise self.error("it holds zero bytes, so the file is damaged", number)
                self.check_decoded(line)
            yield line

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
