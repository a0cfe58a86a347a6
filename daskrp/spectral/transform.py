"""The one pass, which finds the Fourier coefficients of every channel."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrp.engine import values
from daskrp.engine.plan import Budget, Plan, Route, choose
from daskrp.engine.source import Chunks, Source, count, largest
from daskrp.engine.sums import Term
from daskrp.engine.sweep import Operand, Output, Sweeper
from daskrp.linalg import fourier
from daskrp.linalg.products import STRIP, Array, Axes, Block, Offset, as_matrix, pick
from daskrp.linalg.sparse import dense

_GAPS = (
    "A spectrum needs every step: fill the gaps (interpolate_na, interpolate), or take a stretch or "
    "channels without any"
)


def coefficients(source: Source, time: int, bins: Array, dtype: Any, budget: Budget) -> Array:
    """Return d[k, r] = Σₜ x[t, r] exp(-2πi k t / n) / √n for k in `bins`; NaN for a channel with no value."""
    n, others = source.shape[time], tuple(axis for axis in range(len(source.shape)) if axis != time)
    kernel = _Kernel(time, others, n, np.dtype(dtype), source.names)
    grids = [source.tiles(first=others), source.tiles(first=(time,))]
    if 16 * len(bins) >= n:  # gathering a channel takes hardly more memory than so many coefficients do
        grids.append(source.tiles(whole=(time,)))
    routes = [_route(source, kernel, bins, tiles) for tiles in grids]
    route = choose(source, routes, 1, budget, "name fewer frequencies, select fewer channels")
    Plan.of("spectral_density", source, route, 1)  # which warns if the workers are too small

    outputs = {"d": Output(others, dtype=dtype), "gaps": Output(others), "energy": Output()}
    sums = Sweeper(source, route.tiles, survey=False).sweep("Fourier", kernel, outputs, bins=Operand(bins))
    values.check_range(float(sums["energy"][0]))
    d: Array = sums["d"].reshape(-1, len(bins)).T
    d /= math.sqrt(n)
    if (gaps := sums["gaps"]) is not None:
        _refuse_gaps(gaps[..., 0], n, source.names and pick(source.names, others))
        d[:, gaps.ravel() > 0] = np.nan
    return d


@dataclass(frozen=True)
class _Kernel:
    time: int
    others: Axes
    n: int
    dtype: np.dtype[Any]  # of the finished coefficients
    names: tuple[str, ...] | None

    def __call__(self, block: Block, offset: Offset, dtype: Any, bins: Array) -> dict[str, Term]:
        terms: dict[str, Term] = {}
        steps, channels = block.shape[self.time], pick(block.shape, self.others)
        # All is in double precision. That costs time, but thresholds then fall alike on every chunking.
        if not (squares := values.survey(block, precise=True)[1]) < 0.9 * values.NETCDF_FILL**2:
            block, absent = self._without_absent(block, values.Place(offset, None, self.names))
            terms["gaps"], squares = (
                steps * absent.reshape(*channels, 1),
                values.survey(block, precise=True)[1],
            )
            values.check_range(max(squares, 1))
        x, real = as_matrix(block, (self.time,), self.others), dtype.kind != "c"
        if steps == self.n:
            terms["d"] = fourier.whole(x, bins, real, self.dtype).reshape(*channels, -1)
        else:
            terms["d"] = fourier.PartialSum.of(x, offset[self.time], bins, self.n, channels, real)
        return terms | {"energy": np.array([squares])}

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


def _route(source: Source, kernel: _Kernel, bins: Array, tiles: Chunks) -> Route:
    steps, width = max(tiles[kernel.time]), math.prod(largest(pick(tiles, kernel.others)))
    method = fourier.cheapest(steps, width, bins, kernel.n, source.dtype.kind != "c")
    whole = steps == kernel.n
    per_channel = len(bins) * (kernel.dtype.itemsize if whole else 16)
    term, result = width * per_channel, math.prod(pick(source.shape, kernel.others)) * per_channel
    return Route(
        name="gathered" if whole else "summed",
        summary="tiles span the time axis" if whole else "the stretches' coefficients add up",
        tiles=tiles,
        passes=1,
        least_passes=1,
        seconds=count(tiles) * (method.seconds + term / 2e9),
        # The last task of the sum holds all of it.
        task_bytes=max((1 if whole else 3) * term + 128 * max(STRIP, steps), result),
        client_bytes=2 * result,
        exact=True,
    )
