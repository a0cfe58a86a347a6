"""A sketch from which an SVD or a PCA can be had afterwards."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, Axes, Offset, squared_norm
from daskrp._core.warn import warn
from daskrp.engine.passes import Passes
from daskrp.engine.read.zarr_arrays import checked
from daskrp.engine.reduction import Output
from daskrp.engine.source import Chunks, Source
from daskrp.labels import View
from daskrp.labels.times import TRANSPOSE, warn_of_time
from daskrp.labels.weights import weights_of
from daskrp.linalg.solvers.incremental import IncrementalSVD
from daskrp.linalg.sparse import Block
from daskrp.linalg.statistics.moments import moments
from daskrp.linalg.unfolding import Unfolding
from daskrp.operators.array import ChunkedArray
from daskrp.operators.matrix_sketches import UNBOUNDED, LinearSketch, RangeSketch, one_pass_width
from daskrp.operators.preprocessing import Preprocessing
from daskrp.results import Layout, PCAResult, SVDResult
from daskrp.results.field import Field
from daskrp.results.pca import Fit, warn_if_inflated
from daskrp.sketches import presence
from daskrp.sketches.base import Sketch, checked_shape, shifted
from daskrp.sketches.leading import Leading, leading_rows
from daskrp.sketches.overlap import USE_LINEAR
from daskrp.sketches.recovery import Recovery
from daskrp.sketches.state import SketchState
from daskrp.sketches.sums import Sum
from daskrp.storage import Packer, Unpacker


class MatrixSketch(Sketch):
    """A one-pass summary of an array whose first axis counts samples, for a later SVD or PCA.

    Parameters
    ----------
    shape : sequence of int
        The shape of the whole array. The first length may be None, and then grows.
    rank : int
        The highest rank that will be asked for.
    seed : int or None
        Fixes the maps. None draws a seed, which the sketch records.
    method : {"auto", "linear", "rows"}
        "linear" takes any update. "rows" is more accurate, as it also keeps an incremental SVD, but takes
        only whole rows, each once. "auto" is "rows" if the first axis grows, and otherwise "linear".
    missing : {"raise", "mask"}
        With "mask", cells that are missing in every sample, such as land, and samples that are missing
        everywhere are left out, and are NaN in the results. Other gaps are always refused.

    Examples
    --------
    >>> import numpy as np, daskrp as rp
    >>> sketch = rp.MatrixSketch((None, 3), 2)
    >>> for row in np.diag([1.0, 5.0, 3.0]):
    ...     sketch.append(row)
    >>> sketch.svd().s
    array([5., 3.])
    """

    _error_sum = "p"

    def __init__(
        self,
        shape: Sequence[int | None],
        rank: int,
        *,
        seed: int | None = 0,
        method: str = "auto",
        missing: str = "raise",
    ) -> None:
        lengths, seed = checked_shape(shape), checks.seed(seed)
        a = Unfolding(lengths, (0,), tuple(range(1, len(lengths))))
        rank = _checked_rank(rank, min(a.m, a.n), f"the shape {tuple(shape)}")
        if checks.choice("method", method, ("auto", "linear", "rows")) == "auto":
            method = "rows" if lengths[0] == UNBOUNDED else "linear"
        width = one_pass_width(a, rank)
        numbers = (a.n + a.m % UNBOUNDED + 4 * width) * width * (3 if method == "rows" else 1)
        checks.fits_machine("this sketch", 8 * numbers, "lower rank")
        checks.masks(missing)
        settings = {"shape": lengths, "rank": rank, "seed": seed, "method": method, "missing": missing}
        self._define(settings | {"width": width})

    def _define(self, sizes: Mapping[str, Any]) -> None:
        self._shape, self._rank, self._method = sizes["shape"], int(sizes["rank"]), str(sizes["method"])
        self._rows_once, self._masks = self._method == "rows", sizes["missing"] == "mask"
        a, width = Unfolding(self._shape, (0,), tuple(range(1, len(self._shape)))), sizes["width"]
        self._seed, self._kernel = sizes["seed"], LinearSketch.of(a, width, sizes["seed"])
        if self._method == "rows":
            self._kernel = RangeSketch(a, self._kernel.maps, "w")
        self._clear()

    def _clear(self) -> None:
        super()._clear()
        self._leading = Leading()

    def _sizes(self) -> dict[str, Any]:
        return self._settings() | {"shape": self._shape, "width": self._kernel.maps["y"].k}

    @property
    def nbytes(self) -> int:
        """The memory that the sketch takes now."""
        return super().nbytes + self._leading.nbytes

    @property
    def rank(self) -> int:
        """The highest rank that the sketch was made for."""
        return self._rank

    @property
    def method(self) -> str:
        """Either "linear" or "rows"."""
        return self._method

    def svd(self, rank: int | None = None) -> SVDResult:
        """Return the SVD of all that has arrived. The sketch can take more data afterwards.

        Parameters
        ----------
        rank : int, optional
            By default the sketch's, which is also the most.

        Returns
        -------
        SVDResult
            It is in memory, and its error is an estimate.
        """
        sums, layout, dtype = self._finish()
        present, came, kept = presence.settle(sums, self._shape, self._masks, layout.labels.names)
        if self.shape[0] is None and not came.all():
            warn(
                f"{np.count_nonzero(~came)} of the {len(came)} samples, from number {came.argmin()} on, "
                "have not come, and count as zeros; add the parts that are missing"
            )
        recovery = Recovery(self._kernel, sums, present | ~came, kept)
        u, s, w, report, _ = recovery.triplets(self._rank_for(rank, recovery), dtype, self.seed)
        return SVDResult(u, s, w, (0,), self._kernel.a.columns, layout, report)

    def pca(self, rank: int | None = None, *, weights: Any = None) -> PCAResult:
        """Return the PCA of the samples that have arrived. The sketch itself stays uncentred.

        Parameters
        ----------
        rank : int, optional
            By default the sketch's, which is also the most.
        weights : array or "coslat", optional
            As for `pca`. The sketch was made without them, so it may have dropped what very uneven weights
            bring forward; there is then a warning.

        Returns
        -------
        PCAResult
            It is in memory, and its error is an estimate. Samples that never came have NaN as their scores.
        """
        sums, layout, dtype = self._finish()
        present, _, kept = presence.settle(sums, self._shape, self._masks, layout.labels.names)
        columns = self._kernel.a.columns
        if weights is not None:
            weights = weights_of(checked(weights), layout.labels, self._extent, columns)
            if not (kept := kept & ~np.isnan(weights)).any():
                raise ValueError("all cells are missing, or have a weight of NaN; check the weights")
            weights = np.where(kept, weights, 0)
        mean, recovery = Recovery(self._kernel, sums, present, kept, weights).centred()
        u, s, w, report, total = recovery.triplets(self._rank_for(rank, recovery), dtype, self.seed)
        fit = Fit.of(int(present.sum()), total, False, "mask", dataset=False)
        warn_if_inflated(squared_norm(s.astype(float)), report.error, total)
        scale = kept.astype(float) if weights is None else weights
        fitted = Preprocessing((0,), columns, True, kept=kept, mean=np.where(kept, mean, 0), scale=scale)
        return PCAResult(u * s, s, [Field(layout, fitted, w)], fit, report)

    def _rank_for(self, rank: int | None, recovery: Recovery) -> int:
        most = min(self._rank, int(recovery.present.sum()), int(recovery.kept.sum()))
        return most if rank is None else _checked_rank(rank, most, "this sketch")

    def _axes(self, name: str) -> Axes:
        if name in ("total", "squares", "cells"):
            return tuple(range(1, len(self._shape)))
        return () if name == "energy" else (0,) if presence.is_count(name) else super()._axes(name)

    def _terms(self, source: Source, tiles: Chunks, start: Offset) -> dict[str, Array]:
        mask, length = Preprocessing((0,), self._kernel.a.columns) if self._masks else None, source.shape[0]
        array = ChunkedArray(Passes(source, tiles), mask, a_part=True)
        outputs = {name: Output(self._axes(name)) for name in (*self._kernel.outputs, "total")}
        if self._rows_once:
            outputs["squares"] = Output(self._axes("squares"))
            outputs["leading"] = Output(dtype=object, combine=IncrementalSVD.merge)
        kernel = partial(shifted, partial(_tile_terms, self._kernel), start)
        terms = array.reduce("sketch", kernel, outputs, precise=True)
        if self._rows_once:
            terms["energy"] = np.array([array.squared_norm])  # its name in saved files
        if array.statistics is None:
            return terms | {"samples": presence.counts(np.ones(length, bool))}
        whole = source.shape[1:] == self._shape[1:]
        return terms | presence.of_block(self._sums, start, length, array.statistics, source.names, whole)

    def _add_terms(self, terms: dict[str, Any], start: Offset) -> None:
        self._leading.add(terms.pop("leading", None))
        super()._add_terms(terms, start)

    def _absorb(self, other: SketchState, factor: complex = 1) -> None:
        super()._absorb(other, factor)
        assert isinstance(other, MatrixSketch)
        self._leading.add(other._leading.svd, factor)

    def _finish(self) -> tuple[dict[str, Array], Layout, np.dtype[Any]]:
        sums, layout, dtype = super()._finish()
        if self._rows_once:
            y, sums["w"] = self._leading.beside(sums["y"], sums["w"])
            sums["y"] = y * (sums["samples"][:, :1] > 0)  # a null vector in U may lie in missing samples
        return sums, layout, dtype

    def _pack(self, packer: Packer) -> dict[str, Any]:
        state = super()._pack(packer)
        # Release 0.1 refuses a sum that it does not know. It passes over these two, and can do without them.
        return state | {"squares": state["sums"].pop("squares", None), "leading": self._leading.pack(packer)}

    @classmethod
    def _unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> Self:
        sketch = super()._unpack(state, unpacker)
        if state.get("squares"):
            sketch._sums["squares"] = Sum.unpack(state["squares"], unpacker)
        if state.get("leading"):
            sketch._leading.unpack(state["leading"], unpacker, sketch._kernel.maps["y"].k)
        return sketch

    def _view(self, x: Any, offset: Sequence[int] | None = None) -> View:
        view = super()._view(x, offset)
        if not self._sums:  # once is enough
            warn_of_time(view.labels, view.array.shape, (0,), TRANSPOSE)
        view.labels.reserve("mode", range(view.ndim))
        return view

    def _settings(self) -> dict[str, Any]:
        settings = {"shape": self.shape, "rank": self._rank, "seed": self.seed, "method": self._method}
        return settings | {"missing": "mask" if self._masks else "raise"}

    # The rest guards the "rows" method. Its W = Aᴴ A Ω is a sum over rows, but not linear in any of them.

    def _whole(self, source: Source) -> Axes:
        if self._method == "linear":
            return ()
        if source.shape[1:] != self._shape[1:]:
            raise ValueError(
                f"method 'rows' takes only whole rows, of shape {self._shape[1:]}, as it multiplies each "
                f"row by itself; got {source.shape[1:]}. Join the parts first, or {USE_LINEAR}"
            )
        return tuple(range(1, len(self._shape)))

    def _weight(self, name: str, factor: complex) -> complex:
        if name in ("w", "energy", "squares"):
            return abs(factor) ** 2
        return 1 if presence.is_count(name) else factor

    def __sub__(self, other: Self) -> Self:
        if self._method == "rows":
            raise ValueError(f"method 'rows' is not linear, so it cannot take differences; {USE_LINEAR}")
        return super().__sub__(other)


def _tile_terms(sketch: RangeSketch | LinearSketch, block: Block, offset: Offset, dtype: Any) -> Any:
    """Add each cell's total, for the mean; and for whole rows its squares, and their incremental SVD."""
    a, terms = sketch.a.matrix(block), dict[str, Any](sketch(block, offset, dtype))
    found, _ = moments(a, dtype)
    terms["total"] = (found.count * found.mean).reshape(*block.shape[1:], 1)
    if isinstance(sketch, RangeSketch):
        terms["squares"] = (found.squares + found.count * np.abs(found.mean) ** 2).reshape(block.shape[1:])
        width = sketch.maps["y"].k  # with more than there are cells, Y misses nothing
        if width < sketch.a.n and (svd := leading_rows(width, a, offset[0], dtype)):
            terms["leading"] = svd
    return terms


def _checked_rank(rank: int, most: int, limit: str) -> int:
    if not 1 <= checks.integer("rank", rank, least=None) <= most:
        raise ValueError(f"rank must lie between 1 and {most} for {limit}, not {rank}")
    return int(rank)
