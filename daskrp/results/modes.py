"""Patterns with their scores, and the preprocessing that led to them."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, double, floating, pick
from daskrp.engine.distributed import computed
from daskrp.engine.lazy import hold
from daskrp.engine.source import Source
from daskrp.labels import Labels
from daskrp.labels.features import modes_last
from daskrp.labels.labels import Dims
from daskrp.labels.regressors.covariates import samples_of
from daskrp.labels.samples import on_samples
from daskrp.labels.variables import as_dataset, is_dataset
from daskrp.linalg.statistics.gaps import Ridge
from daskrp.linalg.statistics.regression import Regressors
from daskrp.linalg.tall import Tall
from daskrp.operators.modes.scores import Scores, finish_scores
from daskrp.operators.preprocessing import Preprocessing
from daskrp.results.base import Report, Result
from daskrp.results.design import FittedDesign
from daskrp.results.field import Field, FitAt, by_blocks, less_expected
from daskrp.results.regression import Kind, maps_of


class Modes(Result):
    """Scores, values and, for each variable, patterns. The preprocessing is applied to new data too."""

    def __init__(
        self,
        scores: Tall,
        s: Array,
        fields: Sequence[Field],
        dataset: bool,
        report: Report,
        design: FittedDesign | None = None,
    ) -> None:
        super().__init__(fields[0].layout, report)
        self._scores, self._s, self._fields, self._dataset = scores, s, list(fields), dataset
        self._design = design
        layout, rows = self._layout, fields[0].rows
        chunks = layout.chunks and (*pick(layout.chunks, rows), (len(s),))
        self.scores = layout.labels.attach(hold(scores, chunks), (*rows, "mode"), "scores", **self._units)
        self.components = self._each("components", Field.components)
        self.mean = self._each("mean", Field.mean)

    @property
    def rank(self) -> int:
        """How many components there are."""
        return len(self._s)

    def transform(
        self, new: Any, anomalies: bool = False, *, covariates: Any = None, missing: str | None = None
    ) -> Any:
        """Return the scores of new data on the same grid, with its own samples; lazy if it is.

        Parameters
        ----------
        new : array, or a Dataset with the fitted variables
            It is centred and scaled as the fitted data was, and loses the fit at its own dates.
            A table's columns are matched by name.
            A sample that is missing everywhere gets NaN.
        anomalies : bool
            Whether the mean and the fit are already removed, as from a forecast of anomalies.
        covariates : optional
            Those of the new samples, as for `pca`. They are not needed for labelled samples that were
            fitted, or if they are coordinates or in an AnnData's `obs`.
        missing : {"mask", "mean", "fit"}, optional
            Other gaps in cells that the PCA uses are refused, or count as the mean, or the scores are fitted
            to the rest of the sample. By default it is as the PCA was fitted, where "drop" refuses too.
        """
        missing = self._fields[0].preprocessing.missing if missing is None else missing
        missing, terms = checks.choice("missing", missing, ("mask", "drop", "mean", "fit")), []
        for field, source, labels, fitted in self._found(
            new, checks.flag("anomalies", anomalies), covariates
        ):
            dtype = np.result_type(floating(source.dtype), field.w.dtype)
            term = Scores(fitted, double(dtype), grams=missing == "fit").of(source, field.w)
            terms.append((term, labels, fitted.rows, dtype))
        total, labels, rows, _ = terms[0]
        dims = labels.dims and pick(labels.dims, rows)
        for other, theirs, their_rows, _ in terms[1:]:
            their_dims = pick(theirs.dims or (), their_rows)
            if set(their_dims) != set(dims or ()):
                raise ValueError(f"the variables have different samples, along {dims} and {their_dims}")
            total = total + other.transpose([*map(their_dims.index, dims or ()), len(rows)])
        labels.reserve("mode", rows)
        cells = sum(int(field.preprocessing.kept.sum()) for field in self._fields)
        dtype = np.result_type(*(term[-1] for term in terms))
        names = labels.names and pick(labels.names, rows)
        fills = self._ridge(cells) if missing == "fit" else missing == "mean"
        scores = finish_scores(total, names, cells, fills, dtype)
        return labels.attach(scores, (*rows, "mode"), "scores", **self._units)

    def inverse_transform(self, scores: Any, anomalies: bool = False, *, covariates: Any = None) -> Any:
        """Return the data that `scores` stand for, with its mean, fit and units; lazy if they are.

        Parameters
        ----------
        scores : array of shape (*samples, modes)
            Labelled scores may be any selection of the modes, and plain ones the first few.
        anomalies : bool
            Whether to leave the mean and the fit out.
        covariates : optional
            As for `transform`.
        """
        array, samples, modes = modes_last(scores, self.rank)
        array = Source.of(array).array  # with its chunk sizes known
        if self._design and scores is self.scores and covariates is None and not anomalies:
            z: Regressors | None = self._design.regressors
        else:
            fit = self._fit_at(checks.flag("anomalies", anomalies), covariates, scores)
            z = fit(samples, array.shape, tuple(range(array.ndim - 1)))
        arrays = [field.rebuilt(array, modes, samples, z, anomalies) for field in self._fields]
        return as_dataset(arrays) if self._dataset else arrays[0]

    def anomalies(self, x: Any, *, covariates: Any = None) -> Any:
        """Return x less the mean and the fit, in its own units and without weights; lazy if x is.

        Parameters
        ----------
        x, covariates
            As for `transform`. Gaps stay NaN, and so do the cells that were left out.
        """
        arrays = []
        for _, source, labels, fitted in self._found(x, False, covariates):
            axes, dtype = (
                tuple(range(len(source.shape))),
                floating(np.result_type(source.dtype, self._scores.dtype)),
            )
            if not source.lazy:
                checks.fits_machine("the anomalies", 24 * math.prod(source.shape), "pass a Dask array")
            whole = source.array if source.lazy else source.array[(slice(None),) * len(axes)]
            chunks = source.chunks if source.lazy else None
            values = by_blocks(less_expected, fitted, [(whole, axes)], chunks, dtype, "anomalies")
            arrays.append(labels.attach(values, axes, labels.name, **labels.units))
        return as_dataset(arrays) if self._dataset else arrays[0]

    def regression(self, field: Any, *, sample_dims: Dims = None) -> Any:
        """Return how much each cell of a field changes per standard deviation of each score, in its units.

        The result has shape (modes, *cells), and takes one read. Each mode is a simple regression, after
        the mean and the terms of the fit are removed from the field. A cell with gaps uses the samples
        that it has; one with too few, such as land, gets NaN.

        Parameters
        ----------
        field : array, series or Dataset
            The fitted data, or any other on the same samples, with any grid. Labelled samples are matched
            by label. It may have more of them; if it lacks some, you get a warning.
        sample_dims : name, number or a sequence of them, optional
            The field's sample axes, if they are named or placed otherwise than the fitted data's.
        """
        return self._maps(field, sample_dims)["regression"]

    def correlation(self, field: Any, *, sample_dims: Dims = None) -> Any:
        """Return the correlation of each cell of a field with each score; NaN for a constant cell.

        Parameters
        ----------
        field, sample_dims
            As for `regression`, which also says what is removed first.
        """
        return self._maps(field, sample_dims)["correlation"]

    def reconstruct(self) -> Any:
        """Return the approximation of x with its shape, labels and chunks; lazy if x was."""
        return self.inverse_transform(self.scores)

    @property
    def _units(self) -> dict[str, Any]:
        first, *others = (field.labels.units for field in self._fields)
        return (
            first
            if not self._fields[0].preprocessing.standardize and all(other == first for other in others)
            else {}
        )

    @property
    def _mode_coords(self) -> dict[str, Array]:
        """What maps say of each mode."""
        return {}

    def _maps(self, field: Any, sample_dims: Dims) -> dict[Kind, Any]:
        scores, first = computed(self._scores), self._fields[0]
        ndim, present = len(first.rows + first.columns), ~np.isnan(scores[..., 0])
        variables = on_samples(field, sample_dims, first.labels, first.rows, ndim, present)
        z = self._design.regressors if self._design else None
        return maps_of(variables, is_dataset(field), scores, z, self._mode_coords)

    def _ridge(self, cells: int) -> Ridge:
        """Return that for the scores of a sample with gaps. The patterns must be orthonormal."""
        return Ridge.guessed(self._s, self.error, min(cells, math.prod(self._scores.shape[:-1])))

    def _found(
        self, x: Any, anomalies: bool, covariates: Any
    ) -> Iterator[tuple[Field, Source, Labels, Preprocessing]]:
        for field in self._fields:
            yield (
                field,
                *field.find(self._variable(x, field), self._fit_at(anomalies, covariates, x), anomalies),
            )

    def _fit_at(self, anomalies: bool, covariates: Any, x: Any) -> FitAt:
        design = None if anomalies else self._design
        if covariates is not None and not (design and design.design.covariates):
            raise ValueError(
                "covariates have no use here: none were fitted, or anomalies=True; leave them out"
            )
        if not design:
            return lambda *_: None
        shape, rows = self._scores.shape[:-1], self._fields[0].rows
        fitted = samples_of(self._layout.labels, dict(zip(rows, shape, strict=True)), rows)
        return lambda *samples: design.at(samples_of(*samples), covariates, fitted, x)

    def _each(self, name: str, part: Any) -> Any:
        if not self._dataset:
            return part(self._fields[0], name)
        return as_dataset(part(field, field.labels.name) for field in self._fields)

    def _variable(self, x: Any, field: Field) -> Any:
        name = field.labels.name
        if is_dataset(x) and name in x.data_vars:
            if not x[name].ndim:
                raise ValueError(f"{name!r} is a single number; keep the sample axis, as in x.isel(time=[0])")
            return x[name]
        if is_dataset(x) or len(self._fields) > 1:
            names = [each.labels.name for each in self._fields]
            found = list(x.data_vars) if is_dataset(x) else type(x).__name__
            raise ValueError(f"the PCA needs a Dataset with the variables {names}, and got {found}")
        return x
