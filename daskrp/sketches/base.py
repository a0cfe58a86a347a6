"""What all sketch objects share: taking blocks, and adding up."""

import cmath
import copy
import math
import numbers
import operator
from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from daskrp._core import checks, display
from daskrp._core.arrays import STRIP, Array, Axes, Offset, double, floating, pick, spans
from daskrp._core.signals import uninterrupted
from daskrp.engine.passes import Passes
from daskrp.engine.reduction import Output
from daskrp.engine.source import Chunks, Source
from daskrp.labels import Labels, View
from daskrp.labels.pieces import PiecedLabels, arrange
from daskrp.linalg.sparse import Block
from daskrp.maps import DenseMap, derive_seed
from daskrp.operators.array import ChunkedArray, Kernel
from daskrp.operators.matrix_sketches import UNBOUNDED
from daskrp.results import Layout
from daskrp.sketches import overlap as overlaps
from daskrp.sketches import presence
from daskrp.sketches.region import Box, Region
from daskrp.sketches.state import Sum
from daskrp.storage import Packer, Saveable, Unpacker
from daskrp.storage.tagged import tag, untag

_FINGERPRINT = 8  # numbers; a difference shows at a tenth of its size or more, except once in 1e7


def checked_shape(shape: Any) -> tuple[int, ...]:
    """Return a sketch's shape, with a first length of None as UNBOUNDED."""
    lengths = list(shape) if isinstance(shape, Iterable) else [shape]
    if len(lengths) < 2 or None in lengths[1:]:
        raise ValueError(f"shape needs 2 or more axes, and only the first may be None; got {shape}")
    return checks.sizes("shape", [UNBOUNDED if lengths[0] is None else lengths[0], *lengths[1:]])


