"""Passes over the anomalies of an array whose gaps are filled from some modes, in double precision."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import STRIP, Array, as_matrix, double, pick, spans
from daskrp.engine.passes import Passes
from daskrp.engine.read.tiles import Tile
from daskrp.engine.reduction import Operand, Output, Reduction
from daskrp.linalg.products import times
from daskrp.linalg.sparse import Block, dense
from daskrp.linalg.statistics.gaps import Ridge, gap_grams
from daskrp.linalg.statistics.regression import Regressors
from daskrp.linalg.tall import rows_of
from daskrp.operators.preprocessing import Preprocessing

LEADING = 8  # modes for which each cell gets its own normal equations, whose size is the square of this


def leading(y: Array, rank: int) -> Array:
    """Return a constant and the first columns of Y."""
    return np.column_stack([np.ones(len(y)), y[:, : min(rank, LEADING)]])


class Model(NamedTuple):
    """The anomalies are about scores wᵀ. Columns of `w` beyond the ridge's rank fill no gaps."""

    preprocessing: Preprocessing
    w: Array
    ridge: Ridge


class HeldOut(NamedTuple):
    """A value is hidden if the bits of its sample and of its cell have one in common."""

    samples: Array
    cells: Array


@dataclass(frozen=True)
class Filled:
    """The matrix F: the anomalies where there are values, and what a model makes of the gaps.

    `z` are the regressors of its fit. If the tiles cut the samples, the scores take a pass of their own.
    """

    passes: Passes
    z: Regressors
    whole_samples: bool

    def scores(self, model: Model, **marks: Operand) -> dict[str, Any]:
        """Return each sample's `scores`, its squared `misfit` where it has values, and `y` = F w̄."""
        rows = model.preprocessing.rows
        if self.whole_samples:
            return self._run("scores", _scores, model, dict.fromkeys(_SOLVED, Output(rows)), marks)
        sums = self._run(
            "scores", _equations, model, dict.fromkeys(("b", "h", "squares"), Output(rows)), marks
        )
        return _solved(model.ridge, **sums)

    def products(
        self, model: Model, held: HeldOut | None = None, lend: Array | None = None
    ) -> dict[str, Any]:
        """Return `y` = F w̄ and, for each cell, `fy` = Fᵀ ȳ, `fz` = Fᵀ Z and `xx`.

        That is the upper triangle of Xᴴ X over the cell's gaps, for the `leading` columns X. If values are
        `held` out, `held` has three sums over them: of 1, of their squares, and of the squared errors of
        their fills. With a bit for some samples to `lend`, `lent` has the bits of the cell's gaps in those.
        """
        rows, columns = model.preprocessing.rows, model.preprocessing.columns
        marks = (
            {"samples": Operand(held.samples, rows), "cells": Operand(held.cells, columns)} if held else {}
        )
        if not self.whole_samples:
            found = self.scores(model, **marks)
            marks |= {name: Operand(found[name], rows) for name in ("scores", "y")}
        marks |= {} if lend is None else {"lend": Operand(lend, rows)}
        outputs = dict.fromkeys(("fy", "fz", "xx", "held", "lent"), Output(columns)) | {"y": Output(rows)}
        sums = self._run("fill", _products, model, outputs, marks)
        return sums if self.whole_samples else sums | {"y": found["y"]}

    def _run(
        self, label: str, kernel: Any, model: Model, outputs: dict[str, Output], marks: dict[str, Operand]
    ) -> dict[str, Any]:
        fitted = model.preprocessing
        return self.passes.run(
            Reduction(label, partial(_terms, kernel, model.ridge), outputs),
            fitted=Operand(fitted, fitted.columns),
            w=Operand(model.w, fitted.columns),
            z=Operand(self.z, fitted.rows),
            **marks,
        )


_SOLVED = ("scores", "misfit", "y")
_BY_SAMPLE = (*_SOLVED, "b", "h", "squares")


