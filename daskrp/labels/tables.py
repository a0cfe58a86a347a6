"""The DataFrames and Series of pandas and Dask: their values, and matching their names."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from daskrp._core.arrays import Array
from daskrp._core.warn import warn
from daskrp.storage import Packer, Unpacker

Names: TypeAlias = Mapping[int, Any]  # an Index or an array, by axis


def is_table(x: Any) -> bool:
    return hasattr(type(x), "iloc") or hasattr(type(x), "to_dask_array")


def names_of(x: Any) -> Names:
    return {0: x.index, 1: x.columns} if x.ndim == 2 else {0: x.index}


def take_apart(x: Any) -> tuple[Any, Names]:
    """Return the values of a table and its names. Those of a Dask DataFrame's rows stay lazy."""
    if x.ndim == 1 and hasattr(type(x), "compute"):
        x = x.compute()
    declared = [x.dtype] if x.ndim == 1 else x.dtypes
    dtypes = [dtype.categories.dtype if hasattr(dtype, "categories") else dtype for dtype in declared]
    lazy, names = hasattr(type(x), "compute"), names_of(x)
    if others := [at for at, dtype in enumerate(dtypes) if dtype.kind not in "biufc"]:
        what = f"the columns {_some(x.columns[others])} hold" if x.ndim == 2 else "the Series holds"
        raise TypeError(
            f"expected a table of numbers, but {what} the dtype {dtypes[others[0]]}; "
            "leave that out, or convert it first, as in x.astype(float)"
        )
    if lazy:
        plain = all(isinstance(dtype, np.dtype) for dtype in dtypes)
        return x.astype(np.result_type(*dtypes) if plain else float).to_dask_array(lengths=True), names
    values = x.to_numpy()  # of objects, if there are nullable columns
    return x.to_numpy(float, na_value=np.nan) if values.dtype == object else values, names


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
