"""What `PCA` and `TruncatedSVD` share: their rank, and learning from batches."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, floating, squares_as
from daskrp.engine.read.values import advice_on_gaps
from daskrp.engine.source import Source
from daskrp.operators.modes.scores import Scores
from daskrp.operators.preprocessing import Preprocessing
from daskrp.sklearn.base import Transformer
from daskrp.sklearn.scatter import Scatter, extended
from daskrp.sklearn.validation import IMPUTE, source_of, validate


class Decomposition(Transformer):
    """A transformer onto orthonormal `components_`, which `fit` finds at once and `partial_fit` in steps."""

    n_components: Any
    components_: Array
    _scatter: Scatter

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add a batch of any size to what `fit` and `partial_fit` have seen.

        The batch, or its `MatrixSketch` if it is large, sparse or lazy, is merged with the
        2 n_components + 30 leading directions so far. That is exact up to this rank, and otherwise singular
        values come out a little too small. A sketch loses those under 1e-7 of the largest.
        Components that the samples do not span yet are arbitrary, with a singular value of 0.
        """
        seen = self._scatter if self.__sklearn_is_fitted__() else None
        X = self._checked(X, reset=seen is None)
        n, count = X.shape[1], X.shape[0] + (seen.count if seen else 0)
        rank = self._rank(min(count, n), n_features=n)
        if seen and self.n_components is not None and rank > self.n_components_:
            raise ValueError(
                f"n_components has grown from {self.n_components_} to {rank}, but the earlier samples are "
                "gone; set it back, or start anew"
            )
        dtype = np.result_type(floating(X.dtype), *([self.components_] if seen else []))
        with advice_on_gaps(IMPUTE):
            self._adopt(extended(seen, X, min(2 * rank + 30, n), self._seed()), rank, dtype)
        return self

    @abstractmethod
    def _adopt(self, scatter: Scatter, rank: int, dtype: np.dtype[Any]) -> None:
        """Set the fitted attributes."""

    def _scores(self, X: Any, w: Array, mean: Array | None = None, *, squares: bool = False) -> Any:
        """Return (X - mean) w. With `squares`, a last column holds each ‖x - mean‖², and all is float64."""
        source, mean = source_of(X), mean if mean is not None and mean.any() else None
        fitted = Preprocessing((0,), (1,), centre=mean is not None, mean=mean)
        dtype = np.dtype(float) if squares else floating(source.dtype)
        return Scores(fitted, dtype, IMPUTE, squares=squares).of(source, w)

    def _checked(self, X: Any, *, reset: bool) -> Any:
        """Return checked input whose shape is known."""
        X = self._begin(X) if reset else validate(self, X, reset=False)
        return X if isinstance(X.shape[0], int) else Source.of(X).array

    def _rank(self, default: int, **limits: int) -> int:
        rank = default if self.n_components is None else checks.integer("n_components", self.n_components)
        for name, limit in limits.items():
            if rank > limit:
                raise ValueError(f"n_components={rank} must be at most {name}={limit}; lower it")
        return rank

    def _keep(self, scatter: Scatter, s: Array, vt: Array, variances: Array, total: float) -> None:
        """Set the attributes that both estimators have, in the precision of `vt`."""
        self._scatter, self.components_, self.singular_values_ = scatter, vt, s.astype(vt.dtype)
        self.explained_variance_ = squares_as(variances, vt.dtype)
        self.explained_variance_ratio_ = (variances / (total or 1)).astype(vt.dtype)
        self.n_components_, self.n_samples_seen_ = len(s), scatter.count
