"""`tucker` in memory: of a noisy cube beside TensorLy, and of all kinds of jobs beside ST-HOSVD in NumPy."""

import math
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import dask.array as da
import numpy as np
from tensorly.datasets import load_indian_pines
from tensorly.decomposition import tucker

import daskrp as rp
from benchmarks.harness import GEMM, READS, figure, gemm, over_limit, race, ratio, reads
from daskrp.engine.plan import DEFAULT_MEMORY
from daskrp.routes import tucker_costs

RANKS = (10, 10, 10)
ROUTES = ("direct", "gram", "refine")
BASELINE = "ST-HOSVD by Gram matrices in NumPy"
HOPELESS = 6  # a route that the planner puts at so many times the cheapest is not run


def cube(side: int) -> np.ndarray:
    """Return a float32 tensor of multilinear rank 10, with 10% noise."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal(RANKS, np.float32)
    for _ in RANKS:
        x = np.tensordot(x, np.linalg.qr(rng.standard_normal((side, 10), np.float32)).Q, (0, 1))
    return x + np.float32(0.1 * np.sqrt(np.mean(x**2))) * rng.standard_normal(x.shape, np.float32)


def peer(x: np.ndarray, **options: Any) -> Callable[[], float]:
    total = np.square(x).sum(dtype=float)

    def run() -> float:
        core, _ = tucker(x, RANKS, init="random", random_state=0, **options)
        return float(np.sqrt(1 - np.square(core).sum(dtype=float) / total))  # the core is a projection

    return run


def run() -> bool:
    x = cube(512)
    lazy, mine, default = da.from_array(x, chunks=(64, -1, -1), name=False), "daskrp, 2 passes", "TensorLy"
    peers = {f"TensorLy, n_iter_max={n}": peer(x, n_iter_max=n) for n in (1, 2)} | {default: peer(x)}
    # The sketch multiplies the cube by 40 columns, and the second pass by 21.
    limits = {GEMM: gemm(2 * x.size * (40 + 21)), READS: reads(lazy, 2)}
    scores = race({mine: lambda: rp.tucker(lazy, RANKS, passes=2).error} | peers | limits, rounds=5)
    excess = scores[mine].error / scores[default].error - 1
    best = min((name for name in peers if scores[name].error <= scores[mine].error), key=scores.__getitem__)
    over_limit(mine, scores)
    job = f"`tucker` of 512³ float32 on Dask, ranks 10, in 2 passes, with {excess:.1%} more error"
    return ratio(job, best, scores[mine].seconds, scores[best].seconds, 1 / 3, excess <= 0.05)


class Job(NamedTuple):
    name: str
    x: np.ndarray
    goal: dict[str, Any]  # `ranks` or `tol`
    chunks: tuple[int, ...] | None = None

    @property
    def given(self) -> Any:
        return self.x if self.chunks is None else da.from_array(self.x, self.chunks, name=False)

    def __str__(self) -> str:
        chunks = "" if self.chunks is None else f" in chunks of {self.chunks}"
        ((key, value),) = self.goal.items()
        return f"{self.name}, {' x '.join(map(str, self.x.shape))} {self.x.dtype}{chunks}, {key}={value}"


def st_hosvd(x: np.ndarray, ranks: Any = None, tol: float = 0) -> tuple[np.ndarray, list[np.ndarray]]:
    """The baseline: ST-HOSVD by Gram matrices, in the precision of x."""
    factors = []
    for n in range(x.ndim):
        a = np.moveaxis(x, n, 0).reshape(x.shape[n], -1)
        w, v = np.linalg.eigh(a @ a.conj().T)
        total = w.sum() if n == 0 else total  # noqa: F821
        factors.append(v[:, -(ranks[n] if ranks else np.sum(np.cumsum(w) > tol**2 / x.ndim * total)) :])
        x = np.moveaxis(np.tensordot(factors[n].conj(), x, (0, n)), 0, n)
    return x, factors


def _expand(core: np.ndarray, factors: Any) -> np.ndarray:
    for factor in factors:
        core = np.tensordot(core, factor, (0, 1))
    return core


def field(shape: tuple[int, ...], decay: Callable[..., Any], rng: np.random.Generator) -> np.ndarray:
    """Return a tensor whose singular values along axis n fall as `decay(i, n)`, for i = 0, 1, ..."""
    bases = (np.linalg.qr(rng.standard_normal((n, min(n, 600)))).Q for n in shape)
    factors = [q * decay(np.arange(q.shape[1]), n) for n, q in enumerate(bases)]
    return _expand(rng.standard_normal([u.shape[1] for u in factors]), factors)


def samples() -> Iterator[tuple[Job, float]]:
    """Yield three jobs with high ranks, and the most time that each may take beside the baseline."""
    rng, pines = np.random.default_rng(0), np.ascontiguousarray(load_indian_pines().tensor, float)
    flow = field((300, 5, 64, 96), lambda i, n: np.exp(-i / (5.8, 5, 11.5, 11.5)[n]), rng)
    yield Job("smooth", flow.astype(np.float32), {"tol": 1e-2}), 1.2
    yield Job("Indian Pines", pines, {"tol": 3e-2}), 1.2
    winds = field((12, 19, 90, 180), lambda i, n: (1.0 + i) ** -1.5, rng)
    yield Job("slow", winds.astype(np.float32), {"ranks": (11, 8, 51, 71)}), 1.5


def draw(seed: int) -> Job:
    """Return a random job of 6 to 30 million entries; fewer for a matrix, or for complex numbers."""
    rng = np.random.default_rng(seed)
    order, dtype = rng.integers(2, 6), np.dtype(rng.choice(["f4", "f4", "f8", "f8", "c8"]))
    size = 6e6 * 5 ** rng.random() / (8 if order == 2 else 1) / (2 if dtype.kind == "c" else 1)
    lengths = 4 ** rng.random(order)
    shape = tuple(round(n * (size / lengths.prod()) ** (1 / order)) for n in lengths)
    spectra = {
        "steep": lambda i, n: np.exp(-10 * i / len(i)),
        "slow": lambda i, n: 1 / (1 + i),
        "flat": lambda i, n: (1 + i) ** -0.2,
        "low rank and noise": lambda i, n: i < 3 + seed % 8,
    }
    name = rng.choice(list(spectra))
    x = field(shape, spectra[name], rng)
    x += x.std() * (0.05 if "noise" in name else 1e-4) * rng.standard_normal(shape)
    x = (x * np.exp(1j * np.arange(shape[-1])) if dtype.kind == "c" else x).astype(dtype)
    share = rng.random()
    ranks = tuple(
        round(2 * max(1, min(n, x.size // n) / 4) ** np.clip(share + rng.normal(0, 0.15), 0, 1))
        for n in shape
    )
    low, high = {"steep": (0.01, 0.3), "slow": (0.15, 0.5), "flat": (0.85, 0.98)}.get(name, (0.052, 0.1))
    goal = {"ranks": ranks} if rng.random() < 0.6 else {"tol": round(low * (high / low) ** share, 3)}
    chunks = [None, (-(-shape[0] // 8), *shape[1:]), tuple(-(-n // 2) for n in shape)][rng.integers(3)]
    return Job(str(name), x, goal, chunks)


def by_route(name: str, x: Any, **goal: Any) -> Any:
    """Call `tucker` with only one of its routes on offer."""
    routes = tucker_costs.routes
    with patch.object(tucker_costs, "routes", lambda *job: [r for r in routes(*job) if r.name == name]):
        return rp.tucker(x, **goal)


def _race(job: Job, routes: tuple[str, ...], rounds: int) -> tuple[dict[str, float], dict[str, Any]]:
    """Return the seconds of each contender, and its last result. One that is far behind runs only once."""
    x, results = job.given, {}
    calls = {"default": partial(rp.tucker, x), "NumPy": lambda **goal: st_hosvd(np.asarray(x), **goal)}
    with patch.object(tucker_costs, "choose", wraps=tucker_costs.choose) as choose:
        chosen = rp.plan(rp.tucker, x, **job.goal).route
    offered = choose.call_args.args[1]
    for route in offered:  # some would take a minute, or more than the default memory
        hopeful = route.seconds < HOPELESS * min(each.seconds for each in offered)
        if route.name in set(routes) - {chosen} and hopeful and route.memory.client <= DEFAULT_MEMORY:
            calls[route.name] = partial(by_route, route.name, x)

    def call(name: str) -> float:
        results[name] = calls[name](**job.goal)
        return math.nan

    first = race({name: partial(call, name) for name in calls}, 1, show=False)
    close = [name for name in calls if first[name].seconds < 3 * first["default"].seconds]
    scores = first | race({name: partial(call, name) for name in close}, rounds, show=False)
    return {name: score.seconds for name, score in scores.items()}, results


def _row(job: Job, routes: tuple[str, ...], rounds: int) -> tuple[dict[str, float], bool]:
    """Print a job's row. Return the seconds, and whether we are as accurate and as small as the baseline."""
    seconds, results = _race(job, routes, rounds)
    ours, theirs = (results[name] for name in ("default", "NumPy"))
    norm = np.linalg.norm(job.x.astype(complex if job.x.dtype.kind == "c" else float))
    error, peer = (
        np.sqrt(np.sum(np.abs(job.x - _expand(*each)) ** 2, dtype=float)) / norm for each in (ours, theirs)
    )
    stored = [core.size + sum(u.size for u in factors) for core, factors in (ours, theirs)]
    times = " | ".join(
        f"{seconds[name]:.3g}" if name in seconds else "" for name in ("default", "NumPy", *ROUTES)
    )
    print(
        f"| {job} | {ours.plan.route} | {times} | {error / peer:.3f} | {stored[0] / stored[1]:.2f} |",
        flush=True,
    )
    return seconds, error <= job.goal.get("tol", 1.005 * peer) and stored[0] <= stored[1]


