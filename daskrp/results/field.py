"""One variable's share of a PCA."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Axes, floating, inverse, other_axes, pick
from daskrp.engine.distributed import computed
from daskrp.engine.lazy import hold, rebuild
from daskrp.engine.source import Chunks, Source
from daskrp.engine.statistics import Cells
from daskrp.labels import Labels, matching, tables
from daskrp.linalg.tall import Tall
from daskrp.operators import masked
from daskrp.results.base import Layout
from daskrp.storage import Packer, Unpacker


@dataclass(frozen=True)
class Field:
    """The variable is about mean + scores wᵀ / scale. `w` has NaN for the cells that were left out."""

    layout: Layout
    rows: Axes
    columns: Axes
    cells: Cells
    w: Tall

    @property
    def labels(self) -> Labels:
        return self.layout.labels

    @property
    def _grid(self) -> Chunks | None:
        return None if self.layout.chunks is None else pick(self.layout.chunks, self.columns)

    def components(self, name: Any) -> Any:
        chunks = None if self._grid is None else ((self.w.shape[-1],), *self._grid)
        return self.labels.attach(hold(np.moveaxis(self.w, -1, 0), chunks), ("mode", *self.columns), name)

    def mean(self, name: Any) -> Any:
        mean = np.where(self.cells.kept, self.cells.mean, np.nan).astype(self.w.dtype)
        return self.labels.attach(hold(mean, self._grid), self.columns, name, **self.labels.units)

    def score_terms(self, x: Any) -> tuple[Any, Labels, Axes, np.dtype[Any]]:
        """Return this variable's terms of the scores of new data, with its labels, sample axes and dtype."""
        view, rows, columns = matching.match(x, self.labels, self.rows, self.columns, self.cells.kept.shape)
        source = Source.of(view.array, view.labels.names, gaps=True)
        dtype = np.result_type(floating(source.dtype), self.w.dtype)
        return masked.score_terms(source, rows, columns, self.cells, self.w, dtype), view.labels, rows, dtype

    def rebuilt(self, scores: Any, modes: Array, samples: Labels) -> Any:
        """Return the variable for scores of shape (*samples, modes); lazy if they are."""
        labels, rows = matching.with_samples(self.labels, self.rows, self.columns, samples, scores.ndim - 1)
        columns = other_axes(rows, len(rows + self.columns))
        order = inverse(rows + columns)
        w, chunks = self.w[..., modes], None
        if hasattr(scores, "chunks"):
            grid = self._grid or tuple((length,) for length in w.shape[:-1])
            chunks = pick((*scores.chunks[:-1], *grid), order)
        parts = [
            (scores, rows),
            (w if chunks else computed(w), columns),
            (self.cells.mean, columns),
            (self.cells.scale, columns),
        ]
        dtype = np.result_type(scores.dtype, w.dtype)
        return labels.restore(rebuild(partial(_restored, order, dtype), parts, chunks, dtype))

    def pack(self, packer: Packer, layout: dict[str, Any], prefix: str) -> dict[str, Any]:
        dims, (mean, scale, kept) = self.labels.stored_dims(self.columns), self.cells
        patterns, mean = np.moveaxis(self.w, -1, 0), np.where(kept, mean, np.nan)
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
    def unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> "Field":
        layout = Layout.unpack(state["layout"], unpacker)
        layout = replace(layout, labels=replace(layout.labels, table=tables.unpack(state, unpacker)))
        mean, scale = unpacker.array(state["mean"]), unpacker.array(state["scale"])
        cells = Cells(np.where(np.isnan(mean), 0, mean), scale, np.asarray(~np.isnan(mean)))
        w = np.moveaxis(layout.factor(state["components"], unpacker), 0, -1)
        return cls(layout, tuple(state["rows"]), tuple(state["columns"]), cells, w)


def _restored(order: Axes, dtype: Any, scores: Array, w: Array, mean: Array, scale: Array) -> Array:
    """A cell of scale 0 is constant or has no weight, and comes back as its mean."""
    patterns = w * np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)[..., None]
    values = np.tensordot(scores.astype(dtype, copy=False), patterns.astype(dtype), (-1, -1))
    values += mean
    return values.transpose(order)
