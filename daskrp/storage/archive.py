"""A record as one zip file of its Zarr group, for where it must appear in one step beside others."""

import contextlib
import io
import struct
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from daskrp.storage import zarr_files
from daskrp.storage.paths import FsPath
from daskrp.storage.record import Record, damaged
from daskrp.storage.zarr_files import ROOT, SPELLINGS


def create(place: FsPath, record: Record) -> None:
    """Write a new file; raise FileExistsError if there is one."""
    buffer, listing, spelling = io.BytesIO(), {}, SPELLINGS[0]
    with zipfile.ZipFile(buffer, "w") as archive:
        arrays = zarr_files.array_files(record, spelling).items()
        for files in (zarr_files.chunk_files(record, spelling), arrays):
            for name, data in files:
                listing[name] = zarr_files.entry(data)
                archive.writestr(name, data)
        archive.writestr(ROOT, zarr_files.root_file(record, spelling, listing))
    place.put(buffer.getvalue(), replace=False)


@contextlib.contextmanager
def opened(place: FsPath) -> Iterator[Record]:
    """Yield the record, whose arrays can be read within the block."""
    place.refresh()
    with place.open() as file:
        with _reading(place, "it is cut short or garbled"):
            archive = zipfile.ZipFile(_Source(file))
            root = archive.read(ROOT)

        def fetch(name: str) -> bytes:
            with _reading(place, f"its member {name!r} is garbled"):
                return archive.read(name)

        yield zarr_files.read(root, fetch, place)[0]


class _NotFetched(Exception):
    """Carries an error of the file system through zipfile, which would take it for a bad archive."""


class _Source:
    """An open file. On an object store, only reading shows that it is gone or out of reach."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def read(self, size: int = -1) -> bytes:
        try:
            return self._file.read(size)
        except (OSError, *_GARBLED) as error:
            raise _NotFetched(error) from None


@contextlib.contextmanager
def _reading(place: FsPath, damage: str) -> Iterator[None]:
    try:
        yield
    except _GARBLED:
        raise damaged(place, damage) from None
    except _NotFetched as failure:
        (error,) = failure.args
        if type(error).__name__ == "FileExpired":  # s3fs's: the file that was opened has given way to another
            raise FileNotFoundError(place.url) from error
        raise error from error.__cause__


_GARBLED = (zipfile.BadZipFile, KeyError, EOFError, RuntimeError, ValueError, struct.error)
