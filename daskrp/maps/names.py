"""The maps by the names that the command line and the estimators give them."""

import inspect
from collections.abc import Callable

from daskrp.maps.base import RandomMap
from daskrp.maps.dense import DenseMap
from daskrp.maps.khatri_rao import KhatriRaoMap
from daskrp.maps.structured import StructuredMap
from daskrp.maps.tensor_train import TensorTrainMap

MAPS: dict[str, Callable[..., RandomMap]] = {
    "khatri-rao": KhatriRaoMap,
    "dense": DenseMap,
    "tensor-train": TensorTrainMap,
    "structured": StructuredMap,
}
OPTIONS = ("entries", "modes", "replicates", "rank", "kind")


def options_of(name: str) -> set[str]:
    """Return those of the OPTIONS that a map takes.

    >>> sorted(options_of("structured"))
    ['kind', 'rank']
    """
    return set(OPTIONS) & inspect.signature(MAPS[name]).parameters.keys()
