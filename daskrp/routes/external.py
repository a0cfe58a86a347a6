"""The truncated SVD of a SciPy `LinearOperator`, by block Krylov steps that alternate A and Aᴴ.

Its norm is not known, so what lies outside the Krylov space is estimated from an error sketch.
"""

from dataclasses import replace

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import double, squared_norm
from daskrp.engine.plan import Plan
from daskrp.linalg import accuracy
from daskrp.linalg.accuracy import Goal
from daskrp.linalg.solvers.krylov import Limits, krylov_svd
from daskrp.linalg.solvers.krylov_space import KrylovSpace
from daskrp.operators.external import External
from daskrp.operators.matrix_sketches import error_map, random_map, squared_errors
from daskrp.results import Report
from daskrp.results.factors import finish_factors
from daskrp.routes.request import MOST_PASSES, Options
from daskrp.routes.svd import Solution
from daskrp.routes.svd_choice import FIRST_GUESS
from daskrp.routes.svd_costs import CHEAP_BLOCKS, cheap_width

_MOST_PASSES = 6 * MOST_PASSES  # as many steps as for a sparse matrix, which takes both products in a pass


def external_svd(title: str, a: External, goal: Goal, options: Options) -> Solution:
    """Iterate at the goal's rank or, for a `tol`, at twice the rank each time until that is met."""
    rank = goal.rank if goal.tol is None else min(goal.rank, FIRST_GUESS)
    plan, theta = _plan(title, a, cheap_width(rank), options), error_map(a.unfolding, options.seed)
    known = np.zeros((a.shape[1], 0))  # right vectors; a round that begins from them cannot end up worse
    while True:
        width = cheap_width(rank)
        omega = random_map(a.unfolding, width, options.seed, "range").matrix()[:, known.shape[1] :]
        y, p = np.hsplit(a.matmat(np.hstack([known, omega, theta.matrix()])), [width])
        space = KrylovSpace.from_range(y, precise=True)
        limits = Limits(width, CHEAP_BLOCKS * width, plan.max_passes - a.passes, fused=False)
        found = krylov_svd(a, replace(goal, rank=rank, tol=None), space, limits)

        # The values beyond the rank are a known part of the error, and only the rest is estimated.
        u, s, w, *_ = space.history[-1].triplets(max(rank, len(space.history[-1].s)), double(goal.dtype))
        outside = squared_errors(theta, p, u, s, w)[-1]
        total, beyond = squared_norm(s) + outside.value, squared_norm(s[rank:])
        enough = goal.rank_for(found.s, beyond + outside.upper, total)
        if enough or a.passes + 2 > plan.max_passes:
            break
        known, rank = w[:, :rank].conj(), min(2 * rank, goal.rank)

    rank = enough or rank
    error = accuracy.relative(squared_norm(s[rank:]) + outside.value, total)
    u, w = finish_factors(found.u[:, :rank], found.w[:, :rank])
    report = Report(error, True, a.passes, found.converged, options.seed, plan)
    return Solution(u, s[:rank].astype(np.finfo(u.dtype).dtype), w, report, total, None)


def _plan(title: str, a: External, width: int, options: Options) -> Plan:
    checks.choice("the route of a LinearOperator", options.route, ("auto", "krylov", "alternating"))
    if options.passes == 1:
        raise ValueError(
            "each product with a LinearOperator is a pass, and an SVD takes 2; give passes=2 or more"
        )
    nbytes = (2 * CHEAP_BLOCKS + 3) * width * sum(a.shape) * double(a.dtype).itemsize
    checks.fits_machine("the iteration", nbytes, "lower rank")
    most, notes = (
        options.passes or _MOST_PASSES,
        {
            "input": f"a {a.shape[0]} x {a.shape[1]} LinearOperator of {a.dtype.name}",
            "route": f"block Krylov on {width} columns, one product in each pass",
        },
    )
    return Plan(title, "alternating", min(10, most), most, 0, False, 0, 0, nbytes, notes)._announced()
