"""The tiles, passes and memory of a PCA with gaps."""

import math
from dataclasses import replace
from typing import NamedTuple

from daskrp._core.arrays import STRIP, double
from daskrp.engine.plan import DOUBLE_FLOPS, Footprint, Route, choose, needed_bytes
from daskrp.engine.source import Samples, Side, largest
from daskrp.linalg.statistics.regression import Regressors
from daskrp.operators.modes.gaps import LEADING
from daskrp.routes.request import Options

EXTRA = 8  # columns beyond the rank, which speed the subspace iteration and show the next variances
_STEPS, _LEAST_STEPS = 9, 3  # where `passes` is left out; and at least


class Settings(NamedTuple):
    whole_samples: bool  # whether the tiles hold them, so that a step takes one pass and not two
    steps: int  # after the start, at most


def choose_route(x: Samples, z: Regressors | None, rank: int, options: Options) -> Route[Settings]:
    """Return the route by whole samples, unless only the other fits in memory."""
    if x.source.sparse:
        raise ValueError('a sparse array has no gaps, so missing="fit" has nothing to do; leave it out')
    if options.route != "auto":
        raise ValueError(f'missing="fit" has routes of its own, not {options.route!r}; leave route out')
    whole, cut = (_route(x, z, rank, whole_samples, options.passes) for whole_samples in (True, False))
    fits = needed_bytes(x.source, whole) <= max(options.budget.nbytes, needed_bytes(x.source, cut))
    route = whole if fits else cut
    if route.passes < route.least_passes:
        why = "" if fits else ", as no block of whole samples fits in memory"
        raise ValueError(
            f'missing="fit" needs at least {route.least_passes} passes{why}, but passes={options.passes}; '
            "allow more, " + ('or use missing="mean"' if fits else "raise memory, or chunk by samples")
        )
    return choose(x.source, [route], options.passes, options.budget, "lower rank")


def _route(x: Samples, z: Regressors | None, rank: int, whole: bool, passes: int | None) -> Route[Settings]:
    source, a, item, width = x.source, x.unfolding, double(x.source.dtype).itemsize, rank + EXTRA
    tiles = source.tiles(whole=x.columns) if whole else source.tiles(first=x.rows)
    tile, reads = replace(a, shape=largest(tiles)), 1 if whole else 2
    steps = _STEPS if passes is None else (passes - 2) // reads - 1

    # The bytes of the sums for a cell and for a sample.
    fit = 2 * z.width + z.gram_width if z else 1
    cell = item * (width + fit + 4 + math.comb(min(rank, LEADING) + 2, 2))
    sample = item * width * (3 if whole else 3 + rank)
    return Route(
        name="gaps",
        summary="the gaps are filled from the modes, and the modes found again"
        + ("" if whole else "; two passes a step, as no block of whole samples fits"),
        tiles=tiles,
        passes=2 + reads * (1 + steps),  # with the statistics, the start and the scores
        least_passes=2 + reads * (1 + _LEAST_STEPS),
        seconds=steps * a.m * a.n * width * (rank + 6) / DOUBLE_FLOPS,
        memory=Footprint(
            task=6 * tile.m * tile.n + 4 * cell * tile.n + 2 * sample * tile.m + 4 * item * STRIP,
            client=5 * cell * a.n + 4 * sample * a.m,
            sides=(Side(x.columns, cell), Side(x.rows, sample)),
        ),
        settings=Settings(whole, steps),
    )
