"""The DataFrames and Series of pandas and Dask: their values, and matching their names."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import dask.config
import numpy as np

from daskrp._core.arrays import Array, floating
from daskrp._core.warn import warn
from daskrp.storage import Packer, Unpacker

Names: TypeAlias = Mapping[int, Any]  # an Index or an array, by axis


def is_table(x: Any) -> bool:
    return hasattr(type(x), "iloc") or hasattr(type(x), "to_dask_array")


def names_of(x: Any) -> Names:
    return {0: x.index, 1: x.columns} if x.ndim == 2 else {0: x.index}


def take_apart(x: Any) -> tuple[Any, Names]:
    """Return the values of a table and its names. Those of a Dask DataFrame's rows stay lazy."""
    declared = [x.dtype] if x.ndim == 1 else list(x.dtypes)
    if len(declared) == 1 and (matrix := _vectors(x if x.ndim == 1 else x.iloc[:, 0])) is not None:
        return matrix, {0: x.index}
    if x.ndim == 1 and hasattr(type(x), "compute") and x.dtype != "string":
        x = x.compute()
        declared = [x.dtype]  # with its categories known
    dtypes = [dtype.categories.dtype if hasattr(dtype, "categories") else dtype for dtype in declared]
    lazy, names = hasattr(type(x), "compute"), names_of(x)
    if others := [at for at, dtype in enumerate(dtypes) if dtype.kind not in "biufc"]:
        what = f"the columns {_some(x.columns[others])} hold" if x.ndim == 2 else "the Series holds"
        raise TypeError(
            f"expected a table of numbers, but {what} the dtype {dtypes[others[0]]}; leave that out, or "
            "convert it first, as in x.astype(float). Give a column of vectors alone, as in x['embedding']"
            + "; Dask turns those of pandas into text, unless 'dataframe.convert-string' is False"
            * lazy
        )
    if lazy:
        plain = all(isinstance(dtype, np.dtype) for dtype in dtypes)
        return _by_partition(x.astype(np.result_type(*dtypes) if plain else float)), names
    values = x.to_numpy()  # of objects, if there are nullable columns
    return x.to_numpy(float, na_value=np.nan) if values.dtype == object else values, names


def _by_partition(x: Any, convert: Callable[[Any], Any] | None = None) -> Any:
    """Return a Dask table as an array with a chunk for each partition, which `convert` may make objects."""
    with dask.config.set({"optimization.tune.active": False}):  # which would join small partitions
        x = x.simplify()
        if (optimized := x.optimize()).npartitions != x.npartitions:  # as an older Dask still does
            x = optimized
        lengths = _stated_lengths(x) or tuple(x.index.map_partitions(len).compute())
        return (x.map_partitions(convert, meta=(x.name, object)) if convert else x).to_dask_array(lengths)


def _stated_lengths(x: Any) -> tuple[int, ...] | None:
    """Return the partitions' lengths if they need no reading, as those of pandas or in Parquet's footers."""
    try:
        from dask.dataframe.dask_expr._expr import Lengths, Literal
    except ImportError:  # they are not public
        return None
    # Dask states them wrongly for selected partitions, and computes them for Arrow's file systems.
    if any(getattr(e, "_filtered", False) or "PyarrowFS" in type(e).__name__ for e in x.expr.walk()):
        return None
    found = Lengths(x.expr).simplify()
    return tuple(found.value) if isinstance(found, Literal) and len(found.value) == x.npartitions else None


def _vectors(column: Any) -> Any:
    """Return a Series of vectors as a matrix, and None for any other. The first gives length and dtype."""
    if column.dtype != object and column.dtype.type is not list:
        return None
    if not hasattr(type(column), "compute"):
        first = _first_vector(rows := column.to_numpy())
        return None if first is None else _stacked(rows, len(first), floating(first.dtype), 0)
    rows = _by_partition(column, _as_objects)
    if hasattr(kind := getattr(column.dtype, "pyarrow_dtype", None), "list_size"):
        first = np.zeros(kind.list_size, kind.value_type.to_pandas_dtype())  # type: ignore[union-attr]
    else:
        filled = (rows.blocks[i] for i, length in enumerate(rows.chunks[0]) if length)
        first = next((_first_vector(block.compute()) for block in filled), None)
    if first is None:
        return None
    width, dtype, starts = len(first), floating(first.dtype), np.cumsum([0, *rows.chunks[0]]).tolist()
    stack = partial(_stacked_block, width, dtype, starts)
    return rows.map_blocks(stack, new_axis=1, chunks=(*rows.chunks, (width,)), meta=np.empty((0, 0), dtype))


