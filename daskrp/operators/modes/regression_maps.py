"""The pass that regresses every cell of an array on the scores of its samples."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from daskrp._core.arrays import Array, Axes, as_matrix, double, floating, pick
from daskrp.engine.passes import Passes
from daskrp.engine.read.tiles import Tile
from daskrp.engine.reduction import Operand, Output, Reduction, Term
from daskrp.engine.source import Samples, Side
from daskrp.linalg.sparse import Block, SparseBlock
from daskrp.linalg.statistics.regression import Regressors
from daskrp.linalg.statistics.regression_maps import CrossSums
from daskrp.operators.array import checked_moments


def regression_maps(samples: Samples, z: Regressors, scores: Array, label: str) -> Array:
    """Return the slopes and correlations (*cells, 2, modes) once `z` is removed, from one pass.

    The `scores` are (*samples, modes), with NaN for the samples that do not count.
    """
    source, rows, columns = samples
    source = replace(source, sides=(Side(columns, scores.itemsize * (4 + z.width + scores.shape[-1])),))
    reduction = Reduction(label, partial(_terms, rows, columns), {"maps": Output(columns)})
    with Passes(source, source.tiles(first=rows)) as passes:
        maps: Array = passes.run(reduction, z=Operand(z, rows), scores=Operand(scores, rows))["maps"]
    return maps


def _terms(
    rows: Axes, columns: Axes, block: Block, where: Tile, z: Regressors, scores: Array
) -> dict[str, Term]:
    a, m = as_matrix(block, rows, columns), math.prod(scores.shape[:-1])
    z, scores = Regressors(z.values.reshape(m, -1), z.groups), scores.reshape(m, -1)
    if not len(used := np.flatnonzero(~np.isnan(scores[:, 0]))):
        return {}
    if len(used) < m:
        a = SparseBlock(a.matrix[used], (len(used), a.shape[1])) if isinstance(a, SparseBlock) else a[used]
    found, _ = checked_moments(a, double(a.dtype), block, where)
    cells, eps = pick(where.extent, columns), float(np.finfo(floating(where.dtype)).eps)
    return {"maps": CrossSums.of(a, found, z[used], scores[used], cells, eps)}