class _Block(NamedTuple):
    """A tile as a matrix of anomalies `a`, with zeros in its `gaps`. Those include the values held out."""

    a: Array
    gaps: Array
    w: Array
    ridge: Ridge
    z: Regressors
    held: tuple[Array, Array, Array] | None  # their rows, columns and values


def _terms(
    kernel: Any,
    ridge: Ridge,
    block: Block,
    where: Tile,
    fitted: Preprocessing,
    w: Array,
    z: Regressors,
    samples: Array | None = None,
    cells: Array | None = None,
    **by_sample: Array,
) -> dict[str, Any]:
    values, rows, columns = dense(block), fitted.rows, fitted.columns
    fitted = fitted if fitted.coefficients is None else replace(fitted, regressors=z)
    a = as_matrix(dense(fitted.apply(values, double(where.dtype), scattered=True)), rows, columns)
    gaps, held = as_matrix(np.isnan(values), rows, columns) & fitted.kept.ravel(), None
    if samples is not None and cells is not None:
        chosen = np.flatnonzero(samples)
        i, j = np.nonzero((samples.reshape(-1, 1)[chosen] & cells.ravel() != 0) & ~gaps[chosen])
        held = (i := chosen[i], j, a[i, j])
        a[i, j], gaps[i, j] = 0, True
    given = {name: each.reshape(len(a), *each.shape[len(rows) :]) for name, each in by_sample.items()}
    terms: dict[str, Any] = kernel(_Block(a, gaps, rows_of(w), ridge, z, held), **given)
    for name, term in terms.items():
        own = term.shape[1:] if isinstance(term, np.ndarray) else ()
        terms[name] = term.reshape(pick(where.extent, rows if name in _BY_SAMPLE else columns) + own)
    return terms


def _equations(block: _Block, rows: slice = slice(None)) -> dict[str, Array]:
    a, h = block.a[rows], gap_grams(block.gaps[rows], block.w, block.ridge.rank)
    return {"b": a @ block.w.conj(), "h": h, "squares": np.vecdot(a, a).real}


def _solved(ridge: Ridge, b: Array, h: Array, squares: Array) -> dict[str, Array]:
    k = ridge.rank
    s = ridge.scores(b[..., :k], h[..., :k, :])
    y = b + (h @ s[..., None])[..., 0]
    return {"scores": s, "misfit": squares + np.vecdot(s, s - b[..., :k] - y[..., :k]).real, "y": y}


def _scores(block: _Block) -> dict[str, Array]:
    strips = spans(len(block.a), STRIP // block.w.shape[1] ** 2)
    found = [_solved(block.ridge, **_equations(block, rows)) for rows in strips]
    return {name: np.concatenate([each[name] for each in found]) for name in _SOLVED}


def _products(
    block: _Block, scores: Array | None = None, y: Array | None = None, lend: Array | None = None
) -> dict[str, Any]:
    f, gaps, terms = block.a, block.gaps, dict[str, Any]()
    if scores is None or y is None:
        found = _scores(block)
        scores, y, terms["y"] = found["scores"], found["y"], found["y"]
    for rows in spans(len(f), max(16, STRIP // f.shape[1])):
        np.copyto(f[rows], scores[rows] @ block.w[:, : block.ridge.rank].T, where=gaps[rows])
    if block.held:
        i, j, values = block.held
        sums = (np.ones(len(j)), np.abs(values) ** 2, np.abs(f[i, j] - values) ** 2)
        terms["held"] = np.stack([np.bincount(j, each, f.shape[1]) for each in sums], axis=-1, dtype=float)
    if lend is not None:
        terms["lent"] = (lend[lend > 0] @ gaps[lend > 0]).astype(float)
    x = leading(y, block.ridge.rank)
    first, second = np.triu_indices(x.shape[1])
    terms["xx"] = times(gaps.T, x[:, first].conj() * x[:, second], x.dtype)
    return terms | {"fy": f.T @ y.conj(), "fz": block.z.sums(f)}
