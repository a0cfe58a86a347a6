"""The result of `spectral_density`."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from daskrp._core import checks, display
from daskrp._core.arrays import Array, adjoint
from daskrp.labels.channels import Channels
from daskrp.labels.labels import squared
from daskrp.spectral.grid import Grid
from daskrp.spectral.matrices import Matrices
from daskrp.spectral.periodogram import Periodogram
from daskrp.spectral.thresholds import RULES
from daskrp.storage import Packer, Saveable, Unpacker
from daskrp.storage.tagged import tag, untag


@dataclass(frozen=True)
class Settings:
    """How an estimate came about."""

    threshold: str | None
    seed: int
    single: bool  # whether the series was in single precision
    slack: float | None  # from a decomposition: a bound on the norm of what it misses
    slack_is_estimate: bool


class SpectralResult(Saveable, display.Displayed):
    """The spectral density matrix of a series at some frequencies.

    It holds Fourier coefficients, and forms matrices when they are asked for. They are NumPy arrays, or for
    labelled input DataArrays with the axes "frequency", the channels' own, and that name with "_2" added.

    Attributes
    ----------
    frequencies : array
        In radians per step or, with `fs`, in hertz.
    level : array or None
        The level of the threshold at each frequency, as it was given or chosen.
    window, fs, threshold, seed
        The arguments that gave this result.
    """

    def __init__(
        self,
        periodogram: Periodogram,
        grid: Grid,
        frequencies: Array,
        level: Array | None,
        channels: Channels,
        settings: Settings,
    ) -> None:
        self._periodogram, self._grid, self._channels, self._settings = periodogram, grid, channels, settings
        self._matrices = Matrices(
            periodogram, RULES[settings.threshold or "hard"], grid.gain(frequencies), level
        )
        self.frequencies, self.window, self.fs = frequencies, grid.window, grid.fs
        self.threshold, self.level, self.seed = settings.threshold, level, settings.seed

    @property
    def channels(self) -> Any:
        """The names of the channels, or their numbers in a plain array, as a pandas Index."""
        return self._channels.names

    @cached_property
    def density(self) -> Any:
        """The Hermitian matrices f, of shape (frequency, channel, channel).

        The phase of f[r, s] is positive where r leads s. A result too large for memory is refused.
        """
        return self._label(self._expand("density"), "density", **self._units)

    @cached_property
    def coherence(self) -> Any:
        """|f_rs|² / (f_rr f_ss), between 0 and 1 and of the shape of `density`; 0 for a constant channel."""
        return self._label(self._expand("coherence"), "coherence")

    @cached_property
    def power(self) -> Any:
        """The diagonal of `density`, of shape (frequency, channel), found without the rest."""
        power = self._matrices.power()
        return self._label(power.astype(self._precision(power)), "power", **self._units)

    @cached_property
    def error_bound(self) -> Array | None:
        """At each frequency, the most that the decomposition has changed the unthresholded density.

        It bounds the Frobenius norm, and so each entry. It is None for a result from the series itself.
        """
        if self._settings.slack is None:
            return None
        # A window's coefficients D are off by some Δ with ‖Δ‖ ≤ slack, so DᴴD by 2 ‖D‖ ‖Δ‖ + ‖Δ‖².
        # Of a real residual, half lies at the negative frequencies.
        shift = self._settings.slack * np.sqrt(self._matrices.gain / (self.window * (1 + self._grid.real)))
        size = np.sqrt(np.nansum(replace(self._matrices, rule=RULES["hard"]).power(), axis=1))
        bound: Array = shift * (2 * size + shift)
        return bound

    @property
    def error_is_estimate(self) -> bool:
        """Whether `error_bound` rests on a sketch's estimated error, and may fail once in a thousand."""
        return self._settings.slack_is_estimate

    def nearest_psd(self) -> Any:
        """Return the positive semi-definite matrices nearest to `density` in the Frobenius norm.

        Thresholding can make eigenvalues negative. They are set to zero, which may fill in zero entries.
        """
        matrices = self._expand("density", spare=8)
        for matrix in matrices:
            present = np.ix_(*[~np.isnan(matrix.diagonal())] * 2)
            values, vectors = np.linalg.eigh(matrix[present].astype(complex))
            excess = vectors[:, values < 0] * values[values < 0] @ adjoint(vectors[:, values < 0])
            matrix[present] -= (excess + adjoint(excess)) / 2
        return self._label(matrices, "density", **self._units)

    def sel(self, frequencies: Any = None, channels: Any = None) -> "SpectralResult":
        """Return a part of the result, without forming any matrix. The levels stay as they are.

        Parameters
        ----------
        frequencies : number, list, or a band as (low, high) or slice(low, high)
            A number stands for the nearest of the result's frequencies. A band includes its ends.
        channels : name, list of names, slice of names, or boolean mask
            The channels of a plain array are named by their numbers.

        Returns
        -------
        SpectralResult
        """
        periodogram, names, at = self._periodogram, self._channels, np.arange(len(self.frequencies))
        if frequencies is not None:
            periodogram = periodogram.at(at := self._grid.find(self.frequencies, frequencies))
        if channels is not None:
            periodogram, names = periodogram.of(positions := names.find(channels)), names.take(positions)
        level = None if self.level is None else self.level[at]
        return SpectralResult(periodogram, self._grid, self.frequencies[at], level, names, self._settings)

    def edges(self, frequencies: Any = None, *, top: int | None = None) -> Any:
        """Return the pairs of channels that the threshold leaves, strongest first, as a pandas DataFrame.

        Parameters
        ----------
        frequencies : number, list, or a band as (low, high) or slice(low, high), optional
            As in `sel`; by default all. A pair is listed if it remains at any of them.
        top : int, optional
            List only so many.

        Returns
        -------
        DataFrame
            Each pair once, as `source` and `target` in the order of the channels; its mean `coherence`;
            its `phase`, positive if the source leads, at the `frequency` where the coherence is highest;
            and the `share` of the frequencies at which it remains.
        """
        top = None if top is None else checks.integer("top", top)
        part = self.sel(frequencies)
        return part._matrices.edges(part.frequencies, self.channels, top)

    def __repr__(self) -> str:
        threshold = f", threshold={self.threshold!r}" if self.threshold else ""
        held = checks.byte_size(self._periodogram.nbytes)
        return f"<SpectralResult {self._extent}, window={self.window}{threshold}, {held}>"

    def _card(self) -> display.Card:
        names = self.channels
        facts = {
            "channels": ", ".join(map(str, names[:6])) + ", …" * (len(names) > 6),
            "steps": self._grid.n,
            "window": self.window,
            "threshold": self.threshold,
            "level": None if self.level is None else f"{self.level.min():.3g} to {self.level.max():.3g}",
            "held": f"{checks.byte_size(self._periodogram.nbytes)} of Fourier coefficients",
        }
        return display.Card("Spectral density", self._extent, facts)

    @property
    def _extent(self) -> str:
        p, count = self._periodogram.channels, len(self.frequencies)
        low, high = self.frequencies.min(), self.frequencies.max()
        span = f"{low:.3g}" if count == 1 else f"{count} frequencies from {low:.3g} to {high:.3g}"
        return f"{p} channel{'s' * (p > 1)} at {span} {self._grid.unit}"

    def _expand(self, name: str, spare: int = 0) -> Array:
        """Form all matrices, if they fit beside `spare` more."""
        count, p = len(self.frequencies), self._periodogram.channels
        dtype = np.dtype(np.float32 if self._settings.single else float)
        checks.fits_machine(
            f"the {name} of {count} frequencies x {p} x {p} channels",
            (count + spare) * p**2 * dtype.itemsize * (2 if name == "density" else 1),
            "take a part with sel(frequencies, channels), or use power or edges, which need no matrix",
        )
        if name == "density":
            dtype = np.result_type(self.power.dtype, np.complex64)
        return self._matrices.expand(name, dtype)

    def _precision(self, power: Array) -> Any:
        """The square of a small or large float32 may have no float32."""
        fits = not np.any((power > 1e37) | ((power > 0) & (power < 1e-33)))
        return np.float32 if self._settings.single and fits else float

    @property
    def _units(self) -> dict[str, str]:
        return squared(self._channels.labels.units, "/Hz" if self.fs else "")

    def _label(self, array: Array, name: str, **attrs: Any) -> Any:
        return self._channels.attach(array, self.frequencies, self._grid.unit, name, **attrs)

    def _pack(self, packer: Packer) -> dict[str, Any]:
        source, state = self._periodogram, {"channels": self._channels.pack(packer)}
        arguments = {"window": self.window, "fs": self.fs, "threshold": self.threshold}
        packer.attrs |= {name: value for name, value in arguments.items() if value is not None}
        dim, along = self._channels.dim, ["frequency"]
        units, columns = {"units": self._grid.unit}, dim if source.loadings is None else "mode"
        state["frequency"] = packer.add("frequency", along, self.frequencies, units, long_name="frequency")
        for name, dims, array, long_name in (
            ("start", along, source.starts, "first Fourier bin of the window"),
            ("level", along, self.level, "level of the threshold"),
            ("coefficients", ["fourier_bin", columns], source.coefficients, "Fourier coefficients"),
            ("loadings", [dim, "mode"], source.loadings, "loadings of the channels on the modes"),
        ):
            if array is not None:
                state[name] = packer.add(name, dims, array, long_name=long_name)
        settings = {name: tag(value) for name, value in asdict(self._settings).items()}
        return state | {"grid": asdict(self._grid), "settings": settings}

    @classmethod
    def _unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> Self:
        def array(name: str) -> Any:
            return unpacker.array(state[name]) if name in state else None

        grid, channels = Grid(**state["grid"]), Channels.unpack(state["channels"], unpacker)
        settings = Settings(**{name: untag(value) for name, value in state["settings"].items()})
        periodogram = Periodogram(array("coefficients"), array("loadings"), array("start"), grid.window)
        return cls(periodogram, grid, array("frequency"), array("level"), channels, settings)