def _as_objects(part: Any) -> Any:
    """Arrow's lists become arrays this way, and by `astype` far slower lists of Python's floats."""
    return type(part)(part.to_numpy(), part.index, object, part.name)


def _first_vector(rows: Array) -> Array | None:
    vectors = (np.asarray(row) for row in rows if _length(row) > 0)
    return next((each for each in vectors if each.ndim == 1 and each.dtype.kind in "biufc"), None)


def _length(row: Any) -> int:
    return len(row) if isinstance(row, np.ndarray | list | tuple) else -1


def _stacked_block(width: int, dtype: Any, starts: list[int], rows: Array, block_id: Any = None) -> Array:
    return _stacked(rows, width, dtype, starts[block_id[0]])


def _stacked(rows: Array, width: int, dtype: np.dtype[Any], start: int) -> Array:
    """Return vectors as the rows of a matrix. The first has the number `start` in its table."""
    matrix = np.empty((len(rows), width), dtype)
    for i, row in enumerate(rows):
        if (length := _length(row)) < 0:
            raise _bad_vector(start + i, "is null, or no vector")
        if length != width:
            raise _bad_vector(start + i, f"has {length} values, and the first has {width}")
        try:
            np.copyto(matrix[i], row)
        except (TypeError, ValueError):
            raise _bad_vector(start + i, f"has a null, or a value that is no {dtype}") from None
    return matrix


def _bad_vector(row: int, fault: str) -> ValueError:
    return ValueError(f"the vector in row {row} (from 0) {fault}; drop such rows, or fill them in")


def as_index(names: Any) -> Any:
    """Return names as a flat pandas Index, in memory."""
    import pandas as pd  # workers import this package too, and have no use for it

    names = names.compute() if hasattr(names, "compute") else names
    return (
        names.to_flat_index() if isinstance(names, pd.Index) else pd.Index(list(names), tupleize_cols=False)
    )


def is_numbering(index: Any) -> bool:
    """Tell whether names are 0, 1, 2 and so on, as pandas gives to a table that has none."""
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def order(found: Any, wanted: Any, what: str, *, others: bool = False) -> Array | None:
    """Return where the names `wanted` are among those `found` in `what`; None if nothing is to be moved.

    With `others`, it may have more names.

    >>> order(["c", "a", "b"], ["a", "b"], "x", others=True)
    array([1, 2])
    """
    found, wanted = as_index(found), as_index(wanted)
    if found.dtype != wanted.dtype and found.dtype.kind == wanted.dtype.kind == "f":
        found, wanted = found.astype("f4"), wanted.astype("f4")
    if found.equals(wanted) or (is_numbering(found) and is_numbering(wanted)):
        return None
    present, used = wanted.isin(found), found.isin(wanted)
    if not present.any() and len(found) == len(wanted) and (is_numbering(found) or is_numbering(wanted)):
        warn(
            f"{what} has the names {_some(found)} in place of {_some(wanted)}, and is matched by position; "
            "give both the same names, or give a plain array, as from to_numpy()"
        )
        return None
    if not present.all():
        fault = f"lacks {_some(wanted[~present])}"
    elif not others and not used.all():
        fault = f"also has {_some(found[~used])}"
    elif twice := [*found[used & found.duplicated()], *wanted[wanted.duplicated()]]:
        fault = f"cannot be matched, as {twice[0]!r} comes twice"
    else:
        positions: Array = np.flatnonzero(used)[found[used].get_indexer(wanted)]
        return positions
    raise ValueError(
        f"{what} {fault}: tables are matched by name, and the names must be {_some(wanted)}. Rename or "
        "select them or, to match by position, give a plain array, as from to_numpy()"
    )


def _some(index: Any) -> str:
    return f"[{', '.join(map(repr, index[:6].tolist()))}{', …' * (len(index) > 6)}]"


def pack(names: Names, packer: Packer) -> list[Any]:
    """Store names as the coordinates of the axes of a plain array."""
    plain = {axis: np.asarray(index) for axis, index in names.items()}
    return [[axis, packer.add(f"dim_{axis}", [f"dim_{axis}"], values)] for axis, values in plain.items()]


def unpack(state: Mapping[str, Any], unpacker: Unpacker) -> dict[int, Array]:
    """Return the names under "table", which not every file has."""
    return {axis: unpacker.array(values) for axis, values in state.get("table", ())}
