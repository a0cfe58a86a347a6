"""The result of a principal component analysis."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from daskrp._core import checks, display
from daskrp._core.arrays import Array, pick, squares_as
from daskrp.engine.lazy import hold
from daskrp.engine.source import Source
from daskrp.labels import matching
from daskrp.labels.labels import squared
from daskrp.labels.variables import as_dataset, is_dataset
from daskrp.linalg.tall import Tall
from daskrp.operators import masked
from daskrp.results.base import Report, Result
from daskrp.results.field import Field
from daskrp.storage import Packer, Unpacker


class Fit(NamedTuple):
    """What a PCA remembers beside its arrays."""

    samples: int  # that are not missing
    total_variance: float
    standardize: bool
    missing: str
    dataset: bool

    @classmethod
    def of(cls, samples: int, energy: float, standardize: bool, missing: str, dataset: bool) -> "Fit":
        if samples < 2:
            raise ValueError(f"a variance takes at least 2 samples, and only {samples} has values; add more")
        return cls(samples, energy / (samples - 1), standardize, missing, dataset)


class PCAResult(Result):
    """(x - mean) × weights / standard deviation ≈ scores components. `error` is relative to the left side.

    Attributes
    ----------
    components : array of shape (rank, *features)
        The orthonormal patterns, or EOFs, with NaN in cells that were left out. In each, the largest entry
        is real and positive. They are of the same kind as x, and so a Dataset for a Dataset.
    scores : array of shape (*samples, rank)
        How much of each pattern a sample holds; NaN for a sample that is missing everywhere.
    mean : array of shape features
        The mean of x, in its own units.
    explained_variance, explained_variance_ratio, singular_values : array of shape (rank,)
        The variance of each score, with n - 1 as the divisor; its share of `total_variance`; and its norm.
        They are always in memory.
    """

    def __init__(self, scores: Tall, s: Array, fields: Sequence[Field], fit: Fit, report: Report) -> None:
        super().__init__(fields[0].layout, report)
        self._scores, self._s, self._fields, self._fit = scores, s, list(fields), fit
        layout, rows = self._layout, fields[0].rows
        chunks = layout.chunks and (*pick(layout.chunks, rows), (len(s),))
        self.scores = layout.labels.attach(hold(scores, chunks), (*rows, "mode"), "scores", **self._units)
        self.components = self._each("components", Field.components)
        self.mean = self._each("mean", Field.mean)
        self.singular_values = self._per_mode(s, "singular_values", **self._units)
        self.explained_variance = self._per_mode(self._variance, "explained_variance", **self._squared_units)
        self.explained_variance_ratio = self._per_mode(self._ratio, "explained_variance_ratio")

    @property
    def rank(self) -> int:
        """How many components there are."""
        return len(self._s)

    @property
    def n_samples(self) -> int:
        """How many samples are not missing everywhere."""
        return self._fit.samples

    @property
    def total_variance(self) -> float:
        """The sum of the variances of all cells, after weights and standardising."""
        return self._fit.total_variance

    def north_errors(self, samples: float | None = None) -> Any:
        """Return the sampling error λ √(2/n) of each explained variance λ (North et al., 1982).

        Modes whose errors overlap are not told apart by the data.

        Parameters
        ----------
        samples : float, optional
            n. By default it is `n_samples`, which is right for independent samples; for a series with
            autocorrelation, give the lower effective number.
        """
        if samples is not None and not checks.real("samples", samples) > 0:
            raise ValueError(f"samples must be positive, not {samples}")
        errors = self._variance * math.sqrt(2 / (samples or self.n_samples))
        return self._per_mode(errors, "north_errors", **self._squared_units)

    def transform(self, new: Any) -> Any:
        """Return the scores of new data on the same grid, with its own samples; lazy if it is.

        Parameters
        ----------
        new : array, or a Dataset with the fitted variables
            It is centred and scaled as the fitted data was. A table's columns are matched by name.
            A sample that is missing everywhere gets NaN.
            Other gaps in cells that the PCA uses are refused, unless it was fitted with ``missing="mean"``.
        """
        terms = [field.score_terms(self._variable(new, field)) for field in self._fields]
        total, labels, rows, _ = terms[0]
        dims = labels.dims and pick(labels.dims, rows)
        for other, theirs, their_rows, _ in terms[1:]:
            their_dims = pick(theirs.dims or (), their_rows)
            if set(their_dims) != set(dims or ()):
                raise ValueError(f"the variables have different samples, along {dims} and {their_dims}")
            total = total + other.transpose([*map(their_dims.index, dims or ()), len(rows)])
        labels.reserve("mode", rows)
        cells = sum(int(field.cells.kept.sum()) for field in self._fields)
        dtype = np.result_type(*(term[-1] for term in terms))
        names = labels.names and pick(labels.names, rows)
        scores = masked.finish_scores(total, names, cells, self._fit.missing == "mean", dtype)
        return labels.attach(scores, (*rows, "mode"), "scores", **self._units)

    def inverse_transform(self, scores: Any) -> Any:
        """Return the data that `scores` stand for, with its mean and units; lazy if they are.

        Parameters
        ----------
        scores : array of shape (*samples, modes)
            Labelled scores may be any selection of the modes, and plain ones the first few.
        """
        array, samples, modes = matching.modes_last(scores, self.rank)
        array = Source.of(array).array  # with its chunk sizes known
        arrays = [field.rebuilt(array, modes, samples) for field in self._fields]
        return as_dataset(arrays) if self._fit.dataset else arrays[0]

    def reconstruct(self) -> Any:
        """Return the approximation of x with its shape, labels and chunks; lazy if x was."""
        return self.inverse_transform(self.scores)

    def __repr__(self) -> str:
        return self._describe(f"rank={self.rank}, explained={float(self._ratio.sum()):.1%}")

    def _card(self) -> display.Card:
        facts = {name: display.array(getattr(self, name)) for name in ("components", "scores", "mean")}
        facts |= {"explained variance": f"{float(self._ratio.sum()):.1%}"}
        size = f"rank {self.rank}"
        subtitle, bars = size if self._fit.dataset else self._of(size), (100 * self._ratio).tolist()
        return display.Card("PCA", subtitle, facts | self._facts(), "% of the variance", bars)

    @property
    def _variance(self) -> Array:
        variance: Array = np.square(self._s, dtype=float) / (self._fit.samples - 1)
        return squares_as(variance, self._s.dtype)

    @property
    def _ratio(self) -> Array:
        return np.asarray(self._variance.astype(float) / (self.total_variance or 1), self._s.dtype)

    @property
    def _units(self) -> dict[str, Any]:
        first, *others = (field.labels.units for field in self._fields)
        return first if not self._fit.standardize and all(other == first for other in others) else {}

    @property
    def _squared_units(self) -> dict[str, Any]:
        return squared(self._units)

    def _per_mode(self, values: Array, name: str, **attrs: Any) -> Any:
        return self._layout.labels.attach(values, ("mode",), name, **attrs)

    def _each(self, name: str, part: Any) -> Any:
        if not self._fit.dataset:
            return part(self._fields[0], name)
        return as_dataset(part(field, field.labels.name) for field in self._fields)

    def _variable(self, x: Any, field: Field) -> Any:
        name = field.labels.name
        if is_dataset(x) and name in x.data_vars:
            return x[name]
        if is_dataset(x) or len(self._fields) > 1:
            names = [each.labels.name for each in self._fields]
            found = list(x.data_vars) if is_dataset(x) else type(x).__name__
            raise ValueError(f"the PCA needs a Dataset with the variables {names}, and got {found}")
        return x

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
        return {
            "report": self._report.pack(packer),
            "fit": self._fit._asdict(),
            "scores": packer.add("scores", dims, self._scores, self._units, long_name="principal components"),
            "s": packer.add("singular_values", ["mode"], self._s, self._units, long_name="singular values"),
            "fields": [
                field.pack(packer, layout, f"{field.labels.name}_" if self._fit.dataset else "")
                for field, layout in zip(self._fields, layouts, strict=True)
            ],
        }

    @classmethod
    def _unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> Self:
        fields = [Field.unpack(field, unpacker) for field in state["fields"]]
        scores, s = fields[0].layout.factor(state["scores"], unpacker), unpacker.array(state["s"])
        return cls(scores, s, fields, Fit(**state["fit"]), Report.unpack(state["report"]))
