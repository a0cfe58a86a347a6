"""The features of one array, and finding the same ones in another."""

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
