"""Every kind of input, good and bad, through every function."""

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
import zarr

import daskrp as rp
from tests.support import Counted, exact, low_rank_tensor, relative_error

# Each gives an array that does not depend on how the input is stored, for data of multilinear rank 3.
CALLS = {
    "project": lambda x: rp.project(x, 5),
    **{
        f"svd {route}": lambda x, route=route: rp.svd(x, 3, route=route, passes=4).reconstruct()
        for route in ["direct", "gram", "krylov", "alternating", "sketch"]
    },
    "tucker": lambda x: rp.tucker(x, 3).reconstruct(),
    "tucker in one pass": lambda x: rp.tucker(x, 3, passes=1).reconstruct(),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
X = low_rank_tensor((10, 5, 12), (3, 3, 3))


def read_only(x, _):
    x = x.copy()
    x.flags.writeable = False
    return x


def memory_map(x, folder):
    np.save(folder / "x.npy", x)
    return np.load(folder / "x.npy", mmap_mode="r")


def hdf5(x, folder):
    return h5py.File(folder / "x.h5", "w").create_dataset("x", data=x, chunks=(3, 2, 5))


def netcdf(x, folder, **options):
    xr.DataArray(x, name="x").to_netcdf(folder / "x.nc")
    return xr.open_dataarray(folder / "x.nc", **options)


def unknown_chunks(x, _):
    doubled = da.from_array(np.repeat(x, 2, axis=0), chunks=(3, 2, 12))
    return doubled[da.arange(20, chunks=3) % 2 == 0]


FORMS = {
    "chunks on every axis": lambda x, _: da.from_array(x, chunks=(4, 2, 5)),
    "empty chunks": lambda x, _: da.from_array(x, chunks=((5, 0, 5), (0, 5), (12, 0))),
    "one-row chunks": lambda x, _: da.from_array(x, chunks=(1, 5, 12)),
    "unknown chunks": unknown_chunks,
    "rechunked": lambda x, _: da.from_array(x, chunks=(1, 5, 12)).rechunk((10, 2, 3)),
    "shared graph": lambda x, _: (lambda d: d - d.mean(0) + d.mean(0))(da.from_array(x, chunks=4)),
    "fortran": lambda x, _: np.asfortranarray(x),
    "strided": lambda x, _: np.repeat(np.repeat(x, 2, 0), 3, 2)[::2, :, ::3],
    "reversed": lambda x, _: x[::-1, :, ::-1].copy()[::-1, :, ::-1],
    "big-endian": lambda x, _: x.astype(">f8"),
    "long double": lambda x, _: x.astype(np.longdouble),
    "read-only": read_only,
    "nested lists": lambda x, _: x.tolist(),
    "nothing masked": lambda x, _: np.ma.masked_invalid(x),
    "memory map": memory_map,
    "h5py": hdf5,
    "zarr": lambda x, folder: zarr.create_array(folder / "x.zarr", data=x, chunks=(3, 2, 5)),
    "netcdf": netcdf,
    "netcdf chunked": lambda x, folder: netcdf(x, folder, chunks={"dim_0": 4}),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_storage_does_not_matter(form, tmp_path):
    x = form(X.copy(), tmp_path)
    for name, call in CALLS.items():
        np.testing.assert_allclose(call(x), call(X) if name == "project" else X, atol=1e-11, err_msg=name)
    np.testing.assert_allclose(np.asarray(x), X, atol=1e-15)


def test_unknown_chunks_stay_unknown_in_the_input():
    x = unknown_chunks(X, None)
    rp.svd(x, 2)
    assert np.isnan(x.shape[0])


def test_a_file_is_not_loaded_as_a_whole(tmp_path):
    x = netcdf(X, tmp_path)
    assert isinstance(rp.svd(x, 2).u.data, np.ndarray)
    assert not x.variable._in_memory


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("wrap", [pd.DataFrame, lambda x: pd.DataFrame(x, dtype="Float64"), np.matrix])
def test_tables_are_arrays(wrap):
    np.testing.assert_allclose(rp.svd(wrap(X[0]), 3).reconstruct(), X[0], atol=1e-12)


@every_call
@pytest.mark.parametrize(("dtype", "top"), [("u1", 255), ("i2", 32767), ("?", 1), ("f2", 60000)])
def test_small_types_do_not_wrap_around(call, dtype, top):
    x = np.zeros((40, 20, 30), dtype)
    x[:30, :15, 5:] = top
    assert relative_error(call(exact(x)), call(da.from_array(x, chunks=16))) < 1e-5


@every_call
@pytest.mark.parametrize("scale", [1e18, 1e-18, 1e30, 1e-30])
def test_float32_neither_overflows_nor_underflows(call, scale):
    assert relative_error(scale * call(X), call(da.from_array((scale * X).astype("f4"), chunks=6))) < 1e-5


@pytest.mark.parametrize("function", [rp.svd, rp.tucker])
@pytest.mark.parametrize(("scale", "word"), [(1e200, "large"), (1e100, "large"), (1e-200, "small")])
def test_values_beyond_the_range_are_refused(function, scale, word):
    with pytest.raises(ValueError, match=f"too {word}"):
        function(scale * X, 2)


@every_call
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize(
    ("value", "message"),
    [(np.nan, "NaN.*fillna"), (-np.inf, "infinite.*overflow"), (9.96921e36, "9.96921e36.*fill value")],
)
def test_bad_values_are_located(call, dtype, value, message):
    x = X.astype(dtype)
    x[7, 3, 6:8] = value
    with pytest.raises(ValueError, match=message) as raised:
        np.asarray(call(da.from_array(x, chunks=(4, 2, 5))))
    assert "2 in chunk (1, 1, 1)" in str(raised.value)
    assert "(7, 3, 6)" in str(raised.value)
    with pytest.raises(ValueError, match="'time': 7, 'y': 3, 'x': 6"):
        call(xr.DataArray(x, dims=("time", "y", "x")))


@every_call
def test_masked_values_are_not_read_as_numbers(call):
    x = np.ma.masked_greater(X, 0.3)
    for array in (x, da.from_array(x, chunks=4, asarray=False)):
        with pytest.raises(ValueError, match="masked values"):
            np.asarray(call(array))


@every_call
def test_chunks_that_are_not_as_declared(call):
    x = da.from_array(X, chunks=5)
    with pytest.raises(TypeError, match="holds float64, but the array declares int64"):
        np.asarray(call(x.map_blocks(np.copy, meta=np.empty((0, 0, 0), "i8"))))
    with pytest.raises(ValueError, match="but the array declares"):
        np.asarray(call(x.map_blocks(lambda block: block[:1])))


@every_call
@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        (np.full((4, 4), "a"), TypeError, "<U1"),
        (np.full((4, 4), None), TypeError, "object"),
        (da.zeros((4, 4), dtype="datetime64[s]"), TypeError, "datetime64"),
        (xr.Dataset({"sst": ("t", [1.0])}), TypeError, "sst"),
        (scipy.sparse.csr_array((0, 4)), ValueError, r"\(0, 4\)"),
        ("file.nc", TypeError, "str"),
        (np.zeros((0, 4)), ValueError, r"\(0, 4\)"),
        (da.zeros((4, 0)), ValueError, r"\(4, 0\)"),
        (np.float64(1), ValueError, "single number"),
    ],
)
def test_what_is_no_array_of_numbers(call, x, error, message):
    with pytest.raises(error, match=message):
        call(x)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: rp.svd(x, 0), ValueError, r"between 1 and 10, not 0.*axis 0 \('t'\)"),
        (lambda x: rp.svd(x, 6, sample_dims=["t", "x"]), ValueError, r"5 features, along axis 1 \('y'\)"),
        (lambda x: rp.svd(x, 2.5), TypeError, "rank must be an integer"),
        (lambda x: rp.svd(x), ValueError, "give a rank"),
        (lambda x: rp.svd(x, tol=1), ValueError, "between 0 and 1"),
        (lambda x: rp.svd(x, tol=np.nan), ValueError, "between 0 and 1"),
        (lambda x: rp.svd(x, 2, passes=0), ValueError, "passes must be at least 1"),
        (lambda x: rp.svd(x, 2, passes=1, route="gram"), ValueError, "at least 2 passes"),
        (lambda x: rp.svd(x, 2, route="fast"), ValueError, "'krylov'"),
        (lambda x: rp.svd(x, 2, memory="plenty"), ValueError, "500MB"),
        (lambda x: rp.svd(x, 2, memory=1000), ValueError, r"needs .* bytes.*lower rank"),
        (lambda x: rp.svd(x, 2, sample_dims="time"), ValueError, r"'time'.*\('t', 'y', 'x'\)"),
        (lambda x: rp.svd(x.data, 2, sample_dims="time"), ValueError, "no names"),
        (lambda x: rp.svd(x, 2, sample_dims=3), ValueError, "no axis 3"),
        (lambda x: rp.svd(x, 2, sample_dims=["t", 0]), ValueError, "twice"),
        (lambda x: rp.svd(x, 2, sample_dims=x.dims), ValueError, "no axis .* for the features"),
        (lambda x: rp.svd(x.rename(y="mode"), 2), ValueError, "rename"),
        (lambda x: rp.svd(x.assign_coords(mode=x.y), 2), ValueError, "rename"),
        (lambda x: rp.project(x.rename(t="component"), 2), ValueError, "rename"),
        (lambda x: rp.tucker(x, (4, 6, 3)), ValueError, r"axis 1 \('y'\).*length 5, not 6"),
        (lambda x: rp.tucker(x, (4, 0, 3)), ValueError, "axis 1"),
        (lambda x: rp.tucker(x, (4, 3)), ValueError, "one for each axis"),
        (lambda x: rp.tucker(x, {"z": 2}), ValueError, "unknown dimension 'z'"),
        (lambda x: rp.tucker(x), ValueError, "give ranks"),
        (lambda x: rp.tucker(x, 3, memory=1000), ValueError, r"needs .* bytes.*lower ranks"),
        (lambda x: rp.plan(x, 3), TypeError, "plan takes svd, pca"),
    ],
)
def test_bad_arguments_are_refused_before_any_read(call, error, message):
    x = Counted(X, 4)
    with pytest.raises(error, match=message):
        call(xr.DataArray(x.lazy, dims=("t", "y", "x")))
    assert x.most == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda: rp.svd(da.zeros((10**6, 10**6), chunks=10**4), 10**5),
        lambda: rp.svd(da.zeros((10**6, 10**6), chunks=(10**4, -1)), 5, route="gram"),
        lambda: rp.tucker(da.zeros((10**5,) * 3, chunks=10**4), 10**4),
    ],
)
def test_what_no_machine_could_hold_is_refused(call):
    with pytest.raises(ValueError, match=r"needs .*B \(.* bytes\).*lower rank"):
        call()
