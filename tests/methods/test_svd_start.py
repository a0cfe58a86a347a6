"""The Krylov iteration that starts from power steps on a sketch of the array."""

import dask.array as da
import numpy as np
import pytest

import daskrp as rp
from tests.support import (
    Counted,
    gaussian,
    orthonormal,
    reference_pca,
    singular_values,
    svd_error,
    with_spectrum,
)

M, N = 300, 6000
INDEX = np.arange(1.0, M + 1)


def is_taken(plan):
    return "power steps" in str(plan)


def checked_svd(x, rank, s, **options):
    result = rp.svd(x, rank, route="krylov", **options)
    assert is_taken(result.plan)
    assert result.converged
    np.testing.assert_allclose(result.s, s[:rank], rtol=1e-3, atol=1e-6 * s[0])
    return result


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8"])
@pytest.mark.parametrize("layout", ["rows", "columns", "fortran"])
def test_slow_decay_in_three_passes(dtype, layout, monkeypatch):
    monkeypatch.setattr("daskrp.engine.plan._PASS_SECONDS", {True: 0})  # as they are beside a large array
    x = with_spectrum(M, N, INDEX**-0.5, dtype)
    x = {"rows": x, "columns": x.T.copy(), "fortran": np.asfortranarray(x)}[layout]
    counted = Counted(x, (-1, 140) if layout == "columns" else (140, -1))
    result = checked_svd(counted.lazy, 3, INDEX**-0.5)
    assert result.error == pytest.approx(svd_error(x, result), rel=0.01)
    assert max(counted.reads.values()) <= result.passes == 3


SPECTRA = {
    "steep": 0.02**INDEX,
    "large mean": np.where(INDEX == 1, 1e4, INDEX**-0.5),
    "lower rank": np.where(INDEX < 3, 1 / INDEX, 0),
    "zero": 0 * INDEX,
    "lone value above a plateau": np.select([INDEX < 3, INDEX == 3, INDEX < 200], [3, 1.01, 1], 0.1),
    # Power steps settle on part of these, and the values then pause before they rise again.
    **{f"cluster of {n}": np.where(n >= INDEX, 1 - 0.02 * INDEX / n, 0.3 * INDEX**-0.3) for n in (28, 34)},
}


@pytest.mark.parametrize("s", SPECTRA.values(), ids=SPECTRA)
def test_hard_spectra(s):
    x = with_spectrum(M, N, s, "f4")
    for seed in range(4):
        checked_svd(x, 3, s, seed=seed)


@pytest.mark.parametrize("step", [1, 17, 293])
def test_a_few_heavy_columns(step):
    """A sparse map is at its worst on these."""
    x = np.zeros((M, N), "f4")
    x[:, : 20 * step : step] = orthonormal(M, 20, 0) * INDEX[:20] ** -0.5
    checked_svd(x, 3, INDEX**-0.5)


def test_integers():
    x = (1000 * with_spectrum(M, N, 1 / INDEX)).astype("i2")
    checked_svd(x, 3, singular_values(x))


@pytest.mark.parametrize(("dtype", "mean"), [("f4", 0), ("f4", 288), ("f8", 1e10)])
@pytest.mark.parametrize(
    "shape", [(200, 60, 300), (18_000, 10, 20)], ids=["blocks of samples", "blocks of cells"]
)
def test_pca_with_land_absent_samples_and_a_trend(monkeypatch, dtype, mean, shape):
    monkeypatch.setattr("daskrp.engine.source._TILE_BYTES", 2**23)
    m, n = shape[0], shape[1] * shape[2]
    x = 100 * with_spectrum(m, n, 1 / INDEX[:200]) + np.outer(np.linspace(-0.03, 0.03, m), gaussian(n, 5))
    x = (mean + x).reshape(shape).astype(dtype)
    x[:, :3, 2:9] = x[[0, 150]] = np.nan
    weights = np.linspace(0.5, 1, shape[1])[:, None]
    p = rp.pca(x, 3, weights=weights, route="krylov")
    variances, components, *_ = reference_pca(x, 3, weights)
    assert is_taken(p.plan)
    assert " 1 of up to" not in str(p.plan)
    assert p.passes <= 4 + (mean > 1e8)
    np.testing.assert_allclose(p.explained_variance, variances, rtol=1e-3)
    np.testing.assert_allclose(p.components, components, atol=2e-4)


def test_only_where_passes_are_cheap():
    x = da.zeros((4096, 65536), chunks=(512, -1), dtype="f4")
    assert is_taken(rp.plan(rp.svd, x, 20))
    assert not is_taken(rp.plan(rp.svd, x, 20, passes=3))
    assert not is_taken(rp.plan(rp.svd, x, 20, memory="900MB"))
    assert not is_taken(rp.plan(rp.svd, x, tol=0.1))
