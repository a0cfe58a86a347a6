"""A chunked array as kernels see it: preprocessed, checked for bad values, and in a chosen precision.

A kernel is a pure function `kernel(block, offset, dtype, **operands)` that multiplies in `dtype`, and
returns a term for each output.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from daskrp._core.arrays import Array, as_matrix, double, floating, pick
from daskrp.engine.passes import Passes
from daskrp.engine.read.tiles import Tile
from daskrp.engine.reduction import Operand, Output, Reduction, Term
from daskrp.linalg.sparse import Block, SparseBlock
from daskrp.linalg.statistics.moments import Moments, counts, moments
from daskrp.linalg.statistics.regression import Regressors
from daskrp.linalg.tall import Tall
from daskrp.operators import precision
from daskrp.operators.preprocessing import Preprocessing
from daskrp.operators.statistics import Statistics, refuse_gaps

Kernel: TypeAlias = Callable[..., Mapping[str, Term]]

_REGRESSION = ("regression sums", "regression gram")
_NORM = "squared norm"  # with the numbers of tiles that took single and double precision


class ChunkedArray:
    """Each of `reduce` and `fit` is one pass. If it is only `a_part` of an array, it may have no values.

    The statistics of its cells may stay `on_workers`.
    """

    def __init__(
        self,
        passes: Passes,
        preprocessing: Preprocessing | None = None,
        *,
        a_part: bool = False,
        on_workers: bool = False,
    ) -> None:
        self.passes, self.source, self.preprocessing = passes, passes.source, preprocessing
        self.squared_norm = 0.0  # known after the first pass
        self.was_precise = False  # whether that and the last products are wholly in double precision
        self.statistics: Statistics | None = None  # once the preprocessing is fitted
        self.is_steep: Callable[[Block], bool] | None = None  # a further reason for double precision
        self._a_part, self._on_workers, self._checked = a_part, on_workers, False
        self._needs_double = floating(self.source.dtype) == double(self.source.dtype)

    @property
    def is_fitted(self) -> bool:
        return self.preprocessing is None or self.statistics is not None

    @property
    def centres_afterwards(self) -> bool:
        """Whether the next pass is to find a mean that none of its tiles can know."""
        asked = self.preprocessing
        return bool(
            asked and asked.centre and not self.is_fitted and not asked.spans_samples(self.passes.pieces)
        )

    def dtype(self, precise: bool) -> np.dtype[Any]:
        """Return the dtype of products. It is double anyway, if the values have shown that they need it."""
        return (double if precise or self._needs_double else floating)(self.source.dtype)

    def reduce(
        self,
        label: str,
        kernel: Kernel,
        outputs: Mapping[str, Output],
        then: Kernel | None = None,
        /,
        *,
        precise: bool,
        **operands: Operand,
    ) -> dict[str, Any]:
        """Return the sums of a kernel. The preprocessing is fitted on the way, if it is not yet.

        `then` is as in a `Reduction`, and needs the preprocessing to be fitted already.
        """
        if not self.is_fitted:
            return self.fit(label, kernel, outputs, precise=precise)
        dtype = self.dtype(precise)
        checks = not self._checked or (dtype == double(dtype) and not self.was_precise)
        terms = _Terms(
            kernel, dtype, checks, bool(self.statistics and self.statistics.scattered), self.is_steep
        )
        if self.statistics and self.statistics.stack is not None:
            terms = replace(terms, stacked=self.statistics.preprocessing.without_arrays)
            operands |= _as_operands(self.statistics.preprocessing, self.statistics.stack)
        elif self.statistics:
            operands |= _as_operands(self.statistics.for_products(dtype))
        # Until the values are checked, any other piece of a row may turn out to need double precision.
        second = then and replace(terms, kernel=then, dtype=double(dtype) if checks else dtype, checks=False)
        return self._run(Reduction(label, terms, outputs, second), checks, operands)

    def fit(
        self,
        label: str = "statistics",
        kernel: Kernel | None = None,
        outputs: Mapping[str, Output] | None = None,
        *,
        precise: bool = True,
        centre: bool = True,
        amend: Callable[..., Mapping[str, Term]] | None = None,
    ) -> dict[str, Any]:
        """Fit the preprocessing, and return the sums of a kernel that sees each tile as fitted by itself.

        Without `centre` the means are left in, and products are in double precision so that they can be
        taken out afterwards. `amend(terms, statistics)` may change a tile's terms, given its own fit.
        """
        asked, source, dtype = self.preprocessing, self.source, self.dtype(precise)
        assert asked
        # Beside its neighbours', a cell's scale may be anything.
        checks = kernel is not None and centre and not asked.standardize
        terms = kernel and _Terms(kernel, dtype if checks else double(dtype), checks, is_steep=self.is_steep)
        whole = asked.spans_samples(self.passes.pieces)
        first = partial(_first_terms, terms, centre, whole, amend)
        widths = _widths(asked) if self._on_workers else {}
        own = {name: Output(asked.columns, widths.get(name)) for name in ("moments", *_REGRESSION)}
        own |= {"gaps": Output(asked.rows)}
        sums = self._run(Reduction(label, first, {**(outputs or {}), **own}), checks, _as_operands(asked))

        stack, gaps, regression = sums.pop("moments"), sums.pop("gaps"), list(map(sums.pop, _REGRESSION))
        gaps = np.zeros(pick(source.shape, asked.rows), np.int8) if gaps is None else gaps
        if asked.missing == "mask":
            refuse_gaps(asked, source, Moments.of_stack(stack).count, gaps)
        if self._on_workers:
            self.statistics = Statistics.on_workers(asked, stack, gaps, source.dtype, *regression)
        else:
            self.statistics = Statistics.of(asked, Moments.of_stack(stack), gaps, source.dtype, *regression)
        fitted = self.statistics.preprocessing
        if not fitted.kept.any() and not self._a_part:
            raise ValueError(
                'every cell has a gap, so missing="drop" leaves none; use missing="mean" or "fit"'
                if self.statistics.samples
                else "all values are missing (NaN or masked), or have a weight of NaN; check the selection"
            )
        if asked.regressors and whole and checks:  # the tiles' anomalies were the true ones
            return sums
        if asked.centre:  # each tile's squares were about its own mean, and perhaps in single precision
            self.squared_norm = precision.in_range(self.statistics.squared_norm)
            self.was_precise = kernel is not None and dtype == double(dtype)
        self._checked &= not asked.regressors  # that norm has come from a difference
        return sums

    def _run(self, reduction: Reduction, checks: bool, operands: Mapping[str, Operand]) -> dict[str, Any]:
        sums = self.passes.run(replace(reduction, outputs={**reduction.outputs, _NORM: Output()}), **operands)
        norm = sums.pop(_NORM)
        if checks:
            squares, singles, doubles = norm.tolist()
            self.squared_norm, self.was_precise, self._checked = (
                precision.in_range(squares),
                not singles,
                True,
            )
            self._needs_double = self._needs_double or bool(doubles) or not singles
        return sums


def _widths(asked: Preprocessing) -> dict[str, int]:
    """Return how many sums of each kind a cell has."""
    z = asked.regressors
    regression = () if z is None else (z.width, z.gram_width)[: 1 + asked.fills]
    return {"moments": 3} | dict(zip(_REGRESSION, regression, strict=False))


def _as_operands(whole: Preprocessing, stack: Tall | None = None) -> dict[str, Operand]:
    by_cell = {"preprocessing": Operand(whole if stack is None else stack, whole.columns)}
    return by_cell | ({"regressors": Operand(whole.regressors, whole.rows)} if whole.regressors else {})


@dataclass(frozen=True)
class _Terms:
    """A kernel's terms of a preprocessed tile. With `checks`, its values may call for double precision."""

    kernel: Kernel
    dtype: np.dtype[Any]
    checks: bool
    scattered: bool = False
    is_steep: Callable[[Block], bool] | None = None
    stacked: Preprocessing | None = None  # without arrays, if a tile gets those as their stack

    def __call__(
        self,
        block: Block,
        where: Tile,
        preprocessing: Any = None,
        regressors: Regressors | None = None,
        **operands: Array,
    ) -> dict[str, Term]:
        dtype, terms = self.dtype, dict[str, Term]()
        if self.stacked:
            preprocessing = self.stacked.with_stack(preprocessing)
        if preprocessing:
            block = replace(preprocessing, regressors=regressors).apply(block, dtype, self.scattered)
        if self.checks:
            precise = dtype == double(dtype) or bool(self.is_steep and self.is_steep(block))
            dtype, squares = precision.needed(block, precise)
            if not squares < precision.FILL_SQUARES:
                where.refuse_bad_values(block)
                precision.in_range(np.inf if np.isnan(squares) else squares)
            precise = dtype == double(dtype)  # a tile of zeros says nothing about the others
            terms[_NORM] = np.array([squares, not precise, precise and squares > 0])
        return terms | dict(self.kernel(block, where.offset, dtype, **operands))


