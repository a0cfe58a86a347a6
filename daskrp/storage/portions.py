"""Cutting a large array into the parts of a sweep that can be resumed."""

import itertools
import operator
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from daskrp.data import View
from daskrp.engine.plan import Budget, Memory
from daskrp.engine.source import starts
from daskrp.linalg.products import Offset, box
from daskrp.sketches.base import Sketch

_PARTS = 16
_LARGEST = {True: 64 * 10**9, False: 2**28}  # bytes, by whether x is lazy; if not, a part is read at once


@dataclass(frozen=True)
class Cut:
    like: Sketch
    view: View
    start: Offset
    key: str
    boxes: dict[str, tuple[slice, ...]]  # within the array, by key

    @classmethod
    def of(cls, like: Sketch, x: Any, offset: Sequence[int] | None, key: str, size: Memory) -> "Cut":
        view = like._view(x)
        source, start, _ = like._placed(view, offset)
        default = min(source.nbytes // _PARTS, _LARGEST[source.lazy])
        nbytes = default if size is None else Budget.of(size).nbytes
        grid = source.tiles(whole=like._whole(source), nbytes=max(nbytes, 1))
        corners = itertools.product(*(starts(lengths)[:-1] for lengths in grid))
        boxes = {}
        for corner, extent in zip(corners, itertools.product(*grid), strict=True):
            spans = box(tuple(map(operator.add, start, corner)), extent)
            boxes[f"{key}[{', '.join(f'{span.start}:{span.stop}' for span in spans)}]"] = box(corner, extent)
        return cls(like, View(source.array, view.labels), start, key, boxes)

    def refuse_others(self, keys: Iterable[str]) -> None:
        """Parts of another cut have other keys, so their data would count twice."""
        form = re.compile(re.escape(self.key) + r"(\[\d+:\d+(, \d+:\d+)*\])?")
        if other := next((key for key in keys if key not in self.boxes and form.fullmatch(key)), None):
            raise ValueError(
                f"the store has the part {other!r}, so {self.key!r} was added with other chunks, offset or "
                "part_size; resume with the same ones, or give other data a key of its own"
            )

    def sketch(self, key: str) -> Sketch:
        where, part = self.boxes[key], self.like._blank()
        view = View(self.view.array[where], self.view.labels.select(where))
        try:
            part._add_block(view, [at + span.start for at, span in zip(self.start, where, strict=True)])
        except ValueError as error:
            raise ValueError(f"in the part {key!r}, from whose corner indices count: {error}") from error
        return part
