"""From the sparse formats of SciPy and pydata/sparse to a `SparseBlock`, without writing to them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse import csr_array, issparse

from daskrp._core.arrays import Array, Offset, floating
from daskrp.linalg.sparse import Block, SparseBlock


def is_sparse(x: Any) -> bool:
    # The class is asked, since a labelled array or a table shows its own names as attributes.
    return isinstance(x, SparseBlock) or issparse(x) or hasattr(type(x), "nnz")


def to_sparse(x: Any) -> SparseBlock:
    """Return a sparse array or an ndarray as a block of the dtype that its results have.

    Duplicates add up in the array's own dtype, as they do in `toarray`.
    """
    if isinstance(x, SparseBlock):
        return x
    shape, dtype = tuple(map(int, x.shape)), floating(x.dtype)
    if isinstance(x, np.ndarray):
        index = np.nonzero(x)
        return SparseBlock.from_entries(index, x[index].astype(dtype), shape)
    from_scipy = bool(issparse(x))
    if from_scipy and x.ndim == 2:
        matrix = csr_array(x)  # a new object, on the same memory if x is CSR
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return SparseBlock(matrix, shape).astype(dtype)
    if from_scipy:
        entries = x.tocoo()
        return SparseBlock.from_entries(entries.coords, entries.data, shape).astype(dtype)
    if not hasattr(x, "fill_value"):
        raise TypeError(f"{type(x).__name__} is not a known sparse array; convert it to a scipy.sparse one")
    if x.fill_value != 0:
        raise ValueError(
            f"the sparse array has fill_value={x.fill_value}, and only 0 is supported; replace it first "
            "(fillna(0) or numpy.nan_to_num for NaN, else subtract it), or make the array dense"
        )
    entries = x.asformat("coo")
    return SparseBlock.from_entries(entries.coords, entries.data.astype(dtype, copy=False), shape)


def from_lines(data: Array, indices: Array, pointers: Array, width: int) -> Any:
    """Return some rows of a CSR matrix in a file, from their part of each of its three arrays."""
    lines = csr_array((data, indices, pointers - pointers[0]), (len(pointers) - 1, width))
    lines.check_format()  # SciPy would follow an index out of bounds
    return lines


def join(blocks: Iterable[tuple[Offset, Block]], shape: tuple[int, ...]) -> SparseBlock:
    """Return the block of `shape` that holds each of `blocks` at its offset."""
    indices, values = [], []
    for offset, block in blocks:
        index, stored = to_sparse(block).entries()
        indices.append(np.array(index, np.int64) + np.array(offset)[:, None])
        values.append(stored)
    return SparseBlock.from_entries(tuple(np.hstack(indices)), np.concatenate(values), shape)
