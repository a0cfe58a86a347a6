"""The routes of a Tucker decomposition, with their costs in time and memory."""

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from statistics import geometric_mean
from typing import NamedTuple, TypeAlias

import numpy as np

from daskrp._core.arrays import STRIP, Axes, double, floating, other_axes, pick
from daskrp.engine.plan import (
    DOUBLE_FLOPS,
    LAPACK_FLOPS,
    SINGLE_FLOPS,
    Budget,
    Footprint,
    Route,
    choose,
    is_at_hand,
    needed_bytes,
)
from daskrp.engine.source import Chunks, Side, Source, largest
from daskrp.linalg.accuracy import SINGLE_ERROR
from daskrp.linalg.tucker.hosvd import TOUCH, order, oversampled, tries_power_steps
from daskrp.operators.tensor_sketches import AllButOne, ModeSketches, too_wide
from daskrp.routes.request import MOST_PASSES, Options

_LOW, _HIGH = 12, 200  # the ranks that a `tol` is taken to give, at the least and at the most
COARSE = 2 * SINGLE_ERROR
_FINEST = 2e-6  # the lowest `tol` that a Gram matrix in double precision resolves
_LEAST_TILE = 2**20  # bytes; chunks that are only gathered are joined no further
_COPY_RATE = 3e9  # bytes a second, into new memory
_LATER_PASSES = 2  # of route `refine`, on average
_POWER_FLOPS = 900  # for each entry, in the power steps that find low ranks in memory
_SPARSE = 20  # times as long for a stored entry as for a dense one


class TuckerGoal(NamedTuple):
    """Ranks, or a relative error `tol` to reach with at most those."""

    ranks: tuple[int, ...]
    tol: float | None
    entries: int  # how many numbers the sums of one pass should hold

    @property
    def is_fine(self) -> bool:
        """Whether even the sketch needs double precision. Being linear, it is good to 1e-6 without."""
        return self.tol is not None and self.tol < 1e-4

    @property
    def is_coarse(self) -> bool:
        """Whether the error is known to be large enough for passes in single precision."""
        return self.tol is not None and self.tol >= COARSE


Stage: TypeAlias = tuple[Chunks, Axes]  # the tiles of a pass, and the axes whose Gram matrices it takes


class Settings(NamedTuple):
    """The sketches of a first pass. Route `gram` has its own fields too, and the sketches to fall back on."""

    sketches: ModeSketches
    stages: tuple[Stage, ...] = ()
    widths: tuple[int, ...] = ()  # the most vectors to keep of each
    entries: int = 0  # the most that the shrunk tensor may have
    falls_back: bool = False  # whether the memory allows `refine` too


TuckerRoute: TypeAlias = Route[Settings]


def choose_route(source: Source, goal: TuckerGoal, options: Options) -> TuckerRoute:
    """Return the cheapest route that the chunks, the memory and the pass limit allow."""
    return choose(source, routes(source, goal, options), options.passes, options.budget, "lower ranks")


def routes(source: Source, goal: TuckerGoal, options: Options) -> list[TuckerRoute]:
    """Return the routes on offer. One that sketches is always among them."""
    passes, entries = options.passes, goal.entries
    ranks = goal.ranks if goal.tol is None else _guess(source.shape, goal.ranks, entries, passes)
    sketches = ModeSketches.sized(
        source.shape, ranks, options.seed, entries, core=passes == 1, error=bool(passes)
    )
    if passes == 2:
        sketches = _leaving_one_whole(sketches, entries)
    sketching = _sketching(source, sketches, ranks, goal, options)
    direct = _direct(source, goal, sketches, options.budget)
    if source.sparse:  # it is made dense only if that is small
        return (
            [sketching, direct] if needed_bytes(source, direct) <= options.budget.nbytes // 4 else [sketching]
        )
    return [sketching, direct, *_gram(source, goal, sketching, options)]


