"""One file's variables, decoded by the CF conventions, and which of them are data."""

import warnings
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import xarray as xr

from daskrp.labels.variables import REFERENCES, auxiliary_test
from daskrp.readers import classic, hdf5, npy, table, zarrs
from daskrp.readers.location import Location
from daskrp.readers.stored import Contents, reading
from daskrp.readers.table.text import Settings
from daskrp.readers.times import is_named_time, is_time
from daskrp.sketches.store.store import is_store

STORE = "SketchStore"


@dataclass(frozen=True)
class DataFile:
    """A file in any format. Variables go by their path, such as "tas" or "group/tas"."""

    location: Location
    contents: Contents

    @classmethod
    def open(cls, location: Location, **settings: Any) -> Self:
        """Open a file or directory. Its contents tell the format, and the `Settings` are for a table."""
        head = None
        if location.fs.isfile(location.path):  # as a web server also says of a directory's index
            with location.open() as file:
                head = file.read(4096)
        reader = next((each for each in (npy, classic, hdf5) if head and each.recognises(head)), None)
        if reader or zarrs.is_zarr(location):
            with reading(location):
                return cls(location, (reader or zarrs).read(location))
        if head is not None:
            given = Settings(**settings)
            with reading(location):
                return cls(location, table.read(location, given))
        if is_store(location):
            return cls(location, Contents("store", {"daskrp_kind": STORE}, {}))
        raise IsADirectoryError(
            f"{location} is neither a file nor a Zarr store; for the files in a directory, give a pattern "
            f"such as '{str(location).rstrip('/')}/*.nc'"
        )

    def close(self) -> None:
        for handle in self.contents.handles:
            handle.close()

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

    @cached_property
    def variables(self) -> dict[str, xr.DataArray]:
        """Every variable, unread, with its coordinates. Times are still numbers."""
        groups: dict[str, dict[str, xr.Variable]] = defaultdict(dict)
        found = {}
        with reading(self.location):
            for path, stored in self.contents.arrays.items():
                group, _, name = path.rpartition("/")
                if stored.dims is None and stored.shape:  # it shares no dimension with the others
                    found[path] = _decode({name: stored.variable(self.location)})[name]
                else:
                    groups[group][name] = stored.variable(self.location)
            for group, own in groups.items():
                dataset = _decode(_inherited(group, groups) | own)
                found |= {f"{group}/{name}".lstrip("/"): dataset[name] for name in own}
        if self.contents.format != "netCDF":  # whose default fill value means nothing elsewhere
            for x in found.values():
                x.encoding.setdefault("_FillValue", None)
        return {path: found[path] for path in self.contents.arrays}

    def lone_times(self, path: str) -> dict[str, xr.Variable]:
        """Return the single times in a variable's group, whether or not it names them as coordinates."""
        group = path.rpartition("/")[0]
        return {
            str(x.name): x.variable.to_base_variable().squeeze()
            for other, x in self.variables.items()
            if other.rpartition("/")[0] in (group, "") and x.size == 1 and x.dtype.kind in "iufM"
            if is_time(x.variable) or is_named_time(x.name)
        }

    @cached_property
    def data(self) -> list[str]:
        """The variables that a command can be meant for."""
        auxiliary = auxiliary_test(stored.attrs for stored in self.contents.arrays.values())
        numbers = {
            path: x
            for path, x in self.variables.items()
            if x.ndim and x.dtype.kind in "biufc" and not is_time(x.variable)
            if x.name not in x.coords and not auxiliary(x.name)
        }
        return [path for path, x in numbers.items() if x.ndim > 1] or list(numbers)


def _inherited(group: str, groups: dict[str, dict[str, xr.Variable]]) -> dict[str, xr.Variable]:
    """Return the coordinates that the groups above give to the dimensions used in `group`."""
    sizes = {size for variable in groups[group].values() for size in variable.sizes.items()}
    return {
        name: variable
        for above in sorted(groups)
        if group != above and f"/{group}".startswith(f"/{above}".rstrip("/") + "/")
        for name, variable in groups[above].items()
        if variable.dims == (name,) and (name, variable.size) in sizes
    }


def _decode(variables: dict[str, xr.Variable]) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* has multiple fill values")  # and it masks them all
        dataset: xr.Dataset = xr.decode_cf(xr.Dataset(variables), decode_times=False, decode_timedelta=False)
    mappings = {str(variable.attrs.get("grid_mapping")) for variable in variables.values()}
    dataset = dataset.set_coords([name for name in mappings if name in dataset and not dataset[name].ndim])
    for name in dataset.coords:
        # A result has no bounds to point to, and one file's packing may not suit a series.
        dataset.variables[name].encoding = {}
        for attribute in REFERENCES:
            dataset.variables[name].attrs.pop(attribute, None)
    return dataset
