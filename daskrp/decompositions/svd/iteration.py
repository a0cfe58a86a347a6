"""The block Krylov iteration: which product to take next, in which precision, and when to stop.

There are three levels of accuracy, each slower than the last, and the spectrum decides between them:

    fused, single precision    for errors above a percent or two;
    fused, double precision    down to σ = 1e-6 σ₁, since Aᴴ A V squares the spectrum;
    one product per pass       down to σ = ε σ₁.

On a change of level the left vectors are kept, and all that was multiplied too coarsely is dropped.
"""

import math

import numpy as np

from daskrp._core.arrays import Array, double, squared_norm
from daskrp.decompositions import accuracy
from daskrp.decompositions.svd.job import Job
from daskrp.decompositions.svd.matrix import Matrix
from daskrp.decompositions.svd.routes import block_width
from daskrp.linalg.krylov import Approximation, KrylovSpace
from daskrp.linalg.tall import Tall

TARGET = 5e-4  # for the estimated relative error of each σ, with room to spare for the promised 1e-3


class Iteration:
    """Multiplies by A until the goal's singular values have converged, or the passes are spent."""

    def __init__(self, a: Matrix, job: Job, space: KrylovSpace, fused: bool) -> None:
        self.a, self.job, self.space, self.fused = a, job, space, fused
        self._history: list[Approximation] = []  # one for each product since the last restart
        self._width = job.route.width
        self._matrix_rank = min(a.split.m, a.split.n)  # an upper bound
        self._limit = accuracy.iteration_limit(job.passes, job.route.most_passes)

    def start(self, y: Tall, w: Tall | None, energy: float | None = None) -> None:
        """Take the sums of the first pass: Y = A Ω and, if it was fused, W = Aᴴ Y.

        If Y is only the leading part of a sketch, `energy` is that of the whole.
        """
        s = self.space.start(y)
        if self.space.precise and len(s) < self._width:
            self._matrix_rank = len(s)  # random columns are dependent only if they span the whole range
        if w is not None:
            self._history.append(self.space.add_adjoint_product(w, fused=True))
        elif not self.a.energy:
            self._history.append(self.space.add_adjoint_product(self.a.no_columns(), fused=False))
        elif not self.space.precise and not self._single_suffices(s, energy or squared_norm(s), margin=2):
            self._restart(self.space.next_q())

    def run(self) -> tuple[Approximation, int, bool]:
        """Return the best approximation, the rank to keep of it, and whether it has converged."""
        while True:
            if self._history:
                best = self._history[-1]
                rank, sound = self._rank(best), self._sound(best)
                converged = sound and rank is not None and self._converged(best, rank)
                if converged or self.a.passes >= self._limit or not self._prepare(best, rank, sound):
                    return best, rank or max(1, min(len(best.s), self.job.goal.rank)), converged
            self._multiply()

    def one_sided(self, best: Approximation, rank: int, forward: bool) -> Approximation:
        """Return triplets for which A v = σ u holds exactly if `forward`, and otherwise Aᴴ u = σ v.

        Each product makes one of the two exact. The other is off by the root of the error of σ.
        """
        exact = self.space.precise and not self._outside(best)
        if best.forward == forward or exact or len(best.s) < rank:
            return best
        if len(self._history) > 1 and (before := self._history[-2]).forward == forward:
            s = best.values(rank)
            if self._rank(before) == rank and np.all(s - before.values(rank) <= TARGET / 2 * s):
                return before
        if self.a.passes >= self._limit:
            return best
        space, dtype = KrylovSpace(self.space.precise), double(self.job.source.dtype)
        if forward:
            space.v.extend(best.v.combine(best.right[:, :rank], dtype))
            return space.add_product(self.a.times(space.next_v(), fused=False)[0])
        space.start(best.q.combine(best.left[:, :rank], dtype))
        return space.add_adjoint_product(self.a.adjoint_times(space.next_q()), fused=False)

    def _multiply(self) -> None:
        space = self.space
        if space.adjoint_is_next:
            self._history.append(space.add_adjoint_product(self.a.adjoint_times(space.next_q()), fused=False))
            return
        y, w = self.a.times(space.next_v(), fused=self.fused)
        self._history.append(space.add_product(y))
        if w is not None:
            self._history.append(space.add_adjoint_product(w, fused=True))

    def _prepare(self, best: Approximation, rank: int | None, sound: bool) -> bool:
        """Change level, widen or restart as needed. Return False if no product can help."""
        space, route = self.space, self.job.route
        if not sound:
            first = len(space.q.widths) == 1  # then Q has directions that `best` had to leave out
            self._restart(space.next_q() if first else space.q.combine(best.left[:, : self._width]))
            return True
        if space.adjoint_is_next:
            if space.waiting:
                return True
            space.skip_adjoint_product()
        if self.job.goal.tol is not None:
            wanted = 2 * self._width if rank is None else block_width(rank)
            self._width = max(self._width, min(wanted, route.most_width // 2, self._matrix_rank))
        if space.q.width + self._width > route.most_width and route.most_width < self._matrix_rank:
            if rank is None or rank > self._width:
                return False
            self.space, self._history = space.restarted(best, self._width), []
        if self.job.goal.tol is not None:
            self.space.widen(self._width, self.job.seed)
        return self.space.waiting > 0

    def _restart(self, left: Tall) -> None:
        """Go up one level."""
        self.fused = self.fused and not self.space.precise
        self.a.sweeper.precise = True
        self.space, self._history = KrylovSpace.from_columns(left), []

    def _outside(self, best: Approximation) -> float:
        return accuracy.outside(self.a.energy, squared_norm(best.s))

    def _rank(self, best: Approximation) -> int | None:
        return self.job.goal.rank_for(best.s, self._outside(best), self.a.energy)

    def _sound(self, best: Approximation) -> bool:
        """Tell whether the products so far were accurate enough for the spectrum that they show."""
        if not self.space.precise:
            return self._single_suffices(
                best.s, self.a.energy, margin=2 if self.a.passes == self.job.route.lead + 1 else 1
            )
        if not self.space.squared or not self._matrix_rank:
            return True
        if self.job.goal.tol is not None and self.job.goal.tol < 1e-6:
            return False
        s = best.values(max(1, min(self._rank(best) or len(best.s), self._matrix_rank)))
        return bool(s[-1] >= 1e-6 * s[0])

    def _single_suffices(self, s: Array, energy: float, margin: float) -> bool:
        goal, floor = self.job.goal, margin * accuracy.SINGLE_ERROR
        if goal.tol is not None:
            rank = goal.rank_for(s, max(0.0, energy - squared_norm(s)), energy) or len(s)
            if not self._history:  # the spectrum of Y alone says little about the rank
                rank = max(1, min(rank, len(s) // 2))
        else:
            rank = goal.rank
        if not 0 < rank <= len(s):
            return False
        return bool(energy - squared_norm(s[:rank]) >= floor**2 * energy and s[rank - 1] >= floor / 4 * s[0])

    def _converged(self, best: Approximation, rank: int) -> bool:
        a, s = self.a, best.values(rank)
        spans_range = self.space.q.width >= self._matrix_rank and not self.space.adjoint_is_next
        if spans_range and len(best.s) >= min(rank, self._matrix_rank):
            return True
        # Weyl: no σ² can grow by more than the energy that lies outside. Nor do values count that cannot
        # grow beyond the rounding error of the data.
        eps = accuracy.resolution(self.job.source.dtype)
        unseen = self._outside(best) + (1e-14 if self.space.precise else 1e-6) * a.energy
        if np.all((unseen <= TARGET * s**2) | (s**2 + unseen <= 4 * eps**2 * a.energy)):
            return True
        if rank > self._width:  # a block finds no more copies of a repeated value than it has columns
            return False
        if not self.space.waiting:
            return True
        # A lone value just above a wide plateau shows first in V, and in the values only a pass later.
        # Power steps settle on any part of a cluster wider than the block, and the same pause follows.
        on_plateau = best.values(self._width)[-1] > (0.75 if self.job.route.surrogate else 0.95) * s[-1]
        if len(self._history) < (5 if on_plateau else 3):
            return False
        noise = eps * (a.split.m**-0.5 + a.split.n**-0.5)  # the largest σ that rounding the data adds
        allowed = TARGET * s + max(noise, 2e-14) * math.sqrt(a.energy)
        return bool(np.all(self._remaining(rank) <= allowed))

    def _remaining(self, rank: int) -> Array:
        """Estimate how far each singular value has yet to rise, from its rise in the last product.

        With a block of b columns and ρ = (σ_b/σᵢ)², each product cuts the error of σᵢ by the Chebyshev
        factor ρ/(1 + √(1 - ρ))². Within a cluster wider than the block, progress pauses before it goes
        on, and the error is then the rise over the gap 1 - ρ. However close the cluster, the residual
        √(2 σ rise) bounds the distance to a true singular value.
        """
        before, best = self._history[-2:]
        s, rounding = best.values(rank), 1e-15 if self.space.precise else 1e-7
        rise = np.maximum(np.abs(s - before.values(rank)) - rounding * s, 0)
        edge = best.values(self._width)[-1]
        rho = np.clip((edge / np.maximum(s, 1e-300)) ** 2, 0.3, 1 - 1e-12)
        remaining = rise * rho / (1 + np.sqrt(1 - rho)) ** 2 / (1 - rho)
        bounded: Array = np.minimum(remaining, np.sqrt(2 * s * rise))
        return bounded
