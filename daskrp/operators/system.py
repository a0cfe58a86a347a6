"""The two sides of A x = B, read together a row block at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, Axes, Offset, as_matrix, floating, pick
from daskrp.engine.distributed import computed
from daskrp.engine.passes import Passes
from daskrp.engine.read.joining import join
from daskrp.engine.read.values import Place, advice_on_gaps, as_block, refuse_bad_values
from daskrp.engine.reduction import Operand, Output
from daskrp.engine.source import Samples, Source
from daskrp.linalg import least_squares
from daskrp.linalg.formats import to_sparse
from daskrp.linalg.least_squares import Sums
from daskrp.linalg.sparse import Block
from daskrp.operators import precision
from daskrp.operators.array import ChunkedArray

_GAPS = "Leave those rows out of both a and b (dropna), or fill them first"


class System:
    """A has `n` columns and B has `p`. A pass reads `samples`: A with B as an operand, or else [A B].

    A lazy B is joined to A, since it may be as large, or be cut from the same chunks.
    """

    def __init__(self, a: Samples, b: Samples) -> None:
        self.n, self.p = a.unfolding.n, b.unfolding.n
        self.dtype = np.result_type(floating(a.source.dtype), floating(b.source.dtype))
        self.samples, self._b, self._places = a, b, list[Array]()
        if b.source.lazy and (a.source.lazy or not a.source.sparse):
            array, self._places = join([a, b])
            rows = tuple(range(len(a.rows)))
            names = pick(a.source.names, a.rows) if a.source.names else [f"axis {axis}" for axis in a.rows]
            source = Source(array, (*names, f"column (a has the first {self.n}, then comes b)"))
            self.samples = Samples(source, rows, (len(rows),))
        self._operands: dict[str, Operand] = {}

    def read(self, passes: Passes) -> None:
        """Read by these passes from now on."""
        self._array = ChunkedArray(passes)
        if not self._places:
            self._operands["b"] = Operand(_in_memory(self._b), self.samples.rows)

    def sums(self, wx: Array | None = None) -> Sums:
        """Return the sums of the first pass or, given [W, -X], of the second."""
        if wx is not None:
            return Sums(**self._reduce("refine", _second, Sums._fields, _add, wx=Operand(wx)))
        sums = Sums(**self._reduce("gram", _first, Sums._fields, _add))
        precision.in_range(sums.ay.trace().real), precision.in_range(sums.squares.sum())
        return sums

    def r_factor(self) -> tuple[Array, Array]:
        """Return QᴴA and QᴴB, for the Q of [A B] = Q R. They have the same solution and residuals."""
        r = self._reduce("qr", _r_factor, ("r",), least_squares.r_factor)["r"]
        return r[:, : self.n], r[:, self.n :]

    def _reduce(
        self, label: str, terms: Any, names: tuple[str, ...], combine: Any, **operands: Operand
    ) -> dict[str, Any]:
        kernel = _Kernel(terms, self.samples.rows, self.samples.columns, self._places)
        outputs = dict.fromkeys(names, Output(combine=combine))
        with advice_on_gaps(_GAPS):
            return self._array.reduce(label, kernel, outputs, precise=True, **operands, **self._operands)


def _in_memory(b: Samples) -> Block:
    """Return B with the shape (*rows, p), if its values can be used."""
    source, rows, columns = b
    if not isinstance(source.array, np.ndarray):
        checks.fits_machine("b", source.nbytes, "give a and b as Dask arrays")
    place, values = Place((0,) * len(source.shape), None, source.names), source.array
    try:
        with advice_on_gaps(_GAPS):
            values = computed(values[(slice(None),) * len(source.shape)])
            block = as_block(values, source.shape, source.dtype, place, gaps=False)
            if not (squares := precision.needed(block, precise=True)[1]) < precision.FILL_SQUARES:
                refuse_bad_values(block, place)
        precision.in_range(squares)
    except ValueError as error:
        raise ValueError(f"in b, {error}") from None
    return block.transpose(rows + columns).reshape(*pick(source.shape, rows), math.prod(b.shape))


@dataclass(frozen=True)
class _Kernel:
    """It gives `terms` a row block of A and the same of B, as matrices."""

    terms: Callable[..., dict[str, Array]]
    rows: Axes
    columns: Axes
    places: list[Array]  # of the columns of A and of B, if a block has both

    def __call__(self, block: Block, offset: Offset, dtype: Any, b: Any = None, **operands: Array) -> Any:
        a = as_matrix(block, self.rows, self.columns)
        sides = map(partial(_columns, a), self.places) if b is None else (a, b.reshape(a.shape[0], -1))
        return self.terms(*sides, **operands)


def _columns(block: Block, places: Array) -> Block:
    places = places.ravel()
    if np.all(np.diff(places) == 1):
        return block[:, places[0] : places[-1] + 1]
    return block[:, places] if isinstance(block, np.ndarray) else to_sparse(block.matrix[:, places])


def _first(a: Block, b: Block) -> dict[str, Array]:
    return least_squares.first_sums(a, b)._asdict()


def _second(a: Block, b: Block, wx: Array) -> dict[str, Array]:
    return least_squares.second_sums(a, b, wx)._asdict()


def _r_factor(a: Block, b: Block) -> dict[str, Array]:
    return {"r": least_squares.joint_r_factor(a, b)}


def _add(left: Array, right: Array) -> Array:
    """Not the engine's own sum, which a scheduler may regroup: the solution magnifies its rounding."""
    return left + right
