"""A checked request for an SVD, with its route. Making one reads no data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrp import checks
from daskrp.data import Labels, View
from daskrp.data.view import Dims
from daskrp.decompositions import accuracy
from daskrp.decompositions.svd import routes
from daskrp.decompositions.svd.routes import MatrixRoute
from daskrp.engine.plan import Budget, Memory, Plan, choose
from daskrp.engine.source import Source
from daskrp.linalg.products import Array
from daskrp.sketches.matrix import Split


@dataclass(frozen=True)
class Goal:
    """A rank, or an error `tol` to reach with at most that rank."""

    rank: int
    tol: float | None
    dtype: np.dtype[Any]

    def rank_for(self, s: Array, outside: float, energy: float) -> int | None:
        """Return the rank to keep, given singular values and the energy outside them; None if too few."""
        if self.tol is None:
            return self.rank
        errors = outside + np.append(np.cumsum(np.square(s[::-1]))[::-1], 0)
        return self.lowest_rank(errors, energy)

    def lowest_rank(self, squared_errors: Array, energy: float) -> int | None:
        """Return the first rank whose squared error meets `tol`, or else the cap if it is among them."""
        assert self.tol is not None
        enough = np.flatnonzero(squared_errors <= accuracy.allowance(self.tol, energy, self.dtype))
        if len(enough):
            return min(max(int(enough[0]), 1), self.rank)
        return self.rank if len(squared_errors) > self.rank else None


@dataclass(frozen=True)
class Job:
    source: Source
    labels: Labels
    split: Split
    goal: Goal
    passes: int | None
    seed: int
    budget: Budget
    route: MatrixRoute
    title: str

    @classmethod
    def of(
        cls,
        x: Any,
        rank: int | None,
        tol: float | None,
        passes: int | None,
        sample_dims: Dims,
        seed: int | None,
        memory: Memory,
        route: str,
    ) -> "Job":
        if rank is None and tol is None:
            raise ValueError("give a rank, or a relative error as tol, such as tol=0.01")
        tol, seed, budget = checks.tolerance(tol), checks.seed(seed), Budget.of(memory)
        passes = None if passes is None else checks.integer("passes", passes)
        checks.choice("route", route, ("auto", *routes.NAMES))
        view = View.of(x)
        rows, columns = view.split(sample_dims, default=1)
        view.labels.reserve("mode", rows + columns)
        source = Source.of(view.array, view.labels.names)
        split = Split(source.shape, rows, columns)

        most = min(split.m, split.n)
        if rank is not None and not 1 <= checks.integer("rank", rank, least=None) <= most:
            side, axes = ("samples", rows) if split.m == most else ("features", columns)
            raise ValueError(
                f"rank must lie between 1 and {most}, not {rank}: there are {most} {side}, along "
                + " and ".join(map(view.labels.describe, axes))
            )
        goal = Goal(most if rank is None else int(rank), tol, source.dtype)
        passes = 1 if route == "sketch" else passes
        options = routes.options(source, split, goal.rank, tol is not None, passes, budget, route)
        chosen = choose(source, options, passes, budget, remedy="lower rank")
        title = "svd " + (f"at rank {rank}" if tol is None else f"to tol {tol:g}")
        return cls(source, view.labels, split, goal, passes, seed, budget, chosen, title)

    @property
    def max_passes(self) -> int:
        return 1 if self.route.passes == 1 else self.passes or self.route.most_passes

    @property
    def starts_precise(self) -> bool:
        """Whether even the first pass needs double precision, as it does when none can follow to mend it."""
        fine = self.goal.tol is not None and self.goal.tol < 2 * accuracy.SINGLE_ERROR
        return self.route.exact or self.max_passes == 1 or fine

    def plan(self) -> Plan:
        return Plan.of(self.title, self.source, self.route, self.max_passes)
