"""Arrays whose bytes lie uncompressed in a file, as in .npy and classic netCDF."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskrp.cli.formats.stored import BadFile, Box
from daskrp.cli.location import Location

_SPAN = 2**25  # the most bytes read at once in order to pick a box out of them


@dataclass(frozen=True)
class Raw:
    """An array that starts `offset` bytes into a file, with `strides` as in NumPy."""

    location: Location
    offset: int
    strides: tuple[int, ...]
    dtype: np.dtype[Any]

    def __call__(self, box: Box) -> Any:
        shape = tuple(span.stop - span.start for span in box)
        start = self.offset + sum(span.start * stride for span, stride in zip(box, self.strides, strict=True))
        with self.location.open() as file:
            if self._span(shape) == math.prod(shape) * self.dtype.itemsize:  # no gaps, so no need to copy
                return self._read(file, start, shape)
            block = np.empty(shape, self.dtype.newbyteorder("="))
            self._fill(block, file, start)
            return block

    def refuse_short_file(self, shape: tuple[int, ...], size: int | None) -> None:
        """Check the file's `size` before any reading. The netCDF library would read zeros past its end."""
        if size is not None and 0 not in shape and size < (end := self.offset + self._span(shape)):
            raise BadFile(f"{self.location} is cut short: it has {size:,} bytes, and needs at least {end:,}")

    def _span(self, shape: tuple[int, ...]) -> int:
        """Return the bytes from the first entry of a box to the end of its last."""
        return (
            sum((n - 1) * stride for n, stride in zip(shape, self.strides, strict=True)) + self.dtype.itemsize
        )

    def _read(self, file: Any, start: int, shape: tuple[int, ...]) -> Any:
        file.seek(start)
        return np.ndarray(shape, self.dtype, file.read(self._span(shape)), strides=self.strides)

    def _fill(self, block: Any, file: Any, start: int) -> None:
        """Read the block's span at once, or in halves if it is long, or mostly other data."""
        span = self._span(block.shape)
        if span <= _SPAN and span <= max(2 * block.nbytes, 2**18):
            block[...] = self._read(file, start, block.shape)
            return
        axis = max((axis for axis, n in enumerate(block.shape) if n > 1), key=self.strides.__getitem__)
        first, second = np.array_split(block, 2, axis)
        self._fill(first, file, start)
        self._fill(second, file, start + first.shape[axis] * self.strides[axis])


def c_strides(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """Return the strides of a contiguous array whose last axis runs fastest."""
    return tuple(math.prod(shape[axis + 1 :]) * itemsize for axis in range(len(shape)))
