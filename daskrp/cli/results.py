"""Running a decomposition, on data or on saved sketches, and summarising what comes of it."""

from collections.abc import Callable
from typing import Any

import numpy as np

import daskrp as rp
from daskrp.cli import saved
from daskrp.cli.run import Run
from daskrp.cli.terminal import Summary

_FACTS = (
    *("rank", "ranks", "explained_variance", "explained_variance_ratio", "compression"),
    *("error", "error_is_estimate", "passes", "converged", "seed"),
)


def decompose(run: Run, function: Callable[..., Any], x: Any, **instead: Any) -> Summary:
    """Plan `function` on x with the run's settings, or call it and save its result."""
    arguments = run.arguments(function, **instead)
    if run.planning:
        return {"plan": rp.plan(function, x, **arguments)}
    result = function(x, **arguments)
    run.save(result)
    return describe(result)


def single_pass(x: Any) -> Summary:
    """Return the plan of a command that reads the lazy array x once."""
    chunks = f"{x.data.npartitions} of up to {' x '.join(map(str, x.data.chunksize))}"
    return {"chunks": chunks, "passes": 1, "bytes_read": x.nbytes}


def finish(run: Run, method: str, rank: Any) -> Summary:
    """Merge the inputs, which are saved sketches, and get the result `method` from their sum."""
    run.refuse(
        *run.settings.keys() - {"rank", "ranks", "to", "overlap"},
        why="to a saved sketch, whose data is not read again",
    )
    sketch, coverage = saved.merge(run.inputs.files, run.options.get("overlap", "warn"))
    if not hasattr(sketch, method):
        fitting = "tucker" if hasattr(sketch, "tucker") else "svd or pca"
        raise ValueError(f"the input is a {type(sketch).__name__}, which gives {fitting}, not {method}")
    coverage.warn_of_gaps(sketch)
    if run.planning:
        return {"plan": {"route": f"{method} of the merged sketch", "passes": 0}}
    result = getattr(sketch, method)(rank)
    run.save(result)
    return describe(result)


def describe(result: Any) -> Summary:
    """Return the figures that a result has."""
    facts = {name: getattr(result, name) for name in _FACTS if hasattr(result, name)}
    if hasattr(result, "vt"):
        facts = {"rank": result.rank, "singular_values": result.s} | facts
    return {name: np.asarray(fact) if hasattr(fact, "dims") else fact for name, fact in facts.items()}
