"""A record as one zip file of its Zarr group, for where it must appear in one step beside others."""

import contextlib
import io
import struct
import zipfile
from collections.abc import Iterator

from daskrp.records import zarr_files
from daskrp.records.place import Place
from daskrp.records.record import Record, damaged
from daskrp.records.zarr_files import ROOT, SPELLINGS


def create(place: Place, record: Record) -> None:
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
def opened(place: Place) -> Iterator[Record]:
    """Yield the record, whose arrays can be read within the block."""
    with place.open() as file:
        try:
            archive = zipfile.ZipFile(file)
            root = archive.read(ROOT)
        except _GARBLED:
            raise damaged(place, "it is cut short or garbled") from None

        def fetch(name: str) -> bytes:
            try:
                return archive.read(name)
            except _GARBLED:
                raise damaged(place, f"its member {name!r} is garbled") from None

        yield zarr_files.read(root, fetch, place)[0]


_GARBLED = (zipfile.BadZipFile, KeyError, EOFError, RuntimeError, ValueError, struct.error)
