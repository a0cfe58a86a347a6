"""Adding up saved sketches, with the record of which parts of an array went into them.

In a batch of jobs, the likely mistakes are a part that never came and two parts at one offset. A sketch knows
only the union of its parts, so the commands record each one, and where it came from.
"""

import json
import math
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from daskrp._core.warn import warn
from daskrp.methods.load import load
from daskrp.readers.datafile import STORE, DataFile
from daskrp.sketches.store.store import SketchStore

_ATTRIBUTE = "parts"
_KEY = re.compile(r"(.*)\[(\d+:\d+(?:, \d+:\d+)+)\]")  # as "run[0:128, 0:50]", which a store's sweep makes


class Part(NamedTuple):
    box: Sequence[Sequence[int]]  # a start and a stop for each axis
    origin: str

    def meets(self, other: "Part") -> bool:
        return all(max(a[0], b[0]) < min(a[1], b[1]) for a, b in zip(self.box, other.box, strict=True))


class Coverage(NamedTuple):
    """The parts that are known. They are not `complete` if some came from Python, which records none."""

    parts: Sequence[Part]
    complete: bool = True

    @classmethod
    def of(cls, file: DataFile) -> "Coverage":
        if file.kind != STORE:
            boxes = json.loads(file.contents.attrs.get(_ATTRIBUTE, "[]"))
            return cls([Part(box, str(file.location)) for box in boxes], bool(boxes))
        keys = SketchStore(file.location.url).keys()
        parts = [
            Part([list(map(int, span.split(":"))) for span in match[2].split(",")], f"the key {match[1]!r}")
            for match in filter(None, map(_KEY.fullmatch, keys))
        ]
        return cls(parts, len(parts) == len(keys))

    @property
    def attrs(self) -> dict[str, str]:
        """The global attributes that keep this record with a saved sketch."""
        return {_ATTRIBUTE: json.dumps([part.box for part in self.parts])} if self.complete else {}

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


def merge_saved(files: Sequence[DataFile], overlap: str = "warn") -> tuple[Any, Coverage]:
    """Add up saved sketches and stores, loading one at a time. Return their sum, and what went into it."""
    if others := [file for file in files if not file.is_sketch]:
        raise ValueError(f"{others[0].location} is not a saved sketch; make one with 'daskrp sketch'")
    # Before the loading, so that a part that a running job adds meanwhile cannot hide a gap.
    total: Any = None
    each = [Coverage.of(file) for file in files]
    coverage = Coverage([part for one in each for part in one.parts], all(one.complete for one in each))
    # The record of the parts names the files and keys, and also sees an overlap within one input.
    origins = coverage.overlapping()
    for file in files:
        sketch = load(file.location.url)
        try:
            if total is None:
                total = sketch
            else:
                total.update(sketch, overlap="add" if origins and overlap == "warn" else overlap)
        except ValueError as error:
            raise ValueError(f"{file.location} does not fit the sketches before it: {error}") from error
    if overlap == "skip":  # which cannot undo a sum within one input
        origins = next(filter(None, map(Coverage.overlapping, each)), None)
    if origins and overlap != "add":
        warn(
            f"parts of {origins} overlap, so their values are added there; to set them side by side, give "
            "each its own --offset, or say what is meant with 'daskrp merge --overlap'"
        )
    elif overlap != "warn":  # the overlaps were meant or skipped, so the record shows them no more
        boxes = ([[span.start, span.stop] for span in box] for box in total._region.boxes())
        coverage = Coverage([Part(box, "the inputs") for box in boxes], coverage.complete)
    return total, coverage
