"""Random maps: from a seed to entries, and one block times its slice of a map."""

from daskrp.maps.base import RandomMap
from daskrp.maps.choice import default_map
from daskrp.maps.dense import DenseMap
from daskrp.maps.entries import derive_seed
from daskrp.maps.khatri_rao import KhatriRaoMap
from daskrp.maps.sparse_sign import SparseSignMap
from daskrp.maps.structured import StructuredMap
from daskrp.maps.tensor_train import TensorTrainMap
from daskrp.maps.trains import TensorTrain

__all__ = [
    "DenseMap",
    "KhatriRaoMap",
    "RandomMap",
    "SparseSignMap",
    "StructuredMap",
    "TensorTrain",
    "TensorTrainMap",
    "default_map",
    "derive_seed",
]
