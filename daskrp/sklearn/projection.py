"""Random projection as a transformer."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

import daskrp as rp
from daskrp._core.arrays import Array
from daskrp.maps import RandomMap
from daskrp.sklearn import serving
from daskrp.sklearn.base import Transformer


class RandomProjection(Transformer):
    """Shorten each sample by a random map, which keeps norms and distances on average.

    Parameters
    ----------
    n_components : int or sequence of int
        How many numbers a sample becomes. A tensor train also takes one number for each mode.
    map : {"auto", "khatri-rao", "dense", "tensor-train", "structured", "sparse-sign"} or a map
        "auto" is the map that `daskrp.project` takes for an integer or, if any of the next six
        parameters is set, the first in this list that takes them. A ready map brings its own size and seed.
        "sparse-sign" is much the fastest for sparse X, and for many components.
    entries, modes, replicates, rank, kind, nonzeros : optional
        The arguments of the map; `modes` folds a row, as (28, 28) does one of 784 pixels. A map ignores
        those that it does not take, so that one grid can range over several maps.
    random_state : None, int or RandomState
        An integer is the seed of the map.

    Attributes
    ----------
    map_ : map
        Its definition alone, a few bytes.
    components_ : ndarray of shape (n_components_, n_features_in_)
        The matrix of the map. It is made anew each time. `transform` keeps a copy only if it is small.
    n_components_, n_features_in_, feature_names_in_

    Examples
    --------
    >>> import dask.array as da
    >>> RandomProjection(64, modes=(1000, 1000)).fit_transform(da.ones((10**5, 10**6), chunks=(10, -1)))
    dask.array<..., shape=(100000, 64), dtype=float64, ...>
    """

    def __init__(
        self,
        n_components: int | Sequence[int] = 100,
        *,
        map: str | RandomMap = "auto",
        entries: str | None = None,
        modes: Sequence[int] | None = None,
        replicates: int | None = None,
        rank: int | None = None,
        kind: str | None = None,
        nonzeros: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.map = map
        self.entries = entries
        self.modes = modes
        self.replicates = replicates
        self.rank = rank
        self.kind = kind
        self.nonzeros = nonzeros
        self.random_state = random_state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"nonzeros": None} | state)  # which the first release's pickles lack

    def fit(self, X: Any, y: Any = None) -> Self:
        """Define the map from the number of features. A Dask array is not read."""
        self.map_ = self._make_map(self._begin(X).shape[1], self.n_components)
        self.n_components_ = self.map_.k
        return self

    def _serve(self, X: Any) -> Array | None:
        return serving.projected(X, self.map_)

    def _transform(self, X: Any) -> Any:
        return rp.project(X, self.map_)

    def __getattr__(self, name: str) -> Array:
        # A property would be evaluated by all that lists the attributes, as a notebook's display does.
        if name != "components_":
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        check_is_fitted(self)
        return self.map_.matrix().T

    def inverse_transform(self, X: Any) -> Any:
        """Return the shortest samples that are projected to X; lazy if X is. This forms `components_`."""
        return self._samples_of(X, np.linalg.pinv(self.components_.T))
