"""The figures that the commands print of results, sketches and plans."""

from typing import Any

import numpy as np

from daskrp.cli.terminal import Summary
from daskrp.spectral import SpectralResult

_FACTS = (
    *("rank", "ranks", "explained_variance", "explained_variance_ratio", "compression"),
    *("error", "error_is_estimate", "passes", "converged", "seed"),
)


def of_result(result: Any) -> Summary:
    """Return the figures that a result has."""
    facts = {name: getattr(result, name) for name in _FACTS if hasattr(result, name)}
    if getattr(result, "held_out_error", None) is not None:
        facts |= {"held_out_error": result.held_out_error, "held_out_rms": result.held_out_rms}
    if hasattr(result, "vt"):
        facts = {"rank": result.rank, "singular_values": result.s} | facts
    return {name: np.asarray(fact) if hasattr(fact, "dims") else fact for name, fact in facts.items()}


def of_sketch(sketch: Any) -> Summary:
    """Return what a sketch is."""
    names = ("shape", "length", "rank", "ranks", "method", "seed", "nbytes")
    return {"kind": type(sketch).__name__} | {
        name: getattr(sketch, name) for name in names if hasattr(sketch, name)
    }


def of_spectrum(result: SpectralResult) -> Summary:
    """Return the figures that take no matrix to find."""
    facts = {
        "channels": len(result.channels),
        "frequencies": len(result.frequencies),
        "frequency_range": _ends(result.frequencies),
        "frequency_unit": "Hz" if result.fs else "rad/step",
        "window": result.window,
        "fs": result.fs,
        "threshold": result.threshold,
        "level_range": None if result.level is None else _ends(result.level),
        "seed": result.seed,
    }
    if (bound := result.error_bound) is None:
        return facts
    return facts | {"error_bound": bound.max(), "error_is_estimate": result.error_is_estimate}


def one_pass(x: Any) -> Summary:
    """Return the plan of a command that reads the lazy array x once."""
    chunks = f"{x.data.npartitions} of up to {' x '.join(map(str, x.data.chunksize))}"
    return {"chunks": chunks, "passes": 1, "bytes_read": x.nbytes}


def _ends(values: Any) -> list[float]:
    return [float(values.min()), float(values.max())]
