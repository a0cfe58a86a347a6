"""What the two regressions share: the exponent, the projection, and lazy predictions."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted

from daskrp._core import checks
from daskrp._core.arrays import Array, floating, squared_norm
from daskrp.asymmetric.exponent import ScaledProjection, Solution, learn
from daskrp.asymmetric.passes import multiplier
from daskrp.engine.distributed import computed
from daskrp.engine.source import Samples
from daskrp.sklearn.base import Estimator
from daskrp.sklearn.validation import refuse_masked, source_of, validate, warn_of_order

_GRID = (-1.0, -0.75, -0.5, -0.25, 0.0, 0.25, 0.5, 1.0, 2.0)


class ProjectedModel(Estimator):
    """A linear model on projected features. A subclass supplies the small problem and its loss."""

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the model to the samples X, of which only the projection is gathered, and the targets y."""
        for name in ("coef_", "cv_losses_"):  # the width of X is recorded at once, so an earlier fit is void
            self.__dict__.pop(name, None)
        grid = self._grid()
        self._penalty()  # which refuses bad parameters before the data is read
        checks.flag("fit_intercept", self.fit_intercept)
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        refuse_masked("y", y := computed(y))
        warn_of_order(X, y)
        source = source_of(validate(self, X, reset=True))
        y = self._targets(check_array(y, ensure_2d=False, dtype=None, estimator=self, input_name="y"))
        if len(y) != source.shape[0]:
            raise ValueError(f"X has {source.shape[0]} samples and y has {len(y)}; give one target for each")
        omega = self._make_map(source.shape[1], self.n_components)
        splitter = check_cv(self.cv, y, classifier=is_classifier(self))
        folds = list(splitter.split(y, y)) if self.exponent == "search" else []

        features = ScaledProjection(source, omega, len(grid))
        if self.exponent == "learn":
            exponent, model = learn(features, partial(self._solve, y=y), grid)
        else:
            candidates, best = features.at(grid), 0
            if self.exponent == "search":
                losses = [np.mean([self._held_out(z, y, *fold) for fold in folds]) for z in candidates]
                self.cv_losses_ = dict(zip(grid, map(float, losses), strict=True))
                best = int(np.argmin(losses))
            exponent, model = grid[best], self._fit_small(candidates[best], y)
        self.exponent_, self.map_ = exponent, omega
        coef = features.widen(exponent, np.atleast_2d(model.coef_))
        self.coef_, self.intercept_ = coef[0] if model.coef_.ndim == 1 else coef, model.intercept_
        if is_classifier(self):
            self.classes_, self.n_iter_ = model.classes_, model.n_iter_
        return self

    def _grid(self) -> list[float]:
        """Return the exponents to try, in increasing order."""
        if isinstance(self.exponent, str):
            checks.choice("exponent, if it is not a number,", self.exponent, ("search", "learn"))
            name = "each of exponents"
            given = np.ravel(_GRID if self.exponents is None else self.exponents).tolist()
        else:
            name, given = "exponent", [self.exponent]
        grid = sorted({checks.real(name, each) for each in given})
        if not grid or not np.isfinite(grid).all():
            raise ValueError(f"{name} must be a finite number, and there must be one; got {given}")
        return grid

    def _held_out(self, z: Array, y: Array, train: Array, test: Array) -> float:
        return float(self._losses(self._fit_small(z[train], y[train]), z[test], y[test])[0].mean())

    def _solve(self, z: Array, y: Array) -> Solution:
        model = self._fit_small(z, y)
        losses, residuals = self._losses(model, z, y)
        return Solution(model, float(losses.sum() + self._penalty() * squared_norm(model.coef_)), residuals)

    def _predict(self, X: Any, finish: Callable[[Array], Array], dtype: Any = None) -> Any:
        """Return `finish` of X coefᵀ + intercept, by row blocks, and by default in X's precision."""
        check_is_fitted(self)
        source, coef = source_of(validate(self, X, reset=False)), np.atleast_2d(self.coef_)
        linear = multiplier(Samples(source, (0,), (1,)), coef).of(source, coef.T)
        finish = partial(
            _finished, finish, self.intercept_, floating(source.dtype) if dtype is None else dtype
        )
        if not source.lazy:
            return finish(linear)
        meta = finish(np.zeros((0, len(coef))))
        chunks = (linear.chunks[0], *meta.shape[1:])
        return linear.map_blocks(finish, chunks=chunks, drop_axis=[1] if meta.ndim == 1 else [], meta=meta)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    @abstractmethod
    def _penalty(self) -> float:
        """Check the small problem's parameters, and return the weight of its squared coefficients."""

    @abstractmethod
    def _targets(self, y: Array) -> Array:
        """Return the targets as the small problem takes them."""

    @abstractmethod
    def _fit_small(self, z: Array, y: Array) -> Any:
        """Return the small model: scikit-learn's estimator, fitted to the projected features."""

    @abstractmethod
    def _losses(self, model: Any, z: Array, y: Array) -> tuple[Array, Array]:
        """Return the small model's losses, and their derivatives by its predictions, samples x targets."""


def _finished(finish: Callable[[Array], Array], intercept: Any, dtype: Any, linear: Array) -> Array:
    return finish(linear + intercept).astype(dtype, copy=False)
