"""Least squares and ridge regression on a tall matrix, in one read or two."""

import math
from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import floating
from daskrp.engine.distributed import computed
from daskrp.engine.source import Samples, Source
from daskrp.labels import Labels, View
from daskrp.labels.labels import Dims
from daskrp.labels.pairs import label_product, same_samples
from daskrp.operators.system import System
from daskrp.results import Layout, Report
from daskrp.results.lstsq import LstsqResult
from daskrp.routes.lstsq import solve
from daskrp.routes.request import Options


def lstsq(
    a: Any,
    b: Any,
    ridge: float = 0.0,
    passes: int | None = None,
    *,
    sample_dims: Dims = None,
    memory: int | str | None = None,
) -> LstsqResult:
    """Return the x that minimises ‖a x - b‖² + ridge ‖x‖², and the shortest if there are many.

    It is as accurate as LAPACK, and takes one read where the normal equations are, and otherwise two.
    No intercept is added.

    Parameters
    ----------
    a : NumPy, Dask, xarray or sparse array, or a table
        Any number of rows, and up to some thousands of columns, chunked in any way.
    b : the same kinds
        A vector, or several right-hand sides along any further axes. If both have labels, its rows are
        matched to those of a by label.
    ridge : float
        The penalty, as scikit-learn's `alpha`.
    passes : int, optional
        A hard limit on the reads. With 1, the slower QR factorisation takes the place of a second read.
    sample_dims : name, number or a sequence of them, optional
        The axes of a that are rows. By default those whose names b shares, or else the first.
    memory : int or str, optional
        As for `svd`.

    Returns
    -------
    LstsqResult
        It has `x`, `residual`, `rank` and `passes`.

    Warns
    -----
    AccuracyWarning
        If `passes` is 1, QR would be too slow or too large, and the normal equations lose digits.

    Examples
    --------
    >>> import daskrp as rp
    >>> fit = rp.lstsq([[1, 0], [1, 1], [1, 2]], [1, 2, 4])
    >>> fit.x.round(3), round(float(fit.residual), 3), fit.rank, fit.passes
    (array([0.833, 1.5  ]), 0.408, 2, 1)
    """
    if not 0 <= checks.real("ridge", ridge) < math.inf:
        raise ValueError(f"ridge must be finite and at least 0, not {ridge}")
    options = Options.of(passes, 0, memory)
    first, second = (View(Source.of(view.array).array, view.labels) for view in map(View.of, (a, b)))
    variables = same_samples(first, second, sample_dims)  # which needs the chunk sizes that `Source` finds
    left, right = (Samples(Source.of(view.array, view.labels.names), *axes) for view, *axes in variables)

    system, rounding = System(left, right), float(np.finfo(floating(left.source.dtype)).eps)
    found, reads, plan = solve(system, float(ridge), rounding, options)

    x = found.x.astype(system.dtype).reshape(left.shape + right.shape)
    residual = found.residual.astype(np.finfo(system.dtype).dtype).reshape(right.shape)
    named = label_product(x, variables[0].view.labels, left.columns, variables[1].view.labels, right.columns)
    layout = Layout(Labels() if named is x else Labels.of(computed(named)), None)
    report = Report(found.error, False, reads, found.accurate, options.seed, plan)
    return LstsqResult(x, residual, found.rank, layout, report)
