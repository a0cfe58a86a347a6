"""Truncating a small tensor to Tucker form, by rank or by error, with HOOI."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from daskrp._core.arrays import Array, squared_norm
from daskrp.linalg.tucker.tensor import expand, leading, mode_dot, mode_dots, unfold

_MOST_ROUNDS = 50
_ROUND_ENTRIES = 2**13  # the calls of a round take as long as its arithmetic on so many entries

# Rounds go on until one gains less than this share of the squared error: the first while they are cheap.
_CONVERGED, SETTLED = 1e-4, 2e-3


@dataclass
class Effort:
    """How many more entries HOOI may go over, for gains too small to matter to its accuracy."""

    entries: float = math.inf

    def allows(self, size: int, rounds: int = 1) -> bool:
        return self.entries >= rounds * (size + _ROUND_ENTRIES)

    def spend(self, size: int) -> None:
        self.entries -= size + _ROUND_ENTRIES


class Fit(NamedTuple):
    """x ≈ core ×ₙ factors[n], with orthonormal factors and the squared error `loss`."""

    core: Array
    factors: list[Array]
    loss: float

    @classmethod
    def of(cls, x: Array, core: Array, factors: list[Array]) -> "Fit":
        loss = squared_norm(x) - squared_norm(core)
        if loss < 1e-8 * squared_norm(core):  # the difference has cancelled
            loss = squared_norm(x - expand(core, factors))
        return cls(core, factors, loss)

    def lift(self, bases: Sequence[Array]) -> list[Array]:
        """Return the factors of the tensor of which x is the core under `bases`."""
        return [basis @ factor for basis, factor in zip(bases, self.factors, strict=True)]

    def cut(self, ranks: Sequence[int]) -> "Fit":
        """Drop the last slices of the core, and their columns of the factors."""
        core, loss = self.core, self.loss
        for mode, rank in enumerate(ranks):
            core, dropped = np.split(core, [rank], axis=mode)
            loss += squared_norm(dropped)
        return Fit(
            np.ascontiguousarray(core), [u[:, :r] for u, r in zip(self.factors, ranks, strict=True)], loss
        )

    def trimmed(self, allowed: float, lengths: Sequence[int]) -> "Fit":
        """Cut to the fewest numbers whose loss is `allowed`, if the factors will have `lengths` rows."""
        squares, slack, choices = np.square(np.abs(self.core), dtype=float), allowed - self.loss, []
        if slack < 0:
            return self
        for mode, length in enumerate(squares.shape):  # the slices that must stay are summed into one
            stack = squares.reshape(math.prod(squares.shape[:mode]), length, -1)
            tails = np.cumsum(stack.sum(axis=2).sum(axis=0)[::-1])
            least = max(1, int(np.count_nonzero(tails > slack)))
            stack[:, least - 1] = stack[:, :least].sum(axis=1)
            squares = np.split(stack.reshape(squares.shape), [least - 1], axis=mode)[1]
            choices.append(np.arange(least, length + 1))
        squares[(0,) * squares.ndim] = 0  # it stays in any case, and would swamp the others
        kept, ranks = reduce(np.cumsum, range(squares.ndim), squares), np.ix_(*choices)
        numbers = reduce(np.multiply, ranks) + sum(map(np.multiply, ranks, lengths))
        best = np.argmin(np.where(kept.max() - kept <= slack, numbers, np.inf))
        return self.cut(
            [int(each[i]) for each, i in zip(choices, np.unravel_index(best, kept.shape), strict=True)]
        )


def fit_ranks(x: Array, ranks: Sequence[int], outside: float, effort: Effort | None = None) -> Fit:
    """Fit at `ranks`, by ST-HOSVD and then HOOI. `outside` is the squared error that x has already."""
    core, factors = x, []
    for mode, rank in enumerate(ranks):
        factors.append(leading(unfold(core, mode), rank))
        core = mode_dot(core, factors[-1].conj(), mode)
    return _hooi(x, Fit.of(x, core, factors), outside, effort or Effort())


def fit_loss(
    x: Array, allowed: float, most: Sequence[int], lengths: Sequence[int], outside: float, effort: Effort
) -> Fit:
    """Fit with a loss of at most `allowed`, at ranks of which none can be lowered while `effort` lasts.

    Ranks do not exceed `most`; if that is not enough, the fit at `most` is returned.
    """
    fit = fit_ranks(x, most, outside, effort)
    while fit.loss <= allowed:
        trimmed = fit.trimmed(allowed, lengths)
        if trimmed.core.shape != fit.core.shape:
            refit = _hooi(x, trimmed, outside, effort)
            fit = refit if refit.loss <= allowed else trimmed
            continue
        lower = (ranks for ranks in _one_lower(fit.core.shape, lengths) if effort.allows(x.size))
        refits = (_hooi(x, fit.cut(ranks), outside, effort) for ranks in lower)
        smaller = next((refit for refit in refits if refit.loss <= allowed), None)
        if smaller is None:
            break
        fit = smaller
    return fit


def _hooi(x: Array, fit: Fit, outside: float, effort: Effort) -> Fit:
    """Replace each factor in turn by the best one given the others, until that stops paying."""
    for _ in range(0 if fit.core.shape == x.shape else _MOST_ROUNDS):
        core, factors = x, list(fit.factors)
        for mode, factor in enumerate(factors):  # the core so far has the new factors of the earlier modes
            image = mode_dots(core, {n: factors[n].conj() for n in range(mode + 1, x.ndim)})
            factors[mode] = leading(unfold(image, mode), factor.shape[1])
            core = mode_dot(core, factors[mode].conj(), mode)
        before, fit = fit.loss, Fit.of(x, core, factors)
        effort.spend(x.size)
        least = _CONVERGED if effort.allows(x.size) else SETTLED
        if before - fit.loss <= least * (outside + before) + 1e-30 * squared_norm(core):
            break
    return fit


def _saving(ranks: Sequence[int], mode: int, lengths: Sequence[int]) -> int:
    """Return how many numbers a rank lower by one in `mode` saves."""
    return math.prod(ranks) // ranks[mode] + lengths[mode]


def _one_lower(ranks: tuple[int, ...], lengths: Sequence[int]) -> list[tuple[int, ...]]:
    modes = sorted(range(len(ranks)), key=lambda mode: -_saving(ranks, mode, lengths))
    return [(*ranks[:mode], ranks[mode] - 1, *ranks[mode + 1 :]) for mode in modes if ranks[mode] > 1]
