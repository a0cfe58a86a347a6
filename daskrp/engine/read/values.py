"""Refusing values that cannot be used, with a message that says where they are."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np

from daskrp._core.arrays import Array, Offset, double, first_true, floating, name_index
from daskrp.linalg.formats import is_sparse, to_sparse
from daskrp.linalg.sparse import Block, SparseBlock

NETCDF_FILL = 9.969209968386869e36
SUSPECT = 1e-12 * NETCDF_FILL  # a product this large may have met a fill value
_MASK = (
    'Cells that are always missing, such as land, are left out by missing="mask" in svd, project and '
    "MatrixSketch. Other calls, such as tucker, need every cell: fill the anomalies with 0"
)


class GapError(ValueError):
    """NaN or masked values are refused. The `cause` says where they are, apart from what to do about it."""

    cause: str

    @classmethod
    def of(cls, cause: str, advice: str) -> Self:
        error = cls(f"{cause}. {advice}")
        error.cause = cause  # an attribute survives the pickling on the way from a worker
        return error


@contextmanager
def advice_on_gaps(advice: str) -> Iterator[None]:
    """If NaN or masked values are refused within, keep the cause and give this advice instead."""
    try:
        yield
    except GapError as error:
        raise GapError.of(error.cause, advice) from None


class Place(NamedTuple):
    """Where a block lies in the user's array, for messages."""

    offset: Offset
    chunk: tuple[int, ...] | None = None
    names: tuple[str, ...] | None = None

    def describe(self, found: Array, block: Block | None = None) -> str:
        """Say how many entries are `found`, and where the first is. A sparse block has its stored ones."""
        if isinstance(block, SparseBlock):
            shape, first = block.shape, tuple(i[np.argmax(found)] for i in block.entries()[0])
        else:
            shape, first = found.shape, first_true(found)
        index = tuple(int(i) + start for i, start in zip(first, self.offset, strict=True))
        count, within = np.count_nonzero(found), self.name(shape)
        return f"{count} in {within}, the first at index {name_index(index, self.names)}"

    def name(self, extent: tuple[int, ...]) -> str:
        box = ", ".join(f"{start}:{start + n}" for start, n in zip(self.offset, extent, strict=True))
        return f"the block [{box}]" if self.chunk is None else f"chunk {self.chunk}, which is [{box}]"


def as_block(chunk: Any, extent: tuple[int, ...], dtype: np.dtype[Any], place: Place, gaps: bool) -> Block:
    """Return a chunk as a plain ndarray or a sparse block in double precision, if it is as declared.

    If `gaps` are allowed, masked values become NaN.
    """
    if np.ma.is_masked(chunk) and not gaps:
        raise GapError.of(
            f"the array has masked values: {place.describe(np.ma.getmaskarray(chunk))}",
            f"Fill them first (numpy.ma.filled). {_MASK}",
        )
    block = chunk if is_sparse(chunk) else np.asarray(chunk)
    if block.shape != extent:
        raise ValueError(
            f"chunk {place.chunk} has shape {block.shape}, but the array declares {extent}; "
            "correct `chunks` where the array was made"
        )
    if not np.can_cast(block.dtype, dtype, "same_kind"):
        raise TypeError(
            f"chunk {place.chunk} holds {block.dtype}, but the array declares {dtype}; "
            "correct `dtype` where the array was made"
        )
    if np.ma.is_masked(chunk):
        return np.where(chunk.mask, np.nan, block.astype(floating(dtype), copy=False))
    return to_sparse(block).astype(double(dtype)) if is_sparse(block) else block


def refuse_bad_values(block: Block, place: Place, *, gaps: bool = False) -> None:
    """Raise for an infinity, netCDF's fill value, or NaN unless `gaps`. It is slow: call it on suspicion."""
    if block.dtype.kind not in "fc":
        return
    values = block.matrix.data if isinstance(block, SparseBlock) else block
    if not gaps and (found := np.isnan(values)).any():
        raise GapError.of(
            f"the array has missing values (NaN): {place.describe(found, block)}",
            "Fill them first (fillna, numpy.nan_to_num), or leave them out (dropna). "
            + ("A sparse array cannot have any" if values is not block else _MASK),
        )
    if (found := np.isinf(values)).any():
        raise ValueError(
            f"the array has infinite values (inf): {place.describe(found, block)}. They probably come "
            "from an overflow, a division by zero or the logarithm of zero; replace them first"
        )
    if (found := np.abs(np.abs(values, dtype=float) / NETCDF_FILL - 1) < 1e-6).any():
        raise ValueError(
            f"the array holds 9.96921e36: {place.describe(found, block)}. This is probably netCDF's default "
            "fill value for cells never written; mark it as missing, as in x.where(abs(x) < 1e36)"
        )


def guarded(
    product: Callable[[], Array], block: Block, place: Place, *, least: float = 1, gaps: bool = False
) -> Array:
    """Return a `product` of the block, and refuse bad values. They spread to it, so only it is looked at.

    `least` is the smallest weight in the product, which says how large a fill value would come out.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        term = product()
    if not np.abs(term).max() < SUSPECT * least:
        refuse_bad_values(block, place, gaps=gaps)
    return term
