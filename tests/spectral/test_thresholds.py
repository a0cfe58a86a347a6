"""The three thresholds, their levels, and the edges that they leave."""

import numpy as np
import pytest

import daskrp as rp
from tests.spectral.reference import coherence, periodogram, var1, var1_density, window_of
from tests.support import gaussian

THRESHOLDS = ["hard", "adaptive", "coherence"]
BLOCK = np.array([[0.5, 0.9, 0], [0, 0.5, 0.9], [0, 0, 0.5]])
SOME = np.linspace(0.1, 3, 8)


@pytest.mark.parametrize("seed", range(4))
def test_var1_against_its_closed_form(seed):
    a = np.kron(np.eye(16), BLOCK)
    x, truth = var1(a, 2048, seed), var1_density(a, SOME)

    def errors(threshold):
        """Return the relative squared error of all frequencies together, and its mean over them."""
        f = rp.spectral_density(x, SOME, window=65, threshold=threshold).density
        assert np.array_equal(f, f.conj().mT)
        missed, whole = (np.sum(np.abs(each) ** 2, axis=(1, 2)) for each in (f - truth, truth))
        return np.array([missed.sum() / whole.sum(), np.mean(missed / whole)])

    plain = errors(None)
    assert np.all(plain < 0.6)
    for threshold in THRESHOLDS:
        assert np.all(errors(threshold) < plain / 2), threshold


@pytest.mark.parametrize("threshold", THRESHOLDS)
@pytest.mark.parametrize(("p", "window"), [(48, 65), (48, 9), (4, 33), (200, 17)])
def test_independent_channels_give_almost_no_edges(threshold, p, window):
    wanted = SOME[:2] if p > 100 else SOME
    f = rp.spectral_density(var1(0.5 * np.eye(p), 2048, p), wanted, window=window, threshold=threshold)
    assert len(f.edges()) <= 2


