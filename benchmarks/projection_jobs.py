"""Everyday projections of sparse text, embeddings and single rows, beside scikit-learn's estimators."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import scipy.sparse
from sklearn.decomposition import PCA
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection

import daskrp as rp
from benchmarks.harness import race, ratio

GAUSSIAN = "`GaussianRandomProjection.transform`"
_CHECKED = 256  # samples, whose squared norms are compared with those of the input


class Job(NamedTuple):
    name: str
    peer: str
    ours: Callable[[], Any]
    theirs: Callable[[], Any]
    most: float  # of our time over theirs
    right: Callable[[Any], bool]  # judges our result
    rounds: int = 5
    calls: int = 1  # in a round


def _keeps_norms(x: Any) -> Callable[[Any], bool]:
    """Return a test that squared norms err about as much as under a dense map, which is √(2/k)."""
    first = x[:_CHECKED]
    squares = (first * first).sum(axis=tuple(range(1, x.ndim)))
    return lambda y: bool(0 < np.mean((np.vecdot(*[y[:_CHECKED]] * 2) / squares - 1) ** 2) * y.shape[1] < 3)


def text(samples: int = 50_000) -> Iterator[Job]:
    """Each call has a new seed, so that making the map counts on both sides."""
    rng, seeds, features, each = np.random.default_rng(0), itertools.count(), 10**6, 60
    entries = rng.random(samples * each), rng.integers(features, size=samples * each, dtype=np.int32)
    starts = np.arange(samples + 1, dtype=np.int32) * each
    x = scipy.sparse.csr_array((*entries, starts), (samples, features))
    x.sum_duplicates()

    def job(kind: str, name: str, k: int, most: float) -> Job:
        return Job(
            f"`fit_transform` of {samples:,} x {features:,} sparse, {each} a row, to k = {k} by {name}",
            "`SparseRandomProjection` with dense output",
            lambda: rp.sklearn.RandomProjection(k, map=kind, random_state=next(seeds)).fit_transform(x),
            lambda: SparseRandomProjection(k, dense_output=True, random_state=next(seeds)).fit_transform(x),
            most,
            _keeps_norms(x),
            rounds=5 if k < 1000 else 3,
        )

    yield job("auto", "the default map", 256, 1.2)
    yield job("sparse-sign", "`SparseSignMap`", 256, 0.4)
    yield job("sparse-sign", "`SparseSignMap`", 2048, 0.1)


def dense(samples: int, features: int, k: int, dtype: str, kind: str = "auto", **goal: Any) -> Job:
    x = np.random.default_rng(0).standard_normal((samples, features), dtype)
    ours = rp.sklearn.RandomProjection(k, map=kind, random_state=0).fit(x)
    theirs = GaussianRandomProjection(k, random_state=0).fit(x)
    name = f"`transform` of {samples:,} x {features:,} {dtype} to k = {k}"
    name += " by `SparseSignMap`" * (kind == "sparse-sign")
    return Job(
        name, GAUSSIAN, lambda: ours.transform(x), lambda: theirs.transform(x), right=_keeps_norms(x), **goal
    )


def khatri_rao(samples: int = 256) -> Job:
    rng, seeds = np.random.default_rng(0), itertools.count()
    x, stored = (rng.standard_normal(shape, np.float32) for shape in ((samples, 1024, 1024), (2**20, 64)))
    lazy = da.from_array(x, chunks=(32, -1, -1), name=False)
    return Job(
        f"`project` of {samples} x 1024 x 1024 float32 in chunks of 32 to k = 64 by `KhatriRaoMap`",
        "one bare GEMM of that shape",
        lambda: rp.project(lazy, rp.KhatriRaoMap((1024, 1024), 64, seed=next(seeds))).compute(),
        lambda: x.reshape(samples, -1) @ stored,
        1.15,
        _keeps_norms(x),
    )


def one_row(ours: Any, theirs: Any) -> Job:
    x = np.random.default_rng(0).standard_normal((1000, 784))
    row, ours, theirs = x[:1], ours.fit(x), theirs.fit(x)
    expected = (row - getattr(ours, "mean_", 0)) @ ours.components_.T
    return Job(
        f"`{type(ours).__name__}({ours.n_components}).transform` of one row of 784 float64",
        f"scikit-learn's `{type(theirs).__name__}`",
        lambda: ours.transform(row),
        lambda: theirs.transform(row),
        1.2,
        lambda y: np.allclose(y, expected),
        calls=2000,
    )


def jobs(scale: float) -> Iterator[Job]:
    """Yield one job at a time, so that only its own data is in memory."""
    yield from text(round(50_000 * scale))
    yield dense(round(20_000 * scale), 16_384, 2048, "float32", "sparse-sign", most=0.2, rounds=3)
    for dtype in ("float32", "float64"):
        yield dense(round(10_000 * scale), 784, 256, dtype, most=1.05, rounds=9, calls=5)
        yield dense(round(100_000 * scale), 768, 128, dtype, most=1.05, rounds=9)
    yield khatri_rao(round(256 * scale))
    yield one_row(rp.sklearn.RandomProjection(256, random_state=0), GaussianRandomProjection(256))
    yield one_row(rp.sklearn.PCA(50, random_state=0), PCA(50))


def _judged(job: Job) -> bool:
    def contender(call: Callable[[], Any]) -> Callable[[], float]:
        def repeated() -> float:
            for _ in range(job.calls):
                call()
            return math.nan

        return repeated

    right = job.right(job.ours())
    contenders = {"ours": contender(job.ours), "theirs": contender(job.theirs)}
    ours, theirs = race(contenders, job.rounds, show=False).values()
    return ratio(job.name, job.peer, ours.seconds / job.calls, theirs.seconds / job.calls, job.most, right)


def run(scale: float = 1) -> bool:
    """Race every job, with its number of samples times `scale`."""
    met = [_judged(job) for job in jobs(scale)]
    return all(met)
