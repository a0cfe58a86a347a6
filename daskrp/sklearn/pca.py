"""Principal component analysis as a transformer."""

import math
import numbers
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

import daskrp as rp
from daskrp._core import checks
from daskrp._core.arrays import Array, squared_norm
from daskrp.engine.distributed import computed
from daskrp.engine.read.values import advice_on_gaps
from daskrp.results import PCAResult
from daskrp.sklearn import serving
from daskrp.sklearn.decomposition import Decomposition
from daskrp.sklearn.scatter import Scatter
from daskrp.sklearn.validation import IMPUTE, refuse_gaps, validate


class PCA(Decomposition):
    """Project centred samples onto the directions of their largest variance.

    Parameters
    ----------
    n_components : int, float or None
        How many components to keep; None keeps all. In `fit`, a float between 0 and 1 asks for the fewest
        that explain this share of the variance.
    whiten : bool
        Scale each score to a variance of 1. A component with no variance beyond rounding is not scaled.
    passes : int, optional
        A hard limit on the reads of X in `fit`. Left out, they go on until every explained variance has
        converged to 1e-3.
    memory : int or str, optional
        The bytes that one task, or the client, may use in `fit`, such as "500MB". The default is 1 GiB.
    random_state : None, int or RandomState
        An integer is the seed of `daskrp.pca`.

    Attributes
    ----------
    components_ : ndarray of shape (n_components_, n_features_in_)
        Orthonormal rows, in each of which the largest entry is positive.
    explained_variance_, explained_variance_ratio_, singular_values_ : ndarray of shape (n_components_,)
        The variance of each score, with n - 1 as the divisor; its share of the total; and its norm.
    mean_ : ndarray of shape (n_features_in_,)
        Always in double precision, since its rounding could exceed the spread of float32 data.
    noise_variance_ : float
        The mean variance of the min(n_samples_, n_features_in_) - n_components_ directions left out.
        It includes what the components have missed, and so errs on the high side.
    n_components_, n_samples_, n_samples_seen_, n_features_in_, feature_names_in_

    Examples
    --------
    >>> pca = PCA(1).fit([[287.0, 292.0], [288.0, 290.0], [289.0, 288.0]])
    >>> pca.mean_, pca.explained_variance_
    (array([288., 290.]), array([5.]))
    """

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        whiten: bool = False,
        passes: int | None = None,
        memory: int | str | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.whiten = whiten
        self.passes = passes
        self.memory = memory
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of X, and forget any earlier samples."""
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit X, and return its scores. For an array in memory, the fit has found them already."""
        p = self._fit(X)
        exact = self.passes is None and p.converged and isinstance(p.scores, np.ndarray)
        if not exact:
            return self.transform(X)
        return p.scores / self._scale.astype(p.scores.dtype) if self.whiten else p.scores

    def _fit(self, X: Any) -> PCAResult:
        X = self._checked(X, reset=True)
        m, n = X.shape
        if m < 2:
            raise ValueError("a variance takes at least 2 samples, and X has 1 sample; give more")
        share = self.n_components if self._wants_share else None
        rank = None if share else self._rank(min(m, n), n_features=n, n_samples=m)
        with advice_on_gaps(IMPUTE):
            p = rp.pca(X, rank, variance=share, passes=self.passes, memory=self.memory, seed=self._seed())
        cells = p._fields[0].preprocessing  # with the mean in double precision
        refuse_gaps(p.n_samples < m or not cells.kept.all())
        squares, s, vt = p.total_variance * (m - 1), p.singular_values, np.asarray(computed(p.components))
        rest = max(squares - squared_norm(s.astype(float)), 0)
        lost = rest if p.error_is_estimate else p.error**2 * squares
        self._adopt(Scatter(m, computed(cells.mean), squares, lost, s, vt), p.rank, vt.dtype)
        return p

    def _begin(self, X: Any) -> Any:
        checks.flag("whiten", self.whiten)
        return super()._begin(X)

    @property
    def _wants_share(self) -> bool:
        return isinstance(self.n_components, numbers.Real) and 0 < float(self.n_components) < 1

    def _rank(self, default: int, **limits: int) -> int:
        if self._wants_share:
            raise ValueError(
                f"n_components={self.n_components} is a share of the variance, which only fit can turn "
                "into a number of components; give partial_fit an integer"
            )
        return super()._rank(default, **limits)

    def _adopt(self, scatter: Scatter, rank: int, dtype: np.dtype[Any]) -> None:
        s, degrees = scatter.s[:rank].astype(float), max(scatter.count - 1, 1)
        vt = scatter.vt if len(scatter.vt) == rank else scatter.vt[:rank]  # a view would be pickled twice
        self._keep(scatter, s, vt.astype(dtype, copy=False), s**2 / degrees, scatter.squares / degrees)
        self.mean_, self.n_samples_ = scatter.mean, scatter.count
        left_out = min(scatter.count, len(scatter.mean)) - rank
        rest = (scatter.lost + squared_norm(scatter.s[rank:])) / degrees
        self.noise_variance_ = rest / left_out if left_out > 0 else 0.0

    @property
    def _scale(self) -> Array:
        """What the scores are divided by."""
        spread = np.sqrt(self.explained_variance_, dtype=float)
        return np.where(self.whiten & (spread > self._rounding * spread[0]), spread, 1.0)

    @property
    def _rounding(self) -> float:
        """The share of the largest singular value below which one is indistinguishable from 0."""
        return 1e-6 if self.components_.dtype == np.float32 else 1e-12

    def _serve(self, X: Any) -> Array | None:
        return serving.scores(X, self.components_, self.mean_, self._scale if self.whiten else 1)

    def _transform(self, X: Any) -> Any:
        return self._scores(X, self.components_.T / self._scale, self.mean_)

    def inverse_transform(self, X: Any) -> Any:
        """Return the samples that the scores X stand for, with the mean; lazy if X is."""
        check_is_fitted(self)
        return self._samples_of(X, self.components_ * self._scale[:, None], self.mean_)

    # The rest is probabilistic PCA (Tipping and Bishop): a Gaussian with the explained variances along the
    # components, and `noise_variance_` in every other direction.

    def get_covariance(self) -> Array:
        """Return the model's covariance, of shape (n_features_in_, n_features_in_)."""
        return self._matrix(*self._spectrum())

    def get_precision(self) -> Array:
        """Return the inverse of the model's covariance."""
        along, across = self._spectrum(invertible=True)
        return self._matrix(1 / along, 1 / across)

    def score_samples(self, X: Any) -> Any:
        """Return the log-likelihood of each sample under the model; lazy if X is."""
        along, across = self._spectrum(invertible=True)
        rank, n = self.components_.shape
        both = self._scores(validate(self, X, reset=False), self._basis, self.mean_, squares=True)
        squares = both[:, :-1] ** 2
        outside = (both[:, -1] - squares.sum(axis=1)) * (rank < n)
        log_determinant = np.log(along).sum() + (n - rank) * math.log(across)
        distances = (squares / along).sum(axis=1) + outside / across
        return -(distances + log_determinant + n * math.log(math.tau)) / 2

    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean log-likelihood of the samples, by which a grid search can choose `n_components`."""
        return float(computed(self.score_samples(X).mean()))

    @property
    def _basis(self) -> Array:
        """The components as columns, orthonormal in double precision: rounding could exceed the noise."""
        basis: Array = np.linalg.qr(self.components_.T.astype(float))[0]
        return basis

    def _spectrum(self, *, invertible: bool = False) -> tuple[Array, float]:
        """Return the model's variances along the components, and across them."""
        check_is_fitted(self)
        along = np.maximum(self.explained_variance_.astype(float), self.noise_variance_)
        across = self.noise_variance_ if len(along) < len(self.mean_) else float(along[-1])
        # What lies across is found as a difference of squares, which has half the digits.
        least = self._rounding**2 if len(along) == len(self.mean_) else 1e-13
        if invertible and not across > least * along[0]:
            raise ValueError(
                "the model's covariance is singular, as the samples have no variance in some direction that "
                "is kept, or in all that are not; lower n_components"
            )
        return along, across

    def _matrix(self, along: Array, across: float) -> Array:
        basis = self._basis
        matrix: Array = (basis * (along - across)) @ basis.T
        matrix[np.diag_indices_from(matrix)] += across
        return matrix
