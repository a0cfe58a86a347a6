"""The Tucker decomposition of an array that can only be multiplied, by the number of passes allowed.

All begin with the sketch of Sun, Guo, Luo, Tropp and Udell, which gives a basis for each mode, and end with
ST-HOSVD and HOOI on a small core. Further passes are HOOI steps (De Lathauwer, De Moor and Vandewalle) in
all modes at once.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskrp._core.arrays import Array, adjoint, squared_norm
from daskrp.linalg import accuracy
from daskrp.linalg.blas import one_thread
from daskrp.linalg.tucker.hooi import Effort, Fit, fit_loss, fit_ranks
from daskrp.linalg.tucker.tensor import compress, enlarge, leading, multi_mode_dot, unfold
from daskrp.maps import DenseMap, derive_seed
from daskrp.operators.tensor import Tensor
from daskrp.operators.tensor_sketches import too_wide
from daskrp.routes.tucker_costs import TuckerGoal

_SETTLED = 2e-3  # the iteration stops when a pass promises less than this share of the squared error


class Found(NamedTuple):
    """X ≈ core ×ₙ factors[n], in double precision. An unknown squared error is None."""

    core: Array
    factors: list[Array]
    squared_error: float | None = None
    converged: bool = False


def one_pass(x: Tensor, goal: TuckerGoal) -> Found:
    """Take the bases and the core from the sketch, and truncate."""
    sums = x.sketch(precise=goal.is_fine)
    bases = x.sketches.bases(sums)
    core = x.sketches.core(sums, bases)
    outside = x.estimate(core, bases).value
    if goal.tol is None:
        fit = fit_ranks(core, goal.ranks, outside)
        return Found(fit.core, fit.lift(bases))

    # The sketched core carries noise, which truncation removes, so lower ranks can have less error than
    # `outside`. Hence the loss allowed is found by bisection, with the error sketch as the judge.
    allowed = accuracy.allowance(goal.tol, x.squared_norm, x.dtype)
    most, low, high, tried = list(map(min, goal.ranks, core.shape)), 0.0, allowed, []
    for step in range(6):
        loss = high if step == 0 else (low + high) / 2
        fit = fit_loss(core, loss, most, x.shape, outside, _effort(x))
        error = x.estimate(fit.core, fit.lift(bases)).upper
        tried.append((max(error, allowed), fit.core.size, step, fit))
        low, high = (loss, high) if error <= allowed else (low, loss)
        if low == high:
            break
    fit = min(tried)[-1]
    return Found(fit.core, fit.lift(bases))


def two_passes(x: Tensor, goal: TuckerGoal) -> Found:
    """Sketch the bases of all modes but one, compress X by those, and fit the result.

    One sketch fewer saves the first pass half its products, and the mode left whole gets its best factor.
    """
    found, exact = _sketched_bases(x, goal)
    bases = dict(zip(x.sketches.modes, found, strict=True))
    image = x.compress_some(bases, precise=exact, error=exact or goal.tol is not None)
    outside = accuracy.outside(x.squared_norm, squared_norm(image))
    fit = _truncate(image, x.sketches.k, outside, x, goal)
    factors = [bases[n] @ factor if n in bases else factor for n, factor in enumerate(fit.factors)]
    return Found(fit.core, factors, x.if_trusted(outside + fit.loss))


def refine(x: Tensor, goal: TuckerGoal, passes: int) -> Found:
    """Sketch the bases, then compress X by them, fit the small core and improve them, until it settles."""
    bases, exact = _sketched_bases(x, goal)
    mixers = {n: _random_mixer(bases, n, x.sketches.seed) for n in _too_wide(bases, x, goal)}
    best: Found | None = None
    precise = exact

    while True:
        last = x.array.passes.count + 1 == passes
        tiny = exact or goal.tol is not None or (best is not None and best.squared_error is None)
        core, images = x.compress(bases, None if last else mixers, precise=precise, error=last and tiny)
        outside = accuracy.outside(x.squared_norm, squared_norm(core))
        fit = _truncate(core, core.shape, outside, x, goal)
        found = Found(fit.core, fit.lift(bases), x.if_trusted(outside + fit.loss))
        gained = _gain(best, found)
        best = found if best is None or gained >= 0 else best
        if last:
            return best

        steps = [_step(image, n, fit, found.factors[n], n in mixers) for n, image in enumerate(images)]
        promised = min(2 * abs(gained), sum(step.gain for step in steps))
        squared_error = found.squared_error or max(fit.loss, *(step.missed for step in steps))
        widths = _next_widths(bases, fit, x.shape, goal)
        # Where the error is most of the data, the spectrum is flat and many small steps add up.
        stake = min(squared_error, max(2 * squared_norm(fit.core), squared_error / 5))
        if promised <= _SETTLED * stake + x.rounding and not _must_widen(widths, fit):
            return best._replace(converged=True)

        precise = precise or found.squared_error is None
        widths = _with_room(widths, fit, x.shape, goal.entries)
        new = list(map(_next_basis, steps, found.factors, images, widths))
        bases, mixers = new, {n: _mixer(core, fit, bases, new, n) for n in _too_wide(new, x, goal)}


def _sketched_bases(x: Tensor, goal: TuckerGoal) -> tuple[list[Array], bool]:
    """Return the bases, and whether the error looks too small for single precision to find."""
    sums = x.sketch(precise=goal.is_fine)
    bases, floor = x.sketches.bases(sums), 2 * accuracy.SINGLE_ERROR
    if goal.tol is not None and goal.tol < floor:
        return bases, True
    for n, basis in zip(x.sketches.modes, bases, strict=True):
        y = sums[f"y{n}"]
        with one_thread():  # a pass follows at once
            total, kept = squared_norm(y), squared_norm(adjoint(basis[:, : goal.ranks[n]]) @ y)
        # A narrow map may happen to shrink the leading part, so the sketch's norm alone is no measure.
        if total - kept > floor**2 * max(total, x.squared_norm):
            return bases, False
    return bases, True


def _too_wide(bases: Sequence[Array], x: Tensor, goal: TuckerGoal) -> list[int]:
    """Return the modes whose image under the other bases would be too large to fetch."""
    return too_wide(x.shape, [basis.shape[1] for basis in bases], goal.entries)


def _truncate(core: Array, most: Sequence[int], outside: float, x: Tensor, goal: TuckerGoal) -> Fit:
    """Fit the core at the goal's ranks, or at its `tol`. Where that cannot be met, the ranks are `most`."""
    if goal.tol is None:
        return fit_ranks(core, goal.ranks, outside, _effort(x))
    allowed = accuracy.allowance(goal.tol, x.squared_norm, x.dtype) - outside
    return fit_loss(core, allowed, list(map(min, goal.ranks, most)), x.shape, outside, _effort(x))


