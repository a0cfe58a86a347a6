"""The smoothed periodogram of every kind of array."""

import dask.array as da
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
import zarr
from dask.callbacks import Callback
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrp as rp
from daskrp.spectral import fourier
from tests.spectral.reference import coherence, periodogram, var1, var1_density
from tests.support import Counted, chunked_arrays, gaussian, relative_error, rounding

SOME = [0.0, 0.3, 1.7, np.pi]


@settings(max_examples=25)
@given(chunked_arrays(min_dims=1), st.data())
def test_any_array_chunking_and_window(arrays, data):
    x, lazy = arrays
    axis = int(np.argmax(x.shape))
    usable = (x.shape[axis] - 1) // 2 * (2 if x.dtype.kind == "c" else 1)
    if not usable:
        return
    window = data.draw(st.integers(1, usable))
    low = -np.pi if x.dtype.kind == "c" else 0
    wanted = data.draw(
        st.none() | st.lists(st.floats(low, np.pi, allow_subnormal=False), min_size=1, max_size=4)
    )
    f = rp.spectral_density(lazy, wanted, window=window, sample_dims=axis)
    expected = periodogram(np.moveaxis(x, axis, 0), f.frequencies, window)
    assert relative_error(expected, f.density) < rounding(x.dtype)
    assert f.density.dtype == (np.complex64 if rounding(x.dtype) > 1e-6 else complex)
    assert np.array_equal(f.density, f.density.conj().mT)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("n", [20, 21])
