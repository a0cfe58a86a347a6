"""The one pass, which finds the Fourier coefficients of every channel."""

import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskrp._core.arrays import STRIP, Array, Axes, Offset, as_matrix, box, other_axes, pick, spans
from daskrp.engine.passes import Passes
from daskrp.engine.plan import Budget, Footprint, Plan, Route, choose
from daskrp.engine.read import values
from daskrp.engine.read.tiles import Tile
from daskrp.engine.reduction import Operand, Output, Reduction, Term
from daskrp.engine.scheduler import Scheduler
from daskrp.engine.source import Chunks, Source, count, largest, starts
from daskrp.linalg.sparse import Block, dense
from daskrp.operators import precision
from daskrp.spectral import fourier

_GAPS = (
    "A spectrum needs every step: fill the gaps (interpolate_na, interpolate), or take a stretch or "
    "channels without any"
)


def coefficients(source: Source, time: int, bins: Array, dtype: Any, budget: Budget) -> Array:
    """Return d[k, r] = Σₜ x[t, r] exp(-2πi k t / n) / √n for k in `bins`; NaN for a channel with no value."""
    n, others = source.shape[time], other_axes((time,), len(source.shape))
    kernel = _Kernel(time, others, n, np.dtype(dtype), source.names, (0,) * len(source.shape))
    grids, most = [source.tiles(first=others), source.tiles(first=(time,))], math.inf
    if 16 * len(bins) >= n:  # gathering a channel takes hardly more memory than so many coefficients do
        grids.append(source.tiles(whole=(time,)))
        most = budget.nbytes / 8 if source.lazy else math.inf
    routes = [_route(source, kernel, bins, tiles, most) for tiles in grids]
    route = choose(source, routes, 1, budget, "name fewer frequencies, select fewer channels")
    Plan._of("spectral_density", source, route, 1)  # which warns if the workers are too small

    channels = pick(source.shape, others)
    found, gaps, squares = np.empty((*channels, len(bins)), dtype), np.zeros(channels), 0.0
    split = len(route.settings) > 1  # the tiles' coefficients then come apart, so no worker has them all
    outputs = {"d": Output(others, len(bins) if split else None, dtype), "gaps": Output(others)}
    for offset, tiles in route.settings:
        where = box(offset, tuple(map(sum, tiles)))
        reduction = Reduction("Fourier", replace(kernel, origin=offset), outputs | {"squares": Output()})
        with Passes(replace(source, array=source.array[where]) if split else source, tiles) as passes:
            sums = passes.run(reduction, bins=Operand(bins))
            if split:
                sums["d"] = Scheduler(lazy=True).compute(sums["d"], "gather")
        found[pick(where, others)] = sums.pop("d")
        squares += float(sums["squares"][0])
        if sums["gaps"] is not None:
            gaps[pick(where, others)] = sums["gaps"][..., 0]
    precision.in_range(squares)
    _refuse_gaps(gaps, n, source.names and pick(source.names, others))
    d: Array = found.reshape(-1, len(bins)).T
    d /= math.sqrt(n)
    d[:, gaps.ravel() > 0] = np.nan
    return d


@dataclass(frozen=True)
class _Kernel:
    time: int
    others: Axes
    n: int
    dtype: np.dtype[Any]  # of the finished coefficients
    names: tuple[str, ...] | None
    origin: Offset  # of the group of channels in the array

    def __call__(self, block: Block, where: Tile, bins: Array) -> dict[str, Term]:
        terms: dict[str, Term] = {}
        steps, channels = block.shape[self.time], pick(block.shape, self.others)
        # All is in double precision. That costs time, but thresholds then fall alike on every chunking.
        if not (squares := precision.needed(block, precise=True)[1]) < precision.FILL_SQUARES:
            place = values.Place(tuple(map(operator.add, self.origin, where.offset)), None, self.names)
            block, absent = self._without_absent(block, place)
            terms["gaps"] = steps * absent.reshape(*channels, 1)
            squares = precision.needed(block, precise=True)[1]
            precision.in_range(max(squares, 1))
        x, real = as_matrix(block, (self.time,), self.others), where.dtype.kind != "c"
        if steps == self.n:
            terms["d"] = fourier.whole(x, bins, real, self.dtype).reshape(*channels, -1)
        else:
            terms["d"] = fourier.PartialSum.of(x, where.offset[self.time], bins, self.n, channels, real)
        return terms | {"squares": np.array([squares])}

    def _without_absent(self, block: Block, place: values.Place) -> tuple[Block, Array]:
        """Return the block with zeros for channels that are NaN throughout, and which those are."""
        values.refuse_bad_values(block, place, gaps=isinstance(block, np.ndarray))
        block = dense(block)
        missing = np.isnan(block)
        absent = np.asarray(missing.all(axis=self.time, keepdims=True))
        if (gaps := missing & ~absent).any():
            raise ValueError(f"the series has gaps, or missing values (NaN): {place.describe(gaps)}. {_GAPS}")
        return np.where(absent, 0, block), absent


def _refuse_gaps(gaps: Array, n: int, names: tuple[str, ...] | None) -> None:
    """Raise for gaps as long as whole tiles, which a single tile cannot tell from an absent channel."""
    if (partly := (gaps > 0) & (gaps < n)).any():
        first = values.first_true(partly)
        raise ValueError(
            f"the series has gaps, or missing values (NaN): {int(gaps[partly].sum())} in whole chunks, "
            f"the first in the channel at index {values.name_index(first, names)}. {_GAPS}"
        )
    if gaps.all():
        raise ValueError("all values are missing (NaN or masked); check the selection")


def _groups(tiles: Chunks, others: Axes, number: float) -> Iterator[tuple[Offset, Chunks]]:
    """Cut the channels between tiles into `number` groups or more, and yield the offset and tiles of each."""
    axis = max(others, key=lambda axis: len(tiles[axis]), default=0)
    lengths, edges = tiles[axis], starts(tiles[axis])
    for span in spans(len(lengths), int(len(lengths) / max(number, 1)) if others else len(lengths)):
        offset = tuple(edges[span.start] * (i == axis) for i in range(len(tiles)))
        yield offset, (*tiles[:axis], lengths[span], *tiles[axis + 1 :])


def _route(source: Source, kernel: _Kernel, bins: Array, tiles: Chunks, most: float) -> Route[list[Any]]:
    """Return the costs of these tiles, if the client is to fetch at `most` so many bytes at a time."""
    steps, width = max(tiles[kernel.time]), math.prod(largest(pick(tiles, kernel.others)))
    method = fourier.cheapest(steps, width, bins, kernel.n, source.dtype.kind != "c")
    whole = steps == kernel.n
    per_channel = len(bins) * (kernel.dtype.itemsize if whole else 16)
    term, result = width * per_channel, math.prod(pick(source.shape, kernel.others)) * per_channel
    groups = list(_groups(tiles, kernel.others, result / most))
    group = per_channel * max(math.prod(map(sum, pick(own, kernel.others))) for _, own in groups)
    task = max((1 if whole else 3) * term + 128 * max(STRIP, steps), group)  # one worker may hold a group
    return Route(
        name="gathered" if whole else "summed",
        summary="tiles span the time axis" if whole else "the stretches' coefficients add up",
        tiles=tiles,
        settings=groups,
        passes=1,
        least_passes=1,
        seconds=count(tiles) * (method.seconds + term / 2e9),
        memory=Footprint(task=task, client=result + min(result, 2 * group)),
        exact=True,
    )