class Sketch(Saveable, display.Displayed):
    """A summary of an array that arrives in blocks, each of which is read once and can then be dropped."""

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

    def update(self, x: Any, offset: Sequence[int] | None = None, *, overlap: str = "warn") -> None:
        """Add a block to the array, in place. If anything fails, the sketch is unchanged.

        An interrupt that comes after the last read waits until the whole block has been added.

        Parameters
        ----------
        x : NumPy, Dask, xarray or sparse array; or a sketch
            The block, which is read once; or a sketch with the same arguments, which needs no offset.
        offset : sequence of int, optional
            Where it starts, with one integer per axis; by default all zeros.
        overlap : {"warn", "add", "skip"}
            What to do where the sketch already has data. "add" adds to it, and so does "warn". "skip"
            keeps what came first, as is right for steps that a restarted simulation sends again.
        """
        if overlaps.checked(overlap) != "skip" and not isinstance(x, Sketch):
            self._add_block(self._view(x, offset), offset, warn=overlap == "warn")
            return
        part = self._part(x, offset, self._region if overlap == "skip" else Region())
        if overlap == "warn":
            overlaps.warn_of_sum("the two sketches", self._shared(part._region))
        with uninterrupted():
            self._absorb(part)

    def append(self, x: Any) -> None:
        """Add steps after all that came before on the first axis, as `update` adds a block.

        Parameters
        ----------
        x : NumPy, Dask, xarray or sparse array
            Whole steps. A single one may leave the first axis out.
        """
        view = self._view(x)
        shape = tuple(view.array.shape)
        if shape[1:] != self._shape[1:]:
            raise ValueError(
                f"append takes whole steps of shape {self._shape[1:]}, and got an array of shape {shape}; "
                "use update for parts of a step"
            )
        self._labels.warn_of_replay(view.labels, self._reached)
        self._add_block(view, (self._reached,) + (0,) * (len(shape) - 1))

    def _add_block(self, view: View, offset: Sequence[int] | None, *, warn: bool = False) -> None:
        source, start, labels = self._placed(view, offset)
        region, tiles = Region.box(start, source.shape), source.tiles(whole=self._whole(source))
        shared = self._shared(region)
        if warn:
            overlaps.warn_of_sum("the block and earlier ones", shared)
        terms = self._terms(source, tiles, start)
        with uninterrupted():
            for name, term in terms.items():
                axes = self._axes(name)
                shape = pick(self._shape, axes) + term.shape[len(axes) :]
                self._sums.setdefault(name, Sum(shape)).add(pick(start, axes), term)
            self._note(labels, floating(source.dtype), start[0] + source.shape[0])
            self._region.add(region)

    def _shared(self, region: Region) -> Region:
        """Return the part of a region that is here already, unless that is not allowed."""
        shared = self._region.common(region)
        if self._rows_once:
            overlaps.refuse(shared)
        return shared

    def _part(self, x: Any, offset: Sequence[int] | None, skipped: Region) -> "Sketch":
        """Return a sketch like this one of a block, or of another sketch, without the `skipped` entries."""
        part = self._blank()
        if isinstance(x, Sketch):
            if offset is not None:
                raise ValueError("a sketch knows where its data lies; leave offset out")
            self._check_alike(x)
            if (shared := skipped.common(x._region)) and skipped.lacking(x._region):
                raise ValueError(
                    f"the sketches overlap at {shared}, and a part of a sketch cannot be skipped, as its "
                    "data is gone; sketch that data again without the overlap"
                )
            overlaps.warn_of_doubt(shared)
            return part if shared else x
        view = self._view(x, offset)
        source, start, _ = self._placed(view, offset)
        region = Region.box(start, source.shape)
        overlaps.warn_of_doubt(skipped.common(region))
        for box in skipped.lacking(region).boxes():
            part._add_part(View(source.array, view.labels), start, box)
        return part

    def _add_part(self, view: View, start: Offset, box: Box) -> None:
        """Add what a block at `start` has in a `box` of the whole array."""
        own = tuple(slice(span.start - at, span.stop - at) for span, at in zip(box, start, strict=True))
        self._add_block(view.select(own), [span.start for span in box])

    def _axes(self, name: str) -> Axes:
        """Return the axes of the array that a sum keeps."""
        axes: Axes = self._kernel.outputs[name][0]
        return axes

    def _terms(self, source: Source, tiles: Chunks, start: Offset) -> dict[str, Array]:
        """Return what a block adds to each sum."""
        outputs = {name: Output(self._axes(name)) for name in self._kernel.outputs}
        kernel = partial(shifted, self._kernel, start)
        return ChunkedArray(Passes(source, tiles)).reduce("sketch", kernel, outputs, precise=True)

    def _placed(self, view: View, offset: Sequence[int] | None) -> tuple[Source, Offset, PiecedLabels]:
        """Check that a block fits at `offset`, and return it with its place and labels."""
        start = self._start(view, offset)
        source = Source.of(view.array, view.labels.names, gaps=self._masks)
        if any(map(operator.gt, map(operator.add, start, source.shape), self._shape)):
            raise ValueError(
                f"a block of shape {source.shape} at offset {start} lies outside the sketch's shape "
                f"{self.shape}; correct the offset, or let the first axis grow with a length of None"
            )
        labels = PiecedLabels.of(view.labels, start, self._shape)
        self._labels.check(labels)
        return source, start, labels

    def _view(self, x: Any, offset: Sequence[int] | None = None) -> View:
        """Return a block with its axes, and the columns of a table, in the sketch's order."""
        view = arrange(x, self._labels.dims, len(self._shape))
        fits = view.ndim == len(self._shape)  # or else the caller says what it expects
        return self._labels.matched(view, self._start(view, offset)) if fits else view

    def _start(self, view: View, offset: Sequence[int] | None) -> Offset:
        ndim = len(self._shape)
        start = (0,) * ndim if offset is None else tuple(np.atleast_1d(offset).tolist())
        if len(start) != ndim or view.ndim != ndim:
            raise ValueError(
                f"the sketch has shape {self.shape}, so a block and its offset need {ndim} axes; "
                f"got shape {tuple(view.array.shape)} and offset {start}"
            )
        return tuple(checks.integer("each offset", at, least=0) for at in start)

    def _note(self, labels: PiecedLabels, dtype: np.dtype[Any] | None, reached: int) -> None:
        self._labels.absorb(labels)
        known = [each for each in (self._dtype, dtype) if each is not None]
        self._dtype = np.result_type(*known) if known else None
        self._reached = max(self._reached, reached)

    def _whole(self, source: Source) -> Axes:
        """Return the axes that each tile of a block must span, or refuse the block."""
        return ()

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

    def _check_alike(self, other: "Sketch") -> None:
        mine, theirs = ({"kind": sketch._kind(), **sketch._settings()} for sketch in (self, other))
        if name := next((name for name in mine if mine[name] != theirs.get(name)), None):
            raise ValueError(
                f"the sketches differ in {name}: {mine[name]!r} and {theirs.get(name)!r}; "
                "only sketches made with the same arguments can be merged"
            )
        self._labels.check(other._labels)
        if self._masks:
            presence.check_merge(self._sums, other._sums, Labels(self._labels.dims).names)

    def _absorb(self, other: "Sketch", factor: complex = 1) -> None:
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
        if not isinstance(other, Sketch):
            return NotImplemented
        total = self._combine(1, other, 1)
        remedy = f"in place of a + b call a.update(b) with {overlaps.REMEDY}"
        overlaps.warn_of_sum("the two sketches", self._region.common(other._region), remedy)
        return total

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

    def _fingerprint(self) -> Array:
        """Return a random projection of the array, by which to tell it from another."""
        total = self._sums.get(self._error_sum)
        if total is None:
            return np.zeros(_FINGERPRINT)
        index, rows = total.filled()
        width = math.prod(total.shape[1:])
        mixer = DenseMap(
            total.shape, _FINGERPRINT, seed=derive_seed(self.seed, "fingerprint"), entries="gaussian"
        )
        fingerprint = np.zeros(_FINGERPRINT, rows.dtype)
        for span in spans(len(index), STRIP // width):
            fingerprint += rows[span].ravel() @ mixer._rows(
                (index[span, None] * width + np.arange(width)).ravel()
            )
        return fingerprint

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
        sketch._region = (
            Region.unpack(state["region"]) if "region" in state else sketch._traced(state["edges"])
        )
        return sketch

    def _traced(self, edges: Sequence[int]) -> Region:
        """Return the region of a sketch that was saved without one: its rows, or where it is not 0."""
        if self._rows_once:
            region = Region()
            for start, stop in zip(edges[::2], edges[1::2], strict=True):
                region.add(
                    Region.box((start,) + (0,) * len(self._shape[1:]), (stop - start, *self._shape[1:]))
                )
            return region
        found = [[np.zeros(0, int)] for _ in self._shape]
        for name, total in self._sums.items():
            if axes := self._axes(name):
                index, rows = total.filled()
                first, *others = np.nonzero(rows.any(axis=tuple(range(len(axes), rows.ndim))))
                for axis, indices in zip(axes, [index[first], *others], strict=True):
                    found[axis].append(indices)
        return Region.around([np.concatenate(each) for each in found])


def shifted(kernel: Kernel, start: Offset, block: Block, offset: Offset, dtype: Any) -> Any:
    """Run a kernel on a tile of a block that lies at `start`."""
    return kernel(block, tuple(map(operator.add, start, offset)), dtype)
