"""One file's variables, decoded by the CF conventions, and which of them are data."""

import warnings
import zipfile
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import xarray as xr
from xarray.conventions import decode_cf_variable

from daskrp._core.arrays import Array
from daskrp.labels.variables import REFERENCES, auxiliary_test
from daskrp.readers import table
from daskrp.readers.formats import backends, classic, h5ad, hdf5, matlab, npy, npz, parquet, zarrs
from daskrp.readers.location import Location
from daskrp.readers.stored import BadFile, Contents, Stored, reading
from daskrp.readers.table.text import Settings
from daskrp.readers.times import Coords, is_named_time, is_time
from daskrp.sketches.store.store import is_store

STORE = "SketchStore"


@dataclass(frozen=True)
class Field:
    """A variable of one file, unread, with its coordinates. It is far quicker to make than a DataArray."""

    location: Location
    name: str
    stored: Stored
    variable: xr.Variable
    coords: Coords
    records: bool = False  # as in `Contents`
    order: Mapping[Hashable, Array] = field(default_factory=dict)  # where `coords` lie in it, if reordered


@dataclass(frozen=True)
class DataFile:
    """A file in any format. Variables go by their path, such as "tas" or "group/tas"."""

    location: Location
    contents: Contents

    @classmethod
    def open(cls, location: Location, **settings: Any) -> Self:
        """Open a file or directory. Its contents tell the format, and the `Settings` are for a table."""
        given, head = Settings(**settings), None
        if location.fs.isfile(location.path):  # as a web server also says of a directory's index
            with location.open() as file:
                head = file.read(4096)
        with reading(location):
            contents = _binary(location, head or b"")
        if contents is None and zarrs.is_zarr(location):
            with reading(location):
                contents = zarrs.read(location)
        if contents is None and head is not None:
            with reading(location):
                contents = backends.read(location, head) or table.read(location, given)
        return cls(location, contents or _folder(location))

    def close(self) -> None:
        for handle in self.contents.handles:
            handle.close()

    def __contains__(self, path: str) -> bool:
        return path in self.contents.arrays

    @property
    def kind(self) -> str | None:
        """What daskrp saved here, if it is not plain data."""
        return self.contents.attrs.get("daskrp_kind")

    @property
    def is_sketch(self) -> bool:
        """Whether this is a saved sketch, or a store of them."""
        return "sketch" in str(self.kind).lower()

    @property
    def is_table(self) -> bool:
        return self.contents.format == table.FORMAT

    def field(self, path: str, also: Collection[Hashable] = ()) -> Field:
        """Return a variable with its coordinates and those named `also`. Times are still numbers."""
        group, _, name = path.rpartition("/")
        stored, variable, coords = self.contents.arrays[path], self._variable(path), Coords()
        named = {*_listed(stored, "coordinates"), *also}
        # A variable with no names for its axes shares none with the others.
        for key, other in self._visible(group).items() if stored.dims is not None else ():
            own, dims = other.rpartition("/")[0] == group, self.contents.arrays[other].dims
            if other == path or not (key in named or dims == (key,) or (own and other in self._coordinates)):
                continue
            coordinate = self._coordinate(other)
            if not {*coordinate.dims} <= {*variable.dims} or (key in variable.dims and not coordinate.dims):
                continue
            if all(variable.sizes[dim] == length for dim, length in coordinate.sizes.items()):
                coords[key] = coordinate
            elif own:
                raise BadFile(
                    f"{self.location} is cut short or damaged: {name!r} has {dict(variable.sizes)}, "
                    f"and its coordinate {key!r} has {dict(coordinate.sizes)}"
                )
        return Field(self.location, name, stored, variable, coords, self.contents.records)

    def lone_times(self, path: str) -> Coords:
        """Return the single times in a variable's group, whether or not it names them as coordinates."""
        single = {
            name: self._coordinate(other)
            for name, other in self._visible(path.rpartition("/")[0]).items()
            if {*(stored := self.contents.arrays[other]).shape} <= {1} and stored.dtype.kind in "iufM"
        }
        return {name: x.squeeze() for name, x in single.items() if is_time(x) or is_named_time(name)}

    @cached_property
    def data(self) -> list[str]:
        """The variables that a command can be meant for."""
        if self.contents.data is not None:
            return list(self.contents.data)
        auxiliary = auxiliary_test(stored.attrs for stored in self.contents.arrays.values())
        numbers = {
            path: len(stored.shape)
            for path, stored in self.contents.arrays.items()
            if stored.shape
            and stored.native.kind in "biufc"
            and " since " not in str(stored.attrs.get("units"))
            if not (path in self._coordinates or auxiliary(path.rpartition("/")[2]) or stored.is_alias)
        }
        return [path for path, ndim in numbers.items() if ndim > 1] or list(numbers)

    @cached_property
    def _coordinates(self) -> set[str]:
        """The variables that another in their group names as a dimension, a coordinate or a grid mapping."""
        arrays, found = self.contents.arrays, set()
        for path, stored in arrays.items():
            prefix = "".join(path.rpartition("/")[:2])
            found |= {prefix + name for name in (*(stored.dims or ()), *_listed(stored, "coordinates"))}
            mapping = prefix + str(stored.attrs.get("grid_mapping"))
            found |= {mapping} if mapping in arrays and not arrays[mapping].shape else set()
        return found

    def _visible(self, group: str) -> dict[str, str]:
        """Return by their names the paths in a group and those above it. The nearest hides the others."""
        split = sorted(
            (path.rpartition("/") for path in self.contents.arrays), key=lambda parts: len(parts[0])
        )
        return {
            name: above + slash + name
            for above, slash, name in split
            if f"{group}/".startswith(above + slash)
        }

    def _variable(self, path: str) -> xr.Variable:
        stored = self.contents.arrays[path]
        variable = stored.variable(self.location)
        variable.attrs.pop("coordinates", None)
        is_text = stored.dtype == "S1" and bool(stored.dims) and variable.dims[-1] not in self.contents.arrays
        with reading(self.location), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* has multiple fill values")  # and it masks them all
            decoded: xr.Variable = decode_cf_variable(
                path, variable, decode_times=False, decode_timedelta=False, stack_char_dim=is_text
            )
        if self.contents.format != "netCDF":  # whose default fill value means nothing elsewhere
            decoded.encoding.setdefault("_FillValue", None)
        return decoded

    def _coordinate(self, path: str) -> xr.Variable:
        """A result has no bounds to point to, and one file's packing may not suit a series."""
        variable = self._variable(path)
        variable.attrs = {name: value for name, value in variable.attrs.items() if name not in REFERENCES}
        variable.encoding = {}
        return variable


