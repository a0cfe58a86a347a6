"""The structured map against its construction from SciPy's matrices, and against its own statistics."""

import math
import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrp as rp
from daskrp.maps.entries import Table
from daskrp.maps.structured import StructuredMap
from tests.support import chunkings, gaussian, relative_error, rounding

KINDS = [
    ("circulant", 1),
    ("skew-circulant", 1),
    ("toeplitz", 1),
    ("hankel", 1),
    ("low-displacement", 1),
    ("low-displacement", 3),
]
every_kind = pytest.mark.parametrize(("kind", "rank"), KINDS)


@pytest.fixture(params=["transform", "columns"])
def route(request, monkeypatch):
    """Take each way through a block, whatever it costs, in batches and panels that end at odd places."""
    monkeypatch.setattr("daskrp.maps.structured._FFT", 0 if request.param == "transform" else math.inf)
    monkeypatch.setattr("daskrp.maps.structured._BATCH", 1500)
    monkeypatch.setattr("daskrp.maps.structured._PANEL", 5000)


def skew_circulant(column):
    return scipy.linalg.toeplitz(column, np.r_[column[0], -column[:0:-1]])


def explicit(n, k, kind, rank, seed):
    """Return Ω as docs/structured.md defines it."""
    order = 2 ** math.ceil(math.log2(n))
    blocks, m = math.ceil(k / order), min(k, order)

    def draw(stream, entries, terms, width):
        table = Table(seed, 2**32 + stream, entries, blocks * terms, width)
        return table.rows(np.arange(blocks * terms)).reshape(blocks, terms, width)

    before, after, steps = (
        draw(0, "rademacher", 1, n),
        draw(1, "rademacher", 1, order),
        draw(3, "rademacher", rank, 62),
    )
    normal = draw(2, "gaussian", rank, order + m - 1 if kind in ("toeplitz", "hankel") else order)
    h, stacked = scipy.linalg.hadamard(order)[:, :n] / math.sqrt(order), []
    for b in range(blocks):
        g = normal[b, 0]
        if kind == "circulant":
            a = scipy.linalg.circulant(g).T
        elif kind == "skew-circulant":
            a = skew_circulant(g).T
        elif kind == "toeplitz":
            a = scipy.linalg.toeplitz(g[:m][::-1], g[m - 1 :])
        elif kind == "hankel":
            a = scipy.linalg.hankel(g[:m], g[m - 1 :])
        else:  # the paper's Σ Z₁(g) Z₋₁(h), where h has one entry
            a = 0
            for g, bits in zip(normal[b], steps[b], strict=True):
                step = sum(2**i for i, bit in enumerate(bits) if bit < 0) % order
                spike = np.eye(1, order, -step % order)[0] * (-1 if step else 1) / math.sqrt(rank)
                a = a + scipy.linalg.circulant(np.roll(g, -step)).T[:m] @ skew_circulant(spike)
        stacked.append(a[:m] * after[b, 0] @ h * before[b, 0])
    return np.concatenate(stacked)[:k].T / math.sqrt(k)


@every_kind
@pytest.mark.parametrize(
    ("shape", "k"),
    [((1,), 3), ((2,), 5), ((3, 5), 16), ((97,), 7), ((97,), 300), ((600,), 20), ((260,), 200)],
)
@pytest.mark.usefixtures("route")
def test_the_map_is_its_construction(kind, rank, shape, k):
    omega, x = StructuredMap(shape, k, seed=5, kind=kind, rank=rank), gaussian((4, *shape))
    expected = explicit(math.prod(shape), k, kind, rank, seed=5)
    np.testing.assert_allclose(omega.matrix(), expected, atol=1e-13)
    np.testing.assert_allclose(rp.project(x, omega), x.reshape(4, -1) @ expected, atol=1e-12)


KNOWN = {
    ("circulant", 1): [-6.73081332961, -0.0615691091402, -2.01870872061],
    ("skew-circulant", 1): [-6.73081332961, -0.196872344913, -2.62713335164],
    ("toeplitz", 1): [4.68447230931, -2.63498380215, -5.46831400032],
    ("hankel", 1): [-6.73081332961, 2.37154884202, -6.45082811072],
    ("low-displacement", 1): [0.17735281507, 0.494134519998, -2.62713335164],
    ("low-displacement", 3): [0.976157919945, 1.38836192961, -1.61874440197],
}


@every_kind
def test_known_answers(kind, rank):
    y = rp.project(np.arange(1.0, 7.0), StructuredMap(6, 10, seed=2026, kind=kind, rank=rank))
    np.testing.assert_allclose(y[[0, 3, 9]], KNOWN[kind, rank], rtol=1e-10)


def test_a_long_sample_meets_sylvesters_matrix():
    # A circulant map of one component is gᵀ D₁ H D₀, and H[i, j] = (-1)^popcount(i & j).
    order, at = 2**17, np.array([0, 1, 4097, 70001, 2**17 - 1])
    d0, d1, g = (
        Table(0, 2**32 + stream, entries, 1, order).rows(np.arange(1))[0]
        for stream, entries in enumerate(["rademacher", "rademacher", "gaussian"])
    )
    h = (-1.0) ** np.bitwise_count(at[:, None] & np.arange(order)) / math.sqrt(order)
    omega, spikes = StructuredMap(order, 1), (at[:, None] == np.arange(order)).astype(float)
    np.testing.assert_allclose(omega.matrix()[at, 0], d0[at] * (h @ (d1 * g)), atol=1e-12)
    np.testing.assert_allclose([rp.project(spike, omega) for spike in spikes], omega.matrix()[at], atol=1e-12)