def with_room(rank: int) -> int:
    """Return how many vectors route `gram` keeps for a rank, so that the client can choose among them."""
    return rank + min(rank + 1, 8 + rank // 8)


def _likely(shape: Sequence[int], goal: TuckerGoal) -> list[tuple[int, ...]]:
    """Return the ranks to reckon with. For a `tol`, they may as well be low as a good part of the axes."""
    if goal.tol is None:
        return [goal.ranks]
    high = [max(2 * _LOW, min(n, math.prod(shape) // n, 4 * _HIGH) // 4) for n in shape]
    return [tuple(min(rank, _LOW) for rank in goal.ranks), tuple(map(min, goal.ranks, high))]


def _rate(source: Source, precise: bool = False) -> float:
    """Return the real multiplications and additions a second, in products with the data."""
    single = not precise and floating(source.dtype) != double(source.dtype)
    return (SINGLE_FLOPS if single else DOUBLE_FLOPS) / (3 if source.dtype.kind == "c" else 1)


def _chain(shape: Sequence[int], widths: Sequence[int], skip: int | None = None) -> float:
    """Return the flops of shrinking each axis but `skip` to its width."""
    flops, size = 0.0, float(math.prod(shape))
    for n in sorted(set(range(len(shape))) - {skip}, key=lambda n: 1 / shape[n] - 1 / widths[n]):
        flops, size = flops + size * (2 * widths[n] + TOUCH), size * widths[n] / shape[n]
    return flops


def _vectors(length: int, size: float, rank: int) -> float:
    """Return the flops of products that take as long as the leading vectors of a Gram matrix, once formed."""
    side = min(length, size / length)
    lapack = 1.2 * side**3 + 400 * side**2 + (2 * length * rank**2 if side < length else 0)
    return lapack * DOUBLE_FLOPS / LAPACK_FLOPS


def _st_hosvd(shape: Sequence[int], ranks: Sequence[int]) -> tuple[float, float, list[int]]:
    """Return the flops of its products and of its eigenproblems, and the entries after each product."""
    widths, size, products, vectors, sizes = oversampled(shape, ranks), math.prod(shape), 0.0, 0.0, []
    for n in order(shape, ranks):
        products += size * (min(shape[n], size // shape[n]) + 2 * widths[n] + 2 * TOUCH)
        vectors += _vectors(shape[n], size, widths[n])
        sizes.append(size := size // shape[n] * widths[n])
    return 1.2 * products, vectors, sizes  # with a HOOI step now and then


def _client_entries(source: Source, shape: Sequence[int], goal: TuckerGoal) -> int:
    """Return how many doubles ST-HOSVD holds beside its input. Under `tol`, no axis need shrink."""
    size, ranks = math.prod(shape), tuple(map(min, goal.ranks, shape))
    sides = [min(n, size // n) for n in shape]
    ranks = ranks if goal.tol is None else tuple(map(min, ranks, sides))
    sizes = _st_hosvd(shape, ranks)[2]
    tensors = max(sum(sizes), 2 * max(sizes)) + (size if max(shape) > max(sides) else 0)
    single = goal.is_coarse and floating(source.dtype) != double(source.dtype)
    tensors = tensors // (2 if single else 1) + (3 if goal.tol else 2) * sizes[-1]
    factors = 4 * sum(map(operator.mul, shape, oversampled(shape, ranks)))
    return tensors + factors + 4 * max(sides) ** 2 + min(3 * size, STRIP + 12 * max(sides) ** 2)


def _direct(source: Source, goal: TuckerGoal, sketches: ModeSketches, budget: Budget) -> TuckerRoute:
    shape, size, seconds = source.shape, math.prod(source.shape), []
    for ranks in _likely(shape, goal):
        products, vectors, _ = _st_hosvd(shape, ranks)
        if goal.tol and max(ranks) <= _LOW and tries_power_steps(shape, order(shape, ranks)[0]):
            products, vectors = size * _POWER_FLOPS, 0
        seconds.append(products / _rate(source) + vectors / _rate(source, precise=True))
    copy, tiles = size * source.dtype.itemsize, source.tiles(nbytes=min(_LEAST_TILE, budget.nbytes // 16))
    itemsize = double(source.dtype).itemsize
    work = itemsize * _client_entries(source, shape, goal)
    if goal.tol and not budget.given and copy + work > budget.nbytes:  # only a given budget is a hard limit
        ranks = tuple(min(rank, -(-3 * n // 4)) for rank, n in zip(goal.ranks, shape, strict=True))
        work = itemsize * _client_entries(source, shape, goal._replace(ranks=ranks))
    side = Side(tuple(range(len(shape))), source.dtype.itemsize)
    memory = Footprint(side.bytes_of(largest(tiles)), copy + max(copy, work), sides=(side,))
    if type(source.array) is np.ndarray and source.array.flags.c_contiguous and copy <= budget.nbytes // 3:
        copy, tiles, memory = 0, tuple((n,) for n in shape), Footprint(0, work)  # it is used where it lies
    return Route(
        name="direct",
        summary="ST-HOSVD of the gathered array, by Gram matrices",
        tiles=tiles,
        passes=1,
        least_passes=1,
        seconds=geometric_mean(seconds) + copy / _COPY_RATE,
        memory=memory,
        settings=Settings(sketches),
    )


def _gram(
    source: Source, goal: TuckerGoal, sketching: TuckerRoute, options: Options
) -> Iterator[TuckerRoute]:
    """Yield routes that take Gram matrices of one axis, of two, and so on; for a `tol`, as need be."""
    shape, budget, likely = source.shape, options.budget, _likely(source.shape, goal)
    backwards = order(shape[::-1], likely[-1][::-1])  # of two axes alike, tiles span the later more easily
    modes = [
        n
        for n in (len(shape) - 1 - n for n in backwards)
        if (goal.ranks[n] < shape[n] if goal.tol is None else goal.tol >= _FINEST)
        and 8 * shape[n] ** 2 <= goal.entries
        and source.bytes_of(source.least_tile((n,))) <= budget.nbytes // 8
    ]
    widths, falls_back = (
        _roomy(shape, goal.ranks),
        bool(goal.tol) or needed_bytes(source, sketching) <= budget.nbytes,
    )
    for number in range(1, len(modes) + 1) if goal.tol is None else [len(modes)]:
        stages = _stages(source, modes[:number], budget)
        if goal.tol and options.passes is None and is_at_hand(source, budget):  # so passes are cheap
            stages = [(tiles, (n,)) for tiles, group in stages for n in group]
        stages = stages[: (options.passes or MOST_PASSES) - 1]
        if goal.tol is None:  # with room for the image of a mode, which a HOOI step needs
            image = max(math.prod(goal.ranks) // rank * n for rank, n in zip(goal.ranks, shape, strict=True))
            entries = max(math.prod(_shrunk(shape, stages, widths)), min(image, goal.entries))
        else:  # as many as the client can hold, should no axis shrink further
            entries = min(8 * goal.entries // (len(shape) + 5), math.prod(shape))
        if not stages or math.prod(_shrunk(shape, stages, [min(r, 2 * _LOW) for r in goal.ranks])) > entries:
            continue
        settings = Settings(sketching.settings.sketches, tuple(stages), widths, entries, falls_back)
        axes = ", then of ".join(" and ".join(map(str, sorted(group))) for _, group in stages)
        yield Route(
            name="gram",
            summary=f"Gram matrices of axis {axes} shrink the array until the client can take its ST-HOSVD",
            tiles=stages[0][0],
            passes=len(_needed(shape, settings, likely[-1])) + 1,
            least_passes=2,
            seconds=geometric_mean(_gram_seconds(source, goal, settings, ranks) for ranks in likely),
            memory=_gram_memory(source, goal, settings, sketching.memory),
            settings=settings,
            same_tiles=all(tiles == stages[0][0] for tiles, _ in stages),
        )


def _roomy(shape: Sequence[int], ranks: Sequence[int]) -> tuple[int, ...]:
    return tuple(map(min, map(with_room, ranks), shape))


def _needed(shape: Sequence[int], settings: Settings, ranks: Sequence[int]) -> tuple[Stage, ...]:
    """Return the stages that it takes to shrink the array enough, if it has these ranks."""
    firsts = (settings.stages[:number] for number in range(1, len(settings.stages)))
    enough = (s for s in firsts if math.prod(_shrunk(shape, s, _roomy(shape, ranks))) <= settings.entries)
    return next(enough, settings.stages)


def _stages(source: Source, modes: Sequence[int], budget: Budget) -> list[Stage]:
    """Share out the modes among few passes, whose tiles span them."""
    groups: list[Axes] = []
    for n in modes:
        fit = (g for g in groups if source.bytes_of(source.least_tile((*g, n))) <= budget.nbytes // 16)
        if group := next(fit, ()):
            groups[groups.index(group)] = (*group, n)
        else:
            groups.append((n,))
    return [(_tiles(source, budget, group), group) for group in groups]


def _shrunk(shape: Sequence[int], stages: Sequence[Stage], widths: Sequence[int]) -> list[int]:
    return [widths[n] if any(n in modes for _, modes in stages) else length for n, length in enumerate(shape)]


def _gram_seconds(source: Source, goal: TuckerGoal, settings: Settings, ranks: Sequence[int]) -> float:
    shape, size, stages = source.shape, math.prod(source.shape), _needed(source.shape, settings, ranks)
    lengths = [shape[n] for _, modes in stages for n in modes]
    small = _shrunk(shape, stages, _roomy(shape, ranks))
    grams = sum(size * (n + TOUCH) for n in lengths) / _rate(source, precise=not goal.is_coarse)
    client = sum(_st_hosvd(small, ranks)[:2]) + sum(_vectors(n, size, 0) for n in lengths)
    copies = 2 * math.prod(small) * double(source.dtype).itemsize + len(stages) * source.nbytes / 2
    return grams + _chain(shape, small) / _rate(source) + client / _rate(source, True) + copies / _COPY_RATE


def _gram_memory(source: Source, goal: TuckerGoal, settings: Settings, sketching: Footprint) -> Footprint:
    """For a `tol`, the client's figure is the most that it may hold, and a task's is that at high ranks."""
    shape, itemsize, entries = source.shape, double(source.dtype).itemsize, settings.entries
    ranks, tile = _likely(shape, goal)[-1], largest(settings.stages[0][0])
    stages = _needed(shape, settings, ranks)
    modes, small = (
        tuple(n for _, group in stages for n in group),
        _shrunk(shape, stages, _roomy(shape, ranks)),
    )
    whole, squares = other_axes(modes, len(shape)), [shape[n] ** 2 for _, g in settings.stages for n in g]
    shrunk = Side(whole, itemsize * -(-min(math.prod(small), entries) // math.prod(pick(shape, whole))))

    product = math.prod(tile) * min(small[n] / tile[n] for n in modes)
    for_grams = itemsize * (3 * sum(squares) + min(math.prod(tile), STRIP + 8 * max(squares)))
    task = max(for_grams, int(2 * itemsize * product) + 3 * shrunk.bytes_of(tile))
    read = max(source.bytes_of(largest(tiles)) for tiles, _ in settings.stages)
    task += 2 * read - source.bytes_of(tile)  # the largest tile of any stage, and its contiguous copy
    task += 2 * shrunk.bytes_of(shape)  # all of it goes through one worker to the client
    work = (len(shape) + 3) * entries if goal.tol else _client_entries(source, small, goal)
    client = itemsize * (entries + max(2 * entries, work) + 4 * sum(squares))
    if settings.falls_back:
        task, client = max(task, sketching.task), max(client, sketching.client)
    return Footprint(task, client, sides=(shrunk, Side((), itemsize * sum(squares))))


def _tiles(source: Source, budget: Budget, whole: Axes = ()) -> Chunks:
    return source.tiles(whole, nbytes=min(source.tile_bytes, budget.nbytes // 16))


def _sketch_seconds(source: Source, goal: TuckerGoal, ranks: Sequence[int], passes: int | None) -> float:
    """Return the time of the routes that sketch, had they known the ranks."""
    shape, size = source.shape, math.prod(source.shape)
    sketches = ModeSketches.sized(shape, ranks, 0, goal.entries, core=passes == 1, error=False)
    k, g, modes = sketches.k, sketches.g, range(len(shape))

    def tree(widths: Sequence[int]) -> float:
        return _chain(shape, widths) + max(_chain(shape, widths, skip=n) for n in modes)

    def leading(n: int, columns: int, count: int) -> float:
        entries = shape[n] * columns
        return entries * (min(shape[n], columns, 12 * (count + 10)) + 2 * TOUCH) + _vectors(
            shape[n], min(entries, 64 * (count + 10) ** 2), count
        )

    kronecker = 0 if all(sketches.khatri_rao) else tree(g) / (2 if passes == 2 else 1)
    products = kronecker + sum(size * (2 * columns + 3 * TOUCH) for columns in sketches.khatri_rao if columns)
    algebra = sum(leading(n, sketches.outputs[f"y{n}"][1], k[n]) for n in modes)
    fit = 4 * sum(_st_hosvd(k, ranks)[:2])
    if sketches.s:
        products, algebra = products + _chain(shape, sketches.s), algebra + fit
    elif passes == 2:
        products, algebra = products + _chain(shape, k), algebra + 2 * fit
    else:
        later = _LATER_PASSES + (0 if goal.tol is None else max(0, math.log2(max(ranks) / 12)))
        images = sum(shape[n] * math.prod(k) * 8 + leading(n, math.prod(k) // k[n], k[n]) for n in modes)
        products, algebra = products + later * tree(k), algebra + later * (fit + 3 * images)
    return products * source.stored / size * (_SPARSE if source.sparse else 1) / _rate(
        source
    ) + algebra / _rate(source, True)


def _guess(shape: tuple[int, ...], most: tuple[int, ...], entries: int, passes: int | None) -> list[int]:
    """Return the ranks to sketch for when only `tol` is known: as high as an accurate sketch allows."""
    guess = 12 if passes is None or passes > 3 else 24  # given passes enough, the bases grow as they need
    for ceiling in range(guess, 0, -1):
        ranks = [min(rank, ceiling) for rank in most]
        sketches = ModeSketches.sized(shape, ranks, 0, entries, core=passes == 1, error=False)
        oversampled = all(
            k == min(2 * rank + 1, n) for k, rank, n in zip(sketches.k, ranks, shape, strict=True)
        )
        if oversampled and sum(map(bool, sketches.khatri_rao)) <= 1:
            break
    return ranks


def _leaving_one_whole(sketches: ModeSketches, entries: int) -> ModeSketches:
    """Drop the sketch of one mode, if the second pass can fetch that mode whole.

    Best is the one by which a tile is multiplied first. The result must not depend on the chunks, so this
    takes it that they cut the first axis short.
    """
    shape, k, g = sketches.shape, sketches.k, list(sketches.g)
    modes = [n for n in range(len(shape)) if k[n] < shape[n] and n not in too_wide(shape, k, entries)]
    if len(shape) < 2 or not modes:
        return sketches
    whole = min(modes, key=lambda n: (n == 0, 1 / shape[n] - 1 / g[n], -n))
    if max(k[whole], 16) + 4 <= g[whole] < shape[whole]:
        g[whole] -= g[whole] % 4  # BLAS takes four columns at a time, and is slow with those left over
    return AllButOne(**asdict(replace(sketches, g=tuple(g))), whole=whole)


def _sketching(
    source: Source, sketches: ModeSketches, ranks: Sequence[int], goal: TuckerGoal, options: Options
) -> TuckerRoute:
    tiles, entries = _tiles(source, options.budget), goal.entries
    itemsize, tile = double(source.dtype).itemsize, largest(tiles)
    sides = tuple(Side(axes, itemsize * width) for axes, width in sketches.outputs.values())
    widths, mixers = sketches.s or sketches.g, 0
    if not sketches.s:
        later, mixers = _later_passes(source.shape, sketches.k, ranks, entries, itemsize)
        sides = max(sides, later, key=lambda each: sum(side.bytes_of(source.shape) for side in each))
    sums = sum(side.bytes_of(source.shape) for side in sides)
    # The largest thing made from a tile is the first product of a chain or, if the tile is small, the last.
    first = min(math.prod(tile) * width // n for n, width in zip(tile, widths, strict=True))
    product = itemsize * max(first, math.prod(sketches.s or sketches.k))
    if source.sparse:  # which is made dense only in small pieces
        product = min(product, itemsize * 2 * STRIP)
    bases = itemsize * sum(map(math.prod, zip(source.shape, sketches.k, strict=True)))
    kinds = {"Khatri-Rao" if sketches.khatri_rao[n] else "Kronecker" for n in sketches.modes}
    found = f"{' and '.join(sorted(kinds, reverse=True))} sketches give bases of {sketches.k} columns"
    later_use = ", which later passes refine"
    if isinstance(sketches, AllButOne):
        later_use = f", but for axis {sketches.whole}, which the second pass keeps whole"
    return Route(
        name="sketch" if sketches.s else "refine",
        summary=found + (f", with a core sketch of {sketches.s}" if sketches.s else later_use),
        tiles=tiles,
        passes=min(options.passes or 3, 3),
        least_passes=1,
        seconds=geometric_mean(
            _sketch_seconds(source, goal, each, options.passes) for each in _likely(source.shape, goal)
        ),
        memory=Footprint(3 * sums + 2 * product + mixers, 3 * sums + 2 * mixers + 4 * bases, sides=sides),
        settings=Settings(sketches),
    )


def _later_passes(
    shape: tuple[int, ...], k: tuple[int, ...], ranks: Sequence[int], entries: int, itemsize: int
) -> tuple[tuple[Side, ...], int]:
    """Return the sums of a pass that refines the bases, and the bytes of its mixers."""
    wide = too_wide(shape, k, entries)
    wider = tuple(min(width + rank, n) for width, rank, n in zip(k, ranks, shape, strict=True))
    widths = wider if too_wide(shape, wider, entries) == wide and math.prod(wider) <= entries // 2 else k
    core = itemsize * math.prod(widths)
    images = (Side((n,), 4 * itemsize * w if n in wide else core // w) for n, w in enumerate(widths))
    return (Side((), core), *images), 4 * itemsize * math.prod(k) * len(wide)
