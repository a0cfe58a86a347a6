import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from hypothesis import given, settings
from numpy.random import default_rng

import daskrp as rp
from tests.support import Counted, chunkings, exact, gaussian, orthonormal, relative_error

every_balance = pytest.mark.parametrize("balance", [None, "diagonal", "full"])


@every_balance
@pytest.mark.parametrize("dtypes", [(float, float), (complex, complex), (float, complex)])
def test_it_is_unbiased(balance, dtypes):
    # The estimate is a mean of k independent terms, so a bias would remain as the noise falls to 1%.
    a, b = gaussian((3, 6), 0, dtypes[0]) * np.arange(6), gaussian((6, 4), 1, dtypes[1])
    assert relative_error(a @ b, rp.matmul(a, b, 100_000, balance=balance)) < 0.03


@every_balance
def test_the_error_follows_the_formula(balance):
    a = gaussian((30, 20)) @ gaussian((20, 20), 1) * np.geomspace(1, 8, 20)
    b = (gaussian((25, 20), 2) @ gaussian((20, 20), 3) / np.geomspace(1, 8, 20)).T
    phi = {
        None: np.sum(a**2) * np.sum(b**2),
        "diagonal": (np.linalg.norm(a, axis=0) @ np.linalg.norm(b, axis=1)) ** 2,
        "full": np.linalg.norm(a @ b, "nuc") ** 2,
    }[balance]
    maps = (rp.DenseMap(20, 200, seed=seed, entries="gaussian") for seed in range(50))
    errors = [np.sum((rp.matmul(a, b, omega, balance=balance) - a @ b) ** 2) for omega in maps]
    assert np.mean(errors) == pytest.approx((phi + np.sum((a @ b) ** 2)) / 200, rel=0.1)


def errors_of_appendix_b(draw):
    """Return the squared error of each balance, over a few pairs of matrices with 100 features."""
    errors = np.zeros(3)
    for seed in range(8):
        a, w = (draw(gaussian((500, 100), each), each + 100) for each in (2 * seed, 2 * seed + 1))
        for i, balance in enumerate((None, "diagonal", "full")):
            errors[i] += np.sum((rp.matmul(a, w.T, 50, balance=balance, seed=seed) - a @ w.T) ** 2)
    return errors


def test_the_paper_s_gain_with_different_diagonal_covariances():
    plain, diagonal, full = errors_of_appendix_b(lambda x, seed: x * default_rng(seed).laplace(size=100))
    # The paper has about 3. For Laplace scales s, the expected gain is (E s²)² / (E|s|)⁴ = 4.
    assert plain / diagonal == pytest.approx(4, rel=0.2)
    assert diagonal / full == pytest.approx(1, abs=0.15)


def test_the_paper_s_gain_with_rotated_covariances():
    plain, diagonal, full = errors_of_appendix_b(
        lambda x, seed: x * default_rng(seed).uniform(size=100) @ orthonormal(100, 100, seed)
    )
    assert plain / diagonal == pytest.approx(1, abs=0.05)
    assert 1.7 < plain / full < 2.3


@every_balance
@settings(max_examples=6)
@given(chunkings((9, 14)), chunkings((14, 11)))
def test_any_two_chunkings(balance, left, right):
    a, b = gaussian((9, 14)), gaussian((14, 11), 1)
    found = rp.matmul(da.from_array(a, chunks=left), da.from_array(b, chunks=right), 5, balance=balance)
    assert found.chunks == (left[0], right[1])
    assert relative_error(rp.matmul(a, b, 5, balance=balance), found) < 1e-9


@every_balance
def test_one_pass_at_the_call_and_one_for_the_product(balance):
    a, b = Counted(gaussian((20, 30)), (7, 9)), Counted(gaussian((30, 10), 1), (4, 3))
    product = rp.matmul(a.lazy, b.lazy, 5, balance=balance)
    assert a.most == b.most == (balance is not None)
    product.compute()
    assert a.most == b.most == (balance is not None) + 1


