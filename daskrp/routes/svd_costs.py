"""The ways to an SVD, each with its cost in time and memory."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

from daskrp._core.arrays import Axes, double, floating, pick
from daskrp.engine import batches
from daskrp.engine.plan import (
    DOUBLE_FLOPS,
    LAPACK_FLOPS,
    SINGLE_FLOPS,
    SPARSE_FLOPS,
    Budget,
    Footprint,
    Route,
    is_at_hand,
    needed_bytes,
)
from daskrp.engine.source import Chunks, Side, Source, count, largest
from daskrp.linalg.accuracy import SINGLE_ERROR, Goal
from daskrp.linalg.solvers.incremental import Truncation
from daskrp.linalg.solvers.krylov import block_width
from daskrp.linalg.solvers.lanczos import lanczos_width, suits_gram
from daskrp.linalg.sparse import DENSE_GRAM
from daskrp.linalg.unfolding import Unfolding
from daskrp.operators.matrix_sketches import ERROR_COLUMNS, one_pass_width
from daskrp.operators.preprocessing import Preprocessing
from daskrp.routes.request import MOST_PASSES, Options

CHEAP_BLOCKS = 4  # in a basis, where a restart costs less than a long one
POWER_STEPS = 3  # on a sketch of the array

# That sketch's columns for each of a block. With these, the error that the map leaves is as small as that
# which the power steps leave.
_SKETCH_COLUMNS = 36
_SKETCH_SECONDS = 0.8e-9  # for each entry of the array
_LEAST_BLOCKS = 3  # in a basis
_BLOCK_ROWS = 128  # with fewer, adding up each row block's Aᴴ Y costs more than the product
_ENTRY_SECONDS = 1.5e-9  # to add one entry to a sum
_MOST_ROWS = 1024  # of an incremental SVD in search of `tol`
_MERGE_SECONDS = 3e-9  # for each entry: stacking the rows, and the products with the random columns
_IN_CACHE = 3  # times as fast is a sparse product with a narrow block
_EIGH = 3  # flops for the eigenvectors of a matrix, over the cube of its order
_WORTH_SINGLE = 2 * 10**8  # flops of a Gram matrix


class Settings(NamedTuple):
    """What the algorithm of a route needs to know."""

    unfolding: Unfolding  # the user's matrix or its transpose, whichever has whole rows in a tile
    distributed: frozenset[Axes] = frozenset()  # the sides whose tall matrices stay on the workers
    width: int = 0  # of a block
    most_width: int = 0  # of a basis
    sketch_width: int = 0  # about that of the sketch on which power steps give the start, if they do
    truncation: Truncation | None = None  # of the incremental SVD that gives the start, if one does
    lanczos: int = 0  # the most columns of a Lanczos basis, if narrow steps take the place of wide ones
    tries_single: bool = False  # whether a Gram matrix is first taken in single precision
    widest: float = math.inf  # a block that `tol` may call for, before the Gram matrix takes over
    most_passes: int = MOST_PASSES  # where the user sets no limit
    lead: int = 0  # how many of its passes fit the preprocessing, before any product
    statistics_stay: bool = False  # whether those of the cells stay on the workers
    double_columns: float = math.inf  # of a product in double precision; a wider one is taken in halves


SVDRoute: TypeAlias = Route[Settings]


def max_passes(route: SVDRoute, options: Options) -> int:
    single = route.passes == route.settings.lead + 1
    most = route.settings.most_passes * (2 if route.settings.double_columns < math.inf else 1)
    return route.passes if single else options.passes or most


def cheap_width(rank: int) -> int:
    """Return a block's width where products are cheap. The bases cost its square, so narrow steps pay."""
    return rank + max(10, rank // 2)


def _lanczos_basis(rank: int) -> int:
    return 2 * rank + 8 * lanczos_width(rank)


def _kept_rows(extra: int, rank: int) -> int:
    """Return the rows of an incremental SVD: a block, and `extra` times the rank, in eights."""
    return block_width(rank) + 8 * max(1, -(-extra * min(rank, 100) // 8))


def _products(fused: bool) -> str:
    return "both products in each read" if fused else "one product in each read"


def direct(source: Source, a: Unfolding) -> SVDRoute:
    size, short = a.m * a.n, min(a.m, a.n)
    nbytes, flops = size * double(source.dtype).itemsize, 4 if source.dtype.kind == "c" else 1
    return Route(
        name="direct",
        summary="the array is small, so it is gathered and given to LAPACK",
        tiles=source.tiles(),
        passes=1,
        least_passes=1,
        seconds=flops * (6 * size * short + 8 * short**3) / LAPACK_FLOPS,
        exact=True,
        memory=Footprint(
            task=nbytes if source.sparse else source.nbytes, client=4 * nbytes + 5 * nbytes * short**2 // size
        ),
        settings=Settings(a),
    )


class Costs:
    """The routes that read the array with the rows of `a` as its rows."""

    def __init__(
        self, source: Source, a: Unfolding, budget: Budget, goal: Goal, asked: Preprocessing | None
    ) -> None:
        self.source, self.a, self.budget, self.goal = source, a, budget, goal
        self.centred = bool(asked and asked.centre)
        self.terms = asked.regressors.width - 1 if asked and asked.regressors else 0  # beside the mean
        self.by_tol = goal.tol is not None
        self.itemsize = double(source.dtype).itemsize
        per_add = 4 if source.dtype.kind == "c" else 1
        self.double_rate = DOUBLE_FLOPS / per_add
        self.rate = (
            self.double_rate if floating(source.dtype) == double(source.dtype) else SINGLE_FLOPS / per_add
        )
        self.precise_rate = self.double_rate  # of products with the data; `rate` is in its own precision
        if source.sparse:
            self.rate = self.precise_rate = SPARSE_FLOPS / per_add

    def routes(self, rank: int, passes: int | None) -> Iterator[SVDRoute]:
        row_blocks = self._row_blocks()
        boxes = self.source.tiles(
            nbytes=min(self.source.tile_bytes, self.budget.nbytes // 16), first=self._thin_side()
        )
        # Each row block makes a whole Gram matrix. An array that is at hand can be cut in any way for that.
        at_hand = is_at_hand(self.source, self.budget) and not self.source.sparse
        if (
            tiles := self._row_blocks(4 * self.a.n**2 * self.itemsize, gathers=True)
            if at_hand
            else row_blocks
        ):
            yield self._gram(tiles, rank, passes)
        if (
            self.source.lazy
            or not self._passes_are_cheap(passes)
            or 2 * _lanczos_basis(rank) > min(self.a.m, self.a.n)
        ):
            yield from self._iterations(row_blocks, boxes, rank, passes)
        else:
            yield self._lanczos(rank)

    def _iterations(
        self, row_blocks: Chunks | None, boxes: Chunks, rank: int, passes: int | None
    ) -> Iterator[SVDRoute]:
        # Each width comes with the passes that it is expected to take; the narrow one is for want of memory.
        widths = [(block_width(rank), 3), (rank + 10, 7)]
        if self._passes_are_cheap(passes):
            widths[0] = (cheap_width(rank), 5)
        for width, expected in widths:
            if passes == 1 and expected == 3:
                width = max(width, 4 * rank + 1)
            width = min(width, min(self.a.m, self.a.n) + 8)
            if row_blocks:
                # Each row block makes a whole Aᴴ Y. Where that is the larger, the block may as well match it.
                taller = self._row_blocks(self.a.n * width * self.itemsize)
                fewer = [taller] if taller and count(taller) < count(row_blocks) else []
                for tiles in (row_blocks, *fewer):
                    route = self._krylov(tiles, width, expected, passes, fused=True)
                    better = self._incremental(route, rank, passes) if expected == 3 else []
                    # Under a limit it is the more accurate start, and one more pass then never does worse.
                    # After a fit, any other start needs double precision.
                    yield from better if better and (passes or self.terms) else [route, *better]
                    if expected == 3 and passes is None and not self.by_tol and not self.terms:
                        yield from self._from_sketch(route)
            yield self._krylov(boxes, width, 2 * expected, passes, fused=False)
            yield from self._in_pieces(width, expected, passes)
        if passes == 1:
            yield self._sketch(boxes, rank)

    def _passes_are_cheap(self, passes: int | None) -> bool:
        """Tell whether the time goes to the bases, and not to the products."""
        return self.source.sparse and passes is None and not self.by_tol

    def _thin_side(self) -> Axes:
        """Return the side along which chunks are best joined: the one where they are shorter."""
        return min(self.a.rows, self.a.columns, key=lambda axes: math.prod(pick(self.source.grain, axes)))

    def _row_blocks(self, nbytes: int = 0, gathers: bool = False) -> Chunks | None:
        """Return tiles of whole rows, unless gathering one would take too much memory.

        They are joined up to an eighth of the budget, or to `nbytes` if that is more. With `gathers`,
        none is too large.
        """
        source, room = self.source, self.budget.nbytes // 8
        least = source.least_tile(self.a.columns)
        if source.bytes_of(least) > room and least != source.grain and not gathers:
            return None
        tall_enough = _BLOCK_ROWS * self.a.n * source.dtype.itemsize
        return source.tiles(
            self.a.columns,
            nbytes=min(max(room, nbytes), max(source.tile_bytes, tall_enough, nbytes * gathers)),
        )

    def _sides(self, tiles: Chunks, width: int) -> tuple[frozenset[Axes], int, int]:
        """Return the sides too long to gather, and the bytes of one block on those and on the others."""
        nbytes = {
            axes: math.prod(pick(self.a.shape, axes)) * width * self.itemsize
            for axes in (self.a.rows, self.a.columns)
        }
        distributed = frozenset(
            axes
            for axes in nbytes
            if self.source.lazy and nbytes[axes] > self.budget.nbytes // 16 and count(pick(tiles, axes)) > 1
        )
        kept = sum(nbytes[axes] for axes in distributed)
        return distributed, kept, sum(nbytes.values()) - kept

    def _sums(self, width: int) -> tuple[Side, ...]:
        return tuple(Side(axes, width * self.itemsize) for axes in (self.a.rows, self.a.columns))

    def _task_bytes(self, tiles: Chunks, width: int, local: int) -> int:
        """A tile's operand and terms, strips in the making, and the sums on their way to the client."""
        sides = sum(math.prod(pick(largest(tiles), axes)) for axes in (self.a.rows, self.a.columns))
        strips = min(2**24, math.prod(largest(tiles)) * self.itemsize)
        return 2 * sides * width * self.itemsize + strips + local

    def _small_bytes(self, width: int) -> int:
        """The client's square matrices of coefficients, and its strips."""
        return 6 * width**2 * self.itemsize + 2**23

    def _widest(self, column_bytes: int, distributed: bool) -> int:
        """Return how far the bases may grow in search of `tol`. On the workers, that is a column per MiB."""
        nbytes = self.budget.nbytes
        squares = math.isqrt(nbytes // (12 * self.itemsize))
        return min(squares, nbytes // max(2 * column_bytes, 1), nbytes // 2**20 if distributed else squares)

    def _moving(self, tiles: Chunks, width: int) -> float:
        """Return the seconds that one pass spends on adding up and sending its terms."""
        rows, columns = count(pick(tiles, self.a.rows)), count(pick(tiles, self.a.columns))
        return (rows * self.a.n + columns * self.a.m) * width * _ENTRY_SECONDS

    def _gram(self, row_blocks: Chunks, rank: int, passes: int | None) -> SVDRoute:
        m, n = self.a.m, self.a.n
        distributed, kept, local = self._sides(row_blocks, rank)
        square, stored = n * n * self.itemsize, self.source.stored
        pairs = (
            5 * min(stored / m, DENSE_GRAM**2 * n * n * m / max(stored, 1)) if self.source.sparse else n
        )  # that an entry meets
        # A steep spectrum has to be read again in double precision, so that must be cheap, and worth trying.
        single = self.rate > self.precise_rate and stored * n > _WORTH_SINGLE and (passes or 5) > 4
        single = single and is_at_hand(self.source, self.budget) and (self.goal.tol or 1) > 2 * SINGLE_ERROR
        eigh = n**3 / LAPACK_FLOPS * min(1.1, 0.4 + 1.4 * max(rank / n, 0.2 * self.by_tol))
        if not self.by_tol and suits_gram(n, rank):
            eigh = min(eigh, 6 * n * n * (3 * rank + 100) / self.double_rate)
        return Route(
            name="gram",
            summary=f"the {n} x {n} Gram matrix, then the long factor",
            tiles=row_blocks,
            passes=2,
            least_passes=2,
            seconds=stored * (pairs + 2 * rank) / (self.rate if single else self.precise_rate)
            + eigh
            + count(row_blocks) * n * n * _ENTRY_SECONDS,
            exact=True,
            memory=Footprint(
                task=3 * square + self._task_bytes(row_blocks, rank, local),
                client=3 * square + 4 * local,
                kept=2 * kept * floating(self.source.dtype).itemsize // self.itemsize,
                sides=(*self._sums(rank), Side((), square)),
            ),
            settings=Settings(self.a, distributed, block_width(rank), n, tries_single=single),
        )

    def _krylov(
        self, tiles: Chunks, width: int, expected: int, passes: int | None, fused: bool, most_blocks: int = 12
    ) -> SVDRoute:
        m, n = self.a.m, self.a.n
        distributed, kept, local = self._sides(tiles, width)
        steps = expected if fused else expected // 2
        # The bases hold as many blocks as memory allows, beside three that are being worked on.
        blocks = max(
            _LEAST_BLOCKS, min(6 if distributed else 12, most_blocks, self.budget.nbytes // max(local, 1) - 3)
        )
        if self.source.sparse and not self.by_tol:
            blocks = min(blocks, CHEAP_BLOCKS)
        held = min(steps, blocks, passes or blocks) + 3
        products = 4 * self.source.stored * width / self.rate + self._moving(tiles, width)
        bases = (
            3 * steps * (m + n) * width**2 / self.double_rate
            + 30 * (steps * width) ** 3 / LAPACK_FLOPS / steps
        )
        return Route(
            name="krylov" if fused else "alternating",
            summary=f"block Krylov on {width} columns, {_products(fused)}"
            + ("" if fused else ", as no row block fits"),
            tiles=tiles,
            passes=1 if fused and passes == 1 else expected,
            least_passes=1 if fused else 2,
            seconds=steps * (products + bases),
            last_resort=0 if steps <= 5 else 1,
            memory=Footprint(
                task=self._task_bytes(tiles, width, local),
                client=held * local + self._small_bytes((held - 3) * width),
                kept=held * kept,
                sides=self._sums(width),
            ),
            settings=Settings(
                self.a,
                distributed,
                width,
                max(blocks * width, self._widest(local // width, bool(distributed)) if self.by_tol else 0),
                most_passes=MOST_PASSES * (3 if self._passes_are_cheap(passes) else 1),
            ),
        )

    def _in_pieces(self, width: int, expected: int, passes: int | None) -> Iterator[SVDRoute]:
        """Yield the iterations that cut each tile across its columns, if a chunk has too many of those.

        That side then stays on the workers, and a task holds little but its operand, its sum, or both.
        """
        source, side = self.source, self._sums(width)[1]
        if not source.lazy or source.sparse or side.bytes_of(source.grain) <= self.budget.nbytes // 16:
            return
        may_halve = passes is None and floating(source.dtype) != double(source.dtype)
        for fused in (True, False) if self._row_blocks() else (False,):
            # Each tile goes through all of the operand or the sum, so it pays to have a good many rows.
            least = source.least_tile(whole := side.axes if fused else ())
            tall_enough = _BLOCK_ROWS * math.prod(pick(least, side.axes)) * source.dtype.itemsize
            nbytes = min(tall_enough, max(self.budget.nbytes // 8, side.bytes_of(least) // 24))
            tiles = source.tiles(whole, first=self.a.rows, nbytes=nbytes)
            for parts in (1, 2) if may_halve else (1,):
                yield self._cut(tiles, width, expected * (2 - fused), passes, fused, parts)

    def _cut(
        self, tiles: Chunks, width: int, expected: int, passes: int | None, fused: bool, parts: int
    ) -> SVDRoute:
        """With two `parts`, a task has room for a block in single precision, or for half of it in double."""
        source, (rows, columns) = self.source, self._sums(width)
        column = columns.bytes_of(largest(tiles)) // width
        most = max(_LEAST_BLOCKS * width, self._widest(column, distributed=True) * self.by_tol)
        at_once = -(-(most // 2 if self.by_tol else width) // parts)
        # A fused pass has an operand and a sum. The first has only the sum, all in double precision.
        held = at_once * (2 if fused and passes != 1 else 1)
        sides = (rows, Side(columns.axes, min(held, at_once * parts) * self.itemsize, cut=True))
        pieces = batches.pieces(replace(source, sides=sides), tiles)
        route = self._krylov(pieces, width, expected, passes, fused, _LEAST_BLOCKS)
        return replace(
            route,
            summary=f"block Krylov on {width} columns, {_products(fused)}, with tiles cut in pieces",
            tiles=tiles,
            seconds=route.seconds * (1 + parts / 10),  # halves are seldom needed, but better not at all
            last_resort=route.last_resort + (1 if fused else 1.5),  # after as many reads of whole tiles
            memory=route.memory._replace(
                task=route.memory.task + held * column + 2 * sides[1].bytes_of(largest(pieces)),
                kept=route.memory.kept + columns.bytes_of(source.shape),  # with the rounded operand
                sides=sides,
            ),
            settings=route.settings._replace(
                most_width=most,
                most_passes=route.settings.most_passes * (2 - fused),
                double_columns=at_once if parts > 1 else math.inf,
            ),
        )

    def _lanczos(self, rank: int) -> SVDRoute:
        source, n, width, most = self.source, self.a.n, lanczos_width(rank), _lanczos_basis(rank)
        tiles, columns = source.tiles(self.a.columns), 3 * rank + 6 * width
        local, steps = self._sides(tiles, rank)[2], columns // width
        return Route(
            name="krylov",
            summary=f"block Lanczos on {width} columns, then the long factor",
            tiles=tiles,
            passes=steps + 1,
            least_passes=2,
            seconds=(4 * columns + 2 * rank) * source.stored / (_IN_CACHE * self.rate)
            + steps * (self._moving(tiles, width) + _EIGH * (most / 2) ** 3 / LAPACK_FLOPS)
            + 6 * columns * most * n / self.double_rate,
            memory=Footprint(
                task=self._task_bytes(tiles, rank, local),
                client=3 * local + 2 * most * n * self.itemsize + self._small_bytes(most),
                sides=self._sums(rank),
            ),
            settings=Settings(
                self.a,
                width=cheap_width(rank),
                most_width=CHEAP_BLOCKS * cheap_width(rank),
                lanczos=most,
                most_passes=25 * steps + 3 * MOST_PASSES,
            ),
        )

    def _incremental(self, route: SVDRoute, rank: int, passes: int | None) -> list[SVDRoute]:
        """Return a fused route with its first pass spent on an incremental SVD, if that fits."""
        source, (m, n), memory, alone = self.source, (self.a.m, self.a.n), route.memory, passes == 1
        # The fewer products refine it, the more rows it needs. The scores of a PCA come before the last.
        width = partial(_kept_rows, 2 if alone else int(self.centred))
        # They merge the data before a fit is known, so its cycle takes rows, and hides the rank for a `tol`.
        least = min(
            width(rank * (1 + (self.by_tol and self.terms > 0))) + 8 * min(2, -(-self.terms // 8)), m, n + 8
        )
        most = max(least, min(self.budget.nbytes // (16 * n * self.itemsize), _MOST_ROWS) * self.by_tol)
        # A stack of up to three times B waits beside a new B. The turns that make U are larger than U.
        rows, left = least * n * self.itemsize, alone * 2 * m * least * self.itemsize
        # The stack may need double precision, whatever the data. It is gone before the bases grow.
        client = memory.client + 4 * rows + 3 * left if alone else max(memory.client, 6 * rows)
        memory = memory._replace(
            task=memory.task + 3 * rows + left,
            client=client,
            sides=(*memory.sides, Side(self.a.columns, least * self.itemsize)),
        )
        if source.sparse or needed_bytes(source, replace(route, memory=memory)) > self.budget.nbytes:
            return []
        if alone:  # U is put together on the client
            route = replace(route, settings=route.settings._replace(distributed=frozenset(), width=least))
            memory = memory._replace(kept=0)
        merges = m / (2 * least)
        merging = (8 * least / self.rate + _MERGE_SECONDS) * source.stored
        merging += merges * _EIGH * (3 * least) ** 3 / LAPACK_FLOPS
        return [
            replace(
                route,
                summary=f"an incremental SVD of {least} rows" + ("" if alone else f", then {route.summary}"),
                passes=min(2, route.passes),
                seconds=merging + route.seconds / 2,
                memory=memory,
                settings=route.settings._replace(truncation=Truncation(self.goal, width, least, most, alone)),
            )
        ]

    def _from_sketch(self, route: SVDRoute) -> Iterator[SVDRoute]:
        """Yield a fused route with half its products taken on a sketch of the array, if that may serve.

        An easy spectrum then takes three passes in place of two, so the array must be cheap to read again.
        """
        source, m, width = self.source, self.a.m, route.settings.width
        columns, memory = _SKETCH_COLUMNS * width, route.memory
        nbytes = m * columns * self.itemsize
        if (
            not is_at_hand(source, self.budget)
            or nbytes > self.budget.nbytes // 8
            or self.a.rows in route.settings.distributed
        ):
            return
        saved = 3 * source.stored - (2 * POWER_STEPS + 1) * m * columns  # entries, each met by one product
        yield replace(
            route,
            summary=f"{route.summary}, after power steps on a sketch",
            seconds=route.seconds - 2 * saved * width / self.rate + source.stored * _SKETCH_SECONDS,
            memory=memory._replace(
                task=memory.task + 2 * nbytes,
                client=max(memory.client, 2 * nbytes + self._small_bytes(width)),
            ),
            settings=route.settings._replace(sketch_width=columns),
        )

    def _sketch(self, tiles: Chunks, rank: int) -> SVDRoute:
        width = one_pass_width(self.a, rank)
        distributed, kept, local = self._sides(tiles, width + ERROR_COLUMNS)
        return Route(
            name="sketch",
            summary=f"a linear sketch of {width} columns, {width} rows and a core, in one read",
            tiles=tiles,
            passes=1,
            least_passes=1,
            seconds=2 * self.source.stored * (4 * width + ERROR_COLUMNS) / self.precise_rate
            + self._moving(tiles, width),
            last_resort=2,
            memory=Footprint(
                task=self._task_bytes(tiles, 2 * width, local),
                client=4 * local + self._small_bytes(2 * width),
                kept=3 * kept,
                sides=self._sums(width + ERROR_COLUMNS),
            ),
            settings=Settings(self.a, distributed, width),
        )
