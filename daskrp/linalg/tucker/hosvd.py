"""ST-HOSVD of a tensor in memory (Vannieuwenhoven, Vandebril and Meerbergen), by Gram matrices.

Each mode in turn is shrunk to its leading singular vectors. A factor is thus chosen before the later modes
are truncated, and may not suit what they leave. So on the way back, a factor in doubt gets a HOOI step.
"""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, adjoint, double, squared_norm, sum_of_squares
from daskrp.linalg.tucker.hooi import SETTLED, Effort, Fit, fit_loss, fit_ranks
from daskrp.linalg.tucker.spectrum import Spectrum, blur, resolves
from daskrp.linalg.tucker.tensor import mode_dot, mode_dots, slice_squares

DOUBT = 0.012  # of the squared error; a HOOI step must promise so much, and if steps gain it, HOOI goes on
TOUCH = 60  # a product takes as long to read an entry as for so many flops
_SAMPLE = 48  # rows of an unfolding from which to guess its rank
_FIRST_COUNT = 32  # of the vectors that power steps look for
_SMALL = 2**19  # entries, which take some milliseconds
_FEW_ROUNDS = 4  # a core is small if the effort allows HOOI so many rounds on it


def order(shape: Sequence[int], ranks: Sequence[float]) -> list[int]:
    """Return the modes in the order in which it is cheapest to shrink them."""

    def cost_per_saving(mode: int) -> float:
        return (shape[mode] + 2 * ranks[mode] + 2 * TOUCH) / max(1 - ranks[mode] / shape[mode], 1e-9)

    return sorted(range(len(shape)), key=cost_per_saving)


def _guess_rank(x: Array, mode: int, share: float) -> float:
    """Guess the rank that leaves `share` of the squared norm, from a sample of the unfolding."""
    stack, rng = x.reshape(math.prod(x.shape[:mode]), x.shape[mode], -1), np.random.default_rng(mode)
    before, length, after = stack.shape
    rows = np.linspace(0, length - 1, min(length, _SAMPLE), dtype=int)[:, None]
    sample = stack[rng.integers(before, size=4 * _SAMPLE), rows, rng.integers(after, size=4 * _SAMPLE)]
    sample = sample.astype(double(x.dtype))
    squares = np.linalg.eigvalsh(sample @ adjoint(sample))
    filled = np.count_nonzero(np.cumsum(squares) > share * squares.sum()) / len(rows)
    return float(filled * len(rows) * (length / len(rows)) ** filled)  # a full sample stands for a full axis


