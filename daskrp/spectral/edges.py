"""The pairs of channels that a threshold leaves, found without holding a whole matrix."""

from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array
from daskrp.spectral.matrices import Matrices

_EDGE = np.dtype(
    [
        ("source", int),
        ("target", int),
        *((name, float) for name in ("coherence", "phase", "frequency", "share")),
    ]
)


def table(matrices: Matrices, frequencies: Array, names: Any, top: int | None) -> Any:
    """Return a DataFrame of the edges at any of the matrices' frequencies, strongest first."""
    import pandas as pd  # workers import this package too, and have no use for it

    def check(edges: int) -> None:  # sorting and naming take a few copies
        remedy = "give top=, a higher level, or fewer channels"
        checks.fits_machine(f"a table of {edges:,} edges", 4 * _EDGE.itemsize * edges, remedy)

    if matrices.level is None and top is None:
        check(len(names) * (len(names) - 1) // 2)
    found, count = [], 0
    for rows, columns in matrices.blocks():
        found.append(_in_block(matrices, frequencies, rows, columns))
        if top is None:
            check(count := count + len(found[-1]))
        else:
            found = [_strongest(np.concatenate(found), top)]
    edges = pd.DataFrame(_strongest(np.concatenate(found), top))
    names = names.to_flat_index().infer_objects()
    return edges.assign(source=names[edges["source"]], target=names[edges["target"]])


def _in_block(matrices: Matrices, frequencies: Array, rows: slice, columns: slice) -> Array:
    edges = np.zeros((rows.stop - rows.start, columns.stop - columns.start), _EDGE)
    edges["source"], edges["target"] = np.ogrid[rows, columns]
    peak = np.zeros(edges.shape)
    for piece in matrices.pieces(rows, columns):
        coherence = piece.coherence
        edges["coherence"] += coherence.sum(axis=0)
        edges["share"] += np.count_nonzero(coherence, axis=0)
        r, s = np.nonzero(coherence.max(axis=0) > peak)
        best = coherence[:, r, s].argmax(axis=0)
        peak[r, s] = coherence[best, r, s]
        edges["phase"][r, s] = np.angle(piece.density[best, r, s])
        edges["frequency"][r, s] = frequencies[piece.frequencies[best]]
    edges["coherence"] /= len(frequencies)
    edges["share"] /= len(frequencies)
    kept: Array = edges[(peak > 0) & (edges["source"] < edges["target"])]
    return kept


def _strongest(edges: Array, top: int | None) -> Array:
    if top is not None and len(edges) > top:
        edges = edges[edges["coherence"] >= np.partition(edges["coherence"], -top)[-top]]
    return edges[np.lexsort((edges["target"], edges["source"], -edges["coherence"]))[:top]]
