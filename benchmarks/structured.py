"""Gaussian-kernel features from a structured map, a dense one and scikit-learn's RBFSampler, by length."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.kernel_approximation import RBFSampler

import daskrp as rp
from benchmarks.harness import Score, race, ratio

LENGTHS = (64, 1024, 16384)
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
    met = []
    for length, found in scores.items():
        job = f"`embed` of {samples} x {length} float32 to {features} Gaussian features by `StructuredMap`"
        right = found[OURS].error < 1.5 * found[PEER].error  # a block's components are correlated
        last = length == LENGTHS[-1]
        for peer, text in [(PEER, f"`{PEER}`"), (DENSE, "our own, by `DenseMap`")][: 1 + last]:
            met.append(
                ratio(job, text, found[OURS].seconds, found[peer].seconds, 1 / 3 if last else None, right)
            )
    return all(met)
