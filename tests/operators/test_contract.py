"""What a solver relies on, for every operator: it is its dense matrix, and its adjoint is its adjoint."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from daskrp.engine.passes import Passes
from daskrp.engine.source import Source
from daskrp.linalg.accuracy import Goal
from daskrp.linalg.formats import to_sparse
from daskrp.linalg.solvers.krylov import Limits, krylov_svd
from daskrp.linalg.solvers.krylov_space import KrylovSpace
from daskrp.linalg.unfolding import Unfolding
from daskrp.operators.array import ChunkedArray
from daskrp.operators.external import External
from daskrp.operators.matrix import Matrix
from daskrp.operators.preprocessing import Preprocessing
from tests.support import gaussian, singular_values

X = 3 + gaussian((60, 40), dtype=complex) * 0.8 ** np.arange(40)
SPARSE = np.where(gaussian(X.shape, 1) > 1, X.real, 0)
WEIGHTS = np.linspace(1, 2, 40)
LAND, GAPS = X.real.copy(), X.real.copy()
LAND[:, ::7] = LAND[5] = GAPS[gaussian(X.shape, 2) > 1.5] = np.nan


def anomalies(x, standardize=False):
    mean = np.nansum(x, axis=0) / np.maximum(np.sum(~np.isnan(x), axis=0), 1)
    a = np.nan_to_num(x - mean)
    return a / a.std(axis=0, ddof=1) if standardize else a


def chunked(x, chunks, transposed=False, distributed=(), **preprocessing):
    """Each tile is one chunk of whole rows of the operator."""
    source = Source.of(x if chunks is None else da.from_array(x, chunks), gaps=bool(preprocessing))
    unfolding = Unfolding(x.shape, (0,), tuple(range(1, len(x.shape))))
    asked = Preprocessing(unfolding.rows, unfolding.columns, **preprocessing) if preprocessing else None
    array = ChunkedArray(Passes(source, source.chunks if chunks else source.tiles()), asked)
    if asked:
        array.fit()
    return Matrix(array, unfolding.T if transposed else unfolding, frozenset(distributed))


centred = partial(chunked, chunks=(17, -1), centre=True)
OPERATORS = {
    "in memory": (partial(chunked, X, None), X),
    "chunked": (partial(chunked, X, (17, -1)), X),
    "three axes": (partial(chunked, X.reshape(60, 5, 8), (17, -1, -1)), X),
    "transposed": (partial(chunked, X, (-1, 9), transposed=True), X.T),
    "rows on the workers": (partial(chunked, X, (17, -1), distributed=[(0,)]), X),
    "sparse": (partial(chunked, to_sparse(scipy.sparse.csr_array(SPARSE)), None), SPARSE),
    "masked": (partial(chunked, LAND, (17, -1), missing="mask"), np.nan_to_num(LAND)),
    "centred": (partial(centred, X), anomalies(X)),
    "centred and transposed": (partial(centred, X, chunks=(-1, 9), transposed=True), anomalies(X).T),
    "centred and sparse": (partial(centred, to_sparse(SPARSE), chunks=None), anomalies(SPARSE)),
    "weighted": (partial(centred, LAND, weights=WEIGHTS), anomalies(LAND) * WEIGHTS),
    "standardized": (partial(centred, GAPS, standardize=True, missing="mean"), anomalies(GAPS, True)),
    "SciPy's": (partial(External, aslinearoperator(X)), X),
}
every_operator = pytest.mark.parametrize(("make", "dense"), OPERATORS.values(), ids=OPERATORS)


def blocks(a, dense):
    """Return some V and Q, in the form that the operator takes."""
    v, q = (gaussian((n, 3), n, dense.dtype) for n in dense.shape[::-1])
    place = getattr(a, "place", lambda x, axes: x)
    return a.unfolding.T.fold(v), place(a.unfolding.fold(q), a.unfolding.rows)


def flat(x):
    return np.asarray(x).reshape(-1, x.shape[-1])


@every_operator
def test_the_adjoint_is_the_adjoint(make, dense):
    v, q = blocks(a := make(), dense)
    forward, backward = flat(a.matmat(v, precise=True)), flat(a.rmatmat(q, precise=True))
    np.testing.assert_allclose(flat(q).conj().T @ forward, backward.conj().T @ flat(v), atol=1e-10)


@every_operator
def test_it_is_the_dense_matrix(make, dense):
    v, q = blocks(a := make(), dense)
    y, w = a.normal(v, precise=True)
    for found, expected in [
        (a.matmat(v, precise=True), dense @ flat(v)),
        (a.rmatmat(q, precise=True), dense.conj().T @ flat(q)),
        (y, dense @ flat(v)),
        (w, dense.conj().T @ dense @ flat(v)),
    ]:
        np.testing.assert_allclose(flat(found), expected, atol=1e-9)
    assert a.shape == dense.shape
    assert isinstance(a, External) or a.squared_norm == pytest.approx(np.linalg.norm(dense) ** 2)


@every_operator
@pytest.mark.parametrize("fused", [True, False])
def test_the_solver_needs_nothing_more(make, dense, fused):
    v = gaussian((dense.shape[1], 8), dtype=dense.dtype)
    a = make()
    space = KrylovSpace.from_range(a.matmat(a.unfolding.T.fold(v), precise=True), precise=True)
    found = krylov_svd(a, Goal(3, None, dense.dtype), space, Limits(8, 32, 50, fused))
    assert found.converged
    np.testing.assert_allclose(found.s, singular_values(dense)[:3], rtol=1e-3)
