"""Fixed masks in `svd`, `project` and `MatrixSketch`, and the PCA of a sketch."""

import operator
from functools import partial

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import daskrp as rp
from tests.support import (
    Counted,
    assert_orthonormal,
    exact,
    gaussian,
    reference_pca,
    relative_error,
    singular_values,
    with_spectrum,
)

pytestmark = pytest.mark.usefixtures("small_tiles")

FULL = 3 + with_spectrum(90, 120, 100 * 0.6 ** np.arange(30)).reshape(90, 10, 12)
X = FULL.copy()
X[:, :5, :4] = X[:, 7, 7] = X[:20] = X[50] = np.nan  # land fills a chunk, and so do the first samples
KINDS = {
    "numpy": lambda x: x,
    "masked": np.ma.masked_invalid,
    "samples": partial(da.from_array, chunks=(20, -1, -1)),
    "both": partial(da.from_array, chunks=((20, 0, 30, 40), 5, 4)),
    "masked chunks": lambda x: da.ma.masked_invalid(da.from_array(x, (-1, 5, 4))),
}
every_kind = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
every_method = pytest.mark.parametrize("method", ["rows", "linear"])


def with_gap(x=X):
    x = x.copy()
    x[60, 8, 9] = np.nan
    return x


@every_kind
@pytest.mark.parametrize("route", ["direct", "gram", "krylov", "alternating", "sketch"])
@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_svd_leaves_out_land_and_missing_samples(kind, route, dtype):
    r = rp.svd(kind(X.astype(dtype)), 4, missing="mask", route=route)
    s = singular_values(np.nan_to_num(X))
    np.testing.assert_allclose(r.s, s[:4], rtol=1e-3)
    rebuilt = exact(r.reconstruct())
    np.testing.assert_array_equal(np.isnan(rebuilt), np.isnan(X))
    assert_orthonormal(np.nan_to_num(exact(r.u)), 1e-5)
    true = relative_error(np.nan_to_num(X), np.nan_to_num(rebuilt))
    assert r.error == pytest.approx(true, rel=0.5 if r.error_is_estimate else 1e-3)
    with pytest.raises(ValueError, match=r"1 gap .* \(60, 8, 9\).*pca with missing="):
        rp.svd(kind(with_gap()), 4, missing="mask", route=route)


@pytest.mark.parametrize(("value", "message"), [(np.inf, "infinite"), (9.96921e36, "fill value")])
def test_a_mask_hides_no_bad_value(value, message):
    x = np.where(np.isnan(with_gap()) & ~np.isnan(X), value, X)
    for call in (rp.svd, rp.project, lambda x, rank, **options: streamed(x, "rows", **options)):
        with pytest.raises(ValueError, match=message):
            call(x, 2, missing="mask")


def test_factors_that_stay_on_the_workers_are_masked_too():
    x = 5 + gaussian((60_000, 6)) * 0.5 ** np.arange(6)
    x[:, 2] = x[100:200] = np.nan
    for given, rows in ((x, 0), (x.T, 1)):
        lazy = da.from_array(given, 5000)
        for route in ("gram", "krylov", "alternating"):
            p = rp.pca(lazy, 5, sample_dims=rows, route=route, memory="9MB" if route == "gram" else "24MB")
            assert "kept on workers" in repr(p.plan)
            np.testing.assert_allclose(p.scores, reference_pca(x, 5)[2], atol=1e-7)
    wide = rp.pca(da.from_array(x.T, (2, 5000)), 3, route="alternating", memory="24MB")
    np.testing.assert_allclose(wide.components, reference_pca(x.T, 3)[1], atol=1e-7)
    np.testing.assert_allclose(wide.transform(x.T), wide.scores, atol=1e-7)


@every_kind
@pytest.mark.parametrize("dtype", ["f4", "c16"])
def test_project_counts_land_as_zeros(kind, dtype):
    omega = rp.KhatriRaoMap((10, 12), 7)
    expected = np.nan_to_num(X).reshape(90, -1) @ omega.matrix()
    expected[np.isnan(X).all(axis=(1, 2))] = np.nan
    projected = rp.project(kind(X.astype(dtype)), omega, missing="mask")
    np.testing.assert_allclose(projected, expected, atol=1e-4)
    assert projected.dtype == dtype
    one = rp.project(kind(X)[30], omega, missing="mask")
    np.testing.assert_allclose(one, expected[30])


