"""Paths, URLs and patterns, as places on a file system."""

import glob
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from daskrp.storage import netcdf
from daskrp.storage.paths import FsPath, Url


@dataclass(frozen=True)
class Location(FsPath):
    """A place as the user named it. Its path is absolute, so that it means the same on a worker."""

    text: str

    @classmethod
    def named(cls, text: str) -> "Location":
        """Unlike `FsPath.of`, this follows no link: a link that is named as an output is itself replaced."""
        if "://" in text:
            fs, path = fsspec.url_to_fs(text)
            return cls(fs, path.rstrip("/") or path, text)
        if not text:
            raise ValueError("a path is empty")
        return cls(LocalFileSystem(), os.path.abspath(os.path.expanduser(text)), text)

    @property
    def url(self) -> str:
        """What to give a library that takes a path or URL."""
        return self.path if self.local else self.text

    @property
    def name(self) -> str:
        return self.path.rstrip("/").rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        return self._at(self.path.rstrip("/").rpartition("/")[0] or "/")

    def __truediv__(self, name: str) -> "Location":
        return self._at(f"{self.path.rstrip('/')}/{name}")

    def zipped(self, name: str) -> "Location":
        """Return a file or folder inside this zip archive."""
        return Location.named(f"zip://{name}::{self.url}")

    @property
    def is_named_netcdf(self) -> bool:
        return self.name.lower().endswith(netcdf.SUFFIXES)

    def holds(self, other: "Location") -> bool:
        """Tell whether `other` is this place or lies inside it, by whatever links."""
        if self.local and other.local:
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
        if self.fs.exists(self.path):  # from the listing that an earlier pattern has cached, if any
            return [self]
        if not glob.has_magic(self.text):
            raise FileNotFoundError(f"{self} does not exist")
        if self.local:  # the pattern as typed, because the current directory's name is not a pattern
            typed = self.path if "://" in self.text else os.path.expanduser(self.text)
            found = [Location.named(text) for text in glob.glob(typed, recursive=True)]
        else:
            found = [self._at(path) for path in self.fs.glob(self.path)]
        if not found:
            raise FileNotFoundError(f"no file matches {self}")
        return sorted(found, key=natural_order)

    def _at(self, path: str) -> "Location":
        if self.local:
            return replace(self, path=path, text=path)
        _, chained, outer = self.text.partition("::")  # as in zip://a.nc::https://host/all.zip
        return replace(self, path=path, text=self.fs.unstrip_protocol(path) + chained + outer)

    def __str__(self) -> str:
        """The name for messages and records, without a URL's password or signature."""
        return (
            re.sub(r"(?<=://)[^/@]*:[^/@]*@|\?[^/?]*=.*", "", self.text) if "://" in self.text else self.text
        )


def expand(source: Url | Iterable[Url | Location]) -> list[Location]:
    """Return the files that paths, URLs or patterns name, each of which may come only once."""
    found: dict[tuple[Any, str], Location] = {}
    listed = isinstance(source, Iterable) and not isinstance(source, str) and not hasattr(source, "dims")
    for each in source if listed else [source]:  # type: ignore[union-attr]
        if not isinstance(each, str | os.PathLike | Location):
            raise TypeError(f"expected a path, a URL, a pattern or a list of them, not {type(each).__name__}")
        for location in [each] if isinstance(each, Location) else Location.named(os.fspath(each)).matches():
            key = location.fs, os.path.realpath(location.path) if location.local else location.path
            if found.setdefault(key, location) is not location:
                raise ValueError(f"{location} is given twice; name each input once")
    if not found:
        raise ValueError("the list of files is empty")
    return list(found.values())


def natural_order(location: Location) -> list[Any]:
    """A sort key under which part2 comes before part10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", location.path))]
