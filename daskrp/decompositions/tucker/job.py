"""A checked request for a Tucker decomposition, with its sketch sizes. Making one reads no data."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from daskrp._core import checks
from daskrp._core.arrays import STRIP, double
from daskrp.decompositions import accuracy
from daskrp.engine.plan import Budget, Memory, Plan, Route, choose
from daskrp.engine.source import Side, Source, largest
from daskrp.labels import Labels, View
from daskrp.labels.ranks import Ranks, checked_ranks
from daskrp.results.tucker import mode_names
from daskrp.sketches.tucker import AllButOne, TuckerRecipe, too_wide


@dataclass(frozen=True)
class Job:
    source: Source
    labels: Labels
    ranks: tuple[int, ...]  # with `tol`, the most
    tol: float | None
    passes: int | None
    entries: int  # how many numbers the sums of one pass should hold
    recipe: TuckerRecipe
    route: Route

    @classmethod
    def of(
        cls, x: Any, ranks: Ranks, tol: float | None, passes: int | None, seed: int | None, memory: Memory
    ) -> "Job":
        if ranks is None and tol is None:
            raise ValueError("give ranks, or a relative error as tol, such as tol=0.01")
        tol, seed, budget = checks.tolerance(tol), checks.seed(seed), Budget.of(memory)
        passes = None if passes is None else checks.integer("passes", passes)
        view = View.of(x)
        for axis, name in enumerate(mode_names(view.labels.names or ())):
            view.labels.reserve(name, [axis])
        source = Source.of(view.array, view.labels.names)
        checked = checked_ranks(ranks, view.labels, source.shape)

        entries = budget.nbytes // 8 // double(source.dtype).itemsize
        sized_for = checked if tol is None else _guess(source.shape, checked, entries, passes)
        recipe = TuckerRecipe.sized(
            source.shape, sized_for, seed, entries, core=passes == 1, probe=bool(passes)
        )
        if passes == 2:
            recipe = _leaving_one_whole(recipe, entries)
        route = choose(
            source, [_route(source, recipe, sized_for, entries, budget)], passes, budget, remedy="lower ranks"
        )
        source = replace(source, sides=route.sides)
        return cls(source, view.labels, checked, tol, passes, entries, recipe, route)

    @property
    def max_passes(self) -> int:
        return self.passes or accuracy.MOST_PASSES

    @property
    def starts_precise(self) -> bool:
        """Whether even the sketch needs double precision. Being linear, it is good to 1e-6 without."""
        return self.tol is not None and self.tol < 1e-4

    def plan(self) -> Plan:
        title = "tucker " + (f"at ranks {self.ranks}" if self.tol is None else f"to tol {self.tol:g}")
        return Plan._of(title, self.source, self.route, self.max_passes)


def _guess(shape: tuple[int, ...], most: tuple[int, ...], entries: int, passes: int | None) -> list[int]:
    """Return the ranks to sketch for when only `tol` is known: as high as an accurate sketch allows."""
    guess = 12 if passes is None or passes > 3 else 24  # given passes enough, the bases grow as they need
    for ceiling in range(guess, 0, -1):
        ranks = [min(rank, ceiling) for rank in most]
        recipe = TuckerRecipe.sized(shape, ranks, 0, entries, core=passes == 1, probe=False)
        oversampled = all(
            k == min(2 * rank + 1, n) for k, rank, n in zip(recipe.k, ranks, shape, strict=True)
        )
        if oversampled and sum(map(bool, recipe.khatri_rao)) <= 1:
            break
    return ranks


def _leaving_one_whole(recipe: TuckerRecipe, entries: int) -> TuckerRecipe:
    """Drop the sketch of one mode, if the second pass can bring that mode home whole.

    Best is the one by which a tile is multiplied first. The result must not depend on the chunks, so this
    takes it that they cut the first axis short.
    """
    shape, k, g = recipe.shape, recipe.k, list(recipe.g)
    modes = [n for n in range(len(shape)) if k[n] < shape[n] and n not in too_wide(shape, k, entries)]
    if len(shape) < 2 or not modes:
        return recipe
    whole = min(modes, key=lambda n: (n == 0, 1 / shape[n] - 1 / g[n], -n))
    if max(k[whole], 16) + 4 <= g[whole] < shape[whole]:
        g[whole] -= g[whole] % 4  # BLAS takes four columns at a time, and is slow with those left over
    return AllButOne(**asdict(replace(recipe, g=tuple(g))), whole=whole)


def _route(source: Source, recipe: TuckerRecipe, ranks: Sequence[int], entries: int, budget: Budget) -> Route:
    tiles = source.tiles(nbytes=min(source.tile_bytes, budget.nbytes // 16))
    itemsize, tile = double(source.dtype).itemsize, largest(tiles)
    sides = tuple(Side(axes, itemsize * width) for axes, width in recipe.outputs.values())
    widths, mixers = recipe.s or recipe.g, 0
    if not recipe.s:
        later, mixers = _later_passes(source.shape, recipe.k, ranks, entries, itemsize)
        sides = max(sides, later, key=lambda each: sum(side.bytes_of(source.shape) for side in each))
    sums = sum(side.bytes_of(source.shape) for side in sides)
    # The largest thing made from a tile is the first product of a chain or, if the tile is small, the last.
    first = min(math.prod(tile) * width // n for n, width in zip(tile, widths, strict=True))
    product = itemsize * max(first, math.prod(recipe.s or recipe.k))
    if source.sparse:  # which is made dense only in small pieces
        product = min(product, itemsize * 2 * STRIP)
    kinds = {"Khatri-Rao" if recipe.khatri_rao[n] else "Kronecker" for n in recipe.modes}
    sketches = f"{' and '.join(sorted(kinds, reverse=True))} sketches give bases of {recipe.k} columns"
    later_use = ", which later passes refine"
    if isinstance(recipe, AllButOne):
        later_use = f", but for axis {recipe.whole}, which the second pass keeps whole"
    return Route(
        name="sketch" if recipe.s else "refine",
        summary=sketches + (f", with a core sketch of {recipe.s}" if recipe.s else later_use),
        tiles=tiles,
        passes=1 if recipe.s else 3,
        least_passes=1,
        seconds=0,  # there is no other route to weigh it against
        sides=sides,
        task_bytes=3 * sums + 2 * product + mixers,
        client_bytes=3 * sums
        + 2 * mixers
        + 4 * itemsize * sum(map(math.prod, zip(source.shape, recipe.k, strict=True))),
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
