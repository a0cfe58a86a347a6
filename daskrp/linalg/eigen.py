"""The SVD that a Gram matrix stands for: all its values, and then as many vectors as those call for.

Reducing the matrix to a tridiagonal one is a third of LAPACK's whole eigendecomposition. The values follow
from that at once, and each vector costs a small share of the rest.
"""

import contextlib

import numpy as np
from scipy.linalg import LinAlgError, eigh_tridiagonal, get_lapack_funcs

from daskrp._core.arrays import Array, double
from daskrp.linalg.blas import small_algebra

_BLOCK = 64  # columns of work space, which let LAPACK use matrix products


class Eigen:
    """The eigenvalues `squares` of a Hermitian matrix, largest first, in double precision."""

    def __init__(self, gram: Array) -> None:
        gram, n = np.asarray(gram, double(gram.dtype)), len(gram)
        names = ("hetrd", "unmqr") if gram.dtype.kind == "c" else ("sytrd", "ormqr")
        reduce, self._turn = get_lapack_funcs(names, (gram,))
        with small_algebra(n):  # its conjugate is in Fortran's order
            self._reflectors, *self._bands, self._tau, _ = reduce(gram.conj().T, lower=1, lwork=_BLOCK * n)
        self.squares: Array = eigh_tridiagonal(*self._bands, eigvals_only=True, lapack_driver="sterf")[::-1]
        self._found = np.empty((n, 0), gram.dtype)

    @property
    def s(self) -> Array:
        """The singular values of any A for which the matrix is Aᴴ A."""
        return np.sqrt(np.maximum(self.squares, 0))

    def vectors(self, count: int) -> Array:
        """Return the leading eigenvectors."""
        if count > self._found.shape[1]:
            with small_algebra(len(self.squares)):
                z = np.array(self._of_tridiagonal(count)[:, : -count - 1 : -1], self._found.dtype)
                if len(z) > 1:
                    work = _BLOCK * (count + _BLOCK + 1)
                    z[1:] = self._turn("L", "N", self._reflectors[1:, :-1], self._tau, z[1:], work)[0]
            self._found = z
        return np.ascontiguousarray(self._found[:, :count])

    def _of_tridiagonal(self, count: int) -> Array:
        n = len(self.squares)
        if 6 * count < n:  # a few take less time than all, but within a tight cluster LAPACK may fail on them
            with contextlib.suppress(LinAlgError):
                last = (n - count, n - 1)
                z: Array = eigh_tridiagonal(
                    *self._bands, select="i", select_range=last, lapack_driver="stemr"
                )[1]
                if z.shape[1] == count:
                    return z
        z = eigh_tridiagonal(*self._bands)[1]
        return z
