"""Sketching anomalies in the very pass that finds their mean and their fit, which are taken out afterwards.

With the regressors Z and the coefficients C, the anomalies are A = X - Z Cᵀ, and Zᵀ A = 0. For a mean alone,
Z marks the samples that are present. A sum that is linear in A has its term of Z Cᵀ subtracted. Aᴴ A would
cancel that way under a large mean, so each row block is centred by itself, the blocks merge as co-moments,
and only the rest of the fit is subtracted.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array, Axes, double
from daskrp._core.warn import AccuracyWarning, warn
from daskrp.engine.reduction import Output
from daskrp.linalg import tall
from daskrp.linalg.statistics.moments import CoMoment
from daskrp.linalg.tall import Tall, rows_of
from daskrp.operators.array import ChunkedArray
from daskrp.operators.matrix_sketches import LinearSketch, RangeSketch, less_outer
from daskrp.operators.statistics import Statistics

_SPOILT, _DOUBTFUL = 2e-6, 2e-8  # relative errors of the sums


class _Fit(NamedTuple):
    """The tall matrices Z and C, the latter scaled and without the mean."""

    z: Array
    c: Array
    mean: Array  # as coefficients, of the groups alone

    @classmethod
    def of(cls, found: Statistics) -> "_Fit":
        fitted, present = found.preprocessing, found.present[..., None]
        mean = (fitted.mean * fitted.scale)[..., None]
        if fitted.regressors is None:
            return cls(present, np.zeros(()), mean)
        numbers, z = fitted.regressors.matrix()
        c = fitted.coefficients[..., numbers] * fitted.scale[..., None]
        return cls(
            z.reshape(*found.present.shape, -1) * present, c, mean * (numbers < fitted.regressors.groups)
        )

    @property
    def gram(self) -> Array:
        """Zᵀ Z."""
        return rows_of(self.z).T @ rows_of(self.z)


def sketch_anomalies(
    array: ChunkedArray,
    label: str,
    sketch: RangeSketch | LinearSketch,
    outputs: dict[str, Output],
    place: Callable[[Tall, Axes], Tall],
    *,
    precise: bool,
    may_repeat: bool,
) -> tuple[dict[str, Any], float] | None:
    """Return the sums of a sketch and their relative error, or None if they must be found again."""
    assert array.preprocessing
    by_rows, regresses = sketch.needs_whole_rows, array.preprocessing.regressors is not None
    amend = partial(_with_own_mean, sketch) if by_rows else None
    precise = precise or (regresses and not sketch.truncation)  # whose products need only give directions
    sums = array.fit(label, sketch, outputs, precise=precise, centre=by_rows, amend=amend)
    found, total = array.statistics, array.squared_norm
    assert found
    fit, fitted = _Fit.of(found), found.preprocessing
    sides = {fitted.rows: fit.z, fitted.columns: fit.mean + fit.c}
    sums = sketch.subtract_outer(
        sums, *(place(sides[axes], axes) for axes in (sketch.a.rows, sketch.a.columns))
    )
    if regresses and sketch.square:
        sums = _squares_less(fit, sketch, sums, place)
    if not total:  # only the rounding error of the subtractions is left
        return sums | {name: tall.scale(sums[name], 0.0, sums[name].dtype) for name in sketch.outputs}, 0.0

    # Nothing cancels with the mean in a Gram matrix.
    mean = math.sqrt(found.samples * tall.sum_of_squares((fitted.mean * fitted.scale)[..., None]) / total) * (
        sketch.square != "g"
    )
    cycle = (found.explained / total) ** (1 if sketch.square else 0.5)
    noise = 2e-16 * (mean + cycle)
    if noise > _DOUBTFUL and may_repeat:
        return None
    if noise > _SPOILT:
        what, ratio = ("mean", mean) if mean > cycle else ("fit", math.sqrt(found.explained / total))
        warn(
            f"the {what} is {ratio:.1g} times the variation, and taking it out afterwards has spoilt the "
            "result; allow one more pass, or mark fill values such as 1e20 as NaN",
            AccuracyWarning,
        )
    return sums, noise if array.was_precise else noise + 1e-7 * cycle


def _squares_less(
    fit: _Fit, sketch: Any, sums: dict[str, Any], place: Callable[[Tall, Axes], Tall]
) -> dict[str, Any]:
    """Subtract C̄ Zᵀ Z Cᵀ, by which the Gram matrix about the mean exceeds Aᴴ A."""
    left, columns = fit.c.conj() @ fit.gram, sketch.a.columns
    if sketch.square == "g":
        return sums | {"g": sums["g"] - rows_of(left) @ rows_of(fit.c).T}
    return sums | {"w": less_outer(sums["w"], place(left, columns), place(fit.c, columns), sketch.maps["y"])}


def _with_own_mean(
    sketch: RangeSketch | LinearSketch, terms: dict[str, Any], own: Statistics
) -> dict[str, Any]:
    """Put a row block's own mean back into the linear terms, in double, and attach it to the square."""
    mean = own.preprocessing.mean * own.preprocessing.scale
    images = {
        name: omega._apply(mean, (0,) * mean.ndim, double(mean.dtype)) for name, omega in sketch.maps.items()
    }
    for name, image in images.items():
        terms[name] = terms[name] + own.present[..., None] * image
    if sketch.square:
        left, right = (mean, images["y"]) if sketch.square == "w" else (mean.ravel(), mean.ravel())
        terms[sketch.square] = CoMoment(float(own.samples), left, right, terms[sketch.square])
    if sketch.truncation:
        terms["svd"] = replace(terms["svd"], count=own.samples, mean=mean)
    return terms


def rows_less_fit(found: Statistics, b: Array, s: Array) -> tuple[Array, Array]:
    """Given orthogonal rows B of norms s for the data about its mean, return those for its anomalies.

    They diagonalise Bᴴ B - C̄ Zᵀ Z Cᵀ within the span of B, in which a cycle takes only a few directions.
    """
    fit, v = _Fit.of(found), b[s > 0] / s[s > 0, None].astype(b.dtype)
    along = v @ rows_of(fit.c).conj()
    squares, vectors = np.linalg.eigh(np.diag(s[s > 0] ** 2) - along @ fit.gram @ along.conj().T)
    return vectors[:, ::-1].conj().T.astype(b.dtype) @ v, np.sqrt(np.maximum(squares[::-1], 0))


def range_less_fit(found: Statistics, y: Array, w: Array) -> tuple[Array, Array]:
    """Given any Y and W = Xᴴ Y for the data X about its mean, return such a pair for its anomalies."""
    fit = _Fit.of(found)
    along = rows_of(fit.z).T @ rows_of(y)
    return y - fit.z @ np.linalg.lstsq(fit.gram, along)[0], w - fit.c.conj() @ along