@pytest.mark.parametrize("threshold", THRESHOLDS)
def test_the_level_follows_the_data_at_each_frequency(threshold):
    x, n = gaussian((4096, 30)), 4096
    rhythm = np.fft.irfft(np.fft.rfft(gaussian(n, 1)) * (np.abs(np.arange(n // 2 + 1) - n / 8) < 60))
    f = rp.spectral_density(x + 0.8 * rhythm[:, None], [np.pi / 4, 2], window=65, threshold=threshold)
    assert len(f.edges(np.pi / 4)) > 0.95 * 435  # weak, but too many to be noise
    assert len(f.edges(2)) <= 1


def test_given_levels():
    x = var1(np.kron(np.eye(2), BLOCK), 500, 0)
    plain, diagonal = periodogram(x, SOME, 21), np.eye(6, dtype=bool)
    for threshold, level, size in (("hard", 0.7, np.abs(plain)), ("coherence", 0.2, coherence(plain))):
        f = rp.spectral_density(x, SOME, window=21, threshold=threshold, level=level)
        np.testing.assert_allclose(f.density, np.where((size >= level) | diagonal, plain, 0))
        assert f.level.tolist() == [level] * len(SOME)
    f = rp.spectral_density(x, SOME / (2 * np.pi) * 50, window=21, threshold="hard", level=0.7 / 25, fs=50)
    np.testing.assert_allclose(25 * f.density, np.where((np.abs(plain) >= 0.7) | diagonal, plain, 0))


@pytest.mark.parametrize("wanted", [SOME, None])
def test_adaptive_is_the_modified_periodogram_cut_at_its_standard_errors(wanted):
    x = var1(np.kron(np.eye(2), BLOCK), 200, 0)
    f = rp.spectral_density(x, wanted, window=21, threshold="adaptive", level=1.5)
    for frequency, found in zip(f.frequencies[::7], f.density[::7], strict=True):
        d = window_of(x, frequency, 21)
        terms = 2 * d[:, :, None] * d.real[:, None, :]
        terms = (terms + terms.conj().mT) / 2
        real, imaginary = (
            part.mean(0)
            * ((abs(part.mean(0)) >= 1.5 * part.std(0, ddof=1) / 21**0.5) | np.eye(6, dtype=bool))
            for part in (terms.real, terms.imag)
        )
        np.testing.assert_allclose(found, real + 1j * imaginary, atol=1e-12)
    assert 0 <= f.coherence.min() <= f.coherence.max() <= 1


@pytest.mark.parametrize("threshold", THRESHOLDS)
def test_a_chosen_level_is_seeded_and_can_be_given(threshold):
    x = var1(np.kron(np.eye(8), BLOCK), 1000, 0)
    options = {"window": 33, "threshold": threshold, "fs": 2 * np.pi}
    f = rp.spectral_density(x, SOME, seed=None, **options)
    assert np.array_equal(rp.spectral_density(x, SOME, seed=f.seed, **options).level, f.level)
    assert np.array_equal(rp.spectral_density(x, SOME, level=f.level, **options).density, f.density)


def test_the_ceiling_is_passed_by_noise_once_in_a_hundred():
    x, window = gaussian((11 * 2 * 4000 + 1, 2)), 11
    apart = 2 * np.pi / len(x) * (6 + window * np.arange(4000))
    ceiling = rp.spectral_density(x, apart[:10], window=window, threshold="coherence").level.max()
    passed = rp.spectral_density(x, apart, window=window).coherence[:, 0, 1] >= ceiling
    assert 20 < passed.sum() < 65  # 40 ± 6


def test_channels_of_very_different_scales():
    x, scales = var1(np.kron(np.eye(4), BLOCK), 1000, 0), np.logspace(-13, 9, 12)
    for threshold in ("adaptive", "coherence"):
        plain, scaled = (
            rp.spectral_density(y, SOME, window=33, threshold=threshold) for y in (x, x * scales)
        )
        np.testing.assert_allclose(scaled.coherence, plain.coherence, atol=1e-12)
    with pytest.warns(UserWarning, match="hides the edges of the weak"):
        rp.spectral_density(x * scales, SOME, window=33, threshold="hard")


def test_nearest_psd():
    x = gaussian((400, 1)) + gaussian((400, 8), 1)
    f = rp.spectral_density(x, SOME, window=9, threshold="coherence", level=0.3)
    values, vectors = np.linalg.eigh(f.density)
    assert values.min() < -0.1
    nearest = f.nearest_psd()
    np.testing.assert_allclose(nearest, vectors * values.clip(0)[:, None] @ vectors.conj().mT, atol=1e-12)
    assert np.array_equal(nearest, nearest.conj().mT)
    assert np.array_equal(np.linalg.eigh(f.density)[0], values)


def test_edges_at_a_frequency_and_over_a_band():
    f = rp.spectral_density(var1(np.kron(np.eye(3), BLOCK), 600, 0), window=21, threshold="coherence")
    for wanted, at in (
        (1.0, [np.abs(f.frequencies - 1).argmin()]),
        ((0.5, 2), np.flatnonzero((f.frequencies >= 0.5) & (f.frequencies <= 2))),
        (slice(f.frequencies[-3], None), [-3, -2, -1]),
    ):
        edges, chosen = f.edges(wanted), f.coherence[at]
        r, s = edges["source"], edges["target"]
        assert len(edges) == np.count_nonzero(np.triu(chosen.sum(0), 1)) > 0
        assert (r < s).all()
        assert edges["coherence"].is_monotonic_decreasing
        np.testing.assert_allclose(edges["coherence"], chosen.mean(0)[r, s])
        np.testing.assert_allclose(edges["share"], (chosen > 0).mean(0)[r, s])
        peaks = np.searchsorted(f.frequencies, edges["frequency"])
        np.testing.assert_allclose(f.coherence[peaks, r, s], chosen.max(0)[r, s])
        np.testing.assert_allclose(edges["phase"], np.angle(f.density[peaks, r, s]))


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ({"frequencies": 1.5}, "no window around the frequency 1.5"),
        ({"frequencies": (1.2, 1.4)}, "no frequency lies in the band"),
        ({"frequencies": (1, 2, 3)}, "as a list"),
        ({"channels": [0, 3]}, "unknown channel.* 0, 1, 2"),
        ({"channels": []}, "no channel"),
    ],
)
def test_bad_selections(selection, message):
    with pytest.raises(ValueError, match=message):
        rp.spectral_density(gaussian((500, 3)), [1, 2], window=9).sel(**selection)