def _effort(x: Tensor) -> Effort:
    """Let the small algebra take about as long as a pass, or some tens of milliseconds."""
    return Effort(max(x.array.source.stored // 4, 2**21))


def _gain(before: Found | None, now: Found) -> float:
    """Return the fall in squared error since an earlier pass; infinite where the two do not compare."""
    if before is None or before.squared_error is None or now.squared_error is None:
        return math.inf
    return before.squared_error - now.squared_error if before.core.shape == now.core.shape else math.inf


def _next_widths(bases: Sequence[Array], fit: Fit, shape: Sequence[int], goal: TuckerGoal) -> list[int]:
    """Return the columns of the next bases. Under `tol` they follow the ranks, as far as memory allows."""
    now = [basis.shape[1] for basis in bases]
    if goal.tol is None:
        return now
    widths = [min(2 * rank + 1, length) for rank, length in zip(fit.core.shape, shape, strict=True)]
    while math.prod(widths) > goal.entries and (grown := [n for n, k in enumerate(now) if widths[n] > k]):
        widths[max(grown, key=widths.__getitem__)] -= 1
    return widths


def _with_room(widths: list[int], fit: Fit, shape: Sequence[int], entries: int) -> list[int]:
    """Add columns for the old factors, if that costs neither too much memory nor the image of a mode."""
    wider = [min(k + rank, n) for k, rank, n in zip(widths, fit.core.shape, shape, strict=True)]
    same_images = too_wide(shape, wider, entries) == too_wide(shape, widths, entries)
    return wider if same_images and math.prod(wider) <= entries // 2 else widths


def _must_widen(widths: Sequence[int], fit: Fit) -> bool:
    """Tell whether some rank has nearly filled a basis that could be wider."""
    shapes = (factor.shape for factor in fit.factors)
    return any(width > k and 3 * rank > 2 * k for width, (k, rank) in zip(widths, shapes, strict=True))


class _Step(NamedTuple):
    factor: Array  # the better factor of one mode
    gain: float  # how much it alone would lower the squared error
    missed: float  # a lower bound on the squared error, free of cancellation


def _step(image: Array, mode: int, fit: Fit, factor: Array, mixed: bool) -> _Step:
    """Take one HOOI step in `mode`: its best factor, given the factors of the other modes."""
    if mixed:  # too little of the image was fetched to know that; the next pass will choose within it
        return _Step(factor, math.inf, 0.0)
    others = [rotation for n, rotation in enumerate(fit.factors) if n != mode]
    folded = image.reshape(len(image), *map(len, others))
    target = unfold(compress(folded, [factor, *others], skip=0), 0)
    better = leading(target, factor.shape[1])
    before, after = (squared_norm(target - u @ (adjoint(u) @ target)) for u in (factor, better))
    return _Step(better, before - after, before)


def _next_basis(step: _Step, old: Array, image: Array, width: int) -> Array:
    """Return a basis of the better factor, the old one, and the most that the image adds to these.

    Each better factor suits the old factors of the other modes. Were those not kept, the error could rise.
    """
    both = step.factor if step.factor is old else enlarge(step.factor, old, min(width, 2 * old.shape[1]))
    return enlarge(both, image, width)


def _random_mixer(bases: Sequence[Array], mode: int, seed: int) -> Array:
    """Before any core is known, random columns do: the pass is then a power step in this mode."""
    widths = [basis.shape[1] for basis in bases]
    rows, seed = math.prod(widths) // widths[mode], derive_seed(seed, f"mixer {mode}")
    return DenseMap(rows, min(4 * widths[mode], rows), seed=seed, entries="gaussian").matrix()


def _mixer(core: Array, fit: Fit, old: Sequence[Array], new: Sequence[Array], mode: int) -> Array:
    """Return the few combinations of a mode's image that matter, as far as the last core can tell.

    First come the rows of the truncated core, which make a HOOI step, and then those of the whole core.
    """
    moves = [(adjoint(b) @ a).T for a, b in zip(old, new, strict=True)]
    lifted = [factor.T @ move for factor, move in zip(fit.factors, moves, strict=True)]
    truncated = adjoint(unfold(multi_mode_dot(fit.core, lifted, skip=mode), mode))
    whole = adjoint(unfold(multi_mode_dot(core, moves, skip=mode), mode))
    return enlarge(np.linalg.qr(truncated).Q, whole, min(len(whole), new[mode].shape[1]))
