"""What a block Krylov iteration knows about a matrix A, and the SVD that follows from it."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array, adjoint, double, floating
from daskrp.linalg import tall
from daskrp.linalg.basis import Basis, pad_rows
from daskrp.linalg.blas import small_algebra
from daskrp.linalg.tall import Tall


class Triplets(NamedTuple):
    """A ≈ u diag(s) wᵀ, with u and w in the dtype of the result. An unknown squared error is None."""

    u: Tall
    s: Array
    w: Tall
    squared_error: float | None = None
    converged: bool = False


@dataclass(frozen=True)
class Approximation:
    """A ≈ (Q left) diag(s) (V right)ᴴ, for orthonormal bases Q and V and a small SVD between them."""

    q: Basis
    left: Array
    s: Array
    right: Array
    v: Basis
    forward: bool = False  # whether A v = σ u holds exactly; in a Krylov space, else Aᴴ u = σ v does

    @classmethod
    def of(cls, q: Basis, core: Array, v: Basis, *, forward: bool = False) -> "Approximation":
        """Diagonalise A ≈ Q core Vᴴ."""
        with small_algebra(max(core.shape)):
            left, s, right = np.linalg.svd(core, full_matrices=False)
        return cls(q, left, s, adjoint(right), v, forward)

    def values(self, rank: int) -> Array:
        """Return the leading singular values, with zeros for those beyond the bases."""
        return np.pad(self.s[:rank], (0, max(0, rank - len(self.s))))

    def vectors(self, rank: int, dtype: Any) -> tuple[Tall, Tall]:
        """Return `rank` orthonormal left and right vectors, even where the singular values are zero."""
        return _vectors(self.q, self.left, rank, dtype), _vectors(self.v, self.right, rank, dtype)

    def triplets(self, rank: int, dtype: Any) -> Triplets:
        """Return the leading triplets, for data of `dtype`."""
        u, v = self.vectors(rank, dtype := floating(dtype))
        w = tall.scale(v, 1.0, dtype, conjugate=True) if dtype.kind == "c" else v
        return Triplets(u, self.values(rank), w)


def _vectors(basis: Basis, coefficients: Array, rank: int, dtype: Any) -> Tall:
    known = coefficients.shape[1]
    if known < rank:
        basis.pad(rank, seed=0)
        coefficients = pad_rows(coefficients, basis.width)
        coefficients = np.hstack([coefficients, np.linalg.qr(coefficients, mode="complete").Q[:, known:]])
    return basis.combine(coefficients[:, :rank], dtype)


class KrylovSpace:
    """Bases Q of columns and V of rows, with the products that have been taken through them.

    A product Y = A Vⱼ extends Q, and a product W = Aᴴ Y extends V. Only their coefficients are kept:

        A V = Q F          for the blocks of V multiplied so far,
        Aᴴ Q R = V C       for the combinations R of Q multiplied so far.

    The first gives A ≈ Q F Vᴴ, and the second A ≈ Q (C R⁺)ᴴ Vᴴ. Each is an orthogonal projection of
    A, so its singular values approach those of A from below, and its squared error is ‖A‖² - Σσ².
    """

    def __init__(self, precise: bool) -> None:
        self.sketch_squared_norm = 0.0  # ‖B‖², if the first Y comes from power steps on a sketch B = A S
        self.guessed = False  # whether most of the first V is a guess, and only a few columns are random
        self._clear(precise)

    def _clear(self, precise: bool) -> None:
        self.precise = precise  # whether all products are in double precision
        # What orthogonality is lost lies in the weakest directions, which hardly enter the result.
        self.q, self.v = (Basis() if precise else Basis(accuracy=1e-4) for _ in range(2))
        self.history: list[Approximation] = []  # one for each product since the last restart
        self.squared = False  # whether any product was fused, which squares the spectrum
        self.weakest = 1e-7 if precise else 3e-4  # the root of the relative rounding error of W
        self.adjoint_is_next = False
        self._f: list[Array] = []
        self._r: list[Array] = []
        self._c: list[Array] = []
        self._newest: Array = np.empty((0, 0))  # coefficients of the last Y
        self._multiplied = 0  # blocks of V

    @classmethod
    def from_range(
        cls, y: Tall, w: Tall | None = None, *, precise: bool, noise: float = 0.0
    ) -> "KrylovSpace":
        """Begin from Y = A Ω for any Ω, and perhaps W = Aᴴ Y, whose relative error is at least `noise`."""
        space = cls(precise)
        space.weakest = max(space.weakest, min(0.1, math.sqrt(noise)))
        space._add_range(y)
        if w is not None:
            space.add_adjoint_product(w, fused=True)
        return space

    @classmethod
    def from_rows(cls, v: Tall, *, precise: bool) -> "KrylovSpace":
        """Begin from a guess at the right vectors; A next_v() comes next."""
        space = cls(precise)
        space.v.extend(v)
        return space

    @property
    def range_values(self) -> Array:
        """The singular values of the last Y."""
        return np.linalg.svd(self._newest, compute_uv=False)

    @property
    def waiting(self) -> int:
        """How many columns the next product has. With none, the bases span singular vectors exactly."""
        return sum(self.q.widths[-1:] if self.adjoint_is_next else self.v.widths[self._multiplied :])

    def widen(self, width: int, seed: int) -> None:
        """Add random columns to next_v(), up to `width`."""
        if width > self.waiting:
            self.v.extend(tall.noise(self.v.blocks[0], width - self.waiting, seed + self.v.width))

    def add_guess(self, v: Tall) -> None:
        """Add a guess at the leading right vectors to next_v()."""
        self.v.extend(v)
        self.guessed = True

    def next_v(self) -> Tall:
        """Return the columns of V that A has not met."""
        blocks = self.v.blocks[self._multiplied :]
        return blocks[0] if len(blocks) == 1 else tall.combine(blocks, np.eye(self.waiting))

    def next_q(self) -> Tall:
        """Return the columns of Q that Aᴴ has not met."""
        return self.q.blocks[-1]

    def _add_range(self, y: Tall) -> None:
        self._newest, self.adjoint_is_next = self.q.extend(y), True

    def add_product(self, y: Tall) -> None:
        """Take Y = A next_v()."""
        self._add_range(y)
        self._f.append(self._newest)
        self._multiplied = len(self.v.widths)
        f = _side_by_side(self._f, self.q.width)
        self.history.append(Approximation.of(self.q, f, self.v, forward=True))

    def add_adjoint_product(self, w: Tall, *, fused: bool) -> None:
        """Take W = Aᴴ Y for the last Y if `fused`, and otherwise W = Aᴴ next_q()."""
        identity = np.eye(self.q.width)
        self._r.append(self._newest if fused else identity[:, self.q.width - w.shape[-1] :])
        self._c.append(self.v.extend(w))
        self.adjoint_is_next, self.squared = False, self.squared or fused
        r, c = _side_by_side(self._r, self.q.width), _side_by_side(self._c, self.v.width)

        # R⁺ magnifies the rounding error of W, so directions of R below √ε are left out.
        norms = np.linalg.norm(r, axis=0)
        norms[norms == 0] = 1
        with small_algebra(len(r)):
            left, strength, right = np.linalg.svd(r / norms, full_matrices=False)
            keep = strength > self.weakest
            # In this order, the error of a weak direction stays in its own row.
            core = left[:, keep] @ (right[keep] @ adjoint(c / norms) / strength[keep, None])
        self.history.append(Approximation.of(self.q, core, self.v))

    def start_over(self, left: Tall) -> None:
        """Drop all but a guess at the left vectors, and go on in double precision; Aᴴ next_q() comes next."""
        self._clear(precise=True)
        self._add_range(left)

    def restart(self, width: int) -> None:
        """After a product with Aᴴ, keep only the leading `width` columns: a thick restart.

        What is kept must be an orthonormal combination of the products that were taken. For fused ones,
        Aᴴ U = V S is not: it has come through R⁺, and each restart would magnify its error by about σ over
        the gap to the next value. So they keep X, A X and Aᴴ A X for the Ritz vectors X of Aᴴ A, as in the
        thick-restart Lanczos method of Wu and Simon.
        """
        best, dtype = self.history[-1], double(self.q.blocks[0].dtype)
        if not self.squared:
            u, v = best.vectors(min(width, len(best.s)), dtype)
            self._clear(self.precise)
            self._r.append(self.q.extend(u))
            self._c.append(self.v.extend(v) * best.s[:width])
            return
        f, c = _side_by_side(self._f, self.q.width), _side_by_side(self._c[-len(self._f) :], self.v.width)
        with small_algebra(len(f)):
            z = adjoint(np.linalg.svd(f, full_matrices=False).Vh[:width])
        self._clear(self.precise)
        z = z @ np.linalg.inv(self.v.extend(best.v.combine(z, dtype)))
        self.add_product(best.q.combine(f @ z, dtype))
        self.add_adjoint_product(best.v.combine(c @ z, dtype), fused=True)
        self.history.clear()  # a rise from these would not show the rate of convergence


def _side_by_side(blocks: list[Array], rows: int) -> Array:
    return np.hstack([pad_rows(block, rows) for block in blocks])
