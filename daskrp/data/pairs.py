"""Labels for a table with a value for each pair of samples."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from daskrp.data.view import View


def label_pairs(table: Any, a: View, b: View, name: str) -> Any:
    """Label `table` with all axes but the last of a, then of b. A name of b that a has gains "_other"."""
    if a.labels.dims is None and b.labels.dims is None:
        return table
    import xarray as xr  # workers import this package too, and have no use for xarray

    left, right = (_samples(xr, view) for view in (a, b))
    mine, theirs = ([*side.dims, *side.coords] for side in (left, right))
    renamed: dict[Hashable, Hashable] = {}
    for old in dict.fromkeys(key for key in theirs if key in mine):
        new = f"{old}_other"
        while new in (*mine, *theirs, *renamed.values()):
            new += "_other"
        renamed[old] = new
    right = right.rename(renamed)
    labelled = xr.DataArray(table, dims=(*left.dims, *right.dims))
    return labelled.assign_coords(left.coords).assign_coords(right.coords).rename(name)


def _samples(xr: Any, view: View) -> Any:
    """Return a DataArray with the labels of the samples, and no data to speak of."""
    blank = np.broadcast_to(False, view.array.shape[:-1])
    return xr.DataArray(view.labels.attach(blank, range(blank.ndim), None))
