"""The Krylov iteration that starts from an incremental SVD, as it does where each pass is a read."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.signal

import daskrp as rp
from tests.support import (
    Counted,
    assert_orthonormal,
    exact,
    gaussian,
    reference_pca,
    relative_error,
    singular_values,
    svd_error,
    with_spectrum,
)

pytestmark = pytest.mark.usefixtures("uncached", "small_tiles")

SLOW = np.arange(1, 401) ** -0.5
OPTIONS = {"route": "krylov", "memory": "48MB"}  # too little for the whole array as one tile
CHUNKS = {"samples": (128, -1), "uneven": ((300, 1, 0, 77, 1158), -1), "features": (-1, 100)}
every_chunking = pytest.mark.parametrize("chunks", CHUNKS.values(), ids=CHUNKS)


@pytest.fixture(scope="module")
def slow():
    return with_spectrum(1536, 1200, SLOW, "f4")


def run(function, x, chunks, *arguments, **options):
    counted = Counted(x, chunks)
    result = function(counted.lazy, *arguments, **OPTIONS | options)
    assert "incremental" in str(result.plan)
    assert counted.most == result.passes
    return result


@every_chunking
def test_svd_in_two_reads(slow, chunks):
    result = run(rp.svd, slow, chunks, 20)
    assert (result.plan.passes, result.passes, result.converged) == (2, 2, True)
    np.testing.assert_allclose(result.s, SLOW[:20], rtol=1e-3)
    assert result.error == pytest.approx(svd_error(slow, result), rel=1e-4)


@every_chunking
def test_pca_in_two_reads_with_exact_scores(slow, chunks):
    x, weights = 288 + 1000 * slow + np.linspace(0, 1, 1536, dtype="f4")[:, None], np.linspace(1, 2, 1200)
    x[:, ::9] = x[700] = np.nan
    p = run(rp.pca, x, chunks, 20, weights=weights)
    assert (p.plan.passes, p.passes, p.converged) == (2, 2, True)
    np.testing.assert_allclose(p.explained_variance, reference_pca(x, 20, weights)[0], rtol=1e-3)
    np.testing.assert_allclose(p.transform(x), p.scores, atol=1e-5 * np.nanmax(exact(p.scores)))


@every_chunking
@pytest.mark.parametrize("dtype", ["f4", "c16"])
@pytest.mark.parametrize("centre", [False, True])
def test_one_read_is_near_the_best(chunks, dtype, centre):
    x = with_spectrum(1536, 600, SLOW, dtype) + centre * np.linspace(3, 3.01, 1536, dtype="f4")[:, None]
    a = exact(x) - centre * exact(x).mean(axis=0)
    s, result = singular_values(a), run(rp.pca if centre else rp.svd, x, chunks, 20, passes=1, memory="200MB")
    found = result.singular_values if centre else result.s
    assert np.all((found > 0.98 * s[:20]) & (found < (1 + 1e-6) * s[:20]))
    assert_orthonormal(result.scores / found if centre else result.u, 1e-5)
    true = np.linalg.norm(exact(x) - exact(result.reconstruct())) / np.linalg.norm(a)
    assert (result.passes, result.error_is_estimate) == (1, False)
    assert result.error == pytest.approx(true, rel=1e-4)
    assert true < 1.01 * np.linalg.norm(s[20:]) / np.linalg.norm(s)


def test_one_read_with_two_sample_axes_and_missing_samples():
    x = (5 + with_spectrum(1200, 500, 0.7 ** np.arange(12))).reshape(30, 40, 500)
    x[3, 7:29] = x[10:20, :20] = x[..., ::11] = np.nan
    p = run(rp.pca, x, (10, 20, -1), 12, passes=1, sample_dims=(0, 1), memory="18MB")
    np.testing.assert_allclose(p.reconstruct(), x, atol=1e-7)


def test_red_noise_in_two_reads():
    x = scipy.signal.lfilter([1], [1, -0.9], gaussian((1536, 1200)), axis=0) * np.arange(1, 1201) ** -0.7
    p = run(rp.pca, x.astype("f4"), (128, -1), 10)
    assert p.passes == 2
    np.testing.assert_allclose(p.explained_variance, reference_pca(x, 10)[0], rtol=1e-3)


@pytest.mark.parametrize(("tol", "passes"), [(0.8, 2), (0.65, 2), (0.55, 3)])
def test_tol_finds_its_rank_in_the_first_read(slow, tol, passes):
    result = run(rp.svd, slow, (128, -1), tol=tol, memory="100MB")
    assert result.rank == np.sum(np.sqrt(np.cumsum(SLOW[::-1] ** 2)) > tol * np.linalg.norm(SLOW))
    assert result.passes <= passes
    assert relative_error(slow, result.reconstruct()) <= tol


@pytest.mark.parametrize("others", [0.4, 0.55, 0.7])
@pytest.mark.parametrize("seed", range(3))
def test_a_direction_that_every_row_block_drops_is_still_found(others, seed):
    """Each row has a column of its own, but for one in each block: those share a column, and are weak."""
    m, x = 2560, np.zeros((2560, 2560), "f4")
    x[range(m), range(m)] = others * np.random.default_rng(seed).uniform(0.3, 1, m)
    x[[1, 2, 3], [1, 2, 3]] = 3, 2, 1
    x[::64] = 0
    x[::64, 0] = 1.05 / np.sqrt(m // 64)
    result = run(rp.svd, x, (64, -1), 3, seed=seed)
    np.testing.assert_allclose(result.s, [3, 2, 1.05], rtol=1e-3)


@pytest.mark.parametrize("s", [[], [3, 2, 1], 0.1 ** np.arange(12)], ids=["zero", "low rank", "steep"])
@pytest.mark.parametrize("passes", [None, 1])
@pytest.mark.parametrize("function", [rp.svd, rp.pca])
def test_degenerate_spectra(s, passes, function):
    x = with_spectrum(1536, 500, s)
    x -= x.mean(axis=0)
    result = run(function, x + (function is rp.pca), (128, -1), 6, passes=passes, memory="24MB")
    found = result.s if function is rp.svd else result.singular_values
    np.testing.assert_allclose(found, singular_values(x)[:6], rtol=1e-3, atol=1e-11)


def test_the_scheduler_has_no_say_in_the_merges(slow, client):
    x, found = da.from_array(slow, (64, -1)), []
    for settings in ({}, {"scheduler": "sync"}, {"scheduler": "threads", "num_workers": 7}):
        with dask.config.set(settings):
            found.append(rp.svd(x, 5, passes=1, **OPTIONS).s)
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-6)


@pytest.mark.parametrize("options", [{"passes": 2}, {"passes": 4}, {"covariates": np.arange(1830)}])
def test_it_goes_before_alternating_products_under_a_limit_or_a_fit(options):
    x = da.zeros((1830, 60, 540), chunks=(183, -1, -1), dtype="f4")  # small enough to be read again for free
    plan = rp.plan(rp.pca, x, 10, **options)
    assert (plan.route, plan.passes) == ("krylov", 2)
