"""The sums that a sketch keeps."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from daskrp._core.arrays import Array, Offset, box, chunks_met
from daskrp.storage import Packer, Unpacker

_PAGE = 2**15  # entries


class Sum:
    """An array of zeros to which blocks are added, in double precision.

    It is kept as pages of its first axis, which are made when first touched. So that axis can grow for
    ever, and adding a block never copies the others.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape
        self._rows = max(1, min(shape[0], _PAGE // int(np.prod(shape[1:]))))
        self._pages: dict[int, Array] = {}

    @property
    def nbytes(self) -> int:
        return sum(page.nbytes for page in self._pages.values())

    def add(self, offset: Offset, term: Array) -> None:
        """Add `term` at `offset`; axes beyond the offset are whole."""
        start, *others = offset or (0,)
        across = box(others, term.shape[1 : 1 + len(others)])
        for number, within, rows in chunks_met(range(start, start + len(term)), self._rows):
            page = self._pages.get(number)
            if page is None:
                page = np.zeros((self._rows, *self.shape[1:]))
            self._pages[number] = page = page.astype(np.result_type(page, term), copy=False)
            page[(within, *across)] += term[rows]

    def add_multiple(self, other: "Sum", factor: complex) -> None:
        for number, page in other._pages.items():
            self.add((number * self._rows,), factor * page)

    def whole(self, length: int, dtype: np.dtype[np.generic], start: int = 0) -> Array:
        """Return `length` rows as one array."""
        whole = np.zeros((length, *self.shape[1:]), dtype)
        for number, within, rows in chunks_met(range(start, start + length), self._rows):
            if number in self._pages:
                whole[rows] = self._pages[number][within]
        return whole

    def part(self, offset: Offset, extent: Sequence[int]) -> Array:
        """Return a box; axes beyond the offset are whole."""
        rows = self.whole(extent[0], np.dtype(float), start=offset[0])
        return rows[(slice(None), *box(offset[1:], extent[1:]))]

    def common_pages(self, other: "Sum") -> Iterator[tuple[int, Array, Array]]:
        """Yield the first row of each page that both have, and the two pages."""
        for number, page in sorted(other._pages.items()):
            if number in self._pages:
                yield number * self._rows, self._pages[number], page

    def filled(self) -> tuple[Array, Array]:
        """Return the numbers of the rows that are not zero, in order, and those rows."""
        index, rows = [np.zeros(0, np.int64)], [np.zeros((0, *self.shape[1:]))]
        for number, page in sorted(self._pages.items()):
            used = np.flatnonzero(page.reshape(len(page), -1).any(axis=1))
            index.append(number * self._rows + used)
            rows.append(page[used])
        return np.concatenate(index), np.concatenate(rows)

    def pack(self, name: str, packer: Packer) -> dict[str, Any]:
        index, rows = self.filled()
        dims = [f"sum_{name}_{axis}" for axis in range(len(self.shape))]
        arrays = {
            "rows": packer.add(dims[0], dims[:1], index, long_name="row number"),
            "values": packer.add(f"sum_{name}", dims, rows, long_name=f"rows of the sketch's sum {name}"),
        }
        return {"shape": self.shape, **arrays}

    @classmethod
    def unpack(cls, state: Mapping[str, Any], unpacker: Unpacker) -> "Sum":
        total = cls(tuple(state["shape"]))
        numbers, within = np.divmod(unpacker.array(state["rows"]), total._rows)
        rows, (used, firsts) = unpacker.array(state["values"]), np.unique(numbers, return_index=True)
        for number, span in zip(used.tolist(), map(slice, firsts, [*firsts[1:], None]), strict=False):
            total._pages[number] = np.zeros((total._rows, *total.shape[1:]), rows.dtype)
            total._pages[number][within[span]] = rows[span]
        return total
