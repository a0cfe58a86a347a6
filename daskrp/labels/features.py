"""The features of one array, and finding the same ones in another."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from daskrp._core.arrays import Axes, pick
from daskrp.labels import tables
from daskrp.labels.coordinates import first_difference
from daskrp.labels.labels import Labels
from daskrp.labels.variables import Variable
from daskrp.labels.view import Dims, View
from daskrp.storage import Packer, Unpacker


@dataclass(frozen=True)
class Features:
    """The shape and the labels of one sample."""

    shape: tuple[int, ...]
    labels: Labels

    @classmethod
    def of(cls, labels: Labels, shape: tuple[int, ...], columns: Axes) -> "Features":
        if labels.dims is None:
            table = {columns.index(axis): names for axis, names in labels.table_along(columns).items()}
            return cls(pick(shape, columns), Labels(table=table))
        dims = pick(labels.dims, columns)
        along = {name: var.dims for name, var in labels.coords.variables.items()}
        others = [name for name, own in along.items() if not own or not set(own) <= set(dims)]
        return cls(pick(shape, columns), Labels(dims, labels.coords.drop_vars(others).compute()))

    def named_like(self, other: "Features") -> "Features":
        """Return these features, with the names of the other's table where these have none but numbers."""
        own = {axis: self.labels.index(axis) for axis in other.labels.table}
        new = [axis for axis, index in own.items() if index is None or tables.is_numbering(index)]
        table = {**self.labels.table, **other.labels.table_along(new)}
        return replace(self, labels=replace(self.labels, table=table))

    def find(self, view: View, sample_dims: Dims, name: str, *, others: bool = False) -> Variable:
        """Return the array `name` with these features in order, and its sample and feature axes.

        If both have names, those say where the features are. Otherwise they are the axes that
        `sample_dims` leaves, by default the last. With `others`, a table may have more features.
        """
        dims, wanted = view.labels.dims, self.labels.dims
        if dims is None or wanted is None:
            rows, columns = view.split(sample_dims, default=max(0, view.ndim - len(self.shape)))
        else:
            if not set(wanted) <= set(dims):
                raise ValueError(f"{name} has the dimensions {dims}, and needs {wanted}; rename them")
            samples = [dim for dim in dims if dim not in wanted]
            rows, columns = view.split(samples if sample_dims is None else sample_dims, default=0)
            if set(pick(dims, columns)) != set(wanted):
                raise ValueError(f"the samples of {name} lie along {samples}; leave sample_dims out")
            columns = tuple(map(dims.index, wanted))
        view = view.matched(columns, self.labels, tuple(range(len(self.shape))), name, others=others)
        shape = tuple(view.array.shape)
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
        return Variable(view, rows, columns)

    def pack(self, packer: Packer) -> dict[str, Any]:
        table = tables.pack(self.labels.table, packer)
        return {"shape": self.shape, "labels": self.labels.pack(packer), "table": table}

    @classmethod
    def unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> "Features":
        labels = Labels.unpack(state["labels"], unpacker)
        return cls(tuple(state["shape"]), replace(labels, table=tables.unpack(state, unpacker)))
