"""`variance` against closed forms, every possible map of signs, and simulations."""

import math

import dask.array as da
import numpy as np
import pytest
import sparse
import xarray as xr
from scipy.sparse import csr_array
from scipy.stats import sem

import daskrp as rp
from tests.support import gaussian


def constant(shape):
    return np.full(shape, math.prod(shape) ** -0.5)


def factor_shapes(omega):
    """Return (length, *columns) for each factor, as docs/maps.md defines them."""
    if isinstance(omega, rp.KhatriRaoMap):
        return [(n, omega.k, omega.replicates) for n in omega.modes]
    ranks = [1, *[omega.rank] * (len(omega.modes) - 1), 1]
    return [(n, ranks[i], omega.grid[i], ranks[i + 1]) for i, n in enumerate(omega.modes)]


def squared_norms(omega, x, factors):
    """Return ‖Ωᵀx‖² for each draw of the factors, which is their first axis."""
    y = np.pad(x.ravel(), (0, math.prod(omega.modes) - x.size)).reshape(1, -1, 1, 1)
    for factor in factors:
        y = y.reshape(len(y), factor.shape[1], -1, *y.shape[2:])
        if isinstance(omega, rp.KhatriRaoMap):
            y = np.einsum("sirjt,sijt->srjt", y, factor)
        else:
            product = np.einsum("sirpa,siajb->srpjb", y, factor, optimize=True)
            y = product.reshape(len(factor), y.shape[2], -1, factor.shape[4])
    terms = getattr(omega, "replicates", 0) or omega.rank ** (len(factors) - 1)
    return np.sum(abs(y[:, 0, : omega.k].sum(axis=2)) ** 2, axis=1) / (omega.k * terms)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "omega",
    [
        rp.KhatriRaoMap((3, 4), 2, entries="rademacher"),
        rp.KhatriRaoMap((2, 3, 2), 1, entries="rademacher", replicates=2),
        rp.KhatriRaoMap(33, 1, entries="rademacher", modes=(3, 2, 3, 2)),
        rp.TensorTrainMap((3, 2), (2, 3)),
        rp.TensorTrainMap((2, 3, 2), 7, grid=(2, 2, 2)),
        rp.TensorTrainMap((2, 2), 3, rank=2),
        rp.TensorTrainMap((2, 2, 2), 1, rank=2),
    ],
    ids=repr,
)
def test_against_every_choice_of_signs(omega, dtype, monkeypatch):
    monkeypatch.setattr("daskrp.maps.variance.STRIP", 1)
    x, shapes = 0.5 + gaussian(omega.shape, dtype=dtype), factor_shapes(omega)
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    signs = 1.0 - 2 * (np.arange(2 ** ends[-1])[:, None] >> np.arange(ends[-1]) & 1)
    factors = [part.reshape(-1, *s) for part, s in zip(np.split(signs, ends[:-1], 1), shapes, strict=True)]
    assert omega.variance(x) == pytest.approx(np.var(squared_norms(omega, x, factors)), rel=1e-10)


@pytest.mark.parametrize("entries", ["spherical", "gaussian", "sparse", "very-sparse"])
def test_a_train_of_higher_rank_against_simulation(entries):
    omega, random = rp.TensorTrainMap((2, 3, 2), 11, entries=entries, rank=2), np.random.default_rng(0)
    x, factors = 0.5 + gaussian(omega.shape), []
    for shape in factor_shapes(omega):
        factor = random.standard_normal((40_000, *shape))
        if entries == "spherical":
            factor /= np.sqrt(np.mean(factor**2, axis=1, keepdims=True))
        elif entries != "gaussian":
            density = 1 / 3 if entries == "sparse" else shape[0] ** -0.5
            factor = np.sign(factor) * (random.random(factor.shape) < density) / math.sqrt(density)
        factors.append(factor)
    deviations = (squared_norms(omega, x, factors) - np.sum(x**2)) ** 2
    assert abs(omega.variance(x) - deviations.mean()) < 4 * sem(deviations) < 0.2 * deviations.mean()


@pytest.mark.parametrize(
    ("make", "options"),
    [
        *[(rp.DenseMap, {"entries": kind}) for kind in ["gaussian", "rademacher", "sparse", "very-sparse"]],
        *[(rp.KhatriRaoMap, {"entries": kind, "modes": (2, 3)}) for kind in ["spherical", "very-sparse"]],
        (rp.KhatriRaoMap, {"entries": "sparse", "modes": (2, 3), "replicates": 3}),
    ],
)
def test_independent_components_against_their_own_spread(make, options):
    x, k = np.array([3, 1j, -1, 1 + 1j, 0.5]), 100_000
    omega = make(5, k, **options)
    assert omega.variance(x) == pytest.approx(k * np.var(abs(rp.project(x, omega)) ** 2), rel=0.04)


