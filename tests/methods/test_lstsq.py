"""`lstsq` against LAPACK, with QR in extended precision as the judge of both."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import sparse
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrp as rp
from tests.storage.support import assert_equal
from tests.support import Counted, chunkings, exact, gaussian, relative_error, rounding, with_spectrum

A, B = gaussian((600, 7)), gaussian((600, 3), 1)
X = np.linalg.lstsq(A, B)[0]
SPECTRA = {
    "graded": lambda n, least: np.geomspace(1, least, n),
    "one small": lambda n, least: np.r_[np.ones(n - 1), least],
    "one large": lambda n, least: np.r_[1, np.full(n - 1, least)],
}
extended = pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="no extended precision here")


def truth(a, b, ridge=0.0):
    """Return x and the residuals by Householder QR in extended precision."""
    n, wide = a.shape[1], np.result_type(a, b, np.longdouble)
    r = np.block([[a, b], [np.sqrt(np.longdouble(ridge)) * np.eye(n), np.zeros((n, b.shape[1]))]]).astype(
        wide
    )
    for j in range(n):
        v = r[j:, j].copy()
        v[0] += (np.sign(v[0]) or 1) * np.sqrt((np.abs(v) ** 2).sum())
        r[j:, j:] -= np.outer(v, 2 * (v.conj() @ r[j:, j:]) / (np.abs(v) ** 2).sum())
    x = np.zeros((n, b.shape[1]), wide)
    for j in reversed(range(n)):
        x[j] = (r[j, n:] - r[j, :n] @ x) / r[j, j]
    return exact(x), exact(np.sqrt((np.abs(a @ x - b) ** 2).sum(axis=0)))


def sides(a, share, seed=5):
    """Return right-hand sides of which about this share lies outside the columns of a."""
    inside, noise = a @ gaussian((a.shape[1], 8), seed, a.dtype), gaussian((len(a), 8), seed + 1, a.dtype)
    q = np.linalg.qr(a).Q
    outside = noise - q @ (q.conj().T @ noise)
    return inside + outside * (share * np.linalg.norm(inside) / np.linalg.norm(outside))


@extended
@pytest.mark.parametrize("condition", [1, 3, 10, 1e2, 1e3, 1e4, 1e6, 1e8, 1e10])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("dtype", [float, complex])
def test_as_accurate_as_lapack(condition, spectrum, dtype):
    a = with_spectrum(1500, 20, SPECTRA[spectrum](20, 1 / condition), dtype)
    bs = [sides(a, share) for share in (0, 1e-9, 1e-3, 1)]
    xs, residuals = (np.split(each, len(bs), axis=-1) for each in truth(a, np.hstack(bs)))
    for b, x, residual in zip(bs, xs, residuals, strict=True):
        lapack = relative_error(x, scipy.linalg.lstsq(a, b, cond=1e-15)[0])
        for passes in (None, 1):
            fit = rp.lstsq(a, b, passes=passes)
            assert relative_error(x, fit.x) <= 10 * lapack
            assert (fit.rank, fit.converged) == (20, True)
            assert fit.passes <= (passes or 2)
            np.testing.assert_allclose(fit.residual, residual, rtol=1e-6, atol=1e-12 * np.linalg.norm(b))


@extended
@pytest.mark.parametrize("condition", [2, 1e4, 1e9])
def test_the_units_of_columns_do_not_matter(condition):
    a, scales = with_spectrum(800, 12, np.geomspace(1, 1 / condition, 12)), 2.0 ** np.arange(-90, 90, 15)
    b = sides(a, 1e-3)
    fit, scaled = rp.lstsq(a, b), rp.lstsq(a * scales, b)
    np.testing.assert_array_equal(scaled.x * scales[:, None], fit.x)
    assert (scaled.rank, scaled.passes) == (12, 1 if condition == 2 else 2)


@extended
@pytest.mark.parametrize("ridge", [1e-14, 1e-8, 1e-3, 1e3])
@pytest.mark.parametrize("passes", [None, 1])
@pytest.mark.parametrize("share", [0, 0.1])
def test_ridge(ridge, passes, share):
    a = with_spectrum(500, 15, np.geomspace(1, 1e-9, 12), complex) * np.geomspace(1, 100, 15)
    a[:, 4] = 0
    b = sides(a, share)
    x, residual = truth(a, b, ridge)
    stacked = scipy.linalg.lstsq(np.vstack([a, ridge**0.5 * np.eye(15)]), np.pad(b, ((0, 15), (0, 0))))[0]
    fit = rp.lstsq(a, b, ridge, passes)
    assert relative_error(x, fit.x) <= 10 * relative_error(x, stacked)
    np.testing.assert_allclose(fit.residual, residual, rtol=1e-6, atol=1e-13 * np.linalg.norm(b))
    assert fit.rank == 15


def one_hot(rows, levels, seed):
    return np.eye(levels)[np.random.default_rng(seed).integers(0, levels, rows)]


DEFICIENT = {
    "low rank": (with_spectrum(600, 30, np.geomspace(1, 1e-2, 9)), 9),
    "complex, ill-conditioned": (with_spectrum(600, 30, np.geomspace(1, 1e-7, 20), complex), 20),
    "repeated and zero columns": (np.hstack([A, 3 * A[:, :2], 0 * A[:, :2]]), 7),
    "indicators": (np.hstack([np.ones((600, 1)), one_hot(600, 5, 0), one_hot(600, 40, 1)]), 44),
    "wide": (gaussian((9, 40)), 9),
    "one row": (gaussian((1, 5)), 1),
    "zeros": (np.zeros((20, 3)), 0),
}


@pytest.mark.parametrize("name", DEFICIENT)
@pytest.mark.parametrize("passes", [None, 1])
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csc_array])
def test_deficient_rank_gives_the_least_norm(name, passes, kind):
    a, rank = DEFICIENT[name]
    b = gaussian((len(a), 2), 3)
    x, _, _, s = np.linalg.lstsq(a, b, rcond=1e-12)
    fit = rp.lstsq(kind(a), b, passes=passes)
    assert fit.rank == rank
    assert relative_error(x, fit.x) < 1e-13 * (s[0] / s[rank - 1] if rank else 1)
    np.testing.assert_allclose(fit.residual, np.linalg.norm(a @ x - b, axis=0), rtol=1e-7, atol=1e-12)


def test_the_least_norm_is_in_the_units_given():
    # Each of three columns comes twice, the second time doubled, and so has 1/5 and 2/5 of its coefficient.
    scales = np.array([1e-9, 1, 1e9, 1e-12, 1e5, 1, 1])
    a, x = A * scales, X / scales[:, None]
    fit = rp.lstsq(np.hstack([a, 2 * a[:, :3]]), B)
    np.testing.assert_allclose(fit.x, np.vstack([x[:3] / 5, x[3:], 2 * x[:3] / 5]), rtol=1e-11)
    assert fit.rank == 7


def test_columns_that_the_pivots_do_not_give_away():
    n = 60  # Kahan's matrix
    r = 0.96 ** np.arange(n)[:, None] * (np.eye(n) - 0.28 * np.triu(np.ones((n, n)), 1))
    a = np.linalg.qr(gaussian((400, n))).Q @ r
    b, condition = a @ np.ones(n), np.linalg.cond(a)
    assert condition > 1e7
    assert relative_error(np.ones(n), rp.lstsq(a, b).x) < 1e-16 * condition


@pytest.mark.parametrize(("scale", "mean"), [(1, 0), (1e18, 0), (1e-18, 0), (1, 288)])
def test_float32_takes_one_pass_and_is_exact_to_its_rounding(scale, mean):
    a = (scale * with_spectrum(2000, 10, np.geomspace(300, 3, 10)) + mean).astype("f4")
    b = a @ gaussian(10, 1, "f4") + scale * gaussian(2000, 2, "f4")
    fit = rp.lstsq(a, b)
    assert (fit.x.dtype, fit.residual.dtype, fit.passes) == ("f4", "f4", 1)
    assert relative_error(np.linalg.lstsq(exact(a), exact(b))[0], fit.x) < 1e-6


def test_the_rounding_of_float32_is_no_rank():
    a = gaussian((500, 4), 0, "f4") @ gaussian((4, 9), 1, "f4")
    fit = rp.lstsq(a, B[:500])
    assert fit.rank == 4
    assert relative_error(np.linalg.lstsq(a, B[:500], rcond=1e-5)[0], fit.x) < 1e-5


@settings(max_examples=60)
@given(st.data())
def test_any_chunks_and_dtypes(data):
    m, columns = data.draw(st.integers(30, 50)), data.draw(st.sampled_from([(), (1,), (5,), (2, 3)]))
    arrays, lazy = [], []
    for seed, shape in enumerate([(m, *columns), (m, *data.draw(st.sampled_from([(), (4,), (3, 2)])))]):
        dtype = np.dtype(data.draw(st.sampled_from(["f8", "f4", "c16", "c8", ">f4", "u1", "i2", "?"])))
        x = gaussian(shape, seed, dtype if dtype.kind == "c" else float)
        arrays.append(
            (x > 0 if dtype.kind == "b" else abs(50 * x) if dtype.kind in "ui" else x).astype(dtype)
        )
        lazy.append(
            da.from_array(arrays[-1], data.draw(chunkings(shape))) if data.draw(st.booleans()) else arrays[-1]
        )
    a, b = (exact(x).reshape(m, -1) for x in arrays)
    fit, x = rp.lstsq(*lazy, passes=data.draw(st.sampled_from([None, 1]))), np.linalg.lstsq(a, b)[0]
    assert (np.shape(fit.x), np.shape(fit.residual)) == (columns + arrays[1].shape[1:], arrays[1].shape[1:])
    assert relative_error(x, np.reshape(fit.x, x.shape)) < rounding(fit.x.dtype)
    assert relative_error(np.linalg.norm(a @ x - b, axis=0), np.ravel(fit.residual)) < rounding(fit.x.dtype)
    assert fit.error == pytest.approx(relative_error(b, a @ x))


SPARSE = {
    "dense": lambda x: x,
    "dask": lambda x: da.from_array(x, (170, 2)),
    "coo": scipy.sparse.coo_matrix,
    "dask csr": lambda x: da.from_array(x, (250, 4)).map_blocks(scipy.sparse.csr_array),
    "dask pydata": lambda x: da.from_array(x, (200, 5)).map_blocks(sparse.COO),
}


@pytest.mark.parametrize("left", SPARSE)
@pytest.mark.parametrize("right", SPARSE)
def test_sparse_on_either_side(left, right, small_tiles):
    a, b = A * (A > 0.5), B * (B > 0)
    a[:, 1] = a[:, 0] + 1e-6 * a[:, 1]
    fit = rp.lstsq(SPARSE[left](a), SPARSE[right](b))
    assert relative_error(np.linalg.lstsq(a, b)[0], fit.x) < 1e-8
    assert fit.passes == 2


def test_a_large_sparse_matrix_is_never_dense(monkeypatch):
    rng, m, n = np.random.default_rng(0), 100_000, 300
    levels = np.c_[rng.integers(0, 100, m), rng.integers(100, n, m)]
    a = scipy.sparse.csr_array((np.ones(2 * m), levels.ravel(), np.arange(0, 2 * m + 1, 2)), (m, n))
    b = a @ gaussian(n) + gaussian(m, 1)
    monkeypatch.setattr(scipy.sparse.csr_array, "toarray", refusing_rows(scipy.sparse.csr_array.toarray, n))
    fit = rp.lstsq(a, b)
    assert (fit.rank, fit.passes) == (n - 1, 2)
    assert relative_error(scipy.sparse.linalg.lsqr(a, b, atol=1e-14, btol=1e-14)[0], fit.x) < 1e-10
    with pytest.warns(rp.AccuracyWarning, match="one pass was not enough"):
        once = rp.lstsq(a, b, passes=1)
    assert (once.rank, once.passes, once.converged) == (n - 1, 1, False)
    assert relative_error(fit.x, once.x) < 1e-10


def test_long_sparse_sums_do_not_drift():
    m, x = 500_000, np.arange(1.0, 5)
    a = scipy.sparse.csr_array((np.full(m, 0.1), np.arange(m) % 4, np.arange(m + 1)))
    fit = rp.lstsq(a, a @ x + np.repeat([1, -1] * (m // 8), 4))
    assert fit.passes == 1
    assert relative_error(x, fit.x) < 3e-14


def refusing_rows(toarray, most):
    def checked(self, *args, **kwargs):
        assert self.shape[0] <= most
        return toarray(self, *args, **kwargs)

    return checked


@pytest.mark.parametrize(
    ("condition", "passes", "reads"), [(2, None, 1), (1e9, None, 2), (1e9, 5, 2), (1e9, 1, 1)]
)
def test_reads_are_counted_truly(condition, passes, reads, small_tiles):
    a = with_spectrum(4000, 6, np.geomspace(1, 1 / condition, 6))
    both = Counted(np.c_[a, sides(a, 0.1)[:, 0]], (500, 7))
    left, right = both.lazy[:, :-1], both.lazy[:, -1]  # which share their chunks
    plan = rp.plan(rp.lstsq, left, right, passes=passes)
    assert (plan.route, plan.max_passes, both.most) == (("qr", 1, 0) if passes == 1 else ("gram", 2, 0))
    assert rp.lstsq(left, right, passes=passes).passes == both.most == reads


def test_unknown_chunk_sizes():
    a, b = da.from_array(A, (100, 4)), da.from_array(B, 100)
    kept = A[:, 0] > 0
    fit = rp.lstsq(a[a[:, 0] > 0], b[a[:, 0] > 0])
    np.testing.assert_allclose(fit.x, np.linalg.lstsq(A[kept], B[kept])[0])


def test_data_that_changes_between_the_passes():
    a = da.ones((600, 3), chunks=(200, 3)).map_blocks(
        lambda x: x + 0.01 * np.random.default_rng().random(x.shape)
    )
    with pytest.raises(ValueError, match="changed between passes"):
        rp.lstsq(a, B)


TIME = pd.date_range("2000", periods=600)
INDICES = xr.DataArray(A.T, {"index": list("abcdefg"), "time": TIME})
FIELD = xr.DataArray(B.reshape(600, 1, 3), {"time": TIME, "lat": [5.0], "lon": [1, 2, 3]}, name="tas")


@pytest.mark.parametrize("chunks", [None, {"time": 250}])
def test_labels_are_matched_and_kept(chunks):
    b = FIELD.isel(time=slice(None, None, -1)).transpose("lat", "time", "lon")
    fit = rp.lstsq(INDICES, b.chunk(chunks) if chunks else b)
    coords = {"index": INDICES["index"], "lat": FIELD.lat, "lon": FIELD.lon}
    xr.testing.assert_allclose(fit.x, xr.DataArray(X[:, None], coords))
    xr.testing.assert_allclose(fit.residual, ((xr.dot(INDICES, fit.x) - FIELD) ** 2).sum("time") ** 0.5)
    assert isinstance(fit.x.data, np.ndarray)
    assert rp.lstsq(A, FIELD).x.dims == ("dim_0", "lat", "lon")


@pytest.mark.parametrize("lazy", [False, True])
def test_two_sample_axes(lazy):
    a = xr.DataArray(A.reshape(20, 30, 7), dims=("member", "time", "index")).transpose("time", "index", ...)
    b = xr.DataArray(B.reshape(20, 30, 3), dims=("member", "time", "cell"))
    a, b = (a.chunk(4), b.chunk(7)) if lazy else (a, b)
    np.testing.assert_allclose(rp.lstsq(a, b).x, X)
    np.testing.assert_allclose(rp.lstsq(a.data, b.data, sample_dims=(2, 0)).x, X)


def test_tables_are_matched_by_name():
    table = pd.DataFrame(np.c_[A, B], index=TIME, columns=[*"abcdefg", "u", "v", "w"])
    np.testing.assert_allclose(rp.lstsq(table.iloc[:, :7], table.iloc[::-1, 7:]).x, X)
    lazy = dd.from_pandas(table, npartitions=4)
    np.testing.assert_allclose(rp.lstsq(lazy[list("abcdefg")], lazy["u"]).x, X[:, 0])


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
def test_results_save_and_show(suffix, tmp_path):
    named = FIELD.rename(lon="<script>", lat="x")
    for a, b in ((A, B[:, 0]), (A[:, 0], B[:, 0]), (A.astype("c8"), B.astype("f4")), (INDICES, named)):
        fit = rp.lstsq(a, b)
        fit.save(tmp_path / f"fit{suffix}")
        assert_equal(loaded := rp.load(tmp_path / f"fit{suffix}"), fit)
        assert (loaded.plan, loaded._repr_html_()) == (fit.plan, fit._repr_html_())
    assert "&lt;script&gt;" in fit._repr_html_()
    assert repr(fit).startswith("<LstsqResult rank=7, error=0.99")


def spoiled(x, value):
    x = x.copy()
    x[400, 2] = value
    return x


@pytest.mark.parametrize(
    ("a", "b", "options", "error", "message"),
    [
        (A, B[1:], {}, ValueError, r"\(600, 7\).*\(599, 3\).*same samples"),
        (A, B, {"ridge": -1}, ValueError, "ridge must be finite and at least 0"),
        (A, B, {"ridge": np.nan}, ValueError, "ridge must be finite"),
        (A, B, {"ridge": "1"}, TypeError, "ridge must be a number"),
        (A, B, {"passes": 0}, ValueError, "passes must be at least 1"),
        (A, B, {"memory": "1kB"}, ValueError, "raise memory"),
        (A, B, {"sample_dims": (0, 0)}, ValueError, "none twice"),
        (A[:, :0], B, {}, ValueError, "empty"),
        (A, B.astype(str), {}, TypeError, "array of numbers"),
        (spoiled(A, np.nan), B, {}, ValueError, r"NaN.*\(400, 2\).*out of both a and b"),
        (A, spoiled(B, np.nan), {}, ValueError, r"in b, .*NaN.*\(400, 2\).*out of both"),
        (A, spoiled(B, np.inf), {"passes": 1}, ValueError, "in b, .*infinite"),
        (spoiled(A, 9.969209968386869e36), B, {}, ValueError, "fill value"),
        (A, da.from_array(spoiled(B, np.nan), 250), {}, ValueError, r"NaN.*400.*then comes b\)': 9"),
        (np.ma.masked_invalid(spoiled(A, np.nan)), da.from_array(B), {}, ValueError, "masked"),
        (A, np.ma.masked_equal(spoiled(B, -99), -99), {}, ValueError, "in b, .*masked"),
        (A * 1e-200, B, {}, ValueError, "too small"),
        (A, B * 1e200, {}, ValueError, "in b, .*too large"),
        (INDICES, FIELD.rename(time="t"), {}, ValueError, "share no samples"),
        (INDICES, FIELD[1:], {}, ValueError, "b lacks .*2000-01-01"),
        (INDICES, FIELD, {"sample_dims": "index"}, ValueError, "leave sample_dims out"),
        (scipy.sparse.eye_array(10**6), np.ones(10**6), {}, ValueError, "TB.*fewer columns of a"),
    ],
)
def test_bad_input_is_named(a, b, options, error, message):
    with pytest.raises(error, match=message):
        rp.lstsq(a, b, **options)


@pytest.mark.parametrize("passes", [None, 1])
def test_a_cluster_gives_the_same_bits(client, passes, small_tiles):
    a = with_spectrum(20_000, 8, np.geomspace(1, 1e-9, 8))
    a, b = da.from_array(a, (500, 8)), da.from_array(sides(a, 0.1), (500, 8))
    with dask.config.set(scheduler="threads", num_workers=3):
        here = rp.lstsq(a, b, passes=passes)
    np.testing.assert_array_equal(rp.lstsq(a, b, passes=passes).x, here.x)
