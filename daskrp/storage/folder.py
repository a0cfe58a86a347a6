"""A record as a Zarr directory, which is replaced in one step on any file system.

No object store can rename a directory, but all can replace one file. So the new chunks are written beside
the old ones, under the other spelling of their names, and replacing the root file switches between them.
"""

import contextlib
import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from daskrp.storage import zarr_files
from daskrp.storage.paths import FsPath
from daskrp.storage.record import NewerFormat, Record, damaged, foreign, not_ours
from daskrp.storage.zarr_files import ROOT, SPELLINGS, Listing

_UNFINISHED = Record("unfinished", None, {}, {})  # claims a new folder, so that a later save may reuse it
_OUR_FILES = re.compile(r"zarr\.json|(c|\d+)(\.\d+)*")
_AT_ONCE = 2**28  # bytes; a larger array is left in its files, of which only the sizes are checked now


def write(place: FsPath, record: Record) -> None:
    if place.is_file():
        raise foreign(place)
    existed = place.exists()
    with place.alone():
        old = _old_files(place)
        old_arrays = {name.split("/")[0] for name in old or ()}
        spelling = SPELLINGS[any(name.split("/")[1].startswith("c") for name in old or ())]
        listing: Listing = {}
        try:
            if old is None:
                (place / ROOT).put(zarr_files.root_file(_UNFINISHED, spelling, {}))
            for name, data in zarr_files.chunk_files(record, spelling):
                listing[name] = zarr_files.entry(data)
                (place / name).put(data)
            root = zarr_files.root_file(record, spelling, listing)
        except BaseException:
            with contextlib.suppress(OSError):
                _undo(place, [*listing, *([ROOT] if old is None else [])], record.variables, existed)
            raise
        (place / ROOT).put(root)

        # The new record now stands. What follows serves readers that ignore the root's metadata, and tidies.
        for name, data in zarr_files.array_files(record, spelling).items():
            listing[name] = zarr_files.entry(data)
            (place / name).put(data)
        if record.variables:
            (place / ROOT).put(zarr_files.root_file(record, spelling, listing))
        _tidy(place, {*old_arrays, *record.variables}, listing)


def _old_files(place: FsPath) -> Listing | None:
    """Return the files that are to be replaced, or None for an empty folder. Refuse what is not ours."""
    if not (names := place.names()):
        return None
    root = place.get(ROOT) if ROOT in names else b""
    try:
        return zarr_files.read(root, place.get, place)[1].listing
    except NewerFormat:
        raise
    except ValueError:
        # xarray copies our attributes to what is derived from our files, so those alone prove nothing.
        if zarr_files.is_ours_cut_short(root):
            return {}
        raise foreign(place) from None


def _undo(place: FsPath, files: Iterable[str], arrays: Iterable[str], existed: bool) -> None:
    for name in files:
        (place / name).remove()
    for name in arrays:
        (place / name).remove_if_empty()
    if not existed:
        place.remove_if_empty()


def _tidy(place: FsPath, arrays: set[str], listing: Listing) -> None:
    """Remove the old record, and what killed saves left. Anything that the user put here stays."""
    for array in arrays.intersection(place.names()):
        for name in (place / array).names():
            if _OUR_FILES.fullmatch(name) and f"{array}/{name}" not in listing:
                (place / array / name).remove()
        (place / array).remove_drafts()
        (place / array).remove_if_empty()
    place.remove_drafts()


def root_of(place: FsPath) -> bytes:
    """Return the root file, or say why there is none."""
    try:
        return place.get(ROOT)
    except (FileNotFoundError, NotADirectoryError):
        if not place.exists():
            raise FileNotFoundError(f"there is nothing at {place}; check the path") from None
    names = place.names()
    if place.is_file() or (names and not any(_is_array(place / name) for name in names[:20])):
        raise not_ours(place)
    raise damaged(place, f"the file {ROOT!r} is missing")


def _is_array(place: FsPath) -> bool:
    return (place / ROOT).is_file() and b'"node_type": "array"' in place.get(ROOT)[:100]


def read(place: FsPath, root: bytes) -> Record:
    record, files = zarr_files.read(root, place.get, place)
    if record.kind == _UNFINISHED.kind:
        raise ValueError(f"{place} holds nothing: its first save was cut short, or still runs; save it again")
    for name in files.listing:
        array, file = name.split("/")
        if file == ROOT:
            files.get(name)
        elif record.variables[array].values.nbytes > _AT_ONCE:
            try:
                files.check_size(name, (place / name).size())
            except FileNotFoundError:
                raise files.missing(name) from None
    small = {name: var for name, var in record.variables.items() if var.values.nbytes <= _AT_ONCE}
    loaded = {name: var._replace(values=np.asarray(var.values)) for name, var in small.items()}
    return replace(record, variables={**record.variables, **loaded})
