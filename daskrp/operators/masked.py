"""A projection that leaves out missing cells, which must be the same in every sample."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array, Axes, as_matrix, first_true, floating, name_index, pick
from daskrp.engine.read.values import Place
from daskrp.engine.samplewise import Samplewise, Terms
from daskrp.engine.source import Source
from daskrp.linalg.products import times
from daskrp.linalg.sparse import Block
from daskrp.maps import RandomMap
from daskrp.maps.entries import split_mix
from daskrp.maps.folding import Box
from daskrp.operators.projection import checked_product


def project(source: Source, rows: Axes, columns: Axes, omega: RandomMap) -> Any:
    """Return the array times the map with 0 for NaN, which must be in the same cells of every sample."""
    terms = Terms(partial(projected, omega, rows, columns), rows, columns, omega.k + 2, omega)
    finish = partial(without_marks, math.prod(omega.shape))
    return Samplewise("project", terms, finish, omega.k, floating(source.dtype), same_mask).apply(source)


def projected(omega: RandomMap, rows: Axes, columns: Axes, block: Block, place: Place) -> Array:
    """Beside the product, return how many cells of each sample are missing, and a hash of which."""
    marks = np.zeros((math.prod(pick(block.shape, rows)), 2))
    if isinstance(block, np.ndarray) and block.dtype.kind in "fc" and (gaps := np.isnan(block)).any():
        block, gaps = np.where(gaps, 0, block), as_matrix(gaps, rows, columns)
        box = Box(omega.shape, pick(place.offset, columns), pick(block.shape, columns))
        used = np.flatnonzero(gaps.any(axis=0))
        weights = np.stack([np.ones(len(used)), _hash(box.flat(slice(0, box.size))[used])], axis=1)
        same = np.count_nonzero(gaps) == len(gaps) * len(used)
        marks[:] = weights.sum(axis=0) if same else times(gaps[:, used], weights, marks.dtype)
    product = checked_product(omega, rows, columns, block, place)
    return np.concatenate([product, marks.reshape(*product.shape[:-1], 2)], axis=-1)


def _hash(index: Array) -> Array:
    """A hash of 22 bits, so that sums are exact in any order."""
    return (split_mix(0, index) >> 42).astype(float)


class Mask(NamedTuple):
    """The cells that a sample lacks, by their number and their hash."""

    sample: str
    cells: float
    hash: float


def without_marks(cells: int, total: Array, place: Place) -> tuple[Array, list[Mask]]:
    """Return the projection in the sums of `projected`, and the first two masks among its samples."""
    marks = total[..., -2:].real
    present = marks[..., 0] < cells
    moved = present & np.any(marks != marks[present][0], axis=-1) if present.any() else present
    masks = [Mask(_first(found, place), *marks[found][0]) for found in (present, moved) if found.any()]
    return np.where(present[..., None], total[..., :-2], np.nan), masks


def same_mask(*blocks: list[Mask]) -> list[Mask]:
    """Return the one mask of these row blocks, or none if all their values are missing."""
    masks = [mask for block in blocks for mask in block]
    for mask in masks:
        if mask[1:] != (first := masks[0])[1:]:
            raise ValueError(
                f"the missing values (NaN) move between samples: sample {mask.sample} lacks {mask.cells:.0f} "
                f"cells, and not the same {first.cells:.0f} as sample {first.sample}. Fill the gaps first "
                '(fillna), or use pca with missing="drop", missing="mean" or missing="fit"'
            )
    return masks[:1]


def _first(found: Array, place: Place) -> str:
    return name_index(first_true(found, place.offset), place.names)
