"""A sketch from which a Tucker decomposition can be had afterwards."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Self

from daskrp._core import checks
from daskrp._core.arrays import Array, floating, pick, squared_norm
from daskrp.engine.passes import Passes
from daskrp.engine.plan import Budget, Memory
from daskrp.engine.source import Source
from daskrp.labels import Labels, View
from daskrp.labels.labels import Ranks, checked_ranks
from daskrp.labels.pieces import PiecedLabels
from daskrp.linalg.tucker.hooi import fit_ranks
from daskrp.maps.factors import KINDS
from daskrp.operators.array import ChunkedArray
from daskrp.operators.matrix_sketches import UNBOUNDED
from daskrp.operators.tensor import Tensor
from daskrp.operators.tensor_sketches import ModeSketches
from daskrp.results import Report, TuckerResult
from daskrp.results.tucker import round_off
from daskrp.sketches.base import Sketch, checked_shape

_NOMINAL_LENGTH = 4096  # a growing axis is given the sketch sizes of this length


class TuckerSketch(Sketch):
    """A linear one-pass summary of a tensor, for a later Tucker decomposition.

    Parameters
    ----------
    shape : sequence of int
        The shape of the whole array. The first length may be None, and then grows.
    ranks : int or sequence of int
        The highest ranks that will be asked for.
    seed : int or None
        Fixes the maps. None draws a seed, which the sketch records.
    factors : {"auto", "khatri-rao", "kronecker"}
        How each axis is sketched. Khatri-Rao sketches are the smallest, and Kronecker ones far more
        accurate. "auto" takes the latter for each axis where `memory` allows.
    k, s : int or sequence of int, optional
        The sizes of the bases and of the core sketch, by default 2 ranks + 1 and up to 4 k + 1. If `k` is
        given, or `factors` is "khatri-rao", the default `s` is 2 k + 1.
    entries : str
        The kind of random entries, as for `KhatriRaoMap`.
    memory : int or str, optional
        The budget by which sizes are chosen, as for `tucker`. The sketch takes up to an eighth of it.

    Examples
    --------
    >>> import numpy as np, daskrp as rp
    >>> sketch = rp.TuckerSketch((None, 30, 40), 2)
    >>> y, z = np.ogrid[:30, :40]
    >>> for step in range(50):
    ...     sketch.append(np.sin(0.1 * step + 0.2 * y + 0.3 * z))
    >>> sketch.tucker().error < 1e-10
    True
    """

    _error_sum = "error"

    def __init__(
        self,
        shape: Sequence[int | None],
        ranks: int | Sequence[int],
        *,
        seed: int | None = 0,
        factors: str = "auto",
        k: int | Sequence[int] | None = None,
        s: int | Sequence[int] | None = None,
        entries: str = "gaussian",
        memory: Memory = None,
    ) -> None:
        lengths, seed, budget = checked_shape(shape), checks.seed(seed), Budget.of(memory)
        self._ranks = checked_ranks(ranks, Labels(), lengths)
        checks.choice("factors", factors, ("auto", "khatri-rao", "kronecker"))
        grows = lengths[0] == UNBOUNDED
        if checks.choice("entries", entries, KINDS) in ("spherical", "very-sparse") and grows:
            raise ValueError(f"{entries} entries need the whole length of an axis; use entries='gaussian'")

        nominal = (max(_NOMINAL_LENGTH, 16 * self._ranks[0]), *lengths[1:]) if grows else lengths
        sizing = ModeSketches.sized(nominal, self._ranks, seed, budget.nbytes // 64, core=True, error=True)
        if k is not None or factors == "khatri-rao":
            widths = sizing.k if k is None else _per_axis("k", k, self._ranks, lengths)
            twice = tuple(min(2 * width + 1, n) for width, n in zip(widths, lengths, strict=True))
            wide = [
                max(columns, width) if columns else 0
                for columns, width in zip(sizing.khatri_rao, widths, strict=True)
            ]
            sizing = replace(sizing, k=widths, g=twice, s=twice, khatri_rao=tuple(wide))
        if s is not None:
            sizing = replace(sizing, s=_per_axis("s", s, sizing.k, lengths))
        if factors != "auto":
            sizing = replace(sizing, khatri_rao=sizing.k if factors == "khatri-rao" else (0,) * len(lengths))

        known = (0, *lengths[1:]) if grows else lengths
        nbytes = 8 * sum(math.prod(pick(known, axes)) * width for axes, width in sizing.outputs.values())
        advice = "lower ranks, k or s, or use factors='khatri-rao'"
        checks.fits_machine("this sketch", nbytes, advice)
        if budget.given and nbytes > budget.nbytes:
            raise ValueError(
                f"this sketch needs {checks.byte_size(nbytes)}, which is more than memory; {advice}"
            )
        self._define(asdict(sizing) | {"shape": lengths, "entries": entries, "ranks": self._ranks})

    def _define(self, sizes: Mapping[str, Any]) -> None:
        self._shape, self._ranks = sizes["shape"], sizes["ranks"]
        self._kernel = ModeSketches(**{name: size for name, size in sizes.items() if name != "ranks"})
        self._seed = self._kernel.seed
        self._clear()

    def _sizes(self) -> dict[str, Any]:
        return asdict(self._kernel) | {"ranks": self._ranks}

    @classmethod
    def like(cls, x: Any, ranks: Ranks, **options: Any) -> Self:
        """Return an empty sketch with the shape, dtype and labels of x.

        Parameters
        ----------
        x : NumPy, Dask, xarray or sparse array
            Its data is not read.
        ranks : int, sequence of int or mapping
            The highest ranks that will be asked for, in any form that `daskrp.tucker` takes.
        **options
            The other arguments of `TuckerSketch`.
        """
        view = View.of(x)
        shape = Source.of(view.array).shape
        sketch = cls(shape, checked_ranks(ranks, view.labels, shape), **options)
        sketch._note(PiecedLabels.of(view.labels, (0,) * len(shape), shape), floating(view.array.dtype), 0)
        return sketch

    @property
    def ranks(self) -> tuple[int, ...]:
        """The highest ranks that the sketch was made for."""
        return self._ranks

    def tucker(self, ranks: Ranks = None, *, data: Any = None, truncate: bool = True) -> TuckerResult:
        """Return the decomposition of all that has arrived. The sketch can take more data afterwards.

        Parameters
        ----------
        ranks : int, sequence of int or mapping, optional
            By default the sketch's, which are also the most.
        data : array, optional
            The whole array, from which a second pass finds the exact core.
        truncate : bool
            If False, the result keeps all k columns of each basis.

        Returns
        -------
        TuckerResult
            It is in memory, and its error is an estimate.
        """
        sums, layout, dtype = self._finish()
        most = tuple(map(min, self._ranks, self._extent))
        wanted = checked_ranks(ranks, layout.labels, most, limit="the sketch's rank")
        bases = self._kernel.bases(sums)
        core = self._kernel.core(sums, bases) if data is None else self._second_pass(data, bases)
        outside = self._kernel.squared_error(sums, core, bases).value
        fit = fit_ranks(core, wanted if truncate else core.shape, outside)
        core, factors = round_off(fit.core, fit.lift(bases), dtype)
        missed, total = self._kernel.squared_error(sums, core, factors).knowing(squared_norm(fit.core))
        report = Report.of_sketch(missed, total, 1 if data is None else 2, self.seed)
        return TuckerResult(core, factors, layout, report)

    def _second_pass(self, data: Any, bases: Sequence[Array]) -> Array:
        view = self._view(data)
        source = Source.of(view.array, view.labels.names)
        if source.shape != self._extent:
            raise ValueError(f"data has shape {source.shape}, but the array sketched has {self._extent}")
        self._labels.check(PiecedLabels.of(view.labels, (0,) * view.ndim, self._shape))
        tensor = Tensor(ChunkedArray(Passes(source, source.tiles())), self._kernel)
        return tensor.compress(bases, None, precise=True, error=False)[0]

    def _settings(self) -> dict[str, Any]:
        sizing = self._kernel
        sketches = tuple(columns or "kronecker" for columns in sizing.khatri_rao)
        settings = {"shape": self.shape, "ranks": self._ranks, "seed": self.seed, "entries": sizing.entries}
        return settings | {"k": sizing.k, "s": sizing.s, "factors": sketches, "kronecker sizes": sizing.g}


def _per_axis(name: str, given: Any, least: Sequence[int], lengths: Sequence[int]) -> tuple[int, ...]:
    """Return one size per axis, capped at its length."""
    sizes = checks.sizes(name, given)
    sizes = sizes * len(lengths) if len(sizes) == 1 else sizes
    if len(sizes) != len(lengths) or any(size < low for size, low in zip(sizes, least, strict=True)):
        raise ValueError(
            f"{name} must be one size, or one for each axis, of at least {tuple(least)}; got {given}"
        )
    return tuple(map(min, sizes, lengths))
