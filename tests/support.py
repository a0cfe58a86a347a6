"""References and inputs that several test files use. Nothing here calls daskrp."""

import math
import threading
from collections import Counter

import dask.array as da
import numpy as np
from hypothesis import strategies as st
from threadpoolctl import threadpool_info

from daskrp.routes import tucker_costs


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def gaussian(shape, seed=0, dtype=float):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(shape)
    return (x + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else x).astype(dtype)


def orthonormal(rows, columns, seed, dtype=float):
    return np.linalg.qr(gaussian((rows, columns), seed, complex if np.dtype(dtype).kind == "c" else float)).Q


def with_spectrum(m, n, s, dtype=float, seed=0):
    u, v = orthonormal(m, len(s), seed, dtype), orthonormal(n, len(s), seed + 1, dtype)
    return (u * s @ v.T).astype(dtype)


def expand(core, factors):
    x = exact(core)
    for factor in factors:
        x = np.tensordot(x, exact(factor), (0, 1))
    return x


def low_rank_tensor(shape, ranks, noise=0.0, dtype=float, seed=0):
    factors = [orthonormal(n, r, seed + i, dtype) for i, (n, r) in enumerate(zip(shape, ranks, strict=True))]
    x, e = expand(gaussian(ranks, seed + 10, dtype), factors), gaussian(shape, seed + 11, dtype)
    return (x + e * (noise * np.linalg.norm(x) / np.linalg.norm(e))).astype(dtype)


def exact(x):
    """Return any array in memory, in double precision."""
    x = np.asarray(x)
    return x.astype(complex if x.dtype.kind == "c" else float)


def relative_error(x, approximation):
    return np.linalg.norm(exact(x) - exact(approximation)) / (np.linalg.norm(exact(x)) or 1)


def svd_error(x, result):
    """Return the true error of an SVD whose sample axes come first."""
    return relative_error(x, np.tensordot(exact(result.u) * exact(result.s), exact(result.vt), 1))


def singular_values(x, rows=1):
    return np.linalg.svd(exact(x).reshape(math.prod(x.shape[:rows]), -1), compute_uv=False)


def reference_pca(x, rank, weights=None, standardize=False, missing="mask"):
    """Return variances, components, scores, mean and total variance; samples are the first axis."""
    shape, flat = x.shape, exact(x).reshape(len(x), -1)
    rows = ~np.isnan(flat).all(axis=1)
    gaps = np.isnan(flat[rows])
    cells = ~(gaps.any(axis=0) if missing == "drop" else gaps.all(axis=0))
    a = flat[rows][:, cells]
    mean = np.full(len(cells), np.nan, a.dtype)
    mean[cells] = np.nanmean(a, axis=0)
    a = np.nan_to_num(a - mean[cells])
    if standardize:
        a /= a.std(axis=0, ddof=1)
    if weights is not None:
        a *= np.broadcast_to(weights, shape[1:]).ravel()[cells]
    u, s, vt = np.linalg.svd(a, full_matrices=False)
    turn = np.sign(vt[range(rank), np.abs(vt[:rank]).argmax(axis=1)])
    components, scores = (
        np.full((rank, len(cells)), np.nan, a.dtype),
        np.full((len(x), rank), np.nan, a.dtype),
    )
    components[:, cells], scores[rows] = vt[:rank] / turn[:, None], (u * s)[:, :rank] * turn
    variances = s**2 / (len(a) - 1)
    return (
        variances[:rank],
        components.reshape(rank, *shape[1:]),
        scores,
        mean.reshape(shape[1:]),
        variances.sum(),
    )


def assert_orthonormal(columns, atol):
    columns = exact(columns).reshape(-1, columns.shape[-1])
    np.testing.assert_allclose(columns.conj().T @ columns, np.eye(columns.shape[1]), atol=atol)


def assert_peaks_positive(columns):
    columns = np.asarray(columns).reshape(-1, columns.shape[-1])
    peaks = columns[np.abs(columns).argmax(axis=0), range(columns.shape[1])]
    assert np.all(peaks.real > 0)
    np.testing.assert_allclose(peaks.imag, 0, atol=1e-7)


def only_tucker_routes(monkeypatch, *names):
    """Take the other routes from the planner, as long as one of these is on offer."""
    routes = tucker_costs.routes

    def fewer(*job):
        return [route for route in routes(*job) if route.name in names] or routes(*job)

    monkeypatch.setattr(tucker_costs, "routes", fewer)


class Counted:
    """An array behind `lazy`, which counts how often each of its chunks is read."""

    def __init__(self, values, chunks):
        self.values, self.shape, self.dtype, self.ndim = values, values.shape, values.dtype, values.ndim
        self.reads, self._lock = Counter(), threading.Lock()
        self.lazy = da.from_array(self, chunks=chunks, name=False, meta=values[:0])

    def __getitem__(self, box):
        with self._lock:
            self.reads[tuple(span.start for span in box)] += 1
        return self.values[box]

    @property
    def most(self):
        return max(self.reads.values(), default=0)


@st.composite
def chunkings(draw, shape):
    """Uneven chunks on every axis, empty ones among them."""
    cuts = (sorted(draw(st.lists(st.integers(0, n), max_size=3))) for n in shape)
    return tuple(tuple(np.diff([0, *inner, n]).tolist()) for inner, n in zip(cuts, shape, strict=True))


@st.composite
def chunked_arrays(draw, min_dims=2):
    """Return an array of any dtype, and the same as a Dask array."""
    ndim = draw(st.integers(min_dims, 4))
    shape = tuple(draw(st.lists(st.integers(1, [60, 40, 10, 6][ndim - 1]), min_size=ndim, max_size=ndim)))
    dtype = np.dtype(draw(st.sampled_from(["f8", "f4", "c16", "c8", "f2", ">f4", "u1", "i2", "?"])))
    x = gaussian(shape, draw(st.integers(0, 99)), dtype if dtype.kind == "c" else float)
    x = (x > 0 if dtype.kind == "b" else np.abs(50 * x) if dtype.kind in "ui" else x).astype(dtype)
    return x, da.from_array(x, chunks=draw(chunkings(shape)))


def rounding(dtype):
    """Return a tolerance for results from data of `dtype`."""
    dtype = np.dtype(dtype)
    return 1e-5 if (dtype.kind, dtype.itemsize) in {("f", 2), ("f", 4), ("c", 8)} else 1e-11
