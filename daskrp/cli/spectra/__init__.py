"""What `daskrp spectrum` and `daskrp info` show of a spectral density."""

import numbers
from typing import Any

from daskrp.cli.terminal import Rows, Summary
from daskrp.spectral import SpectralResult


def describe(result: SpectralResult) -> Summary:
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


def name_of(channel: Any) -> str | int:
    """Return a channel's number, or its label as text. A cell of a grid has several labels."""
    if isinstance(channel, tuple):
        return " ".join(str(name_of(level)) for level in channel)
    if isinstance(channel, numbers.Integral):
        return int(channel)
    return channel.decode(errors="replace") if isinstance(channel, bytes) else str(channel)


def rows(edges: Any) -> Rows:
    """Return a table of edges for the summary."""
    named = edges.assign(**{end: list(map(name_of, edges[end])) for end in ("source", "target")})
    return Rows(named.to_dict("records"))


def _ends(values: Any) -> list[float]:
    return [float(values.min()), float(values.max())]
