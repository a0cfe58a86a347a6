"""Saved sketches and stores as inputs."""

from collections.abc import Sequence
from typing import Any

import daskrp as rp
from daskrp._core.warn import warn
from daskrp.cli.coverage import Coverage
from daskrp.cli.files.datafile import DataFile
from daskrp.cli.terminal import Summary


def are_sketches(files: Sequence[DataFile]) -> bool:
    """Tell whether the inputs are saved sketches or stores, and not data."""
    sketches = [file for file in files if file.is_sketch]
    if sketches and (others := [file for file in files if not file.is_sketch]):
        raise ValueError(
            f"{sketches[0].location} is a sketch, and {others[0].location} is not; give only one kind"
        )
    return bool(sketches)


def merge(files: Sequence[DataFile], overlap: str = "warn") -> tuple[Any, Coverage]:
    """Add up saved sketches and stores, loading one at a time. Return their sum, and what went into it."""
    if others := [file for file in files if not file.is_sketch]:
        raise ValueError(f"{others[0].location} is not a saved sketch; make one with 'daskrp sketch'")
    # Before the loading, so that a part that a running job adds meanwhile cannot hide a gap.
    total, coverage = None, Coverage.of(files)
    # The record of the parts names the files and keys, and also sees an overlap within one input.
    origins = coverage.overlapping()
    for file in files:
        sketch = rp.load(file.location.url)
        try:
            if total is None:
                total = sketch
            else:
                total.update(sketch, overlap="add" if origins and overlap == "warn" else overlap)
        except ValueError as error:
            raise ValueError(f"{file.location} does not fit the sketches before it: {error}") from error
    if overlap == "skip":  # which cannot undo a sum within one input
        origins = next(filter(None, (Coverage.of([file]).overlapping() for file in files)), None)
    if origins and overlap != "add":
        warn(
            f"parts of {origins} overlap, so their values are added there; to set them side by side, give "
            "each its own --offset, or say what is meant with 'daskrp merge --overlap'"
        )
        return total, coverage
    return total, coverage if overlap == "warn" else coverage.settled(total)


def describe(sketch: Any) -> Summary:
    """Return what a sketch is."""
    names = ("shape", "length", "rank", "ranks", "method", "seed", "nbytes")
    return {"kind": type(sketch).__name__} | {
        name: getattr(sketch, name) for name in names if hasattr(sketch, name)
    }
