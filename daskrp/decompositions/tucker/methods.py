"""From the sketch to the decomposition: at once, or through passes that refine the bases."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskrp.decompositions import accuracy
from daskrp.decompositions.tucker.job import Job
from daskrp.decompositions.tucker.tensor import Tensor
from daskrp.linalg.hooi import Fit, fit_loss, fit_ranks
from daskrp.linalg.products import Array, adjoint, squared_norm
from daskrp.linalg.tensor import compress, enlarge, leading, multi_mode_dot, unfold

SETTLED = 2e-3  # the iteration stops when a pass promises less than this share of the squared error


class Found(NamedTuple):
    """X ≈ core ×ₙ factors[n], in double precision. An unknown squared error is None."""

    core: Array
    factors: list[Array]
    squared_error: float | None
    converged: bool


def one_pass(x: Tensor, job: Job) -> Found:
    """Take the bases and the core from the sketch, and truncate."""
    sums = x.sketch()
    bases = x.recipe.bases(sums)
    core = x.recipe.core(sums, bases)
    outside = x.estimate(core, bases).value
    if job.tol is None:
        fit = fit_ranks(core, job.ranks, outside)
        return Found(fit.core, _lift(bases, fit), None, False)

    # The sketched core carries noise, which truncation removes, so lower ranks can have less error than
    # `outside`. Hence the loss allowed is found by bisection, with the probe as the judge.
    allowed = accuracy.allowance(job.tol, x.energy, job.source.dtype)
    most, low, high, tried = list(map(min, job.ranks, core.shape)), 0.0, allowed, []
    for step in range(6):
        loss = high if step == 0 else (low + high) / 2
        fit = fit_loss(core, loss, most, job.source.shape, outside)
        error = x.estimate(fit.core, _lift(bases, fit)).upper
        tried.append((max(error, allowed), fit.core.size, step, fit))
        low, high = (loss, high) if error <= allowed else (low, loss)
        if low == high:
            break
    fit = min(tried)[-1]
    return Found(fit.core, _lift(bases, fit), None, False)


def refine(x: Tensor, job: Job) -> Found:
    """Sketch the bases, then improve all of them at once in each pass, until the error has settled."""
    sweeper, limit = x.sweeper, job.passes or job.max_passes - 1  # a pass is saved for the error
    sums = x.sketch()
    bases = x.recipe.bases(sums)
    sweeper.precise = sweeper.precise or _looks_exact(sums, bases, job)
    del sums
    mixers = {n: _random_mixer(bases, n) for n in x.too_wide(bases)}
    best, least, ranks = None, math.inf, None

    while True:
        last = sweeper.passes + 1 == limit
        core, images = x.compress(bases, None if last else mixers)
        outside = max(0.0, x.energy - squared_norm(core))
        fit = _truncate(core, outside if outside > 1e-14 * x.energy else 0.0, x, job)
        error, factors = outside + fit.loss, _lift(bases, fit)
        trusted = accuracy.if_trusted(error, x.energy, sweeper.was_precise) is not None
        # Under `tol` the ranks change, and so the errors of two passes do not compare.
        gained = least - error if fit.core.shape == ranks else math.inf
        if best is None or gained >= 0 or not trusted or best.squared_error is None:
            best, least, ranks = (
                Found(fit.core, factors, error if trusted else None, False),
                error,
                fit.core.shape,
            )
        if last:
            return best

        widths = _next_widths(bases, fit, job)
        steps = [_step(image, n, fit, factors[n], n in mixers) for n, image in enumerate(images)]
        # Rounding hides what lies below this; it is also what the subtraction above may have missed.
        floor = (4 * accuracy.resolution(job.source.dtype)) ** 2 * x.energy + 1e-28 * x.energy
        size = (error if trusted else max(fit.loss, *(step.missed for step in steps))) * SETTLED + floor
        promised = gained if mixers else min(gained, sum(step.gain for step in steps))
        if promised <= size and not _must_widen(widths, fit):
            return best._replace(converged=True)

        sweeper.precise = sweeper.precise or not trusted
        new = [enlarge(step.factor, image, k) for step, image, k in zip(steps, images, widths, strict=True)]
        mixers = {n: _mixer(core, fit, bases, new, n) for n in x.too_wide(new)}
        bases = new


def _lift(bases: Sequence[Array], fit: Fit) -> list[Array]:
    return [basis @ factor for basis, factor in zip(bases, fit.factors, strict=True)]


def _looks_exact(sums: dict[str, Array], bases: Sequence[Array], job: Job) -> bool:
    """Tell from the sketches whether the error will be too small for single precision to find."""
    if job.tol is not None and job.tol < 2 * accuracy.SINGLE_ERROR:
        return True
    kept = []
    for n, (basis, rank) in enumerate(zip(bases, job.ranks, strict=True)):
        y = sums[f"y{n}"]
        kept.append(squared_norm(adjoint(basis[:, :rank]) @ y) / (squared_norm(y) or 1))
    return 1 - min(kept) < (2 * accuracy.SINGLE_ERROR) ** 2


def _truncate(core: Array, outside: float, x: Tensor, job: Job) -> Fit:
    """Fit the core at the job's ranks, or at its `tol`. Where that cannot be met, all of the core is kept."""
    if job.tol is None:
        return fit_ranks(core, job.ranks, outside)
    allowed = accuracy.allowance(job.tol, x.energy, job.source.dtype) - outside
    return fit_loss(core, allowed, list(map(min, job.ranks, core.shape)), job.source.shape, outside)


