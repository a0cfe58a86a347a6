import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrp as rp
from daskrp import project
from tests.support import Counted, chunked_arrays, chunkings, exact, gaussian, relative_error, rounding

both_kinds = pytest.mark.parametrize("kind", ["diagonal", "full"])


def estimate(pair, x, w):
    return exact(project(x, pair.left)) @ exact(project(w, pair.right)).T


def unprojected(x, w, **options):
    """Return A and A⁻ᵀ as matrices for rows, by dividing out a square random map."""
    omega = rp.DenseMap(x.shape[1], x.shape[1], entries="gaussian")
    return [side.matrix() @ np.linalg.inv(omega.matrix()) for side in rp.balance(x, w, omega, **options)]


def correlated(samples, features, rank, seed):
    return gaussian((samples, rank), seed) @ gaussian((rank, features), seed + 1)


def test_the_diagonal_balance_is_the_fourth_root_of_the_ratio():
    x, w = gaussian((30, 8), 0, complex) * np.arange(1, 9), gaussian((20, 8), 1)
    omega = rp.KhatriRaoMap(8, 5, modes=(2, 4))
    a = (np.mean(w**2, 0) / np.mean(abs(x) ** 2, 0))[:, None] ** 0.25
    left, right = rp.balance(x, w, omega)
    np.testing.assert_allclose(left.matrix(), omega.matrix() * a)
    np.testing.assert_allclose(right.matrix(), omega.matrix() / a)


@pytest.mark.parametrize("ranks", [(12, 12), (3, 12), (12, 4), (5, 3), (1, 1)])
def test_the_full_balance_keeps_products_and_reaches_the_nuclear_norm(ranks):
    x, w = correlated(40, 12, ranks[0], 0), correlated(30, 12, ranks[1], 2)
    left, right = unprojected(x, w, kind="full")
    assert relative_error(x @ w.T, x @ left @ (w @ right).T) < 1e-10
    optimum = np.linalg.norm(x @ w.T, "nuc") ** 2
    assert np.sum((x @ left) ** 2) * np.sum((w @ right) ** 2) == pytest.approx(optimum, rel=1e-9)
    assert rp.balance(x, w, 4, kind="full").gain == pytest.approx(np.sum(x**2) * np.sum(w**2) / optimum)


def test_full_is_diagonal_for_uncorrelated_features():
    x, w = np.diag([1.0, 5, 2, 0, 7]), np.diag([3.0, 1, 2, 4, 0])
    for full, diagonal in zip(rp.balance(x, w, 3, kind="full"), rp.balance(x, w, 3), strict=True):
        np.testing.assert_allclose(full.matrix(), diagonal.matrix(), atol=1e-7)


@both_kinds
def test_the_units_of_a_feature_do_not_matter(kind):
    x, w, units = correlated(40, 10, 6, 0), correlated(30, 10, 10, 2), np.geomspace(1e-12, 1e12, 10)
    plain, scaled = rp.balance(x, w, 4, kind=kind), rp.balance(x * units, w / units, 4, kind=kind)
    assert relative_error(estimate(plain, x, w), estimate(scaled, x * units, w / units)) < 1e-9


def test_small_changes_about_a_large_mean_are_not_taken_for_rounding():
    x, w = 288 + 0.01 * gaussian((400, 100)), gaussian((200, 100), 1)
    w -= w.mean(axis=1, keepdims=True)  # so the products are those of the changes alone
    left, right = unprojected(x, w, kind="full")
    assert relative_error(x @ w.T, x @ left @ (w @ right).T) < 1e-5


@both_kinds
@pytest.mark.parametrize(("one", "other"), [(1e18, 1e18), (1e18, 1e-18), (1e-18, 1e-18), (1e-35, 1e35)])
def test_extreme_single_precision(kind, one, other):
    x, w = gaussian((30, 8), 0, "f4"), gaussian((20, 8), 1, "f4")
    expected = estimate(rp.balance(x, w, 4, kind=kind), x, w) * one * other
    x, w = x * np.float32(one), w * np.float32(other)
    pair = rp.balance(x, w, 4, kind=kind)
    assert project(x, pair.left).dtype == np.float32
    assert relative_error(expected, estimate(pair, x, w)) < 1e-5


@both_kinds
def test_a_feature_that_is_zero_on_one_side_drops_out(kind):
    x, w = gaussian((30, 8)), gaussian((20, 8), 1)
    x[:, 2] = w[:, 5] = 0
    loud_x, loud_w = x.copy(), w.copy()
    loud_x[:, 5] *= 1e6
    loud_w[:, 2] *= 1e6
    quiet, loud = rp.balance(x, w, 4, kind=kind), rp.balance(loud_x, loud_w, 4, kind=kind)
    assert relative_error(estimate(quiet, x, w), estimate(loud, loud_x, loud_w)) < 1e-6


