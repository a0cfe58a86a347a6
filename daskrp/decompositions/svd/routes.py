"""The ways to an SVD, each with its cost in time and memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from daskrp._core.arrays import Axes, double, floating, pick
from daskrp._core.checks import byte_size
from daskrp.decompositions.accuracy import MOST_PASSES
from daskrp.engine.plan import DOUBLE_FLOPS, LAPACK_FLOPS, SINGLE_FLOPS, SPARSE_FLOPS, Budget, Route
from daskrp.engine.source import Chunks, Side, Source, count, largest
from daskrp.sketches.matrix import PROBES, Split, one_pass_width

NAMES = ("direct", "gram", "krylov", "alternating", "sketch")

POWER_STEPS = 3  # on a surrogate

# A surrogate's columns for each of a block. With these, the error that the map leaves is as small as that
# which the power steps leave.
_SURROGATE = 36
_COMB_SECONDS = 0.8e-9  # for each entry of the array
_BAND_ROWS = 128  # with fewer, adding up each band's Aᴴ Y costs more than the product
_ENTRY_SECONDS = 1.5e-9  # to add one entry to a sum
_SPARSE_BLOCKS = 4
_SMALL = 2**18  # entries; a sparse matrix of this size takes less room dense than a working strip


@dataclass(frozen=True, kw_only=True)
class MatrixRoute(Route):
    split: Split  # the user's matrix or its transpose, whichever has the bands as rows
    away: frozenset[Axes] = frozenset()  # the sides whose tall matrices stay on the workers
    width: int = 0  # of a block
    surrogate: int = 0  # about how many columns the narrow copy has that gives the start, if one does
    most_width: int = 0  # of a basis
    most_passes: int = MOST_PASSES  # where the user sets no limit
    lead: int = 0  # how many of its passes are spent on statistics, before any product


def block_width(rank: int) -> int:
    """Return a width that converges in three passes even where σᵢ falls only like 1/√i."""
    return -(-(rank + min(rank, 100) + 16) // 8) * 8


def options(
    source: Source, split: Split, rank: int, by_tol: bool, passes: int | None, budget: Budget, name: str
) -> list[MatrixRoute]:
    """Return the routes called `name`, or all, that the chunks allow."""
    if by_tol:  # a first guess; given passes enough, the iteration widens as it needs
        rank = min(rank, 20 if passes is None or passes > 3 else 50)
    # A larger sparse matrix is made dense only on request, or if its factors are about as large.
    small = split.m * split.n <= max(_SMALL, 2 * (split.m + split.n) * rank * (not by_tol))
    found = [_direct(source, split)] if small or not source.sparse or name == "direct" else []
    for side in (split, split.transposed):
        costs = _Costs(source, side, budget, by_tol)
        found += costs.routes(rank, passes)
    found = [route for route in found if name in ("auto", route.name)]
    if not found:
        band = min(source.bytes_of(source.least_tile(axes)) for axes in (split.rows, split.columns))
        raise ValueError(
            f"route {name!r} needs a band of whole rows or columns to fit in an eighth of memory, and the "
            f"smallest has {byte_size(band)}; raise memory, or leave route out"
        )
    return found


def _direct(source: Source, split: Split) -> MatrixRoute:
    size, short = split.m * split.n, min(split.m, split.n)
    nbytes, flops = size * double(source.dtype).itemsize, 4 if source.dtype.kind == "c" else 1
    return MatrixRoute(
        name="direct",
        summary="the array is small, so it is gathered and given to LAPACK",
        tiles=source.tiles(),
        passes=1,
        least_passes=1,
        seconds=flops * (6 * size * short + 8 * short**3) / LAPACK_FLOPS,
        task_bytes=nbytes if source.sparse else source.nbytes,
        client_bytes=4 * nbytes + 5 * nbytes * short**2 // size,
        exact=True,
        split=split,
    )


class _Costs:
    """The routes that read the array with the rows of `split` as its rows."""

    def __init__(self, source: Source, split: Split, budget: Budget, by_tol: bool) -> None:
        self.source, self.split, self.budget, self.by_tol = source, split, budget, by_tol
        self.itemsize = double(source.dtype).itemsize
        per_add = 4 if source.dtype.kind == "c" else 1
        self.double_rate = DOUBLE_FLOPS / per_add
        self.rate = (
            self.double_rate if floating(source.dtype) == double(source.dtype) else SINGLE_FLOPS / per_add
        )
        self.precise_rate = self.double_rate  # of products with the data; `rate` is in its own precision
        if source.sparse:
            self.rate = self.precise_rate = SPARSE_FLOPS / per_add

    def routes(self, rank: int, passes: int | None) -> Iterator[MatrixRoute]:
        bands = self._bands()
        boxes = self.source.tiles(
            nbytes=min(self.source.tile_bytes, self.budget.nbytes // 16), first=self._thin_side()
        )
        if bands:
            yield self._gram(bands, rank)
        # Each width comes with the passes that it is expected to take; the narrow one is for want of memory.
        widths = [(block_width(rank), 3), (rank + 10, 7)]
        if self._passes_are_cheap(passes):
            widths[0] = (rank + max(10, rank // 2), 5)
        for width, expected in widths:
            if passes == 1 and expected == 3:
                width = max(width, 4 * rank + 1)
            width = min(width, min(self.split.m, self.split.n) + 8)
            if bands:
                # Each band makes a whole Aᴴ Y. Where that is the larger, a band may as well match it.
                taller = self._bands(self.split.n * width * self.itemsize)
                for tiles in (bands, taller) if taller and count(taller) < count(bands) else (bands,):
                    yield (route := self._krylov(tiles, width, expected, passes, fused=True))
                    if expected == 3 and passes is None and not self.by_tol:
                        yield from self._with_surrogate(route)
            yield self._krylov(boxes, width, 2 * expected, passes, fused=False)
        if passes == 1:
            yield self._sketch(boxes, rank)

    def _passes_are_cheap(self, passes: int | None) -> bool:
        """Tell whether the time goes to the bases. It grows like their width², so many narrow steps pay."""
        return self.source.sparse and passes is None and not self.by_tol

    def _thin_side(self) -> Axes:
        """Return the side along which chunks are best joined: the one where they are shorter."""
        return min(
            self.split.rows, self.split.columns, key=lambda axes: math.prod(pick(self.source.grain, axes))
        )

    def _bands(self, nbytes: int = 0) -> Chunks | None:
        """Return tiles of whole rows, unless gathering one would take too much memory.

        Bands are joined up to an eighth of the budget, or to `nbytes` if that is more.
        """
        source, room = self.source, self.budget.nbytes // 8
        least = source.least_tile(self.split.columns)
        if source.bytes_of(least) > room and least != source.grain:
            return None
        tall_enough = _BAND_ROWS * self.split.n * source.dtype.itemsize
        return source.tiles(
            self.split.columns, nbytes=min(max(room, nbytes), max(source.tile_bytes, tall_enough))
        )

    def _sides(self, tiles: Chunks, width: int) -> tuple[frozenset[Axes], int, int]:
        """Return the sides too long to gather, and the bytes of one block on those and on the others."""
        nbytes = {
            axes: math.prod(pick(self.split.shape, axes)) * width * self.itemsize
            for axes in (self.split.rows, self.split.columns)
        }
        away = frozenset(
            axes
            for axes in nbytes
            if self.source.lazy and nbytes[axes] > self.budget.nbytes // 16 and count(pick(tiles, axes)) > 1
        )
        kept = sum(nbytes[axes] for axes in away)
        return away, kept, sum(nbytes.values()) - kept

    def _sums(self, width: int) -> tuple[Side, ...]:
        return tuple(Side(axes, width * self.itemsize) for axes in (self.split.rows, self.split.columns))

    def _task_bytes(self, tiles: Chunks, width: int, home: int) -> int:
        """A tile's operand and terms, strips in the making, and the sums that pass on their way home."""
        sides = sum(math.prod(pick(largest(tiles), axes)) for axes in (self.split.rows, self.split.columns))
        strips = min(2**24, math.prod(largest(tiles)) * self.itemsize)
        return 2 * sides * width * self.itemsize + strips + home

    def _small_bytes(self, width: int) -> int:
        """The client's square matrices of coefficients, and its strips."""
        return 6 * width**2 * self.itemsize + 2**23

    def _widest(self, column_bytes: int, away: bool) -> int:
        """Return how far the bases may grow in search of `tol`. On the workers, that is a column per MiB."""
        nbytes = self.budget.nbytes
        squares = math.isqrt(nbytes // (12 * self.itemsize))
        return min(squares, nbytes // max(2 * column_bytes, 1), nbytes // 2**20 if away else squares)

    def _moving(self, tiles: Chunks, width: int) -> float:
        """Return the seconds that one pass spends on adding up and sending its terms."""
        rows, columns = count(pick(tiles, self.split.rows)), count(pick(tiles, self.split.columns))
        return (rows * self.split.n + columns * self.split.m) * width * _ENTRY_SECONDS

    def _gram(self, bands: Chunks, rank: int) -> MatrixRoute:
        m, n = self.split.m, self.split.n
        away, kept, home = self._sides(bands, rank)
        square, stored = n * n * self.itemsize, self.source.stored
        pairs = 4 * stored / m if self.source.sparse else n  # an entry meets the others in its row
        return MatrixRoute(
            name="gram",
            summary=f"the {n} x {n} Gram matrix in double precision, then the long factor",
            tiles=bands,
            passes=2,
            least_passes=2,
            seconds=stored * (pairs + 2 * rank) / self.precise_rate
            + 1.5 * n**3 / LAPACK_FLOPS
            + count(bands) * n * n * _ENTRY_SECONDS,
            task_bytes=3 * square + self._task_bytes(bands, rank, home),
            client_bytes=3 * square + 4 * home,
            kept_bytes=2 * kept * floating(self.source.dtype).itemsize // self.itemsize,
            sides=self._sums(rank),
            exact=True,
            split=self.split,
            away=away,
            width=block_width(rank),
            most_width=n,
        )

    def _krylov(
        self, tiles: Chunks, width: int, expected: int, passes: int | None, fused: bool
    ) -> MatrixRoute:
        m, n = self.split.m, self.split.n
        away, kept, home = self._sides(tiles, width)
        steps = expected if fused else expected // 2
        # The bases hold as many blocks as memory allows, beside three that are being worked on.
        blocks = max(3, min(6 if away else 12, self.budget.nbytes // max(home, 1) - 3))
        if self.source.sparse and not self.by_tol:  # a restart costs less than a long basis
            blocks = min(blocks, _SPARSE_BLOCKS)
        held = min(steps, blocks, passes or blocks) + 3
        products = 4 * self.source.stored * width / self.rate + self._moving(tiles, width)
        bases = (
            3 * steps * (m + n) * width**2 / self.double_rate
            + 30 * (steps * width) ** 3 / LAPACK_FLOPS / steps
        )
        how = "both products in each read" if fused else "one product in each read, as no band fits"
        return MatrixRoute(
            name="krylov" if fused else "alternating",
            summary=f"block Krylov on {width} columns, {how}",
            tiles=tiles,
            passes=1 if fused and passes == 1 else expected,
            least_passes=1 if fused else 2,
            seconds=steps * (products + bases),
            task_bytes=self._task_bytes(tiles, width, home),
            client_bytes=held * home + self._small_bytes((held - 3) * width),
            kept_bytes=held * kept,
            sides=self._sums(width),
            last_resort=0 if steps <= 5 else 1,
            split=self.split,
            away=away,
            width=width,
            most_width=max(blocks * width, self._widest(home // width, bool(away)) if self.by_tol else 0),
            most_passes=MOST_PASSES * (3 if self._passes_are_cheap(passes) else 1),
        )

    def _with_surrogate(self, route: MatrixRoute) -> Iterator[MatrixRoute]:
        """Yield a fused route with half its products taken on a narrow copy of the array, if that may serve.

        An easy spectrum then takes three passes in place of two, so the array must be cheap to read again.
        """
        source, m, columns = self.source, self.split.m, _SURROGATE * route.width
        nbytes = m * columns * self.itemsize
        at_hand = source.nbytes <= self.budget.nbytes or type(source.array) is np.ndarray
        if not at_hand or nbytes > self.budget.nbytes // 8 or self.split.rows in route.away:
            return
        saved = 3 * source.stored - (2 * POWER_STEPS + 1) * m * columns  # entries, each met by one product
        yield replace(
            route,
            summary=f"{route.summary}, from a narrow copy of the array",
            seconds=route.seconds - 2 * saved * route.width / self.rate + source.stored * _COMB_SECONDS,
            task_bytes=route.task_bytes + 2 * nbytes,
            client_bytes=max(route.client_bytes, 2 * nbytes + self._small_bytes(route.width)),
            surrogate=columns,
        )

    def _sketch(self, tiles: Chunks, rank: int) -> MatrixRoute:
        width = one_pass_width(self.split, rank)
        away, kept, home = self._sides(tiles, width + PROBES)
        return MatrixRoute(
            name="sketch",
            summary=f"a linear sketch of {width} columns, {width} rows and a core, in one read",
            tiles=tiles,
            passes=1,
            least_passes=1,
            seconds=2 * self.source.stored * (4 * width + PROBES) / self.precise_rate
            + self._moving(tiles, width),
            task_bytes=self._task_bytes(tiles, 2 * width, home),
            client_bytes=4 * home + self._small_bytes(2 * width),
            kept_bytes=3 * kept,
            sides=self._sums(width + PROBES),
            last_resort=2,
            split=self.split,
            away=away,
            width=width,
        )
