"""An array times a random map: lazy for a Dask array, and computed at once for any other."""

from functools import partial
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Axes, double, floating, pick, squared_norm
from daskrp.engine.read.values import SUSPECT, Place, refuse_bad_values
from daskrp.engine.samplewise import Terms
from daskrp.engine.source import Source
from daskrp.linalg.sparse import Block
from daskrp.maps import RandomMap


def contract(source: Source, rows: Axes, columns: Axes, omega: RandomMap) -> Any:
    """Return the array times the map over the axes `columns`, of shape (*rows, k)."""
    terms = Terms(partial(checked_product, omega, rows, columns), rows, columns, omega.k, omega)
    return terms.sum(source, "project", floating(source.dtype))


def contract_tall(x: Any, omega: RandomMap) -> Array:
    """Return xᵀ Ω for a tall matrix x, wherever it lives, in double precision."""
    rows = tuple(range(x.ndim - 1))
    if not isinstance(x, np.ndarray):
        return np.asarray(contract(Source(x.astype(double(x.dtype))), (len(rows),), rows, omega))
    return omega._apply(np.moveaxis(x, -1, 0), (0,) * len(rows), double(x.dtype))


def checked_product(omega: RandomMap, rows: Axes, columns: Axes, block: Block, place: Place) -> Array:
    """Project a block. Bad values spread to its small result, so only that needs looking at."""
    apply = partial(omega._apply, block.transpose(rows + columns), pick(place.offset, columns))
    with np.errstate(invalid="ignore", over="ignore"):
        term = apply()
    if is_tame(term):
        return term
    refuse_bad_values(block, place)
    return apply(double(block.dtype))  # the values are merely large


def is_tame(product: Array) -> bool:
    """Tell whether a product shows no trace of NaN, an infinity or a fill value. A huge one fails too."""
    with np.errstate(invalid="ignore", over="ignore"):
        return squared_norm(product) < SUSPECT**2
