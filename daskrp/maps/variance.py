"""The exact variance of ‖Ωᵀx‖² for maps that are built of independent factors.

‖Ωᵀx‖⁴ is a sum of terms yⱼ ȳⱼ yₗ ȳₗ, each with four copies of x. In every mode the copies meet four entries
of a factor, whose product has mean zero unless it ties their indices together: in pairs, in one of three
ways, or all four at once. So the variance is a weighted sum of 4ᴺ contractions, one for each choice of
a tie in every mode. The maps differ only in the weights.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from daskrp._core.arrays import STRIP, Array, Axes, pick, spans
from daskrp.maps.entries import Table

Ties = tuple[int, ...]  # for each mode: the first copy goes with the second (0), third, fourth, or all (3)

_MOST_MODES = 8
_MOST_WORK = 10**12  # multiply-adds: about a minute


def of_columns(x: Array, tables: Sequence[Table], replicates: int) -> float:
    """Return Var|y|² for one column y = Σₜ ⟨x, a₁ₜ ⊗ … ⊗ a_Nₜ⟩ / √T, of T replicates."""
    moments = [np.array([1, 1, 1, 0]) + _excess(table) for table in tables]

    def weight(ties: Ties) -> float:
        # Two different replicates meet as in a Gaussian column: in pairs, the same in every mode.
        gaussian = len(set(ties)) == 1 and ties[0] < 3
        single = math.prod(moment[tie] for moment, tie in zip(moments, ties, strict=True))
        return float(gaussian + (single - gaussian) / replicates)

    return _variance(x, weight)


def of_train(x: Array, tables: Sequence[Table], rank: int, grid: tuple[int, ...], k: int) -> float:
    """Return Var‖Ωᵀx‖² for a tensor-train map whose components are the first k cells of `grid`.

    A core ties the copies' bond indices as it does their rows. Of the r⁴ values of one bond, with its
    scale 1/r², r² remain if both its cores tie the same pairs, and r otherwise.
    """
    bond = np.where(np.diag([1, 1, 1, 0]), 1, 1 / rank)
    # Entry (t, c) weighs the tie t of the rows with the tie c of the columns.
    moments = [np.column_stack([np.eye(4, 3), _excess(table)]) for table in tables]
    boxes = _boxes(grid, k)
    # Every tie of the columns but the first needs j = l in its mode. Count such pairs, box by box.
    for_pairs = [
        [
            moment * [len(a) * len(b), *[len(range(max(a.start, b.start), min(a.stop, b.stop)))] * 3]
            for moment, a, b in zip(moments, first, second, strict=True)
        ]
        for first, second in itertools.product(boxes, repeat=2)
    ]
    steps = np.array(for_pairs, float).transpose(1, 2, 0, 3)  # mode, tie of rows, pair of boxes, of columns

    def weight(ties: Ties) -> float:
        chain = steps[0, ties[0]]
        for step, tie in zip(steps[1:], ties[1:], strict=True):
            chain = chain @ bond * step[tie]
        return float(chain.sum()) / k**2

    return _variance(x, weight)


def _excess(table: Table) -> Array:
    """Return the weights of the four ties in E[aᵢaⱼaₖaₗ] for a column a, less those of a Gaussian one."""
    if table.kind == "spherical":
        return np.array([-2 / (table.length + 2)] * 3 + [0])
    return np.array([0, 0, 0, table.fourth_moment - 3])


def _boxes(grid: tuple[int, ...], k: int) -> list[list[range]]:
    """Return boxes that make up the first k cells of `grid`, in C order."""
    boxes, fixed = [], list[range]()
    for mode in range(len(grid)):
        whole, k = divmod(k, math.prod(grid[mode + 1 :]))
        boxes.append([*fixed, range(whole), *map(range, grid[mode + 1 :])])
        fixed.append(range(whole, whole + 1))
    return boxes


def _variance(x: Array, weight: Callable[[Ties], float]) -> float:
    """Return Σ weight(ties) x (the contraction of x, x̄, x, x̄ by those ties), less ‖x‖⁴."""
    remedy = "use fewer modes, or daskrp.recommend_k, which measures the distortion instead"
    if x.ndim > _MOST_MODES:
        raise ValueError(f"the variance for {x.ndim} modes is a sum of 4**{x.ndim} terms, too many; {remedy}")
    terms: dict[tuple[Axes, ...], float] = defaultdict(float)
    for ties in itertools.product(range(4), repeat=x.ndim):
        a, b, c, d = (tuple(n for n in range(x.ndim) if ties[n] == tie) for tie in range(4))
        # Copies that are equal can change places, so their contractions are done once.
        groups = (min(a, c), b, max(a, c)) if np.iscomplexobj(x) else sorted((a, b, c))
        terms[*groups, d] += weight(ties) - (not any(ties))
    terms = {groups: share for groups, share in terms.items() if share}
    work = sum(_work(x, groups) for groups in terms)
    if work > _MOST_WORK:
        raise ValueError(f"the variance for the modes {x.shape} takes {work:.0e} steps, too many; {remedy}")
    return math.fsum(share * _contraction(x, groups) for groups, share in terms.items())


def _lengths(x: Array, groups: Sequence[Axes]) -> list[int]:
    return [math.prod(pick(x.shape, group)) for group in groups]


def _work(x: Array, groups: tuple[Axes, ...]) -> int:
    """Count the GEMMs of `_contraction`, and 100 multiply-adds for each entry that it moves."""
    c, b, a = sorted(_lengths(x, groups[:3]))
    return x.size * b * c + 100 * (x.size + x.size * b * c // a)


def _contraction(x: Array, groups: tuple[Axes, ...]) -> float:
    """Return Σ x[d,a,b,c] x̄[d,a,b',c'] x[d,a',b,c'] x̄[d,a',b',c], for the groups of modes a, b, c and d."""
    # Reorder the groups, and the copies with them, so that a is the longest and c the shortest.
    order = sorted(range(3), key=_lengths(x, groups).__getitem__, reverse=True)
    groups = (groups[3], *pick(groups, tuple(order)))
    d, a, b, c = _lengths(x, groups)
    first = np.ascontiguousarray(x.transpose(sum(groups, ()))).reshape(d, a, b * c)
    conjugate = first.conj() if np.iscomplexobj(x) else first
    second, third, fourth = (first if tie == 1 else conjugate for tie in order)
    total = 0.0
    for slices in spans(d, STRIP // (b * c) ** 2):
        for span in spans(b, 4 * STRIP // (b * c * c)):
            part, shape = (
                np.s_[slices, :, span.start * c : span.stop * c],
                (slices.stop - slices.start, -1, c, b, c),
            )
            left = (first[part].mT @ second[slices]).reshape(shape)
            right = (third[part].mT @ fourth[slices]).reshape(shape) if conjugate is not first else left
            total += np.einsum("dbcpq,dbqpc->", left, right).real
    return total
