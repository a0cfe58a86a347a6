"""Random kernel features as a transformer."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import daskrp as rp
from daskrp._core import checks
from daskrp._core.arrays import Array
from daskrp.engine.source import Source
from daskrp.maps import RandomMap
from daskrp.sklearn.base import Transformer
from daskrp.sklearn.scatter import moments
from daskrp.sklearn.validation import source_of


class KernelFeatures(Transformer):
    """Give each sample features whose inner products estimate a kernel, without bias.

    Parameters
    ----------
    n_components : int
        How many features a sample gets. The Gaussian kernel makes two from each component of the map.
    kernel : {"gaussian", "angular", "arccos0", "arccos1", "arccos2"} or function
        As in `daskrp.embed`. "gaussian" is exp(-gamma ‖x - x'‖²), which scikit-learn calls "rbf".
    gamma : float or "scale"
        For the Gaussian kernel. "scale" is 1 / (n_features X.var()), for which `fit` reads X once.
    map, entries, modes, replicates, rank, kind, random_state
        As in `RandomProjection`, but "auto" is the map that `daskrp.embed` takes for an integer, and the
        entries are Gaussian by default. With a map that biases the kernel, `transform` warns.

    Attributes
    ----------
    map_ : map
        Its definition alone, a few bytes.
    gamma_ : float
    n_components_, n_features_in_, feature_names_in_

    Examples
    --------
    >>> z = KernelFeatures(20000, gamma=0.7, random_state=0).fit_transform([[0.0, 0.0], [1.0, 0.0]])
    >>> z.shape, round(float(z[0] @ z[1]), 1)  # exp(-0.7)
    ((2, 20000), 0.5)
    """

    def __init__(
        self,
        n_components: int = 100,
        *,
        kernel: str | Callable[[Array], Any] = "gaussian",
        gamma: float | str = 1.0,
        map: str | RandomMap = "auto",
        entries: str | None = None,
        modes: Sequence[int] | None = None,
        replicates: int | None = None,
        rank: int | None = None,
        kind: str | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.kernel = kernel
        self.gamma = gamma
        self.map = map
        self.entries = entries
        self.modes = modes
        self.replicates = replicates
        self.rank = rank
        self.kind = kind
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Define the map from the number of features. A Dask array is read only for ``gamma="scale"``."""
        X, width = self._begin(X), checks.integer("n_components", self.n_components)
        scales, each = self.gamma == "scale", 2 if self.kernel == "gaussian" else 1
        gamma = 1.0 if scales else checks.real('gamma, if it is not "scale",', self.gamma)
        rp.embed([1.0], 1, kernel=self.kernel, gamma=gamma)  # which refuses a bad kernel or gamma now

        omega = self._make_map(X.shape[1], -(-width // each), gaussian=True)
        self.gamma_ = _scale(X) if scales and self.kernel == "gaussian" else gamma
        self._kernel = self.kernel  # the map's size depends on it, so `set_params` must not change it
        self.map_, self.n_components_ = omega, omega.k * each if omega is self.map else width
        return self

    def _transform(self, X: Any) -> Any:
        z = rp.embed(X, self.map_, kernel=self._kernel, gamma=self.gamma_)
        if z.shape[1] == self.n_components_:
            return z
        if Source(z).lazy:
            return z.map_blocks(_one_less, chunks=(z.chunks[0], (self.n_components_,)), meta=z._meta)
        return _one_less(z)


def _scale(X: Any) -> float:
    source = source_of(X)
    mean, squares, _ = moments(source.array)
    return 1 / (float(squares / source.shape[0] + len(mean) * mean.var()) or 1.0)


def _one_less(z: Array) -> Array:
    """Add the last sine to its cosine. Products gain only sin(y + y'), whose mean is 0."""
    fewer = z[:, :-1].copy()
    fewer[:, z.shape[1] // 2 - 1] += z[:, -1]
    return fewer
