"""Which samples and cells of a stream have values, and which are missing.

Each side has a sum with two counts for every index: how often it came with values, and how often without.
A fixed mask is one under which no index has both.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from daskrp.engine.statistics import Statistics
from daskrp.engine.values import name_index
from daskrp.linalg.products import Array, Offset
from daskrp.sketches.state import Sum

SIDES = {"samples": slice(0, 1), "cells": slice(1, None)}  # the axes of each


def counts(present: Array) -> Array:
    return np.stack([present, ~present], axis=-1).astype(float)


def of_block(
    known: Mapping[str, Sum],
    start: Offset,
    length: int,
    found: Statistics,
    names: tuple[str, ...] | None,
    whole: bool,
) -> dict[str, Array]:
    """Return the counts of `length` samples at `start`, `whole` or not, unless they clash with `known`."""
    kept = found.cells.kept
    new = {
        "samples": counts(np.ones(length, bool) if found.present is None else found.present),
        "cells": counts(kept),
    }
    old = {
        side: known[side].part(start[SIDES[side]], new[side].shape[:-1]) for side in SIDES if side in known
    }
    if (
        not found.samples
    ):  # a part of a sample that has no value is taken for land, unless that is known to be wrong
        del new["cells" if whole or ("cells" in old and old["cells"][..., 0].any()) else "samples"]
    for side in new.keys() & old.keys():
        _refuse(side, [(start[SIDES[side]], old[side] + new[side])], names)
    return new


def check_merge(mine: Mapping[str, Sum], theirs: Mapping[str, Sum], names: tuple[str, ...] | None) -> None:
    for side in SIDES.keys() & mine.keys() & theirs.keys():
        pages = mine[side].common_pages(theirs[side])
        _refuse(side, (((first, *[0] * (a.ndim - 2)), a + b) for first, a, b in pages), names)


def _refuse(side: str, boxes: Iterable[tuple[Offset, Array]], names: tuple[str, ...] | None) -> None:
    clashes = [np.argwhere(np.all(both > 0, axis=-1)) + corner for corner, both in boxes]
    if number := sum(map(len, clashes)):
        index = name_index(tuple(np.concatenate(clashes)[0].tolist()), names and names[SIDES[side]])
        raise ValueError(
            f"the missing values (NaN) move: {number} of the {side} have values in one block and none in "
            f"another, the first at index {index}. Fill the gaps first (fillna)"
        )
