"""From the sketch to the decomposition, when just one pass may follow."""

from daskrp._core.arrays import squared_norm
from daskrp.decompositions import accuracy
from daskrp.decompositions.tucker.job import Job
from daskrp.decompositions.tucker.refine import looks_exact, truncate
from daskrp.decompositions.tucker.tensor import Found, Tensor


def two_passes(x: Tensor, job: Job, whole: int) -> Found:
    """Sketch the bases of all modes but `whole`, compress X by those, and fit what comes home.

    One sketch fewer saves the first pass half its products, and the mode left whole gets its best factor.
    """
    sweeper, sums = x.sweeper, x.sketch()
    found = x.recipe.bases(sums)
    bases, exact = dict(zip(x.recipe.modes, found, strict=True)), looks_exact(sums, found, x, job)
    sweeper.precise = sweeper.precise or exact
    del sums
    image = x.compress_all_but(whole, bases, probe=exact or job.tol is not None)
    outside = accuracy.outside(x.energy, squared_norm(image))
    fit = truncate(image, job.recipe.k, outside, x, job)
    factors = [bases[n] @ factor if n in bases else factor for n, factor in enumerate(fit.factors)]
    return Found(fit.core, factors, accuracy.if_trusted(outside + fit.loss, x.energy, sweeper.was_precise))
