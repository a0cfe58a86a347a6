"""The leading singular triplets of an operator, by block Krylov iteration (Musco and Musco).

Each step multiplies the newest block of right vectors by A and the result by Aᴴ, and an SVD is taken within
all blocks so far. A fused step takes both products in one pass. There are three levels of accuracy, each
slower than the last, and the spectrum decides between them:

    fused, single precision    for errors above a percent or two;
    fused, double precision    down to σ = 1e-6 σ₁, since Aᴴ A V squares the spectrum;
    one product per pass       down to σ = ε σ₁.

On a change of level the left vectors are kept, and all that was multiplied too coarsely is dropped.
"""

import math
from dataclasses import dataclass

import numpy as np

from daskrp._core.arrays import Array, double, squared_norm
from daskrp.linalg import accuracy
from daskrp.linalg.accuracy import Goal
from daskrp.linalg.solvers.krylov_space import Approximation, KrylovSpace, Triplets
from daskrp.linalg.solvers.operator import Operator

RANDOM_COLUMNS = 8  # that go with a guess at the right vectors
_TARGET = 5e-4  # for the estimated relative error of each σ, with room to spare for the promised 1e-3


@dataclass(frozen=True)
class Limits:
    """How the iteration may go about its work."""

    width: int  # of a block, until `tol` calls for more
    most_width: int  # of a basis, beyond which it is restarted
    passes: int  # the most products, of which a fused pair counts as one
    fused: bool  # whether to use the operator's `normal`
    seed: int = 0  # of any columns that are added
    widest: float = math.inf  # a block that `tol` may call for in the first few passes


class TooWide(Exception):
    """The rank for a `tol` needs a wider block than the limits allow."""


