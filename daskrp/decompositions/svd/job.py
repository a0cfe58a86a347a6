"""A checked request for an SVD, with its route. Making one reads no data."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, pick
from daskrp.decompositions import accuracy
from daskrp.decompositions.svd import routes
from daskrp.decompositions.svd.routes import MatrixRoute
from daskrp.engine.plan import Budget, Memory, Plan, choose
from daskrp.engine.source import Source, largest
from daskrp.engine.statistics import Policy
from daskrp.labels import Labels, View
from daskrp.labels.view import Dims
from daskrp.sketches.matrix import Split

# The peak bytes of the statistics, with all that is needed to make them, for a cell and for a sample.
_CELL_BYTES, _SAMPLE_BYTES = 200, 24
_SENT_BYTES = 32  # of a finished cell; those of all cells pass through one worker on their way home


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
    policy: Policy | None  # None if the array is taken as it is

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
        missing: str,
    ) -> "Job":
        if rank is None and tol is None:
            raise ValueError("give a rank, or a relative error as tol, such as tol=0.01")
        tol = checks.tolerance(tol)
        title = "svd " + (f"at rank {rank}" if tol is None else f"to tol {tol:g}")
        matrix = cls.inspect(x, sample_dims, missing)
        return cls.planned(*matrix, rank, tol, passes, seed, memory, route, title)

    @staticmethod
    def inspect(
        x: Any, sample_dims: Dims, missing: str, feature_axes: int | None = None
    ) -> tuple[Source, Labels, Split, Policy | None]:
        """Read x as a matrix. By default its rows are the first axis, or all before the `feature_axes`."""
        masks, view = checks.masks(missing), View.of(x)
        default = 1 if feature_axes is None else max(1, view.ndim - feature_axes)
        rows, columns = view.split(sample_dims, default=default)
        view.labels.reserve("mode", rows + columns)
        source = Source.of(view.array, view.labels.names, gaps=masks)
        return (
            source,
            view.labels,
            Split(source.shape, rows, columns),
            Policy(rows, columns) if masks else None,
        )

    @classmethod
    def planned(
        cls,
        source: Source,
        labels: Labels,
        split: Split,
        policy: Policy | None,
        rank: int | None,
        tol: float | None,
        passes: int | None,
        seed: int | None,
        memory: Memory,
        route: str,
        title: str,
    ) -> "Job":
        """Check the arguments that PCA shares, and choose the route."""
        seed, budget = checks.seed(seed), Budget.of(memory)
        passes = None if passes is None else checks.integer("passes", passes)
        checks.choice("route", route, ("auto", *routes.NAMES))
        most = min(split.m, split.n)
        if rank is not None and not 1 <= checks.integer("rank", rank, least=None) <= most:
            side, axes = ("samples", split.rows) if split.m == most else ("features", split.columns)
            raise ValueError(
                f"rank must lie between 1 and {most}, not {rank}: there are {most} {side}, along "
                + " and ".join(map(labels.describe, axes))
            )
        goal = Goal(most if rank is None else int(rank), tol, source.dtype)
        options = partial(
            routes.options, source, split, goal.rank, tol is not None, budget=budget, name=route
        )
        if policy is None:
            offered = options(1 if route == "sketch" else passes)
        else:
            offered = _with_statistics(options, policy, passes, budget, route)
        chosen = choose(source, offered, passes, budget, remedy="lower rank")
        passes = chosen.passes if route == "sketch" else passes
        source = replace(source, sides=chosen.sides)
        return cls(source, labels, split, goal, passes, seed, budget, chosen, title, policy)

    @property
    def centres(self) -> bool:
        return self.policy is not None and self.policy.centre

    @property
    def max_passes(self) -> int:
        single = self.route.passes == self.route.lead + 1
        return self.route.passes if single else self.passes or self.route.most_passes

    @property
    def starts_precise(self) -> bool:
        """Whether even the first pass needs double precision, as it does when none can follow to mend it."""
        fine = self.goal.tol is not None and self.goal.tol < 2 * accuracy.SINGLE_ERROR
        return self.route.exact or self.max_passes == self.route.lead + 1 or fine

    def plan(self) -> Plan:
        return Plan._of(self.title, self.source, self.route, self.max_passes)


def _with_statistics(
    options: Callable[[int | None], list[MatrixRoute]],
    policy: Policy,
    passes: int | None,
    budget: Budget,
    name: str,
) -> list[MatrixRoute]:
    """Return the routes whose first pass can find the statistics too, and the others with a pass ahead."""
    offered = []
    for lead in (0, 1) if passes != 1 else (0,):
        for route in options(1 if name == "sketch" else passes and passes - lead):
            if route.name == "direct":  # as one tile, which knows the statistics of all
                route = replace(route, tiles=tuple((n,) for n in route.split.shape))
            if policy.rides_along(route.tiles) != bool(lead):
                expected, least = route.passes + lead, route.least_passes + lead
                iterates = route.name in ("krylov", "alternating") and route.passes > 1
                expected += policy.centre and iterates and route.split.rows == policy.rows  # for exact scores
                route = replace(route, passes=expected, least_passes=least, lead=lead)
                offered.append(_with_room_for_statistics(route, policy))
    small = [route for route in offered if route.client_bytes <= budget.nbytes or name == "direct"]
    plain = policy.missing == "mask" and not policy.standardize
    if passes == 1 and not plain and not any(route.least_passes == 1 for route in small):
        option = "standardize=True" if policy.standardize else f"missing={policy.missing!r}"
        raise ValueError(
            f"with these chunks, {option} needs the statistics before any product, and so at least 2 passes; "
            "give passes=2 or more"
        )
    return offered


def _with_room_for_statistics(route: MatrixRoute, policy: Policy) -> MatrixRoute:
    client, task = (
        _CELL_BYTES * math.prod(pick(shape, policy.columns))
        + _SAMPLE_BYTES * math.prod(pick(shape, policy.rows))
        for shape in (route.split.shape, largest(route.tiles))
    )
    task += _SENT_BYTES * math.prod(pick(route.split.shape, policy.columns))
    return replace(route, client_bytes=route.client_bytes + client, task_bytes=route.task_bytes + task)
