"""`open` on a thousand yearly netCDF files, beside xarray."""

import tempfile
import time
from collections.abc import Callable
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

import daskrp as rp
from benchmarks.harness import ratio

FILES = 1000


def _write(path: str, year: int) -> None:
    """Write a year of monthly fields, with a header like a climate model's."""
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({f"note{n}": "as many attributes as CMIP asks for" for n in range(30)})
        axes = {
            "time": 365 * year + 30 * np.arange(12),
            "lat": np.arange(-89, 90, 2),
            "lon": np.arange(0, 360, 2),
        }
        for dim, values in axes.items():
            file.createDimension(dim, len(values))
            file.createVariable(dim, "f8", (dim,))[:] = values
        file.createDimension("ends", 2)
        file.createVariable("time_bnds", "f8", ("time", "ends"))[:] = axes["time"][:, None] + [0, 30]
        file["time"].setncatts(
            {"units": "days since 0850-01-01", "calendar": "noleap", "bounds": "time_bnds"}
        )
        file.createVariable("tas", "f4", tuple(axes), zlib=True, fill_value=1e20)[:] = year


def _seconds(call: Callable[[], Any]) -> float:
    start = time.process_time()
    assert call().shape == (12 * FILES, 90, 180)
    return time.process_time() - start


def run() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        for year in range(FILES):
            _write(f"{folder}/{year:04}.nc", year)
        pattern = f"{folder}/*.nc"
        options: Any = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
        options["decode_times"] = xr.coders.CFDatetimeCoder(use_cftime=True)
        ours = _seconds(lambda: rp.open(pattern))
        peer = _seconds(lambda: xr.open_mfdataset(pattern, **options)["tas"])
    return ratio(
        f"`open` of {FILES} netCDF files, in processor time", "`xarray.open_mfdataset`", ours, peer, 1
    )
