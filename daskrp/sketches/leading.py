"""The incremental SVD that a sketch of whole rows keeps beside its random sums.

Its U and Bᴴ = Aᴴ U are a pair like the sums Y and W = Aᴴ Y, and the result is the projection of A on both.
U is the better basis, but can drop for good a direction that is weak in every block, which Y finds. The pair
holds if U is zero in some rows, so rows that were only summed, as in a file of release 0.1, need no care.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, adjoint, spans
from daskrp.linalg.accuracy import Goal
from daskrp.linalg.solvers.incremental import IncrementalSVD, Truncation
from daskrp.linalg.sparse import Block, SparseBlock, dense
from daskrp.storage import Packer, Unpacker

_SPARSEST = 0.02  # a block that stores less is only summed, since its zeros would take most of the time


def leading_rows(width: int, a: Block, start: int, dtype: Any) -> IncrementalSVD | None:
    """Return the incremental SVD of the rows `a` at `start`, for sums of `width` columns."""
    if isinstance(a, SparseBlock) and a.matrix.nnz + a.shape[1] < _SPARSEST * a.size:
        return None
    # Rows wait in the stack, so they are copied: a simulation writes its next step to the same array.
    pieces = ((np.array(dense(a[(span,)]), dtype), start + span.start) for span in spans(a.shape[0], width))
    each = (IncrementalSVD.of(rows, (at,), rows.shape[:1], dtype, _truncation(width)) for rows, at in pieces)
    return reduce(IncrementalSVD.merge, each)


def _truncation(width: int) -> Truncation:
    return Truncation(Goal(width // 2, None, np.dtype(float)), int, width // 2, width // 2, with_left=True)


class Leading:
    """An incremental SVD that grows in place. The record of U is kept in lists, so no merge copies it."""

    def __init__(self) -> None:
        self._stack: IncrementalSVD | None = None
        self._places: list[tuple[slice, ...]] = []
        self._steps: list[Any] = []

    @property
    def svd(self) -> IncrementalSVD | None:
        return self._stack and replace(self._stack, places=tuple(self._places), steps=tuple(self._steps))

    @property
    def nbytes(self) -> int:
        return svd.nbytes if (svd := self.svd) else 0

    def add(self, new: IncrementalSVD | None, factor: complex = 1) -> None:
        """Take a multiple of other rows."""
        if new is None:
            return
        if factor != 1:
            stack, dtype = tuple(factor * rows for rows in new.stack), np.result_type(new.dtype, factor)
            new = replace(new, stack=stack, dtype=dtype, s=None)
        both = self._stack.merge(new) if self._stack else new
        self._stack = replace(both, places=(), steps=())
        self._steps += both.steps
        for (span,) in both.places:
            joins = self._places and self._places[-1][0].stop == span.start
            self._places.append((slice(self._places.pop()[0].start if joins else span.start, span.stop),))

    def factors(self) -> tuple[Array, Array, Array] | None:
        """Return the numbers of the rows that have come, those rows of U, and B."""
        if (svd := self.svd) is None:
            return None
        numbers = np.concatenate([np.arange(span.start, span.stop) for (span,) in self._places])
        svd = replace(svd.truncated(), places=((slice(0, len(numbers)),),))
        return numbers, svd.left(np.ones(len(numbers), bool)), svd.stack[0]

    def beside(self, y: Array, w: Array) -> tuple[Array, Array]:
        """Return Y and W = Aᴴ Y with more columns."""
        if (factors := self.factors()) is None:
            return y, w
        numbers, u, b = factors
        # The first column of U may be constant, and centring would leave only its rounding errors.
        turn = np.linalg.qr(np.random.default_rng(0).standard_normal((len(b), len(b)))).Q
        left, right = np.zeros((len(y), len(b)), u.dtype), adjoint(b) @ turn
        left[numbers] = u @ turn
        return np.hstack([y, left]), np.concatenate([w, right.reshape(*w.shape[:-1], -1)], axis=-1)

    def pack(self, packer: Packer) -> dict[str, Any] | None:
        if (factors := self.factors()) is None:
            return None
        _, u, b = factors
        dims = [f"leading_{name}" for name in ("row", "mode", "cell")]
        return {
            "rows": [(span.start, span.stop) for (span,) in self._places],
            "u": packer.add("leading_u", dims[:2], u, long_name="left vectors of the incremental SVD"),
            "b": packer.add("leading_b", dims[1:], b, long_name="the rows' projections on those vectors"),
        }

    def unpack(self, state: Mapping[str, Any], unpacker: Unpacker, width: int) -> None:
        u, b = unpacker.array(state["u"]), unpacker.array(state["b"])
        places = tuple((slice(*span),) for span in state["rows"])
        self.add(IncrementalSVD(_truncation(width), b.dtype, (b,), places=places, steps=(len(u), u)))
