"""The density from an SVD, a PCA or a sketch."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import daskrp as rp
from tests.spectral.reference import periodogram
from tests.support import gaussian, relative_error, with_spectrum

SOME = [0.05, 1.0, 3.0]


def streamed(x, rank, method, **options):
    sketch = rp.MatrixSketch((None, *x.shape[1:]), rank, method=method, **options)
    for start in range(0, len(x), 170):
        sketch.append(x[start : start + 170])
    return sketch


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["rows", "linear"])
@pytest.mark.parametrize(("dtype", "mean"), [("f8", 0), ("f8", 288), ("f4", 0), ("f4", 5), ("c16", 3j)])
def test_a_sketch_that_covers_the_rank(method, dtype, mean):
    x = (gaussian((600, 5), 1, dtype) @ gaussian((5, 60), 2, dtype) + mean).astype(dtype)
    f = rp.spectral_density(streamed(x, 5, method), SOME, window=15)
    assert relative_error(periodogram(x, SOME, 15), f.density) < 1e-5
    assert f.density.dtype == np.result_type(dtype, np.complex64)


@pytest.mark.parametrize("method", ["rows", "linear"])
def test_a_sketch_of_kelvins(method):
    x = 288 + 0.005 * gaussian((600, 4), 1) @ gaussian((4, 60), 2)
    f = rp.spectral_density(streamed(x, 4, method), SOME, window=15)
    assert relative_error(periodogram(x, SOME, 15), f.density) < 1e-5


DECOMPOSITIONS = {
    "svd": lambda x, rank: rp.svd(x, rank),
    "lazy": lambda x, rank: rp.svd(da.from_array(x.T, (20, 150)), rank, sample_dims=1),
    "one pass": lambda x, rank: rp.svd(x, rank, route="sketch"),
    "pca": lambda x, rank: rp.pca(x, rank),
    "scaled": lambda x, rank: rp.pca(x, rank, standardize=True, weights=np.linspace(0.5, 2, x.shape[1])),
    "rows": lambda x, rank: streamed(x, rank, "rows"),
    "linear": lambda x, rank: streamed(x, rank, "linear"),
}


@pytest.mark.filterwarnings("ignore:rank 2 leaves out")
@pytest.mark.parametrize("name", DECOMPOSITIONS)
@pytest.mark.parametrize("dtype", [float, complex, np.float32])
def test_the_bound_holds_and_falls_with_the_error(name, dtype):
    x = with_spectrum(400, 60, 0.6 ** np.arange(12), dtype)
    truth = periodogram(x, SOME, 9)
    for rank in (2, 6, 12):
        f = rp.spectral_density(DECOMPOSITIONS[name](x, rank), SOME, window=9)
        assert np.all(np.linalg.norm(f.density - truth, axis=(1, 2)) <= f.error_bound)
    assert np.all(f.error_bound < 1e-2 * np.linalg.norm(truth, axis=(1, 2)))
    assert f.error_is_estimate == (name in ("one pass", "rows", "linear"))


@pytest.mark.filterwarnings("ignore:rank 1 leaves out")
@pytest.mark.parametrize("fs", [None, 0.1])
def test_the_bound_is_reached_when_all_that_is_missed_lies_in_the_window(fs):
    t = 2 * np.pi / 200 * np.arange(200)
    x, frequency = np.column_stack([2 * np.cos(60 * t), np.cos(20 * t)]), (fs or 2 * np.pi) / 10
    direct, cut = (rp.spectral_density(each, frequency, window=5, fs=fs) for each in (x, rp.svd(x, 1)))
    assert direct.error_bound is None
    assert np.linalg.norm(cut.density - direct.density) == pytest.approx(cut.error_bound[0], rel=1e-5)


@pytest.mark.parametrize("name", DECOMPOSITIONS)
def test_constant_channels_have_no_coherence(name):
    x = gaussian((300, 3)) @ gaussian((3, 20), 1)
    x[:, 4], x[:, 5] = 0, 0.1
    f = rp.spectral_density(DECOMPOSITIONS[name](x, 4), SOME, window=9)
    assert not f.coherence[:, 4:6].any()
    assert relative_error(periodogram(x, SOME, 9), f.density) < 1e-9


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["svd", "pca", "rows"])
def test_a_rank_that_misses_the_power_at_a_frequency_warns(name):
    slow = np.fft.irfft(np.fft.rfft(gaussian((600, 2), 1), axis=0)[:40], 600, axis=0)
    x = 30 * slow @ gaussian((2, 20), 2) + gaussian((600, 20))
    short = DECOMPOSITIONS[name](x, 2)
    rp.spectral_density(short, 0.2, window=31)
    with pytest.warns(UserWarning, match=r"rank 2 leaves out about (8[5-9]|9[0-3])% .* frequency 2,"):
        rp.spectral_density(short, [0.2, 2], window=31)  # where it has the noise of 2 channels in 20


def test_labels_masks_and_thresholds_carry_through():
    values = (gaussian((400, 3)) @ gaussian((3, 6), 1)).reshape(400, 2, 3)
    values[:, 0, 1] = np.nan
    x = xr.DataArray(values, {"time": np.arange(400), "lat": [10, 20], "lon": [1, 2, 3]})
    options = {"window": 21, "threshold": "coherence", "level": 0.3}
    direct = rp.spectral_density(x, SOME, **options)
    for source in (rp.pca(x, 3), rp.svd(x, 3, missing="mask"), streamed(x, 3, "rows", missing="mask")):
        f = rp.spectral_density(source, SOME, **options)
        xr.testing.assert_allclose(f.density, direct.density)
        assert np.isfinite(f.error_bound).all()


def test_a_factor_that_stayed_on_the_workers():
    x = gaussian((60_000, 8)) @ gaussian((8, 30), 1)
    result = rp.svd(da.from_array(x, (3000, 30)), 8, route="krylov", memory="15MB")
    assert isinstance(result._u, da.Array)
    assert relative_error(periodogram(x, [1], 9), rp.spectral_density(result, 1, window=9).density) < 1e-9


def test_a_cell_without_weight_is_unknown():
    f = rp.spectral_density(rp.pca(gaussian((50, 3)), 2, weights=np.array([1.0, 0, 1])), 1, window=5)
    assert np.isnan(f.power[0]).tolist() == [False, True, False]


def test_what_is_no_series_is_refused():
    x = xr.DataArray(gaussian((40, 3, 2)), {"time": np.arange(40) ** 2}, ("time", "a", "b"))
    gappy = rp.MatrixSketch((50, 3, 2), 2)
    gappy.update(x.values)
    for source, error, message in (
        (gappy, ValueError, "gaps: 10 of its 50 steps.* index 40"),
        (rp.svd(x, 2), ValueError, "uneven"),
        (rp.svd(x.T, 2), ValueError, "along 'b', not along the time.* 'time'"),
        (rp.svd(x, 2, sample_dims=("time", "a")), ValueError, "one time axis"),
        (rp.pca(xr.Dataset({"u": x, "v": x}), 2), ValueError, "several variables"),
        (rp.MatrixSketch((None, 3), 2), ValueError, "empty"),
        (rp.tucker(x, 2), TypeError, "not a TuckerResult"),
    ):
        with pytest.raises(error, match=message):
            rp.spectral_density(source, window=3)
