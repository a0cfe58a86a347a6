"""Carrying out a job: from the array to its leading triplets, with a report."""

from typing import Any, NamedTuple

import numpy as np

from daskrp._core.arrays import Array, squared_norm
from daskrp.decompositions import accuracy
from daskrp.decompositions.svd import methods
from daskrp.decompositions.svd.centred import CentredMatrix
from daskrp.decompositions.svd.job import Job
from daskrp.decompositions.svd.matrix import Matrix
from daskrp.engine.anomalies import AnomalySweeper
from daskrp.engine.statistics import Locator, Statistics
from daskrp.engine.sweep import Sweeper
from daskrp.linalg.tall import Tall
from daskrp.results import Layout, Report, SVDResult
from daskrp.results.masks import confine, mark_missing
from daskrp.results.svd import fix_signs


class Solution(NamedTuple):
    """A ≈ u diag(s) wᵀ, where A is the array or its anomalies. What was left out has rows of zeros."""

    u: Tall
    s: Array
    w: Tall
    report: Report
    statistics: Statistics | None


def solve(
    job: Job,
    weights: Array | None = None,
    locate: Locator | None = None,
    method: methods.Method | None = None,
) -> Solution:
    """Run `method`, or else that of the job's route."""
    plan, route, statistics = job.plan(), job.route, None
    options: dict[str, Any] = {"plan": plan, "precise": job.starts_precise}
    if job.policy is None:
        sweeper = Sweeper(job.source, route.tiles, **options)
    else:
        sweeper = AnomalySweeper(job.source, route.tiles, job.policy, weights, locate, **options)

    with sweeper:
        if isinstance(sweeper, AnomalySweeper) and route.lead:
            sweeper.find_statistics()
        a = Matrix(sweeper, route.split, route.away)
        if isinstance(sweeper, AnomalySweeper) and job.centres:
            a = CentredMatrix(
                sweeper, route.split, route.away, may_repeat=job.max_passes > route.least_passes
            )
        found = (method or methods.ROUTES[route.name])(a, job)
        # The route may have worked on the transpose, for which u and w change places.
        order = 1 if a.split == job.split else -1
        u, w = (a.bring_home(factor, job.budget) for factor in (found.u, found.w)[::order])
        if isinstance(sweeper, AnomalySweeper):
            statistics = sweeper.statistics
            u, w = confine(u, statistics.present, "samples"), confine(w, statistics.cells.kept, "cells")
        u, w = fix_signs(u, w)
        s = found.s.astype(np.finfo(u.dtype).dtype)
        squared_error, estimated = found.squared_error, False
        if squared_error is None:
            left, right = (u, w)[::order]
            squared_error, estimated = a.measure(left, s, right, may_read=a.passes < job.max_passes)

    error = accuracy.relative(squared_error, sweeper.energy)
    report = Report(error, estimated, a.passes, found.converged, job.seed, plan)
    if route.name != "sketch":
        report = report.as_projection(squared_norm(found.s), sweeper.energy)
    return Solution(u, s, w, report, statistics)


def as_result(job: Job, solution: Solution) -> SVDResult:
    """Label a solution, with NaN where the array had nothing."""
    u, s, w, report, statistics = solution
    if statistics:
        u, w = mark_missing(u, statistics.present), mark_missing(w, statistics.cells.kept)
    return SVDResult(u, s, w, job.split.rows, job.split.columns, Layout.of(job.source, job.labels), report)
