"""The channels of a multivariate series: their names, and putting those on pairs of channels."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Axes, pick
from daskrp._core.warn import warn
from daskrp.labels import tables
from daskrp.labels.labels import Labels, unused
from daskrp.labels.view import View
from daskrp.storage import Packer, Unpacker

_FEWEST_RISES = 10  # from which it is no accident that a column always rises


def series_view(x: Any) -> View:
    """Return the view of an array, or of a pandas table with its index and column names as labels."""
    if not hasattr(x, "iloc"):
        return View.of(x)
    import xarray as xr  # workers import this package too, and have no use for xarray

    table = x.to_frame() if x.ndim == 1 else x
    if other := [name for name, dtype in table.dtypes.items() if dtype.kind not in "biufc"]:
        raise TypeError(
            f"the columns {other[:5]} hold {table.dtypes[other[:1]].iloc[0]}, not numbers; make the times "
            "the index (set_index), and drop other such columns"
        )
    time = unused(table.index.name or "time", table.columns.names)
    channel = unused(table.columns.name or "channel", [time, *table.columns.names[1:]])
    coords = xr.Dataset(coords={time: table.index.to_flat_index().rename(time)})
    if table.columns.nlevels > 1:
        coords = coords.assign_coords(xr.Coordinates.from_pandas_multiindex(table.columns, channel))
    else:
        coords = coords.assign_coords({channel: table.columns.rename(channel)})
    values = View.of(table).array
    if len(values) > _FEWEST_RISES:
        for name in table.columns[np.all(values[1:].real > values[:-1].real, axis=0)][:1]:
            warn(
                f"the column {name!r} only rises, and is taken as a channel; if it is the time, make it the "
                "index (set_index)"
            )
    return View(values, Labels((time, channel), coords))


@dataclass(frozen=True)
class Channels:
    """Labels along one axis, and the channels' positions in the input, which name those of a plain array."""

    labels: Labels
    numbers: Array

    @classmethod
    def of(cls, labels: Labels, axes: Axes, shape: tuple[int, ...]) -> "Channels":
        """Take the `axes` of an array of `shape`. Several become one, in C order, with a MultiIndex."""
        numbers = np.arange(math.prod(pick(shape, axes)))
        if labels.dims is None:
            return cls(labels, numbers)
        labels.reserve("frequency", axes)
        sizes = dict(zip(pick(labels.dims, axes), pick(shape, axes), strict=True)) or {"channel": 1}
        coords = labels.coords_along(axes).drop_vars("frequency", errors="ignore").compute()
        if len(sizes) > 1:
            stacked = [dim for dim, index in coords.indexes.items() if dim in sizes and index.nlevels > 1]
            coords = coords.reset_index(stacked)
        coords = coords.assign_coords({dim: np.arange(n) for dim, n in sizes.items() if dim not in coords})
        dim = next(iter(sizes))
        if len(sizes) > 1:
            coords = coords.stack({(dim := unused("channel", coords.variables)): list(sizes)})
        return cls(Labels((dim,), coords, attrs=dict(labels.units.items())), numbers)

    @property
    def names(self) -> Any:
        """The channels as a pandas Index."""
        import pandas as pd

        if self.labels.dims is None:
            return pd.Index(self.numbers)
        return self.labels.coords[self.labels.dims[0]].to_index()

    def find(self, wanted: Any) -> Array:
        """Return the positions of one name, of several, of a slice of names, or where a mask is true."""
        import pandas as pd

        positions = pd.Series(np.arange(len(self.numbers)), self.names)
        if tables.is_table(wanted) and wanted.ndim == 1 and wanted.dtype.kind == "b":
            wanted = View.of(wanted).ordered({0: self.names}, "the mask", others=True).array
        if isinstance(wanted, tuple) and positions.index.nlevels == 1:
            wanted = list(wanted)
        try:
            found = np.atleast_1d(positions.loc[np.ravel(wanted) if hasattr(wanted, "ndim") else wanted])
        except (KeyError, IndexError, TypeError) as error:
            known = ", ".join(map(repr, self.names[:8].tolist())) + ", …" * (len(positions) > 8)
            raise ValueError(f"unknown channel ({error}); the channels are {known}") from None
        if not len(found):
            raise ValueError("the selection holds no channel")
        return found

    def take(self, positions: Array) -> "Channels":
        labels = self.labels
        if labels.dims is not None:
            labels = replace(labels, coords=labels.coords.isel({labels.dims[0]: positions}))
        return Channels(labels, self.numbers[positions])

    def attach(self, array: Array, frequencies: Array, unit: str, name: str, **attrs: Any) -> Any:
        """Label an array of frequency x channel, or x channel again. The second axis's names end in _2."""
        if self.labels.dims is None:
            return array
        import xarray as xr

        coords, dims = self.labels.coords, list(self.labels.dims)
        if array.ndim == 3:
            along = coords.drop_vars([key for key, each in coords.variables.items() if not each.dims])
            second = {key: unused(f"{key}_2", coords.variables) for key in along.variables}
            dims.append(second[dims[0]])
            coords = coords.assign_coords(along.rename(second).coords)
        coords = coords.assign_coords(frequency=("frequency", frequencies, {"units": unit}))
        return xr.DataArray(array, coords.coords, ("frequency", *dims), name, attrs)

    def pack(self, packer: Packer) -> dict[str, Any]:
        labels = self.labels.pack(packer)
        numbers = packer.add("position", [self.dim], self.numbers, long_name="channel number")
        return {"labels": labels, "numbers": numbers}

    @classmethod
    def unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> "Channels":
        return cls(Labels.unpack(state["labels"], unpacker), unpacker.array(state["numbers"]))

    @property
    def dim(self) -> Hashable:
        return "channel" if self.labels.dims is None else self.labels.dims[0]
