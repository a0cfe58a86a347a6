"""The exact variance of ‖Ωᵀx‖², over all seeds.

‖Ωᵀx‖⁴ is a sum of terms yⱼ ȳⱼ yₗ ȳₗ, each with four copies of x. If Ω is built of independent factors, the
copies meet four entries of one in every mode. Their product has mean zero unless it ties their indices
together, as in Isserlis' theorem: in pairs, in one of three ways, or all four at once. So the variance is a
weighted sum of 4ᴺ contractions, one for each choice of a tie in every mode. Maps differ only in the weights.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from daskrp._core.arrays import STRIP, Array, Axes, pick, spans
from daskrp.maps.entries import Table
from daskrp.maps.hadamard import hadamard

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


def of_signs(x: Array) -> float:
    """Return Var|y|² for y = ⟨x, a⟩ with independent signs a, which for real x is 2(‖x‖⁴ - ‖x‖₄⁴)."""
    squares = np.abs(x) ** 2
    return float(squares.sum() ** 2 + np.abs(np.sum(x**2)) ** 2 - 2 * np.sum(squares**2))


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
    advice = "use fewer modes, or daskrp.recommend_k, which measures the distortion instead"
    if x.ndim > _MOST_MODES:
        raise ValueError(f"the variance for {x.ndim} modes is a sum of 4**{x.ndim} terms, too many; {advice}")
    terms: dict[tuple[Axes, ...], float] = defaultdict(float)
    for ties in itertools.product(range(4), repeat=x.ndim):
        a, b, c, d = (tuple(n for n in range(x.ndim) if ties[n] == tie) for tie in range(4))
        # Copies that are equal can change places, so their contractions are done once.
        groups = (min(a, c), b, max(a, c)) if np.iscomplexobj(x) else sorted((a, b, c))
        terms[*groups, d] += weight(ties) - (not any(ties))
    terms = {groups: share for groups, share in terms.items() if share}
    work = sum(_work(x, groups) for groups in terms)
    if work > _MOST_WORK:
        raise ValueError(f"the variance for the modes {x.shape} takes {work:.0e} steps, too many; {advice}")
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
            part = np.s_[slices, :, span.start * c : span.stop * c]
            shape = (slices.stop - slices.start, -1, c, b, c)
            left = (first[part].mT @ second[slices]).reshape(shape)
            right = (third[part].mT @ fourth[slices]).reshape(shape) if conjugate is not first else left
            total += np.einsum("dbcpq,dbqpc->", left, right).real
    return total


def of_structured(x: Array, kind: str, rank: int, order: int, k: int) -> float:
    """Return Var‖Ωᵀx‖² for a vector x and a structured map that pads it to N = `order`, in O(N log N).

    Given the signs, y = A D₁ w with w = H D₀ x is Gaussian, and its mean square does not depend on them. So
    the variance is twice the mean of the squared covariances among the real and imaginary parts of y. A
    component with itself gives the term of a dense map. Two components of one block meet in products wⱼ wₗ,
    which D₁ makes uncorrelated. They add 2 Σ W(j - l) E|wⱼ|²|wₗ|², where W counts the pairs of rows in which
    j meets l.
    """
    x = np.pad(x, (0, order - len(x)))
    p, q = hadamard(np.abs(x) ** 2) ** 2, np.abs(hadamard(x**2)) ** 2
    fourth = np.sum(np.abs(x) ** 4)
    moments = p[0] + p + q - 2 * fourth  # N² E|wⱼ|²|wₗ|², which depends on j xor l alone

    lag, (whole, rest) = np.arange(order), divmod(k, order)
    pairs = whole * (order - lag) + np.maximum(rest - lag, 0)  # of rows in one block that are `lag` apart
    weights, opposite = pairs.astype(float), 0.0
    if kind not in ("toeplitz", "hankel") and order > 1:
        weights[1:] += pairs[:0:-1]  # the rows wrap around
        if kind == "low-displacement":
            agreement = (1 - 2 * lag / order) ** 2  # the squared mean of Sₜ[j] Sₜ[l]
            weights *= agreement + (1 - agreement) / rank
        # Half a turn apart, j meets l twice in the same rows, which adds or cancels (Re wⱼ w̄ₗ)².
        half, sign = order // 2, -1 if kind == "skew-circulant" else 1
        opposite = sign * weights[half] * ((p[0] + q[0] + 3 * p[half] + q[half]) / 2 - 2 * fourth)
    weights[0] = 0
    return float((p[0] + q[0]) / k + 2 * (_by_xor(weights) @ moments + opposite) / (order * k**2))


def _by_xor(weights: Array) -> Array:
    """Return, for each c, the mean over j of weights[|j - (j xor c)|].

    That difference is a sum of ±2ᵇ over the bits b of c, with all signs equally likely. Each step
    averages over the sign of the lowest bit left.
    """
    table = np.concatenate([weights, [0], weights[:0:-1]])[None]  # by the low bits of c, then by difference
    while table.shape[1] > 2:
        odd = table[:, 1::2]
        table = np.concatenate([table[:, ::2], (odd + np.roll(odd, 1, axis=1)) / 2])
    return table[:, 0]
