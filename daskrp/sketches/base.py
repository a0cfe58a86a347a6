"""What all sketch objects share: taking blocks, and adding up."""

import cmath
import copy
import numbers
import operator
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from daskrp import checks
from daskrp.data import View
from daskrp.data.pieces import PiecedLabels, arrange
from daskrp.engine.source import Chunks, Source
from daskrp.engine.sweep import Output, Sweeper
from daskrp.linalg.products import Array, Offset, double, floating, pick
from daskrp.results import Layout
from daskrp.sketches.matrix import UNBOUNDED
from daskrp.sketches.state import Sum


def checked_shape(shape: Any) -> tuple[int, ...]:
    """Return a sketch's shape, with a first length of None as UNBOUNDED."""
    lengths = list(shape) if isinstance(shape, Iterable) else [shape]
    if len(lengths) < 2 or None in lengths[1:]:
        raise ValueError(f"shape needs 2 or more axes, and only the first may be None; got {shape}")
    return checks.sizes("shape", [UNBOUNDED if lengths[0] is None else lengths[0], *lengths[1:]])


class Sketch(ABC):
    """A summary of an array that arrives in blocks, each of which is read once and can then be dropped."""

    def __init__(self, shape: tuple[int, ...], recipe: Any) -> None:
        self._shape, self._recipe = shape, recipe
        self._clear()

    def _clear(self) -> None:
        self._sums: dict[str, Sum] = {}
        self._labels = PiecedLabels()
        self._dtype: np.dtype[Any] | None = None  # of results
        self._reached = 0  # the end of the furthest block along the first axis

    @property
    def shape(self) -> tuple[int | None, ...]:
        """The shape of the array; the first length is None if it grows."""
        return (None, *self._shape[1:]) if self._shape[0] == UNBOUNDED else self._shape

    @property
    def seed(self) -> int:
        """The seed of all the sketch's maps. Only sketches of one seed can be merged."""
        return int(self._recipe.seed)

    @property
    def length(self) -> int:
        """How far along the first axis data has arrived, and so where `append` puts the next block."""
        return self._reached

    @property
    def nbytes(self) -> int:
        """The memory that the sums take now."""
        return sum(total.nbytes for total in self._sums.values())

    def update(self, x: Any, offset: Sequence[int] | None = None) -> None:
        """Add the block x at `offset`, which has one integer per axis and is all zeros by default.

        x may be a NumPy, Dask or xarray array, and is read once. If anything fails, the sketch is unchanged.
        """
        self._add_block(self._view(x), offset)

    def append(self, x: Any) -> None:
        """Add x after all that came before on the first axis. A single step may leave that axis out."""
        view = self._view(x)
        shape = tuple(view.array.shape)
        if shape[1:] != self._shape[1:]:
            raise ValueError(
                f"append takes whole steps of shape {self._shape[1:]}, and got an array of shape {shape}; "
                "use update for parts of a step"
            )
        self._add_block(view, (self._reached,) + (0,) * (len(shape) - 1))

    def _add_block(self, view: View, offset: Sequence[int] | None) -> None:
        ndim = len(self._shape)
        start = (0,) * ndim if offset is None else tuple(np.atleast_1d(offset).tolist())
        if len(start) != ndim or view.ndim != ndim:
            raise ValueError(
                f"the sketch has shape {self.shape}, so a block and its offset need {ndim} axes; "
                f"got shape {tuple(view.array.shape)} and offset {start}"
            )
        start = tuple(checks.integer("each offset", at, least=0) for at in start)
        source = Source.of(view.array, view.labels.names)
        if any(map(operator.gt, map(operator.add, start, source.shape), self._shape)):
            raise ValueError(
                f"a block of shape {source.shape} at offset {start} lies outside the sketch's shape "
                f"{self.shape}; correct the offset, or let the first axis grow with a length of None"
            )
        labels = PiecedLabels.of(view.labels, start)
        self._labels.check(labels)
        outputs = {name: Output(axes) for name, (axes, _) in self._recipe.outputs.items()}
        sweeper = Sweeper(source, self._tiles(source, start), precise=True)
        terms = sweeper.sweep("sketch", partial(_shifted, self._recipe, start), outputs)

        for name, term in terms.items():
            axes = outputs[name].axes
            shape = pick(self._shape, axes) + term.shape[len(axes) :]
            self._sums.setdefault(name, Sum(shape)).add(pick(start, axes), term)
        self._note(labels, floating(source.dtype), start[0] + source.shape[0])
        self._took(start[0], start[0] + source.shape[0])

    def _view(self, x: Any) -> View:
        return View.of(arrange(x, self._labels.dims, len(self._shape)))

    def _note(self, labels: PiecedLabels, dtype: np.dtype[Any] | None, reached: int) -> None:
        self._labels.absorb(labels)
        known = [each for each in (self._dtype, dtype) if each is not None]
        self._dtype = np.result_type(*known) if known else None
        self._reached = max(self._reached, reached)

    def _tiles(self, source: Source, offset: Offset) -> Chunks:
        """Return the tiles by which to read a block, or refuse the block."""
        return source.tiles()

    def _took(self, start: int, stop: int) -> None:  # noqa: B027
        """Note that these rows have arrived."""

    @abstractmethod
    def _settings(self) -> dict[str, Any]:
        """Return all that fixes the sketch's maps, under the names that the user knows."""

    def _add_multiple(self, other: Self, factor: complex) -> None:
        for name, total in other._sums.items():
            self._sums.setdefault(name, Sum(total.shape)).add_multiple(total, self._weight(name, factor))
        dtype = other._dtype
        if dtype is not None and isinstance(factor, complex):
            dtype = np.result_type(dtype, np.complex64)
        self._note(other._labels, dtype, other._reached)

    def _weight(self, name: str, factor: complex) -> complex:
        """Return what the sum `name` is multiplied by when the array is multiplied by `factor`."""
        return factor

    def _combine(self, factor: complex, other: Any = None, other_factor: complex = 0) -> Self:
        """Return the sketch of `factor` times this array plus `other_factor` times the other."""
        if other is not None:
            mine, theirs = ({"kind": type(sk).__name__, **sk._settings()} for sk in (self, other))
            if name := next((name for name in mine if mine[name] != theirs.get(name)), None):
                raise ValueError(
                    f"the sketches differ in {name}: {mine[name]!r} and {theirs.get(name)!r}; "
                    "only sketches made with the same arguments can be merged"
                )
            self._labels.check(other._labels)
        result = copy.copy(self)
        result._clear()
        result._add_multiple(self, factor)
        if other is not None:
            result._add_multiple(other, other_factor)
        return result

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to __rmul__

    def __add__(self, other: Self) -> Self:
        return self._combine(1, other, 1) if isinstance(other, Sketch) else NotImplemented

    def __radd__(self, zero: int) -> Self:  # for sum()
        return self._combine(1) if isinstance(zero, int) and zero == 0 else NotImplemented

    def __sub__(self, other: Self) -> Self:
        return self._combine(1, other, -1) if isinstance(other, Sketch) else NotImplemented

    def __mul__(self, factor: complex) -> Self:
        if not isinstance(factor, numbers.Complex):
            return NotImplemented
        if not cmath.isfinite(factor):
            raise ValueError(f"a sketch can only be multiplied by a finite number, not {factor}")
        return self._combine(float(factor) if isinstance(factor, numbers.Real) else complex(factor))

    __rmul__ = __mul__

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self._settings().items())
        return f"<{type(self).__name__} {settings}, {checks.byte_size(self.nbytes)}>"

    @property
    def _extent(self) -> tuple[int, ...]:
        """The shape of the array so far."""
        return (self._reached, *self._shape[1:]) if self._shape[0] == UNBOUNDED else self._shape

    def _finish(self) -> tuple[dict[str, Array], Layout, np.dtype[Any]]:
        """Return the sums as arrays, and the layout and dtype of a result."""
        if not self._sums or self._dtype is None:
            raise ValueError("the sketch is empty; give it data with update or append first")
        sums = {}
        for name, total in self._sums.items():
            grows = self._recipe.outputs[name][0][:1] == (0,)
            sums[name] = total.whole(self._extent[0] if grows else total.shape[0], double(self._dtype))
        return sums, Layout(self._labels.labels(self._extent), None), self._dtype


def _shifted(recipe: Any, start: Offset, block: Array, offset: Offset, dtype: Any) -> Any:
    return recipe(block, tuple(map(operator.add, start, offset)), dtype)
