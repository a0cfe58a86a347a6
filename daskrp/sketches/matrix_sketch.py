"""A sketch from which an SVD can be had afterwards."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from daskrp import checks
from daskrp.data import View
from daskrp.engine.source import Source
from daskrp.linalg.krylov import KrylovSpace
from daskrp.linalg.products import Axes, squared_norm
from daskrp.results import Report, SVDResult
from daskrp.results.svd import fix_signs
from daskrp.sketches.base import Sketch, checked_shape
from daskrp.sketches.matrix import UNBOUNDED, ErrorProbe, LinearRecipe, RangeRecipe, Split, one_pass_width
from daskrp.sketches.runs import USE_LINEAR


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

    _probe = "p"

    def __init__(
        self, shape: Sequence[int | None], rank: int, *, seed: int | None = 0, method: str = "auto"
    ) -> None:
        lengths, seed = checked_shape(shape), checks.seed(seed)
        split = Split(lengths, (0,), tuple(range(1, len(lengths))))
        rank = _checked_rank(rank, min(split.m, split.n), f"the shape {tuple(shape)}")
        if checks.choice("method", method, ("auto", "linear", "rows")) == "auto":
            method = "rows" if lengths[0] == UNBOUNDED else "linear"
        width = one_pass_width(split, rank)
        numbers = (split.n + split.m % UNBOUNDED + 4 * width) * width
        checks.fits_machine("this sketch", 8 * numbers, "lower rank")
        self._define({"shape": lengths, "rank": rank, "seed": seed, "method": method, "width": width})

    def _define(self, sizes: Mapping[str, Any]) -> None:
        self._shape, self._rank, self._method = sizes["shape"], int(sizes["rank"]), str(sizes["method"])
        self._rows_once = self._method == "rows"
        split = Split(self._shape, (0,), tuple(range(1, len(self._shape))))
        width, seed, probe = sizes["width"], sizes["seed"], ErrorProbe(split, sizes["seed"])
        if self._method == "rows":
            self._recipe = RangeRecipe(split, width, seed, True, probe)
        else:
            self._recipe = LinearRecipe(split, width, seed, probe)
        self._clear()

    def _sizes(self) -> dict[str, Any]:
        return self._settings() | {"shape": self._shape, "width": self._recipe.width}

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
        return abs(factor) ** 2 if name == "w" else factor

    def __sub__(self, other: Self) -> Self:
        if self._method == "rows":
            raise ValueError(f"method 'rows' is not linear, so it cannot take differences; {USE_LINEAR}")
        return super().__sub__(other)


def _checked_rank(rank: int, most: int, limit: str) -> int:
    if not 1 <= checks.integer("rank", rank, least=None) <= most:
        raise ValueError(f"rank must lie between 1 and {most} for {limit}, not {rank}")
    return int(rank)
