"""The labels of an xarray input, arguments that name its axes, and putting labels on results."""

import numbers
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from daskrp._core import checks
from daskrp.labels import coordinates, tables
from daskrp.labels.coordinates import Coordinate
from daskrp.storage import Packer, Unpacker
from daskrp.storage.tagged import tag, untag

Dims: TypeAlias = Hashable | Iterable[Hashable]
Ranks: TypeAlias = int | Iterable[int] | Mapping[Hashable, int] | None


@dataclass(frozen=True)
class Labels:
    """Dimensions, coordinates, name and attributes, without the data. For a plain array, `dims` is None.

    So it is for a table, whose names serve only for matching, and are not put on results.
    """

    dims: tuple[Hashable, ...] | None = None
    coords: Any = None  # a Dataset with no variables, which keeps the indexes
    name: Hashable = None
    attrs: Mapping[Hashable, Any] = field(default_factory=dict)
    table: tables.Names = field(default_factory=dict)

    @classmethod
    def of(cls, x: Any) -> "Labels":
        return cls(tuple(x.dims), x.coords.to_dataset(), x.name, dict(x.attrs))

    @property
    def names(self) -> tuple[str, ...] | None:
        """The dimensions as text, for messages."""
        return None if self.dims is None else tuple(map(str, self.dims))

    def axis(self, dim: Hashable, ndim: int) -> int:
        """Return the position among `ndim` axes of a dimension that is given by name or number."""
        if self.dims is not None and dim in self.dims:
            return self.dims.index(dim)
        if isinstance(dim, numbers.Integral) and not isinstance(dim, bool):
            if not -ndim <= int(dim) < ndim:
                raise ValueError(f"there is no axis {dim} in an array of {ndim} axes")
            return int(dim) % ndim
        if self.dims is None:
            raise ValueError(
                f"unknown dimension {dim!r}: this array has no names, only the axes 0 to {ndim - 1}"
            )
        raise ValueError(f"unknown dimension {dim!r}; the dimensions are {self.dims}")

    def index(self, axis: int) -> Any:
        """Return the names along an axis as a pandas Index, or None."""
        if axis in self.table:
            return tables.as_index(self.table[axis])
        return None if self.dims is None else self.coords.indexes.get(self.dims[axis])

    def table_along(self, axes: Sequence[int]) -> tables.Names:
        """Return a table's names along `axes`, in memory."""
        return {axis: self.index(axis) for axis in axes if axis in self.table}

    def coords_along(self, axes: Iterable[int]) -> Any:
        """Return the coordinates that vary along no other than `axes`."""
        assert self.dims is not None
        return self.coords.drop_dims(set(self.coords.dims) - {self.dims[axis] for axis in axes})

    def describe(self, axis: int) -> str:
        return f"axis {axis}" if self.dims is None else f"axis {axis} ({self.dims[axis]!r})"

    def reserve(self, new: str, axes: Sequence[int]) -> None:
        """Refuse a dimension among `axes`, or a coordinate along them, named like a result's new one."""
        if self.dims is None:
            return
        kept = {self.dims[axis] for axis in axes}
        along = set(self.coords[new].dims) if new in self.coords.variables else set()
        if new in kept or (along and along <= kept):
            raise ValueError(
                f"the result needs the dimension name {new!r}, which the input already has; "
                f"rename it first, as in x.rename({{{new!r}: 'old_{new}'}})"
            )

    def with_coords(self, function: Callable[[Any], Any]) -> "Labels":
        """Return the labels with `function` applied to the values of each chunked coordinate."""
        if self.dims is None:  # a lazy index would keep its table alive
            held = {axis: names for axis, names in self.table.items() if not hasattr(names, "compute")}
            return replace(self, table=held)
        chunked = {name: var for name, var in self.coords.variables.items() if var.chunks is not None}
        changed = {name: var.copy(deep=False, data=function(var.data)) for name, var in chunked.items()}
        return replace(self, coords=self.coords.assign_coords(changed))

    def select(self, box: Sequence[Any]) -> "Labels":
        """Return the labels of a part of the array."""
        if self.dims is None:
            cut = [
                axis for axis in self.table if not isinstance(box[axis], slice) or box[axis] != slice(None)
            ]
            return replace(self, table={**self.table, **{axis: self.index(axis)[box[axis]] for axis in cut}})
        spans = dict(zip(self.dims, box, strict=True))
        return replace(self, coords=self.coords.isel(spans, missing_dims="ignore"))

    def attach(self, array: Any, axes: Sequence[int | str], name: Hashable, **attrs: Any) -> Any:
        """Label `array`. Each of its `axes` is an axis of the input, or the name of a new, numbered one."""
        if self.dims is None:
            return array
        import xarray as xr  # workers import this package too, and have no use for xarray

        dims = [self.dims[axis] if isinstance(axis, int) else axis for axis in axes]
        kept = self.coords_along(axis for axis in axes if isinstance(axis, int))
        new = {axis: np.arange(n) for axis, n in zip(axes, array.shape, strict=True) if isinstance(axis, str)}
        coords = kept.drop_vars(new, errors="ignore").assign_coords(new).coords
        # Unless told otherwise, xarray would name the result after its Dask graph.
        return xr.DataArray(array, coords, dims, attrs=attrs).rename(name)

    def restore(self, array: Any) -> Any:
        """Give an array of the input's shape all of the input's labels."""
        if self.dims is None:
            return array
        return self.attach(array, range(array.ndim), self.name).assign_attrs(self.attrs)

    def stored_dims(self, axes: Sequence[int | str]) -> list[Hashable]:
        """Return the dimensions that `attach` would give, with names for those of a plain array."""
        return [
            axis if isinstance(axis, str) else self.dims[axis] if self.dims else f"dim_{axis}"
            for axis in axes
        ]

    @property
    def units(self) -> dict[str, Any]:
        """The attributes of a result that has the units of the input."""
        return {"units": self.attrs["units"]} if "units" in self.attrs else {}

    def pack(self, packer: Packer) -> dict[str, Any] | None:
        if self.dims is None:
            return None
        packer.dims(self.dims)
        found, indexes = coordinates.take_apart(self.coords)
        coords = [
            [tag([name, dims, attrs, dtype]), packer.add(name, dims, values, attrs, coordinate=True)]
            for name, (dims, values, attrs, dtype) in found.items()
        ]
        return {"names": tag([self.dims, self.name, self.attrs, indexes]), "coords": coords}

    @classmethod
    def unpack(cls, state: Mapping[str, Any] | None, unpacker: Unpacker) -> "Labels":
        if state is None:
            return cls()
        found = {}
        for description, values in state["coords"]:
            name, dims, attrs, dtype = untag(description)
            found[name] = Coordinate(dims, unpacker.array(values), attrs, dtype)
        dims, name, attrs, indexes = untag(state["names"])
        return cls(dims, coordinates.put_together(found, indexes), name, attrs)


