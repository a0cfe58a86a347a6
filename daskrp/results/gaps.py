"""Filling gaps from the modes, and what a result remembers of having been fitted to data with gaps."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, floating, squared_norm
from daskrp._core.warn import AccuracyWarning, warn
from daskrp.engine.lazy import read_after
from daskrp.engine.read.values import Place, as_block
from daskrp.engine.samplewise import ROW_BLOCK_BYTES
from daskrp.engine.source import Source
from daskrp.linalg.accuracy import relative
from daskrp.linalg.sparse import dense
from daskrp.linalg.statistics.gaps import Ridge
from daskrp.linalg.tall import Tall
from daskrp.operators.preprocessing import Preprocessing
from daskrp.results.field import by_blocks
from daskrp.storage import Packer, Unpacker


class GapFit(NamedTuple):
    """The ridge that gave the scores, and the errors on the values held out, if any were."""

    ridge: Ridge
    error: float | None
    rms: list[float | None]  # for each variable, in its units

    @classmethod
    def of(cls, ridge: Ridge, parts: Sequence[tuple[Preprocessing, Array]]) -> "GapFit":
        """Take each variable's preprocessing, and its cells' sums of 1, squared values and squared errors."""
        used = [(each.scale[each.scale > 0], *sums[each.scale > 0].T) for each, sums in parts]
        squares, errors = (sum(float(each[i].sum()) for each in used) for i in (2, 3))
        rms = [
            math.sqrt(squared_norm(np.sqrt(missed) / scale) / count.sum()) if count.any() else None
            for scale, count, _, missed in used
        ]
        error = relative(errors, squares) if squares else None
        if error and error > 1:
            warn(
                f"the modes fill gaps no better than the mean: their error on values held out is {error:.3g} "
                'times its. Try a lower rank, or missing="mean"',
                AccuracyWarning,
            )
        return cls(ridge, error, rms)

    def describe(self, names: Sequence[Hashable], units: Sequence[str]) -> str:
        if self.error is None:
            return "no values were held out"
        each = (
            f"{rms:.3g} {unit}".strip() + f" in {name}" * (len(names) > 1)
            for rms, name, unit in zip(self.rms, names, units, strict=True)
            if rms is not None
        )
        return f"{self.error:.3g} relative, RMS {', '.join(each)}"

    def pack(self, packer: Packer) -> dict[str, Any]:
        packer.format = 2
        packer.attrs |= {} if self.error is None else {"held_out_error": self.error}
        values, long_name = np.column_stack(self.ridge), "ridge for samples with gaps, then its centre"
        stored = packer.add("ridge", ["mode", "ridge_column"], values, long_name=long_name)
        return {"ridge": stored, "error": self.error, "rms": self.rms}

    @classmethod
    def unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> "GapFit":
        values = unpacker.array(state["ridge"])
        return cls(Ridge(values[:, :-1], values[:, -1]), state["error"], list(state["rms"]))


def filled(source: Source, fitted: Preprocessing, scores: Any, w: Tall) -> Any:
    """Return an array with the reconstruction from `scores` in its gaps; lazy if it is."""
    axes, dtype = tuple(range(len(source.shape))), floating(source.dtype)
    dtype = np.result_type(dtype, np.complex64) if scores.dtype.kind == "c" else dtype
    if not source.lazy:
        checks.fits_machine("the filled array", 24 * math.prod(source.shape), "pass a Dask array")
        whole, scores, w = source.array[(slice(None),) * len(axes)], np.asarray(scores), np.asarray(w)
    elif source.bytes_of(source.least_tile(fitted.columns)) > max(
        ROW_BLOCK_BYTES, source.bytes_of(source.grain)
    ):
        whole = read_after(
            source.array, scores
        )  # or all chunks of a sample would wait in memory for its scores
    else:
        whole = source.array
    parts = [(whole, axes), (scores, fitted.rows), (w, fitted.columns)]
    return by_blocks(_fill, fitted, parts, source.chunks if source.lazy else None, dtype, "fill")


def _fill(fitted: Preprocessing, chunk: Any, scores: Array, w: Array, dtype: Any) -> Array:
    block = dense(as_block(chunk, chunk.shape, chunk.dtype, Place((0,) * chunk.ndim), gaps=True))
    return np.where(np.isnan(block), fitted.undo(scores, w, dtype), block).astype(dtype, copy=False)