@every_balance
def test_mixed_kinds(balance):
    a, b = (x * (x > 0.5) for x in (gaussian((9, 14)), gaussian((14, 11), 1)))
    expected = rp.matmul(a, b, 5, balance=balance)
    lazy_a, lazy_b = da.from_array(a, chunks=4), da.from_array(b, chunks=5)
    for left, right, kind in [
        (sp.csc_matrix(a), sp.csr_array(b), np.ndarray),
        (a.tolist(), lazy_b, da.Array),
        (lazy_a.map_blocks(sp.csr_array), sp.coo_array(b), da.Array),
        (lazy_a[lazy_a[:, 0] > -1], b, da.Array),
    ]:
        found = rp.matmul(left, right, 5, balance=balance)
        assert isinstance(found, kind)
        assert relative_error(expected, found) < 1e-9


@every_balance
@pytest.mark.parametrize("wrap", [np.asarray, lambda x: da.from_array(x, chunks=3)])
@pytest.mark.parametrize("shapes", [((7,), (7,)), ((4, 7), (7,)), ((7,), (7, 5)), ((2, 4, 7), (7, 5))])
def test_shapes_are_those_of_numpy(balance, wrap, shapes):
    a, b = 1 + gaussian(shapes[0]), 1 + gaussian(shapes[1], 1)
    found = rp.matmul(wrap(a), wrap(b), 20_000, balance=balance)
    assert found.shape == exact(found).shape == (a @ b).shape
    assert relative_error(a @ b, found) < 0.06


@every_balance
@pytest.mark.parametrize(
    ("left", "right", "result"),
    [("f4", "f4", "f4"), ("f4", "f8", "f8"), ("u1", "u1", "f8"), ("c8", "f4", "c8")],
)
def test_dtypes(balance, left, right, result):
    a, b = (
        np.abs(60 * x).astype(dtype) for x, dtype in ((gaussian((9, 6)), left), (gaussian((6, 8), 1), right))
    )
    found = rp.matmul(da.from_array(a, chunks=4), b, 5, balance=balance)
    assert found.dtype == found.compute().dtype == result
    assert relative_error(rp.matmul(exact(a), exact(b), 5, balance=balance), found) < 1e-5


@every_balance
def test_outer_labels_are_kept(balance):
    grid = {"y": [1.0, 2, 3], "x": [4, 5, 6]}
    a = xr.DataArray(gaussian((5, 3, 3)), {"time": list("abcde"), **grid}).assign_coords(height=2)
    b = xr.DataArray(gaussian((4, 3, 3), 1), {"mode": range(4), **grid}).assign_coords(lag=("mode", range(4)))
    found = rp.matmul(a.chunk(x=2), b.transpose("x", "mode", "y").chunk(y=1), 5, balance=balance, seed=3)
    assert found.chunks is not None
    assert found.attrs == {"seed": 3}
    expected = rp.matmul(a.values.reshape(5, 9), b.values.reshape(4, 9).T, 5, balance=balance, seed=3)
    xr.testing.assert_allclose(found, (a @ b).copy(data=expected))


def test_one_labelled_operand():
    a, b = gaussian((4, 6)), xr.DataArray(gaussian((6, 2), 1), {"cell": range(6), "dim_0": ["u", "v"]})
    found = rp.matmul(a, b, 3)
    assert (found.dims, list(found.coords)) == (("dim_1", "dim_0"), ["dim_0"])
    np.testing.assert_allclose(found, rp.matmul(a, b.values, 3))


def test_bad_arguments():
    a, b = np.ones((4, 6)), np.ones((6, 3))
    named = xr.DataArray(a, {"i": range(4), "j": range(6)})
    for arguments, options, text in [
        ((a, a, 2), {}, r"\(6,\).*\(4, 6\)"),
        ((a, np.ones((2, 6, 3)), 2), {}, "stacks"),
        ((a, b, 0), {}, "at least 1"),
        ((a, b, rp.DenseMap(5, 2)), {}, r"\(5,\).*\(6,\)"),
        ((a, b, 2), {"balance": "best"}, "'diagonal', 'full'"),
        ((da.ones((2, 10**6)), da.ones((10**6, 2)), 2), {"balance": "full"}, 'balance="diagonal"'),
        ((named, named.rename(i="u", j="v"), 2), {}, "none to sum"),
        ((named, named.rename(i="u").assign_coords(j=range(1, 7)), 2), {}, "another grid"),
        ((np.ones((10**6, 1)), np.ones((1, 10**6)), 2), {}, "8 TB.*Dask"),
        ((a, b * np.nan, 2), {}, "NaN"),
    ]:
        with pytest.raises(ValueError, match=text):
            rp.matmul(*arguments, **options)
