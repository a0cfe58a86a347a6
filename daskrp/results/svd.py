"""The result of a truncated SVD."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, Self

import numpy as np

from daskrp._core import display
from daskrp._core.arrays import Array, Axes, inverse, pick
from daskrp.engine.lazy import hold, rebuild
from daskrp.linalg.tall import Tall
from daskrp.results.base import Layout, Report, Result
from daskrp.storage import Packer, Unpacker


class SVDResult(Result):
    """x ≈ u diag(s) vt. It unpacks as ``u, s, vt``.

    Attributes
    ----------
    u : array of shape (*samples, rank)
        Orthonormal left singular vectors, of the same kind as x.
    s : array of shape (rank,)
        Singular values, largest first; always in memory.
    vt : array of shape (rank, *features)
        Orthonormal right singular vectors, conjugated. In each, the largest entry is real and positive.
    """

    def __init__(
        self, u: Tall, s: Array, w: Tall, rows: Axes, columns: Axes, layout: Layout, report: Report
    ) -> None:
        super().__init__(layout, report)
        self._u, self._s, self._w, self._rows, self._columns = u, s, w, rows, columns
        labels, chunks, mode = layout.labels, layout.chunks, ((len(s),),)
        vt = np.moveaxis(w, -1, 0)
        self.u = labels.attach(hold(u, chunks and pick(chunks, rows) + mode), (*rows, "mode"), "u")
        self.s = labels.attach(s, ("mode",), "s", **labels.units)
        self.vt = labels.attach(hold(vt, chunks and mode + pick(chunks, columns)), ("mode", *columns), "vt")

    @property
    def rank(self) -> int:
        """How many singular triplets there are."""
        return len(self._s)

    @property
    def compression(self) -> float:
        """How many times fewer numbers the factors hold than x."""
        m, n = (int(factor.size) // self.rank for factor in (self._u, self._w))
        return m * n / (self.rank * (m + n + 1))

    def reconstruct(self) -> Any:
        """Return u diag(s) vt with the shape, labels and chunks of x; lazy if x was."""
        parts = [(self._u, self._rows), (self._s, ()), (self._w, self._columns)]
        order = inverse(self._rows + self._columns)
        return self._layout.labels.restore(
            rebuild(partial(_product, order), parts, self._layout.chunks, self._u.dtype)
        )

    def _pack(self, packer: Packer) -> dict[str, Any]:
        state, labels = self._pack_frame(packer), self._layout.labels
        packer.add_modes("mode", self.rank)
        rows, columns = labels.stored_dims(self._rows), labels.stored_dims(self._columns)
        vt = np.moveaxis(self._w, -1, 0)
        return state | {
            "rows": self._rows,
            "columns": self._columns,
            "u": packer.add("u", [*rows, "mode"], self._u, long_name="left singular vectors"),
            "s": packer.add("s", ["mode"], self._s, labels.units, long_name="singular values"),
            "vt": packer.add("vt", ["mode", *columns], vt, long_name="right singular vectors"),
        }

    @classmethod
    def _unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> Self:
        layout, report = Layout.unpack(state["layout"], unpacker), Report.unpack(state["report"])
        u, s, vt = (layout.factor(state[name], unpacker) for name in ("u", "s", "vt"))
        return cls(
            u, s, np.moveaxis(vt, 0, -1), tuple(state["rows"]), tuple(state["columns"]), layout, report
        )

    def __iter__(self) -> Iterator[Any]:
        return iter((self.u, self.s, self.vt))

    def __repr__(self) -> str:
        return self._describe(f"rank={self.rank}")

    def _card(self) -> display.Card:
        facts = {name: display.array(getattr(self, name)) for name in ("u", "s", "vt")}
        facts |= {"compression": f"{self.compression:,.1f} times"} | self._facts()
        bars = self._s.tolist()
        return display.Card("SVD", self._of(f"rank {self.rank}"), facts, "s", bars, logarithmic=True)


def _product(order: Axes, u: Array, s: Array, w: Array) -> Array:
    return np.tensordot(u * s, w, (-1, -1)).transpose(order)
