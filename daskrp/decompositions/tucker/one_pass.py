"""From the sketch straight to the decomposition."""

from daskrp.decompositions import accuracy
from daskrp.decompositions.tucker.job import Job
from daskrp.decompositions.tucker.tensor import Found, Tensor
from daskrp.linalg.hooi import fit_loss, fit_ranks


def one_pass(x: Tensor, job: Job) -> Found:
    """Take the bases and the core from the sketch, and truncate."""
    sums = x.sketch()
    bases = x.recipe.bases(sums)
    core = x.recipe.core(sums, bases)
    outside = x.estimate(core, bases).value
    if job.tol is None:
        fit = fit_ranks(core, job.ranks, outside)
        return Found(fit.core, fit.lift(bases))

    # The sketched core carries noise, which truncation removes, so lower ranks can have less error than
    # `outside`. Hence the loss allowed is found by bisection, with the probe as the judge.
    allowed = accuracy.allowance(job.tol, x.energy, job.source.dtype)
    most, low, high, tried = list(map(min, job.ranks, core.shape)), 0.0, allowed, []
    for step in range(6):
        loss = high if step == 0 else (low + high) / 2
        fit = fit_loss(core, loss, most, job.source.shape, outside)
        error = x.estimate(fit.core, fit.lift(bases)).upper
        tried.append((max(error, allowed), fit.core.size, step, fit))
        low, high = (loss, high) if error <= allowed else (low, loss)
        if low == high:
            break
    fit = min(tried)[-1]
    return Found(fit.core, fit.lift(bases))