def test_windows_are_the_nearest_frequencies_but_0_and_pi(n, dtype):
    x = gaussian((n, 2), dtype=dtype)
    wanted = np.linspace(-np.pi if dtype is complex else 0, np.pi, 4 * n + 1)
    for window in (1, 2, 5, 8, 9, *((n - 1) // 2 * 2,) * (dtype is complex)):
        f = rp.spectral_density(x, wanted, window=window)
        np.testing.assert_allclose(f.density, periodogram(x, wanted, window), atol=1e-12)
        np.testing.assert_allclose(f.coherence, coherence(f.density), atol=1e-12)
        np.testing.assert_allclose(f.power, f.density.diagonal(axis1=1, axis2=2).real)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("wanted", [SOME, None])
@pytest.mark.parametrize("chunks", [(300, 12), (2000, 2), (450, 5)])
def test_each_chunk_is_read_once(chunks, wanted):
    x = Counted(gaussian((2000, 12)) + 5, chunks)
    f = rp.spectral_density(x.lazy, wanted, window=9, threshold="hard", level=0).sel(SOME)
    assert relative_error(periodogram(x.values, f.frequencies, 9), f.density) < 1e-12
    assert (len(x.reads), x.most) == (x.lazy.npartitions, 1)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("method", ["product", "fft", "chirp"])
def test_the_three_transforms_agree(method, dtype):
    x, bins = gaussian((2500, 3), dtype=dtype), np.r_[1:40, 700:720, 4999]
    out = np.zeros((3, len(bins)), complex)
    options = {"width": 25} if method == "chirp" else {}
    getattr(fourier, f"by_{method}")(lambda *box: x[box], len(x), bins, 10007, out, **options)
    np.testing.assert_allclose(out.T, np.fft.fft(x, 10007, axis=0)[bins], atol=1e-11)


def test_many_frequencies_take_a_fast_transform():
    def name(steps, bins):
        add = fourier.cheapest(steps, 100, np.arange(1, 1 + bins), 10**6, real=True).add
        return getattr(add, "func", add).__name__

    assert [name(10**4, 30), name(10**4, 5000), name(10**6, 10**5)] == ["by_product", "by_chirp", "by_fft"]


def test_phases_are_exact_in_a_long_series():
    n, k = 10**6 + 3, 499_000
    x = np.cos(2 * np.pi / n * (k * np.arange(n) % n))
    f = rp.spectral_density(da.from_array(x, 200_000), 2 * np.pi / n * np.array([k, k - 1]), window=1)
    assert f.power[0, 0] == pytest.approx(n / 4, rel=1e-13)
    assert f.power[1, 0] < 1e-28 * n  # phases from floating-point products would leak 1e-24 n or more


@pytest.mark.parametrize("n", [10**6, 3 * 10**9 + 1, 10**14 + 7])
def test_phases_do_not_overflow(n):
    a, b = np.random.default_rng(0).integers(-n, n, (2, 50))
    turns = np.array([int(i) * int(j) % n / n for i, j in zip(a, b, strict=True)])
    np.testing.assert_allclose(fourier.phase(a, b, n), np.exp(-2j * np.pi * turns), atol=3e-15)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize(("dtype", "mean", "tolerance"), [("f4", 288, 1e-6), ("f8", 1e10, 1e-12)])
def test_a_large_mean_costs_no_digits(dtype, mean, tolerance):
    x = (mean + 0.01 * gaussian((5000, 6))).astype(dtype)
    f = rp.spectral_density(da.from_array(x, (700, 4)), SOME, window=11)
    assert relative_error(periodogram(x - x[0], SOME, 11), f.density) < tolerance


@pytest.mark.parametrize("scale", [1e18, 1e20, 1e-18, 1e-22])
def test_extreme_float32(scale):
    x = (gaussian((200, 3)) * scale).astype("f4")
    f, expected = rp.spectral_density(x, SOME, window=11), periodogram(x, SOME, 11)
    assert relative_error(expected, f.density) < 1e-6
    np.testing.assert_allclose(f.coherence, coherence(expected), atol=1e-6)


def test_weak_frequencies_survive_beside_strong_ones():
    x = gaussian((1000, 2)) + 1e9 * np.cos(2 * np.pi / 1000 * (7 * np.arange(1000) % 1000))[:, None]
    f = rp.spectral_density(x, window=40)
    assert relative_error(periodogram(x, f.frequencies[30::50], 40), f.density[30::50]) < 1e-5


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("n", [200, 201])
def test_hertz_and_scaling_are_scipys(n, dtype):
    x, fs = gaussian((n, 2), dtype=dtype) + 3, 250.0
    hertz, peer = scipy.signal.csd(x[:, 1], x[:, 0], fs, "boxcar", n, return_onesided=dtype is float)
    order = [i for i in np.argsort(hertz) if 0 < abs(hertz[i]) < fs / 2 - 1e-9]
    raw, smooth = (rp.spectral_density(x, window=window, fs=fs) for window in (1, 5))
    np.testing.assert_allclose(raw.frequencies, hertz[order])
    np.testing.assert_allclose(raw.density[:, 0, 1], peer[order])
    np.testing.assert_allclose(smooth.density[12, 0, 1], peer[order][10:15].mean())


@pytest.mark.parametrize(
    ("wanted", "bins"),
    [
        ((0.7, 1.2), range(7, 13)),
        (slice(0.7, 1.2), range(7, 13)),
        ((None, 0.3), [1, 2, 3]),
        (slice(None), range(1, 50)),
        ([0.7, 1.2], [7, 12]),
    ],
)
def test_bands_and_lists_mean_what_they_do_in_sel(wanted, bins):
    x, bins = gaussian((100, 2)), np.array(bins)
    whole = rp.spectral_density(x, window=5, fs=10)
    for part in (rp.spectral_density(x, wanted, window=5, fs=10), whole.sel(wanted)):
        np.testing.assert_allclose(part.frequencies, bins / 10)
        np.testing.assert_allclose(part.density, whole.density[bins - 1])


def test_the_ends_are_not_doubled_as_in_scipy():
    x = gaussian((100, 2))
    hertz, radians = (
        rp.spectral_density(x, np.array([0, 0.01, 0.5]) * (fs or 2 * np.pi), window=5, fs=fs)
        for fs in (8, None)
    )
    np.testing.assert_allclose(hertz.density, radians.density * np.array([1, 2, 1])[:, None, None] / 8)


def test_the_phase_has_the_sign_of_the_closed_form():
    a, wanted = np.array([[0.5, 0], [0.9, 0.5]]), [0.5, 1.5, 2.5]
    x, truth = var1(a, 8192, 0), var1_density(a, wanted)
    assert np.all(truth[:, 0, 1].imag > 0)  # channel 0 leads
    for threshold in (None, "adaptive"):
        f = rp.spectral_density(x, wanted, window=301, threshold=threshold)
        assert np.abs(np.angle(f.density[:2, 0, 1] / truth[:2, 0, 1])).max() < 0.2
        assert relative_error(truth, f.density) < 0.15


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("threshold", [None, "hard", "adaptive", "coherence"])
def test_constant_and_absent_channels(threshold):
    x = gaussian((3000, 6))
    x[:, 0], x[:, 1], x[:, 2], x[:, 3], x[:, 4] = 0, 0.1, 288.3, np.nan, x[:, 5]
    f = rp.spectral_density(da.from_array(x, (700, 4)), SOME, window=41, threshold=threshold)
    assert np.isnan([f.density[:, 3], f.coherence[:, :, 3]]).all()
    rest = f.sel(channels=[0, 1, 2, 4, 5])
    assert not rest.density[:, :3].any()
    assert not rest.coherence[:, :3].any()
    assert f.edges()[["source", "target"]].to_numpy().tolist() == [[4, 5]]
    np.testing.assert_allclose(f.nearest_psd()[:, 5, 5], f.power[:, 5])
    assert not rp.spectral_density(0 * x[:, :3], SOME, window=9, threshold=threshold).coherence.any()


@pytest.mark.parametrize(
    "form",
    [
        np.asfortranarray,
        lambda x: x.astype(np.longdouble),
        lambda x: np.ma.masked_array(x),
        lambda x: zarr.array(x, chunks=(64, 2)),
        scipy.sparse.csr_array,
        lambda x: da.from_array(x, (70, 2)).map_blocks(scipy.sparse.csr_array),
        lambda x: (lazy := da.from_array(x, 70))[lazy[:, 0] < 99],
        lambda x: x.tolist(),
    ],
)
def test_forms_of_input(form):
    x = np.maximum(gaussian((300, 5)), 0)
    x.flags.writeable = False
    assert (
        relative_error(periodogram(x, SOME, 9), rp.spectral_density(form(x), SOME, window=9).density) < 1e-12
    )


def test_real_chunks_of_a_complex_array():
    x = gaussian((64, 2))
    lazy = da.from_array(x).map_blocks(np.copy, dtype=complex)
    f = rp.spectral_density(lazy, window=3)
    assert relative_error(periodogram(x + 0j, f.frequencies, 3), f.density) < 1e-12


def test_more_channels_than_a_block(monkeypatch):
    x = gaussian((200, 11))
    x[:, 9] += x[:, 1]
    whole = rp.spectral_density(x, SOME, window=21, threshold="adaptive", level=1.5)
    density, edges = whole.density, whole.edges()
    monkeypatch.setattr("daskrp.spectral.periodogram._BLOCK", 4)
    blocked = whole.sel()
    np.testing.assert_allclose(blocked.density, density, atol=1e-12)
    np.testing.assert_allclose(blocked.edges(), edges, atol=1e-12)
    np.testing.assert_allclose(blocked.edges(top=5), edges[:5], atol=1e-12)


def test_what_does_not_fit_stays_factored():
    x = gaussian((16, 400_000), dtype="f4")
    f = rp.spectral_density(x, window=5)
    for expand in (lambda: f.density, lambda: f.coherence, f.nearest_psd):
        with pytest.raises(ValueError, match=r"needs .* TB .* sel\("):
            expand()
    with pytest.raises(ValueError, match="top="):
        f.edges()
    part = f.sel([1.0, 2.0], [399_999, 7])
    assert relative_error(periodogram(x[:, [399_999, 7]], part.frequencies, 5), part.density) < 1e-6


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"window": 50}, ValueError, "window=50 is too long.* 49 "),
        ({"window": 0}, ValueError, "at least 1"),
        ({"window": "hann"}, TypeError, "integer"),
        ({"frequencies": [1, 3.2]}, ValueError, "3.2 is out of range.*give the sampling rate"),
        ({"frequencies": -0.1}, ValueError, "out of range"),
        ({"frequencies": [np.nan]}, ValueError, "out of range"),
        ({"frequencies": 51, "fs": 100}, ValueError, "fs/2 = 50 Hz"),
        ({"frequencies": slice(8, 12)}, ValueError, "8 is out of range"),
        ({"frequencies": (8, 12)}, ValueError, "8 is out of range"),
        ({"frequencies": (0.5, 1, 2)}, ValueError, "a band is .*as a list"),
        ({"frequencies": (2, 1)}, ValueError, "no frequency lies in the band"),
        ({"frequencies": []}, ValueError, "shape"),
        ({"frequencies": "alpha"}, TypeError, "real numbers"),
        ({"fs": 0}, ValueError, "positive"),
        ({"threshold": "soft"}, ValueError, "one of"),
        ({"threshold": "hard", "window": 3}, ValueError, "at least 4"),
        ({"level": 0.5}, ValueError, "needs a threshold"),
        ({"threshold": "coherence", "level": 2}, ValueError, "between 0 and 1"),
        ({"threshold": "hard", "level": [1, 2]}, ValueError, "one number or 49"),
        ({"sample_dims": (0, 1)}, ValueError, "one time axis"),
        ({"memory": "1kB"}, ValueError, "name fewer frequencies"),
    ],
)
def test_bad_arguments_are_refused_before_any_read(arguments, error, message):
    x = Counted(gaussian((100, 2, 2)), 50)
    with pytest.raises(error, match=message):
        rp.spectral_density(x.lazy, **{"window": 5} | arguments)
    assert not x.most


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize(
    ("where", "value", "message"),
    [
        (np.s_[2100:2103, 1], np.nan, r"gaps.* 3 in .* \(2100, 1\).*interpolate"),
        (np.s_[5], np.nan, r"gaps.* \(5, 0\)"),
        (np.s_[1000:2000, 1], np.nan, r"gaps.* 1000 in whole chunks.* \(1,\)"),
        (np.s_[:], np.nan, "all values are missing"),
        (np.s_[7, 1], np.inf, r"infinite.* \(7, 1\)"),
        (np.s_[7, 1], 9.969209968386869e36, "fill value"),
        (np.s_[7, 1], 1e200, "too large"),
        (np.s_[:], 1e-200, "too small"),
    ],
)
def test_bad_values(where, value, message):
    x = gaussian((3000, 2))
    x[where] = value
    for array in (x, np.ma.masked_where(np.isnan(x), np.nan_to_num(x, posinf=np.inf))):
        with pytest.raises(ValueError, match=message):
            rp.spectral_density(da.from_array(array, (1000, 2)), 1.0, window=5)


def test_the_whole_grid_is_fetched_in_groups_of_channels(monkeypatch):
    x = gaussian((4096, 2, 128))
    x[:, 1, 100] = np.nan
    monkeypatch.setattr("daskrp.engine.plan.DEFAULT_MEMORY", 2 * x.nbytes)
    counted = Counted(x, (1024, 2, 8))
    computes = []
    with Callback(start=computes.append):
        f = rp.spectral_density(counted.lazy, window=1)
    assert counted.most == 1
    assert len(computes) >= 4
    np.testing.assert_allclose(f.power, abs(np.fft.rfft(x.reshape(4096, -1), axis=0)[1:-1]) ** 2 / 4096)
    x[7, 0, 99] = np.nan
    with pytest.raises(ValueError, match=r"index \(7, 0, 99\)"):
        rp.spectral_density(counted.lazy, window=1)
