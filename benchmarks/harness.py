"""Timing contenders in turn, and judging targets. `ratio` and `figure` make the rows of the docs."""

import math
import statistics
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import dask.array as da
import numpy as np

from benchmarks.pages import add_row

GEMM, READS = "limit: a square GEMM of our flops", "limit: plain reads, one for each of our passes"
_SIDE = 2048


class Score(NamedTuple):
    seconds: float
    error: float


def race(contenders: Mapping[str, Callable[[], float]], rounds: int, show: bool = True) -> dict[str, Score]:
    """Run each contender once a round, so that all see the same machine. Each returns its error, or NaN."""
    runs: dict[str, list[Score]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            start = time.perf_counter()
            error = run()
            runs[name].append(Score(time.perf_counter() - start, error))
    scores = {}
    lines = [
        "",
        f"| Contender | Seconds{f': median (range) of {rounds}' * (rounds > 1)} | Error |",
        "|---|---|---|",
    ]
    for name, found in runs.items():
        times = [score.seconds for score in found]
        seconds, error = scores[name] = Score(statistics.median(times), max(score.error for score in found))
        spread = f" ({min(times):.3g} to {max(times):.3g})" * (rounds > 1)
        lines.append(f"| {name} | {seconds:.3g}{spread} | {'' if math.isnan(error) else f'{error:.3g}'} |")
    if show:
        print(*lines, "", sep="\n", flush=True)
    return scores


def target(text: str, met: bool) -> bool:
    print(f"- {'Met' if met else '**Missed**'}: {text}.", flush=True)
    return met


def ratio(
    job: str, peer: str, ours: float, theirs: float, most: float | None = None, right: bool = True
) -> bool:
    """Record our seconds over the peer's. Tell whether that is at `most` so much, and we are `right`."""
    took, over = f"{ours:.3g} s" if ours >= 0.1 else f"{1e3 * ours:.3g} ms", ours / theirs
    met = right and (most is None or over <= most)
    aim = ("" if most is None else f"{most:.3g}") + ", wrong result" * (not right)
    add_row("ratios", job, peer, took, f"{over:.{2 + (over < 0.095)}f}", _marked(aim, met))
    return met


def figure(what: str, measured: str, aim: str = "", met: bool = True) -> bool:
    """Record what is no ratio to a peer's time."""
    add_row("figures", what, measured, _marked(aim, met))
    return met


def _marked(aim: str, met: bool) -> str:
    return aim if met else f"**{aim}, missed**"


def gemm(flops: float) -> Callable[[], float]:
    """Return a contender that spends `flops` in single precision, on the shape that BLAS likes best."""
    a, out = (np.ones((_SIDE, _SIDE), np.float32) for _ in range(2))
    b, rows = a.copy(), round(flops / (2 * _SIDE**2))

    def run() -> float:
        for start in range(0, rows, _SIDE):
            np.matmul(a[: rows - start], b, out=out[: rows - start])
        return math.nan

    return run


def reads(x: da.Array, passes: int) -> Callable[[], float]:
    """Return a contender that only looks at each value, `passes` times."""

    def run() -> float:
        for _ in range(passes):
            x.max().compute()
        return math.nan

    return run


def over_limit(ours: str, scores: Mapping[str, Score], arithmetic: str = GEMM) -> None:
    limit, what = max((scores[arithmetic].seconds, "GEMM"), (scores[READS].seconds, "reads"))
    print(f"- *{ours}* takes {scores[ours].seconds / limit:.2f} times the larger limit, the {what}.")