def tries_power_steps(shape: Sequence[int], mode: int, count: int = _FIRST_COUNT) -> bool:
    """An unknown rank may be low. So tell whether `count` vectors cost at most a third as much as all."""
    size = math.prod(shape)
    side = min(shape[mode], size // shape[mode])
    return 50 * (count + 10) <= side + 5 * side**3 / size


def effort_for(size: int) -> Effort:
    """Let HOOI on the core add a fifth or so to the time for a tensor of `size`, or some milliseconds."""
    return Effort(max(size // 16, _SMALL))


def oversampled(shape: Sequence[int], ranks: Sequence[int]) -> tuple[int, ...]:
    """Return how many vectors to keep: more than the ranks, if HOOI can cheaply choose among them."""
    widths = tuple(min(r + min(r + 1, 1 + n // 16), n) for r, n in zip(ranks, shape, strict=True))
    return widths if effort_for(math.prod(shape)).allows(math.prod(widths), _FEW_ROUNDS) else tuple(ranks)


def widths_for(spectrum: Spectrum, allowed: float, modes: int) -> list[int]:
    """Return the numbers of vectors to try, if this and later `modes` may lose `allowed` between them.

    Each keeps an equal share of what it is given, and some of the allowance is saved for trimming the core.
    But noise is lost only once, by the first mode. So if the spectrum has a floor, a cut there comes first.
    """
    squares, least = spectrum.squares, spectrum.rank_for(allowed)
    left = spectrum.tail(0)
    share = -math.expm1(math.log1p(-allowed / left) / (modes + 0.5)) * left if 0 < allowed < left else allowed
    narrow, wide = _near(least), spectrum.rank_for(share) + 1
    has_floor = 3 * narrow <= 2 * wide and 8 * squares[narrow] < squares[least - 1]
    return [narrow, wide] if has_floor else [wide]


def _near(rank: int) -> int:
    return 2 * rank + 8


def presses(fit: Fit, mode: int, width: int) -> bool:
    """Tell whether a rank has so nearly filled its `width` that more vectors might give a smaller fit."""
    return bool(4 * fit.core.shape[mode] > 3 * width)


def doubt(squares: Array, width: int, kept: Array) -> float:
    """Return about the most that a HOOI step gains, for a factor chosen among `width` singular vectors.

    Its columns had the leading `squares`, and have `kept` so much through the other modes' truncation.
    """
    if width >= len(squares) or squares[width] <= 0:
        return 0.0
    kept, rivals = np.sort(kept)[::-1], squares[width : width + len(kept)]
    # Perturbation theory bounds the gain from turning the columns; more than a tenth of that is seldom
    # reached, unless the columns are few.
    turning = np.sum((squares[: len(kept)] - kept) * rivals[0] / np.maximum(kept, rivals[0]))
    replacing = np.sum(np.maximum(rivals - 2 * kept[::-1][: len(rivals)], 0))
    return float(turning * (0.1 + 0.4 / len(kept)) + replacing)


def hidden(squares: Array, width: int, kept: Array, core: int, size: int) -> float:
    """Return how much a mode may have cut off unseen, because its leading vectors held only louder noise.

    The other factors then know nothing of it, so no HOOI step finds it. The signs are a column that keeps no
    more than white noise would, and a step down in the spectrum beyond `width`. `core` and `size` count
    the entries after and before the truncation.
    """
    rank = len(kept)
    noise = 4 * (math.sqrt(core / rank) + math.sqrt(width)) ** 2 * len(squares) / size
    if width >= len(squares) or kept.min() > min(noise, 0.4) * squares[rank - 1]:
        return 0.0
    rest = squares[width:]
    lower = np.flatnonzero(rest[2:] < 0.75 * rest[:-2]) + 2
    return float(rest[lower[0] :][:rank].sum()) if len(lower) else 0.0


@dataclass(frozen=True)
class Truncation:
    """A fit at `ranks`, or with a squared error of at most `allowed` at no higher ranks."""

    ranks: tuple[int, ...]
    allowed: float | None
    lengths: tuple[int, ...]  # of the factors in the end
    total: float  # ‖X‖²
    rounding: float  # a squared error that is not worth a step

    def fit(self, x: Array, dtype: np.dtype[Any], outside: float = 0.0) -> Fit:
        """Fit x, in products of `dtype` where that is enough. The loss includes what was `outside` x."""
        if self.allowed is not None:
            dtype = dtype if resolves(self.allowed, self.total, dtype) else double(dtype)
        most = tuple(map(min, self.ranks, x.shape))
        likely: Sequence[float] = most
        if self.allowed:
            share = self.allowed / self.total / x.ndim
            likely = [min(rank, _guess_rank(x, n, share)) for n, rank in enumerate(most)]
        modes = order(x.shape, likely)
        search = _Search(replace(self, ranks=most), oversampled(x.shape, most), effort_for(x.size))
        fit, gained = search.shrink(x, modes, dtype, outside, DOUBT)
        if search.hiding:  # those modes go last
            again = sorted(modes, key=search.hiding.__contains__)
            second = search.shrink(x, again, dtype, outside, DOUBT)
            fit, gained = min((fit, gained), second, key=lambda found: self.badness(found[0]))
        if dtype != double(dtype) and not resolves(fit.loss, self.total, dtype):
            if self.allowed and fit.core.shape != x.shape:  # the error is far lower than was allowed
                return self.fit(x, double(dtype), outside)
            dtype = double(dtype)
        if self.matters(gained, fit, DOUBT):
            fit, _ = self.iterate(partial(_image, x, dtype=dtype), fit, modes[::-1])
        return self.trimmed(fit, dtype)

    def badness(self, fit: Fit) -> tuple[float, int]:
        """Return a key by which the better of two fits comes first."""
        numbers = fit.core.size + sum(map(operator.mul, fit.core.shape, self.lengths))
        return max(fit.loss, self.allowed or 0), numbers

    def matters(self, gain: float, fit: Fit, share: float) -> bool:
        return gain > share * max(fit.loss, 0) + self.rounding

    def step(self, image: Array, fit: Fit, mode: int) -> Fit:
        """Take a HOOI step, given the tensor as compressed by the other factors."""
        old, rank = fit.factors[mode], fit.core.shape[mode]
        spectrum, dtype = self.spectrum(image, mode, image.dtype, fit.loss, rank)
        new = spectrum.basis(rank)
        core = mode_dot(image, new.conj(), mode, dtype)
        if resolves(fit.loss, self.total, dtype):
            gain = sum_of_squares(core, dtype) - sum_of_squares(fit.core, dtype)
        else:
            before, after = (
                squared_norm(image - mode_dot(c, u.T, mode)) for c, u in [(fit.core, old), (core, new)]
            )
            gain = before - after
        return Fit(core, [new if n == mode else u for n, u in enumerate(fit.factors)], fit.loss - gain)

    def iterate(
        self, image: Callable[[Fit, int], Array], fit: Fit, modes: Sequence[int], steps: int = 200
    ) -> tuple[Fit, bool]:
        """Take steps in `modes` by turns, and tell whether the error settled within `steps`."""
        losses = [fit.loss]
        for i in range(steps):
            mode = modes[i % len(modes)]
            fit = self.step(image(fit, mode), fit, mode)
            losses.append(fit.loss)
            if len(losses) > len(modes) and not self.matters(
                losses[-len(modes) - 1] - fit.loss, fit, SETTLED
            ):
                return fit, True
        return fit, False

    def spectrum(
        self, x: Array, mode: int, dtype: np.dtype[Any], loss: float, rank: int
    ) -> tuple[Spectrum, np.dtype[Any]]:
        """Return a mode's spectrum in the lowest precision that resolves the error, and that precision."""
        for precision in dict.fromkeys([dtype, double(dtype)]):
            least = max(loss, self.allowed or 0)
            if self.allowed is not None and not resolves(least, self.total, precision):
                continue
            spectrum = Spectrum.of(x, mode, precision)
            if resolves(max(least, spectrum.tail(rank)), self.total, precision):
                return spectrum, precision
            # If all the vectors wanted stand far above the blur, only the error is unknown.
            if precision == double(dtype) and spectrum.squares[:rank][-1] >= 1e-6 * self.total:
                return spectrum, precision
        return Spectrum.of(x, mode, None), double(dtype)

    def may_lose(self, dtype: np.dtype[Any]) -> float:
        """Return the loss to aim for, so that the true one is allowed."""
        assert self.allowed is not None
        return self.allowed - min(blur(dtype) * self.total, self.allowed / 200)

    def trimmed(self, fit: Fit, dtype: np.dtype[Any]) -> Fit:
        return fit if self.allowed is None else fit.trimmed(self.may_lose(dtype), self.lengths)


@dataclass
class _Search:
    """One ST-HOSVD, which keeps at most `widths` vectors."""

    goal: Truncation
    widths: tuple[int, ...]
    effort: Effort
    iterated: bool = False  # whether HOOI has chosen the factors among those vectors
    hiding: set[int] = field(default_factory=set)  # the modes that may have been shrunk too early

    def shrink(
        self, x: Array, modes: Sequence[int], dtype: np.dtype[Any], outside: float, share: float
    ) -> tuple[Fit, float]:
        """Return the fit after shrinking `modes`, and what HOOI steps have gained for it."""
        if not modes:
            return self._fit_core(x, dtype, outside), 0.0
        goal, (mode, *later) = self.goal, modes
        for spectrum, precision, width in self._tries(x, modes, dtype, outside):
            basis, lost = spectrum.basis(width), outside + spectrum.tail(width)
            shrunk = mode_dot(x, basis.conj(), mode, precision)
            fit, gained = self.shrink(shrunk, later, precision, lost, max(share / 2, DOUBT / 3))
            if not presses(fit, mode, width):
                break
        kept = slice_squares(fit.core, mode)
        if later and goal.matters(hidden(spectrum.squares, width, kept, fit.core.size, x.size), fit, DOUBT):
            self.hiding.add(mode)
        beyond, within = (
            goal.matters(doubt(spectrum.squares, k, kept), fit, share) for k in (width, len(kept))
        )
        if within and not beyond and not self.iterated:
            fit = goal.step(self._image(shrunk, fit, modes, precision), fit, mode)
        del shrunk
        fit.factors[mode] = basis @ fit.factors[mode]
        if not beyond:
            return fit, gained
        better = goal.step(self._image(x, fit, modes, precision), fit, mode)
        return better, gained + fit.loss - better.loss

    def _image(self, x: Array, fit: Fit, modes: Sequence[int], dtype: np.dtype[Any]) -> Array:
        """Compress x in all modes but the first of those that it has yet to shrink in."""
        if self.iterated:
            return _image(x, fit, modes[0], dtype)
        # The factors of the earlier modes only cut off their last slices.
        x = x[tuple(slice(None if n in modes else rank) for n, rank in enumerate(fit.core.shape))]
        return mode_dots(np.ascontiguousarray(x), {n: fit.factors[n].conj() for n in modes[1:]}, dtype)

    def _tries(
        self, x: Array, modes: Sequence[int], dtype: np.dtype[Any], outside: float
    ) -> Iterator[tuple[Spectrum, np.dtype[Any], int]]:
        """Yield ever more vectors of the first of `modes`: a spectrum, its precision, and how many."""
        goal, mode = self.goal, modes[0]
        most, count = self.widths[mode], _FIRST_COUNT
        if goal.allowed is None:
            yield *goal.spectrum(x, mode, dtype, outside, goal.ranks[mode]), most
            return
        while resolves(goal.allowed, goal.total, dtype) and tries_power_steps(x.shape, mode, count):
            spectrum = Spectrum.of_leading(x, mode, count, dtype)
            if (width := _near(spectrum.rank_for(goal.may_lose(dtype) - outside))) <= count:
                yield spectrum, dtype, min(width, most)
            count *= 3
        spectrum, dtype = goal.spectrum(x, mode, dtype, outside, goal.ranks[mode])
        widths = widths_for(spectrum, goal.may_lose(dtype) - outside, len(modes))
        spare = 4 if x.size <= _SMALL or 16 * widths[-1] <= x.shape[mode] else 0  # where they cost little
        for width in sorted({min(k + spare, most) for k in widths}):
            yield spectrum, dtype, width

    def _fit_core(self, x: Array, dtype: np.dtype[Any], outside: float) -> Fit:
        goal, self.iterated = self.goal, self.effort.allows(x.size, _FEW_ROUNDS)
        most = tuple(map(min, goal.ranks, x.shape))
        if not self.iterated:
            return goal.trimmed(Fit(x, [np.eye(n) for n in x.shape], outside).cut(most), dtype)
        x, effort = x.astype(double(dtype)), replace(self.effort)
        if goal.allowed is None:
            fit = fit_ranks(x, most, outside, effort)
        else:
            fit = fit_loss(x, goal.may_lose(dtype) - outside, most, goal.lengths, outside, effort)
        return fit._replace(loss=outside + fit.loss)


def _image(x: Array, fit: Fit, mode: int, dtype: np.dtype[Any]) -> Array:
    return mode_dots(x, {n: u.conj() for n, u in enumerate(fit.factors) if n != mode}, dtype)
