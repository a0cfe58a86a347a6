"""The averaged range finder against Algorithm 10 as printed, with every matrix formed."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import daskrp as rp
from daskrp.linalg.median import median_weights
from daskrp.maps import derive_seed
from tests.support import Counted, exact, gaussian, relative_error, with_spectrum

DECAY = 0.8 ** np.arange(40)


def projections(x, omega, runs):
    maps = [omega, *(replace(omega, seed=derive_seed(omega.seed, f"run {t}")) for t in range(1, runs))]
    bases = [np.linalg.qr(x @ m.matrix()).Q for m in maps]
    return np.stack([q @ (q.conj().T @ x) for q in bases])


@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
@pytest.mark.parametrize("chunks", [None, (17, 3, 5), ((30, 0, 30), 8, 9)])
def test_the_mean_is_that_of_the_projections(dtype, chunks):
    x, omega = with_spectrum(60, 72, DECAY, dtype), rp.KhatriRaoMap((8, 9), 6, seed=3)
    data = x.reshape(60, 8, 9)
    r = rp.averaged_range(data if chunks is None else da.from_array(data, chunks), omega, 4)
    expected = projections(exact(x), omega, 4).mean(axis=0)
    assert (r.rank, r.passes, r.u.dtype, r.vt.shape) == (24, 2, dtype, (24, 8, 9))
    assert relative_error(expected, np.reshape(r.reconstruct(), x.shape)) < 20 * np.finfo(dtype).eps + 1e-12
    assert r.error == pytest.approx(relative_error(x, expected), rel=1e-5)
    assert not r.error_is_estimate


def test_the_median_has_the_least_sum_of_distances():
    x, omega = with_spectrum(30, 50, DECAY[:30], complex), rp.DenseMap(50, 4)
    points = projections(x, omega, 5)

    def total(y):
        return np.linalg.norm(points - y, axis=(1, 2)).sum()

    best = scipy.optimize.minimize(lambda w: total(np.tensordot(w, points, 1)), np.full(5, 0.2), tol=1e-10)
    r = rp.averaged_range(x, omega, 5, average="median")
    assert total(r.reconstruct()) == pytest.approx(best.fun, rel=1e-9)
    assert best.fun < 0.9999 * total(points.mean(axis=0))
    assert r.error == pytest.approx(relative_error(x, r.reconstruct()))


@pytest.mark.parametrize(
    ("points", "median"),
    [
        ([[0, 0], [2, 0], [1, 10]], [1, 3**-0.5]),  # Fermat's point
        ([[-5, 0], [5, 0], [0, 1]], [0, 1]),  # a corner of more than 120 degrees
        ([[0, 0], [1, 0], [1, 0], [1, 0], [-3, 0]], [1, 0]),  # the mean is another of the points
        ([[1, 1], [1, 1], [1, 1]], [1, 1]),
    ],
)
def test_known_medians(points, median):
    points = np.array(points, float)
    np.testing.assert_allclose(median_weights(points) @ points, median, atol=1e-9)


def test_each_chunk_is_read_twice(uncached):
    x = Counted(gaussian((40, 30)), (10, 15))
    rp.averaged_range(x.lazy, 3, 7)
    assert set(x.reads.values()) == {2}


@pytest.mark.parametrize("average", ["mean", "median"])
@pytest.mark.parametrize("s", [[], [3, 2, 1]])
def test_a_low_rank_is_recovered_whole(s, average):
    x = with_spectrum(20, 30, s) if s else np.zeros((20, 30))
    r = rp.averaged_range(x, 25, average=average)
    np.testing.assert_allclose(r.s, s or [0], atol=1e-13)
    assert r.error < 1e-13
    assert r.passes == (2 if s else 1)


def test_sparse_input_and_factors_that_stay_lazy_give_the_same():
    x = scipy.sparse.random_array((3000, 40), density=0.1, rng=0)
    expected = rp.averaged_range(x.toarray(), 4, 3)
    for r in (
        rp.averaged_range(x, 4, 3),
        rp.averaged_range(da.from_array(x.toarray(), (500, 20)), 4, 3, memory="12MB"),
    ):
        assert relative_error(expected.reconstruct(), r.reconstruct()) < 1e-10


def test_labels_and_land_are_kept(air, tmp_path):
    x = air[:50].where(air.latitude < 50).transpose("latitude", "time", "longitude")
    r = rp.averaged_range(x, 5, sample_dims="time", missing="mask")
    r.save(tmp_path / "r.zarr")
    rebuilt = rp.load(tmp_path / "r.zarr").reconstruct()
    assert rebuilt.isnull().equals(x.isnull())
    assert r.error == pytest.approx(relative_error(x.fillna(0), rebuilt.fillna(0)), rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"map_or_k": 3, "runs": 0}, "runs must be at least 1"),
        ({"map_or_k": 3, "average": "mode"}, "'mean', 'median'"),
        ({"map_or_k": rp.DenseMap(7, 3)}, r"\(7,\).*\(9,\)"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        rp.averaged_range(np.ones((5, 9)), **arguments)
