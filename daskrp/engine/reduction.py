"""All that the engine knows of a method: what to make of each tile, and how to combine the results.

An output keeps some axes of the data, and is reduced over the others. Its slots are the parts that tiles
touch, named by the output and their offset along the axes kept.
"""

import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self, TypeAlias

import numpy as np
from dask.sizeof import sizeof

from daskrp._core.arrays import Array, Axes, Offset, box, double


class Summary(Protocol):
    """A term that is not yet an array, such as a variance with its count and mean."""

    @property
    def nbytes(self) -> int: ...

    def __add__(self, other: Self) -> Self: ...

    def finish(self) -> Array: ...


Term: TypeAlias = Array | Summary
Slot: TypeAlias = tuple[str, Offset]


def add(a: Any, b: Any) -> Any:
    """Return a sum in double precision."""
    return np.add(a, b, dtype=double(np.result_type(a, b))) if isinstance(a, np.ndarray) else a + b


class Output(NamedTuple):
    """A result that keeps `axes` of the data. With a `width`, it is a tall matrix that stays on the workers.

    `combine(left, right)` must not write to its arguments. A sum may be grouped to suit the scheduler. Any
    other is taken in a tree that follows from the shape and the tiles alone, so it need not be associative.
    """

    axes: Axes = ()
    width: int | None = None
    dtype: Any = None  # once it is finished; by default double precision, and with `object` the term as it is
    combine: Callable[[Any, Any], Any] = add
    rounded: bool = (
        False  # whether a batch adds its terms in their own precision, as a product does in a tile
    )


class Operand(NamedTuple):
    """An array, or what slices like one, along `axes` of the data. A tile gets the part beside it."""

    array: Any
    axes: Axes = ()


@dataclass(frozen=True)
class Reduction:
    """One pass. `tile(block, where, **operands)` returns a term for each output, or for some of them.

    The block is an ndarray or a `SparseBlock`, which must not be written to, and `where` is its `Tile`.
    A term has the block's lengths along the output's axes, then axes of its own.

    Where a side is cut, the block is a piece of a tile. A product that needs whole rows is a second function,
    `then`, which gets each piece again, and with the operands the tile's sums of `tile`, by their names.
    """

    label: str
    tile: Callable[..., Mapping[str, Term]]
    outputs: Mapping[str, Output]
    then: Callable[..., Mapping[str, Term]] | None = None

    @property
    def is_sum(self) -> bool:
        return all(output.combine is add for output in self.outputs.values())


class Slots(dict[Slot, Any]):
    """The combined terms of some of the tiles."""

    def within(self, name: str, start: Offset, lengths: tuple[int, ...]) -> "Slots":
        """Return the slots of one output that lie in a block."""
        spans = [range(at, at + length) for at, length in zip(start, lengths, strict=True)]
        inside = (slot for slot in self if slot[0] == name and all(map(operator.contains, spans, slot[1])))
        return Slots({slot: self[slot] for slot in inside})

    def without(self, names: Collection[str]) -> "Slots":
        return Slots({slot: term for slot, term in self.items() if slot[0] not in names})

    def take(self, name: str, lengths: tuple[int, ...], dtype: Any = None) -> Any:
        """Take out the slots of one output, and join them to shape (*lengths, *its own axes).

        Slots that no tile has touched are zeros. If there is no other, the result is None.
        """
        whole = None
        for offset in [offset for output, offset in self if output == name]:
            term = self.pop((name, offset))
            if dtype is object:
                return term
            piece = term if isinstance(term, np.ndarray) else term.finish()
            if piece.shape[: len(lengths)] == lengths:
                return piece.astype(dtype or double(piece.dtype), copy=False)
            if whole is None:
                whole = np.zeros(lengths + piece.shape[len(lengths) :], dtype or double(piece.dtype))
            whole[box(offset, piece.shape[: len(offset)])] = piece
        return whole


# Dask sizes a dict from a sample of its values. Among many small slots, hitting the one large slot would
# multiply its size, and make a worker spill for nothing.
sizeof.register(Slots, lambda slots: sum(term.nbytes for term in slots.values()))


class Accumulator:
    """Combines terms in order, and sums in place. A first term may be anyone's, so it is not written to."""

    def __init__(self) -> None:
        self.slots = Slots()
        self._owned: set[Slot] = set()

    def add(self, slot: Slot, term: Term, output: Output) -> None:
        if slot not in self.slots:
            self.slots[slot] = term
        elif slot in self._owned and output.combine is add:
            self.slots[slot] += term
        else:
            self.slots[slot] = (operator.add if output.rounded else output.combine)(self.slots[slot], term)
            self._owned.add(slot)


def merge(outputs: Mapping[str, Output], a: Slots, b: Slots) -> Slots:
    """Combine two tasks' slots, leaving both as they are: a retry may need them again."""
    both = {slot: outputs[slot[0]].combine(a[slot], b[slot]) for slot in a.keys() & b.keys()}
    return Slots({**a, **b, **both})


def block(name: str, start: Offset, lengths: tuple[int, ...], dtype: Any, *parts: Slots) -> Any:
    """Return the block at `start` of one output. Between them, `parts` have each of its slots once."""
    slots = (slot for part in parts for slot in part.items())
    moved = {(name, tuple(map(operator.sub, offset, start))): term for (_, offset), term in slots}
    return Slots(moved).take(name, lengths, dtype)
