"""The labels of an array that arrives in blocks."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse

from daskrp.data import coordinates
from daskrp.data.coordinates import Coordinate, Indexes
from daskrp.data.labels import Labels
from daskrp.data.variables import is_dataset
from daskrp.linalg.products import Array, Axes, Offset, inverse, pick
from daskrp.records import Packer, Unpacker
from daskrp.records.tagged import tag, untag

_PAGE = 2**10  # entries


@dataclass
class _Pieces:
    """What has arrived of one coordinate, by flat position. Its pages are made when first touched."""

    axes: Axes
    attrs: Mapping[Hashable, Any]
    dtype: Any  # of pandas, if NumPy has none for it
    pages: dict[int, tuple[Array, Array]] = field(default_factory=dict)  # values, and which are known

    def put(self, positions: Array, values: Array) -> None:
        """Set values at `positions`, which ascend."""
        for number, within, run in _by_page(positions):
            page, known = self.pages.get(number) or (np.zeros(_PAGE, values.dtype), np.zeros(_PAGE, bool))
            page = page.astype(_common(page.dtype, values.dtype), copy=False)
            page[within], known[within] = values[run], True
            self.pages[number] = page, known

    def arrived(self) -> tuple[Array, Array]:
        """Return the positions that are known, in order, and their values."""
        pages = sorted(self.pages.items())
        dtype = _common(*{page.dtype for _, (page, _) in pages})
        return (
            np.concatenate([number * _PAGE + np.flatnonzero(known) for number, (_, known) in pages]),
            np.concatenate([page[known].astype(dtype, copy=False) for _, (page, known) in pages]),
        )

    def agrees(self, other: "_Pieces") -> bool:
        for number, (theirs, known) in other.pages.items():
            if number in self.pages:
                mine, both = self.pages[number][0], self.pages[number][1] & known
                if both.any() and not _same(mine[both], theirs[both]):
                    return False
        return sorted(self.axes) == sorted(other.axes)


def _by_page(positions: Array) -> Iterator[tuple[int, Array, slice]]:
    numbers, within = np.divmod(positions, _PAGE)
    cuts = [0, *(1 + np.flatnonzero(np.diff(numbers))), len(numbers)]
    for run in map(slice, cuts, cuts[1:]):
        yield int(numbers[run.start]), within[run], run


def _common(*dtypes: np.dtype[Any]) -> np.dtype[Any]:
    """NumPy would make numbers into text or durations in order to join them with those."""
    kinds = {"f" if dtype.kind in "iu" else dtype.kind for dtype in dtypes}
    return np.result_type(*dtypes) if len(kinds) == 1 else np.dtype(object)


def _same(a: Array, b: Array) -> bool:
    try:
        return bool(np.all((a == b) | ((a != a) & (b != b))))
    except TypeError:  # dates of different calendars, or pandas' NA
        return list(map(repr, a)) == list(map(repr, b))


@dataclass
class PiecedLabels:
    """Names, attributes and pieces of coordinates. Adding a block's takes time only for that block."""

    shape: tuple[int, ...]  # the most that the array can reach
    dims: tuple[Hashable, ...] | None = None
    name: Hashable = None
    attrs: dict[Hashable, Any] = field(default_factory=dict)
    indexes: Indexes = field(default_factory=dict)
    coords: dict[Hashable, _Pieces] = field(default_factory=dict)

    @classmethod
    def of(cls, labels: Labels, offset: Offset, shape: tuple[int, ...]) -> "PiecedLabels":
        """Take the labels of a block at `offset`. Scalar coordinates describe it alone, and are left."""
        if labels.dims is None:
            return cls(shape)
        found, indexes = coordinates.take_apart(labels.coords)
        pieced = cls(shape, labels.dims, labels.name, dict(labels.attrs), indexes)
        for name, (dims, values, attrs, dtype) in found.items():
            if dims:
                axes = tuple(map(labels.dims.index, dims))
                values, order = values.transpose(inverse(axes)), tuple(sorted(axes))
                spans = np.ix_(*map(np.add, pick(offset, order), map(np.arange, values.shape)))
                pieced.coords[name] = _Pieces(axes, attrs, dtype)
                pieced.coords[name].put(
                    np.ravel_multi_index(spans, pick(shape, order)).ravel(), values.ravel()
                )
        return pieced

    def names_only(self) -> "PiecedLabels":
        return replace(self, indexes={}, coords={})

    def check(self, other: "PiecedLabels") -> None:
        """Refuse labels that contradict these: other dimensions, or other values at the same place."""
        if self.dims is None or other.dims is None:
            return
        if self.dims != other.dims:
            raise ValueError(
                f"the dimensions differ: {self.dims} and {other.dims}; rename or transpose first"
            )
        for name, mine in self.coords.items():
            if name in other.coords and not mine.agrees(other.coords[name]):
                raise ValueError(
                    f"the coordinate {name!r} differs from the one seen before, so the data is on another "
                    "grid or at another offset; regrid it, or drop the coordinate"
                )

    def absorb(self, other: "PiecedLabels") -> None:
        """Add labels that `check` has passed."""
        if self.dims is None:
            self.dims, self.name, self.attrs = other.dims, other.name, other.attrs
        self.indexes = {**other.indexes, **self.indexes}
        for name, theirs in other.coords.items():
            mine = self.coords.setdefault(name, replace(theirs, pages={}))
            if mine.dtype is not None and mine.dtype != theirs.dtype:  # such as other categories
                mine.dtype = None
            mine.put(*theirs.arrived())

    def labels(self, extent: tuple[int, ...]) -> Labels:
        """Return the labels of the array so far. A coordinate that has gaps is left out."""
        if self.dims is None:
            return Labels()
        whole = {}
        for name, pieces in self.coords.items():
            values, order = pieces.arrived()[1], tuple(sorted(pieces.axes))
            if len(values) == math.prod(pick(extent, order)):
                values = values.reshape(pick(extent, order)).transpose(list(map(order.index, pieces.axes)))
                whole[name] = Coordinate(pick(self.dims, pieces.axes), values, pieces.attrs, pieces.dtype)
        return Labels(self.dims, coordinates.put_together(whole, self.indexes), self.name, self.attrs)

    def pack(self, packer: Packer) -> dict[str, Any]:
        coords = []
        for name, pieces in self.coords.items():
            (positions, values), dim = pieces.arrived(), (f"{name}_position",)
            arrays = packer.add(dim[0], dim, positions), packer.add(name, dim, values, pieces.attrs)
            coords.append([tag([name, pieces.axes, pieces.attrs, pieces.dtype]), *arrays])
        return {"names": tag([self.dims, self.name, self.attrs, self.indexes]), "coords": coords}

    @classmethod
    def unpack(cls, state: Mapping[str, Any], unpacker: Unpacker, shape: tuple[int, ...]) -> "PiecedLabels":
        pieced = cls(shape, *untag(state["names"]))
        for description, positions, values in state["coords"]:
            name, *fields = untag(description)
            pieced.coords[name] = _Pieces(*fields)
            pieced.coords[name].put(unpacker.array(positions), unpacker.array(values))
        return pieced


