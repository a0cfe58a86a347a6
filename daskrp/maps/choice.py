"""The argument `map_or_k`: a map, or a number of components that stands for one."""

from collections.abc import Callable
from typing import Any

from daskrp._core import checks
from daskrp._core.arrays import Axes, pick
from daskrp.maps.base import RandomMap
from daskrp.maps.khatri_rao import default_map


class MapChoice:
    """It is checked at once, but an integer becomes a map only when the shape of a sample is known."""

    def __init__(
        self,
        map_or_k: Any,
        seed: int | None,
        default: Callable[..., RandomMap] = default_map,
        argument: str = "map_or_k",
    ) -> None:
        self._given, self._default = map_or_k if isinstance(map_or_k, RandomMap) else None, default
        self._k = (
            self._given.k if self._given else checks.integer(f"{argument}, if it is not a map,", map_or_k)
        )
        self._seed = self._given.seed if self._given else checks.seed(seed)
        self.feature_axes = len(self._given.shape) if self._given else None

    def sample_axes(self, ndim: int) -> int:
        """Return how many leading axes count samples by default: those before the map's shape, or one."""
        return max(0, ndim - self.feature_axes) if self.feature_axes else min(1, ndim - 1)

    def map_for(self, shape: tuple[int, ...], columns: Axes, otherwise: str = "set sample_dims") -> RandomMap:
        """Return the map for the axes `columns` of an array of `shape`. `otherwise` is a second remedy."""
        sample = pick(shape, columns)
        omega = self._given or self._default(sample, self._k, self._seed)
        if omega.shape != sample:
            raise ValueError(
                f"the map takes samples of shape {omega.shape}, but in an array of shape {shape} they "
                f"have shape {sample}; make the map for that shape, or {otherwise}"
            )
        return omega