@both_kinds
def test_all_zeros(kind):
    x, w = np.zeros((3, 4)), gaussian((5, 4))
    assert not estimate(rp.balance(x, w, 2, kind=kind), x, w).any()


@pytest.mark.parametrize("wrap", [np.asarray, sp.csr_array, lambda x: da.from_array(x, chunks=(2, 3))])
@both_kinds
def test_new_data_outside_the_fit_warns(kind, wrap):
    x, w = correlated(40, 8, 3, 0), gaussian((20, 8), 1)
    x[:, 2] = 0
    pair, inside = rp.balance(x, w, 4, kind=kind), gaussian((5, 40), 3) @ x
    np.asarray(project(wrap(inside.astype("f4")), pair.left))  # the suite makes a warning an error
    np.asarray(project(wrap(gaussian((5, 8), 4)), pair.right))
    inside[3, 2 if kind == "diagonal" else 4] += 0.1
    with pytest.warns(rp.AccuracyWarning, match="shrinkage"):
        np.asarray(project(wrap(inside), pair.left))


@both_kinds
def test_shrinkage_is_unbiased_for_all_data(kind):
    x, w = correlated(4, 8, 3, 0), gaussian((5, 8), 1)
    x[:, 2] = w[:, 5] = x[:, 6] = w[:, 6] = 0
    left, right = unprojected(x, w, kind=kind, shrinkage=0.01)
    np.testing.assert_allclose(left @ right.T, np.eye(8), atol=1e-9)
    assert project(np.ones(8), rp.balance(x, w, 4, kind=kind, shrinkage=0.01).left).shape == (4,)


@settings(max_examples=15)
@given(chunked_arrays(), st.sampled_from(["diagonal", "full"]), st.data())
def test_any_chunking_and_dtype(arrays, kind, data):
    x, lazy = arrays
    w = gaussian((7, *x.shape[1:]), 5)
    lazy_w = da.from_array(w, chunks=data.draw(chunkings(w.shape)))
    reference = rp.balance(exact(x), w, 3, kind=kind, shrinkage=0.1)
    found = project(lazy, rp.balance(lazy, lazy_w, 3, kind=kind, shrinkage=0.1).left)
    assert isinstance(found, da.Array)
    expected = exact(x).reshape(len(x), -1) @ reference.left.matrix()
    assert relative_error(expected, found) < 100 * rounding(x.dtype)


@both_kinds
def test_singular_moments_give_the_same_maps_on_any_chunking(kind, small_tiles):
    x, w = correlated(400, 12, 5, 0), correlated(300, 12, 7, 2)
    lazy = rp.balance(da.from_array(x, chunks=(70, 5)), sp.coo_array(w), 4, kind=kind)
    for found, expected in zip(lazy, rp.balance(x, w, 4, kind=kind), strict=True):
        assert relative_error(expected.matrix(), found.matrix()) < 1e-9


@both_kinds
@pytest.mark.parametrize(
    "base", ["DenseMap", "KhatriRaoMap", "TensorTrainMap", "StructuredMap", "SparseSignMap"]
)
def test_any_map_on_features_of_several_axes(kind, base):
    x, w, omega = gaussian((4, 30, 5)), gaussian((4, 25, 5), 1), getattr(rp, base)((4, 5), 6)
    pair = rp.balance(x, w, omega, kind=kind, sample_dims=1)
    flat_x, flat_w = (np.moveaxis(each, 1, 0).reshape(-1, 20) for each in (x, w))
    expected = flat_x @ unprojected(flat_x, flat_w, kind=kind)[0] @ omega.matrix()
    assert relative_error(expected, project(da.from_array(x, chunks=3), pair.left, sample_dims=1)) < 1e-9


@both_kinds
def test_one_pass_over_each_and_a_lazy_projection(kind):
    x, w = Counted(gaussian((30, 8)), (7, 3)), Counted(gaussian((20, 8), 1), (9, 5))
    project(x.lazy, rp.balance(x.lazy, w.lazy, 4, kind=kind).left)
    assert (x.most, w.most) == (1, 1)


@both_kinds
def test_tasks_do_not_carry_the_fitted_arrays(kind):
    features = 20000 if kind == "diagonal" else 200
    pair = rp.balance(gaussian((5, features)), gaussian((5, features), 1), 100, kind=kind)
    graph = project(da.ones((100, features), chunks=(5, -1)), pair.left).dask
    assert sum(len(pickle.dumps(task)) > 100_000 for task in dict(graph).values()) == 1


@pytest.fixture
def labelled():
    grid = {"y": [10.0, 20, 30], "x": ["a", "b", "c"]}
    x = xr.DataArray(gaussian((20, 3, 3)), {"time": np.arange(20), **grid}, name="t")
    return x, xr.DataArray(gaussian((15, 3, 3), 1), {"mode": np.arange(15), **grid})


