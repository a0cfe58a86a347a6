"""Writing an array in each format, and reading what a command wrote."""

import h5py
import numpy as np
import xarray as xr
import zarr

import daskrp as rp
from tests.support import exact


def _npy(x, path):
    with open(path, "wb") as file:
        np.save(file, x.values)


def _hdf5(x, path):
    with h5py.File(path, "w") as file:
        file.create_dataset("run/tas", data=x.values, chunks=(5, 3, 8), compression="gzip")


def _classic(version, **options):
    return lambda x, path: x.to_netcdf(path, format=version, engine="netcdf4", **options)


def _zarr(version):
    encoding = {"tas": {"chunks": (5, 3, 8)}}
    return lambda x, path: x.to_zarr(path, zarr_format=version, consolidated=version == 2, encoding=encoding)


WRITERS = {
    "netcdf4.nc": lambda x, path: x.to_netcdf(
        path, encoding={"tas": {"zlib": True, "chunksizes": (5, 3, 8)}}
    ),
    "classic.nc": _classic("NETCDF3_CLASSIC"),
    "records.nc": _classic("NETCDF3_64BIT_OFFSET", unlimited_dims="time"),
    "cdf5.nc": _classic("NETCDF3_64BIT_DATA", unlimited_dims="time"),
    "v2.zarr": _zarr(2),
    "v3.zarr": _zarr(3),
    "bare.zarr": lambda x, path: zarr.create_array(str(path), data=x.values, chunks=(5, 3, 8)),
    "plain.h5": _hdf5,
    "c.npy": _npy,
    "fortran.npy": lambda x, path: _npy(x.copy(data=np.asfortranarray(x.values)), path),
    "big-endian.npy": lambda x, path: _npy(x.copy(data=x.values.astype(">f8")), path),
}


def written(path):
    """Return what xarray, knowing nothing of daskrp, reads from an output."""
    return xr.load_dataset(path, engine="netcdf4" if str(path).endswith(".nc") else "zarr")


def projected(x, k, rows=1):
    """Return x times the default map, by NumPy. The map's matrix is the projection of the identity."""
    shape = x.shape[rows:]
    matrix = rp.project(np.eye(np.prod(shape)).reshape(-1, *shape), k)
    return exact(x).reshape(*x.shape[:rows], -1) @ matrix


def assert_projects(daskrp, x, *arguments, warns=False, atol=1e-9):
    """Check that the inputs are read as x, value by value and in order, and return their projection."""
    daskrp.json("project", *arguments, "-k", 5, "-o", "y.out.nc", "--overwrite", warns=warns)
    (y,) = written("y.out.nc").data_vars.values()
    np.testing.assert_allclose(y, projected(x, 5), atol=atol)
    return y
