"""The choice among the ways to an SVD, once the preprocessing and the limits have had their say."""

from dataclasses import replace

from daskrp._core.arrays import double, floating
from daskrp._core.checks import byte_size
from daskrp.engine.plan import (
    Budget,
    choose,
    needed_bytes,
    pieces_of,
)
from daskrp.engine.source import Samples, Side, Source, largest
from daskrp.linalg.accuracy import Goal
from daskrp.operators.preprocessing import Preprocessing
from daskrp.routes.request import Options
from daskrp.routes.svd_costs import Costs, SVDRoute, direct

FIRST_GUESS = 20  # at the rank for a `tol`; given passes enough, the iteration widens as it needs
_SMALL = 2**18  # entries; a sparse matrix of this size takes less room dense than a working strip


# The peak bytes of the statistics, with all that is needed to make them, for a cell and for a sample.
_CELL_BYTES, _SAMPLE_BYTES = 200, 24
_MASK_BYTES = 4  # of a cell on the client, if only the mask is there
_SENT_BYTES = 32  # of a finished cell; those of all cells pass through one worker on their way to the client


def choose_route(x: Samples, preprocessing: Preprocessing | None, goal: Goal, options: Options) -> SVDRoute:
    """Return the cheapest route that the chunks, the memory and the pass limit allow."""
    if preprocessing is None:
        offered = _routes(x, goal, options, options.passes)
    else:
        offered = _with_preprocessing(x, preprocessing, goal, options)
    if options.passes:
        offered = _within_limit(x.source, offered, options.budget)
    return choose(x.source, offered, options.passes, options.budget, "lower rank")


def _within_limit(source: Source, routes: list[SVDRoute], budget: Budget) -> list[SVDRoute]:
    """Where pieces cost products, they cost accuracy too. Only the user's own `memory` can ask for that."""
    kept = []
    for route in routes:
        if pieces_of(source, route) == route.tiles or (route.name == "krylov" and not route.settings.lead):
            kept.append(route)
        elif budget.given:
            kept.append(replace(route, last_resort=route.last_resort + 2))
    return kept


def _with_preprocessing(x: Samples, asked: Preprocessing, goal: Goal, options: Options) -> list[SVDRoute]:
    """Return the routes whose first pass can fit the preprocessing too, and the others with a pass ahead."""
    offered, passes = [], options.passes
    for lead in (0, 1) if passes != 1 else (0,):
        for route in _routes(x, goal, options, passes and passes - lead, asked):
            if route.name == "direct":  # as one tile, which knows the statistics of all
                route = replace(route, tiles=tuple((n,) for n in x.source.shape))
            pieces = pieces_of(x.source, route)
            in_two_rounds = route.name == "krylov" and pieces != route.tiles  # of which neither can fit
            if (in_two_rounds or asked.needs_own_pass(pieces)) == bool(lead):
                iterates = route.name in ("krylov", "alternating") and route.passes > 1
                for_scores = (
                    asked.centre
                    and iterates
                    and route.settings.unfolding.rows == x.rows
                    and not route.settings.truncation
                )
                counted = replace(
                    route,
                    passes=route.passes + lead + for_scores,
                    least_passes=route.least_passes + lead,
                    settings=route.settings._replace(lead=lead),
                )
                offered.append(_with_statistics(counted, x, asked, options.budget))
    small = [route for route in offered if route.memory.client <= options.budget.nbytes]
    plain = asked.missing == "mask" and not asked.standardize
    if (
        passes == 1
        and not plain
        and options.route != "direct"
        and not any(r.least_passes == 1 for r in small)
    ):
        option = "standardize=True" if asked.standardize else f"missing={asked.missing!r}"
        raise ValueError(
            f"with these chunks, {option} needs the statistics before any product, and so at least 2 passes; "
            "give passes=2 or more"
        )
    return offered


def _with_statistics(route: SVDRoute, x: Samples, asked: Preprocessing, budget: Budget) -> SVDRoute:
    """Count the statistics. Those of the cells stay on the workers with their side, if they are large."""
    a, memory, z = x.unfolding, route.memory, asked.regressors
    tile, piece = (replace(a, shape=largest(grid)) for grid in (route.tiles, pieces_of(x.source, route)))
    terms = z.width if z else 0
    sums = terms * (1 + z.values.shape[-1] * asked.fills) if z else 0  # for each cell
    cells, samples = (_CELL_BYTES + 8 * (2 * sums + 2 * terms)) * a.n, (_SAMPLE_BYTES + 16 * terms) * a.m
    task = memory.task + (_CELL_BYTES + 24 * sums) * piece.n + _SAMPLE_BYTES * (1 + terms) * tile.m
    if a.columns not in route.settings.distributed or cells <= budget.nbytes // 4:
        sent = (_SENT_BYTES + 8 * sums) * a.n
        return replace(
            route, memory=memory._replace(client=memory.client + cells + samples, task=task + sent)
        )

    # A task of the first pass holds the sums of its cells, and a later one what was fitted from them.
    summed, fitted = (width * double(x.source.dtype).itemsize for width in (3 + sums, 2 + terms))
    held = sum(side.bytes_of(largest(route.tiles)) for side in memory.sides if side.cut)
    masks = (_MASK_BYTES + 24 * (asked.weights is not None)) * a.n
    memory = memory._replace(
        task=task + max(summed * tile.n - held, fitted * tile.n),
        client=max(memory.client + masks + samples, _fetching(fitted * a.n, budget, memory.client)),
        kept=memory.kept + (summed + fitted) * a.n,
    )
    return replace(route, memory=memory, settings=route.settings._replace(statistics_stay=True))


