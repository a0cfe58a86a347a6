"""What a sketch holds, how two of them add up, and how one is saved."""

import cmath
import copy
import numbers
from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from daskrp._core import checks, display
from daskrp._core.arrays import Array, Axes, double
from daskrp.labels import Labels
from daskrp.labels.pieces import PiecedLabels
from daskrp.operators.matrix_sketches import UNBOUNDED
from daskrp.results import Layout
from daskrp.sketches import overlap as overlaps
from daskrp.sketches import presence
from daskrp.sketches.region import Region
from daskrp.sketches.sums import Sum
from daskrp.storage import Packer, Saveable, Unpacker
from daskrp.storage.tagged import tag, untag


class SketchState(Saveable, display.Displayed):
    """The sums of a sketch, with the labels and the region of the data that went into them."""

    _shape: tuple[int, ...]
    _seed: int
    _kernel: Any  # which gives a block's terms for its `outputs`
    _error_sum: str  # the sum from which the error is estimated
    _rows_once = False  # whether each row must come whole, and only once
    _masks = False  # whether samples and cells may be missing

    def _clear(self) -> None:
        self._sums: dict[str, Sum] = {}
        self._labels = PiecedLabels(self._shape)
        self._region = Region()
        self._dtype: np.dtype[Any] | None = None  # of results
        self._reached = 0  # the end of the furthest block along the first axis

    @property
    def shape(self) -> tuple[int | None, ...]:
        """The shape of the array; the first length is None if it grows."""
        return (None, *self._shape[1:]) if self._shape[0] == UNBOUNDED else self._shape

    @property
    def seed(self) -> int:
        """The seed of all the sketch's maps. Only sketches of one seed can be merged."""
        return int(self._seed)

    @property
    def length(self) -> int:
        """How far along the first axis data has arrived, and so where `append` puts the next block."""
        return self._reached

    @property
    def nbytes(self) -> int:
        """The memory that the sums take now."""
        return sum(total.nbytes for total in self._sums.values())

    def _axes(self, name: str) -> Axes:
        """Return the axes of the array that a sum keeps."""
        axes: Axes = self._kernel.outputs[name][0]
        return axes

    def _note(self, labels: PiecedLabels, dtype: np.dtype[Any] | None, reached: int) -> None:
        self._labels.absorb(labels)
        known = [each for each in (self._dtype, dtype) if each is not None]
        self._dtype = np.result_type(*known) if known else None
        self._reached = max(self._reached, reached)

    def _shared(self, region: Region) -> Region:
        """Return the part of a region that is here already, unless that is not allowed."""
        shared = self._region.common(region)
        if self._rows_once:
            overlaps.refuse(shared)
        return shared

    @abstractmethod
    def _settings(self) -> dict[str, Any]:
        """Return all that fixes the sketch's maps, under the names that the user knows."""

    def _blank(self, *, grid: bool = False) -> Self:
        """Return an empty sketch with the same settings and names. With `grid`, also coordinates and mask."""
        blank = object.__new__(type(self))
        vars(blank).update(vars(self))
        blank._clear()
        blank._labels.absorb(self._labels if grid else self._labels.names_only())
        if grid:
            blank._sums = {
                side: copy.deepcopy(self._sums[side]) for side in presence.SIDES if side in self._sums
            }
        return blank

    def __copy__(self) -> Self:
        """A sketch changes in place, so a copy must not share its sums."""
        return self._combine(1)

    def _check_alike(self, other: "SketchState") -> None:
        mine, theirs = ({"kind": sketch._kind(), **sketch._settings()} for sketch in (self, other))
        if name := next((name for name in mine if mine[name] != theirs.get(name)), None):
            raise ValueError(
                f"the sketches differ in {name}: {mine[name]!r} and {theirs.get(name)!r}; "
                "only sketches made with the same arguments can be merged"
            )
        self._labels.check(other._labels)
        if self._masks:
            presence.check_merge(self._sums, other._sums, Labels(self._labels.dims).names)

    def _absorb(self, other: "SketchState", factor: complex = 1) -> None:
        """Add a multiple of another sketch in place, or refuse it and stay unchanged."""
        self._check_alike(other)
        self._shared(other._region)
        for name, total in other._sums.items():
            self._sums.setdefault(name, Sum(total.shape)).add_multiple(total, self._weight(name, factor))
        dtype = other._dtype
        if dtype is not None and isinstance(factor, complex):
            dtype = np.result_type(dtype, np.complex64)
        self._note(other._labels, dtype, other._reached)
        if factor or self._rows_once:
            self._region.add(other._region)

    def _weight(self, name: str, factor: complex) -> complex:
        """Return what the sum `name` is multiplied by when the array is multiplied by `factor`."""
        return factor

    def _combine(self, factor: complex, other: Any = None, other_factor: complex = 0) -> Self:
        """Return the sketch of `factor` times this array plus `other_factor` times the other."""
        result = self._blank()
        result._absorb(self, factor)
        if other is not None:
            result._absorb(other, other_factor)
        return result

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to __rmul__

    def __add__(self, other: Self) -> Self:
        if not isinstance(other, SketchState):
            return NotImplemented
        total = self._combine(1, other, 1)
        advice = f"in place of a + b call a.update(b) with {overlaps.ADVICE}"
        overlaps.warn_of_sum("the two sketches", self._region.common(other._region), advice)
        return total

    def __radd__(self, zero: int) -> Self:  # for sum()
        return self._combine(1) if isinstance(zero, int) and zero == 0 else NotImplemented

    def __sub__(self, other: Self) -> Self:
        return self._combine(1, other, -1) if isinstance(other, SketchState) else NotImplemented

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

    def _card(self) -> display.Card:
        facts = {name: value for name, value in self._settings().items() if name != "shape"}
        reached = f"{self._dtype}, as far as {self.length} along the first axis"
        facts |= {
            "data": "none yet" if self._dtype is None else reached,
            "memory": checks.byte_size(self.nbytes),
        }
        return display.Card(type(self).__name__, f"of {display.extent(self.shape, self._labels.dims)}", facts)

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
            grows = self._axes(name)[:1] == (0,)
            dtype = np.dtype(float) if presence.is_count(name) else double(self._dtype)
            sums[name] = total.whole(self._extent[0] if grows else total.shape[0], dtype)
        return sums, Layout(self._labels.labels(self._extent), None), self._dtype

    @abstractmethod
    def _sizes(self) -> dict[str, Any]:
        """Return the argument of `_define`. It is saved, so no later default can change a saved sketch."""

    @abstractmethod
    def _define(self, sizes: Mapping[str, Any]) -> None:
        """Set the shape, the seed and the kernel, and become empty."""

    def _pack(self, packer: Packer) -> dict[str, Any]:
        packer.attrs |= {name: str(value) for name, value in self._settings().items()} | {"seed": self.seed}
        return {
            "sizes": {name: tag(value) for name, value in self._sizes().items()},
            "labels": self._labels.pack(packer),
            "sums": {name: total.pack(name, packer) for name, total in self._sums.items()},
            "dtype": None if self._dtype is None else self._dtype.name,
            "length": self._reached,
            "region": self._region.pack(),
            "edges": [edge for slab in self._region.slabs for edge in slab[:2]] if self._rows_once else [],
        }

    @classmethod
    def _unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> Self:
        sketch = cls.__new__(cls)
        sketch._define({name: untag(value) for name, value in state["sizes"].items()})
        sketch._labels = PiecedLabels.unpack(state["labels"], unpacker, sketch._shape)
        sketch._sums = {name: Sum.unpack(total, unpacker) for name, total in state["sums"].items()}
        sketch._dtype = state["dtype"] and np.dtype(state["dtype"])
        sketch._reached = state["length"]
        if "region" in state:
            sketch._region = Region.unpack(state["region"])
        elif sketch._rows_once:
            sketch._region = Region.rows(state["edges"], sketch._shape[1:])
        else:
            sketch._region = sketch._traced()
        return sketch

    def _traced(self) -> Region:
        """Return where the sums are not 0, which is all that a file of release 0.1 tells of the region."""
        found = [[np.zeros(0, int)] for _ in self._shape]
        for name, total in self._sums.items():
            if axes := self._axes(name):
                index, rows = total.filled()
                first, *others = np.nonzero(rows.any(axis=tuple(range(len(axes), rows.ndim))))
                for axis, indices in zip(axes, [index[first], *others], strict=True):
                    found[axis].append(indices)
        return Region.around([np.concatenate(each) for each in found])
