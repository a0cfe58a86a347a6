"""The labels of an array that arrives in blocks."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from daskrp.data.labels import Labels
from daskrp.linalg.products import Array, Axes, Offset, box, pick


@dataclass
class _Coordinate:
    axes: Axes
    attrs: dict[Hashable, Any]
    pieces: dict[tuple[Offset, tuple[int, ...]], Array] = field(default_factory=dict)  # by offset and shape

    def whole(self, shape: tuple[int, ...]) -> Array | None:
        """Return the values over an array of `shape`, or None if some have not arrived."""
        lengths = pick(shape, self.axes)
        values = np.empty(lengths, np.result_type(*{piece.dtype for piece in self.pieces.values()}))
        known = np.zeros(lengths, bool)
        for (offset, extent), piece in self.pieces.items():
            where = box(offset, extent)
            values[where], known[where] = piece, True
        return values if known.all() else None


@dataclass
class PiecedLabels:
    """Names, attributes and pieces of coordinates. Adding a block's takes time only for that block."""

    dims: tuple[Hashable, ...] | None = None
    name: Hashable = None
    attrs: dict[Hashable, Any] = field(default_factory=dict)
    coords: dict[Hashable, _Coordinate] = field(default_factory=dict)

    @classmethod
    def of(cls, labels: Labels, offset: Offset) -> "PiecedLabels":
        """Take the labels of a block at `offset`. Scalar coordinates describe it alone, and are left."""
        if labels.dims is None:
            return cls()
        pieced = cls(labels.dims, labels.name, dict(labels.attrs))
        for name, variable in labels.coords.variables.items():
            if variable.dims:
                axes = tuple(map(labels.dims.index, variable.dims))
                piece = {(pick(offset, axes), variable.shape): np.array(variable.values)}
                pieced.coords[name] = _Coordinate(axes, dict(variable.attrs), piece)
        return pieced

    def check(self, other: "PiecedLabels") -> None:
        """Refuse labels that contradict these: other dimensions, or other values for the same piece."""
        if self.dims is None or other.dims is None:
            return
        if self.dims != other.dims:
            raise ValueError(
                f"the dimensions differ: {self.dims} and {other.dims}; rename or transpose first"
            )
        for name in self.coords.keys() & other.coords.keys():
            mine, theirs = self.coords[name], other.coords[name]
            common = (key for key in theirs.pieces if key in mine.pieces)
            if mine.axes != theirs.axes or not all(_same(mine.pieces[k], theirs.pieces[k]) for k in common):
                raise ValueError(
                    f"the coordinate {name!r} differs from the one seen before, so the data is on another "
                    "grid or at another offset; regrid it, or drop the coordinate"
                )

    def absorb(self, other: "PiecedLabels") -> None:
        """Add labels that `check` has passed."""
        if self.dims is None:
            self.dims, self.name, self.attrs = other.dims, other.name, other.attrs
        for name, theirs in other.coords.items():
            self.coords.setdefault(name, _Coordinate(theirs.axes, theirs.attrs)).pieces.update(theirs.pieces)

    def labels(self, shape: tuple[int, ...]) -> Labels:
        """Return the labels of the whole array. A coordinate that has gaps is left out."""
        if self.dims is None:
            return Labels()
        import xarray as xr  # workers import this package too, and have no use for xarray

        coords = {
            name: (pick(self.dims, coordinate.axes), values, coordinate.attrs)
            for name, coordinate in self.coords.items()
            if (values := coordinate.whole(shape)) is not None
        }
        return Labels(self.dims, xr.Dataset(coords=coords), self.name, self.attrs)


def _same(a: Array, b: Array) -> bool:
    return np.array_equal(a, b, equal_nan=a.dtype.kind == b.dtype.kind and a.dtype.kind in "fmM")


def arrange(x: Any, dims: tuple[Hashable, ...] | None, ndim: int) -> Any:
    """Give a single step its first axis, and put a labelled block's dimensions in the order `dims`."""
    if not hasattr(x, "expand_dims"):
        return np.expand_dims(x, 0) if np.ndim(x) == ndim - 1 else x
    if x.ndim == ndim - 1:
        # With no names yet, the step's own scalar coordinate names the axis.
        scalars = [name for name, coordinate in x.coords.items() if not coordinate.dims]
        name = dims[0] if dims else "time" if "time" in scalars or len(scalars) != 1 else scalars[0]
        x = x if name in x.dims else x.expand_dims(name)
    return x.transpose(*dims) if dims and set(dims) == set(x.dims) else x