def checked_ranks(
    ranks: Ranks, labels: Labels, most: tuple[int, ...], limit: str = "its length"
) -> tuple[int, ...]:
    """Return one Tucker rank per axis, none above `most`, which also stands for those left out."""
    if ranks is None:
        return most
    if isinstance(ranks, Mapping):
        by_axis = {labels.axis(dim, len(most)): rank for dim, rank in ranks.items()}
        each = [by_axis.get(axis, highest) for axis, highest in enumerate(most)]
    else:
        each = list(ranks) if isinstance(ranks, Iterable) else [ranks] * len(most)
    if len(each) != len(most):
        raise ValueError(f"got {len(each)} ranks for {len(most)} axes; give one, or one for each axis")
    for axis, (rank, highest) in enumerate(zip(each, most, strict=True)):
        if not 1 <= checks.integer("each rank", rank, least=None) <= highest:
            raise ValueError(
                f"the rank of {labels.describe(axis)} must lie between 1 and {limit} {highest}, not {rank}"
            )
    return tuple(map(int, each))


def listed(dims: Dims) -> list[Any]:
    """Return one dimension, or several, as a list."""
    return list(dims) if isinstance(dims, Iterable) and not isinstance(dims, str) else [dims]


def unused(name: Hashable, taken: Collection[Hashable], suffix: str = "_") -> Hashable:
    """Return `name`, with `suffix` as often as it takes to differ from the names `taken`."""
    while name in taken:
        name = f"{name}{suffix}"
    return name


def squared(units: Mapping[str, Any], per: str = "") -> dict[str, str]:
    """Return the attributes of the square of what has the attributes `units`.

    >>> squared({"units": "K"}), squared({"units": "m s-1"}, "/Hz"), squared({})
    ({'units': 'K^2'}, {'units': '(m s-1)^2/Hz'}, {})
    """
    return {
        key: f"{unit}^2{per}" if str(unit).isalpha() else f"({unit})^2{per}" for key, unit in units.items()
    }
