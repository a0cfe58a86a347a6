"""AnnData, the matrix of single-cell biology: its X, which may be in a file, and the names along it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse

from daskrp._core.arrays import Array
from daskrp.labels.tables import Names
from daskrp.linalg.formats import from_lines

_LEAST_LINES = 256  # in one read of scattered rows or columns


def is_annotated(x: Any) -> bool:
    """Tell whether x is an AnnData, its `raw`, or one of its sparse matrices in a file."""
    return (hasattr(type(x), "var_names") and hasattr(type(x), "X")) or _is_backed_sparse(x)


def _is_backed_sparse(x: Any) -> bool:
    return hasattr(type(x), "to_memory") and hasattr(type(x), "group")


def take_apart(x: Any) -> tuple[Any, Names]:
    """Return the matrix, unread if it is in a file, and the names of its observations and variables."""
    if _is_backed_sparse(x):
        return Backed.of(x), {}
    names = {0: x.obs_names, 1: x.var_names}
    if getattr(x, "is_view", False) and x.isbacked:  # whose X would read all that it selects
        return Backed.of(x._adata_ref.X).part((x._oidx, x._vidx)), names
    if (values := x.X) is None:
        raise ValueError("the AnnData has no X; give one of its layers, as in adata.layers['counts']")
    if isinstance(values, np.ndarray):
        return values if np.ma.isMaskedArray(values) else np.asarray(values), names
    held = scipy.sparse.issparse(values) or hasattr(type(values), "compute")
    return values if held else Backed.of(values), names


@dataclass(frozen=True, eq=False)
class Backed:
    """The rows and columns at `positions` of a matrix in a file. Slicing reads them."""

    matrix: Any
    positions: tuple[Array, ...]

    @staticmethod
    def of(matrix: Any) -> "Backed":
        kind = _BackedSparse if _is_backed_sparse(matrix) else Backed
        return kind(matrix, tuple(map(np.arange, matrix.shape)))

    def part(self, box: tuple[Any, ...]) -> Self:
        """Select by slices, positions or masks, without reading."""
        return replace(
            self, positions=tuple(np.ravel(p[at]) for p, at in zip(self.positions, box, strict=True))
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.positions))

    @property
    def dtype(self) -> np.dtype[Any]:
        dtype: np.dtype[Any] = self.matrix.dtype
        return dtype

    @property
    def chunks(self) -> tuple[int, ...]:
        """What can only be read whole. Selected columns lie all over their rows."""
        rows, columns = getattr(self.matrix, "chunks", None) or (1, 1)
        return rows, columns if self.shape[1] == self.matrix.shape[1] else self.shape[1]

    def __getitem__(self, box: tuple[slice, ...]) -> Any:
        rows, columns = self.part(box).positions
        span = slice(int(columns.min()), int(columns.max()) + 1)
        parts = [
            _take(_take(self.matrix[lines, span], at, 0), columns - span.start, 1)
            for lines, at in _runs(rows)
        ]
        return _take(parts[0] if len(parts) == 1 else np.concatenate(parts), _unsorting(rows), 0)


class _BackedSparse(Backed):
    """A CSR matrix is read by whole rows, and a CSC matrix by whole columns."""

    @cached_property
    def nnz(self) -> int:
        """Those of the lines that are selected, which are all read."""
        return int(np.diff(self.matrix.group["indptr"][...])[self.positions[self._major]].sum())

    @property
    def chunks(self) -> tuple[int, ...]:
        return (self.shape[0], 1) if self._major else (1, self.shape[1])

    @property
    def _major(self) -> int:
        return int(self.matrix.format == "csc")

    def __getitem__(self, box: tuple[slice, ...]) -> Any:
        axis, positions = self._major, self.part(box).positions
        read = (_take(self._lines(span), at, 0) for span, at in _runs(positions[axis]))
        parts = [_take(lines, positions[1 - axis], 1) for lines in read]
        block = _take(
            parts[0] if len(parts) == 1 else scipy.sparse.vstack(parts), _unsorting(positions[axis]), 0
        )
        return block.T if axis else block

    def _lines(self, span: slice) -> Any:
        """Read rows of CSR or columns of CSC. anndata's own slicing relies on SciPy's private parts."""
        group = self.matrix.group
        pointers = group["indptr"][span.start : span.stop + 1]
        data, indices = (group[name][pointers[0] : pointers[-1]] for name in ("data", "indices"))
        return from_lines(data, indices, pointers, self.matrix.shape[1 - self._major])


def _runs(positions: Array) -> Iterator[tuple[slice, Array]]:
    """Yield slices that cover the sorted positions, none longer than their number, and those in each."""
    rising = np.sort(positions)
    runs = (rising - rising[0]) // max(len(rising), _LEAST_LINES)
    for run in np.split(rising, np.flatnonzero(np.diff(runs)) + 1):
        yield slice(int(run[0]), int(run[-1]) + 1), run - run[0]


def _unsorting(positions: Array) -> Array:
    return np.argsort(np.argsort(positions, kind="stable"))


def _take(matrix: Any, positions: Array, axis: int) -> Any:
    if np.array_equal(positions, np.arange(matrix.shape[axis])):
        return matrix
    return matrix[:, positions] if axis else matrix[positions]