@every_kind
def test_project_refuses_a_mask_that_moves(kind):
    swapped = X.copy()  # as many cells as before, and from the start of a chunk on
    swapped[51:, 7, 7], swapped[51:, 7, 8] = 1.0, np.nan
    for x, message in (
        (with_gap(), r"\(60,\) lacks 22 .* 21 as sample \([24]0,\)"),  # by which block is compared first
        (swapped, r"\(51,\) lacks 21"),
    ):
        with pytest.raises(ValueError, match=message):
            np.asarray(rp.project(kind(x), 5, missing="mask"))


def test_a_masked_projection_is_lazy_labelled_and_reads_once():
    x = Counted(X, (20, 5, 4))
    labelled = xr.DataArray(x.lazy, {"time": np.arange(90)}, ("time", "y", "x")).transpose("y", "time", "x")
    projected = rp.project(labelled, 5, sample_dims="time", missing="mask")
    assert (x.most, projected.dims) == (0, ("time", "component"))
    np.testing.assert_allclose(projected, rp.project(X, 5, missing="mask"))
    assert x.most == 1


@pytest.mark.parametrize(
    "call",
    [
        partial(rp.svd, rank=2),
        partial(rp.project, map_or_k=2),
        partial(rp.tucker, ranks=2),
        lambda x: rp.MatrixSketch(x.shape, 2).update(x),
        lambda x: rp.TuckerSketch(x.shape, 2).update(x),
    ],
)
@pytest.mark.parametrize("kind", [KINDS["numpy"], KINDS["masked"]])
def test_without_the_request_the_message_says_what_each_does(call, kind):
    with pytest.raises(ValueError, match=r'missing="mask" in svd.*tucker, need every cell'):
        call(kind(X))


def streamed(x, method, **options):
    sketch = rp.MatrixSketch((None, *x.shape[1:]), 4, method=method, **options)
    for part in (x[0], x[1:25], da.from_array(x[25:], chunks=(9, 5, 4))):
        sketch.append(part)
    return sketch


@every_method
def test_a_sketch_leaves_out_land_and_missing_samples(method):
    r = streamed(X, method, missing="mask").svd()
    np.testing.assert_allclose(r.s, singular_values(np.nan_to_num(X))[:4], rtol=1e-6)
    np.testing.assert_array_equal(np.isnan(r.reconstruct()), np.isnan(X))


@every_method
@pytest.mark.parametrize(("x", "missing"), [(FULL, "raise"), (X, "mask"), (FULL * (1 + 2j) + 1j, "raise")])
def test_the_pca_of_a_sketch(method, x, missing):
    p = (-2 * streamed(x, method, missing=missing)).pca(3)
    variances, components, scores, mean, total = reference_pca(-2 * x, 3)
    assert type(p) is type(rp.pca(x, 1))
    for found, expected in ((p.explained_variance, variances), (p.components, components), (p.mean, mean)):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(p.scores, scores, atol=1e-4)
    np.testing.assert_allclose(p.transform(-2 * x), scores, atol=1e-4)
    assert p.total_variance == pytest.approx(total, rel=1e-9 if method == "rows" else 0.03)
    assert 1 / 1.5 < p.error / np.sqrt(1 - variances.sum() / total) < 1.5


@every_method
def test_the_pca_of_a_sketch_of_kelvins(method, air):
    sketch = rp.MatrixSketch(air.shape, 5, method=method)
    sketch.update(air[100:], (100, 0, 0))
    early = sketch.pca(2)  # what has not come is not a sample of zeros
    np.testing.assert_allclose(early.mean, air[100:].mean("time"), rtol=1e-5)
    assert (early.n_samples, bool(np.isnan(early.scores[:100]).all())) == (140, True)
    sketch.update(air[:100])
    p, (variances, *_, total) = sketch.pca(3), reference_pca(air, 3)
    np.testing.assert_allclose(p.explained_variance, variances, rtol=0.05 if method == "rows" else 0.25)
    assert p.total_variance == pytest.approx(total, rel=0.1)
    assert (p.components.dims[1], p.scores.dtype, p.mean.units) == ("latitude", "f4", "K")


@every_method
@pytest.mark.parametrize("ratio", [0, 1e2, 3e4, 1e7])
def test_a_sketch_with_a_large_mean_is_right_or_warns(method, ratio):
    x = 288 + (288 / ratio * (FULL - 3) if ratio else 0 * FULL)
    sketch = streamed(x, method)
    if method == "rows" and ratio > 1e5:
        with pytest.warns(rp.AccuracyWarning, match="subtract a rough mean"):
            sketch.pca()
    else:
        expected = reference_pca(x, 4)[0] if ratio else 0
        np.testing.assert_allclose(sketch.pca().explained_variance, expected, rtol=1e-3)


