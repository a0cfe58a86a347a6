"""Patterns with their scores, and the preprocessing that led to them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Axes, double, floating, inverse, other_axes, pick
from daskrp.engine.distributed import computed
from daskrp.engine.lazy import hold, rebuild
from daskrp.engine.source import Chunks, Source
from daskrp.labels import Labels, tables
from daskrp.labels.features import match, modes_last, with_samples
from daskrp.labels.variables import as_dataset, is_dataset
from daskrp.linalg.tall import Tall
from daskrp.operators.preprocessing import Preprocessing
from daskrp.operators.scores import Scores, finish_scores
from daskrp.results.base import Layout, Report, Result
from daskrp.storage import Packer, Unpacker


@dataclass(frozen=True)
class Field:
    """One variable, which is about mean + scores wᵀ / scale. `w` has NaN for the cells that were left out."""

    layout: Layout
    preprocessing: Preprocessing
    w: Tall

    @property
    def rows(self) -> Axes:
        return self.preprocessing.rows

    @property
    def columns(self) -> Axes:
        return self.preprocessing.columns

    @property
    def labels(self) -> Labels:
        return self.layout.labels

    @property
    def _grid(self) -> Chunks | None:
        return None if self.layout.chunks is None else pick(self.layout.chunks, self.columns)

    @property
    def _mean(self) -> Array:
        return np.where(self.preprocessing.kept, self.preprocessing.mean, np.nan)

    def components(self, name: Any) -> Any:
        chunks = None if self._grid is None else ((self.w.shape[-1],), *self._grid)
        return self.labels.attach(hold(np.moveaxis(self.w, -1, 0), chunks), ("mode", *self.columns), name)

    def mean(self, name: Any) -> Any:
        mean = self._mean.astype(self.w.dtype)
        return self.labels.attach(hold(mean, self._grid), self.columns, name, **self.labels.units)

    def score_terms(self, x: Any) -> tuple[Any, Labels, Axes, np.dtype[Any]]:
        """Return this variable's terms of the scores of new data, with its labels, sample axes and dtype."""
        view, rows, columns = match(x, self.labels, self.rows, self.columns, self.w.shape[:-1])
        source = Source.of(view.array, view.labels.names, gaps=True)
        dtype = np.result_type(floating(source.dtype), self.w.dtype)
        fitted = replace(self.preprocessing, rows=rows, columns=columns)
        return Scores(fitted, double(dtype)).of(source, self.w), view.labels, rows, dtype

    def rebuilt(self, scores: Any, modes: Array, samples: Labels) -> Any:
        """Return the variable for scores of shape (*samples, modes); lazy if they are."""
        labels, rows = with_samples(self.labels, self.rows, self.columns, samples, scores.ndim - 1)
        columns = other_axes(rows, len(rows + self.columns))
        fitted = replace(self.preprocessing, rows=rows, columns=columns)
        w, chunks = self.w[..., modes], None
        if hasattr(scores, "chunks"):
            grid = self._grid or tuple((length,) for length in w.shape[:-1])
            chunks = pick((*scores.chunks[:-1], *grid), inverse(rows + columns))
        cells = w if chunks else computed(w), fitted.mean, fitted.scale
        parts = [(scores, rows), *((array, columns) for array in cells)]
        dtype = np.result_type(scores.dtype, w.dtype)
        return labels.restore(rebuild(partial(_undone, fitted.without_arrays, dtype), parts, chunks, dtype))

    def pack(self, packer: Packer, layout: dict[str, Any], prefix: str) -> dict[str, Any]:
        dims, patterns = self.labels.stored_dims(self.columns), np.moveaxis(self.w, -1, 0)
        mean, scale = self._mean, self.preprocessing.scale
        of = "" if self.labels.name is None else f" of {self.labels.name}"
        return {
            "layout": layout,
            "rows": self.rows,
            "columns": self.columns,
            "table": tables.pack(self.labels.table_along(self.columns), packer),
            "components": packer.add(f"{prefix}components", ["mode", *dims], patterns, long_name=f"EOFs{of}"),
            "mean": packer.add(f"{prefix}mean", dims, mean, self.labels.units, long_name=f"mean{of}"),
            "scale": packer.add(f"{prefix}scale", dims, scale, long_name=f"factor on the anomalies{of}"),
        }

    @classmethod
    def unpack(cls, state: Mapping[str, Any], unpacker: Unpacker, standardize: bool, missing: str) -> "Field":
        layout = Layout.unpack(state["layout"], unpacker)
        layout = replace(layout, labels=replace(layout.labels, table=tables.unpack(state, unpacker)))
        mean, scale = unpacker.array(state["mean"]), unpacker.array(state["scale"])
        asked = Preprocessing(tuple(state["rows"]), tuple(state["columns"]), True, standardize, missing)
        kept = np.asarray(~np.isnan(mean))
        w = np.moveaxis(layout.factor(state["components"], unpacker), 0, -1)
        return cls(layout, replace(asked, kept=kept, mean=np.where(kept, mean, 0), scale=scale), w)


def _undone(fitted: Preprocessing, dtype: Any, scores: Array, w: Array, mean: Array, scale: Array) -> Array:
    return replace(fitted, mean=mean, scale=scale).undo(scores, w, dtype)


class Modes(Result):
    """Scores, values and, for each variable, patterns. The preprocessing is applied to new data too."""

    def __init__(
        self, scores: Tall, s: Array, fields: Sequence[Field], dataset: bool, report: Report
    ) -> None:
        super().__init__(fields[0].layout, report)
        self._scores, self._s, self._fields, self._dataset = scores, s, list(fields), dataset
        layout, rows = self._layout, fields[0].rows
        chunks = layout.chunks and (*pick(layout.chunks, rows), (len(s),))
        self.scores = layout.labels.attach(hold(scores, chunks), (*rows, "mode"), "scores", **self._units)
        self.components = self._each("components", Field.components)
        self.mean = self._each("mean", Field.mean)

    @property
    def rank(self) -> int:
        """How many components there are."""
        return len(self._s)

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
        cells = sum(int(field.preprocessing.kept.sum()) for field in self._fields)
        dtype = np.result_type(*(term[-1] for term in terms))
        names = labels.names and pick(labels.names, rows)
        scores = finish_scores(total, names, cells, self._fields[0].preprocessing.missing == "mean", dtype)
        return labels.attach(scores, (*rows, "mode"), "scores", **self._units)

    def inverse_transform(self, scores: Any) -> Any:
        """Return the data that `scores` stand for, with its mean and units; lazy if they are.

        Parameters
        ----------
        scores : array of shape (*samples, modes)
            Labelled scores may be any selection of the modes, and plain ones the first few.
        """
        array, samples, modes = modes_last(scores, self.rank)
        array = Source.of(array).array  # with its chunk sizes known
        arrays = [field.rebuilt(array, modes, samples) for field in self._fields]
        return as_dataset(arrays) if self._dataset else arrays[0]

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

    def _each(self, name: str, part: Any) -> Any:
        if not self._dataset:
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
