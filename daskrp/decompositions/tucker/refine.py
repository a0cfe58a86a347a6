"""From the sketch to the decomposition, through passes that improve the bases of all modes at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskrp._core.arrays import Array, adjoint, squared_norm
from daskrp.decompositions import accuracy
from daskrp.decompositions.tucker.job import Job
from daskrp.decompositions.tucker.tensor import Found, Tensor
from daskrp.linalg.blas import one_thread
from daskrp.linalg.hooi import Fit, fit_loss, fit_ranks
from daskrp.linalg.tensor import compress, enlarge, leading, multi_mode_dot, unfold
from daskrp.maps import DenseMap, derive_seed
from daskrp.sketches.tucker import too_wide

SETTLED = 2e-3  # the iteration stops when a pass promises less than this share of the squared error


def refine(x: Tensor, job: Job) -> Found:
    """Sketch the bases, then compress X by them, fit the small core and improve them, until it settles."""
    sweeper, sums = x.sweeper, x.sketch()
    bases = x.recipe.bases(sums)
    exact = looks_exact(sums, bases, x, job)
    sweeper.precise = sweeper.precise or exact
    del sums
    mixers = {n: _random_mixer(bases, n, job.recipe.seed) for n in x.too_wide(bases)}
    best: Found | None = None

    while True:
        last = sweeper.passes + 1 == accuracy.iteration_limit(job.passes)
        probe = last and (exact or job.tol is not None or (best is not None and best.squared_error is None))
        core, images = x.compress(bases, None if last else mixers, probe=probe)
        outside = accuracy.outside(x.energy, squared_norm(core))
        fit = truncate(core, core.shape, outside, x, job)
        found = Found(
            fit.core, fit.lift(bases), accuracy.if_trusted(outside + fit.loss, x.energy, sweeper.was_precise)
        )
        gained = _gain(best, found)
        best = found if best is None or gained >= 0 else best
        if last:
            return best

        steps = [_step(image, n, fit, found.factors[n], n in mixers) for n, image in enumerate(images)]
        promised = min(2 * abs(gained), sum(step.gain for step in steps))
        squared_error = found.squared_error or max(fit.loss, *(step.missed for step in steps))
        rounding = max(4 * accuracy.resolution(job.source.dtype), 1e-14) ** 2 * x.energy
        widths = _next_widths(bases, fit, job)
        # Where the error is most of the data, the spectrum is flat and many small steps add up.
        stake = min(squared_error, max(2 * squared_norm(fit.core), squared_error / 5))
        if promised <= SETTLED * stake + rounding and not _must_widen(widths, fit):
            return best._replace(converged=True)

        sweeper.precise = sweeper.precise or found.squared_error is None
        new = list(map(_next_basis, steps, found.factors, images, _with_room(widths, fit, job)))
        mixers = {n: _mixer(core, fit, bases, new, n) for n in x.too_wide(new)}
        bases = new


def _gain(before: Found | None, now: Found) -> float:
    """Return the fall in squared error since an earlier pass; infinite where the two do not compare."""
    if before is None or before.squared_error is None or now.squared_error is None:
        return math.inf
    return before.squared_error - now.squared_error if before.core.shape == now.core.shape else math.inf


def looks_exact(sums: dict[str, Array], bases: Sequence[Array], x: Tensor, job: Job) -> bool:
    """Tell from the sketches whether the error will be too small for single precision to find."""
    if job.tol is not None and job.tol < 2 * accuracy.SINGLE_ERROR:
        return True
    for n, basis in zip(x.recipe.modes, bases, strict=True):
        y = sums[f"y{n}"]
        with one_thread():  # a pass follows at once
            total, kept = squared_norm(y), squared_norm(adjoint(basis[:, : job.ranks[n]]) @ y)
        # A narrow map may happen to shrink the leading part, so the sketch's energy alone is no measure.
        if total - kept > (2 * accuracy.SINGLE_ERROR) ** 2 * max(total, x.energy):
            return False
    return True


def truncate(core: Array, most: Sequence[int], outside: float, x: Tensor, job: Job) -> Fit:
    """Fit the core at the job's ranks, or at its `tol`. Where that cannot be met, the ranks are `most`."""
    if job.tol is None:
        return fit_ranks(core, job.ranks, outside)
    allowed = accuracy.allowance(job.tol, x.energy, job.source.dtype) - outside
    return fit_loss(core, allowed, list(map(min, job.ranks, most)), job.source.shape, outside)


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


def _with_room(widths: list[int], fit: Fit, job: Job) -> list[int]:
    """Add columns for the old factors, if that costs neither too much memory nor the image of a mode."""
    shape = job.source.shape
    wider = [min(k + rank, n) for k, rank, n in zip(widths, fit.core.shape, shape, strict=True)]
    same_images = too_wide(shape, wider, job.entries) == too_wide(shape, widths, job.entries)
    return wider if same_images and math.prod(wider) <= job.entries // 2 else widths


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
