"""The truncated SVD as a transformer."""

import math
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

import daskrp as rp
from daskrp._core import checks
from daskrp._core.arrays import Array
from daskrp.engine.distributed import computed
from daskrp.engine.read.values import advice_on_gaps
from daskrp.sklearn import serving
from daskrp.sklearn.decomposition import Decomposition
from daskrp.sklearn.scatter import Scatter, along, leading
from daskrp.sklearn.validation import IMPUTE


class TruncatedSVD(Decomposition):
    """Project samples onto their leading right singular vectors, without centring.

    Parameters
    ----------
    n_components : int or None
        How many components to keep; None keeps all.
    passes : int, optional
        A hard limit on the reads of X in `fit`, at least 2, since the last measures the variances. Left
        out, they go on until every singular value has converged to 1e-3.
    memory : int or str, optional
        The bytes that one task, or the client, may use in `fit`, such as "500MB". The default is 1 GiB.
    random_state : None, int or RandomState
        An integer is the seed of `daskrp.svd`.

    Attributes
    ----------
    components_ : ndarray of shape (n_components_, n_features_in_)
        Orthonormal rows, in each of which the largest entry is positive.
    singular_values_ : ndarray of shape (n_components_,)
    explained_variance_, explained_variance_ratio_ : ndarray of shape (n_components_,)
        The variance along each component, with n as the divisor, and its share of the total variance.
    n_components_, n_samples_seen_, n_features_in_, feature_names_in_

    Examples
    --------
    >>> from scipy.sparse import diags_array
    >>> TruncatedSVD(2).fit(diags_array([1.0, 5.0, 3.0])).singular_values_
    array([5., 3.])
    """

    def __init__(
        self,
        n_components: int | None = 2,
        *,
        passes: int | None = None,
        memory: int | str | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.passes = passes
        self.memory = memory
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of X, and forget any earlier samples."""
        passes = None if self.passes is None else checks.integer("passes", self.passes, least=2) - 1
        X = self._checked(X, reset=True)
        m, n = X.shape
        rank = self._rank(min(m, n), n_features=n, n_samples=m)
        with advice_on_gaps(IMPUTE):
            _, s, vt = rp.svd(X, rank, passes=passes, memory=self.memory, seed=self._seed())
        scatter, squares = along(X, np.asarray(computed(vt)))
        self._keep(scatter, s, scatter.vt, squares / m, scatter.squares / m)
        return self

    def _adopt(self, scatter: Scatter, rank: int, dtype: np.dtype[Any]) -> None:
        m, rows = scatter.count, scatter.rows
        s, vt = leading(np.vstack([rows, math.sqrt(m) * scatter.mean]), rank)  # AᵀA = CᵀC + m μ μᵀ
        squares = np.square(rows @ vt.T).sum(axis=0)
        self._keep(scatter, s[:rank], vt.astype(dtype), squares / m, scatter.squares / m)

    def _serve(self, X: Any) -> Array | None:
        return serving.scores(X, self.components_)

    def _transform(self, X: Any) -> Any:
        return self._scores(X, self.components_.T)

    def inverse_transform(self, X: Any) -> Any:
        """Return the samples that the scores X stand for; lazy if X is."""
        check_is_fitted(self)
        return self._samples_of(X, self.components_)
