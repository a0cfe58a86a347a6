"""The solution of a least-squares problem."""

from collections.abc import Mapping
from typing import Any, Self

from daskrp._core import display
from daskrp._core.arrays import Array
from daskrp.results.base import Layout, Report, Result
from daskrp.storage import Packer, Unpacker


class LstsqResult(Result):
    """The x for which a x is nearest to b. Its `error` is ‖a x - b‖ / ‖b‖, over all right-hand sides.

    Attributes
    ----------
    x : array of shape (*columns of a, *columns of b)
        The solution; always in memory, and labelled if a or b is.
    residual : array of shape (*columns of b), or a number
        ‖a x - b‖ for each right-hand side, not squared and without the ridge.
    rank : int
        How many columns of a are independent beyond rounding. A ridge makes them all so.
    """

    def __init__(self, x: Array, residual: Array, rank: int, layout: Layout, report: Report) -> None:
        super().__init__(layout, report)
        self._x, self._residual, self.rank = x, residual, rank
        self._axes = range(x.ndim - residual.ndim, x.ndim)  # of the right-hand sides
        self.x = layout.labels.attach(x[()], range(x.ndim), "x")
        self.residual = layout.labels.attach(residual[()], self._axes, "residual")

    def _pack(self, packer: Packer) -> dict[str, Any]:
        state, dims = self._pack_frame(packer), self._layout.labels.stored_dims
        return state | {
            "rank": self.rank,
            "x": packer.add("x", dims(range(self._x.ndim)), self._x, long_name="least-squares solution"),
            "residual": packer.add("residual", dims(self._axes), self._residual, long_name="residual norm"),
        }

    @classmethod
    def _unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> Self:
        layout, report = Layout.unpack(state["layout"], unpacker), Report.unpack(state["report"])
        return cls(
            unpacker.array(state["x"]), unpacker.array(state["residual"]), state["rank"], layout, report
        )

    def __repr__(self) -> str:
        return self._describe(f"rank={self.rank}")

    def _card(self) -> display.Card:
        facts = {"x": display.array(self.x)} | self._facts() | {"seed": None}
        subtitle = f"rank {self.rank} of {self._x.size // self._residual.size}"
        return display.Card("Least squares", subtitle, facts, "residual", self._residual.ravel().tolist())
