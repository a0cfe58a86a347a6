"""What every map must do."""

import dataclasses
import math
import pickle
from functools import partial

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

import daskrp as rp
from daskrp.maps import RandomMap
from tests.support import chunkings, gaussian, relative_error, rounding

KINDS = ["gaussian", "rademacher", "sparse", "very-sparse"]
FACTORED = {
    **{f"khatri-rao {kind}": partial(rp.KhatriRaoMap, entries=kind) for kind in ["spherical", *KINDS]},
    "khatri-rao replicated": partial(rp.KhatriRaoMap, replicates=3),
    **{f"dense {kind}": partial(rp.DenseMap, entries=kind) for kind in KINDS},
    **{f"train {kind}": partial(rp.TensorTrainMap, entries=kind) for kind in ["spherical", *KINDS]},
    "train rank 3": partial(rp.TensorTrainMap, rank=3),
}
SIGNS = {"sparse sign": rp.SparseSignMap, "three signs": partial(rp.SparseSignMap, nonzeros=3)}
STRUCTURES = ["circulant", "skew-circulant", "toeplitz", "hankel", "low-displacement"]
MAPS = FACTORED | SIGNS | {kind: partial(rp.StructuredMap, kind=kind) for kind in STRUCTURES}
every_map = pytest.mark.parametrize("make", MAPS.values(), ids=MAPS)
every_factored_map = pytest.mark.parametrize("make", FACTORED.values(), ids=FACTORED)


@every_map
@settings(max_examples=10)
@given(data=st.data(), shape=st.sampled_from([(1,), (97,), (211,), (6, 7), (3, 1, 5), (2, 3, 4, 3)]))
def test_projection_equals_the_matrix_on_any_chunking(make, data, shape):
    omega, x = make(shape, 5), gaussian((data.draw(st.sampled_from([1, 4, 150])), *shape))
    lazy = da.from_array(x, chunks=data.draw(chunkings(x.shape)))
    expected = x.reshape(len(x), -1) @ omega.matrix()
    np.testing.assert_allclose(rp.project(lazy, omega).compute(scheduler="sync"), expected, atol=1e-11)


@every_map
@pytest.mark.parametrize("dtype", ["f4", "c8", "c16", "u1", ">f8"])
def test_any_dtype_and_order_of_axes(make, dtype):
    x = (40 + 9 * gaussian((6, 5, 7), dtype=complex if "c" in dtype else float)).astype(dtype)
    omega = make((6, 7), 11)
    y = rp.project(x, omega, sample_dims=1)
    assert y.dtype == {"u1": "f8", ">f8": "f8"}.get(dtype, dtype)
    assert relative_error(x.swapaxes(0, 1).reshape(5, 42) @ omega.matrix(), y) < rounding(dtype)


@every_map
def test_sparse_samples(make):
    omega, x = make(211, 7), gaussian((9, 211)) * (gaussian((9, 211), seed=1) > 1.5)
    np.testing.assert_allclose(rp.project(csr_array(x), omega), x @ omega.matrix(), atol=1e-11)


@every_map
def test_save_and_load(make, tmp_path):
    omega = make((9, 8), 7, seed=5)
    omega.save(tmp_path / "map.zarr")
    assert rp.load(tmp_path / "map.zarr") == omega == dataclasses.replace(omega)


@every_map
def test_variance_is_that_of_the_projections(make):
    # A coarse check that formula and map belong together; test_variance.py holds the formulas tightly.
    x = 1 + gaussian((4, 4))
    squares = [np.sum((x.ravel() @ make((4, 4), 9, seed=seed).matrix()) ** 2) for seed in range(300)]
    assert make((4, 4), 9).variance(x) == pytest.approx(np.var(squares), rel=0.4)


@every_map
@pytest.mark.parametrize("shape", [(67,), (9, 8)])
def test_squared_norms_are_unbiased(make, shape):
    # Four standard errors: 3% for most maps, and more for trains, whose components are dependent.
    x, maps = 1 + gaussian(shape), [make(shape, 2003, seed=seed) for seed in range(24)]
    x /= np.linalg.norm(x)
    mean = np.mean([np.sum(rp.project(x, omega) ** 2) for omega in maps])
    assert abs(mean - 1) < 4 * math.sqrt(maps[0].variance(x) / len(maps)) < 0.4


@every_map
def test_a_map_is_its_definition(make):
    omega = make(10**10, 1000, seed=3)
    assert len(pickle.dumps(omega)) < 1000
    assert {omega, pickle.loads(pickle.dumps(omega)), make((10**10,), 1000, seed=3)} == {omega}
    assert omega != make(10**10, 1000, seed=4)
    with pytest.raises(dataclasses.FrozenInstanceError):
        omega.k = 5


@every_map
def test_a_drawn_seed_is_recorded(make):
    omega = make(70, 4, seed=None)
    assert omega.seed != make(70, 4, seed=None).seed
    np.testing.assert_array_equal(omega.matrix(), make(70, 4, seed=omega.seed).matrix())


@pytest.mark.parametrize("make", (FACTORED | SIGNS).values(), ids=FACTORED | SIGNS)
def test_a_chunk_of_a_huge_sample_makes_only_its_own_rows(make):
    omega, x, start = make(10**10, 4), gaussian((2, 5000)), 7 * 10**9
    expected = x @ omega._rows(np.arange(start, start + 5000))
    np.testing.assert_allclose(omega._apply(x, (start,)), expected, atol=1e-9)


@every_map
def test_a_matrix_too_large_is_refused(make):
    with pytest.raises(ValueError, match=r"needs 80 TB .* lower k"):
        make(10**10, 1000).matrix()


@every_map
@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"k": 0}, ValueError, "k must be at least 1"),
        ({"k": 2.5}, TypeError, "k must be an integer"),
        ({"shape": (3, 0)}, ValueError, "shape"),
        ({"shape": ()}, ValueError, "shape is empty"),
        ({"seed": -1}, ValueError, "seed"),
    ],
)
def test_bad_arguments(make, arguments, error, message):
    with pytest.raises(error, match=message):
        make(**{"shape": 10, "k": 2, **arguments})


@every_factored_map
def test_unknown_entries(make):
    with pytest.raises(ValueError, match="'gaussian'"):
        make(10, 2, entries="cauchy")


def test_a_new_map_needs_only_to_contract_a_block():
    class Picker(RandomMap):
        stored = 0

        def _contract(self, block, offset, dtype):
            return block @ np.eye(math.prod(self.shape), self.k)[offset[0] : offset[0] + block.shape[1]]

    omega, x = Picker(6, 2, 0), gaussian((3, 6))
    np.testing.assert_array_equal(omega.matrix(), np.eye(6, 2))
    np.testing.assert_array_equal(rp.project(da.from_array(x, chunks=(2, 1)), omega), x[:, :2])
    with pytest.raises(NotImplementedError, match="recommend_k"):
        omega.variance(x[0])


def test_dense_map_explains_why_it_is_not_spherical():
    with pytest.raises(ValueError, match="whole length"):
        rp.DenseMap(10, 2, entries="spherical")


def test_cards():
    card = rp.TensorTrainMap((100, 100), 24, seed=7)._card()
    assert (card.title, card.subtitle) == ("TensorTrainMap", "100 × 100 to k = 24")
    options = {"entries": "rademacher", "modes": "100 × 100", "rank": 1, "grid": "6 × 4"}
    assert card.facts == options | {"seed": 7, "stored numbers": "1,000 (a dense map: 240,000)"}
    assert "400 (as an array: 100,000,000)" in rp.TensorTrain([np.ones((1, 100, 1))] * 4)._repr_html_()
