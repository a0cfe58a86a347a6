"""Advice is judged with fresh seeds, on every pair of samples."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.sparse import csr_array
from scipy.spatial.distance import pdist
from scipy.stats import chi2

import daskrp as rp
from daskrp.maps import default_map
from tests.support import Counted, gaussian

NOISE = gaussian((10, 16, 16))
SMOOTH = 288 + gaussian((10, 1, 1), seed=1) + 0.01 * NOISE
SPIKES = np.eye(10, 256).reshape(10, 16, 16)
DISTORTION, PROBABILITY = 0.3, 0.8
DENSE_K = next(
    k for k in range(1, 99) if np.diff(chi2.cdf(k * np.array([0.7, 1.3]) ** 2, k))[0] >= PROBABILITY
)


def share_kept(x, make, k, **options):
    flat, kept = x.reshape(len(x), -1), []
    for seed in range(200):
        ratios = pdist(flat @ make(x.shape[1:], k, seed=seed, **options).matrix()) / pdist(flat)
        kept.append(abs(ratios - 1) <= DISTORTION)
    return np.mean(kept)


@pytest.mark.parametrize(
    ("x", "make", "options", "like_dense"),
    [
        (NOISE, default_map, {}, True),
        (SMOOTH, rp.StructuredMap, {"kind": "toeplitz"}, True),
        (SMOOTH, rp.SparseSignMap, {"nonzeros": 4}, True),
        (SMOOTH, rp.KhatriRaoMap, {"entries": "gaussian"}, False),
        (SMOOTH, rp.TensorTrainMap, {"rank": 2}, False),
        (SPIKES, rp.DenseMap, {"entries": "very-sparse"}, False),
    ],
)
def test_the_recommended_k_is_enough_and_a_third_of_it_is_not(x, make, options, like_dense):
    k = rp.recommend_k(x, DISTORTION, PROBABILITY, map=None if make is default_map else make, **options)
    assert share_kept(x, make, k, **options) >= PROBABILITY > share_kept(x, make, k // 3, **options)
    if like_dense:
        assert k <= 2 * DENSE_K
    else:
        assert share_kept(x, make, DENSE_K, **options) < PROBABILITY - 0.1


def test_it_says_when_no_k_is_enough():
    with pytest.raises(ValueError, match=r"no k below the length of a sample, 256.*k=255 gives 0\.\d"):
        rp.recommend_k(SMOOTH, 0.2, 0.8, map="tensor-train")
    with pytest.raises(ValueError, match="no k below"):
        rp.recommend_k(gaussian((3, 2000)), 1e-4, 0.5, map="dense")
    with pytest.raises(ValueError, match="no k below"):
        rp.recommend_k(gaussian((3, 1)))


def test_every_kind_of_array_gets_the_same_advice():
    def advice(x, **arguments):
        return rp.recommend_k(x, 0.3, 0.6, map="dense", **arguments)

    x = np.round(50 + 9 * gaussian((6, 40)))
    x[:, 3] = 0
    land, counted = np.where(x, x, np.nan), Counted(x.T, (7, 4))
    assert {
        advice(x.astype("u1")),
        advice(x * 1e-200),
        advice(1j * x),
        advice(csr_array(x * 1e-312)),
        advice(xr.DataArray(counted.lazy, dims=("cell", "time")), sample_dims="time"),
        advice(np.vstack([land, np.full(40, np.nan)]), missing="mask"),
    } == {advice(x)}
    assert counted.most == 1


@pytest.mark.filterwarnings("error")
def test_sparse_samples_and_a_large_k_are_sent_to_the_sparse_sign_map(monkeypatch):
    def advice(x, k, **options):
        monkeypatch.setattr("daskrp.methods.recommend_k._search", lambda *_: k)  # which is tested above
        return rp.recommend_k(x, **options)

    long = csr_array(np.eye(2, 10**5))
    for x, k, case in ((long, 100, "sparse samples"), (long.toarray(), 600, "so large a k")):
        with pytest.warns(UserWarning, match=f'k={k} .*{case} a SparseSignMap.*map="sparse-sign"'):
            assert advice(x, k) == k
        assert advice(x, k, map="auto") == advice(x, k, map="sparse-sign") == k
    assert advice(long.toarray(), 100) == advice(long[:, :200], 100) == 100


def test_equal_samples_do_not_count_as_kept():
    x = np.vstack([np.zeros((60, 256)), gaussian((1, 256))])
    assert rp.recommend_k(x, DISTORTION, PROBABILITY, map="dense", entries="gaussian") >= DENSE_K


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"distortion": 1}, ValueError, "between 0 and 1"),
        ({"probability": 1}, ValueError, "at most 0.999"),
        ({"map": "fourier"}, ValueError, "'tensor-train'"),
        ({"map": rp.DenseMap(3, 2)}, TypeError, "map=DenseMap"),
        ({"map": "dense", "rank": 2}, TypeError, r"\['entries'\], and not \['rank'\]"),
        ({"rank": 2}, TypeError, "name one with map="),
        ({"map": "khatri-rao", "modes": (3, 3)}, ValueError, "does not fit"),
        ({"x": np.ones((5, 9))}, ValueError, "no two unequal samples"),
        ({"x": np.arange(9)}, ValueError, "no two unequal samples"),
        ({"x": np.where(SPIKES, np.nan, NOISE)}, ValueError, "NaN"),
        ({"x": np.where(SPIKES, np.nan, NOISE), "missing": "mask"}, ValueError, "move between samples"),
        ({"x": da.ones((10**6, 10**4))}, ValueError, r"80 GB.*x\[::75\]"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        rp.recommend_k(**{"x": NOISE, **arguments})
