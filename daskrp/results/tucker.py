"""The result of a Tucker decomposition."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np

from daskrp._core import display
from daskrp._core.arrays import Array, floating
from daskrp.engine.lazy import rebuild
from daskrp.linalg import tall
from daskrp.linalg.tucker.tensor import expand
from daskrp.results.base import Layout, Report, Result
from daskrp.storage import Packer, Unpacker


class TuckerResult(Result):
    """x ≈ core ×₁ factors[0] … ×_N factors[-1]. It unpacks as ``core, factors``.

    Attributes
    ----------
    core : array of shape `ranks`
        In memory. If x has labels, its dimension "time" gives the core the dimension "time_mode".
    factors : list of arrays of shape (x.shape[n], ranks[n])
        In memory, with orthonormal columns, most important first. In each column, the largest entry is
        real and positive.
    """

    def __init__(self, core: Array, factors: Sequence[Array], layout: Layout, report: Report) -> None:
        super().__init__(layout, report)
        self._core, self._factors = core, list(factors)
        labels, modes = layout.labels, mode_names(layout.labels.names or ("",) * core.ndim)
        self.core = labels.attach(core, modes, "core", **labels.units)
        self.factors = [
            labels.attach(factor, (n, mode), mode.removesuffix("mode") + "factor")
            for n, (factor, mode) in enumerate(zip(factors, modes, strict=True))
        ]

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape of the core."""
        return self._core.shape

    @property
    def compression(self) -> float:
        """How many times fewer numbers the core and the factors hold than x."""
        return math.prod(map(len, self._factors)) / (self._core.size + sum(f.size for f in self._factors))

    def reconstruct(self) -> Any:
        """Return the approximation with the shape, labels and chunks of x; lazy if x was."""
        parts = [(self._core, ()), *((factor, (n,)) for n, factor in enumerate(self._factors))]
        return self._layout.labels.restore(rebuild(_product, parts, self._layout.chunks, self._core.dtype))

    def _pack(self, packer: Packer) -> dict[str, Any]:
        state, labels = self._pack_frame(packer), self._layout.labels
        dims = labels.stored_dims(range(self._core.ndim))
        modes = mode_names(list(map(str, dims)))
        for mode, rank in zip(modes, self.ranks, strict=True):
            packer.add_modes(mode, rank)
        factors = [
            packer.add(f"{dim}_factor", (dim, mode), factor, long_name=f"Tucker factor along {dim}")
            for dim, mode, factor in zip(dims, modes, self._factors, strict=True)
        ]
        core = packer.add("core", modes, self._core, labels.units, long_name="Tucker core")
        return state | {"core": core, "factors": factors}

    @classmethod
    def _unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> Self:
        core, *factors = map(unpacker.array, (state["core"], *state["factors"]))
        return cls(core, factors, Layout.unpack(state["layout"], unpacker), Report.unpack(state["report"]))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.core, self.factors))

    def __repr__(self) -> str:
        return self._describe(f"ranks={self.ranks}, compression={self.compression:.3g}")

    def _card(self) -> display.Card:
        arrays = {"core": self.core} | {f"factors[{n}]": factor for n, factor in enumerate(self.factors)}
        facts = {name: display.array(x) for name, x in arrays.items()}
        facts |= {"compression": f"{self.compression:,.1f} times"} | self._facts()
        return display.Card("Tucker", self._of(f"ranks {self.ranks}"), facts)


def mode_names(dims: Sequence[str]) -> list[str]:
    """Return the names of the core's dimensions."""
    return [f"{dim}_mode" for dim in dims]


def _product(core: Array, *factors: Array) -> Array:
    return expand(core, factors)


def round_off(core: Array, factors: Sequence[Array], dtype: Any) -> tuple[Array, list[Array]]:
    """Fix the signs of the factors, and round all to the precision of data of `dtype`."""
    rounded, turns = [], np.ones(())
    for factor in factors:
        turn = tall.phases(factor.astype(floating(dtype)))
        turns = np.multiply.outer(turns, turn.conj())
        rounded.append(tall.scale(factor, turn, floating(dtype)))
        tall.settle_peaks(rounded[-1])
    return (core * turns).astype(floating(dtype), copy=False), rounded
