"""Reading a series of netCDF files through xarray with one chunk cache, not one for each file.

The netCDF library keeps up to 64 MB of decompressed chunks for each variable of each open file, and xarray
keeps 128 files open. A pass does not come back to a file soon, so the cache is emptied when it moves on.
"""

import threading
import weakref
from typing import Any

import netCDF4
from xarray.backends.netCDF4_ import NetCDF4ArrayWrapper

_last = threading.local()  # the file from which this thread last read a variable of each name


class OneCacheArray(NetCDF4ArrayWrapper):
    """A stand-in for xarray's array. It changes no setting of the user's files."""

    __slots__ = ()

    @classmethod
    def of(cls, array: NetCDF4ArrayWrapper) -> "OneCacheArray":
        new = cls.__new__(cls)  # the constructor would open the file
        new.datastore, new.variable_name = array.datastore, array.variable_name
        new.shape, new.dtype = array.shape, array.dtype
        return new

    @property
    def cache_bytes(self) -> int:
        """The most that the cache may take."""
        return int(min(netCDF4.get_chunk_cache()[0], self.size * self.dtype.itemsize))

    def get_array(self, needs_lock: bool = True) -> Any:
        variable = super().get_array(needs_lock)
        if not needs_lock and variable.group().disk_format == "HDF5":  # a read, which has the library's lock
            name, files = self.variable_name, vars(_last)
            before = files[name]() if name in files else None
            if before is not None and before is not variable.group() and _root(before).isopen():
                # Any setting makes the library open the variable anew.
                before.variables[name].set_var_chunk_cache()
            files[name] = weakref.ref(variable.group())
        return variable


def _root(group: Any) -> Any:
    return group if group.parent is None else _root(group.parent)
