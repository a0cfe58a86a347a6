"""Truncating a small tensor to Tucker form, by rank or by error."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskrp._core.arrays import Array, squared_norm
from daskrp.linalg.tensor import compress, expand, leading, mode_dot, unfold

_MOST_ROUNDS = 50


class Fit(NamedTuple):
    """x ≈ core ×ₙ factors[n], with orthonormal factors and the squared error `loss`."""

    core: Array
    factors: list[Array]
    loss: float

    @classmethod
    def of(cls, x: Array, factors: list[Array]) -> "Fit":
        core = compress(x, factors)
        loss = squared_norm(x) - squared_norm(core)
        if loss < 1e-8 * squared_norm(core):  # the difference has cancelled
            loss = squared_norm(x - expand(core, factors))
        return cls(core, factors, loss)

    def lift(self, bases: Sequence[Array]) -> list[Array]:
        """Return the factors of the tensor of which x is the core under `bases`."""
        return [basis @ factor for basis, factor in zip(bases, self.factors, strict=True)]


def fit_ranks(x: Array, ranks: Sequence[int], outside: float) -> Fit:
    """Fit at `ranks`, by ST-HOSVD and then HOOI. `outside` is the squared error that x has already."""
    return _hooi(x, _st_hosvd(x, ranks), outside)


def _st_hosvd(x: Array, ranks: Sequence[int]) -> list[Array]:
    factors = []
    for mode, rank in enumerate(ranks):
        factors.append(leading(unfold(x, mode), rank))
        x = mode_dot(x, factors[-1].conj(), mode)
    return factors


def _hooi(x: Array, factors: list[Array], outside: float) -> Fit:
    """Replace each factor in turn by the best one given the others, until that stops paying."""
    fit = Fit.of(x, factors)
    for _ in range(0 if fit.core.shape == x.shape else _MOST_ROUNDS):
        factors = list(fit.factors)
        for mode, factor in enumerate(factors):
            factors[mode] = leading(unfold(compress(x, factors, skip=mode), mode), factor.shape[1])
        before, fit = fit.loss, Fit.of(x, factors)
        if before - fit.loss <= 1e-4 * (outside + before) + 1e-30 * squared_norm(fit.core):
            break
    return fit


def fit_loss(x: Array, allowed: float, most: Sequence[int], lengths: Sequence[int], outside: float) -> Fit:
    """Fit with a loss of at most `allowed`, at ranks of which none can be lowered.

    Ranks do not exceed `most`; if that is not enough, the fit at `most` is returned. The factors will
    end up with `lengths` rows, which decides the mode in which a lower rank saves most.
    """
    fit = fit_ranks(x, most, outside)
    while fit.loss <= allowed:
        ranks = _trim(fit.core, allowed - fit.loss, lengths)
        candidates = [ranks] if ranks != fit.core.shape else _one_lower(ranks, lengths)
        refits = (_hooi(x, _cut(fit.factors, lower), outside) for lower in candidates)
        smaller = next((refit for refit in refits if refit.loss <= allowed), None)
        if smaller is None:
            break
        fit = smaller
    return fit


def _cut(factors: Sequence[Array], ranks: Sequence[int]) -> list[Array]:
    return [factor[:, :rank] for factor, rank in zip(factors, ranks, strict=True)]


def _saving(ranks: Sequence[int], mode: int, lengths: Sequence[int]) -> int:
    """Return how many numbers a rank lower by one in `mode` saves."""
    return math.prod(ranks) // ranks[mode] + lengths[mode]


def _one_lower(ranks: tuple[int, ...], lengths: Sequence[int]) -> list[tuple[int, ...]]:
    modes = sorted(range(len(ranks)), key=lambda mode: -_saving(ranks, mode, lengths))
    return [(*ranks[:mode], ranks[mode] - 1, *ranks[mode + 1 :]) for mode in modes if ranks[mode] > 1]


def _trim(core: Array, slack: float, lengths: Sequence[int]) -> tuple[int, ...]:
    """Drop last slices, the cheapest per number saved first, while their squares fit in `slack`."""
    squares = np.square(np.abs(core))
    while True:
        costs = {n: float(np.moveaxis(squares, n, 0)[-1].sum()) for n in range(core.ndim)}
        modes = [n for n, cost in costs.items() if cost <= slack and squares.shape[n] > 1]
        if not modes:
            return squares.shape
        mode = min(modes, key=lambda n: costs[n] / _saving(squares.shape, n, lengths))
        slack -= costs[mode]
        squares = squares[(slice(None),) * mode + (slice(-1),)]
