"""An orthonormal basis that grows by blocks of tall columns."""

from typing import Any

import numpy as np

from daskrp._core.arrays import Array, adjoint
from daskrp.linalg import tall
from daskrp.linalg.blas import small_algebra
from daskrp.linalg.tall import Tall

_EPS = float(np.finfo(np.float64).eps)
_DEPENDENT = 1e-14  # a direction that carries less than this of unit columns is rounding error
_MOST_ROUNDS = 8


class Basis:
    """Orthonormal columns Q = [Q₁ … Qⱼ], kept as blocks, with ‖QᴴQ - I‖ near `accuracy` or below."""

    def __init__(self, accuracy: float = 1e-14) -> None:
        self.accuracy = accuracy
        self._stored: list[Tall] = []
        self._last: Array | None = None  # if there is one, the last block is still `_stored` times this
        self._loss = 0.0  # a bound on ‖QᴴQ - I‖

    @property
    def widths(self) -> list[int]:
        """Those of the blocks, without forming the last."""
        blocks = self._stored if self._last is None else [*self._stored[:-1], self._last]
        return [block.shape[-1] for block in blocks]

    @property
    def width(self) -> int:
        return sum(self.widths)

    @property
    def blocks(self) -> list[Tall]:
        """The last is formed only now. When an iteration ends, it never has to be."""
        if self._last is not None:
            self._stored[-1], self._last = tall.combine(self._stored, self._last), None
        return self._stored

    def extend(self, x: Tall) -> Array:
        """Add a block with the independent directions of x, and return C such that x = Q C.

        This is block Gram-Schmidt, normalised through the Gram matrix (the SVQB of Stathopoulos and
        Wu). A round is one inner product and one update, both pure GEMM; it loses ε cond(x)² of
        orthogonality and is repeated until that is small, so even cond(x) = 1e14 takes only three.
        """
        width = self.width
        known = np.zeros((width, x.shape[-1]))  # the original x is Q known + x fresh
        fresh, norms, loss = np.eye(x.shape[-1]), None, 0.0
        blocks, update = self.blocks, None
        for _ in range(_MOST_ROUNDS):
            x = x if update is None else tall.combine([*blocks, x], update)
            products = tall.inner(blocks, x)
            along, gram = products[:width], products[width:]
            if norms is None:
                norms = np.sqrt(gram.diagonal().real)
                fresh *= norms > 0  # a column of zeros has no scale to which its rounding could be relative
                unit = norms = np.where(norms > 0, norms, 1.0)
            else:
                unit = np.ones(len(gram))
            with small_algebra(len(gram)):
                overlap = float(np.linalg.norm(along / unit, 2)) if along.size else 0.0
                values, vectors = np.linalg.eigh((gram - adjoint(along) @ along) / np.outer(unit, unit))
            rounding = _EPS * max(1.0, len(gram) / 8) + self._loss * overlap**2
            lengths = np.sqrt(np.maximum(values, 8 * rounding))

            known = known + along @ fresh
            fresh = (lengths[:, None] * adjoint(vectors) * unit) @ fresh
            keep = np.linalg.norm(fresh / norms, axis=1) > _DEPENDENT
            fresh, transform = fresh[keep], (vectors / lengths / unit[:, None])[:, keep]
            update = np.concatenate([-along @ transform, transform])

            shortest = float(lengths[keep].min(initial=1.0))
            loss = rounding / shortest**2 + self._loss * overlap / shortest
            if not keep.any() or loss <= self.accuracy or (shortest > 0.9 and overlap < 0.1):
                break
        self._stored, self._last = [*blocks, x], update
        self._loss = max(self._loss, loss)
        return np.concatenate([known, fresh])

    def pad(self, width: int, seed: int) -> None:
        """Add arbitrary directions until there are `width`, which the rows must allow."""
        while self.width < width:
            self.extend(tall.noise(self.blocks[0], width - self.width, seed=seed + self.width))
            seed += 1

    def combine(self, coefficients: Array, dtype: Any = None) -> Tall:
        """Return Q @ coefficients; missing rows of the coefficients count as zeros."""
        coefficients = pad_rows(coefficients, self.width)
        if self._last is not None:
            earlier, last = np.split(coefficients, [self.width - self.widths[-1]])
            coefficients = pad_rows(earlier, len(self._last)) + self._last @ last
        return tall.combine(self._stored, coefficients, dtype)


def pad_rows(matrix: Array, rows: int) -> Array:
    """Append rows of zeros, so that coefficients fit a basis that has grown since."""
    return np.pad(matrix, ((0, rows - len(matrix)), (0, 0)))