def _routes(
    x: Samples, goal: Goal, options: Options, passes: int | None, asked: Preprocessing | None = None
) -> list[SVDRoute]:
    """Return the routes of the name asked for, or all, that the chunks allow."""
    source, a, name, budget = x.source, x.unfolding, options.route, options.budget
    rank, by_tol, passes = goal.rank, goal.tol is not None, 1 if name == "sketch" else passes
    if by_tol:
        rank = min(rank, FIRST_GUESS if passes is None or passes > 3 else 50)
    # A larger sparse matrix is made dense only on request, or if its factors are about as large.
    small = a.m * a.n <= max(_SMALL, 2 * (a.m + a.n) * rank * (not by_tol))
    found = [direct(source, a)] if small or not source.sparse or name == "direct" else []
    for side in (a, a.T):
        found += Costs(source, side, budget, goal, asked).routes(rank, passes)
    if any(route.settings.truncation for route in found):
        # One product in each read is no match for that start if a limit cuts it short, or after a fit.
        fitted = bool(asked and asked.regressors)
        found = [
            replace(r, last_resort=r.last_resort + 1)
            if r.name == "alternating" and (fitted or r.passes > (passes or r.passes))
            else r
            for r in found
        ]
    if by_tol and passes is None and name == "auto":
        found = _falling_back(source, found, budget)
    found = [_with_factors(route, source, rank, budget) for route in found if name in ("auto", route.name)]
    if not found:
        least = min(source.bytes_of(source.least_tile(axes)) for axes in (a.rows, a.columns))
        raise ValueError(
            f"route {name!r} needs a block of whole rows or columns to fit in an eighth of memory, and the "
            f"smallest has {byte_size(least)}; raise memory, or leave route out"
        )
    return found


def _with_factors(route: SVDRoute, source: Source, rank: int, budget: Budget) -> SVDRoute:
    """Count the factors that leave the workers in the end."""
    sides = (Side(axes, rank * floating(source.dtype).itemsize) for axes in route.settings.distributed)
    fetched = (_fetching(side.bytes_of(source.shape), budget) for side in sides)
    return replace(route, memory=route.memory._replace(client=max([route.memory.client, *fetched])))


def _fetching(nbytes: int, budget: Budget, beside: int = 0) -> int:
    """Return the client's peak from an array that is fetched if it is small, and copied as it is finished."""
    return min(beside + 5 * nbytes, budget.nbytes) if nbytes <= budget.nbytes // 4 else 0


def _falling_back(source: Source, routes: list[SVDRoute], budget: Budget) -> list[SVDRoute]:
    """Where a Gram matrix fits, keep only the iterations that can go over to it if the rank proves high."""
    grams = [r for r in routes if r.name == "gram" and needed_bytes(source, r) <= budget.nbytes]
    if not grams:
        return routes
    gram, kept = min(grams, key=lambda route: route.seconds), [route for route in routes if route.exact]
    for route in routes:
        whole_rows = route.name == "krylov" and pieces_of(source, route) == route.tiles
        if whole_rows and route.settings.unfolding == gram.settings.unfolding:
            # The time grows a little faster than the width, and should stay below the Gram matrix's.
            widest = route.settings.width * max(1, gram.seconds / route.seconds / 3) ** 0.75
            truncation = route.settings.truncation
            settings = route.settings._replace(
                widest=widest,
                tries_single=gram.settings.tries_single,
                truncation=truncation
                and truncation._replace(most=min(truncation.most, max(truncation.least, int(widest)))),
            )
            task, client = (
                max(route.memory.task, gram.memory.task),
                max(route.memory.client, gram.memory.client),
            )
            summary = f"{route.summary}; or the Gram matrix, if the rank proves high"
            memory = route.memory._replace(task=task, client=client)
            kept.append(replace(route, summary=summary, memory=memory, settings=settings))
    return kept
