"""The types that all layers share, and small functions on shapes, dtypes and arrays."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = NDArray[Any]
Axes: TypeAlias = tuple[int, ...]
Offset: TypeAlias = tuple[int, ...]
_T = TypeVar("_T")
_Block = TypeVar("_Block", bound=Any)  # an ndarray, or a sparse block

STRIP = 2**19  # entries in a working strip: a few megabytes, which the last-level cache holds
_RUN = 512  # squares in one sum; NumPy would keep the GIL for a strip of fewer than 500 sums


class Scratch:
    """Room for the temporary of a loop, each over the last.

    On a Dask worker, memory that is freed goes straight back to the system, and is slow to get again.
    """

    def __init__(self, dtype: DTypeLike) -> None:
        self._buffer = np.empty(0, dtype)

    def like(self, a: Array) -> Array:
        """Return an array with the shape of `a`, in C or Fortran order as that is."""
        if self._buffer.size < a.size:
            self._buffer = np.empty(a.size, self._buffer.dtype)
        by_rows = abs(a.strides[0]) >= abs(a.strides[-1])
        return self._buffer[: a.size].reshape(a.shape, order="C" if by_rows else "F")

    def copy(self, a: Array) -> Array:
        np.copyto(copy := self.like(a), a, casting="unsafe")
        return copy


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


def ldexp(a: Any, exponent: Any, out: Array | None = None) -> Array:
    """Return a times 2**exponent, which may itself be out of range."""
    a, exponent = np.asarray(a), np.clip(exponent, -4096, 4096).astype(np.intc)
    out = np.empty_like(a) if out is None else out
    np.ldexp(a.real, exponent, out=out.real)
    if a.dtype.kind == "c":
        np.ldexp(a.imag, exponent, out=out.imag)
    return out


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


def other_axes(axes: Axes, ndim: int) -> Axes:
    """Return those of `ndim` axes that are not among `axes`."""
    return tuple(axis for axis in range(ndim) if axis not in axes)


def box(offset: Sequence[int], extent: Sequence[int]) -> tuple[slice, ...]:
    """Return the index of the block that starts at `offset` and has the lengths `extent`."""
    return tuple(slice(start, start + length) for start, length in zip(offset, extent, strict=True))


def spans(length: int, step: int) -> Iterator[slice]:
    """Cut range(length) into slices of `step`, or of one if that is more."""
    step = max(step, 1)
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def chunks_met(span: range, step: int) -> Iterator[tuple[int, slice, slice]]:
    """Yield each chunk of length `step` that `span` meets, and their common part within it and in `span`."""
    for i in range(span.start // step, -(-span.stop // step) if span else 0):
        low, high = max(span.start, i * step), min(span.stop, (i + 1) * step)
        yield i, slice(low - i * step, high - i * step), slice(low - span.start, high - span.start)


def first_true(found: Array, offset: Offset | int = 0) -> tuple[int, ...]:
    """Return the index of the first true entry of an array that lies at `offset`."""
    return tuple(map(int, np.add(np.unravel_index(np.argmax(found), found.shape), offset)))


def name_index(index: tuple[int, ...], names: tuple[str, ...] | None) -> str:
    """Write an index as `isel` takes it, if the axes have names."""
    return str(dict(zip(names, index, strict=True)) if names else index)


def slabs(block: _Block, limit: int) -> Iterator[tuple[Offset, _Block]]:
    """Yield (offset, view) for boxes that cover `block`, each of at most `limit` entries."""
    if block.size <= limit:
        yield (0,) * block.ndim, block
        return
    axis = next(n for n, length in enumerate(block.shape) if length > 1)
    for span in spans(block.shape[axis], limit // (block.size // block.shape[axis])):
        for offset, slab in slabs(cast(_Block, block[(slice(None),) * axis + (span,)]), limit):
            yield (*offset[:axis], offset[axis] + span.start, *offset[axis + 1 :]), slab


def sum_of_squares(block: Array, dtype: np.dtype[Any]) -> float:
    """Return the sum of squared magnitudes: short runs are summed in `dtype`, their totals in double."""
    total, scratch = 0.0, Scratch(dtype)
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        for _, slab in slabs(block.T if block.flags.f_contiguous else block, STRIP):
            flat = (slab if slab.dtype == dtype or not slab.ndim else scratch.copy(slab)).ravel("K")
            whole = flat.size - flat.size % _RUN
            runs, rest = flat[:whole].reshape(-1, _RUN), flat[whole:]
            total += float(np.vecdot(runs, runs).real.sum(dtype=float)) + float(np.vdot(rest, rest).real)
    return total
