"""Linear and logistic regression on projected features (Ryder, Karnin and Liberty, section 4.2)."""

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from daskrp._core import checks
from daskrp._core.arrays import Array, squared_norm
from daskrp.sklearn.linear_model import ProjectedModel


class ProjectedLinearRegression(MultiOutputMixin, RegressorMixin, ProjectedModel):  # type: ignore[misc]
    """Ridge regression on a random projection of the features, each scaled by (E x²)^λ first.

    X may be a NumPy, sparse or Dask array. Fitting reads it twice, or up to eight times to learn λ,
    and predictions for a Dask array are lazy.

    Parameters
    ----------
    n_components : int
        The number of projected features.
    exponent : float, "search" or "learn"
        λ. 0 is the plain projection, and -0.5 gives all features the same size. "search" takes the one of
        `exponents` with the least cross-validated loss. "learn" minimises the training objective over λ
        and the coefficients together, within the range of `exponents`.
    exponents : sequence of float, optional
        The candidates, all projected in one pass. By default nine, from -1 to 2.
    cv : int, splitter or iterable of splits
        The folds of the search.
    alpha : float
        The objective is the sum of squared errors plus `alpha` times that of the projected coefficients.
    fit_intercept : bool
        Whether to add a constant, which is not penalised.
    map : {"auto", "khatri-rao", "dense", "tensor-train", "structured", "sparse-sign"} or map
        The random map. One that is given as an object brings its own size and seed.
    random_state : None, int or RandomState
        An integer is the seed of the map.

    Attributes
    ----------
    coef_ : array of shape (features,) or (targets, features)
        The coefficients of the original features: the model is ``X @ coef_.T + intercept_``.
    intercept_ : float or array of shape (targets,)
    exponent_ : float
        The λ that was used.
    map_ : map
    cv_losses_ : dict
        After a search, the mean squared error on held-out samples for each exponent.
    n_features_in_, feature_names_in_

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).standard_normal((500, 200)) * np.geomspace(1, 1e-3, 200)
    >>> model = ProjectedLinearRegression(20, exponent="search", random_state=0).fit(X, X[:, 0])
    >>> model.exponent_, model.score(X, X[:, 0]) > 0.99
    (2.0, True)
    """

    def __init__(
        self,
        n_components: int = 100,
        *,
        exponent: float | str = -0.25,
        exponents: Any = None,
        cv: Any = 5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        map: Any = "auto",
        random_state: Any = None,
    ) -> None:
        self.n_components, self.map, self.random_state = n_components, map, random_state
        self.exponent, self.exponents, self.cv = exponent, exponents, cv
        self.alpha, self.fit_intercept = alpha, fit_intercept

    def predict(self, X: Any) -> Any:
        """Return the predicted targets, lazily for a Dask array."""
        check_is_fitted(self)
        return self._predict(X, np.ravel if self.coef_.ndim == 1 else np.asarray)

    def _penalty(self) -> float:
        if not 0 <= checks.real("alpha", self.alpha) < np.inf:
            raise ValueError(f"alpha must be finite and at least 0, not {self.alpha}")
        return self.alpha

    def _targets(self, y: Array) -> Array:
        return (y[:, 0] if y.shape[1:] == (1,) else y).astype(float)  # as Ridge reads a single column

    def _fit_small(self, z: Array, y: Array) -> Any:
        if self.alpha == 0:
            return LinearRegression(fit_intercept=self.fit_intercept).fit(z, y)
        # The features may be dependent, so the fast normal equations need a penalty well above rounding.
        solver = "cholesky" if self.alpha > 1e-10 * squared_norm(z) else "svd"
        return Ridge(self.alpha, fit_intercept=self.fit_intercept, solver=solver).fit(z, y)

    def _losses(self, model: Any, z: Array, y: Array) -> tuple[Array, Array]:
        errors = model.predict(z).reshape(len(y), -1) - y.reshape(len(y), -1)
        return errors**2, 2 * errors