@both_kinds
def test_features_are_found_by_name(kind, labelled):
    x, w = labelled
    pair = rp.balance(x, w.transpose("x", "mode", "y"), 4, kind=kind)
    found = project(x.transpose("x", "y", "time").chunk(x=2)[..., 5:], pair.left)
    assert (found.dims, found.name, found.time[0]) == (("time", "component"), "t", 5)
    expected = x.values[5:].reshape(-1, 9) @ rp.balance(x.values, w.values, 4, kind=kind).left.matrix()
    np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(project(x[5:].isel(y=slice(None, None, -1)), pair.left), expected)
    with pytest.raises(ValueError, match=r"another grid.*'y'"):
        project(x.roll(y=1, roll_coords=True), pair.left)
    with pytest.raises(ValueError, match=r"needs \('y', 'x'\)"):
        rp.balance(x, w.rename(x="lon"), 4)


@both_kinds
@pytest.mark.parametrize("name", ["pair.zarr", "pair.nc"])
def test_save_and_load(kind, name, labelled, tmp_path):
    x, w = labelled
    x[:, 0, 0] = 0
    pair = rp.balance(x[:4], w, rp.DenseMap((3, 3), 4, seed=3), kind=kind)
    pair.save(tmp_path / name)
    loaded = rp.load(tmp_path / name)
    assert (loaded.base, loaded.kind, loaded.gain) == (pair.base, kind, pair.gain)
    xr.testing.assert_identical(project(x[:4].T, loaded.left), project(x[:4].T, pair.left))
    np.testing.assert_array_equal(loaded.right.matrix(), pair.right.matrix())
    with pytest.warns(rp.AccuracyWarning):
        project(w, loaded.left)


@both_kinds
@pytest.mark.parametrize(("value", "text"), [(np.nan, "NaN"), (np.inf, "inf"), (9.96921e36, "fill value")])
def test_bad_values_are_refused(kind, value, text):
    x, w = gaussian((6, 4)), 1e-40 * gaussian((6, 4), 1)
    pair = rp.balance(x, w, 2, kind=kind)
    x[3, 1] = value
    with pytest.raises(ValueError, match=rf"(?s)(?=.*{text}).*\(3, 1\)"):
        rp.balance(w, x, 2, kind=kind)
    with pytest.raises(ValueError, match=rf"(?s)(?=.*{text}).*\(3, 1\)"):
        project(x, pair.left)


def test_a_whole_pair_is_refused_with_the_names_of_its_maps():
    with pytest.raises(TypeError, match=r"pair\.left.*pair\.right"):
        project(np.eye(3), rp.balance(np.eye(3), np.eye(3), 2))


def test_bad_arguments_are_refused_before_any_read():
    x = Counted(np.broadcast_to(1.0, (4, 10**6)), (2, -1))
    for options, text in [
        ({"kind": "full"}, r'80 TB.*kind="diagonal"'),
        ({"kind": "full", "x": np.eye(8), "w": np.eye(8), "map_or_k": 10**11}, "ask for fewer"),
        ({"kind": "best"}, "'diagonal', 'full'"),
        ({"shrinkage": 2}, "between 0 and 1"),
        ({"w": np.ones((4, 5))}, r"\(1000000,\).*\(5,\)"),
        ({"map_or_k": rp.DenseMap(5, 2)}, r"\(5,\).*\(1000000,\)"),
    ]:
        with pytest.raises(ValueError, match=text):
            rp.balance(**{"x": x.lazy, "w": x.lazy, "map_or_k": 2} | options)
    assert x.most == 0


@both_kinds
def test_land_is_refused_with_a_remedy_that_leaves_it_out(kind):
    sea, w = gaussian((9, 4)), gaussian((7, 5), 1)
    x = np.insert(sea, 2, np.nan, axis=1)
    left = rp.balance(np.nan_to_num(x), w, 3, kind=kind).left
    for call in (
        lambda: rp.balance(np.ma.masked_invalid(x), w, 3, kind=kind),
        lambda: rp.matmul(da.from_array(x), w.T, 3, balance=kind),
        lambda: rp.matmul(x, w.T, 3, balance=None),
        lambda: project(da.from_array(x), left).compute(),
    ):
        with pytest.raises(ValueError, match=r"^(?!.*missing=).*\(0, 2\).*fillna\(0\)"):
            call()
    with pytest.raises(ValueError, match="fillna"):
        project(x, left, missing="mask")
    found = rp.matmul(np.nan_to_num(x), w.T, 20_000, balance=kind)
    assert relative_error(sea @ np.delete(w, 2, axis=1).T, found) < 0.05


def test_cards(labelled):
    x, w = (each.rename(y="<y>") for each in labelled)
    pair = rp.balance(x[:4], w, 4, kind="full")
    assert f">{pair.gain:.3g}<" in pair._repr_html_()
    assert "&lt;y&gt;: 3 × x: 3" in pair.left._repr_html_()
    assert ["all data" in side._repr_html_() for side in pair] == [False, True]
