"""What every random map offers, built on the one method that a new map must supply."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
from scipy.sparse import csr_array

from daskrp._core import checks, display
from daskrp._core.arrays import STRIP, Array, Offset, double, floating, ldexp, spans
from daskrp.linalg.formats import is_sparse, to_sparse
from daskrp.linalg.sparse import Block, SparseBlock, distinct
from daskrp.maps.folding import Box
from daskrp.storage import Packer, Saveable, Unpacker
from daskrp.storage.tagged import tag, untag


@dataclass(frozen=True, init=False)
class RandomMap(Saveable, display.Displayed):
    """A random linear map Ω from samples of `shape` to `k` numbers, with E‖Ωᵀx‖² = ‖x‖².

    A map is its definition alone: it is immutable, hashable, and a few bytes when pickled.
    """

    shape: tuple[int, ...]
    k: int
    seed: int

    _whole_samples: ClassVar[bool] = False  # whether a part of a sample costs nearly as much as all of it
    _shares_rows: ClassVar[bool] = True  # whether samples cost much less together, as its rows are made once

    def __init__(self, shape: int | Sequence[int], k: int, seed: int | None) -> None:
        self._define(shape=checks.sizes("shape", shape), k=checks.integer("k", k), seed=checks.seed(seed))
        if math.prod(self.shape) >= 2**62:
            raise ValueError(f"shape {self.shape} has too many entries to index; the limit is 2**62")

    def _define(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _pack(self, packer: Packer) -> dict[str, Any]:
        definition = {field.name: getattr(self, field.name) for field in fields(self)}
        packer.attrs |= definition
        return {name: tag(value) for name, value in definition.items()}

    @classmethod
    def _unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> Self:
        return cls(**{name: untag(value) for name, value in state.items()})

    def _options(self) -> dict[str, Any]:
        """Return what defines the map, besides its shape, k and seed."""
        return {field.name: getattr(self, field.name) for field in fields(self)[len(fields(RandomMap)) :]}

    def _card(self) -> display.Card:
        facts = {
            name: display.extent(v) if isinstance(v, tuple) else v for name, v in self._options().items()
        }
        stored = f"{self.stored:,} (a dense map: {math.prod(self.shape) * self.k:,})"
        facts |= {"seed": self.seed, "stored numbers": stored}
        return display.Card(type(self).__name__, f"{display.extent(self.shape)} to k = {self.k}", facts)

    @property
    @abstractmethod
    def stored(self) -> int:
        """How many random numbers define the map."""

    def matrix(self) -> Array:
        """Return Ω as a float64 matrix of shape (prod(shape), k), in C order, with its scale."""
        length = math.prod(self.shape)
        checks.fits_machine(
            f"the {length} x {self.k} matrix of this map",
            8 * length * self.k,
            "lower k or shape, or use project(), which never forms it",
        )
        if self._whole_samples:
            return self._rows(np.arange(length))
        matrix = np.empty((length, self.k))
        for span in spans(length, STRIP // self.k):
            matrix[span] = self._rows(np.arange(span.start, span.stop))
        return matrix

    def variance(self, x: Any) -> float:
        """Return the exact variance of ‖Ωᵀx‖², over all seeds, for one sample x.

        Parameters
        ----------
        x : NumPy, Dask, xarray or sparse array
            One sample, of the map's shape or flat. It is read into memory. For the variance of a
            squared distance, give the difference of two samples.

        Returns
        -------
        float

        Raises
        ------
        NotImplementedError
            If this kind of map has no formula. `recommend_k` needs none.

        Examples
        --------
        >>> import numpy as np, daskrp as rp
        >>> smooth = np.full((30, 30), 1 / 30)
        >>> round(rp.KhatriRaoMap((30, 30), 10, entries="gaussian").variance(smooth), 6)
        0.8
        >>> round(rp.DenseMap((30, 30), 10, entries="gaussian").variance(smooth), 6)
        0.2
        """
        x = self._sample(x)
        exponent = math.frexp(np.abs(x).max())[1]  # the formulas form fourth powers, and their sums
        return float(ldexp(np.maximum(self._variance(ldexp(x, -exponent)), 0.0), 4 * exponent))

    def _sample(self, x: Any) -> Array:
        """Return one finite sample in memory, in double precision and in the map's shape."""
        x, length = x if hasattr(x, "shape") else np.asarray(x), math.prod(self.shape)
        checks.fits_machine("the variance of a sample this long", 64 * length, "use a part of it")
        if hasattr(type(x), "compute") and not math.prod(x.shape) > length:  # its size may be unknown
            x = x.compute()
        if tuple(x.shape) not in (self.shape, (1, *self.shape), (length,), (1, length)):
            raise ValueError(
                f"variance takes one sample of the map's shape {self.shape}, not an array of shape "
                f"{tuple(x.shape)}; select one, as in x[0], or the difference of two"
            )
        x = x.data if hasattr(type(x), "dims") else x  # labels may wrap a sparse array
        if is_sparse(x):
            (index, stored), x = to_sparse(x).entries(), np.zeros(x.shape, double(x.dtype))
            x[index] = stored
        values = np.asarray(x)
        if values.dtype.kind not in "biufc":
            raise TypeError(f"expected an array of numbers, not one of dtype {values.dtype}")
        if np.ma.is_masked(x) or not np.isfinite(values).all():
            raise ValueError(
                "the sample has missing or infinite values; put zeros in the cells that project leaves "
                "out, as in x.fillna(0) or numpy.nan_to_num(x)"
            )
        return values.astype(double(values.dtype), copy=False).reshape(self.shape)

    def _variance(self, x: Array) -> float:
        """Return Var‖Ωᵀx‖² for a float64 or complex128 array of the map's shape, without writing to it."""
        raise NotImplementedError(
            f"no formula is known for the variance of {self!r}; use daskrp.recommend_k, which "
            "measures the distortion on your data, or compare projections under several seeds"
        )

    def _check_size(self, dtype: np.dtype[Any]) -> None:
        """Refuse a map that this machine cannot apply in `dtype`, however small the chunks. Most can be."""

    def _apply(self, block: Block, offset: Offset, dtype: np.dtype[Any] | None = None) -> Array:
        """Contract the last axes of `block`, which start at `offset` in a sample, with the map.

        Products are in `dtype`. The result, of shape (*leading axes, k), is in that or in double precision.
        """
        leading, box = block.shape[: block.ndim - len(self.shape)], block.shape[-len(self.shape) :]
        samples = block.reshape(math.prod(leading), *box)
        if isinstance(samples, SparseBlock):
            return self._contract_sparse(samples, offset).reshape(*leading, self.k)
        return self._contract(samples, offset, dtype or floating(block.dtype)).reshape(*leading, self.k)

    def _contract_sparse(self, block: SparseBlock, offset: Offset) -> Array:
        """Do as `_contract` does, in double precision."""
        box = Box(self.shape, offset, block.shape[1:])
        total = self._times_sparse(block.matrix.astype(double(block.dtype), copy=False), box)
        if block.outer:
            left, right = block.outer
            total -= left @ self._contract(right.T.reshape(-1, *box.extent), offset, total.dtype)
        return total

    def _times_sparse(self, matrix: Any, box: Box) -> Array:
        """Return a CSR array times the rows of Ω in `box`, making only those that meet a stored entry."""
        if 0 < min(box.size, matrix.nnz) * self.k <= 2 * STRIP:  # they can all be made at once
            used, position = distinct(matrix.indices, box.size)
            narrow = csr_array((matrix.data, position, matrix.indptr), (matrix.shape[0], len(used)))
            return np.asarray(narrow @ self._rows(box.flat(used)))
        total = np.zeros((matrix.shape[0], self.k), matrix.dtype)
        for rows, columns, strip in SparseBlock(matrix, matrix.shape).column_strips(STRIP // self.k):
            total[rows] += strip @ self._rows(box.flat(columns))
        return total

    @abstractmethod
    def _contract(self, block: Array, offset: Offset, dtype: np.dtype[Any]) -> Array:
        """Return `block`, of shape (samples, *box), times the rows of Ω in the box at `offset`."""

    def _rows(self, index: Array) -> Array:
        """Return Ω[index] for an increasing index. This default contracts unit vectors, which is slow."""
        unit = np.ones((1,) * (1 + len(self.shape)))
        positions = np.transpose(np.unravel_index(index, self.shape)).tolist()
        return np.concatenate([self._contract(unit, tuple(at), unit.dtype) for at in positions])

    def _contract_train(self, cores: Sequence[Array]) -> list[Array]:
        """Return the cores of Ωᵀx, followed by any zeros, from the double-precision cores of x."""
        raise ValueError(
            f"a {type(self).__name__} cannot be applied core by core; use a TensorTrainMap or a "
            "KhatriRaoMap, or project train.reconstruct() if that fits in memory"
        )