class ProjectedLogisticRegression(ClassifierMixin, ProjectedModel):  # type: ignore[misc]
    """Logistic regression, multinomial for several classes, on features scaled by (E x²)^λ and projected.

    X may be a NumPy, sparse or Dask array. Fitting reads it twice, or up to eight times to learn λ,
    and predictions for a Dask array are lazy.

    Parameters
    ----------
    n_components, exponent, exponents, cv, fit_intercept, map, random_state
        As in `ProjectedLinearRegression`. An integer `cv` gives stratified folds.
    C : float
        The objective is the sum of the log losses plus that of the squared projected coefficients over 2 C.
    max_iter : int
        The most Newton steps on the projected features.
    tol : float
        The size of the gradient at which those stop, for projected features of size 1.

    Attributes
    ----------
    classes_ : array of shape (classes,)
    coef_ : array of shape (classes, features), or (1, features) for two classes
        The coefficients of the original features.
    intercept_ : array of shape (classes,) or (1,)
    exponent_ : float
        The λ that was used.
    map_ : map
    n_iter_ : array of shape (1,)
    cv_losses_ : dict
        After a search, the mean log loss on held-out samples for each exponent.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> X, y = load_digits(return_X_y=True)
    >>> model = ProjectedLogisticRegression(30, C=0.01, random_state=0).fit(X[::2], y[::2])
    >>> model.score(X[1::2], y[1::2]) > 0.9
    True
    """

    def __init__(
        self,
        n_components: int = 100,
        *,
        exponent: float | str = -0.25,
        exponents: Any = None,
        cv: Any = 5,
        C: float = 1.0,
        fit_intercept: bool = True,
        max_iter: int = 100,
        tol: float = 1e-6,
        map: Any = "auto",
        random_state: Any = None,
    ) -> None:
        self.n_components, self.map, self.random_state = n_components, map, random_state
        self.exponent, self.exponents, self.cv = exponent, exponents, cv
        self.C, self.fit_intercept, self.max_iter, self.tol = C, fit_intercept, max_iter, tol

    def decision_function(self, X: Any) -> Any:
        """Return each class's score, or with two classes the log odds of the second."""
        check_is_fitted(self)
        return self._predict(X, np.ravel if len(self.coef_) == 1 else np.asarray)

    def predict(self, X: Any) -> Any:
        """Return the likeliest classes, lazily for a Dask array."""
        check_is_fitted(self)
        return self._predict(X, partial(_likeliest, self.classes_), self.classes_.dtype)

    def predict_proba(self, X: Any) -> Any:
        """Return the probability of each class, in the order of `classes_`."""
        return self._predict(X, _probabilities)

    def predict_log_proba(self, X: Any) -> Any:
        """Return the logarithms of `predict_proba`."""
        return self._predict(X, _log_probabilities)

    def _penalty(self) -> float:
        checks.integer("max_iter", self.max_iter)
        for name in ("C", "tol"):
            if not checks.real(name, getattr(self, name)) > 0:
                raise ValueError(f"{name} must be positive, not {getattr(self, name)}")
        return 1 / (2 * self.C)

    def _targets(self, y: Array) -> Array:
        y = column_or_1d(y, warn=True)
        check_classification_targets(y)
        if len(np.unique(y)) < 2:
            raise ValueError(f"y has only one class, {y[0]!r}; give samples of at least two")
        return y

    def _fit_small(self, z: Array, y: Array) -> Any:
        # The same problem, moved to where the solver's absolute tolerance means something.
        centre = z.mean(axis=0) * self.fit_intercept
        z = z - centre
        size = math.sqrt(squared_norm(z) / z.size) or 1.0
        model = LogisticRegression(
            C=self.C * size**2,
            fit_intercept=self.fit_intercept,
            solver="newton-cg",
            max_iter=self.max_iter,
            tol=self.tol,
        ).fit(z / size, y)
        model.coef_ = model.coef_ / size
        model.intercept_ = model.intercept_ - model.coef_ @ centre
        return model

    def _losses(self, model: Any, z: Array, y: Array) -> tuple[Array, Array]:
        # A class that a fold never saw is left out, as it costs every exponent the same.
        logs, truth = _log_probabilities(z @ model.coef_.T + model.intercept_), y[:, None] == model.classes_
        return -logs[truth], (np.exp(logs) - truth)[:, -len(model.coef_) :]


def _log_probabilities(scores: Array) -> Array:
    # With two classes, the only score is that of the second against the first.
    logs: Array = log_softmax(np.pad(scores, ((0, 0), (int(scores.shape[1] == 1), 0))), axis=1)
    return logs


def _probabilities(scores: Array) -> Array:
    probabilities: Array = np.exp(_log_probabilities(scores))
    return probabilities


def _likeliest(classes: Array, scores: Array) -> Array:
    likeliest: Array = classes[_log_probabilities(scores).argmax(axis=1)]
    return likeliest
