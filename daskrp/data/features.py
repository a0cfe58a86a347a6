"""The feature axes that two arrays have in common, and the labels of their product."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from daskrp.data.coordinates import first_difference
from daskrp.data.labels import Labels
from daskrp.data.view import Dims, View
from daskrp.linalg.products import Axes, pick
from daskrp.records import Packer, Unpacker


@dataclass(frozen=True)
class Features:
    """The shape and the labels of one sample."""

    shape: tuple[int, ...]
    labels: Labels

    @classmethod
    def of(cls, labels: Labels, shape: tuple[int, ...], columns: Axes) -> "Features":
        if labels.dims is None:
            return cls(pick(shape, columns), labels)
        dims = pick(labels.dims, columns)
        along = {name: var.dims for name, var in labels.coords.variables.items()}
        others = [name for name, own in along.items() if not own or not set(own) <= set(dims)]
        return cls(pick(shape, columns), Labels(dims, labels.coords.drop_vars(others).compute()))

    def find(self, view: View, shape: tuple[int, ...], sample_dims: Dims, name: str) -> tuple[Axes, Axes]:
        """Return the sample axes and these feature axes in the array `name`, which has `shape`.

        If both have names, those say where the features are. Otherwise they are the axes that
        `sample_dims` leaves, by default the last.
        """
        dims, wanted = view.labels.dims, self.labels.dims
        if dims is None or wanted is None:
            rows, columns = view.split(sample_dims, default=max(0, view.ndim - len(self.shape)))
        else:
            if not set(wanted) <= set(dims):
                raise ValueError(f"{name} has the dimensions {dims}, and needs {wanted}; rename them")
            others = [dim for dim in dims if dim not in wanted]
            rows, columns = view.split(others if sample_dims is None else sample_dims, default=0)
            if set(pick(dims, columns)) != set(wanted):
                raise ValueError(f"the samples of {name} lie along {others}; leave sample_dims out")
            columns = tuple(map(dims.index, wanted))
        if pick(shape, columns) != self.shape:
            raise ValueError(
                f"the features have shape {self.shape}, but in {name}, of shape {shape}, they have shape "
                f"{pick(shape, columns)}; transpose or regrid it"
            )
        if dims and wanted and (other := first_difference(self.labels.coords, view.labels.coords, wanted)):
            raise ValueError(
                f"{name} is on another grid of shape {self.shape}: its coordinate {other!r} differs; "
                "use reindex_like or interp_like first"
            )
        return rows, columns

    def pack(self, packer: Packer) -> dict[str, Any]:
        return {"shape": self.shape, "labels": self.labels.pack(packer)}

    @classmethod
    def unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> "Features":
        return cls(tuple(state["shape"]), Labels.unpack(state["labels"], unpacker))


def shared_axes(a: View, b: View) -> tuple[Axes, Axes]:
    """Return the axes of each that a @ b sums over: those of the same name, or else as in NumPy."""
    if a.labels.dims is None or b.labels.dims is None:
        if b.ndim > 2:
            raise ValueError(
                f"b has shape {tuple(b.array.shape)}, and stacks of matrices are not supported; give a "
                "matrix or a vector, or name the axes of both with xarray"
            )
        return (a.ndim - 1,), (0,)
    shared = [dim for dim in a.labels.dims if dim in b.labels.dims]
    if not shared:
        raise ValueError(
            f"a has the dimensions {a.labels.dims} and b has {b.labels.dims}, so there is none to sum "
            "over; give the shared one the same name in both"
        )
    return tuple(map(a.labels.dims.index, shared)), tuple(map(b.labels.dims.index, shared))


def label_product(
    array: Any, left: Labels, left_rows: Axes, right: Labels, right_rows: Axes, **attrs: Any
) -> Any:
    """Label an array whose axes are the `left_rows` of one operand and then the `right_rows` of another."""
    if left.dims is None and right.dims is None:
        return array
    import xarray as xr  # workers import this package too, and have no use for xarray

    names = [
        labels.dims and labels.dims[axis]
        for labels, rows in ((left, left_rows), (right, right_rows))
        for axis in rows
    ]
    free = (name for n in range(2 * len(names)) if (name := f"dim_{n}") not in names)
    dims = [next(free) if name is None else name for name in names]
    kept = [
        labels.coords.drop_dims(set(labels.coords.dims) - set(pick(labels.dims, rows)))
        for labels, rows in ((left, left_rows), (right, right_rows))
        if labels.dims is not None
    ]
    coords = kept[0].coords.merge(kept[-1].coords).coords  # as in arithmetic, those that disagree are dropped
    return xr.DataArray(array, coords, dims, attrs=attrs).rename(None)
