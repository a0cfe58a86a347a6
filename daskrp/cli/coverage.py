"""Which parts of an array went into a sketch.

In a batch of jobs, the likely mistakes are a part that never came and two parts at one offset. A sketch knows
only the union of its parts, so the commands record each one, and where it came from.
"""

import json
import math
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import daskrp as rp
from daskrp._core.warn import warn
from daskrp.cli.files.datafile import DataFile
from daskrp.cli.formats import STORE

_ATTRIBUTE = "parts"


class Part(NamedTuple):
    box: Sequence[Sequence[int]]  # a start and a stop for each axis
    origin: str

    def meets(self, other: "Part") -> bool:
        return all(max(a[0], b[0]) < min(a[1], b[1]) for a, b in zip(self.box, other.box, strict=True))


@dataclass(frozen=True)
class Coverage:
    """The parts that are known. They are not `complete` if some came from Python, which records none."""

    parts: Sequence[Part]
    complete: bool = True

    @classmethod
    def of(cls, files: Iterable[DataFile]) -> "Coverage":
        each = [
            cls.of_keys(rp.SketchStore(file.location.url).keys())
            if file.kind == STORE
            else cls._recorded(file)
            for file in files
        ]
        return cls([part for one in each for part in one.parts], all(one.complete for one in each))

    @classmethod
    def of_keys(cls, keys: Sequence[str]) -> "Coverage":
        """Read the boxes from keys such as "run[0:128, 0:50]", which a store's sweep makes."""
        found = filter(None, (re.fullmatch(r"(.*)\[(\d+:\d+(?:, \d+:\d+)+)\]", key) for key in keys))
        parts = [
            Part([list(map(int, span.split(":"))) for span in match[2].split(",")], f"the key {match[1]!r}")
            for match in found
        ]
        return cls(parts, len(parts) == len(keys))

    @classmethod
    def _recorded(cls, file: DataFile) -> "Coverage":
        boxes = json.loads(file.contents.attrs.get(_ATTRIBUTE, "[]"))
        return cls([Part(box, str(file.location)) for box in boxes], bool(boxes))

    @property
    def attrs(self) -> dict[str, str]:
        """The global attributes that keep this record with a saved sketch."""
        return {_ATTRIBUTE: json.dumps([part.box for part in self.parts])} if self.complete else {}

    def settled(self, sketch: Any) -> "Coverage":
        """Return the record of a sketch in which the overlaps were meant, or skipped."""
        boxes = ([[span.start, span.stop] for span in box] for box in sketch._region.boxes())
        return Coverage([Part(box, "the inputs") for box in boxes], self.complete)

    def overlapping(self) -> str | None:
        """Name the origins of two parts that overlap."""
        reaching: list[Part] = []  # the earlier parts that reach this one on the first axis
        for part in sorted(self.parts):
            reaching = [earlier for earlier in reaching if earlier.box[0][1] > part.box[0][0]]
            if other := next(filter(part.meets, reaching), None):
                return " and ".join(dict.fromkeys([other.origin, part.origin]))
            reaching.append(part)
        return None

    def warn_of_gaps(self, sketch: Any) -> None:
        whole = math.prod(sketch.length if length is None else length for length in sketch.shape)
        held = sum(math.prod(stop - start for start, stop in part.box) for part in self.parts)
        if self.complete and held < whole:
            warn(
                f"only {held:,} of the array's {whole:,} values were sketched, and the rest count as zeros "
                "(pca leaves whole samples out); check that every job has finished, and is among the inputs"
            )
            warnings.filterwarnings("ignore", ".* have not come")  # MatrixSketch.svd would say it again
