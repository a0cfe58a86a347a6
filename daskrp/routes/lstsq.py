"""The two routes to a least-squares solution, and their costs."""

from functools import partial

from daskrp._core.arrays import double
from daskrp._core.warn import AccuracyWarning, warn
from daskrp.engine.passes import Passes
from daskrp.engine.plan import DOUBLE_FLOPS, LAPACK_FLOPS, SPARSE_FLOPS, Footprint, Plan, Route, choose
from daskrp.engine.source import Side
from daskrp.linalg import least_squares
from daskrp.linalg.least_squares import STRIP_ROWS, Solution
from daskrp.operators.system import System
from daskrp.routes.request import Options


def solve(system: System, ridge: float, rounding: float, options: Options) -> tuple[Solution, int, Plan]:
    """Return the solution, the passes made, and the plan. `rounding` is the ε of the entries of A."""
    source, once = system.samples.source, options.passes == 1
    advice = "take fewer columns of a, as from project or pca, or of b"
    route = choose(source, _routes(system, once), options.passes, options.budget, advice)
    plan = Plan._of(f"lstsq with {system.n} unknowns", source, route, 1 if once else 2)
    with Passes(source, route.tiles, plan) as passes:
        system.read(passes)
        finish = partial(least_squares.solve, ridge=ridge, rounding=rounding, dtype=system.dtype)
        if route.name == "qr":
            a, b = system.r_factor()
            solution = finish(least_squares.first_sums(a, b), partial(least_squares.second_sums, a, b))
        else:
            solution = finish(system.sums(), None if once else system.sums)
    if not solution.accurate:
        warn(
            "one pass was not enough: the columns of a are correlated or the fit is close, so x, the rank "
            "or the residual may be less accurate than LAPACK's. Leave passes out, to allow a second",
            AccuracyWarning,
        )
    return solution, passes.count, plan


def _routes(system: System, once: bool) -> list[Route[None]]:
    (source, _, columns), m, n, p = system.samples, system.samples.size, system.n, system.p
    row = (n + p) * double(system.dtype).itemsize
    strips = 3 * STRIP_ROWS * row
    tiles = source.tiles(whole=columns, nbytes=max(source.tile_bytes, n * row))  # no smaller than their sums
    gram = Route(
        name="gram",
        summary="the normal equations" + ("" if once else ", refined in a second pass if they lose digits"),
        tiles=tiles,
        passes=1,
        least_passes=1,
        seconds=source.stored**2 / m / SPARSE_FLOPS if source.sparse else m * n * (n + 2 * p) / DOUBLE_FLOPS,
        memory=Footprint(4 * n * row + strips, 8 * n * row, sides=(Side((), n * row),)),
        settings=None,
        exact=not once,
        last_resort=int(once and not source.sparse),  # for sparse rows, QR can be thousands of times the work
    )
    square = (n + p) * row
    qr = Route(
        name="qr",
        summary="the R factors of the row blocks, merged",
        tiles=tiles,
        passes=1,
        least_passes=1,
        seconds=2 * m * (n + p) ** 2 / LAPACK_FLOPS,
        memory=Footprint(16 * square + 4 * strips, 9 * square, sides=(Side((), square),)),
        settings=None,
        exact=True,
    )
    return [gram, qr] if once else [gram]
