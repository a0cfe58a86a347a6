"""The sizes of the sketches of a Tucker decomposition, and its cost in memory."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import NamedTuple

from daskrp._core.arrays import STRIP, double
from daskrp.engine.plan import Budget, Footprint, Route, choose
from daskrp.engine.source import Side, Source, largest
from daskrp.operators.tensor_sketches import AllButOne, ModeSketches, too_wide
from daskrp.routes.request import Options


class TuckerGoal(NamedTuple):
    """Ranks, or a relative error `tol` to reach with at most those."""

    ranks: tuple[int, ...]
    tol: float | None
    entries: int  # how many numbers the sums of one pass should hold

    @property
    def is_fine(self) -> bool:
        """Whether even the sketch needs double precision. Being linear, it is good to 1e-6 without."""
        return self.tol is not None and self.tol < 1e-4


def choose_route(source: Source, goal: TuckerGoal, options: Options) -> Route[ModeSketches]:
    """Return the route for the passes allowed, with the sketches of the first as its settings."""
    passes, entries = options.passes, goal.entries
    ranks = goal.ranks if goal.tol is None else _guess(source.shape, goal.ranks, entries, passes)
    sketches = ModeSketches.sized(
        source.shape, ranks, options.seed, entries, core=passes == 1, error=bool(passes)
    )
    if passes == 2:
        sketches = _leaving_one_whole(sketches, entries)
    route = _route(source, sketches, ranks, entries, options.budget)
    return choose(source, [route], passes, options.budget, "lower ranks")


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


def _route(
    source: Source, sketches: ModeSketches, ranks: Sequence[int], entries: int, budget: Budget
) -> Route[ModeSketches]:
    tiles = source.tiles(nbytes=min(source.tile_bytes, budget.nbytes // 16))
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
        passes=1 if sketches.s else 3,
        least_passes=1,
        seconds=0,  # there is no other route to weigh it against
        memory=Footprint(3 * sums + 2 * product + mixers, 3 * sums + 2 * mixers + 4 * bases, sides=sides),
        settings=sketches,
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
