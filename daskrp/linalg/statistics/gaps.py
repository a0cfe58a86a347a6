"""The scores of a sample with gaps, by ridge least squares on the cells that it has.

A sample a is about w s, for orthonormal patterns w. With zeros in its gaps let b = wᴴ a, and let H be wᴴ w
over the gaps alone. Plain least squares solves (I - H) s = b, and blows up what the patterns leave out
wherever a pattern is mostly hidden. If that rest has the variance σ² in every direction, and the scores have
the variances Λ, their expected value solves (I - H + H σ² Λ⁻¹) s = b instead (Tipping and Bishop's
probabilistic PCA). So a complete sample is simply projected, and one with hardly a value gets scores near 0.
"""

from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import STRIP, Array, adjoint, double, spans

_LONG = 2**14  # products in a sample's H, from which it is quicker to take the samples one by one


class Ridge(NamedTuple):
    """It pulls the scores toward a `centre`, by the `matrix` σ² Λ⁻¹."""

    matrix: Array
    centre: Array

    @classmethod
    def of(cls, variances: Array, noise: float, dtype: Any) -> "Ridge":
        """Patterns in `dtype` are orthonormal only to its rounding, which sets the least ridge."""
        shares = np.divide(noise, variances, out=np.ones(len(variances)), where=variances > noise)
        return cls(np.diag(np.maximum(shares, 100 * np.finfo(dtype).eps)), np.zeros(len(variances)))

    @classmethod
    def guessed(cls, s: Array, error: float, room: int) -> "Ridge":
        """Take the leading singular values of a matrix that has up to `room`, and their relative `error`.

        The next one's square is at least the mean of those left out, and at most their sum or the last one
        kept. The noise is taken midway on a logarithmic scale.
        """
        squares = np.square(s, dtype=float)
        rest = squares.sum() * error**2 / max(1 - error**2, 1e-3)
        noise = np.sqrt(rest / max(room - len(s), 1) * min(rest, squares[-1]))
        return cls.of(squares, min(noise, squares[-1] / 2), s.dtype)

    @property
    def rank(self) -> int:
        return len(self.centre)

    def scores(self, b: Array, h: Array) -> Array:
        """Return s for each of the samples along the first axes of b and H."""
        identity = np.eye(self.rank)
        right = b + h @ (self.matrix @ self.centre)
        return np.linalg.solve(identity - h @ (identity - self.matrix), right[..., None])[..., 0]

    def moved(self, shift: Array, turn: Array) -> "Ridge":
        """Return the same for the scores (s - shift) turn, where `turn` is unitary."""
        return Ridge(turn.T @ self.matrix @ turn.conj(), (self.centre - shift) @ turn)


def gap_grams(gaps: Array, w: Array, rank: int) -> Array:
    """Return the first `rank` columns of H, in double precision, for each row of the boolean `gaps`."""
    w, width = w.astype(double(w.dtype), copy=False), w.shape[1]
    h, cells = np.zeros((len(gaps), width, rank), w.dtype), np.flatnonzero(gaps.any(axis=0))
    if len(cells) * width * rank > _LONG:
        for row in np.flatnonzero(gaps.any(axis=1)):
            hidden = w.compress(gaps[row], axis=0)
            h[row] = adjoint(hidden) @ hidden[:, :rank]
    elif len(cells):
        pairs = w[cells, :, None].conj() * w[cells, None, :rank]
        for rows in spans(len(gaps), STRIP // len(cells)):
            h[rows] = np.tensordot(gaps[rows, cells], pairs, 1)
    return h
