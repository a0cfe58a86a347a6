"""Sparse input gives what its dense form gives, and is never made dense as a whole."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import sparse
import xarray as xr

import daskrp as rp
from daskrp._core.arrays import as_matrix
from daskrp.linalg import products
from daskrp.linalg.formats import to_sparse
from daskrp.linalg.sparse import SparseBlock, dense
from daskrp.maps import RandomMap
from tests.support import assert_orthonormal, exact, gaussian, relative_error, rounding, singular_values

ROUTES = ["direct", "gram", "krylov", "alternating", "sketch"]
CHUNKS = ((20, 0, 7, 33), (25, 15))


def holed(shape, dtype=float, seed=0):
    """Return a dense array that is mostly zeros, with a band of empty rows."""
    x = 40 * gaussian(shape, seed, complex if np.dtype(dtype).kind == "c" else float)
    x[gaussian(shape, seed + 1) < 0.8] = 0
    x[20:27] = 0
    return (np.abs(x) if np.dtype(dtype).kind == "u" else x).astype(dtype)


def coo(x):
    """Return a pydata array, made in the one way that needs no compiling."""
    index = np.nonzero(x)
    return sparse.COO(np.array(index), x[index], x.shape, has_duplicates=False, sorted=True)


def chunked(x, convert, chunks=CHUNKS, declared=True):
    meta = convert(x[(slice(0),) * x.ndim]) if declared else x[:0]
    return da.from_array(x, chunks=chunks).map_blocks(convert, meta=meta, dtype=x.dtype)


def sometimes(chunk):
    return sp.csr_array(chunk) if sum(chunk.shape) in (35, 58) else chunk


def otherwise(chunk):
    return chunk if sum(chunk.shape) in (35, 58) else sp.csr_array(chunk)


KINDS = {
    "scipy": sp.csr_array,
    "pydata": coo,
    "labelled": lambda x: xr.DataArray(coo(x), dims=("t", "cell")),
    "sliced": lambda x: da.from_array(sp.csr_matrix(x), chunks=(25, 30)),
    "scipy chunks": lambda x: chunked(x, sp.csc_matrix),
    "pydata chunks": lambda x: chunked(x, coo),
    "undeclared": lambda x: chunked(x, sp.csr_array, declared=False),
    "some": lambda x: chunked(x, sometimes, declared=False),
    "most": lambda x: chunked(x, otherwise),
}


def assert_same(found, expected, tolerance=1e-10):
    assert found.dtype == expected.dtype
    assert relative_error(expected, found) < tolerance


def assert_same_svd(x, given, *args, **options):
    found, expected = rp.svd(given, *args, **options), rp.svd(x, *args, **options)
    assert_same(found.reconstruct(), expected.reconstruct(), 100 * rounding(x.dtype))
    assert found.error == pytest.approx(expected.error, abs=1e-5)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("family", ["matrix", "array"])
@pytest.mark.parametrize("name", ["csr", "csc", "coo", "bsr", "dia", "dok", "lil"])
def test_every_format(name, family):
    x = holed((60, 40))
    given = getattr(sp, f"{name}_{family}")(x)
    assert_same(rp.project(given, 8), rp.project(x, 8))
    assert type(rp.svd(given, 3).u) is np.ndarray


@pytest.mark.parametrize("dtype", ["?", "u1", "i8", "f4", "c8", "c16", "g"])
def test_every_dtype(dtype):
    x = holed((60, 40), dtype)
    for given in (sp.csr_array(x), chunked(x, sp.coo_array)):
        assert_same(rp.project(given, 8), rp.project(x, 8), rounding(dtype))
        assert_same_svd(x, given, 4, route="gram")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.usefixtures("sketched_tucker")
def test_every_kind_in_every_function(kind):
    x = holed((60, 40), complex)
    given = KINDS[kind](x)
    for omega in (rp.DenseMap(40, 7), rp.KhatriRaoMap(40, 7, modes=(6, 7), replicates=2)):
        projected = rp.project(given, omega)
        assert isinstance(projected, da.Array) == isinstance(given, da.Array)
        assert_same(projected, x @ omega.matrix())
    assert_same(rp.project(given, 5, sample_dims=1), rp.project(x.T, 5))
    assert_same_svd(x, given, 4, route="krylov")
    assert_same(rp.tucker(given, 3, passes=1).reconstruct(), rp.tucker(x, 3, passes=1).reconstruct())


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("options", [{"rank": 4}, {"tol": 0.6}, {"rank": 4, "passes": 2, "sample_dims": 1}])
def test_every_route(route, options):
    x = holed((60, 40), complex) * 0.8 ** np.arange(40)
    found = rp.svd(sp.csr_array(x), route=route, **options)
    np.testing.assert_allclose(found.s, singular_values(x)[: found.rank], rtol=1e-3)
    assert found.error == pytest.approx(relative_error(x, found.reconstruct()), rel=0.3 * (route == "sketch"))


@pytest.mark.parametrize("method", ["rows", "linear"])
@pytest.mark.parametrize("kind", ["scipy", "pydata", "scipy chunks"])
@pytest.mark.filterwarnings("ignore:.* have not come")
def test_matrix_sketch(method, kind):
    x = holed((60, 40))
    found, expected = (rp.MatrixSketch((None, 40), 3, method=method) for _ in range(2))
    for sketch, block in ((found, KINDS[kind](x)), (expected, x)):
        sketch.append(block)
        sketch.update(block, offset=(70, 0))
    assert_same(found.svd().reconstruct(), expected.svd().reconstruct(), 1e-8)


@pytest.mark.parametrize("factors", ["kronecker", "khatri-rao"])
def test_tucker_sketch(factors):
    x = holed((30, 12, 10))
    found, expected = (rp.TuckerSketch((60, 12, 10), 3, factors=factors) for _ in range(2))
    for sketch, convert in ((found, sp.coo_array), (expected, np.asarray)):
        sketch.append(convert(x))
        sketch.update(convert(x[:, 2:, :7]), offset=(30, 1, 3))
    whole = np.concatenate([x, np.pad(x[:, 2:, :7], ((0, 0), (1, 1), (3, 0)))])
    assert_same(found.tucker().reconstruct(), expected.tucker().reconstruct())
    assert_same(found.tucker(data=coo(whole)).core, expected.tucker(data=whole).core)


@pytest.mark.parametrize("convert", [sp.coo_array, coo, lambda x: chunked(x, coo, (13, 5, 6))])
@pytest.mark.usefixtures("sketched_tucker")
def test_three_axes(convert):
    x = holed((30, 12, 10), complex)
    assert_same(rp.project(convert(x), 6, sample_dims=(2, 0)), rp.project(x, 6, sample_dims=(2, 0)))
    assert_same(rp.project(convert(x), 6, sample_dims=1), rp.project(x, 6, sample_dims=1))
    assert_same_svd(x, convert(x), 3, sample_dims=1, route="krylov")
    assert_same(rp.tucker(convert(x), 3, passes=3).core, rp.tucker(x, 3, passes=3).core, 1e-8)


def test_a_vector_is_one_sample():
    x = holed((300,))
    for given in (sp.coo_array(x), sp.csr_array(x), chunked(x, coo, 70)):
        assert_same(rp.project(given, 6), rp.project(x, 6))


def test_duplicates_and_unsorted_indices_are_left_as_they_are():
    data, indices = np.array([1.0, 2, 3, 4, 0]), np.array([2, 0, 2, 1, 0])
    for given in (
        sp.csr_array((data, indices, [0, 3, 3, 5]), shape=(3, 3)),
        sp.csc_array((data, indices, [0, 3, 3, 5]), shape=(3, 3)),
        sp.coo_array((data, ([2, 0, 2, 1, 1], indices)), shape=(3, 3)),
    ):
        before = pickle.dumps(given)
        found = rp.svd(given, 1, route="krylov")
        assert pickle.dumps(given) == before
        assert found.error == pytest.approx(relative_error(given.toarray(), found.reconstruct()))


@pytest.mark.parametrize("route", ROUTES)
def test_all_zeros(route):
    found = rp.svd(sp.csr_array((30, 20), dtype="f4"), 3, route=route)
    assert not found.s.any()
    assert found.error == 0
    assert_orthonormal(found.u, 1e-6)


def test_all_zeros_in_a_tensor():
    zeros = sp.coo_array((6, 5, 4))
    assert not rp.tucker(zeros, 2).core.any()
    assert not rp.project(zeros, 3).any()


@pytest.mark.parametrize("kind", ["scipy", "pydata chunks", "some"])
@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "inf"), (9.96921e36, "netCDF")])
def test_bad_values_are_found(kind, value, word):
    x = holed((60, 40))
    x[41, 3] = x[50, 1] = value
    for call in (lambda x: np.asarray(rp.project(x, 3)), lambda x: rp.svd(x, 3), lambda x: rp.tucker(x, 3)):
        with pytest.raises(ValueError, match=r"2 in .* index \(41, 3\)") as caught:
            call(KINDS[kind](x))
        assert word in str(caught.value)


@pytest.mark.parametrize("fill", [1.0, np.nan])
def test_a_fill_value_other_than_zero_is_refused(fill):
    x = sparse.COO(
        np.array([[0], [1]]), np.array([2.0]), (3, 3), fill_value=fill, has_duplicates=False, sorted=True
    )
    with pytest.raises(ValueError, match=f"fill_value={fill}"):
        rp.svd(xr.DataArray(x), 1)


def cross(n):
    """Return a matrix of rank 2 with no empty row or column, and its singular values."""
    row, column, rest = gaussian(n - 1, 0), 2 * gaussian(n - 1, 1), np.arange(1, n)
    index = np.r_[0 * rest, rest], np.r_[rest, 0 * rest]
    return sp.csr_array((np.r_[row, column], index)), np.linalg.norm([column, row], axis=1)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_matrix_far_too_large_to_be_dense(lazy):
    x, s = cross(60_000)
    found = rp.svd(da.from_array(x, chunks=(30_000, 40_000)) if lazy else x, 2)
    np.testing.assert_allclose(found.s, s, rtol=1e-10)
    assert found.error < 1e-12


def test_plans_follow_the_stored_entries():
    x = sp.random_array((200_000, 50_000), density=1e-5, rng=0, format="csr")
    for given in (x, da.from_array(x, chunks=(50_000, 50_000))):
        plan = rp.plan(rp.svd, given, 10)
        assert plan.route == "krylov"
        assert plan.memory_per_task < 2**29
        assert "sparse" in repr(plan)
    assert rp.plan(rp.svd, x[:2000, :500], 10, passes=1).route != "direct"
    with pytest.raises(ValueError, match="bytes"):
        rp.svd(sp.csr_array((10**6, 10**6)), 10, route="direct")


def test_a_sample_far_too_long_to_be_dense():
    index = np.array([5, 10**9, 10**11])
    x, omega = sp.csr_array(([1.0, 2, 3], index, [0, 3]), shape=(1, 10**12)), rp.KhatriRaoMap(10**12, 4)
    assert_same(rp.project(x, omega)[0], x.data @ omega._rows(index))


def test_a_tensor_far_too_large_to_be_dense():
    vectors = [gaussian(n, n) for n in (90, 85, 80)]
    small = np.einsum("i,j,k->ijk", *vectors)
    x = sp.coo_array((small.ravel(), tuple(50 * i for i in np.nonzero(small))), shape=(5000,) * 3)
    found = rp.tucker(x, 1, passes=3)
    assert abs(found.core.item()) == pytest.approx(np.linalg.norm(small))
    assert found.error < 1e-12
    np.testing.assert_allclose(
        abs(found.factors[0][:4500:50, 0]), abs(vectors[0]) / np.linalg.norm(vectors[0])
    )


def test_a_new_map_needs_nothing_for_sparse_blocks():
    class Ramp(RandomMap):
        stored = 0

        def _contract(self, block, offset, dtype):
            return block @ (offset[0] + np.arange(block.shape[1])[:, None] * [1.0, 1.0] + [0, 1])

    x, omega = holed((60, 40)), Ramp(40, 2, 0)
    assert_same(rp.project(sp.csr_array(x), omega), x @ omega.matrix())


@pytest.mark.parametrize(
    ("stored", "subtracted"), [("f8", "f8"), ("f4", "f4"), ("f8", "c16"), ("c16", "c16")]
)
@pytest.mark.parametrize("products_subtracted", [0, 1, 2])
def test_a_block_with_outer_products_subtracted(stored, subtracted, products_subtracted):
    x = holed((60, 40), stored)
    block, x = to_sparse(sp.csr_array(x)), exact(x)
    for seed in range(products_subtracted):
        left, right = gaussian(60, seed, subtracted), gaussian(40, seed + 5, subtracted)
        block, x = block.minus_outer(left, right), x - np.outer(exact(left), exact(right))
    for a, expected in (
        (as_matrix(block, (0,), (1,)), x),
        (as_matrix(block, (1,), (0,)), x.T),
        (block[5:50, 3:], x[5:50, 3:]),
    ):
        assert isinstance(a, SparseBlock)
        (m, n), dtype = a.shape, expected.dtype
        u, v = gaussian((m, 3), 8, dtype), gaussian((n, 3), 9, dtype)
        assert relative_error(expected, dense(a)) < 1e-7
        assert_same(products.times(a, v, dtype), expected @ v)
        assert_same(products.adjoint_times(a, u, dtype), expected.conj().T @ u)
        assert_same(products.gram(a), expected.conj().T @ expected)
        assert a.squared_norm() == pytest.approx(np.linalg.norm(expected) ** 2, rel=1e-12)
        distance = np.linalg.norm(expected - u @ v.T) ** 2
        assert products.squared_distance(a, u, v) == pytest.approx(distance, rel=1e-12)
        for omega in (rp.DenseMap(70, 5), rp.KhatriRaoMap(70, 5)):
            assert_same(omega._apply(a, (4,)), expected @ omega.matrix()[4 : 4 + n])


def test_a_tiny_distance_does_not_cancel():
    x = cross(900)[0]
    u, v = np.zeros((2, 900, 2))
    u[0, 0], u[:, 1], v[:, 0], v[0, 1] = 1, x.toarray()[:, 0], x.toarray()[0], 1
    u += 1e-11 * gaussian(u.shape)
    distance = np.linalg.norm(x.toarray() - u @ v.T) ** 2
    assert products.squared_distance(to_sparse(x), u, v) == pytest.approx(distance, rel=1e-4, abs=0)

    kelvins = 288 + 1e-6 * gaussian((50, 4))
    centred = to_sparse(kelvins).minus_outer(np.ones(50), kelvins.mean(axis=0))
    assert centred.squared_norm() / kelvins.var(axis=0).sum() == pytest.approx(50)
