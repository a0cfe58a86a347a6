"""What the four transformers share."""

from abc import ABC, abstractmethod
from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from daskrp.engine.distributed import computed
from daskrp.engine.read.values import advice_on_gaps
from daskrp.sklearn.validation import IMPUTE, validate


class Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator, ABC):  # type: ignore[misc]
    """Turns each row into `n_components_` numbers."""

    n_components_: int

    def transform(self, X: Any) -> Any:
        """Return an array of shape (samples, n_components_), which is lazy for Dask input.

        A table is always in memory, so with ``set_output(transform="pandas")`` it is computed at once.
        """
        check_is_fitted(self)
        with advice_on_gaps(IMPUTE):
            result = self._transform(validate(self, X, reset=False))
        output = getattr(self, "_sklearn_output_config", {}).get(
            "transform", get_config()["transform_output"]
        )
        return result if output == "default" else computed(result)

    def _begin(self, X: Any) -> Any:
        """Check the input of a fit. Its width is recorded at once, so an earlier fit is void from here on."""
        self.__dict__.pop("n_components_", None)
        return validate(self, X, reset=True)

    @abstractmethod
    def _transform(self, X: Any) -> Any:
        """Do as `transform` does, for checked input."""

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "n_components_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
