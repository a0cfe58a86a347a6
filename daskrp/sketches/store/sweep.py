"""Cutting a large array into parts, so that `SketchStore.sweep` can be resumed."""

import itertools
import operator
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from daskrp._core.arrays import Offset
from daskrp.engine.plan import Budget, Memory
from daskrp.engine.source import Chunks, starts
from daskrp.labels import View
from daskrp.sketches.base import Sketch
from daskrp.sketches.region import Box, Region, written

_BOX = re.compile(r"\[\d+:\d+(, \d+:\d+)+\]$")
_PARTS = 16
_LARGEST = {True: 64 * 10**9, False: 2**28}  # bytes, by whether x is lazy; if not, a part is read at once


def stem(key: str) -> str:
    """Return the key that was given for a part, without the box that a sweep adds."""
    return _BOX.sub("", key)


@dataclass(frozen=True)
class Sweep:
    """An array that lies at `start` in a sketch `like` the store's, and a `grid` of boxes over it."""

    like: Sketch
    view: View
    start: Offset
    grid: Chunks

    @classmethod
    def of(cls, like: Sketch, x: Any, offset: Sequence[int] | None, size: Memory) -> "Sweep":
        view = like._view(x, offset)
        source, start, _ = like._placed(view, offset)
        default = min(source.nbytes // _PARTS, _LARGEST[source.lazy])
        nbytes = default if size is None else Budget.of(size, "part_size").nbytes
        grid = source.tiles(whole=like._whole(source), nbytes=max(nbytes, 1))
        return cls(like, View(source.array, view.labels), start, grid)

    @property
    def region(self) -> Region:
        return Region.box(self.start, self.view.array.shape)

    @property
    def claim(self) -> dict[str, Any]:
        return {"offset": self.start, "grid": self.grid}

    def following(self, first: dict[str, Any], key: str) -> "Sweep":
        """Take the boxes of the `first` sweep under this key, since with others data would count twice."""
        mine, theirs = (
            (tuple(map(sum, claim["grid"])), tuple(claim["offset"])) for claim in (self.claim, first)
        )
        if mine != theirs:
            raise ValueError(
                f"the key {key!r} stands for an array of shape {theirs[0]} at offset {theirs[1]}, and "
                f"this has shape {mine[0]} at {mine[1]}; give other data a key of its own"
            )
        return replace(self, grid=tuple(map(tuple, first["grid"])))

    def boxes(self, key: str, skipped: Region) -> Iterator[tuple[str, Box]]:
        """Yield the key of each part, and where it lies in the sketch. None has `skipped` entries."""
        corners = itertools.product(*(starts(lengths)[:-1] for lengths in self.grid))
        for corner, extent in zip(corners, itertools.product(*self.grid), strict=True):
            for box in skipped.lacking(
                Region.box(tuple(map(operator.add, self.start, corner)), extent)
            ).boxes():
                yield f"{key}{written(box)}", box

    def sketch(self, key: str, box: Box) -> Sketch:
        part = self.like._blank()
        try:
            part._add_part(self.view, self.start, box)
        except ValueError as error:
            raise ValueError(f"in the part {key!r}, from whose corner indices count: {error}") from error
        return part
