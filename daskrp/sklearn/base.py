"""What all estimators share: a seed and a map from their parameters; and what the transformers do."""

import numbers
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from daskrp._core import checks
from daskrp._core.arrays import Array, floating, spans
from daskrp.engine.distributed import computed
from daskrp.engine.lazy import rebuild
from daskrp.engine.read.values import advice_on_gaps
from daskrp.engine.source import Source
from daskrp.linalg.formats import is_sparse, to_sparse
from daskrp.maps import RandomMap, default_map
from daskrp.maps.choice import MAPS, OPTIONS, kernel_map, options_of
from daskrp.sklearn.validation import IMPUTE, as_samples, is_plain, scores_by_name, validate

_CHUNK = 2**23  # entries in a chunk of rebuilt samples


class Estimator(BaseEstimator, ABC):  # type: ignore[misc]
    """It has a `random_state`, and takes sparse input."""

    def _seed(self) -> int:
        """Return an integer `random_state` as it is, or else draw; None draws from NumPy's global state."""
        if isinstance(self.random_state, numbers.Integral):
            return checks.seed(checks.integer("random_state", self.random_state, least=0))
        return int(check_random_state(self.random_state).randint(2**63, dtype=np.uint64))

    def _make_map(self, n_features: int, n_components: Any, *, gaussian: bool = False) -> RandomMap:
        """Return the map for flat rows that the parameter `map` names, or is.

        Options that the map does not take are ignored, so that one grid can range over several maps, but
        "auto" becomes a map that takes them all. `gaussian` asks for defaults that suit a kernel.
        """
        name, seed = self.map, self._seed()
        if isinstance(name, RandomMap):
            if name.shape != (n_features,):
                raise ValueError(
                    f"the map takes samples of shape {name.shape}, but X has rows of {n_features} features; "
                    f"make it for the shape {n_features}, and fold that with modes"
                )
            return name
        given = {option: value for option in OPTIONS if (value := getattr(self, option, None)) is not None}
        if checks.choice("map", name, ("auto", *MAPS)) == "auto" and given:
            order = ("dense", *MAPS) if gaussian else tuple(MAPS)
            if not (name := next((each for each in order if given.keys() <= options_of(each)), None)):
                raise ValueError(f"no map takes all of {', '.join(given)}; leave some out, or set map")
        if name != "tensor-train" or np.ndim(n_components) == 0:
            n_components = checks.integer("n_components", n_components)
        if name == "auto":
            return (kernel_map if gaussian else default_map)((n_features,), n_components, seed)
        if name == "structured" and given.get("kind") != "low-displacement":
            given.pop("rank", None)
        given = ({"entries": "gaussian"} if gaussian else {}) | given
        taken = {option: given[option] for option in given.keys() & options_of(name)}
        return MAPS[name](n_features, n_components, seed=seed, **taken)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class Transformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):  # type: ignore[misc]
    """Turns each row into `n_components_` numbers."""

    n_components_: int

    def transform(self, X: Any) -> Any:
        """Return an array of shape (samples, n_components_), which is lazy for Dask input.

        A table is always in memory, so with ``set_output(transform="pandas")`` it is computed at once.
        """
        check_is_fitted(self)
        plain = is_plain(self, X)  # then only its values are unchecked, and the product shows if they are bad
        samples = X if plain else validate(self, X, reset=False)
        if (result := self._serve(samples)) is not None:
            return result
        with advice_on_gaps(IMPUTE):
            result = self._transform(validate(self, X, reset=False) if plain else samples)
        config = getattr(self, "_sklearn_output_config", {})
        output = config.get("transform", get_config()["transform_output"])
        return result if output == "default" else computed(result)

    def _begin(self, X: Any) -> Any:
        """Check the input of a fit. Its width is recorded at once, so an earlier fit is void from here on."""
        self.__dict__.pop("n_components_", None)
        return validate(self, X, reset=True)

    def _samples_of(self, Y: Any, patterns: Array, mean: Array | None = None) -> Any:
        """Return Y patterns + mean, for the unchecked argument Y of an `inverse_transform`."""
        Y, (rank, n) = as_samples(self, scores_by_name(self, Y)), patterns.shape
        if Y.shape[1] != rank:
            raise ValueError(
                f"X has {Y.shape[1]} columns, but {type(self).__name__} has {rank} components; "
                "inverse_transform takes what transform returns"
            )
        source, chunks = Source.of(Y), None
        if source.lazy:  # a chunk of scores may stand for far more than fits in memory
            across = spans(n, _CHUNK // source.grain[0])
            chunks = (source.chunks[0], tuple(span.stop - span.start for span in across))
        dtype = floating(source.dtype)
        parts = [(source.array, (0,)), (patterns.T.astype(dtype, copy=False), (1,))]
        return rebuild(_rebuilt, parts if mean is None else [*parts, (mean, (1,))], chunks, dtype)

    def _serve(self, X: Any) -> Array | None:
        """Do as `transform` does, if `serving` has a shorter way for these samples."""
        return None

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
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _rebuilt(y: Any, w: Array, mean: Array | float = 0) -> Array:
    x: Array = np.asarray(to_sparse(y).matrix.toarray() if is_sparse(y) else y, w.dtype) @ w.T
    x += mean
    return x
