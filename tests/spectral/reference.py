"""The estimators by their definitions, and processes whose density is known. Nothing here calls daskrp."""

import numpy as np

from tests.support import exact


def window_of(x, frequency, window):
    """Return the coefficients, window x channels, at the Fourier frequencies nearest to `frequency`."""
    x = exact(x).reshape(len(x), -1)
    n, centre = len(x), frequency * len(x) / (2 * np.pi)
    bins = np.arange(-n, n + 1) if x.dtype.kind == "c" else np.arange((n + 1) // 2)
    bins = bins[2 * bins % n != 0]
    nearest = bins[np.argsort(np.abs(bins - centre).round(6), kind="stable")[:window]]
    return np.fft.fft(x - x.mean(axis=0), axis=0)[nearest % n] / np.sqrt(n)


def periodogram(x, frequencies, window):
    return np.array([d.T @ d.conj() / window for d in (window_of(x, w, window) for w in frequencies)])


def coherence(density):
    power = density.diagonal(axis1=1, axis2=2).real
    return np.abs(density) ** 2 / (power[:, :, None] * power[:, None, :])


def var1(a, n, seed):
    """Return n steps of x[t] = a x[t - 1] + white noise."""
    x = np.random.default_rng(seed).standard_normal((n + 200, len(a)))
    for t in range(1, len(x)):
        x[t] += a @ x[t - 1]
    return x[200:]


def var1_density(a, frequencies):
    response = np.linalg.inv(np.eye(len(a)) - a * np.exp(-1j * np.asarray(frequencies))[:, None, None])
    return response @ response.conj().mT
