"""A sketch from which an SVD can be had afterwards."""

import bisect
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from daskrp import checks
from daskrp.data import View
from daskrp.engine.source import Chunks, Source
from daskrp.linalg.krylov import KrylovSpace
from daskrp.linalg.products import Offset, squared_norm
from daskrp.results import Report, SVDResult
from daskrp.results.svd import fix_signs
from daskrp.sketches.base import Sketch, checked_shape
from daskrp.sketches.matrix import UNBOUNDED, ErrorProbe, LinearRecipe, RangeRecipe, Split, one_pass_width

_USE_LINEAR = "make the sketch with method='linear'"


class MatrixSketch(Sketch):
    """A one-pass summary of an array whose first axis counts samples, for a later SVD.

    Parameters
    ----------
    shape : sequence of int
        The shape of the whole array. The first length may be None, and then grows.
    rank : int
        The highest rank that will be asked for.
    seed : int or None
        Fixes the maps. None draws a seed, which the sketch records.
    method : {"auto", "linear", "rows"}
        "linear" takes any update. "rows" is more accurate, but takes only whole rows, each once.
        "auto" is "rows" if the first axis grows, and otherwise "linear".

    Examples
    --------
    >>> import numpy as np, daskrp as rp
    >>> sketch = rp.MatrixSketch((None, 3), 2)
    >>> for row in np.diag([1.0, 5.0, 3.0]):
    ...     sketch.append(row)
    >>> sketch.svd().s
    array([5., 3.])
    """

    def __init__(
        self, shape: Sequence[int | None], rank: int, *, seed: int | None = 0, method: str = "auto"
    ) -> None:
        lengths, seed = checked_shape(shape), checks.seed(seed)
        split = Split(lengths, (0,), tuple(range(1, len(lengths))))
        self._rank = _checked_rank(rank, min(split.m, split.n), f"the shape {tuple(shape)}")
        if checks.choice("method", method, ("auto", "linear", "rows")) == "auto":
            method = "rows" if lengths[0] == UNBOUNDED else "linear"
        self._method, width, probe = method, one_pass_width(split, self._rank), ErrorProbe(split, seed)
        numbers = (split.n + split.m % UNBOUNDED + 4 * width) * width
        checks.fits_machine("this sketch", 8 * numbers, "lower rank")
        linear = LinearRecipe(split, width, seed, probe)
        super().__init__(
            lengths, RangeRecipe(split, width, seed, True, probe) if method == "rows" else linear
        )

    @property
    def rank(self) -> int:
        """The highest rank that the sketch was made for."""
        return self._rank

    @property
    def method(self) -> str:
        """Either "linear" or "rows"."""
        return self._method

    def svd(self, rank: int | None = None) -> SVDResult:
        """Return the SVD of all that has arrived, at the sketch's rank or a lower one.

        The result is in memory, and its error is an estimate. The sketch can take more data afterwards.
        """
        sums, layout, dtype = self._finish()
        most, split = min(self._rank, self._extent[0]), self._recipe.split
        rank = most if rank is None else _checked_rank(rank, most, "this sketch")
        if self._method == "rows":
            space = KrylovSpace(precise=True)
            space.start(sums["y"])
            best = space.add_adjoint_product(sums["w"], fused=True)
        else:
            best = self._recipe.recover(sums)
        u, v = best.vectors(rank, dtype)
        u, w = fix_signs(u, v.conj())
        s = best.values(rank).astype(np.finfo(dtype).dtype)
        missed = self._recipe.probe.squared_errors(sums["p"], u, s, w)[-1].value
        report = Report.of_sketch(missed, squared_norm(best.values(rank)), 1, self.seed)
        return SVDResult(u, s, w, split.rows, split.columns, layout, report)

    def _view(self, x: Any) -> View:
        view = super()._view(x)
        view.labels.reserve("mode", range(view.ndim))
        return view

    def _settings(self) -> dict[str, Any]:
        return {"shape": self.shape, "rank": self._rank, "seed": self.seed, "method": self._method}

    # The rest guards the "rows" method. Its W = Aᴴ A Ω is a sum over rows, but not linear in any of them.

    def _clear(self) -> None:
        super()._clear()
        self._edges: list[int] = []  # where the runs of rows that have arrived start and stop, in order

    def _tiles(self, source: Source, offset: Offset) -> Chunks:
        if self._method == "linear":
            return source.tiles()
        if source.shape[1:] != self._shape[1:]:
            raise ValueError(
                f"method 'rows' takes only whole rows, of shape {self._shape[1:]}, as it multiplies each "
                f"row by itself; got {source.shape[1:]}. Join the parts first, or {_USE_LINEAR}"
            )
        self._refuse_overlap(offset[0], offset[0] + source.shape[0])
        return source.tiles(whole=self._recipe.split.columns)

    def _refuse_overlap(self, start: int, stop: int) -> None:
        after = bisect.bisect_right(self._edges, start)
        if after % 2 or bisect.bisect_left(self._edges, stop) > after:
            raise ValueError(
                f"some of the rows {start} to {stop - 1} are already in the sketch. Method 'rows' is not "
                f"linear, and takes each row once; give the right offset to update, or {_USE_LINEAR}"
            )

    def _took(self, start: int, stop: int) -> None:
        if self._method == "rows":  # where two runs touch, their common edge goes
            self._edges = sorted(set(self._edges) ^ {start, stop})

    def _add_multiple(self, other: Self, factor: complex) -> None:
        for start, stop in zip(other._edges[::2], other._edges[1::2], strict=True):
            self._refuse_overlap(start, stop)
            self._took(start, stop)
        super()._add_multiple(other, factor)

    def _weight(self, name: str, factor: complex) -> complex:
        return abs(factor) ** 2 if name == "w" else factor

    def __sub__(self, other: Self) -> Self:
        if self._method == "rows":
            raise ValueError(f"method 'rows' is not linear, so it cannot take differences; {_USE_LINEAR}")
        return super().__sub__(other)


def _checked_rank(rank: int, most: int, limit: str) -> int:
    if not 1 <= checks.integer("rank", rank, least=None) <= most:
        raise ValueError(f"rank must lie between 1 and {most} for {limit}, not {rank}")
    return int(rank)
