"""The parts of `spectral_density`: Fourier coefficients, their smoothed periodogram, and its thresholds."""

from daskrp.spectral.result import SpectralResult

__all__ = ["SpectralResult"]
