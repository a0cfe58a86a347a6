"""The factor matrices of tensor maps, made a page at a time and kept in a small cache."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from daskrp._core.arrays import STRIP, Array, spans
from daskrp.maps.entries import INDEPENDENT_KINDS, Table

KINDS = ("spherical", *INDEPENDENT_KINDS)

_PAGE = 2**16  # entries
_PAGES = 96  # in the cache, which so holds 50 MB at most
_ENDLESS = 2**31  # rows; a stream passes along such a factor once, and needs only its latest pages


def factor_rows(table: Table, index: Array) -> Array:
    """Return the float64 rows `index`, in any order, of a factor whose kind may be spherical."""
    if table.kind == "spherical":
        gaussian = replace(table, kind="gaussian")
        scaled = factor_rows(gaussian, index)
        scaled /= _root_mean_squares(gaussian)
        return scaled
    page, within = np.divmod(index, _page_rows(table))
    if len(numbers := np.unique(page).tolist()) == 1:
        return _page(table, numbers[0]).take(within, axis=0)
    rows = np.empty((len(index), table.width))
    for number in numbers:
        chosen = np.flatnonzero(page == number)
        rows[chosen] = _page(table, number).take(within[chosen], axis=0)
    return rows


def stays_cached(table: Table) -> bool:
    """Tell whether the cache holds all of a factor, with room to spare for the others."""
    return table.length <= _page_rows(table) * _PAGES * 2 // 3


def factor_times_core(table: Table, core: Array) -> Array:
    """Return Σᵢ A[i, j] core[a, i, b] for a factor A, with the axes (j, a, b)."""
    total = np.zeros((table.width, core.shape[0], core.shape[2]), core.dtype)
    for span in spans(table.length, STRIP // table.width):
        total += np.tensordot(factor_rows(table, np.arange(span.start, span.stop)), core[:, span], (0, 1))
    return total


def _page_rows(table: Table) -> int:
    return max(1, _PAGE // table.width)


def _page(table: Table, number: int) -> Array:
    return (_recent_page if table.length >= _ENDLESS else _cached_page)(table, number)


def _new_page(table: Table, number: int) -> Array:
    start = number * _page_rows(table)
    index = np.arange(start, min(start + _page_rows(table), table.length))
    return table.rows(index).astype(np.float64, copy=False)


_cached_page, _recent_page = lru_cache(maxsize=_PAGES)(_new_page), lru_cache(maxsize=8)(_new_page)


@lru_cache(maxsize=256)
def _root_mean_squares(table: Table) -> Array:
    """A spherical column is a Gaussian one divided by this, which gives it the length √n."""
    squares = np.zeros(table.width)
    for number in range(-(-table.length // _page_rows(table))):
        squares += np.square(_page(table, number)).sum(axis=0)
    return np.sqrt(squares / table.length)
