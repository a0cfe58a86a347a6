"""Gaussian-kernel features from a structured map, a dense one and scikit-learn's RBFSampler, by length."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.kernel_approximation import RBFSampler

import daskrp as rp
from benchmarks.harness import Score, faster, race, target

LENGTHS = (64, 256, 1024, 4096, 16384)
GAMMA = 0.5
OURS, DENSE, FIT, PEER = "StructuredMap", "DenseMap, Gaussian", "RBFSampler.fit", "RBFSampler.transform"


def at_length(length: int, samples: int, features: int, rounds: int) -> dict[str, Score]:
    x = np.random.default_rng(0).standard_normal((samples, length), dtype=np.float32)
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    kernel = np.exp(-GAMMA * cdist(x[:100], x[:100], "sqeuclidean"))
    sampler, seeds = RBFSampler(gamma=GAMMA, n_components=features, random_state=0), iter(range(2 * rounds))

    def error(z: Any) -> float:
        return float(np.linalg.norm(z[:100] @ z[:100].T - kernel) / np.linalg.norm(kernel))

    def ours(make: Callable[..., Any], **options: str) -> Callable[[], float]:
        # A new seed each time, so that drawing the map is always timed. A component gives two features.
        def measured() -> float:
            omega = make(length, features // 2, seed=next(seeds), **options)
            return error(rp.embed(x, omega, kernel="gaussian", gamma=GAMMA))

        return measured

    def fit() -> float:
        sampler.fit(x)
        return np.nan

    contenders = {
        OURS: ours(rp.StructuredMap),
        DENSE: ours(rp.DenseMap, entries="gaussian"),
        FIT: fit,
        PEER: lambda: error(sampler.transform(x)),
    }
    return race(contenders, rounds, show=False)


def run(samples: int = 4096, features: int = 4096, rounds: int = 3) -> bool:
    scores = {length: at_length(length, samples, features, rounds) for length in LENGTHS}
    print(f"| Length | {OURS} | {DENSE} | {FIT} | {PEER} |\n|---|---|---|---|---|")
    for length, found in scores.items():
        print(f"| {length} | {' | '.join(f'{score.seconds:.3f}' for score in found.values())} |")
    print()
    for peer in (DENSE, PEER):
        ratios = {length: found[peer].seconds / found[OURS].seconds for length, found in scores.items()}
        wins = [n for n in LENGTHS if all(ratio > 1 for length, ratio in ratios.items() if length >= n)]
        print(f"- Beside *{peer}*, it wins {f'from the length {wins[0]}' if wins else 'nowhere'}.")
    # Components of one block are correlated, which can double the variance.
    worst = max(found[OURS].error / found[PEER].error for found in scores.values())
    accurate = target(f"our worst error is {worst:.2f} times that of RBFSampler; target 1.5", worst < 1.5)
    return all([accurate, *(faster(OURS, peer, scores[LENGTHS[-1]], 3) for peer in (DENSE, PEER))])
