"""Samples that are held as tensor trains, and never formed."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from daskrp import checks
from daskrp.linalg.products import Array, double, floating
from daskrp.maps.base import RandomMap


class TensorTrain:
    """One sample in tensor-train form: x[i₁, …, i_N] = G₁[:, i₁, :] ⋯ G_N[:, i_N, :].

    Parameters
    ----------
    cores : sequence of arrays, or TensorLy's TTTensor
        Core Gₙ has the shape (rₙ₋₁, length of mode n, rₙ), with r₀ = r_N = 1. They are copied.

    Attributes
    ----------
    cores : tuple of read-only arrays
    shape, ranks : tuple of int
        The lengths of the N modes, and the N + 1 ranks.
    dtype : dtype
        That of the cores and of results. All sums are in double precision.

    Examples
    --------
    >>> import numpy as np, daskrp as rp
    >>> ones = rp.TensorTrain([np.ones((1, 1000, 1))] * 4)
    >>> round(ones.norm())
    1000000
    >>> rp.project(ones, rp.TensorTrainMap(ones.shape, 256)).shape
    (256,)
    """

    cores: tuple[Array, ...]

    def __init__(self, cores: Any) -> None:
        cores = cores.cores if isinstance(cores, TensorTrain) else cores
        if not isinstance(cores, Iterable):
            raise TypeError(f"a tensor train is made from a list of cores, not from {type(cores).__name__}")
        given = [np.asanyarray(core) for core in cores]
        _check(given)
        self.dtype = np.result_type(*(floating(core.dtype) for core in given))
        self.cores = tuple(np.array(core, self.dtype) for core in given)
        self.shape = tuple(core.shape[1] for core in given)
        self.ranks = (1, *(core.shape[2] for core in given))
        for core in self.cores:
            core.flags.writeable = False

    def __repr__(self) -> str:
        return f"<TensorTrain shape={self.shape} ranks={self.ranks} dtype={self.dtype}>"

    def norm(self) -> float:
        """Return ‖x‖."""
        return _norm(self._doubles())

    def inner(self, other: Any) -> float | complex:
        """Return Σ x̄ y for another train y, as `numpy.vdot` does."""
        product = np.ones((1, 1))
        for a, b in self._beside(other):
            product = np.tensordot(a.conj(), np.tensordot(product, b, 1), ((0, 1), (0, 1)))
        value: float | complex = product.item()
        return value

    def distance(self, other: Any) -> float:
        """Return ‖x - y‖ for another train y, to within about 1e-15 of their norms however close they are."""
        cores = []
        for a, b in self._beside(other):
            both = np.zeros((len(a) + len(b), a.shape[1], a.shape[2] + b.shape[2]), np.result_type(a, b))
            both[: len(a), :, : a.shape[2]], both[len(a) :, :, a.shape[2] :] = a, b
            cores.append(both)
        cores[0] = cores[0][:1] - cores[0][1:]
        cores[-1] = cores[-1].sum(axis=2, keepdims=True)
        return _norm(cores)

    def project(self, map: RandomMap) -> "TensorTrain":
        """Return the projection as a train, for a map whose k is too large to form.

        Under a `TensorTrainMap` it has the shape `map.grid`, with zeros in the cells beyond k.
        """
        if not isinstance(map, RandomMap):
            raise ValueError(
                f"a train needs a map with its own modes, not {map!r}; give one such as "
                f"TensorTrainMap({self.shape}, k) or KhatriRaoMap({self.shape}, k)"
            )
        return TensorTrain([core.astype(self.dtype) for core in map._contract_train(self._doubles())])

    def reconstruct(self) -> Array:
        """Return the whole array, of `shape`."""
        sizes = (math.prod(self.shape[:n]) * rank for n, rank in enumerate(self.ranks))
        checks.fits_machine(
            f"a train of shape {self.shape} as an array",
            max(sizes) * double(self.dtype).itemsize,
            "keep it as a train: train.project(map) returns one, which has norm, inner and distance",
        )
        x = np.ones((1, 1))
        for core in self._doubles():
            x = x.reshape(-1, len(core)) @ core.reshape(len(core), -1)
        return x.reshape(self.shape).astype(self.dtype, copy=False)

    def _doubles(self) -> list[Array]:
        return [core.astype(double(self.dtype), copy=False) for core in self.cores]

    def _beside(self, other: Any) -> Iterable[tuple[Array, Array]]:
        other = other if isinstance(other, TensorTrain) else TensorTrain(other)
        if other.shape != self.shape:
            raise ValueError(f"the trains have different shapes, {self.shape} and {other.shape}")
        return zip(self._doubles(), other._doubles(), strict=True)


def _check(cores: Sequence[Array]) -> None:
    shapes = [core.shape for core in cores]
    if not cores or any(len(shape) != 3 or 0 in shape for shape in shapes):
        raise ValueError(
            f"a tensor train needs cores of shape (left rank, length, right rank), not {shapes[:8]}; "
            "tensorly.decomposition.tensor_train makes them from an array"
        )
    if [*(shape[0] for shape in shapes), 1] != [1, *(shape[2] for shape in shapes)]:
        raise ValueError(
            f"the ranks of the cores {shapes} do not join: each core must start with the rank that the "
            "one before ends with, and the outer two ranks must be 1"
        )
    for n, core in enumerate(cores):
        if core.dtype.kind not in "biufc":
            raise TypeError(f"core {n} must hold numbers, not dtype {core.dtype}")
        if np.ma.is_masked(core) or not np.isfinite(core).all():
            raise ValueError(f"core {n} has missing or infinite values; fill the gaps before decomposing")


def _norm(cores: Sequence[Array]) -> float:
    """Orthogonalise from the left, which leaves the norm in the last R. Nothing is squared, or cancels."""
    r: Any = np.ones((1, 1))
    for core in cores:
        r = np.linalg.qr(np.tensordot(r, core, 1).reshape(-1, core.shape[2]), mode="r")
    return float(abs(r.item()))


def is_train(x: Any, shape: tuple[int, ...] | None) -> bool:
    """Tell whether x is one train. A list of cores that stacks to an array of samples of `shape` is not."""
    if any(base is TensorTrain or base.__name__ == "TTTensor" for base in type(x).__mro__):
        return True
    if not isinstance(x, list | tuple) or not x or any(getattr(core, "ndim", None) != 3 for core in x):
        return False
    if x[0].shape[0] != 1 or x[-1].shape[2] != 1:
        return False
    if any(core.shape != x[0].shape for core in x):
        return True
    return shape is not None and (len(x), *x[0].shape)[-len(shape) :] != shape
