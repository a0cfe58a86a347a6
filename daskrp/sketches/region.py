"""The part of an array that a sketch has taken.

A union of boxes is kept as slabs of the first axis, each with a cross-section that is again such a union.
Slabs that touch and have the same cross-section are joined, so any stream of whole steps is one slab.
"""

import bisect
import itertools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from daskrp._core.arrays import Array, Offset


class Slab(NamedTuple):
    start: int
    stop: int
    section: "Section"


Section: TypeAlias = list[Slab] | bool  # True once no axis is left
Box: TypeAlias = tuple[slice, ...]

_START, _STOP = operator.attrgetter("start"), operator.attrgetter("stop")


@dataclass
class Region:
    """A set of entries. Before the index `inferred` of the first axis, it may hold some that never came.

    >>> region = Region.box((0, 0), (20, 8))
    >>> print(region.common(Region.box((15, 0), (10, 4))), region.lacking(Region.box((15, 0), (10, 4))))
    [15:20, 0:4] [20:25, 0:4]
    """

    slabs: list[Slab] = field(default_factory=list)
    inferred: int = 0

    @classmethod
    def box(cls, start: Offset, shape: Sequence[int]) -> "Region":
        section: Any = True
        for at, length in zip(start[::-1], shape[::-1], strict=True):
            section = [Slab(at, at + length, section)]
        return cls(section)

    @classmethod
    def rows(cls, edges: Sequence[int], shape: Sequence[int]) -> "Region":
        """Return whole rows of `shape`, which start and stop at the `edges` in turn."""
        section = cls.box((0,) * len(shape), shape).slabs
        return cls([Slab(start, stop, section) for start, stop in zip(edges[::2], edges[1::2], strict=True)])

    @classmethod
    def around(cls, indices: Sequence[Array]) -> "Region":
        """Return the given `indices` of the first axis, times the range that they span on each other."""
        if not all(map(len, indices)):
            return cls()
        rows, *others = indices
        section = cls.box(tuple(int(at.min()) for at in others), [int(np.ptp(at)) + 1 for at in others]).slabs
        rows = np.unique(rows)
        stretches = np.split(rows, 1 + np.flatnonzero(np.diff(rows) > 1))
        return cls([Slab(int(at[0]), int(at[-1]) + 1, section) for at in stretches], int(rows[-1]) + 1)

    def __bool__(self) -> bool:
        return bool(self.slabs)

    def __str__(self) -> str:
        boxes = list(itertools.islice(self.boxes(), 2))
        return written(boxes[0]) + " and more" * (len(boxes) > 1)

    def add(self, other: "Region") -> None:
        near = self._near(other)
        self.slabs[near] = _combine(self.slabs[near], other.slabs, operator.or_)
        self.inferred = max(self.inferred, other.inferred)

    def common(self, other: "Region") -> "Region":
        slabs = _combine(self.slabs[self._near(other)], other.slabs, operator.and_)
        return Region(slabs, max(self.inferred, other.inferred))

    def lacking(self, other: "Region") -> "Region":
        """Return the part of the other that is not here."""
        return Region(_combine(self.slabs[self._near(other)], other.slabs, operator.lt))

    def boxes(self) -> Iterator[Box]:
        """Yield disjoint boxes that make up the region."""
        return _boxes(self.slabs)

    def _near(self, other: "Region") -> slice:
        """Return which slabs the other may meet or touch. No other is looked at, so an update is cheap."""
        start, stop = (other.slabs[0].start, other.slabs[-1].stop) if other else (0, 0)
        return slice(
            bisect.bisect_left(self.slabs, start, key=_STOP),
            bisect.bisect_right(self.slabs, stop, key=_START),
        )

    def pack(self) -> dict[str, Any]:
        return {"slabs": self.slabs, "inferred": self.inferred}

    @classmethod
    def unpack(cls, state: Mapping[str, Any]) -> "Region":
        def section(slabs: Any) -> Any:
            return slabs is True or [Slab(start, stop, section(inner)) for start, stop, inner in slabs]

        return cls(section(state["slabs"]), state["inferred"])


def written(box: Box) -> str:
    """Write a box as an index. The keys of a store's parts end in this, so it is frozen."""
    return f"[{', '.join(f'{span.start}:{span.stop}' for span in box)}]"


def _combine(a: Any, b: Any, keep: Callable[[bool, bool], bool]) -> Any:
    """Return the entries for which `keep(in a, in b)` holds. Sections are shared, and never changed."""
    if not a or not b or a == b:
        return (a or b) if keep(bool(a), bool(b)) else []
    slabs: list[Slab] = []
    for start, stop in itertools.pairwise(sorted({edge for slab in (*a, *b) for edge in slab[:2]})):
        if section := _combine(_section_at(a, start), _section_at(b, start), keep):
            joins = slabs and slabs[-1].stop == start and slabs[-1].section == section
            slabs.append(Slab(slabs.pop().start if joins else start, stop, section))
    return slabs


def _section_at(slabs: list[Slab], index: int) -> Section:
    at = bisect.bisect_right(slabs, index, key=_STOP)
    return slabs[at].section if at < len(slabs) and slabs[at].start <= index else []


def _boxes(section: Section) -> Iterator[Box]:
    if isinstance(section, bool):
        yield ()
    else:
        yield from ((slice(start, stop), *rest) for start, stop, inner in section for rest in _boxes(inner))
