"""From two second moments to the balance that minimises Φ = E‖Ax‖² E‖A⁻ᵀw‖².

These are Theorems 3.3 and 3.4 of Ryder, Karnin and Liberty, in a form that takes singular moments.
"""

from typing import NamedTuple

import numpy as np

from daskrp._core.arrays import Array
from daskrp.maps import DenseMap, RandomMap

_TESTS = 4
_OUTSIDE = 1e-4  # this share of a sample's norm is far above the rounding of single precision


class Side(NamedTuple):
    """What one side's map has learnt. The first axis of both arrays runs along the features.

    `weights` is a factor for each feature, or the whole matrix AᵀΩ. `tests` are random test vectors, whose
    products with a sample tell `outside` whether the fit covers it; there are none if it covers everything.
    """

    weights: Array
    tests: Array

    @property
    def kind(self) -> str:
        return "diagonal" if self.weights.ndim == 1 else "full"


def outside(products: Array) -> Array:
    """Tell which samples have a part that the fitted ones never had, from their products with `tests`."""
    unseen, beyond, whole = np.split(np.abs(products), [1, 1 + _TESTS], axis=-1)
    found: Array = unseen.any(-1) | (beyond.max(-1, initial=0) > _OUTSIDE * whole.max(-1, initial=0))
    return found


def diagonal(x: Array, w: Array, shrinkage: float) -> tuple[Side, Side, float]:
    """Return both sides, with A = (E w² / E x²)^(1/4), and the gain Φ(I)/Φ(A), from mean squares."""
    dx, dw = _sizes(x, shrinkage), _sizes(w, shrinkage)
    left, right = np.sqrt(dw * _reciprocal(dx)), np.sqrt(dx * _reciprocal(dw))
    gain = _gain(x.sum() * w.sum(), (x @ left**2) * (w @ right**2))
    return Side(left, _tests(dx)), Side(right, _tests(dw)), gain


def full(x: Array, w: Array, shrinkage: float, omega: RandomMap) -> tuple[Side, Side, float]:
    """Return both sides and the gain, from second moments Qᵀ Q.

    With Qx Qwᵀ = U D Vᵀ, the samples are whitened by Q⁺ and then multiplied by U √D and V √D. That gives
    every inner product back without a division by D, and Φ = (tr D)², the squared nuclear norm.
    """
    qx, qw = _root(x, shrinkage), _root(w, shrinkage)
    u, d, vt = np.linalg.svd(qx.factor @ qw.factor.T, full_matrices=False)
    left, right = qx.inverse @ (u * np.sqrt(d)), qw.inverse @ (vt.T * np.sqrt(d))
    gain = _gain(x.trace() * w.trace(), np.vdot(left, x @ left) * np.vdot(right, w @ right))
    # Any rotation of both would do. Turning back to the features undoes the arbitrary signs of U and V,
    # so that a seed fixes the maps, and makes this the diagonal balance if the moments are diagonal.
    back = (qx.vectors @ u).T.reshape(len(d), *omega.shape)
    turned = omega._apply(back, (0,) * len(omega.shape)) if len(d) else np.zeros((0, omega.k))
    return Side(left @ turned, qx.tests), Side(right @ turned, qw.tests), gain


class _Root(NamedTuple):
    """A second moment as Qᵀ Q, with the `factor` Q = diag(roots) vectorsᵀ diag(sizes) and its `inverse`."""

    vectors: Array
    factor: Array
    inverse: Array
    tests: Array


def _root(moments: Array, shrinkage: float) -> _Root:
    # The rank is decided on correlations, where a feature in small units is not mistaken for rounding.
    sizes = _sizes(moments.diagonal(), shrinkage)
    units = _reciprocal(sizes)
    correlations = (1 - shrinkage) * moments * units * units[:, None]
    np.fill_diagonal(correlations, sizes > 0)
    values, vectors = np.linalg.eigh(correlations)
    kept = values > 16 * np.finfo(float).eps * (values[-1] + np.sqrt(len(values)))
    vectors, roots = vectors[:, kept], np.sqrt(values[kept])
    tests = _tests(sizes, vectors if len(roots) < np.count_nonzero(sizes) else None)
    return _Root(vectors, (vectors * roots).T * sizes, vectors / roots * units[:, None], tests)


def _sizes(squares: Array, shrinkage: float) -> Array:
    """Return root mean squares. A feature that is zero gets the share `shrinkage` of a typical square."""
    seen = squares > 0
    typical = np.median(squares[seen]) if seen.any() else 1.0
    sizes: Array = np.sqrt(np.where(seen, squares, shrinkage * typical))
    return sizes


def _reciprocal(sizes: Array) -> Array:
    reciprocal: Array = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    return reciprocal


def _gain(before: float, after: float) -> float:
    return float(before / after) if after > 0 else np.inf if before else 1.0


def _tests(sizes: Array, span: Array | None = None) -> Array:
    """Return a random vector on the features of size zero; with a `span`, also some beyond it, and whole."""
    if sizes.all() and span is None:
        return np.zeros((len(sizes), 0))
    noise = DenseMap(len(sizes), 1 if span is None else _TESTS, entries="gaussian").matrix()
    unseen: Array = noise[:, :1] * (sizes == 0)[:, None]
    if span is None:
        return unseen
    beyond, units = noise - span @ (span.T @ noise), _reciprocal(sizes)[:, None]
    return np.hstack([unseen, beyond * units, noise * units])