def gram(seeds: range = range(20)) -> bool:
    print(
        f"\n| Job | Route | Seconds | NumPy | {' | '.join(ROUTES)} | Error over NumPy's | Size over NumPy's |"
    )
    print("|---" * (6 + len(ROUTES)) + "|")
    fixed = [(job, most, *_row(job, (), rounds=15)) for job, most in samples()]
    drawn = [_row(draw(seed), ROUTES, rounds=3) for seed in seeds]
    met = [
        ratio(f"`tucker`: {job}", BASELINE, s["default"], s["NumPy"], most, right)
        for job, most, s, right in fixed
    ]
    means = (statistics.geometric_mean(s[name] for s, _ in drawn) for name in ("default", "NumPy"))
    job, right = (
        f"`tucker` of {len(drawn)} seeded jobs, in the geometric mean",
        all(right for _, right in drawn),
    )
    near = [s["default"] <= max(0.1, 1.5 * min(s.values())) for s, _ in drawn]
    worst = max((s["default"] / min(s.values()) for s, _ in drawn if s["default"] > 0.1), default=1)
    what = "Seeded `tucker` jobs within 0.1 s, or 1.5 times the best route or baseline"
    met += [
        ratio(job, BASELINE, *means, 1, right),
        figure(what, f"{sum(near)} of {len(near)}; the worst takes {worst:.1f} times", "all", all(near)),
    ]
    return all(met)
