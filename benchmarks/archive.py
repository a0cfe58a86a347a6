"""From a folder of yearly files to the modes of their anomalies, beside xarray with flox, and xeofs."""

import io
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import dask
import matplotlib.pyplot as plt
import numpy as np
import scipy.ndimage
import scipy.signal
import scipy.sparse.linalg
import xarray as xr

import daskrp as rp
from benchmarks.harness import figure, race, ratio
from benchmarks.out_of_core import race_within_memory
from daskrp._core.checks import byte_size
from daskrp.cluster.local import local_cluster

RANK, TROPICS = 10, slice(-30, 30)
_PATTERNS = 300
_MINE, _DRAWN = "open and pca", "the same, then regression and plot.modes"
_OURS = {_MINE: {}, "with passes=2": {"passes": 2}, _DRAWN: {"picture": True}}
_PEER = "xarray with flox, then xeofs, in memory"


def write(folder: Path, years: int, shape: tuple[int, int]) -> None:
    """Write kelvins with land, a cycle, a trend, red noise whose variances fall as 1/k, and white noise."""
    rng, time = np.random.default_rng(0), xr.date_range("1991", f"{1990 + years}-12-31")
    lat, lon = np.linspace(-31.5, 31.5, shape[0]), np.linspace(0, 360, shape[1], endpoint=False)
    y, x = np.meshgrid(np.radians(lat), np.radians(lon), indexing="ij")
    land = np.sin(5 * y + 1) * np.cos(3 * x) + 0.3 * np.sin(11 * x + 7 * y) > 0.3  # 30% of the cells
    smooth = scipy.ndimage.gaussian_filter(rng.standard_normal((_PATTERNS, *shape)), (0, 2, 2), mode="wrap")
    red = scipy.signal.lfilter([1], [1, -0.97], rng.standard_normal((len(time), _PATTERNS)), axis=0)
    t = np.asarray((time - time[0]).days) / 365.25
    anomalies = 0.3 * red / red.std(axis=0) / np.sqrt(np.arange(1, _PATTERNS + 1))
    series = np.column_stack([t**0, np.cos(2 * np.pi * t), np.sin(2 * np.pi * t), t, anomalies]).astype("f4")
    climate = [301 - 25 * y**2, 6 * y, 2 * y * np.cos(x), 0.02 + 0.01 * np.sin(x)]
    patterns = np.concatenate([climate, smooth / smooth.std()], dtype="f4")
    for year in np.unique(time.year):
        values = np.tensordot(series[time.year == year], patterns, 1)
        values += 0.2 * rng.standard_normal(values.shape, "f4")
        values[:, land] = np.nan
        coords = {"time": time[time.year == year], "lat": lat, "lon": lon}
        xr.DataArray(values, coords, list(coords), "sst", {"units": "K"}).to_netcdf(folder / f"{year}.nc")


def by_numpy(folder: Path) -> np.ndarray:
    """Return the variances from least squares and a Lanczos SVD, in double precision."""
    with xr.open_mfdataset(sorted(folder.glob("*.nc"))) as files:
        x = files["sst"].sel(lat=TROPICS).load()
    sea = x[0].notnull().values
    weights = np.sqrt(np.cos(np.radians(x["lat"].values)))[:, None] * sea
    a = x.values[:, sea] * weights[sea]
    months = x["time"].dt.month.values[:, None] == np.arange(1, 13)
    q = np.linalg.qr(np.column_stack([months, np.arange(len(a))])).Q
    a -= q @ (q.T @ a)
    s = scipy.sparse.linalg.svds(a, RANK, tol=1e-5, return_singular_vectors=False, rng=0)
    return np.sort(s)[::-1] ** 2 / (len(a) - 1)


def ours(folder: Path, *, picture: bool = False, **options: Any) -> Any:
    x = rp.open(f"{folder}/*.nc", select={"lat": TROPICS})
    p = rp.pca(x, RANK, seasonal="month", detrend=True, weights="coslat", **options)
    if picture:
        drawn = rp.plot.modes(p.regression(x))
        drawn.savefig(io.BytesIO(), format="png")
        plt.close(drawn)
    dask.compute(p.components, p.scores)
    return p


def theirs(folder: Path) -> Any:
    """Load all into memory, where this takes a quarter of the time that it does on Dask arrays."""
    import flox  # noqa: F401  # without it, xarray would silently take a slower way
    from xeofs.single import EOF

    with dask.config.set(scheduler="threads"), warnings.catch_warnings(action="ignore"):
        with xr.open_mfdataset(sorted(folder.glob("*.nc"))) as files:
            months = files["sst"].sel(lat=TROPICS).load().groupby("time.month")
        x = months - months.mean()
        line = x.polyfit("time", 1, skipna=False)["polyfit_coefficients"]  # all cells in one solve
        x -= xr.polyval(x["time"], line)  # in place, and so still in single precision
        return EOF(RANK, use_coslat=True, random_state=0).fit(x, "time").explained_variance()


def run(years: int = 30, shape: tuple[int, int] = (64, 540), rounds: int = 3) -> bool:
    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as name:
        write(folder := Path(name), years, shape)
        x, true, passes = rp.open(f"{folder}/*.nc"), by_numpy(folder), {}

        def error(variances: Any) -> float:
            return float(np.abs(np.asarray(variances) / true - 1).max())

        def contender(name: str) -> float:
            p = ours(folder, **_OURS[name])
            passes[name] = p.passes
            return error(p.explained_variance)

        contenders = {name: partial(contender, name) for name in _OURS}
        with local_cluster(2, "1GB") as client:
            contender(_MINE)  # so that no timing includes the workers' imports
            scores, held = race_within_memory("`pca` of the yearly files", client, contenders, rounds)
        scores |= race({_PEER: lambda: error(theirs(folder))}, rounds=1)

    job = (
        f"`open` and `pca` of {years} files, {' x '.join(map(str, x.shape))} float32 ({byte_size(x.nbytes)})"
    )
    worst, peer = max(scores[name].error for name in _OURS), scores[_PEER].seconds
    met = [
        ratio(job, _PEER, scores[_MINE].seconds, peer, 0.2, worst <= 1e-3),
        ratio(
            "The same, with `regression` and `plot.modes`",
            "the same, without maps",
            scores[_DRAWN].seconds,
            peer,
        ),
        figure("Its reads", str(passes[_MINE]), "3", passes[_MINE] <= 3),
        figure(
            "The largest error of its variances, also with `passes=2`", f"{worst:.0e}", "1e-03", worst <= 1e-3
        ),
    ]
    return held and all(met)
