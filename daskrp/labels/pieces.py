"""The labels of an array that arrives in blocks."""

import contextlib
import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse

from daskrp._core.arrays import Array, Axes, Offset, inverse, pick
from daskrp._core.warn import warn
from daskrp.labels import coordinates, tables
from daskrp.labels.annotated import is_annotated
from daskrp.labels.coordinates import Coordinate, Indexes
from daskrp.labels.labels import Labels
from daskrp.labels.times import timed_axes, times_along
from daskrp.labels.variables import is_dataset
from daskrp.labels.view import View
from daskrp.storage import Packer, Unpacker
from daskrp.storage.tagged import tag, untag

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
        for number, within, span in _by_page(positions):
            page, known = self.pages.get(number) or (np.zeros(_PAGE, values.dtype), np.zeros(_PAGE, bool))
            page = page.astype(_common(page.dtype, values.dtype), copy=False)
            page[within], known[within] = values[span], True
            self.pages[number] = page, known

    def arrived(self) -> tuple[Array, Array]:
        """Return the positions that are known, in order, and their values."""
        pages = sorted(self.pages.items())
        dtype = _common(*{page.dtype for _, (page, _) in pages})
        return (
            np.concatenate([number * _PAGE + np.flatnonzero(known) for number, (_, known) in pages]),
            np.concatenate([page[known].astype(dtype, copy=False) for _, (page, known) in pages]),
        )

    def at(self, position: int) -> Any:
        """Return the value at a position, or None."""
        number, within = divmod(position, _PAGE)
        page = self.pages.get(number)
        return page[0][within] if page and page[1][within] else None

    def agrees(self, other: "_Pieces") -> bool:
        for number, (theirs, known) in other.pages.items():
            if number in self.pages:
                mine, both = self.pages[number][0], self.pages[number][1] & known
                if both.any() and not coordinates.equal(mine[both], theirs[both]):
                    return False
        return sorted(self.axes) == sorted(other.axes)


def _by_page(positions: Array) -> Iterator[tuple[int, Array, slice]]:
    numbers, within = np.divmod(positions, _PAGE)
    cuts = [0, *(1 + np.flatnonzero(np.diff(numbers))), len(numbers)]
    for span in map(slice, cuts, cuts[1:]):
        yield int(numbers[span.start]), within[span], span


def _known(names: Array) -> Array:
    return np.array([name is not None for name in names], bool)


def _common(*dtypes: np.dtype[Any]) -> np.dtype[Any]:
    """NumPy would make numbers into text or durations in order to join them with those."""
    kinds = {"f" if dtype.kind in "iu" else dtype.kind for dtype in dtypes}
    return np.result_type(*dtypes) if len(kinds) == 1 else np.dtype(object)