def arrange(x: Any, dims: tuple[Hashable, ...] | None, ndim: int) -> Any:
    """Give a single step its first axis, and put a labelled block's dimensions in the order `dims`."""
    if hasattr(x, "tocoo") and x.ndim == ndim - 1:
        step: Any = scipy.sparse.coo_array(x)
        return step.reshape((1, *x.shape))
    if not hasattr(x, "expand_dims"):
        return np.expand_dims(x, 0) if np.ndim(x) == ndim - 1 else x
    if is_dataset(x):  # which `View` refuses
        return x
    if x.ndim == ndim - 1:
        name = dims[0] if dims else _name_of_steps(x)
        x = x if name in x.dims else x.expand_dims(name)
    return x.transpose(*dims) if dims and set(dims) == set(x.dims) else x


def _name_of_steps(step: Any) -> Hashable:
    """With no names yet, a step's own scalar coordinate names the axis. A vertical one is not that."""
    scalars = {name: x for name, x in step.coords.items() if not x.dims and "positive" not in x.attrs}
    stacked = any(isinstance(x.values[()], tuple) for x in scalars.values())
    if stacked or (len(scalars) > 1 and "time" not in scalars):
        raise ValueError(
            f"which of the scalar coordinates {list(scalars)} counts the steps is unclear; keep that "
            "dimension, as in x.isel(step=[t])"
        )
    return "time" if "time" in scalars else next(iter(scalars), "time")