@every_method
def test_a_sketch_refuses_a_mask_that_moves(method, tmp_path):
    make = partial(rp.MatrixSketch, X.shape, 4, method=method, missing="mask")
    sketch, other, store = make(), make(), rp.SketchStore.create(tmp_path, make())
    sketch.update(X[:60])
    store.add(X[:60], key="early")
    other.update(with_gap()[60], (60, 0, 0))
    for attempt in (
        partial(sketch.append, with_gap()[60]),
        partial(operator.add, sketch, other),
        partial(store.add, other, key="late"),
    ):
        with pytest.raises(ValueError, match=r"1 of the cells .* \(8, 9\)"):
            attempt()
    with pytest.raises(ValueError, match=r"1 gap .* \(0, 8, 9\)"):
        sketch.append(with_gap()[60:])
    with pytest.raises(ValueError, match="differ in missing"):
        sketch + rp.MatrixSketch(X.shape, 4, method=method)
    sketch.append(X[60:])
    np.testing.assert_allclose(sketch.svd().s, singular_values(np.nan_to_num(X))[:4], rtol=1e-6)


def test_a_masked_sketch_from_tiles_of_single_steps(tmp_path):
    x, make = (
        X[18:52],
        partial(rp.MatrixSketch, (34, 10, 12), 3, missing="mask"),
    )  # two missing samples come first
    sketch, store = make(), rp.SketchStore.create(tmp_path, make())
    for t, y, z in np.ndindex(34, 2, 3):
        sketch.update(x[t, 5 * y : 5 * y + 5, 4 * z : 4 * z + 4], (t, 5 * y, 4 * z))
    store.sweep(da.from_array(x, (2, 5, 12)), key="run", part_size=1)
    for each in (sketch, store.read()):
        np.testing.assert_allclose(each.pca().scores, reference_pca(x, 3)[2], atol=1e-5)
        np.testing.assert_array_equal(np.isnan(each.svd().reconstruct()), np.isnan(x))
    blank, early = np.full((5, 4), np.nan), make()
    early.update(blank, (3, 5, 4))
    for attempt in (partial(sketch.update, blank, (3, 5, 4)), (early + sketch).svd):
        with pytest.raises(ValueError, match=r"19 gaps .* \(3, 5, 4\)"):
            attempt()


def test_variances_that_a_linear_sketch_inflates_come_with_a_warning():
    x = gaussian((600, 300))
    sketch = rp.MatrixSketch(x.shape, 3)
    sketch.update(x)
    for attempt in (sketch.pca, partial(rp.pca, x, 3, route="sketch")):
        with pytest.warns(rp.AccuracyWarning, match="too flat"):
            assert attempt().total_variance == pytest.approx(300, rel=0.1)


@pytest.mark.parametrize(
    ("absent", "part"),
    [([], np.s_[3:7]), ([4], np.s_[3:7]), ([0], np.s_[3:7]), ([0, 4], np.s_[:]), ([0, 1, 4, 9], np.s_[:])],
)
def test_a_mask_that_moves_between_chunks_is_found_past_missing_samples(absent, part):
    x = np.ones((10, 6))
    x[:5, 1] = x[5:, 2] = x[absent] = np.nan
    y = rp.project(da.from_array(x, chunks=(1, 3)), 2, missing="mask")
    assert np.isfinite(y[2:4].compute()).all()
    with pytest.raises(ValueError, match=r"move between samples: sample \([56],\) lacks 1 cells"):
        y[part].compute()


@pytest.mark.parametrize("rank", [3, 4])
@pytest.mark.parametrize("wide", [True, False])
def test_vectors_from_a_gram_matrix_survive_the_mask(rank, wide):
    """Their norms are off by more than rounding, which is no sign that they stray into what is missing."""
    x = with_spectrum(60, 2000, np.arange(1, 61.0) ** -3)
    x[:, :700] = np.nan
    x = x if wide else x.T
    u, s, vt = np.linalg.svd(np.nan_to_num(x), full_matrices=False)
    found = rp.svd(x, rank, missing="mask", route="gram").reconstruct()
    np.testing.assert_allclose(np.nan_to_num(found), u[:, :rank] * s[:rank] @ vt[:rank], atol=1e-12)
