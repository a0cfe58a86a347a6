"""Cutting a large array into the parts of a sweep that can be resumed."""

import itertools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from daskrp.data import View
from daskrp.engine.plan import Budget, Memory
from daskrp.engine.source import Chunks, starts
from daskrp.linalg.products import Offset, box
from daskrp.sketches.base import Sketch

_PARTS = 16
_LARGEST = {True: 64 * 10**9, False: 2**28}  # bytes, by whether x is lazy; if not, a part is read at once


@dataclass(frozen=True)
class Cut:
    """An array that lies at `start` in a sketch `like` the store's, and a `grid` of boxes over it."""

    like: Sketch
    view: View
    start: Offset
    grid: Chunks

    @classmethod
    def of(cls, like: Sketch, x: Any, offset: Sequence[int] | None, size: Memory) -> "Cut":
        view = like._view(x)
        source, start, _ = like._placed(view, offset)
        default = min(source.nbytes // _PARTS, _LARGEST[source.lazy])
        nbytes = default if size is None else Budget.of(size, "part_size").nbytes
        grid = source.tiles(whole=like._whole(source), nbytes=max(nbytes, 1))
        return cls(like, View(source.array, view.labels), start, grid)

    @property
    def claim(self) -> dict[str, Any]:
        return {"offset": self.start, "grid": self.grid}

    def following(self, first: dict[str, Any], key: str) -> "Cut":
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

    def boxes(self, key: str) -> Iterator[tuple[str, tuple[slice, ...]]]:
        """Yield the key of each part, and where it lies in the array."""
        corners = itertools.product(*(starts(lengths)[:-1] for lengths in self.grid))
        for corner, extent in zip(corners, itertools.product(*self.grid), strict=True):
            spans = box(tuple(map(operator.add, self.start, corner)), extent)
            yield f"{key}[{', '.join(f'{span.start}:{span.stop}' for span in spans)}]", box(corner, extent)

    def sketch(self, key: str, where: tuple[slice, ...]) -> Sketch:
        part, view = self.like._blank(), View(self.view.array[where], self.view.labels.select(where))
        try:
            part._add_block(view, [at + span.start for at, span in zip(self.start, where, strict=True)])
        except ValueError as error:
            raise ValueError(f"in the part {key!r}, from whose corner indices count: {error}") from error
        return part
