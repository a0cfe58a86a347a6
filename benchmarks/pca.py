"""`pca` with a land mask, weights and centring, beside `svd` and xeofs."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import daskrp as rp
from benchmarks import matrices
from benchmarks.harness import race, ratio
from benchmarks.matrices import RANK

LATITUDE = np.linspace(-60, 60, 256)
_y, _x = np.ogrid[:256, :256]
LAND = np.sin(_y / 19) * np.cos(_x / 23) + 0.3 * np.sin(_x / 5 + _y / 7) > 0.3  # 30% of the cells


def with_land(x: da.Array) -> xr.DataArray:
    x = x.map_blocks(partial(np.where, LAND, np.float32("nan")), meta=x._meta)
    coords = {"time": np.arange(len(x)), "lat": LATITUDE, "lon": np.arange(256)}
    return xr.DataArray(x, coords, ("time", "lat", "lon"))


def singular_values(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the leading singular values of left @ right, from the factors, in double precision."""
    triangles = [np.linalg.qr(factor.astype(float), mode="r") for factor in (left, right.T)]
    return np.linalg.svd(triangles[0] @ triangles[1].T, compute_uv=False)[:RANK]


def judged(left: np.ndarray, right: np.ndarray, call: Callable[[], Any]) -> Callable[[], float]:
    """Return a contender that finds the singular values of the masked, weighted and centred left @ right."""
    weights = np.sqrt(np.cos(np.radians(LATITUDE)))[:, None] * ~LAND
    return _against(singular_values(left - left.mean(axis=0, dtype=float), right * weights.ravel()), call)


def _against(true: np.ndarray, call: Callable[[], Any]) -> Callable[[], float]:
    return lambda: float(np.abs(np.asarray(call()) / true - 1).max())


def ours(x: xr.DataArray, **options: Any) -> Any:
    p = rp.pca(x, RANK, weights="coslat", **options)
    dask.compute(p.components, p.scores)
    return p.singular_values


def masked_svd(left: np.ndarray, right: np.ndarray, x: xr.DataArray) -> Callable[[], float]:
    true = singular_values(left, right * ~LAND.ravel())
    return _against(true, lambda: dask.compute(*rp.svd(x, RANK, missing="mask"))[1])


def _xeofs(x: xr.DataArray, iterations: int) -> Any:
    from xeofs.single import EOF

    options = {"n_power_iter": iterations, "iterator": "QR" if iterations > 4 else "power"}
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        model = EOF(RANK, use_coslat=True, random_state=0, solver_kwargs=options).fit(x, "time")
        dask.compute(model.components(), model.scores())
        return model.singular_values()


def run() -> bool:
    left, right = matrices.factors(4096, 65536)
    values = (left @ right).reshape(-1, 256, 256)
    filled = da.from_array(values, chunks=(512, -1, -1), name=False).persist()
    del values
    x = with_land(filled).persist()
    mine, same, peer = "pca", "svd, masked", "xeofs"
    contenders = {mine: judged(left, right, lambda: ours(x)), same: masked_svd(left, right, x)}
    scores = race(contenders, rounds=5) | race({peer: judged(left, right, lambda: _xeofs(x, 4))}, rounds=1)
    job = "`pca` of 4096 x 256 x 256 float32 on Dask, in memory, with land and weights, rank 20"
    peers = (
        (same, "our `svd` of it, masked", 1.3),
        (peer, f"xeofs, which is {scores[peer].error:.1%} off", 1),
    )
    right_values = 2 * scores[mine].error <= 1e-3  # the variances
    met = [
        ratio(job, text, scores[mine].seconds, scores[name].seconds, most, right_values)
        for name, text, most in peers
    ]
    return all(met)
