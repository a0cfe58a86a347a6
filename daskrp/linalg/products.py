"""Products of a block of data with a thin matrix, in a chosen precision.

A block may be stored as anything from bool to big-endian complex. Where it must be converted, that
happens a cache-sized strip at a time, so the converted block never exists. A sparse block
has its own products, which are always in double precision.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar, Union, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

if TYPE_CHECKING:
    from daskrp.linalg.sparse import SparseBlock

Array: TypeAlias = NDArray[Any]
Block: TypeAlias = Union[Array, "SparseBlock"]
Axes: TypeAlias = tuple[int, ...]
Offset: TypeAlias = tuple[int, ...]
_T = TypeVar("_T")
_Block = TypeVar("_Block", bound=Block)

STRIP = 2**19  # entries in a working strip: a few megabytes, which the last-level cache holds
_RUN = 512  # squares in one sum; NumPy would keep the GIL for a strip of fewer than 500 sums


def double(dtype: DTypeLike) -> np.dtype[Any]:
    """Return float64, or complex128 for a complex `dtype`."""
    return np.dtype(np.complex128 if np.dtype(dtype).kind == "c" else np.float64)


def floating(dtype: DTypeLike) -> np.dtype[Any]:
    """Return the dtype of results: single precision for small floats, double for all else."""
    dtype = np.dtype(dtype)
    if dtype.kind == "f" and dtype.itemsize <= 4:
        return np.dtype(np.float32)
    if dtype.kind == "c" and dtype.itemsize <= 8:
        return np.dtype(np.complex64)
    return double(dtype)


def squares_as(squares: Array, dtype: DTypeLike) -> Array:
    """Return squares as `dtype`, or in double: the square of a small or large float32 has no float32."""
    return squares.astype(dtype if 1e-30 < (squares.max() or 1) < 1e38 else float)


def adjoint(a: Array) -> Array:
    """Return the conjugate transpose; for real `a` it is a view."""
    return a.conj().T


def squared_norm(a: Array) -> float:
    """Return ‖a‖² for a small array."""
    flat = np.ravel(a, "K")
    return float(np.vdot(flat, flat).real)


def as_matrix(block: _Block, rows: Axes, columns: Axes) -> _Block:
    """Flatten the axes `rows` and the axes `columns` of one block; a view where strides allow."""
    return cast(_Block, block.transpose(rows + columns).reshape(math.prod(pick(block.shape, rows)), -1))


def pick(items: Sequence[_T], axes: Axes) -> tuple[_T, ...]:
    """Return the items of a shape, an offset or the like that belong to `axes`."""
    return tuple(items[axis] for axis in axes)


def inverse(axes: Axes) -> Axes:
    """Return the transposition that undoes `axes`."""
    return tuple(sorted(range(len(axes)), key=axes.__getitem__))


def box(offset: Sequence[int], extent: Sequence[int]) -> tuple[slice, ...]:
    """Return the index of the block that starts at `offset` and has the lengths `extent`."""
    return tuple(slice(start, start + length) for start, length in zip(offset, extent, strict=True))


def spans(length: int, step: int) -> Iterator[slice]:
    """Cut range(length) into slices of `step`, or of one if that is more."""
    step = max(step, 1)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def _converter(dtype: np.dtype[Any]) -> Callable[[Array], Array]:
    """Return a function that copies matrices to `dtype`, each over the last.

    On a Dask worker, memory that is freed goes straight back to the system, and is slow to get again.
    """
    buffer = np.empty(0, dtype)

    def convert(a: Array) -> Array:
        nonlocal buffer
        buffer = buffer if buffer.size >= a.size else np.empty(a.size, dtype)
        copy = buffer[: a.size].reshape(a.shape, order="C" if abs(a.strides[0]) >= abs(a.strides[1]) else "F")
        np.copyto(copy, a, casting="unsafe")
        return copy

    return convert


def _patches(a: Array, dtype: np.dtype[Any]) -> Iterator[tuple[slice, slice, Array]]:
    """Yield (rows, columns, a[rows, columns] as `dtype`) over the matrix `a`. Each overwrites the last."""
    height, convert = max(256, STRIP // max(a.shape[1], 1)), _converter(dtype)
    for rows in spans(a.shape[0], height):
        for columns in spans(a.shape[1], STRIP // (rows.stop - rows.start)):
            yield rows, columns, convert(a[rows, columns])


def _blas_ready(a: Array, dtype: np.dtype[Any]) -> bool:
    return a.dtype == dtype and a.flags.aligned and a.itemsize in a.strides and min(a.strides) > 0


def _gemm(a: Array, v: Array) -> Array:
    # Unless both operands are row-major, OpenBLAS is a third faster on the transposed problem.
    product: Array
    if not a.strides[1] == v.strides[1] == a.itemsize:
        product = (v.T @ a.T).T
        return product
    # It packs thousands of rows at once. Beside a thin v, a strip that stays in the cache is a tenth faster.
    product = np.empty((len(a), v.shape[1]), a.dtype)
    for rows in spans(len(a), max(512, STRIP // 2 // max(a.shape[1], 1)) if v.shape[1] <= 64 else len(a)):
        np.matmul(a[rows], v, out=product[rows])
    return product


def times(a: Block, v: Array, dtype: np.dtype[Any]) -> Array:
    """Return a @ v, multiplied in `dtype`."""
    if not isinstance(a, np.ndarray):
        return a.times(v)
    v = v.astype(dtype, copy=False)
    if _blas_ready(a, dtype):
        return _gemm(a, v)
    product = np.zeros((a.shape[0], v.shape[1]), dtype, order="C" if a.strides[0] >= a.strides[1] else "F")
    for rows, columns, patch in _patches(a, dtype):
        product[rows] += _gemm(patch, v[columns])
    return product


def adjoint_times(a: Block, y: Array, dtype: np.dtype[Any]) -> Array:
    """Return aᴴ @ y, multiplied in `dtype`, without conjugating the large operand."""
    if not isinstance(a, np.ndarray):
        return a.adjoint_times(y)
    return times(a.T, y.conj(), dtype).conj()


def gram(a: Block) -> Array:
    """Return aᴴ @ a in double precision."""
    if not isinstance(a, np.ndarray):
        return a.gram()
    dtype = double(a.dtype)
    total, convert = np.zeros((a.shape[1], a.shape[1]), dtype), _converter(dtype)
    for rows in spans(a.shape[0], max(1024, STRIP // a.shape[1])):
        strip = a[rows] if a.dtype == dtype else convert(a[rows])
        total += adjoint(strip) @ strip
    return total


def squared_distance(a: Block, left: Array, right: Array) -> float:
    """Return ‖a - left rightᵀ‖² in double precision."""
    if not isinstance(a, np.ndarray):
        return a.squared_distance(left, right)
    dtype = double(a.dtype)
    left, right = left.astype(dtype, copy=False), right.astype(dtype, copy=False)
    return sum(squared_norm(patch - left[i] @ right[j].T) for i, j, patch in _patches(a, dtype))


def slabs(block: _Block, limit: int) -> Iterator[tuple[Offset, _Block]]:
    """Yield (offset, view) for boxes that cover `block`, each of at most `limit` entries."""
    if block.size <= limit:
        yield (0,) * block.ndim, block
        return
    axis = next(n for n, length in enumerate(block.shape) if length > 1)
    for span in spans(block.shape[axis], limit // (block.size // block.shape[axis])):
        for offset, slab in slabs(cast(_Block, block[(slice(None),) * axis + (span,)]), limit):
            yield (*offset[:axis], offset[axis] + span.start, *offset[axis + 1 :]), slab


def energy(block: Block, dtype: np.dtype[Any]) -> float:
    """Return the sum of squared magnitudes: short runs are summed in `dtype`, their totals in double."""
    if not isinstance(block, np.ndarray):
        return block.energy()
    total = 0.0
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        for _, slab in slabs(block.T if block.flags.f_contiguous else block, STRIP):
            flat = slab.astype(dtype, copy=False).ravel("K")
            whole = flat.size - flat.size % _RUN
            runs, rest = flat[:whole].reshape(-1, _RUN), flat[whole:]
            total += float(np.vecdot(runs, runs).real.sum(dtype=float)) + float(np.vdot(rest, rest).real)
    return total
