"""Seeded jobs of every kind: the default beside each of our routes, and beside what a user would write."""

import math
import statistics
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import svds
from sklearn.utils.extmath import randomized_svd

import daskrp as rp
from benchmarks.harness import figure, race, ratio

JOBS, FIRST_SEED = 60, 1000  # the planner's constants were tuned on the seeds below 100
ROUTES = ("direct", "gram", "krylov", "alternating")
SPECTRA = {"steep": lambda i: i**-2.0, "slow": lambda i: i**-0.6, "flat": lambda i: (1 + i / 10) ** -0.15}
_MOST_DENSE = 1500  # a full SVD of a matrix with a longer short side takes too long to be worth a try


class Job(NamedTuple):
    text: str
    x: Any  # in memory, as the baselines get it
    ours: Any
    goal: dict[str, Any]
    true: np.ndarray  # the singular values that meet the goal


def draw(seed: int) -> Job:
    rng = np.random.default_rng(seed)
    kind, dtype = rng.choice(list(SPECTRA)), np.dtype(rng.choice(["f4", "f8"]))
    short, sparse = int(np.exp(rng.uniform(np.log(100), np.log(2500)))), rng.random() < 0.2
    long = max(short, int(np.exp(rng.uniform(np.log(4e6), np.log(4e7)))) // short)
    scales = SPECTRA[kind](np.arange(1.0, short + 1))
    if sparse:
        x = scipy.sparse.random_array((long, short), density=rng.choice([0.003, 0.05]), rng=rng, format="csr")
        x.data -= 0.5
        x = (x @ scipy.sparse.diags_array(scales)).astype(dtype)
    else:
        turn = scales[:, None] * np.linalg.qr(rng.standard_normal((short, short))).Q
        x = rng.standard_normal((long, short), dtype) @ turn.astype(dtype)
    gram = x.T.astype(float) @ x.astype(float)
    s = np.sqrt(np.abs(np.linalg.eigvalsh(gram.toarray() if sparse else gram))[::-1])
    x = x.T if rng.random() < 0.3 else x
    order, layout = (
        rng.choice(["C", "C", "F"]),
        "sparse" if sparse else rng.choice(["NumPy", "rows", "boxes"]),
    )
    x = x.tocsr() if sparse else np.asarray(x, order=order)
    chunks = {"rows": (-(-x.shape[0] // 8), -1), "boxes": tuple(-(-n // 3) for n in x.shape)}.get(layout)

    rank = int(np.exp(rng.uniform(np.log(2), np.log(short / 2))))
    goal: dict[str, Any] = {"rank": rank}
    if rng.random() < 0.3:  # between the errors at this rank and at the one before
        goal = {"tol": float(np.sqrt((np.sum(s[rank:] ** 2) + s[rank - 1] ** 2 / 2) / np.sum(s**2)))}
    asked = f"rank {rank}" + " by tol" * ("tol" in goal)
    text = (
        f"{x.shape[0]} x {x.shape[1]} {dtype.name}, {layout}{f' ({order})' * (not sparse)}, {kind}, {asked}"
    )
    return Job(text, x, da.from_array(x, chunks, name=False) if chunks else x, goal, s[:rank])


def _rank(job: Job, s: np.ndarray) -> int:
    errors = np.sqrt(np.cumsum(s[::-1] ** 2) / np.sum(s**2))
    return job.goal.get("rank") or max(1, int(np.sum(errors > job.goal["tol"])))


def _by_gram(job: Job, dtype: Any) -> np.ndarray:
    x = (job.x if job.x.shape[0] >= job.x.shape[1] else job.x.T).astype(dtype, copy=False)
    gram = x.T @ x
    squares, v = np.linalg.eigh(gram.toarray() if scipy.sparse.issparse(x) else gram)
    s = np.sqrt(np.abs(squares[::-1]))
    rank = _rank(job, s)
    x @ np.ascontiguousarray(v[:, : -rank - 1 : -1] / s[:rank])
    return s[:rank]


def _by_lapack(job: Job) -> np.ndarray:
    s = np.linalg.svd(job.x, full_matrices=False).S
    return s[: _rank(job, s)]


def contenders(job: Job) -> dict[str, Callable[[], np.ndarray]]:
    """Return calls that find both factors, and return the singular values."""

    def ours(route: str) -> np.ndarray:
        return dask.compute(*rp.svd(job.ours, **job.goal, route=route))[1]

    x, rank, short = job.x, job.goal.get("rank"), min(job.x.shape)
    full = not scipy.sparse.issparse(x) and short <= _MOST_DENSE and x.size * short < 3e9
    low = len(job.true) <= short / 8  # above that, an iteration takes many times as long as a Gram matrix
    tried = {"auto": True, "direct": full, "gram": True, "krylov": low, "alternating": low}
    calls = {route: partial(ours, route) for route in tried if tried[route]}
    calls |= {
        f"Gram in {np.dtype(dtype).name}": partial(_by_gram, job, dtype) for dtype in {x.dtype.str, "<f8"}
    }
    calls |= {"LAPACK": partial(_by_lapack, job)} if full else {}
    if rank:
        for steps in (1, 2, 4, 7):
            call = partial(randomized_svd, x, rank, n_iter=steps, random_state=0)
            calls[f"randomized_svd, n_iter={steps}"] = lambda call=call: call()[1]
        if scipy.sparse.issparse(x):
            calls["ARPACK"] = lambda: np.sort(svds(x, rank, tol=1e-2, rng=0)[1])[::-1]
    return calls


def _error(job: Job, call: Callable[[], np.ndarray]) -> float:
    try:
        with warnings.catch_warnings(action="ignore"):
            s = call()
    except ValueError:  # a route that these chunks do not allow
        return math.inf
    # A tolerance may be met at a slightly higher rank, by values that are a little low.
    fits = len(job.true) <= len(s) <= 1.02 * len(job.true) + ("tol" in job.goal)
    return float(np.abs(s[: len(job.true)] / job.true - 1).max()) if fits else math.inf


def times(job: Job) -> dict[str, float]:
    """Return the seconds of each contender that is within 1e-3. Those near the best get two more rounds."""
    calls = {name: partial(_error, job, call) for name, call in contenders(job).items()}
    first = {name: score.seconds for name, score in race(calls, 1, show=False).items() if score.error <= 1e-3}
    near = [name for name in first if name == "auto" or first[name] < 1.5 * min(first.values())]
    for _ in range(2):
        for name, score in race({name: calls[name] for name in near}, 1, show=False).items():
            first[name] = min(first[name], score.seconds)
    return first


def run(seeds: range = range(FIRST_SEED, FIRST_SEED + JOBS)) -> bool:
    pairs, over, wins = [], [], dict.fromkeys(ROUTES, 0)
    for seed in seeds:
        seconds = times(job := draw(seed))
        ours = seconds.pop("auto", math.inf)
        routes = sorted((name for name in seconds if name in ROUTES), key=seconds.__getitem__)
        wins[routes[0]] += len(routes) == 1 or 1.2 * seconds[routes[0]] < seconds[routes[1]]
        pairs.append((ours, min(time for name, time in seconds.items() if name not in ROUTES)))
        best = min(seconds, key=seconds.__getitem__)
        over.append(ours / seconds[best] * (ours > 0.1))
        print(f"{seed}: {job.text}: {ours:.2f} s, {ours / seconds[best]:.1f} times {best}", flush=True)
    means = map(statistics.geometric_mean, zip(*pairs, strict=True))
    job_text, near = (
        f"`svd` of {len(seeds)} seeded jobs, in the geometric mean",
        sum(each <= 1.5 for each in over),
    )
    met = [
        ratio(job_text, "the best baseline for each", *means, 1),
        figure(
            "Seeded `svd` jobs within 0.1 s, or 1.5 times the best route or baseline",
            f"{near} of {len(seeds)}; the worst takes {max(over):.1f} times",
            "all",
            near == len(seeds),
        ),
    ]
    figure(
        "Those on which a route beats our others by a fifth", ", ".join(f"`{n}` {w}" for n, w in wins.items())
    )
    return all(met)
