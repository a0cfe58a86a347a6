"""What every random map offers, built on the one method that a new map must supply."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from daskrp import checks
from daskrp.linalg.products import STRIP, Array, Block, Offset, double, floating, spans
from daskrp.linalg.sparse import SparseBlock
from daskrp.maps.folding import Box
from daskrp.records import Packer, Saveable, Unpacker
from daskrp.records.tagged import tag, untag


@dataclass(frozen=True, init=False)
class RandomMap(Saveable):
    """A random linear map Ω from samples of `shape` to `k` numbers, with E‖Ωᵀx‖² = ‖x‖².

    A map is its definition alone: it is immutable, hashable, and a few bytes when pickled.
    """

    shape: tuple[int, ...]
    k: int
    seed: int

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
        matrix = np.empty((length, self.k))
        for span in spans(length, STRIP // self.k):
            matrix[span] = self._rows(np.arange(span.start, span.stop))
        return matrix

    def _apply(self, block: Block, offset: Offset, dtype: np.dtype[Any] | None = None) -> Array:
        """Contract the last axes of `block`, which start at `offset` in a sample, with the map.

        Products are in `dtype`. The result, of shape (*leading axes, k), is in double precision.
        """
        leading, box = block.shape[: block.ndim - len(self.shape)], block.shape[-len(self.shape) :]
        samples = block.reshape(math.prod(leading), *box)
        if isinstance(samples, SparseBlock):
            return self._contract_sparse(samples, offset).reshape(*leading, self.k)
        return self._contract(samples, offset, dtype or floating(block.dtype)).reshape(*leading, self.k)

    def _contract_sparse(self, block: SparseBlock, offset: Offset) -> Array:
        """Do as `_contract` does, with only those rows of Ω that meet a stored entry."""
        box, dtype = Box(self.shape, offset, block.shape[1:]), double(block.dtype)
        total = np.zeros((block.shape[0], self.k), dtype)
        for rows, columns, strip in block.column_strips(STRIP // self.k):
            total[rows] += strip @ self._rows(box.locate(columns))
        if block.outer:
            left, right = block.outer
            total -= left @ self._contract(right.T.reshape(-1, *box.extent), offset, dtype)
        return total

    @abstractmethod
    def _contract(self, block: Array, offset: Offset, dtype: np.dtype[Any]) -> Array:
        """Return `block`, of shape (samples, *box), times the rows of Ω in the box at `offset`."""

    def _rows(self, index: Array) -> Array:
        """Return Ω[index] for an increasing index. This default contracts unit vectors, which is slow."""
        unit = np.ones((1,) * (1 + len(self.shape)))
        positions = np.transpose(np.unravel_index(index, self.shape)).tolist()
        return np.concatenate([self._contract(unit, tuple(at), unit.dtype) for at in positions])
