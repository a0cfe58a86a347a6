"""How a sketch takes a block: its place is checked, it is read once, and its terms are added to the sums."""

import operator
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, Axes, Offset, floating, pick
from daskrp._core.signals import uninterrupted
from daskrp.engine.passes import Passes
from daskrp.engine.read.graph_cost import GraphCost
from daskrp.engine.reduction import Output
from daskrp.engine.source import Chunks, Source
from daskrp.labels import View
from daskrp.labels.pieces import PiecedLabels, arrange
from daskrp.linalg.sparse import Block
from daskrp.operators.array import ChunkedArray, Kernel
from daskrp.operators.matrix_sketches import UNBOUNDED
from daskrp.sketches import overlap as overlaps
from daskrp.sketches.region import Box, Region
from daskrp.sketches.state import SketchState
from daskrp.sketches.sums import Sum


def checked_shape(shape: Any) -> tuple[int, ...]:
    """Return a sketch's shape, with a first length of None as UNBOUNDED."""
    lengths = list(shape) if isinstance(shape, Iterable) else [shape]
    if len(lengths) < 2 or None in lengths[1:]:
        raise ValueError(f"shape needs 2 or more axes, and only the first may be None; got {shape}")
    return checks.sizes("shape", [UNBOUNDED if lengths[0] is None else lengths[0], *lengths[1:]])


class Sketch(SketchState):
    """A summary of an array that arrives in blocks, each of which is read once and can then be dropped."""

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
        GraphCost.of(source, tiles).warn(source)
        terms = self._terms(source, tiles, start)
        with uninterrupted():
            self._add_terms(terms, start)
            self._note(labels, floating(source.dtype), start[0] + source.shape[0])
            self._region.add(region)

    def _add_terms(self, terms: dict[str, Any], start: Offset) -> None:
        for name, term in terms.items():
            axes = self._axes(name)
            shape = pick(self._shape, axes) + term.shape[len(axes) :]
            self._sums.setdefault(name, Sum(shape)).add(pick(start, axes), term)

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

    def _whole(self, source: Source) -> Axes:
        """Return the axes that each tile of a block must span, or refuse the block."""
        return ()


def shifted(kernel: Kernel, start: Offset, block: Block, offset: Offset, dtype: Any) -> Any:
    """Run a kernel on a tile of a block that lies at `start`."""
    return kernel(block, tuple(map(operator.add, start, offset)), dtype)
