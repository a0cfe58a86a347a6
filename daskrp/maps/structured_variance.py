"""The exact variance of ‖Ωᵀx‖² under a structured map, in O(N log N).

Given the signs, y = A D₁ w with w = H D₀ x is Gaussian, and its mean square does not depend on them. So the
variance is twice the mean of the squared covariances among the real and imaginary parts of y. A component
with itself gives the term of a dense map. Two components of one block meet in products wⱼ wₗ, which D₁ makes
uncorrelated. They add 2 Σ W(j - l) E|wⱼ|²|wₗ|², where W counts the pairs of rows in which j meets l.
"""

import numpy as np

from daskrp._core.arrays import Array
from daskrp.maps.hadamard import hadamard
from daskrp.maps.toeplitz import Stack


def variance(stack: Stack, k: int, x: Array) -> float:
    """Return the variance for the vector x, under the first k rows of `stack`."""
    order = stack.order
    x = np.pad(x, (0, order - len(x)))
    p, q = hadamard(np.abs(x) ** 2) ** 2, np.abs(hadamard(x**2)) ** 2
    fourth = np.sum(np.abs(x) ** 4)
    moments = p[0] + p + q - 2 * fourth  # N² E|wⱼ|²|wₗ|², which depends on j xor l alone

    lag, (whole, rest) = np.arange(order), divmod(k, order)
    pairs = whole * (order - lag) + np.maximum(rest - lag, 0)  # of rows in one block that are `lag` apart
    weights, opposite = pairs.astype(float), 0.0
    if stack.kind not in ("toeplitz", "hankel") and order > 1:
        weights[1:] += pairs[:0:-1]  # the rows wrap around
        if stack.kind == "low-displacement":
            agreement = (1 - 2 * lag / order) ** 2  # the squared mean of Sₜ[j] Sₜ[l]
            weights *= agreement + (1 - agreement) / stack.rank
        # Half a turn apart, j meets l twice in the same rows, which adds or cancels (Re wⱼ w̄ₗ)².
        half, sign = order // 2, -1 if stack.kind == "skew-circulant" else 1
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
