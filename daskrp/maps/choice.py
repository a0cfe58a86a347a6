"""Which map an integer stands for, and which a name does on the command line and in the estimators."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

from daskrp._core import checks
from daskrp._core.arrays import Axes, pick
from daskrp.maps.base import RandomMap
from daskrp.maps.dense import DenseMap
from daskrp.maps.folding import pair_up
from daskrp.maps.khatri_rao import KhatriRaoMap
from daskrp.maps.sparse_sign import SparseSignMap
from daskrp.maps.structured import StructuredMap
from daskrp.maps.tensor_train import TensorTrainMap

MAPS: dict[str, Callable[..., RandomMap]] = {
    "khatri-rao": KhatriRaoMap,
    "dense": DenseMap,
    "tensor-train": TensorTrainMap,
    "structured": StructuredMap,
    "sparse-sign": SparseSignMap,
}
OPTIONS = ("entries", "modes", "replicates", "rank", "kind", "nonzeros")

_UNFOLDED = 2**20  # the default map is left unfolded up to this many entries


def options_of(name: str) -> set[str]:
    """Return those of the OPTIONS that a map takes.

    >>> sorted(options_of("structured"))
    ['kind', 'rank']
    """
    return set(OPTIONS) & inspect.signature(MAPS[name]).parameters.keys()


def default_map(shape: tuple[int, ...], k: int, seed: int | None) -> KhatriRaoMap:
    """Return the map that an integer `k` stands for: Var‖Ωᵀx‖² ≤ 3.5‖x‖⁴/k for every x.

    A small map keeps one mode, and is as good as a dense one. A large one has N few, large modes,
    and replicates enough that (3ᴺ - 3)/T ≤ 1.5. The choice is frozen.

    >>> m = default_map((1024, 1024), 64, seed=0)
    >>> m.modes, m.replicates
    ((1024, 1024), 4)
    """
    length = math.prod(shape)
    modes = (length,) if length * checks.integer("k", k) <= _UNFOLDED else pair_up(shape)
    return KhatriRaoMap(shape, k, seed=seed, modes=modes, replicates=max(1, 2 * (3 ** len(modes) - 3) // 3))


def kernel_map(shape: tuple[int, ...], k: int, seed: int | None) -> RandomMap:
    """Return the map that an integer `k` stands for in `embed`. The choice is frozen.

    A short sample gains no speed from structure, and a very long one would need too much memory for it.

    >>> [type(kernel_map((n,), 64, seed=0)).__name__ for n in (256, 257, 2**24, 2**24 + 1)]
    ['DenseMap', 'StructuredMap', 'StructuredMap', 'DenseMap']
    """
    if 2**8 < math.prod(shape) <= 2**24:
        return StructuredMap(shape, k, seed=seed)
    return DenseMap(shape, k, seed=seed, entries="gaussian")


class MapChoice:
    """The argument `map_or_k`. It is checked at once, but an integer becomes a map only for a given shape."""

    def __init__(
        self,
        map_or_k: Any,
        seed: int | None,
        default: Callable[..., RandomMap] = default_map,
        argument: str = "map_or_k",
    ) -> None:
        self.feature_axes = len(map_or_k.shape) if isinstance(map_or_k, RandomMap) else None
        if isinstance(map_or_k, RandomMap):
            self._make = lambda shape: map_or_k
        else:
            k = checks.integer(f"{argument}, if it is not a map,", map_or_k)
            self._make = partial(default, k=k, seed=checks.seed(seed))

    def sample_axes(self, ndim: int) -> int:
        """Return how many leading axes count samples by default: those before the map's shape, or one."""
        return max(0, ndim - self.feature_axes) if self.feature_axes else min(1, ndim - 1)

    def map_for(self, shape: tuple[int, ...], columns: Axes, otherwise: str = "set sample_dims") -> RandomMap:
        """Return the map for the axes `columns` of an array of `shape`. `otherwise` is further advice."""
        sample = pick(shape, columns)
        omega: RandomMap = self._make(sample)
        if omega.shape != sample:
            raise ValueError(
                f"the map takes samples of shape {omega.shape}, but in an array of shape {shape} they "
                f"have shape {sample}; make the map for that shape, or {otherwise}"
            )
        return omega
