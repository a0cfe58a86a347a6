"""Files that are whole or absent, and say so when they are damaged. docs/format.md describes them.

A record is a kind, some JSON and named arrays. This package knows nothing of what they mean: an object
packs itself into one, and the record goes to a Zarr directory, a zip archive or a netCDF file.
"""

from daskrp.storage.packing import Packer, Unpacker
from daskrp.storage.paths import FsPath
from daskrp.storage.saveable import Saveable

__all__ = ["FsPath", "Packer", "Saveable", "Unpacker"]
