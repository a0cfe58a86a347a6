"""The features of one array, and finding the same ones in another."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from daskrp._core.arrays import Axes, pick
from daskrp.labels import tables
from daskrp.labels.labels import Dims, Labels
from daskrp.labels.matching import named_axes, on_grid
from daskrp.labels.variables import Variable
from daskrp.labels.view import View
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
        coords = labels.coords_along(columns)
        coords = coords.drop_vars([name for name, each in coords.variables.items() if not each.dims])
        return cls(pick(shape, columns), Labels(pick(labels.dims, columns), coords.compute()))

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
            columns, samples = named_axes(view, wanted, name), [dim for dim in dims if dim not in wanted]
            rows, rest = view.split(samples if sample_dims is None else sample_dims, default=0)
            if set(rest) != set(columns):
                raise ValueError(f"the samples of {name} lie along {samples}; leave sample_dims out")
        axes = tuple(range(len(self.shape)))
        view = on_grid(view, columns, self.labels, axes, self.shape, name, others=others)
        return Variable(view, rows, columns)

    def pack(self, packer: Packer) -> dict[str, Any]:
        table = tables.pack(self.labels.table, packer)
        return {"shape": self.shape, "labels": self.labels.pack(packer), "table": table}

    @classmethod
    def unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> "Features":
        labels = Labels.unpack(state["labels"], unpacker)
        return cls(tuple(state["shape"]), replace(labels, table=tables.unpack(state, unpacker)))
