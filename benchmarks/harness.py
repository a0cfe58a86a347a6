"""Timing contenders in turn, and judging targets."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple


class Score(NamedTuple):
    seconds: float
    error: float


def race(contenders: Mapping[str, Callable[[], float]], rounds: int) -> dict[str, Score]:
    """Run each contender once a round, so that all see the same machine. Each returns its error."""
    runs: dict[str, list[Score]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, run in contenders.items():
            start = time.perf_counter()
            error = run()
            runs[name].append(Score(time.perf_counter() - start, error))
    scores = {}
    for name, found in runs.items():
        times = [score.seconds for score in found]
        scores[name] = Score(statistics.median(times), max(score.error for score in found))
        spread = f"({min(times):.2f} to {max(times):.2f})"
        print(
            f"  {name:<66} {scores[name].seconds:6.2f} s {spread:<18} error {scores[name].error:.1e}",
            flush=True,
        )
    return scores


def target(text: str, met: bool) -> bool:
    print(f"  {'met ' if met else 'MISS'}  {text}", flush=True)
    return met


def faster(ours: str, peer: str, scores: Mapping[str, Score], factor: float) -> bool:
    ratio = scores[peer].seconds / scores[ours].seconds
    return target(f"[{ours}] is {ratio:.1f}x as fast as [{peer}]; target {factor:g}x", ratio >= factor)
