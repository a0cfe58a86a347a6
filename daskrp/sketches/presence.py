"""Which samples and cells of a stream have values, and which are missing.

Each side has a sum with two counts for every index: how often it came with values, and how often without.
A fixed mask is one under which no index has both. A part of some samples that has no value at all may be
land or missing samples, so it is kept as a *blank*, and judged at the end.
"""

import json
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np

from daskrp._core.arrays import Array, Offset, box, first_true, name_index
from daskrp.operators.statistics import Statistics
from daskrp.sketches.sums import Sum

Names: TypeAlias = tuple[str, ...] | None

SIDES = {"samples": slice(0, 1), "cells": slice(1, None)}  # the axes of each
_BLANK = "blank "  # then the offset and the shape of the cells; its sum counts along the samples


def is_count(name: str) -> bool:
    """Tell whether the sum `name` belongs here, and so does not scale with the array."""
    return name in SIDES or name.startswith(_BLANK)


def counts(present: Array) -> Array:
    return np.stack([present, ~present], axis=-1).astype(float)


def of_block(
    known: Mapping[str, Sum], start: Offset, length: int, found: Statistics, names: Names, whole: bool
) -> dict[str, Array]:
    """Return the counts of `length` samples at `start`, `whole` or not, unless they clash with `known`."""
    kept, present = found.preprocessing.kept, found.present
    new = {"samples": counts(present), "cells": counts(kept)}
    old = {
        side: known[side].part(start[SIDES[side]], new[side].shape[:-1]) for side in SIDES if side in known
    }
    if not found.samples and not whole:
        if len(old) == 2:
            _refuse_blank(old["samples"][:, 0] > 0, old["cells"][..., 0] > 0, start, names)
        return {_BLANK + json.dumps([start[1:], kept.shape]): np.ones((length, 1))}
    if not found.samples:
        del new["cells"]
    for side in new.keys() & old.keys():
        _refuse(side, [(start[SIDES[side]], old[side] + new[side])], names)
    return new


def check_merge(mine: Mapping[str, Sum], theirs: Mapping[str, Sum], names: Names) -> None:
    for side in SIDES.keys() & mine.keys() & theirs.keys():
        pages = mine[side].common_pages(theirs[side])
        _refuse(side, (((first, *[0] * (a.ndim - 2)), a + b) for first, a, b in pages), names)


def settle(
    sums: Mapping[str, Array], shape: tuple[int, ...], masks: bool, names: Names
) -> tuple[Array, Array, Array]:
    """Return which samples have values, which came at all, and which cells have values."""
    if "samples" not in sums or (masks and "cells" not in sums):
        raise ValueError("all values so far are missing; give the sketch some that are not")
    present, came = sums["samples"][:, 0] > 0, sums["samples"].sum(axis=1) > 0
    kept = sums["cells"][..., 0] > 0 if masks else np.ones(shape[1:], bool)
    for name, blank in sums.items():
        if name.startswith(_BLANK):
            offset, extent = json.loads(name.removeprefix(_BLANK))
            _refuse_blank(present & (blank[:, 0] > 0), kept[box(offset, extent)], (0, *offset), names)
            came |= blank[:, 0] > 0
    return present, came, kept


def _refuse_blank(samples: Array, cells: Array, corner: Offset, names: Names) -> None:
    """Raise if a blank at `corner` covers both `samples` and `cells` that have values elsewhere."""
    if number := int(samples.sum()) * int(cells.sum()):
        first = first_true(samples, corner[:1]) + first_true(cells, corner[1:])
        raise _moves(f"{number} gaps lie in a block with no values", first, names)


def _refuse(side: str, boxes: Iterable[tuple[Offset, Array]], names: Names) -> None:
    clashes = [np.argwhere(np.all(both > 0, axis=-1)) + corner for corner, both in boxes]
    if number := sum(map(len, clashes)):
        how = f"{number} of the {side} have values in one block and none in another"
        raise _moves(how, tuple(np.concatenate(clashes)[0].tolist()), names and names[SIDES[side]])


def _moves(how: str, first: Offset, names: Names) -> ValueError:
    return ValueError(
        f"the missing values (NaN) move: {how}, the first at index {name_index(first, names)}. "
        "Fill the gaps before sketching (fillna)"
    )
