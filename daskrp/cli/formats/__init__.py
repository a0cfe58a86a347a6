"""One reader for each file format. Each lists a file's arrays and, but for tables, reads no values."""

from daskrp.cli.formats import classic, hdf5, npy, table, zarrs
from daskrp.cli.formats.stored import Contents, reading
from daskrp.cli.formats.table.settings import Settings
from daskrp.cli.location import Location
from daskrp.sketches.store.store import is_store

STORE = "SketchStore"


def read(location: Location, settings: Settings) -> Contents:
    """Return what a file or directory holds. Its contents tell the format, whatever its name."""
    head = None
    if location.fs.isfile(location.path):  # as a web server also says of a directory's index
        with location.open() as file:
            head = file.read(4096)
        for reader in (npy, classic, hdf5):
            if reader.recognises(head):
                with reading(location):
                    contents: Contents = reader.read(location)
                return contents
    if zarrs.is_zarr(location):
        with reading(location):
            return zarrs.read(location)
    if head is not None:
        with reading(location):
            return table.read(location, settings)
    if is_store(location.place):
        return Contents("store", {"daskrp_kind": STORE}, {})
    raise IsADirectoryError(
        f"{location} is neither a file nor a Zarr store; for the files in a directory, give a pattern "
        f"such as '{str(location).rstrip('/')}/*.nc'"
    )