def block_width(rank: int) -> int:
    """Return a width that converges in three passes even where σᵢ falls only like 1/√i."""
    return -(-(rank + min(rank, 100) + 16) // 8) * 8


def single_suffices(s: Array, total: float, rank: int, margin: float) -> bool:
    """Tell whether single precision can find `rank` of the values s, and what they leave of the `total`."""
    floor = margin * accuracy.SINGLE_ERROR
    if not 0 < rank <= len(s):
        return False
    return bool(total - squared_norm(s[:rank]) >= floor**2 * total and s[rank - 1] >= floor / 4 * s[0])


def krylov_svd(
    a: Operator, goal: Goal, space: KrylovSpace, limits: Limits, forward: bool | None = None
) -> Triplets:
    """Extend a `space` until the goal's singular values have converged, or the passes are spent.

    With `forward` True, A v = σ u holds exactly, and with False, Aᴴ u = σ v does; either may take a pass.
    A goal with `tol` needs the operator's `squared_norm`, and so does the result's error.
    """
    iteration = _Iteration(a, goal, space, limits)
    best, rank, converged = iteration.run()
    if forward is not None:
        best = iteration.one_sided(best, rank, forward)
    found = best.triplets(rank, goal.dtype)._replace(converged=converged)
    if (total := a.squared_norm) is None:
        return found
    return found._replace(
        squared_error=accuracy.if_trusted(total - squared_norm(found.s), total, space.precise)
    )


class _Iteration:
    """Decides which product to take next, in which precision, and when to stop."""

    def __init__(self, a: Operator, goal: Goal, space: KrylovSpace, limits: Limits) -> None:
        self.a, self.goal, self.space, self.limits = a, goal, space, limits
        self._passes, self._width, self._fused = 0, limits.width, limits.fused
        self._matrix_rank = min(a.shape)  # an upper bound

    def run(self) -> tuple[Approximation, int, bool]:
        """Return the best approximation, the rank to keep of it, and whether it has converged."""
        if self.space.guessed:
            self._multiply()
        elif self.space.q.widths:
            self._judge_start()
        while True:
            if self.space.history:
                best = self.space.history[-1]
                rank, sound = self._rank(best), self._sound(best)
                converged = sound and rank is not None and self._converged(best, rank)
                if converged or self._passes >= self.limits.passes or not self._prepare(best, rank, sound):
                    return best, rank or max(1, min(len(best.s), self.goal.rank)), converged
            self._multiply()

    def one_sided(self, best: Approximation, rank: int, forward: bool) -> Approximation:
        """Each product makes one of A v = σ u and Aᴴ u = σ v exact. The other is off by √(error of σ)."""
        precise, history, dtype = self.space.precise, self.space.history, double(self.goal.dtype)
        if best.forward == forward or (precise and not self._outside(best)) or len(best.s) < rank:
            return best
        if len(history) > 1 and (before := history[-2]).forward == forward:
            s = best.values(rank)
            short = s - before.values(rank) + self._remaining(rank)
            if self._rank(before) == rank and np.all(short <= 0.9 * _TARGET * s):
                return before
        if self._passes >= self.limits.passes:
            return best
        if forward:
            last = KrylovSpace.from_rows(best.v.combine(best.right[:, :rank], dtype), precise=precise)
            last.add_product(self.a.matmat(last.next_v(), precise=precise))
        else:
            last = KrylovSpace.from_range(best.q.combine(best.left[:, :rank], dtype), precise=precise)
            last.add_adjoint_product(self.a.rmatmat(last.next_q(), precise=precise), fused=False)
        return last.history[-1]

    def _judge_start(self) -> None:
        """See from Y = A Ω whether it spans the whole range, or calls for double precision."""
        space, s = self.space, self.space.range_values
        if space.precise and len(s) < self._width:
            self._matrix_rank = len(s)  # random columns are dependent only if they span the whole range
        if space.history:
            return
        if not len(s):  # A is zero, and a product with no columns takes no pass
            space.add_adjoint_product(self.a.rmatmat(space.next_q(), precise=True), fused=False)
        elif not space.precise and not self._single_suffices(s, space.sketch_squared_norm or squared_norm(s)):
            space.start_over(space.next_q())

    def _multiply(self) -> None:
        a, space = self.a, self.space
        self._passes += 1
        if space.adjoint_is_next:
            space.add_adjoint_product(a.rmatmat(space.next_q(), precise=space.precise), fused=False)
        elif self._fused:
            y, w = a.normal(space.next_v(), precise=space.precise)
            space.add_product(y)
            space.add_adjoint_product(w, fused=True)
        else:
            space.add_product(a.matmat(space.next_v(), precise=space.precise))

    def _prepare(self, best: Approximation, rank: int | None, sound: bool) -> bool:
        """Change level, widen or restart as needed. Return False if no product can help."""
        space, most = self.space, self.limits.most_width
        if not sound:
            first = len(space.q.widths) == 1  # then Q has directions that `best` had to leave out
            self._fused = self._fused and not space.precise
            space.start_over(space.next_q() if first else space.q.combine(best.left[:, : self._width]))
            return True
        if space.adjoint_is_next and space.waiting:
            return True
        space.adjoint_is_next = False  # if it was, it has no columns
        if self.goal.tol is not None:
            wanted = block_width(rank) if rank else max(2 * self._width, block_width(self._least_rank(best)))
            if wanted > self.limits.widest and self._passes < self.limits.passes // 2:
                raise TooWide
            self._width = max(self._width, min(wanted, most // 2, self._matrix_rank))
        if space.q.width + self._width > most and most < self._matrix_rank:
            if rank is None or rank > self._width:
                return False
            space.restart(self._width)
        if self.goal.tol is not None:
            space.widen(self._width, self.limits.seed)
        return space.waiting > 0

    def _least_rank(self, best: Approximation) -> int:
        """Return about the rank that would meet `tol` if the values not yet known fell no further."""
        assert self.goal.tol
        lacking = self._outside(best) - accuracy.allowance(self.goal.tol, self._total(best), self.goal.dtype)
        middle = best.values(len(best.s) // 2 + 1)[-1]  # those nearer the end are still too low
        return len(best.s) + int(min(lacking / (middle**2 or math.inf), self._matrix_rank))

    def _total(self, best: Approximation) -> float:
        """Return ‖A‖², or as much of it as is known."""
        return squared_norm(best.s) if self.a.squared_norm is None else self.a.squared_norm

    def _outside(self, best: Approximation) -> float:
        total = self.a.squared_norm
        return math.inf if total is None else accuracy.outside(total, squared_norm(best.s))

    def _rank(self, best: Approximation) -> int | None:
        return self.goal.rank_for(best.s, self._outside(best), self._total(best))

    def _sound(self, best: Approximation) -> bool:
        """Tell whether the products so far were accurate enough for the spectrum that they show."""
        if not self.space.precise:
            return self._single_suffices(best.s, self._total(best))
        if not self.space.squared or not self._matrix_rank:
            return True
        if self.goal.tol is not None and self.goal.tol < 1e-6:
            return False
        s = best.values(max(1, min(self._rank(best) or len(best.s), self._matrix_rank)))
        return bool(s[-1] >= 1e-6 * s[0])

    def _single_suffices(self, s: Array, total: float) -> bool:
        rank = self.goal.rank
        if self.goal.tol is not None:
            rank = self.goal.rank_for(s, max(0.0, total - squared_norm(s)), total) or len(s)
            if not self.space.history:  # the spectrum of Y alone says little about the rank
                rank = max(1, min(rank, len(s) // 2))
        return single_suffices(s, total, rank, margin=1 if self._passes else 2)

    def _converged(self, best: Approximation, rank: int) -> bool:
        space, s, total = self.space, best.values(rank), self._total(best)
        spans_range = space.q.width >= self._matrix_rank and not space.adjoint_is_next
        if spans_range and len(best.s) >= min(rank, self._matrix_rank):
            return True
        # Weyl: no σ² can grow by more than the squared norm that lies outside. Nor do values count that
        # cannot grow beyond the rounding error of the data.
        eps = accuracy.resolution(self.goal.dtype)
        unseen = self._outside(best) + (1e-14 if space.precise else 1e-6) * total
        if np.all((unseen <= _TARGET * s**2) | (s**2 + unseen <= 4 * eps**2 * total)):
            return True
        if rank > self._width:  # a block finds no more copies of a repeated value than it has columns
            return False
        if not space.waiting:
            return True
        # A lone value just above a wide plateau shows first in V, and in the values only a pass later.
        # Power steps settle on any part of a cluster wider than the block, and the same pause follows.
        informed = space.guessed or space.sketch_squared_norm
        on_plateau = best.values(self._width)[-1] > (0.75 if informed else 0.95) * s[-1]
        if len(space.history) < (5 if on_plateau else 2 if space.guessed else 3):
            return False
        if space.guessed and self._may_have_missed(rank):
            return False
        noise = eps * sum(length**-0.5 for length in self.a.shape)  # the largest σ that rounding adds
        allowed = _TARGET * s + max(noise, 2e-14) * math.sqrt(total)
        return bool(np.all(self._remaining(rank) <= allowed))

    def _may_have_missed(self, rank: int) -> bool:
        """Tell whether a leading vector may lack in a guess, and not yet have grown from the random columns.

        Each step weakens the rest of the spectrum beside it by ρ², where ρ = (σ_b/σ)². Once that rest is only
        a few times the columns, the vector shows as a value beyond the rank that rises fast.
        """
        before, now = (each.values(self._width) for each in self.space.history[-2:])
        last, edge = now[rank - 1], now[max(-RANDOM_COLUMNS - 1, -len(now))]
        if not last:
            return False
        rest = (
            self._outside(self.space.history[-1])
            / last**2
            * min((edge / last) ** 2, 0.5) ** (2 * self._passes)
        )
        rising = (now + 8 * (now - before) > (1 + 8 * _TARGET) * last) & (now > 1.1 * edge)
        return bool(rest > 2.5 * RANDOM_COLUMNS or rising[rank:].any())

    def _remaining(self, rank: int) -> Array:
        """Estimate how far each singular value has yet to rise, from its rise in the last product.

        With a block of b columns and ρ = (σ_b/σᵢ)², each product cuts the error of σᵢ by the Chebyshev
        factor ρ/(1 + √(1 - ρ))². A power step has ρ. Within a cluster wider than the block, progress
        pauses before it goes on, and the error is then the rise over the gap 1 - ρ. However close the
        cluster, the residual √(2 σ rise) bounds the distance to a true singular value.
        """
        before, best = self.space.history[-2:]
        s, rounding = best.values(rank), 1e-15 if self.space.precise else 1e-7
        rise = np.maximum(np.abs(s - before.values(rank)) - rounding * s, 0)
        edge = best.values(self._width)[-1]
        rho = np.clip((edge / np.maximum(s, 1e-300)) ** 2, 0.3, 1 - 1e-12)
        power_step = self.space.guessed and self._passes == 1
        remaining = rise * rho / (1 - rho) / (1 if power_step else (1 + np.sqrt(1 - rho)) ** 2)
        bounded: Array = np.minimum(remaining, np.sqrt(2 * s * rise))
        return bounded
