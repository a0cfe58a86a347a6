"""Any input as an array that can be sliced, its labels, and its sample and feature axes."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrp._core.arrays import Axes, other_axes
from daskrp._core.warn import warn
from daskrp.labels import annotated, tables
from daskrp.labels.annotated import Backed
from daskrp.labels.labels import Dims, Labels, listed
from daskrp.labels.stored.marks import masked
from daskrp.labels.times import warn_of_time
from daskrp.linalg.formats import is_sparse, to_sparse
from daskrp.linalg.sparse import SparseBlock


@dataclass(frozen=True)
class View:
    """The user's array, apart from its labels. It is unread and uncopied, unless sparse and not CSR."""

    array: Any
    labels: Labels

    @classmethod
    def of(cls, x: Any) -> "View":
        xr = sys.modules.get("xarray")  # if it was never imported, x is none of its arrays
        if xr and isinstance(x, xr.Dataset):
            raise TypeError(
                f"expected one array, as only pca takes a Dataset; choose one of {list(x.data_vars)}"
            )
        if xr and isinstance(x, xr.DataArray):
            held = x.chunks is not None or is_sparse(x.variable._data)
            view = cls(x.data if held else _Unloaded(x.variable), Labels.of(x))
        elif hasattr(type(x), "matvec"):
            raise TypeError("expected an array, as only svd takes a LinearOperator")
        elif annotated.is_annotated(x):
            values, names = annotated.take_apart(x)
            view = cls(values, Labels(table=names))
        elif is_sparse(x):
            view = cls(x, Labels())
        elif tables.is_table(x):
            values, names = tables.take_apart(x)
            view = cls(values, Labels(table=names))
        elif isinstance(getattr(x, "dtype", None), np.dtype) and hasattr(x, "shape"):
            view = cls(np.asarray(x) if isinstance(x, np.matrix) else x, Labels())
        else:
            warn_of_list(x)
            view = cls(np.asarray(x), Labels())
        if view.array.dtype.kind not in "biufc":
            raise TypeError(
                f"expected an array of numbers, not {type(x).__name__} of dtype {view.array.dtype}; "
                "convert it first, as in x.astype(float)"
            )
        if view.ndim == 0:
            raise ValueError("expected an array, not a single number of shape ()")
        # Few sparse formats can be sliced, and none but CSR quickly.
        sliceable = not is_sparse(view.array) or isinstance(view.array, Backed) or 0 in view.array.shape
        return cls(masked(x, view.array) if sliceable else to_sparse(view.array), view.labels)

    @property
    def ndim(self) -> int:
        return len(self.array.shape)

    def select(self, box: tuple[slice, ...]) -> "View":
        """Return a part. One that is still in its file stays there."""
        if all(span == slice(0, n) for span, n in zip(box, self.array.shape, strict=True)):
            return self
        if isinstance(self.array, Backed):
            return View(self.array.part(box), self.labels.select(box))
        return View(self.array[box] if self._is_held else _Part(self.array, box), self.labels.select(box))

    def flipped(self, axis: int) -> "View":
        """Return this with an axis reversed. A sparse array in memory is returned as it is."""
        if is_sparse(self.array):
            return self
        box = tuple(slice(None, None, -1 if each == axis else 1) for each in range(self.ndim))
        return self.select(box)

    @property
    def _is_held(self) -> bool:
        return isinstance(self.array, np.ndarray) or is_sparse(self.array) or hasattr(self.array, "compute")

    def ordered(self, wanted: Mapping[int, Any], what: str, *, others: bool = False) -> "View":
        """Return this, called `what`, with the names `wanted` along each axis; see `tables.order`."""
        view = self
        for axis, names in wanted.items():
            if names is not None and (found := view.labels.index(axis)) is not None:
                positions = tables.order(found, names, what, others=others)
                if positions is not None:
                    box = tuple(positions if each == axis else slice(None) for each in range(self.ndim))
                    view = View(_taken(view.array, box), view.labels.select(box))
        return view

    def split(self, sample_dims: Dims, default: int) -> tuple[Axes, Axes]:
        """Return the sample axes, in the order given or else the first `default`, and the feature axes."""
        if sample_dims is None:
            rows = tuple(range(default))
        else:
            rows = tuple(self.labels.axis(dim, self.ndim) for dim in listed(sample_dims))
        if len(set(rows)) < len(rows):
            raise ValueError(f"sample_dims={sample_dims!r} names an axis twice")
        if len(rows) == self.ndim:
            raise ValueError(
                f"the sample axes {rows} leave no axis of shape {tuple(self.array.shape)} for the features; "
                "name fewer in sample_dims, or add an axis"
            )
        if sample_dims is None:
            warn_of_time(self.labels, self.array.shape, rows)
        return rows, other_axes(rows, self.ndim)


def _taken(array: Any, box: tuple[Any, ...]) -> Any:
    """Return array[box], where one of the indices is an array of positions."""
    if isinstance(array, SparseBlock) and array.ndim == 2:
        return to_sparse(array.matrix[box])
    return array.part(box) if isinstance(array, Backed) else array[box]


def warn_of_list(x: Any) -> None:
    """Warn if x is a list that loses labels which matter when it is stacked."""
    if not isinstance(x, list | tuple) or len(x) < 2:
        return
    if hasattr(x[0], "dims") and hasattr(x[0], "coords") and x[0].dims:
        warn(
            f"a list of {len(x)} labelled fields is stacked along a new first axis, so each counts as one "
            "sample, and their labels are dropped. For variables that share their samples, give pca a "
            "Dataset, as in xarray.Dataset({'u': u, 'v': v}); to stack them, use xarray.concat"
        )
    elif all(map(tables.is_table, x)):
        first, *others = (each.columns if each.ndim == 2 else tables.as_index(each.index) for each in x)
        if not all(map(first.equals, others)):
            warn("a list of tables is stacked by position, though their names differ; use pandas.concat")


class _Part:
    """A box of an array that slicing would read."""

    def __init__(self, array: Any, box: tuple[slice, ...]) -> None:
        self._array, self._spans = array, [range(n)[span] for n, span in zip(array.shape, box, strict=True)]
        self.shape, self.dtype, self.ndim = tuple(map(len, self._spans)), array.dtype, len(box)
        self.chunks = getattr(array, "chunks", None)

    def __getitem__(self, box: tuple[slice, ...]) -> Any:
        spans = [span[within] for span, within in zip(self._spans, box, strict=True)]
        rising = (span[:: span.step] for span in spans)  # each runs forward or backward, in steps of one
        block = self._array[tuple(slice(span.start, span.stop) for span in rising)]
        return block[tuple(slice(None, None, span.step) for span in spans)]


class _Unloaded:
    """A variable that Dask does not hold. If it is still in its file, `.data` would load all of it."""

    def __init__(self, variable: Any) -> None:
        self._variable = variable
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim
        stored = variable.encoding.get("preferred_chunks", {})
        self.chunks = tuple(stored.get(dim, n) for dim, n in variable.sizes.items()) if stored else None

    def __getitem__(self, box: tuple[slice, ...]) -> Any:
        return self._variable[box].data
