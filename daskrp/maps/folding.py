"""How a sample is folded into modes, and where a block of it then lies.

A sample is read in C order and refilled into a tensor of shape `modes`. The modes may hold a little
more than the sample does, which is how a prime length folds; the surplus counts as zeros. The
default foldings are frozen, like the entries.
"""

import bisect
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from daskrp._core import checks
from daskrp._core.arrays import Array, Offset

_LONGEST_MODE = 2**14
_SHORTEST_FOLDED = 64  # below this, two modes would both be too short to keep norms


def fold(length: int) -> tuple[int, ...]:
    """Return the fewest modes, two or more and of nearly equal size, that hold `length`.

    >>> fold(784), fold(10007), fold(10**10), fold(50)
    ((28, 28), (100, 101), (2154, 2155, 2155), (50,))
    """
    if length < _SHORTEST_FOLDED:
        return (length,)
    count = 2
    while _LONGEST_MODE**count < length:
        count += 1
    side = max(1, round(length ** (1 / count)) - 1)
    while side**count < length:  # settles the root in integers, alike on every machine
        side += 1
    return (-(-length // side ** (count - 1)), *[side] * (count - 1))


def pair_up(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return few, large modes for `shape`: two groups of whole axes if they are balanced, else a fold.

    >>> pair_up((3, 1000, 1000)), pair_up((8, 8, 8, 8)), pair_up((10**6, 2))
    ((3000, 1000), (64, 64), (1414, 1415))
    """
    pairs = [(math.prod(shape[:cut]), math.prod(shape[cut:])) for cut in range(1, len(shape))]
    usable = [pair for pair in pairs if max(pair) <= _LONGEST_MODE]
    return min(usable, key=max) if usable else fold(math.prod(shape))


def choose_modes(shape: tuple[int, ...], given: Sequence[int] | None) -> tuple[int, ...]:
    """Return the default modes, or those given, unless they are too small or leave a whole slice empty."""
    if given is None:
        return shape if len(shape) > 1 else fold(shape[0])
    modes = checks.sizes("modes", given)
    length, room = math.prod(shape), math.prod(modes)
    if not room - room // modes[0] < length <= room:
        raise ValueError(
            f"modes {modes} hold {room} values, which does not fit a sample of shape {shape} with "
            f"{length}; leave modes out, or choose them with that product, such as {pair_up(shape)}"
        )
    return modes


def spread(k: int, modes: tuple[int, ...]) -> tuple[int, ...]:
    """Return nearly equal numbers of components, one for each mode, whose product is k or a little more.

    From the shortest mode up, each takes the nearest root of what is left of k, or a divisor of that
    just below the root. A mode gains little from more components than entries, so it passes them on.

    >>> spread(24, (100, 100)), spread(47, (100, 100)), spread(1000, (3, 500, 500))
    ((6, 4), (7, 7), (3, 19, 18))
    """
    grid, rest = [1] * len(modes), k
    for done, mode in enumerate(sorted(range(len(modes)), key=lambda n: (modes[n], -n))):
        left = len(modes) - done
        side = 1 + bisect.bisect(range(1, rest), 2**left * rest, key=lambda s: (2 * s + 1) ** left)
        if left > 1 and modes[mode] < side and k <= math.prod(modes):
            grid[mode] = modes[mode]
        else:
            near = range(side, side - min(side // 3, 100) - 1, -1)
            grid[mode] = next((divisor for divisor in near if rest % divisor == 0), side)
        rest = -(-rest // grid[mode])
    return tuple(grid)


def folded(x: Array, modes: tuple[int, ...]) -> Array:
    """Return the sample x as a tensor of shape `modes`."""
    return np.pad(x.ravel(), (0, math.prod(modes) - x.size)).reshape(modes)


def check_train(shape: tuple[int, ...], modes: tuple[int, ...], cores: Sequence[Array]) -> None:
    """Refuse a tensor train whose cores do not meet the modes one to one."""
    lengths = tuple(core.shape[1] for core in cores)
    if lengths != modes or math.prod(shape) != math.prod(modes):
        raise ValueError(
            f"the train has the modes {lengths}, but the map folds samples of shape {shape} into the modes "
            f"{modes}; make the map with shape={lengths}, and leave modes out"
        )


class Box(NamedTuple):
    """The part of an array of `shape` that starts at `offset` and has the lengths `extent`."""

    shape: tuple[int, ...]
    offset: Offset
    extent: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.extent)

    def flat(self, index: Array | slice = slice(None)) -> Array:
        """Return where the entries `index` of the flattened box lie in the flattened array."""
        index = np.arange(*index.indices(self.size)) if isinstance(index, slice) else index
        rest = index.astype(np.int64, copy=False)
        shape, offset, extent = self.merged()
        flat, stride = np.zeros_like(rest), 1
        for axis in range(len(shape) - 1, 0, -1):
            rest, within = np.divmod(rest, extent[axis])
            flat += (within + offset[axis]) * stride
            stride *= shape[axis]
        flat += (rest + offset[0]) * stride
        return flat

    def merged(self) -> "Box":
        """Return the same entries, with each axis that the box spans joined to the one before it."""
        axes: list[tuple[int, int, int]] = []
        for length, start, count in zip(*self, strict=True):
            if axes and count == length:
                outer = axes.pop()
                axes.append((outer[0] * length, outer[1] * length, outer[2] * length))
            else:
                axes.append((length, start, count))
        return Box(*zip(*axes, strict=True))


class Piece(NamedTuple):
    """Data of shape (samples, leading.size, trailing.size), and its place among the modes."""

    values: Array
    leading: Box
    trailing: Box


def split_axis(box: Box, period: int) -> int | None:
    """Return the axis at which the box separates into (flat // period, flat % period), if any does."""
    for axis in reversed(range(len(box.shape))):
        unit, remainder = divmod(period, math.prod(box.shape[axis + 1 :]))
        if unit and not remainder and (axis == 0 or box.shape[axis] % unit == 0):
            return axis
    return None


def pieces(block: Array, box: Box, period: int, axis: int) -> Iterator[Piece]:
    """Cut `block` at its `split_axis` into a ragged head, a body of whole periods, and a ragged tail."""
    shape, offset, extent = box
    unit = period // math.prod(shape[axis + 1 :])
    start, stop = offset[axis], offset[axis] + extent[axis]
    body_start = min(stop, -(-start // unit) * unit)
    body_stop = max(body_start, stop // unit * unit)
    for low, high in ((start, body_start), (body_start, body_stop), (body_stop, stop)):
        if low == high:
            continue
        within = min(unit, high - low)
        leading = Box(
            (*shape[:axis], -(-shape[axis] // unit)),
            (*offset[:axis], low // unit),
            (*extent[:axis], (high - low) // within),
        )
        trailing = Box(
            (unit, *shape[axis + 1 :]), (low % unit, *offset[axis + 1 :]), (within, *extent[axis + 1 :])
        )
        values = block[(slice(None),) * (axis + 1) + (slice(low - start, high - start),)]
        yield Piece(values.reshape(len(block), leading.size, trailing.size), leading, trailing)
