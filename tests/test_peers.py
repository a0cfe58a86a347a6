"""The calls in docs/migrating.md, each run beside ours."""

import dask.array as da
import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from eofs.xarray import Eof
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.preprocessing import StandardScaler
from xeofs.single import EOF

import daskrp as rp

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::PendingDeprecationWarning")
RANK = 4


@pytest.fixture(scope="module")
def sst():
    with xr.open_dataset(f"{iris_sample_data.path}/ostia_monthly.nc") as dataset:
        x = dataset["surface_temperature"][:, ::2, ::8].reset_coords(drop=True).astype(float).load()
    # Within 5° of the equator, the weights would hardly differ from 1.
    return x.assign_coords(latitude=np.linspace(-70, 60, x.sizes["latitude"]))


@pytest.fixture(scope="module")
def table(sst):
    return sst.values[:, sst.notnull().all("time")]


def close(ours, theirs):
    if hasattr(ours, "dims") and hasattr(theirs, "dims"):
        theirs = theirs.transpose(*ours.dims)
    theirs = np.asarray(theirs)
    assert_allclose(np.asarray(ours), theirs, rtol=1e-7, atol=1e-7 * np.nanmax(abs(theirs)))


def xeofs(x, dim="time", weights=None, **options):
    return EOF(RANK, solver="full", **options).fit(x, dim, weights=weights)


def gappy(x, *where):
    x = x.copy()
    x[where] = np.nan
    return x


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("coslat", [False, True])
def test_xeofs(sst, coslat, standardize):
    model = xeofs(sst, use_coslat=coslat, standardize=standardize)
    p = rp.pca(sst, RANK, weights="coslat" if coslat else None, standardize=standardize)
    # Its standard deviation divides by n, and ours by n - 1.
    factor = np.sqrt(len(sst) / (len(sst) - 1)) if standardize else 1
    close(p.components, model.components())
    close(p.scores * factor, model.scores())
    close(p.singular_values * factor, model.singular_values())
    close(p.explained_variance * factor**2, model.explained_variance())
    close(p.explained_variance_ratio, model.explained_variance_ratio())
    close(p.scores / p.singular_values, model.scores(normalized=True))
    close(p.components * p.singular_values * factor, model.components(normalized=False))
    close(p.transform(sst[:5] + 1) * factor, model.transform(sst[:5] + 1))
    close(p.inverse_transform(p.scores), model.inverse_transform(model.scores()))
    assert (p.scores["mode"][0], model.scores()["mode"][0]) == (0, 1)
    assert (p.scores.dims, model.scores().dims) == (("time", "mode"), ("mode", "time"))


def test_xeofs_with_other_arguments(sst):
    weights = 1 + sst["longitude"].astype(float) / 100
    close(rp.pca(sst, RANK, weights=weights).scores, xeofs(sst, weights=weights).scores())
    both = xr.Dataset({"sst": sst, "squared": (sst - 300) ** 2})
    close(rp.pca(both, RANK).components["squared"], xeofs(both).components()["squared"])
    full, dims = sst.fillna(300), ["time", "latitude"]
    close(rp.pca(full, RANK, sample_dims=dims).scores, xeofs(full, dims).scores())
    close(rp.svd(full, RANK).s, xeofs(full, center=False).singular_values())
    assert rp.pca(sst, variance=0.9).rank == EOF(0.9, random_state=0).fit(sst, "time").scores().sizes["mode"]


def test_missing_values(sst):
    step, gap = gappy(sst, 3), gappy(sst, 3, 4, 30)
    close(rp.pca(step, RANK).explained_variance, xeofs(step).explained_variance())
    close(rp.pca(gap, RANK, missing="drop").explained_variance, Eof(gap).eigenvalues(RANK))
    for call, message in [
        (lambda: rp.pca(gap, RANK), "drop"),
        (lambda: xeofs(gap), "partial NaN"),
        (lambda: Eof(step), "all input data is missing"),
        (lambda: PCA(RANK).fit(sst.values.reshape(len(sst), -1)), "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("coslat", [False, True])
def test_eofs(sst, coslat):
    weights = np.sqrt(np.cos(np.radians(sst["latitude"].values)))[:, None] if coslat else None
    solver, p = Eof(sst, weights=weights), rp.pca(sst, RANK, weights="coslat" if coslat else None)
    close(p.components, rp.pca(sst, RANK, weights=weights).components)
    close(p.explained_variance, solver.eigenvalues(RANK))
    close(p.explained_variance_ratio, solver.varianceFraction(RANK))
    close(p.total_variance, solver.totalAnomalyVariance())
    close(p.north_errors(), solver.northTest(RANK))
    close(p.north_errors() / p.total_variance, solver.northTest(RANK, vfscaled=True))
    close(p.reconstruct() - p.mean, solver.reconstructedField(RANK))

    signs = np.sign((p.scores * solver.pcs(npcs=RANK)).sum("time"))
    components, scores, spread = p.components * signs, p.scores * signs, p.explained_variance**0.5
    close(components, solver.eofs(neofs=RANK))
    close(components * spread, solver.eofs(eofscaling=2, neofs=RANK))
    close(scores, solver.pcs(npcs=RANK))
    close(scores / spread, solver.pcs(pcscaling=1, npcs=RANK))
    close(p.transform(sst[:5] + 1) * signs, solver.projectField(sst[:5] + 1 - p.mean, neofs=RANK))
    close(p.correlation(sst) * signs, solver.eofsAsCorrelation(RANK))
    close(p.regression(sst) * signs, solver.eofsAsCovariance(RANK))
    close(p.regression(sst**2), xr.cov(p.scores / spread, sst**2, "time"))
    close(p.correlation(sst**2), xr.corr(p.scores, sst**2, "time"))


def test_scikit_learn(table):
    model, p = PCA(RANK, svd_solver="full").fit(table), rp.pca(table, RANK)
    for name in ("components", "mean", "explained_variance", "explained_variance_ratio", "singular_values"):
        close(getattr(p, name), getattr(model, f"{name}_"))
    close(p.scores, model.fit_transform(table))
    close(p.transform(table + 1), model.transform(table + 1))
    close(p.inverse_transform(p.scores), model.inverse_transform(p.scores))
    close(
        p.scores / p.explained_variance**0.5, PCA(RANK, whiten=True, svd_solver="full").fit_transform(table)
    )
    assert rp.pca(table, variance=0.9).rank == PCA(0.9).fit(table).n_components_

    scaled = model.fit_transform(StandardScaler().fit_transform(table))
    close(rp.pca(table, RANK, standardize=True).scores * np.sqrt(len(table) / (len(table) - 1)), scaled)
    u, s, vt = rp.svd(table, RANK)
    truncated = TruncatedSVD(RANK, algorithm="arpack", random_state=0)
    close(u * s, truncated.fit_transform(table))
    close(vt, truncated.components_)


def test_svd_compressed(table):
    x = da.from_array(table - table.mean(axis=0), chunks=(27, -1))
    u, s, vt = rp.svd(x, RANK)
    # With as many columns as x has rows, its sketch is exact.
    theirs = da.compute(*da.linalg.svd_compressed(x, RANK, n_oversamples=len(table) - RANK, seed=0))
    signs = np.sign(vt.sum(axis=1).compute())
    for mine, other in zip((u * signs, s, vt * signs[:, None]), theirs, strict=True):
        close(mine, other)
