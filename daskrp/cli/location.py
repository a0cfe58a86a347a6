"""Paths, URLs and patterns, as places on a file system."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from daskrp.storage import FsPath, netcdf


@dataclass(frozen=True)
class Location:
    """A file or directory. `path` is absolute, so that it means the same on a worker."""

    fs: Any
    path: str
    text: str  # as the user would write it

    @classmethod
    def of(cls, text: str) -> "Location":
        if "://" in text:
            fs, path = fsspec.url_to_fs(text)
            return cls(fs, path.rstrip("/") or path, text)
        if not text:
            raise ValueError("a path is empty")
        return cls(LocalFileSystem(), os.path.abspath(os.path.expanduser(text)), text)

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def url(self) -> str:
        """What to give a library that takes a path or URL."""
        return self.path if self.is_local else self.text

    @property
    def name(self) -> str:
        return self.path.rstrip("/").rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        return self._at(self.path.rstrip("/").rpartition("/")[0] or "/")

    def __truediv__(self, name: str) -> "Location":
        return self._at(f"{self.path.rstrip('/')}/{name}")

    @property
    def place(self) -> FsPath:
        return FsPath(self.fs, self.path)

    @property
    def is_named_netcdf(self) -> bool:
        return self.name.lower().endswith(netcdf.SUFFIXES)

    def exists(self) -> bool:
        return bool(self.fs.exists(self.path))

    def open(self) -> Any:
        return self.place.open()

    def holds(self, other: "Location") -> bool:
        """Tell whether `other` is this place or lies inside it, by whatever links."""
        if self.is_local and other.is_local:
            if self.exists() and other.exists() and os.path.samefile(self.path, other.path):
                return True  # as when the file system ignores case
            mine, theirs = os.path.realpath(self.path), os.path.realpath(other.path)
        elif self.fs == other.fs:
            mine, theirs = self.path, other.path
        else:
            return False
        return f"{theirs.rstrip('/')}/".startswith(f"{mine.rstrip('/')}/")

    def matches(self) -> list["Location"]:
        """Return this place if it exists, and otherwise all that it matches as a pattern."""
        if self.exists():
            return [self]
        if not glob.has_magic(self.text):
            raise FileNotFoundError(f"{self} does not exist")
        if self.is_local:  # the pattern as typed, because the current directory's name is not a pattern
            typed = self.path if "://" in self.text else os.path.expanduser(self.text)
            found = [Location.of(text) for text in glob.glob(typed, recursive=True)]
        else:
            found = [self._at(path) for path in self.fs.glob(self.path)]
        if not found:
            raise FileNotFoundError(f"no file matches {self}")
        return sorted(found, key=natural_order)

    def _at(self, path: str) -> "Location":
        if self.is_local:
            return replace(self, path=path, text=path)
        _, chained, outer = self.text.partition("::")  # as in zip://a.nc::https://host/all.zip
        return replace(self, path=path, text=self.fs.unstrip_protocol(path) + chained + outer)

    def __str__(self) -> str:
        """The name for messages and records, without a URL's password or signature."""
        return (
            re.sub(r"(?<=://)[^/@]*:[^/@]*@|\?[^/?]*=.*", "", self.text) if "://" in self.text else self.text
        )


def expand(texts: Sequence[str]) -> list[Location]:
    """Return the files that `texts` name or match, each of which may come only once."""
    found: dict[tuple[Any, str], Location] = {}
    for text in texts:
        for location in Location.of(text).matches():
            key = location.fs, os.path.realpath(location.path) if location.is_local else location.path
            if found.setdefault(key, location) is not location:
                raise ValueError(f"{location} is given twice; name each input once")
    return list(found.values())


def natural_order(location: Location) -> list[Any]:
    """A sort key under which part2 comes before part10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", location.path))]
