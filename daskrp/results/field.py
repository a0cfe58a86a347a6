"""One variable of a result with modes: its patterns, its preprocessing, and the way back to its values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from daskrp._core.arrays import Array, Axes, inverse, other_axes, pick
from daskrp.engine.distributed import computed
from daskrp.engine.lazy import hold, rebuild
from daskrp.engine.read.values import Place, as_block
from daskrp.engine.source import Chunks, Source
from daskrp.labels import Labels, tables
from daskrp.labels.features import match, with_samples
from daskrp.linalg.sparse import dense
from daskrp.linalg.statistics.regression import Regressors
from daskrp.linalg.tall import Tall
from daskrp.operators.preprocessing import Preprocessing
from daskrp.results.base import Layout
from daskrp.storage import Packer, Unpacker

# From an array's labels, shape and sample axes to any regressors of its samples.
FitAt: TypeAlias = Callable[[Labels, tuple[int, ...], Axes], Regressors | None]


@dataclass(frozen=True)
class Field:
    """One variable, about mean + fit + scores wᵀ / scale. `w` has NaN for the cells that were left out."""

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

    def find(self, x: Any, fit: FitAt, anomalies: bool) -> tuple[Source, Labels, Preprocessing]:
        """Return this variable in new data, its labels, and the preprocessing for its axes and samples."""
        view, rows, columns = match(x, self.labels, self.rows, self.columns, self.w.shape[:-1])
        source = Source.of(view.array, view.labels.names, gaps=True)
        return (
            source,
            view.labels,
            self._along(rows, columns, fit(view.labels, source.shape, rows), anomalies),
        )

    def rebuilt(
        self, scores: Any, modes: Array, samples: Labels, z: Regressors | None, anomalies: bool
    ) -> Any:
        """Return the variable for scores of shape (*samples, modes); lazy if they are."""
        labels, rows = with_samples(self.labels, self.rows, self.columns, samples, scores.ndim - 1)
        columns = other_axes(rows, len(rows + self.columns))
        fitted, w, chunks = self._along(rows, columns, z, anomalies), self.w[..., modes], None
        if hasattr(scores, "chunks"):
            grid = self._grid or tuple((length,) for length in w.shape[:-1])
            chunks = pick((*scores.chunks[:-1], *grid), inverse(rows + columns))
        parts, dtype = (
            [(scores, rows), (w if chunks else computed(w), columns)],
            np.result_type(scores.dtype, w.dtype),
        )
        return labels.restore(by_blocks(Preprocessing.undo, fitted, parts, chunks, dtype))

    def _along(self, rows: Axes, columns: Axes, z: Regressors | None, anomalies: bool) -> Preprocessing:
        fitted = replace(self.preprocessing, rows=rows, columns=columns, regressors=z)
        return replace(fitted, mean=np.zeros_like(fitted.mean), coefficients=None) if anomalies else fitted

    def pack(self, packer: Packer, layout: dict[str, Any], prefix: str) -> dict[str, Any]:
        dims, patterns = self.labels.stored_dims(self.columns), np.moveaxis(self.w, -1, 0)
        mean, scale = self._mean, self.preprocessing.scale
        of = "" if self.labels.name is None else f" of {self.labels.name}"
        stored = {
            "layout": layout,
            "rows": self.rows,
            "columns": self.columns,
            "table": tables.pack(self.labels.table_along(self.columns), packer),
            "components": packer.add(f"{prefix}components", ["mode", *dims], patterns, long_name=f"EOFs{of}"),
            "mean": packer.add(f"{prefix}mean", dims, mean, self.labels.units, long_name=f"mean{of}"),
            "scale": packer.add(f"{prefix}scale", dims, scale, long_name=f"factor on the anomalies{of}"),
        }
        if (fit := self.preprocessing.coefficients) is not None:
            fit, long_name = np.moveaxis(fit, -1, 0), f"fitted coefficients{of}, about the mean"
            stored["fit"] = packer.add(
                f"{prefix}fit", ["term", *dims], fit, self.labels.units, long_name=long_name
            )
        return stored

    @classmethod
    def unpack(cls, state: Mapping[str, Any], unpacker: Unpacker, standardize: bool, missing: str) -> "Field":
        layout = Layout.unpack(state["layout"], unpacker)
        layout = replace(layout, labels=replace(layout.labels, table=tables.unpack(state, unpacker)))
        mean, scale = unpacker.array(state["mean"]), unpacker.array(state["scale"])
        asked = Preprocessing(tuple(state["rows"]), tuple(state["columns"]), True, standardize, missing)
        if "fit" in state:
            asked = replace(asked, coefficients=np.moveaxis(layout.factor(state["fit"], unpacker), 0, -1))
        kept = np.asarray(~np.isnan(mean))
        w = np.moveaxis(layout.factor(state["components"], unpacker), 0, -1)
        return cls(layout, replace(asked, kept=kept, mean=np.where(kept, mean, 0), scale=scale), w)


def by_blocks(
    function: Callable[..., Array],
    fitted: Preprocessing,
    parts: Sequence[tuple[Any, Axes]],
    chunks: Chunks | None,
    dtype: Any,
    label: str = "reconstruct",
) -> Any:
    """Return function(fitted, *parts, dtype); with `chunks`, lazily and block by block."""
    own = {
        name: (array if chunks else computed(array), fitted.columns) for name, array in fitted.arrays.items()
    }
    own |= {"z": (fitted.regressors.values, fitted.rows)} if fitted.regressors else {}
    call = partial(_with_arrays, function, fitted.without_arrays, tuple(own), dtype)
    return rebuild(call, [*own.values(), *parts], chunks, dtype, label)


def _with_arrays(
    function: Any, fitted: Preprocessing, names: tuple[str, ...], dtype: Any, *parts: Array
) -> Any:
    return function(fitted.with_arrays(**dict(zip(names, parts, strict=False))), *parts[len(names) :], dtype)


def less_expected(fitted: Preprocessing, chunk: Any, dtype: Any) -> Array:
    order = fitted.rows + fitted.columns
    block = dense(as_block(chunk, chunk.shape, chunk.dtype, Place((0,) * len(order)), gaps=True))
    values = (block.transpose(order) - fitted.expected()).astype(dtype, copy=False)
    return np.where(fitted.kept, values, np.nan).transpose(inverse(order))
