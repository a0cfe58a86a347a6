"""The spectral density and coherence of many channels.

The estimate is Daniell's smoothed periodogram. Its thresholds are those of Yiming Sun (2019).
"""

from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import floating, other_axes
from daskrp.engine.plan import Budget
from daskrp.engine.source import Source
from daskrp.labels import steps, times
from daskrp.labels.channels import Channels, series_view
from daskrp.labels.labels import Dims
from daskrp.results import PCAResult, SVDResult
from daskrp.sketches.matrix_sketch import MatrixSketch
from daskrp.spectral import levels, transform
from daskrp.spectral.factors import Factors
from daskrp.spectral.grid import Grid
from daskrp.spectral.periodogram import Periodogram
from daskrp.spectral.result import Settings, SpectralResult
from daskrp.storage import Saveable


def spectral_density(
    x: Any,
    frequencies: Any = None,
    *,
    window: int,
    threshold: str | None = None,
    fs: float | None = None,
    level: Any = None,
    sample_dims: Dims = None,
    seed: int | None = 0,
    memory: int | str | None = None,
) -> SpectralResult:
    """Estimate the spectral density matrix of a series with many channels, in one pass.

    The density is f(ω) = Σ Γ(ℓ) exp(-iωℓ), where Γ(ℓ) is the covariance of x[t + ℓ] with x[t]. Its estimate
    is the mean of d dᴴ over the `window` Fourier frequencies nearest to ω, apart from 0 and π, where d is
    the centred series' Fourier coefficient over √n.

    Parameters
    ----------
    x : array, pandas DataFrame, SVDResult, PCAResult or MatrixSketch
        The series in even time steps, chunked in any way, or a decomposition or sketch of it. All other
        axes are channels. A channel with no values at all is NaN in the result; other gaps are refused.
    frequencies : number, list, or a band as (low, high) or slice(low, high), optional
        From 0 to π radians per step or, with `fs`, to fs/2 hertz; for a complex series also negative.
        By default, all Fourier frequencies but 0 and π. A band gives those within it, its ends included;
        a tuple is always a band, so give single frequencies as a list.
    window : int
        How many Fourier frequencies are averaged. More gives less noise, and less resolution.
    threshold : {None, "hard", "adaptive", "coherence"}
        Sets entries off the diagonal to zero: those of small magnitude, real and imaginary parts that are
        small beside their standard errors, or entries of low coherence.
    fs : float, optional
        The sampling rate. The density is then per hertz, scaled as by `scipy.signal.csd`.
    level : number, or one for each frequency, optional
        What is small: a magnitude in the density's units, a number of standard errors, or a coherence.
        By default it is chosen from the data, by splitting each window's frequencies in two.
    sample_dims : name or number, optional
        The time axis. By default it is the dimension "time", or one with dates, or else the first.
    seed : int or None
        Fixes the splits that choose the level. None draws a seed, which the result records.
    memory : int or str, optional
        The bytes that one task, or the client, may use in the pass, such as "500MB". The default is 1 GiB.

    Returns
    -------
    SpectralResult
        It has `density` and `coherence`, of shape (frequency, channel, channel), and `edges()`.

    Examples
    --------
    >>> import numpy as np, daskrp as rp
    >>> x = np.random.default_rng(0).standard_normal((4000, 5))
    >>> x[1:, 3] += 2 * x[:-1, 0]  # channel 3 follows channel 0 by one step
    >>> f = rp.spectral_density(x, [0.5, 1.0], window=201, threshold="coherence")
    >>> f.density.shape
    (2, 5, 5)
    >>> f.edges(0.5).round(1)
       source  target  coherence  phase  frequency  share
    0       0       3        0.8    0.5        0.5    1.0
    """
    seed, budget = checks.seed(seed), Budget.of(memory)
    x = x.pca() if isinstance(x, MatrixSketch) else x  # not its SVD, where a large mean would take a rank
    if isinstance(x, SVDResult | PCAResult):
        if sample_dims is not None:
            raise ValueError("the samples of a decomposition or sketch are its times; leave sample_dims out")
        factors = Factors.of(x)
        source, axis = Source.of(factors.series), 0
        labels, time, shape = factors.labels, factors.time, factors.shape
        times.refuse_other_samples(labels, time)
    elif isinstance(x, Saveable):
        raise TypeError(f"expected a series, its SVD or PCA, or a MatrixSketch, not a {type(x).__name__}")
    else:
        factors, view = None, series_view(x)
        time = axis = times.time_axis(view.labels, view.ndim, sample_dims)
        source = Source.of(view.array, view.labels.names, gaps=True)
        labels, shape = view.labels, source.shape

    grid = Grid.of(shape[time], window, fs, source.dtype)
    given, frequencies = frequencies is not None, grid.frequencies(frequencies)
    level = levels.checked(threshold, level, grid.window, len(frequencies))
    steps.refuse_uneven(labels, time)
    steps.warn_of_rate(labels, time, grid.fs, given)
    channels = Channels.of(labels, other_axes((time,), len(shape)), shape)

    bins, starts = grid.windows(frequencies)
    dtype = np.result_type(floating(source.dtype), np.complex64)
    # The factors' coefficients may cancel in a channel, so they are not rounded.
    d = transform.coefficients(source, axis, bins, complex if factors else dtype, budget)
    periodogram = Periodogram(d, factors.loadings(d) if factors else None, starts, grid.window)
    if factors:
        factors.warn_of_truncation(periodogram, frequencies)
    if threshold and level is None:
        level = levels.choose(periodogram, threshold, grid.gain(frequencies), seed)

    slack, estimated = (factors.slack, x.error_is_estimate) if factors else (None, False)
    settings = Settings(threshold, seed, dtype == np.complex64, slack, estimated)
    return SpectralResult(periodogram, grid, frequencies, level, channels, settings)
