"""Every map's speed, storage and distortion, as the table in docs/choosing.md."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import daskrp as rp
from benchmarks.harness import target
from daskrp.maps import RandomMap, default_map

SHAPE, K, LARGE_K = (256, 256), 64, 2048
STRUCTURES = ("circulant", "skew-circulant", "toeplitz", "hankel", "low-displacement")
MAPS: dict[str, Callable[..., RandomMap]] = {
    "an integer k": default_map,
    "Khatri-Rao": rp.KhatriRaoMap,
    "Khatri-Rao, four modes": partial(rp.KhatriRaoMap, modes=(16,) * 4),
    "dense": rp.DenseMap,
    "dense, Gaussian": partial(rp.DenseMap, entries="gaussian"),
    "dense, very sparse": partial(rp.DenseMap, entries="very-sparse"),
    "sparse sign": rp.SparseSignMap,
    "tensor train": rp.TensorTrainMap,
    "tensor train, rank 4": partial(rp.TensorTrainMap, rank=4),
    "tensor train, four modes": partial(rp.TensorTrainMap, modes=(16,) * 4),
    **{f"structured, {kind}": partial(rp.StructuredMap, kind=kind) for kind in STRUCTURES},
}


def fields() -> Any:
    """Return white noise, a broad hill and a single spike, each of norm 1."""
    u, v = np.meshgrid(*(np.linspace(-1, 1, length) for length in SHAPE), indexing="ij")
    spike = np.zeros(SHAPE)
    spike[100, 50] = 1
    x = np.stack([np.random.default_rng(0).standard_normal(SHAPE), np.exp(-(u**2) - u * v - v**2), spike])
    return x / np.linalg.norm(x, axis=(1, 2), keepdims=True)


def milliseconds(x: Any, make: Callable[..., RandomMap], k: int, rounds: int) -> float:
    """Return the best time of `project`, with a new seed each round so that making the map counts."""
    times = []
    for seed in range(rounds):
        start = time.perf_counter()
        rp.project(x, make(SHAPE, k, seed=1000 + seed))
        times.append(time.perf_counter() - start)
    return 1000 * min(times)


def run(samples: int = 256, seeds: int = 200) -> bool:
    print(f"| Map | ms, k = {K} | ms, k = {LARGE_K} | Stored, k = {K} | Noise | Smooth | Spike |")
    print("|---|--:|--:|--:|---|---|---|")
    x, probes = np.random.default_rng(1).standard_normal((samples, *SHAPE), dtype=np.float32), fields()
    unbiased = True
    for name, make in MAPS.items():
        projected = np.array([rp.project(probes, make(SHAPE, K, seed=seed)) for seed in range(seeds)])
        errors = np.vecdot(projected, projected) - 1
        omega = make(SHAPE, K, seed=0)
        measured, exact = np.mean(errors**2, axis=0), np.array([omega.variance(probe) for probe in probes])
        unbiased &= bool(np.all(abs(errors.mean(axis=0)) <= 4 * np.sqrt(exact / seeds) + 1e-12))
        cells = [
            name,
            f"{milliseconds(x, make, K, rounds=5):,.0f}",
            f"{milliseconds(x, make, LARGE_K, rounds=1):,.0f}",
            f"{omega.stored:,}",
            *(f"{math.sqrt(a):.2f} ({math.sqrt(b):.2f})" for a, b in zip(measured, exact, strict=True)),
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
    print()
    return target("every mean squared norm is within four standard errors of the true one", unbiased)
