"""Samples that are held as tensor trains (Oseledets), and never formed.

Any factor can move from one core to the next, for each value of their bond. So the cores, and products of
some of them, can be far out of range when the train is not. They are rescaled first, by powers of two.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, NoReturn

import numpy as np

from daskrp._core import checks, display
from daskrp._core.arrays import Array, double, floating, ldexp
from daskrp._core.warn import AccuracyWarning, warn
from daskrp.maps.base import RandomMap

NO_ARRAY = "a tensor train is no array, and only project takes one; TensorTrain.reconstruct() forms the array"

_OF_ZERO = -(2**40)  # the exponent that stands for a value of 0


class Scaled(NamedTuple):
    """A train as 2**exponent times that of `cores`, whose `norm` is 0 or lies in [1/2, 1)."""

    cores: list[Array]
    exponent: int
    norm: float


class TensorTrain(display.Displayed):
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

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.cores,)

    def __array__(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(f"{NO_ARRAY}, and train.cores is what TensorLy takes")

    __getitem__ = __array__  # with a shape and a dtype, a train looks like an array that is read by slices

    def _card(self) -> display.Card:
        stored = f"{sum(core.size for core in self.cores):,} (as an array: {math.prod(self.shape):,})"
        facts = {"ranks": ", ".join(map(str, self.ranks)), "dtype": self.dtype, "stored numbers": stored}
        return display.Card("TensorTrain", display.extent(self.shape), facts)

    def norm(self) -> float:
        """Return ‖x‖."""
        return float(ldexp(self._scaled.norm, self._scaled.exponent))

    def inner(self, other: Any) -> float | complex:
        """Return Σ x̄ y, as `numpy.vdot` does.

        Parameters
        ----------
        other : TensorTrain, or its cores
            y, of the same shape and any ranks.
        """
        x, y, product = self._scaled, self._alike(other)._scaled, np.ones((1, 1))
        for a, b in zip(x.cores, y.cores, strict=True):
            product = np.tensordot(a.conj(), np.tensordot(product, b, 1), ((0, 1), (0, 1)))
        value: float | complex = ldexp(product, x.exponent + y.exponent).item()
        return value

    def distance(self, other: Any) -> float:
        """Return ‖x - y‖, to within about 1e-15 of their norms however close they are.

        Parameters
        ----------
        other : TensorTrain, or its cores
            y, of the same shape and any ranks.
        """
        cores = []
        for a, b in zip(self._doubles(), self._alike(other)._doubles(), strict=True):
            both = np.zeros((len(a) + len(b), a.shape[1], a.shape[2] + b.shape[2]), np.result_type(a, b))
            both[: len(a), :, : a.shape[2]], both[len(a) :, :, a.shape[2] :] = a, b
            cores.append(both)
        cores[0] = cores[0][:1] - cores[0][1:]
        cores[-1] = cores[-1].sum(axis=2, keepdims=True)
        difference = _rescale(cores)
        return float(ldexp(difference.norm, difference.exponent))

    def project(self, map: RandomMap) -> "TensorTrain":
        """Return the projection as a train, for a map whose k is too large to form.

        Parameters
        ----------
        map : TensorTrainMap or KhatriRaoMap
            Its modes must be the train's shape.

        Returns
        -------
        TensorTrain
            Under a `TensorTrainMap` it has the shape `map.grid`, with zeros in the cells beyond k.
        """
        if not isinstance(map, RandomMap):
            raise ValueError(
                f"a train needs a map with its own modes, not {map!r}; give one such as "
                f"TensorTrainMap({self.shape}, k) or KhatriRaoMap({self.shape}, k)"
            )
        cores = map._contract_train(self._scaled.cores)
        shares = np.diff(np.arange(len(cores) + 1) * self._scaled.exponent // len(cores))
        with np.errstate(over="ignore"):
            cores = [ldexp(core, share).astype(self.dtype) for core, share in zip(cores, shares, strict=True)]
        if not all(np.isfinite(core).all() for core in cores):
            raise ValueError(f"the projection is too large for {self.dtype}; divide a core by a constant")
        projected = TensorTrain(cores)
        _check_norm(self._scaled, projected._scaled, map)
        return projected

    def reconstruct(self) -> Array:
        """Return the whole array, of `shape`."""
        sizes = (math.prod(self.shape[:n]) * rank for n, rank in enumerate(self.ranks))
        checks.fits_machine(
            f"a train of shape {self.shape} as an array",
            max(sizes) * double(self.dtype).itemsize,
            "keep it as a train: train.project(map) returns one, which has norm, inner and distance",
        )
        x = np.ones((1, 1))
        for core in self._scaled.cores:
            x = x.reshape(-1, len(core)) @ core.reshape(len(core), -1)
        return ldexp(x, self._scaled.exponent, out=x).reshape(self.shape).astype(self.dtype, copy=False)

    @cached_property
    def _scaled(self) -> Scaled:
        return _rescale(self._doubles())

    def _doubles(self) -> list[Array]:
        return [core.astype(double(self.dtype), copy=False) for core in self.cores]

    def _alike(self, other: Any) -> "TensorTrain":
        train = other if isinstance(other, TensorTrain) else TensorTrain(other)
        if train.shape != self.shape:
            raise ValueError(f"the trains have different shapes, {self.shape} and {train.shape}")
        return train


def _rescale(cores: Sequence[Array]) -> Scaled:
    """Give each column of G₁ ⋯ Gₙ a norm near 1. QR finds the norms, so nothing is squared, or cancels."""
    r: Any = np.ones((1, 1))
    carried, done = np.zeros(1, np.int64), []
    for core in cores:
        largest = np.abs(core).max(axis=1)
        sizes = np.where(largest > 0, np.frexp(largest)[1].astype(np.int64), _OF_ZERO) + carried[:, None]
        taken = np.maximum(sizes.max(axis=0), _OF_ZERO // 2)
        core = ldexp(core, carried[:, None, None] - taken)
        r = np.linalg.qr(np.tensordot(r, core, 1).reshape(-1, core.shape[2]), mode="r")
        norms = np.hypot.reduce(np.abs(r), axis=0)
        more = np.frexp(norms)[1]
        done.append(ldexp(core * (norms > 0), -more))
        r, carried = ldexp(r, -more), np.where(norms > 0, taken + more, _OF_ZERO)
    norm = float(abs(r.item()))
    return Scaled(done, int(carried[0]) if norm else 0, norm)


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


def _check_norm(x: Scaled, y: Scaled, omega: RandomMap) -> None:
    """Warn of a norm that is off tenfold. From k = 8 on, a Gaussian map does that once in 10⁷ draws."""
    if omega.k < 8 or not x.norm:
        return
    ratio = math.ldexp(y.norm / x.norm, min(y.exponent - x.exponent, 1000))
    if not 0.1 < ratio < 10:
        warn(
            f"the projection has {ratio:.2g} times the norm of the train, so this map does not keep it; "
            "join the cores into fewer and longer modes, or raise k and the map's rank or replicates",
            AccuracyWarning,
        )


def is_train(x: Any, map_or_k: Any, sample_dims: Any) -> bool:
    """Tell whether x is one train. Cores of one shape also stack to an array, which the call may ask for."""
    if any(base is TensorTrain or base.__name__ == "TTTensor" for base in type(x).__mro__):
        return True
    if not isinstance(x, list | tuple) or not x or any(getattr(core, "ndim", None) != 3 for core in x):
        return False
    if x[0].shape[0] != 1 or x[-1].shape[2] != 1:
        return False
    if any(core.shape != x[0].shape for core in x):
        return True
    if sample_dims is not None:
        return False
    shape = getattr(map_or_k, "shape", None)
    if shape:
        return bool((len(x), *x[0].shape)[-len(shape) :] != shape)
    raise ValueError(
        f"a list of arrays of shape {x[0].shape} could be samples, or the cores of one tensor train; "
        "give numpy.stack(x) for samples, or TensorTrain(x) and a map with its modes"
    )


def are_trains(x: Any, map_or_k: Any, sample_dims: Any) -> bool:
    """Tell whether x is a list of trains."""
    return isinstance(x, list | tuple) and bool(x) and all(is_train(t, map_or_k, sample_dims) for t in x)
