"""The result of a principal component analysis."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from daskrp._core import checks, display
from daskrp._core.arrays import Array, pick, squares_as
from daskrp._core.warn import AccuracyWarning, warn
from daskrp.labels.labels import squared
from daskrp.labels.variables import is_dataset
from daskrp.linalg.statistics.gaps import Ridge
from daskrp.linalg.tall import Tall
from daskrp.results.base import Report
from daskrp.results.design import FittedDesign
from daskrp.results.field import Field
from daskrp.results.gaps import GapFit, filled
from daskrp.results.modes import Modes
from daskrp.storage import Packer, Unpacker


class Fit(NamedTuple):
    """What a PCA remembers beside its arrays."""

    samples: int  # that are not missing
    total_variance: float
    standardize: bool
    missing: str
    dataset: bool

    @classmethod
    def of(cls, samples: int, squares: float, standardize: bool, missing: str, dataset: bool) -> "Fit":
        if samples < 2:
            raise ValueError(f"a variance takes at least 2 samples, and only {samples} has values; add more")
        return cls(samples, squares / (samples - 1), standardize, missing, dataset)


class PCAResult(Modes):
    """(x - mean - fit) × weights / standard deviation ≈ scores components.

    `error` is relative to the left side.

    Attributes
    ----------
    components : array of shape (rank, *features)
        The orthonormal patterns, or EOFs, with NaN in cells that were left out. In each, the largest entry
        is real and positive. They are of the same kind as x, and so a Dataset for a Dataset.
    scores : array of shape (*samples, rank)
        How much of each pattern a sample holds; NaN for a sample that is missing everywhere.
    mean : array of shape features
        The mean of x, in its own units. On a huge grid it stays on the workers, like `components`.
    explained_variance, explained_variance_ratio, singular_values : array of shape (rank,)
        The variance of each score, with n - 1 as the divisor; its share of `total_variance`; and its norm.
        They are always in memory.
    """

    _gaps: GapFit | None = None

    def __init__(
        self,
        scores: Tall,
        s: Array,
        fields: Sequence[Field],
        fit: Fit,
        report: Report,
        design: FittedDesign | None = None,
        gaps: GapFit | None = None,
    ) -> None:
        super().__init__(scores, s, fields, fit.dataset, report, design)
        self._fit, self._gaps = fit, gaps
        self.singular_values = self._per_mode(s, "singular_values", **self._units)
        self.explained_variance = self._per_mode(self._variance, "explained_variance", **self._squared_units)
        self.explained_variance_ratio = self._per_mode(self._ratio, "explained_variance_ratio")

    @property
    def n_samples(self) -> int:
        """How many samples are not missing everywhere."""
        return self._fit.samples

    @property
    def total_variance(self) -> float:
        """The sum of the variances of all cells, after weights and standardising."""
        return self._fit.total_variance

    @property
    def held_out_error(self) -> float | None:
        """With ``missing="fit"``, the error of filling values that were hidden, over that of mean and fit."""
        return self._gaps.error if self._gaps else None

    @property
    def held_out_rms(self) -> Any:
        """The RMS error of those fills in the units of x; for a Dataset, a dict by variable."""
        if not self._gaps:
            return None
        return dict(zip(self._names, self._gaps.rms, strict=True)) if self._dataset else self._gaps.rms[0]

    def fill(self, x: Any, *, covariates: Any = None) -> Any:
        """Return x with its gaps filled from the modes; lazy if x is. Its values stay exactly as they are.

        Cells that were left out, such as land, and samples that are missing everywhere stay NaN. A table
        comes back as an array, with the fitted columns in their order.

        Parameters
        ----------
        x, covariates
            As for `transform`, whose scores with ``missing="fit"`` are used, however the PCA was fitted.
        """
        scores, arrays = self.transform(x, covariates=covariates, missing="fit"), []
        for field, source, labels, fitted in self._found(x, False, covariates):
            own = scores.transpose(*pick(labels.dims, fitted.rows), "mode").data if labels.dims else scores
            arrays.append(labels.restore(filled(source, fitted, own, field.w)))
        return x.assign({each.name: each for each in arrays}) if is_dataset(x) else arrays[0]

    def north_errors(self, samples: Any = None) -> Any:
        """Return the sampling error λ √(2/n) of each explained variance λ (North et al., 1982).

        Modes whose errors overlap are not told apart by the data.

        Parameters
        ----------
        samples : float, or one for each mode, optional
            n. By default it is `n_samples`, which is right for independent samples; for a series with
            autocorrelation, give the lower effective number.
        """
        n = self.n_samples if samples is None else _effective(samples, self.rank)
        errors = self._variance * np.sqrt(2 / n).astype(self._variance.dtype)
        return self._per_mode(errors, "north_errors", **self._squared_units)

    def __repr__(self) -> str:
        held = "" if self.held_out_error is None else f", held_out_error={self.held_out_error:.3g}"
        return self._describe(f"rank={self.rank}, explained={float(self._ratio.sum()):.1%}{held}")

    def _card(self) -> display.Card:
        facts = {name: display.array(getattr(self, name)) for name in ("components", "scores", "mean")}
        facts |= {"explained variance": f"{float(self._ratio.sum()):.1%}"}
        facts |= {"removed": f"the mean, {self._design.design}"} if self._design else {}
        units = [field.labels.units.get("units", "") for field in self._fields]
        facts |= {"held-out error": self._gaps.describe(self._names, units)} if self._gaps else {}
        size = f"rank {self.rank}"
        subtitle, bars = size if self._fit.dataset else self._of(size), (100 * self._ratio).tolist()
        return display.Card("PCA", subtitle, facts | self._facts(), "% of the variance", bars)

    def _ridge(self, cells: int) -> Ridge:
        return self._gaps.ridge if self._gaps else super()._ridge(cells)

    @property
    def _names(self) -> list[Hashable]:
        return [field.labels.name for field in self._fields]

    @property
    def _variance(self) -> Array:
        variance: Array = np.square(self._s, dtype=float) / (self._fit.samples - 1)
        return squares_as(variance, self._s.dtype)

    @property
    def _ratio(self) -> Array:
        return np.asarray(self._variance.astype(float) / (self.total_variance or 1), self._s.dtype)

    @property
    def _mode_coords(self) -> dict[str, Array]:
        return {"explained_variance_ratio": self._ratio}

    @property
    def _squared_units(self) -> dict[str, Any]:
        return squared(self._units)

    def _per_mode(self, values: Array, name: str, **attrs: Any) -> Any:
        return self._layout.labels.attach(values, ("mode",), name, **attrs)

    def _pack(self, packer: Packer) -> dict[str, Any]:
        layouts = [field.layout.pack(packer) for field in self._fields]
        packer.add_modes("mode", self.rank)
        for name, values, units, long_name in (
            ("explained_variance", self._variance, self._squared_units, "explained variance"),
            ("explained_variance_ratio", self._ratio, {}, "fraction of the total variance"),
        ):
            packer.add(name, ["mode"], values, units, long_name=long_name)
        packer.attrs |= {name: value for name, value in self._fit._asdict().items() if name != "dataset"}
        dims = self._layout.labels.stored_dims((*self._fields[0].rows, "mode"))
        state = {
            "report": self._report.pack(packer),
            "fit": self._fit._asdict(),
            "scores": packer.add("scores", dims, self._scores, self._units, long_name="principal components"),
            "s": packer.add("singular_values", ["mode"], self._s, self._units, long_name="singular values"),
            "fields": [
                field.pack(packer, layout, f"{field.labels.name}_" if self._fit.dataset else "")
                for field, layout in zip(self._fields, layouts, strict=True)
            ],
        } | ({"design": self._design.pack(packer, dims[:-1])} if self._design else {})
        return state | ({"gaps": self._gaps.pack(packer)} if self._gaps else {})

    @classmethod
    def _unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> Self:
        fit = Fit(**state["fit"])
        fields = [Field.unpack(field, unpacker, fit.standardize, fit.missing) for field in state["fields"]]
        scores, s = fields[0].layout.factor(state["scores"], unpacker), unpacker.array(state["s"])
        design = FittedDesign.unpack(state["design"], unpacker) if "design" in state else None
        gaps = GapFit.unpack(state["gaps"], unpacker) if "gaps" in state else None
        return cls(scores, s, fields, fit, Report.unpack(state["report"]), design, gaps)


def _effective(samples: Any, rank: int) -> Array:
    """Return the user's effective number of samples for each mode. Labelled ones are matched by label."""
    if "mode" in getattr(samples, "indexes", ()):
        samples = samples.reindex(mode=range(rank))
    given = np.asarray(samples)
    if given.shape not in ((), (rank,)):
        raise ValueError(
            f"samples has shape {given.shape}; give one number, or one for each of the {rank} modes"
        )
    if given.dtype.kind not in "iuf":
        return np.asarray(checks.real("samples", samples))
    if not np.all(given > 0):
        raise ValueError(f"samples must be positive for every mode, not {given.tolist()}")
    return given


def warn_if_inflated(kept: float, error: float, total: float) -> None:
    """Warn if the variances of a PCA are more than there is, or twice too large as ⟨x, x̂⟩ / ‖x̂‖² shows."""
    if kept > 1.001 * total or (kept and (total * (1 - error**2) + kept) / (2 * kept) < 0.7):
        warn(
            "the spectrum is too flat for a linear sketch of this size, whose noise has made the explained "
            "variances too large; use a higher rank, more passes, or a sketch with method='rows'",
            AccuracyWarning,
        )