def _next_widths(bases: Sequence[Array], fit: Fit, job: Job) -> list[int]:
    """Return the columns of the next bases. Under `tol` they follow the ranks, as far as memory allows."""
    now = [basis.shape[1] for basis in bases]
    if job.tol is None:
        return now
    widths = [
        min(2 * rank + 1, length) for rank, length in zip(fit.core.shape, job.source.shape, strict=True)
    ]
    while math.prod(widths) > job.entries and (grown := [n for n, k in enumerate(now) if widths[n] > k]):
        widths[max(grown, key=widths.__getitem__)] -= 1
    return widths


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
    if mixed:  # too little of the image came home to know that; the next pass will choose within it
        return _Step(factor, math.inf, 0.0)
    others = [rotation for n, rotation in enumerate(fit.factors) if n != mode]
    folded = image.reshape(len(image), *map(len, others))
    target = unfold(compress(folded, [factor, *others], skip=0), 0)
    better = leading(target, factor.shape[1])
    before, after = (squared_norm(target - u @ (adjoint(u) @ target)) for u in (factor, better))
    return _Step(better, before - after, before)


def _random_mixer(bases: Sequence[Array], mode: int) -> Array:
    """Before any core is known, random columns do: the pass is then a power step in this mode."""
    widths = [basis.shape[1] for basis in bases]
    return np.random.default_rng(mode).standard_normal((math.prod(widths) // widths[mode], 4 * widths[mode]))


def _mixer(core: Array, fit: Fit, old: Sequence[Array], new: Sequence[Array], mode: int) -> Array:
    """Return the few combinations of a mode's image that matter, as far as the last core can tell.

    First come the rows of the truncated core, which make a HOOI step, and then those of the whole core.
    """
    moves = [(adjoint(b) @ a).T for a, b in zip(old, new, strict=True)]
    lifted = [factor.T @ move for factor, move in zip(fit.factors, moves, strict=True)]
    truncated = adjoint(unfold(multi_mode_dot(fit.core, lifted, skip=mode), mode))
    whole = adjoint(unfold(multi_mode_dot(core, moves, skip=mode), mode))
    return enlarge(np.linalg.qr(truncated).Q, whole, min(len(whole), new[mode].shape[1]))