def test_a_constant_field_has_four_times_the_variance_printed_in_the_paper():
    x = constant((30, 30))
    assert rp.KhatriRaoMap((30, 30), 10, entries="gaussian").variance(x) == pytest.approx(0.8)
    y = rp.project(x, rp.KhatriRaoMap((30, 30), 100_000, entries="gaussian"))
    assert np.var(10_000 * np.sum(y.reshape(-1, 10) ** 2, axis=1)) == pytest.approx(0.8, rel=0.15)


@pytest.mark.parametrize(
    ("modes", "k", "entries", "expected"),
    [
        ((100, 100), (6, 4), "gaussian", 1),
        ((25, 20, 20), (4, 3, 2), "gaussian", 4),
        ((100, 100), (6, 4), "rademacher", (1 + 1.98 / 6) * (1 + 1.98 / 4) - 1),
        ((25, 20, 20), (4, 3, 2), "rademacher", (1 + 1.92 / 4) * (1 + 1.9 / 3) * (1 + 1.9 / 2) - 1),
    ],
)
def test_a_train_on_a_constant_field(modes, k, entries, expected):
    # ‖Ωᵀx‖² is then a product of independent dense projections, one for each mode.
    assert rp.TensorTrainMap(modes, k, entries=entries).variance(constant(modes)) == pytest.approx(expected)


def test_a_train_on_a_constant_field_against_its_seeds():
    # Disjoint blocks of a large grid are independent maps with k=(6, 4).
    x, squares = constant((100, 100)), []
    for seed in range(200):
        y = rp.project(x, rp.TensorTrainMap((100, 100), (6 * 40, 4 * 40), seed=seed))
        squares += list(40**2 * np.einsum("iaib->i", y.reshape(40, 6, 40, 4) ** 2))
    assert rp.TensorTrainMap((100, 100), (6, 4)).variance(x) == pytest.approx(np.var(squares), rel=0.15)


def test_any_kind_of_sample():
    omega, x = rp.KhatriRaoMap((3, 4), 5), np.arange(200, 212, dtype="u1").reshape(3, 4)
    lazy = da.from_array(x, chunks=2)
    labelled = xr.DataArray(lazy), xr.DataArray(sparse.COO(x))
    for same in (x, x.ravel(), x.tolist(), lazy, lazy[lazy > 0], csr_array(x), *labelled):
        assert omega.variance(same) == omega.variance(x.astype(float))
    assert omega.variance(np.float32(1e18) * x) == pytest.approx(1e72 * omega.variance(x))
    assert omega.variance(0 * x) == 0


@pytest.mark.parametrize(
    ("omega", "x", "error", "message"),
    [
        (rp.DenseMap((3, 4), 2), np.ones((4, 3)), ValueError, r"\(3, 4\).*\(4, 3\)"),
        (rp.DenseMap(3, 2), da.ones((10**12, 3), chunks=-1), ValueError, "one sample"),
        (rp.DenseMap(10**13, 2), da.ones(10**13, chunks=-1), ValueError, "640 TB"),
        (rp.DenseMap(2, 2), [1, np.nan], ValueError, "missing"),
        (rp.DenseMap(2, 2), np.ma.masked_equal([1, 2], 2), ValueError, "missing"),
        (rp.DenseMap(2, 2), ["a", "b"], TypeError, "dtype"),
        (rp.KhatriRaoMap((2,) * 9, 2), np.ones(512), ValueError, "fewer modes"),
        (rp.TensorTrainMap((12,) * 6, 64), np.broadcast_to(1.0, 12**6), ValueError, "steps.*recommend_k"),
    ],
)
def test_refusals(omega, x, error, message):
    with pytest.raises(error, match=message):
        omega.variance(x)


@pytest.mark.parametrize("make", [rp.DenseMap, rp.TensorTrainMap, rp.StructuredMap])
def test_fourth_powers_out_of_range(make):
    omega, x = make((4, 4), 400), gaussian((4, 4))
    x /= omega.variance(x) ** 0.25
    assert omega.variance(1e77 * x[None]) == pytest.approx(1e308)
    with pytest.warns(RuntimeWarning, match="overflow"):
        assert omega.variance(1e90 * x) == math.inf