def checked_moments(
    a: Block, dtype: np.dtype[Any], block: Block, where: Tile, ignored: Array | None = None
) -> tuple[Moments, Array]:
    """Return the `moments` of a matrix that was made of a tile's `block`, unless they show bad values."""
    found, gaps = moments(a, dtype, ignored)
    if not np.max(found.squares + np.square(np.abs(found.mean).clip(max=1e100))) < 1e50:
        where.refuse_bad_values(block, gaps=not isinstance(block, SparseBlock))
        precision.in_range(float(np.nan_to_num(found.squares, nan=np.inf).max()))
    return found, gaps


def _first_terms(
    terms: _Terms | None,
    centre: bool,
    whole: bool,
    amend: Any,
    block: Block,
    where: Tile,
    preprocessing: Preprocessing,
    regressors: Regressors | None = None,
) -> dict[str, Term]:
    """Return a tile's statistics, and its `terms` under the preprocessing that these give.

    That includes the fit to the regressors only if the tile has the `whole` of the samples.
    """
    asked, cells = preprocessing, pick(where.extent, preprocessing.columns)
    a, dtype = as_matrix(block, asked.rows, asked.columns), terms.dtype if terms else double(where.dtype)
    ignored = None if asked.weights is None else np.isnan(asked.weights).ravel()
    summed_in = double(dtype) if regressors else dtype  # what the fit explains will be subtracted
    ignored = ignored if np.any(ignored) else None
    found, gaps = checked_moments(a, summed_in, block, where, ignored) if asked.centre else counts(a)
    found, gaps = found.reshape(cells), gaps.reshape(pick(where.extent, asked.rows))
    counted: dict[str, Term] = {"moments": found, "gaps": gaps} if gaps.any() else {"moments": found}
    sums = [regressors.sums(a, bool(np.any(found.count % a.shape[0])))] if regressors else []
    if regressors and asked.fills:  # each cell is fitted to the samples that it has
        sums.append(
            regressors.gram(~np.isnan(a) if isinstance(a, np.ndarray) else np.broadcast_to(True, a.shape))
        )
    sums = [each.reshape(cells) for each in sums]
    counted |= zip(_REGRESSION, sums, strict=False)
    if terms is None:
        return counted
    regressors, finished = (regressors, [each.finish() for each in sums]) if whole else (None, [])
    own = Statistics.of(replace(asked, regressors=regressors), found, gaps, where.dtype, *finished)
    fitted = own.for_products(dtype) if centre else replace(own.preprocessing, mean=np.zeros(a.shape[1]))
    products = replace(terms, scattered=own.scattered)(block, where, fitted, regressors)
    return counted | dict(amend(products, own) if amend else products)
