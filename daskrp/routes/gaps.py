"""The PCA of an array with gaps: fill them from the modes, find the modes of that, and again.

This is DINEOF (Beckers and Rixen), with the ridge of Josse and Husson's regularised iterative PCA. But a
step takes no SVD of the filled matrix F. It solves each sample's scores on the cells that it has, and makes
one step of subspace iteration on F, so it is one read. The mean and the fit are found anew from F as well.

A cell with long gaps would hardly move in such a step, since its gaps hold the old modes. So its mean and its
leading modes come from least squares on the samples that it has, as in alternating least squares.

The first steps also hide some values, in the shape of other samples' gaps, since single values would be far
easier to fill than real gaps (Beckers, Barth and Alvera-Azcárate). The last steps use all of them.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from daskrp._core.arrays import STRIP, Array, adjoint, floating, spans, squared_norm
from daskrp.engine.passes import Passes
from daskrp.engine.plan import Plan
from daskrp.engine.source import Samples
from daskrp.linalg import accuracy, tall
from daskrp.linalg.statistics.gaps import Ridge
from daskrp.linalg.statistics.regression import Normal, Regressors
from daskrp.linalg.tall import rows_of
from daskrp.maps import DenseMap, derive_seed
from daskrp.maps.entries import split_mix
from daskrp.operators.array import ChunkedArray
from daskrp.operators.modes.gaps import Filled, HeldOut, Model, leading
from daskrp.operators.preprocessing import Preprocessing
from daskrp.operators.statistics import Statistics
from daskrp.results import Report
from daskrp.results.factors import mark_missing
from daskrp.routes.gaps_costs import EXTRA, choose_route
from daskrp.routes.request import Options
from daskrp.routes.svd import Solution

_NOISE = 0.5  # σ² over the mean variance of the `EXTRA` modes; half or twice this fills about as well
_DAMPING = 0.003  # the least ridge on a cell's step, which keeps one with few values from fitting their noise
_LENDERS = 48  # samples whose gaps are copied, one for each bit of a sum in double precision
_BORROWERS = 0.2  # the share of the samples that get such a copy


def pca_with_gaps(
    title: str, x: Samples, asked: Preprocessing, rank: int, options: Options
) -> tuple[Solution, Ridge, Array]:
    """Return the modes, the ridge that gives their scores, and each cell's sums over the values held out."""
    route = choose_route(x, asked.regressors, rank, options)
    source, (whole_samples, steps) = replace(x.source, sides=route.memory.sides), route.settings
    plan = Plan._of(title, source, route, route.passes)
    with Passes(source, route.tiles, plan) as passes:
        array = ChunkedArray(passes, asked)
        array.fit()
        found = array.statistics
        assert found
        z = asked.regressors or Regressors(np.zeros((*found.present.shape, 1)), 1)
        f, model = Filled(passes, z, whole_samples), _random_start(found, rank, options.seed)

        # The start fills with zeros, and brings the gaps of some samples, for others to borrow.
        lenders, borrowers = _draw(found, options.seed)
        sums = f.products(model, lend=lenders)
        iteration = _Iteration(found, z, rank, source.dtype)
        model, _ = iteration.step(model, sums)

        held = HeldOut(borrowers, sums["lent"].astype(np.int64)) if lenders.any() else None
        errors = np.zeros((*x.shape, 3))
        for left in reversed(range(steps)):
            sums = f.products(model, held)
            model, converged = iteration.step(model, sums)
            if held:
                errors = sums["held"]
                if converged or left <= max(1, steps // 4):
                    held = None
            elif converged:
                break
        sums = f.scores(model := model._replace(w=model.w[..., :rank]))

    # The misfit in the gaps is taken to be like that beside them.
    values = math.prod(source.shape) - found.gaps.sum(dtype=float)
    rest = max(0.0, float(sums["misfit"].sum() * found.samples * found.preprocessing.kept.sum() / values))
    u, s, model = _principal_axes(model, sums["scores"], found.present)
    total, dtype = squared_norm(s) + rest, floating(source.dtype)
    if s[0] > np.finfo(dtype).max:
        raise ValueError(f"the singular values are too large for {source.dtype}; use x.astype(float)")
    w = model.w.astype(dtype)
    tall.settle_peaks(w)
    report = Report(
        accuracy.relative(rest, total), bool(lenders.any()), passes.count, converged, options.seed, plan
    )
    u, w = mark_missing(u.astype(dtype), found.present), mark_missing(w, found.preprocessing.kept)
    found = found._replace(preprocessing=model.preprocessing)
    return Solution(u, s.astype(np.finfo(dtype).dtype), w, report, total, found), model.ridge, errors


def _random_start(found: Statistics, rank: int, seed: int) -> Model:
    kept = found.preprocessing.kept
    room, what = min((found.samples, "samples"), (int(kept.sum()), "cells"))
    if rank > room:
        raise ValueError(f"rank {rank} is more than the {room} {what} that are not missing; lower it")
    omega = DenseMap(kept.size, min(rank + EXTRA, room), seed=derive_seed(seed, "range"), entries="gaussian")
    return Model(
        found.preprocessing, omega.matrix().reshape(*kept.shape, -1), Ridge.of(np.zeros(0), 0, float)
    )


def _draw(found: Statistics, seed: int) -> tuple[Array, Array]:
    """Return a bit for each of some samples with gaps, and one of those bits for each of some others.

    Those are from the more complete half, so that with two samples' gaps they are not far emptier than most.
    """
    gaps, present = found.gaps.ravel() - np.count_nonzero(~found.preprocessing.kept), found.present.ravel()
    order = np.argsort(split_mix(derive_seed(seed, "held out"), np.arange(len(gaps))))
    order = order[present[order]]
    lenders = order[gaps[order] > 0][:_LENDERS]
    borrowers = order[gaps[order] <= np.median(gaps[order])][::-1][: math.ceil(_BORROWERS * len(order))]
    bits = np.zeros((2, len(gaps)), np.int64)
    bits[0, lenders] = 1 << np.arange(len(lenders))
    bits[1, borrowers] = np.resize(bits[0, lenders], len(borrowers))
    return bits[0].reshape(found.present.shape), bits[1].reshape(found.present.shape)


class _Iteration:
    """From a model and the products of its F to a better one. Its matrices have rows for the cells kept."""

    def __init__(self, found: Statistics, z: Regressors, rank: int, dtype: Any) -> None:
        self._present, self._samples = found.present.reshape(-1, 1), found.samples
        self._z, self._rank, self._dtype = z, rank, floating(dtype)
        self._normal = Normal.of(z.gram(self._present).finish(), z.groups, z.columns.shape[1])

    def step(self, model: Model, sums: dict[str, Any]) -> tuple[Model, bool]:
        """Return the next model, and whether it is as good as the same."""
        fitted, k, root = model.preprocessing, model.ridge.rank, math.sqrt(self._samples)
        w, y = model.w[..., :k][fitted.kept], rows_of(sums["y"])
        fy, fz, xx = (sums.pop(name)[fitted.kept] for name in ("fy", "fz", "xx"))
        x = leading(y, k) * self._present

        # Take the fit out of Y = F w̄ and out of F.
        fit_of_y, fit = self._fit(self._z.sums(y).finish()), self._fit(fz)
        y = (y - self._z.times(fit_of_y).reshape(y.shape)) * self._present
        fy -= fz @ adjoint(fit_of_y)

        # The model has F = Y wᵀ. What F has beyond that is the step: along a constant, and along Y = Q T⁻¹.
        q, t = _basis(y[:, :k])
        fit_step = fit - w @ fit_of_y[:k]
        step = np.column_stack(
            [root * fit_step @ self._mean_regressors, fy[:, :k] @ t.conj() - w @ (y[:, :k].T @ q.conj())]
        )
        moved = squared_norm(step[:, 1:]) + squared_norm(fit_step) * self._samples / self._z.groups

        # Its leading part goes on as far as the cell's own samples ask.
        basis = np.column_stack([self._present / root, q])[:, : x.shape[1]]
        xx[:, 0] -= len(x) - self._samples  # those that are missing everywhere are no gaps
        more = _further(step[:, : x.shape[1]], xx, np.linalg.lstsq(x, basis)[0], model.ridge)
        fit[:, : self._z.groups] += more[:, :1] / root
        fy += more[:, 1:] @ (basis[:, 1:].T @ y.conj())

        # The new patterns are the right singular vectors of F within the range of Y.
        vectors, s, _ = np.linalg.svd(fy @ _basis(y)[1].conj(), full_matrices=False)
        squares, beyond = np.split(s**2, [self._rank])
        noise = _NOISE * beyond.sum() / max(len(beyond), 1)
        rounding = (10 * accuracy.resolution(self._dtype) * s[0]) ** 2
        model = Model(
            _refitted(fitted, _spread(fit, fitted.kept), self._mean_regressors),
            _spread(vectors, fitted.kept),
            Ridge.of(squares, noise + rounding, self._dtype),
        )
        return model, bool(moved + squared_norm(more) <= 1e-3 * noise + rounding)

    def _fit(self, sums: Array) -> Array:
        return self._normal.solve(sums, np.zeros(len(sums)))[0]

    @property
    def _mean_regressors(self) -> Array:
        counts, means = self._normal.counts[0], self._normal.means[0]
        return np.asarray(np.r_[counts, means @ counts] / counts.sum())


def _further(step: Array, xx: Array, t: Array, ridge: Ridge) -> Array:
    """Return what least squares adds to each cell's `step` along the orthonormal X T, given its gaps' Xᴴ X.

    These are the equations of a sample's scores, with cells and samples swapped.
    """
    size, more = len(t), np.empty_like(step)
    shares = np.r_[0, ridge.matrix.diagonal()[: size - 1]].clip(min=_DAMPING)
    damping, (first, second) = Ridge(np.diag(shares), np.zeros(size)), np.triu_indices(size)
    for cells in spans(len(step), STRIP // 4 // size**2):
        h = np.empty((cells.stop - cells.start, size, size), xx.dtype)
        h[:, second, first], h[:, first, second] = xx[cells].conj(), xx[cells]
        more[cells] = damping.scores(step[cells], adjoint(t) @ h @ t) - step[cells]
    return more


def _basis(y: Array) -> tuple[Array, Array]:
    """Return an orthonormal Q = Y T, and T. For what is only rounding, they have zeros."""
    _, s, vh = np.linalg.svd(y, full_matrices=False)
    t = adjoint(vh) * np.divide(1, s, out=np.zeros_like(s), where=s > 1e-10 * s.max(initial=0))
    return y @ t, t


def _spread(rows: Array, kept: Array) -> Array:
    whole = np.zeros((*kept.shape, rows.shape[1]), rows.dtype)
    whole[kept] = rows
    return whole


def _refitted(fitted: Preprocessing, change: Array, mean_regressors: Array) -> Preprocessing:
    """Add a fit of the anomalies to that of the data. The coefficients stay about the mean."""
    scale = fitted.scale[..., None]
    change = np.divide(change, scale, out=np.zeros_like(change), where=scale > 0)
    if fitted.regressors is None:
        return replace(fitted, mean=fitted.mean + change[..., 0])
    coefficients = fitted.coefficients + change
    shift = coefficients @ mean_regressors
    coefficients[..., : fitted.regressors.groups] -= shift[..., None]
    return replace(fitted, mean=fitted.mean + shift, coefficients=coefficients)


def _principal_axes(model: Model, scores: Array, present: Array) -> tuple[Array, Array, Model]:
    """Return u, s and the model for scores that are centred and uncorrelated. This changes no fill."""
    fitted, shift = model.preprocessing, scores[present].mean(axis=0)
    u, s, vh = np.linalg.svd(scores[present] - shift, full_matrices=False)
    phases = tall.phases(model.w @ vh.T)
    turn = adjoint(vh) * phases.conj()
    offset = np.divide(model.w @ shift, fitted.scale, out=np.zeros_like(fitted.mean), where=fitted.scale > 0)
    model = Model(
        replace(fitted, mean=fitted.mean + offset), model.w @ turn.conj(), model.ridge.moved(shift, turn)
    )
    return _spread(u * phases.conj(), present), s, model