@settings(max_examples=25)
@given(
    data=st.data(),
    kind=st.sampled_from(KINDS),
    shape=st.sampled_from([(1,), (211,), (2053,), (6, 7), (3, 40, 21)]),
    k=st.sampled_from([1, 9, 150]),
    samples=st.sampled_from([1, 5, 40]),
    dtype=st.sampled_from(["f8", "f4", "c16", "c8", "f2", ">f4", "i2", "?"]),
)
def test_any_chunking_and_dtype(data, kind, shape, k, samples, dtype):
    omega = StructuredMap(shape, k, kind=kind[0], rank=kind[1])
    x = (3 * gaussian((samples, *shape), dtype=complex if dtype[0] == "c" else float)).astype(dtype)
    y = rp.project(da.from_array(x, chunks=data.draw(chunkings(x.shape))), omega).compute(scheduler="sync")
    assert np.abs(y - x.reshape(samples, -1) @ omega.matrix()).max() < rounding(dtype) * 10 * x.size**0.5


@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.usefixtures("route")
def test_parts_of_samples_dense_and_sparse(dtype):
    omega, x = StructuredMap((30, 50), 40, kind="hankel"), gaussian((9, 30, 50), dtype=dtype)
    x[np.abs(x) < 2] = 0
    expected = x.reshape(9, -1) @ omega.matrix()
    y = rp.project(da.from_array(x, chunks=(5, 11, 35)), omega).compute()
    assert y.dtype == dtype
    assert relative_error(expected, y) < rounding(dtype)
    lazy = da.from_array(x.reshape(9, -1), chunks=(5, 700)).map_blocks(scipy.sparse.csr_array)
    assert relative_error(expected, rp.project(lazy, StructuredMap(1500, 40, kind="hankel"))) < rounding(
        dtype
    )


@every_kind
@pytest.mark.parametrize("x", [[1.0, 0.0], [0.6, 0.8], [0.5, 0.5, 0.5, 0.5]])
def test_each_component_is_standard_normal(kind, rank, x):
    # With two entries in each h, as the paper allows, the fourth moment would be 3.5 for four values.
    k = len(x) * 2**16
    y = rp.project(x, StructuredMap(len(x), k, kind=kind, rank=rank)).reshape(-1, len(x)) * math.sqrt(k)
    np.testing.assert_allclose(np.mean(y**2, axis=0), 1, atol=0.03)
    np.testing.assert_allclose(np.mean(y**4, axis=0), 3, atol=0.2)


@every_kind
@pytest.mark.parametrize(
    ("n", "k", "dtype"), [(1, 2, float), (2, 2, complex), (4, 7, float), (7, 8, complex)]
)
def test_variance_agrees_with_simulation(kind, rank, n, k, dtype):
    # The blocks of one tall map are independent maps. A dense map's variance is up to half of these.
    x, order, trials = 1 + gaussian(n, dtype=dtype), 2 ** math.ceil(math.log2(n)), 50_000
    rows = math.ceil(k / order) * order
    y = rp.project(x, StructuredMap(n, trials * rows, kind=kind, rank=rank)).reshape(trials, rows)[:, :k]
    squares = np.sum(np.abs(y) ** 2, axis=1) * trials * rows / k
    assert StructuredMap(n, k, kind=kind, rank=rank).variance(x) == pytest.approx(squares.var(), rel=0.06)


@pytest.mark.parametrize(
    ("kind", "rank", "factor"), [("circulant", 1, 2), ("toeplitz", 1, 5 / 3), ("low-displacement", 4, 1.5)]
)
def test_variance_beside_a_dense_map(kind, rank, factor):
    x = np.full(4096, 1 / 64)
    assert StructuredMap(4096, 4096, kind=kind, rank=rank).variance(x) * 2048 == pytest.approx(
        factor, rel=0.01
    )
    assert StructuredMap(4096, 16, kind=kind, rank=rank).variance(x) * 8 == pytest.approx(1, rel=0.01)


def test_storage_is_linear():
    assert StructuredMap(1000, 64).stored == 1000 + 1024 + 1024
    assert StructuredMap(1000, 64, kind="toeplitz").stored == 1000 + 1024 + 1087
    assert StructuredMap(1000, 1025, kind="low-displacement", rank=3).stored == 2 * (1000 + 1024 + 3 * 1025)


def test_temporaries_are_bounded():
    omega, x = StructuredMap(5000, 500), np.ones((1000, 5000), "u1")
    tracemalloc.start()
    try:
        omega._apply(x, (0,))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * x.size  # the padded block alone would be 1.6 times this


def test_a_huge_map_is_free_until_it_is_used():
    omega = StructuredMap(10**12, 1000)
    assert pickle.loads(pickle.dumps(omega)) == omega
    assert omega.stored == 10**12 + 2**41
    with pytest.raises(ValueError, match=r"needs 132 TB .* KhatriRaoMap"):
        omega._apply(np.ones((1, 10)), (7,))


def test_save_and_load(tmp_path):
    omega = StructuredMap((4, 5), 7, seed=3, kind="low-displacement", rank=2)
    omega.save(tmp_path / "map.zarr")
    assert rp.load(tmp_path / "map.zarr") == omega


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"kind": "fastfood"}, "'hankel'"), ({"rank": 0}, "at least 1"), ({"rank": 2}, "low-displacement")],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        StructuredMap(10, 2, **arguments)