@dataclass
class PiecedLabels:
    """Names, attributes and pieces of coordinates. Adding a block's takes time only for that block."""

    shape: tuple[int, ...]  # the most that the array can reach
    dims: tuple[Hashable, ...] | None = None
    name: Hashable = None
    attrs: dict[Hashable, Any] = field(default_factory=dict)
    indexes: Indexes = field(default_factory=dict)
    coords: dict[Hashable, _Pieces] = field(default_factory=dict)
    table: dict[int, Array] = field(default_factory=dict)  # names after the first axis; None where unknown

    @classmethod
    def of(cls, labels: Labels, offset: Offset, shape: tuple[int, ...]) -> "PiecedLabels":
        """Take the labels of a block at `offset`. Scalar coordinates describe it alone, and are left."""
        if labels.dims is None:
            pieced = cls(shape)
            for axis, names in labels.table_along(range(1, len(shape))).items():
                pieced.table[axis] = np.full(shape[axis], None)
                pieced.table[axis][offset[axis] : offset[axis] + len(names)] = names.astype(object)
            return pieced
        found, indexes = coordinates.take_apart(labels.coords)
        pieced = cls(shape, labels.dims, labels.name, dict(labels.attrs), indexes)
        for name, (dims, values, attrs, dtype) in found.items():
            if dims:
                axes = tuple(map(labels.dims.index, dims))
                values, order = values.transpose(inverse(axes)), tuple(sorted(axes))
                spans = np.ix_(*map(np.add, pick(offset, order), map(np.arange, values.shape)))
                pieced.coords[name] = _Pieces(axes, attrs, dtype)
                positions = np.ravel_multi_index(spans, pick(shape, order))
                pieced.coords[name].put(positions.ravel(), values.ravel())
        return pieced

    def names_only(self) -> "PiecedLabels":
        return replace(self, indexes={}, coords={})

    def _names(self, axis: int) -> Array:
        """Return the names along an axis, from tables or its coordinate, and None where there is none."""
        names = self.table.get(axis, np.full(self.shape[axis], None)).copy()
        if self.dims and (pieces := self.coords.get(self.dims[axis])):
            positions, values = pieces.arrived()
            names[positions] = tables.as_index(values).astype(object)
        return names

    def matched(self, view: View, offset: Offset) -> View:
        """Return a block in the order of the names that are known at its place, if either are a table's.

        Rows are placed by their offset alone, as are the parts of a row that pandas has only numbered.
        """
        if not (self.table or view.labels.table):
            return view
        table, wanted, lengths = dict(view.labels.table_along(range(1, view.ndim))), {}, view.array.shape
        for axis in range(1, view.ndim):
            if axis in table and lengths[axis] < self.shape[axis] and tables.is_numbering(table[axis]):
                del table[axis]
            known = self._names(axis)[offset[axis] : offset[axis] + lengths[axis]]
            if _known(known).all():
                wanted[axis] = known
        view = View(view.array, replace(view.labels, table=table)).ordered(wanted, "the block")
        table |= {axis: wanted[axis] for axis in table.keys() & wanted.keys()}
        return View(view.array, replace(view.labels, table=table))

    def warn_of_replay(self, labels: Labels, length: int) -> None:
        """Warn if steps that are appended after `length` rising times go back in time."""
        if 0 not in timed_axes(labels) or (times := times_along(labels, 0)) is None or not times.size:
            return
        if (pieces := self.coords.get(times.name)) is None:
            return
        before, last, new = pieces.at(length - 2), pieces.at(length - 1), times.values[0]
        with contextlib.suppress(TypeError):  # a time is unknown, or of another calendar
            if before < last and new <= last:
                warn(
                    f"the time goes back from {last} to {new}, and append takes the steps for new ones; if "
                    'they overlap earlier ones, as after a restart, use update(x, offset, overlap="skip")'
                )

    def check(self, other: "PiecedLabels") -> None:
        """Refuse labels that contradict these: other dimensions, or other values at the same place."""
        for axis in {*self.table, *other.table}:
            ours, theirs = self._names(axis), other._names(axis)
            both = _known(ours) & _known(theirs)
            if tables.order(theirs[both], ours[both], "the new part") is not None:
                raise ValueError(
                    "the parts have their columns in different orders, which a sketch cannot change; sketch "
                    "the data again with one order, as from table[first.columns]"
                )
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
        for axis, names in other.table.items():
            self.table[axis] = np.where(_known(own := self._names(axis)), own, names)
        self.indexes = {**other.indexes, **self.indexes}
        for name, theirs in other.coords.items():
            mine = self.coords.setdefault(name, replace(theirs, pages={}))
            if mine.dtype is not None and mine.dtype != theirs.dtype:  # such as other categories
                mine.dtype = None
            mine.put(*theirs.arrived())

    def labels(self, extent: tuple[int, ...]) -> Labels:
        """Return the labels of the array so far. A coordinate that has gaps is left out."""
        table = {axis: tables.as_index(names) for axis, names in self.table.items() if _known(names).all()}
        if self.dims is None:
            return Labels(table=table)
        whole = {}
        for name, pieces in self.coords.items():
            values, order = pieces.arrived()[1], tuple(sorted(pieces.axes))
            if len(values) == math.prod(pick(extent, order)):
                values = values.reshape(pick(extent, order)).transpose(list(map(order.index, pieces.axes)))
                whole[name] = Coordinate(pick(self.dims, pieces.axes), values, pieces.attrs, pieces.dtype)
        return Labels(self.dims, coordinates.put_together(whole, self.indexes), self.name, self.attrs, table)

    def pack(self, packer: Packer) -> dict[str, Any]:
        coords = []
        for name, pieces in self.coords.items():
            (positions, values), dim = pieces.arrived(), (f"{name}_position",)
            arrays = packer.add(dim[0], dim, positions), packer.add(name, dim, values, pieces.attrs)
            coords.append([tag([name, pieces.axes, pieces.attrs, pieces.dtype]), *arrays])
        names = tag([self.dims, self.name, self.attrs, self.indexes])
        return {"names": names, "coords": coords, "table": tables.pack(self.table, packer)}

    @classmethod
    def unpack(cls, state: Mapping[str, Any], unpacker: Unpacker, shape: tuple[int, ...]) -> "PiecedLabels":
        pieced = cls(shape, *untag(state["names"]))
        pieced.table = {axis: names.astype(object) for axis, names in tables.unpack(state, unpacker).items()}
        for description, positions, values in state["coords"]:
            name, *fields = untag(description)
            pieced.coords[name] = _Pieces(*fields)
            pieced.coords[name].put(unpacker.array(positions), unpacker.array(values))
        return pieced


def arrange(x: Any, dims: tuple[Hashable, ...] | None, ndim: int) -> View:
    """Give a single step its first axis, and put a labelled block's dimensions in the order `dims`."""
    if tables.is_table(x) or is_annotated(x) or isinstance(x, list | tuple):
        if (view := View.of(x)).ndim != ndim - 1:
            return view
        table = {axis + 1: names for axis, names in view.labels.table.items()}
        return View(view.array[None], Labels(table=table))
    if hasattr(x, "tocoo") and x.ndim == ndim - 1:
        x = scipy.sparse.coo_array(x).reshape((1, *x.shape))
    elif not hasattr(x, "expand_dims"):
        x = np.expand_dims(x, 0) if np.ndim(x) == ndim - 1 else x
    elif not is_dataset(x):  # which `View` refuses
        if x.ndim == ndim - 1:
            name = dims[0] if dims else _name_of_steps(x)
            x = x if name in x.dims else x.expand_dims(name)
        x = x.transpose(*dims) if dims and set(dims) == set(x.dims) else x
    return View.of(x)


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