def _listed(stored: Stored, attribute: str) -> list[str]:
    names = stored.attrs.get(attribute, "")
    return list(map(str, names)) if isinstance(names, list) else str(names).split()


def _binary(location: Location, head: bytes) -> Contents | None:
    """Return the contents of a file in one of the formats that its first bytes tell."""
    if reader := next((each for each in (npy, classic, matlab, parquet) if each.recognises(head)), None):
        contents: Contents = reader.read(location)
        return contents
    if head.startswith(b"PK\x03\x04"):
        with location.open() as file, zipfile.ZipFile(file) as archive:
            names = archive.namelist()
        if (root := zarrs.root_among(names)) is not None:
            return zarrs.read(location.zipped(root))
        return npz.read(location) if all(name.endswith(".npy") for name in names) else None
    if not (hdf5.recognises(head) or (head and hdf5.has_long_user_block(location))):
        return None
    if not location.is_named_netcdf:
        with hdf5.opened(location) as file:
            if h5ad.is_anndata(location, file):
                return h5ad.read(location, file)
    return hdf5.read(location)


def _folder(location: Location) -> Contents:
    if is_store(location):
        return Contents("store", {"daskrp_kind": STORE}, {})
    if files := parquet.files_in(location):
        with reading(location):
            return parquet.read(location, files)
    raise IsADirectoryError(
        f"{location} is neither a file, a Zarr store nor a folder of Parquet; for the files in a directory, "
        f"give a pattern such as '{str(location).rstrip('/')}/*.nc'"
    )
