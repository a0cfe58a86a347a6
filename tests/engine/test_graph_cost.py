"""What a plan makes of the input's own graph, and of the netCDF library's memory."""

import pickle
import tracemalloc

import dask
import dask.array as da
import netCDF4
import numpy as np
import pytest
import xarray as xr

import daskrp as rp
from daskrp.engine.source import Source
from tests.support import gaussian, singular_values

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
MONTHS = xr.DataArray(np.zeros((12, 360, 720), "f4"), {"month": range(1, 13)}, ("month", "lat", "lon"))


def refuse():
    raise AssertionError("a chunk was read")


def unread(chunks, shape=(730, 360, 720)):
    grid = da.core.normalize_chunks(chunks, shape)
    return labelled(da.map_blocks(refuse, chunks=grid, meta=np.empty((0, 0, 0), "f4")))


def labelled(x):
    return xr.DataArray(x, {"time": xr.date_range("2001", periods=len(x), freq="4D")}, ("time", "lat", "lon"))


def months(x):
    return x.groupby("time.month")


PINNING = {
    "mean": lambda x: x - x.mean("time"),
    "base period": lambda x: (x - x[:500].mean("time")) * 2,
    "groupby": lambda x: months(x) - months(x).mean(),
    "groupby map": lambda x: months(x).map(lambda month: month / month.std("time")),
    "polyfit": lambda x: x - xr.polyval(x.time, x.polyfit("time", 1, skipna=False).polyfit_coefficients),
    "rechunk": lambda x: x.chunk(time=-1, lat=30),
}
HARMLESS = {
    "elementwise": lambda x: np.sqrt(x * x + x).where(x > 0),
    "slices": lambda x: x[5:-7:2, 10:],
    "a season": lambda x: x[x.time.dt.season == "DJF"],
    "concatenation": lambda x: xr.concat([x[:300], 2 * x[300:]], "time"),
    "climatology in memory": lambda x: months(x) - MONTHS,
    "climatology persisted": lambda x: months(x) - MONTHS.chunk().persist(),
    "rolling mean": lambda x: x.rolling(time=3, center=True).mean(),
    "differences": lambda x: x.diff("time"),
    "coarser steps": lambda x: x.coarsen(time=2).mean(),
    "each step's mean": lambda x: x - x.mean(("lat", "lon")),
    "each year's mean": lambda x: x.groupby("time.year") - x.groupby("time.year").mean(),
    "the mean of another": lambda x: xr.ones_like(x) - x.mean("time"),
    "small": lambda x: x[:, :9] - x[:, :9].mean("time"),
}
every_chunking = pytest.mark.parametrize("chunks", [(73, -1, -1), (8, -1, -1)], ids=str)


@every_chunking
@pytest.mark.parametrize("make", PINNING.values(), ids=PINNING)
def test_a_graph_that_pins_the_array_gets_a_warning(make, chunks):
    x = unread(chunks)
    with pytest.warns(UserWarning, match="keeps about .* in memory") as caught:
        plan = rp.plan(rp.pca, make(x), 5)
    assert "seasonal=, detrend= or covariates=" in str(caught[0].message)
    assert plan.memory_per_worker > x.nbytes / 2
    assert "input's graph" in repr(plan)


@every_chunking
@pytest.mark.parametrize("make", HARMLESS.values(), ids=HARMLESS)
def test_a_harmless_graph_gets_none(make, chunks):
    assert "input's graph" not in repr(rp.plan(rp.pca, make(unread(chunks)), 5))


def test_a_mean_within_each_chunk_or_of_data_in_memory_pins_nothing():
    held = da.from_array(np.broadcast_to(np.float32(1), (365, 360, 720)), (30, -1, -1), name=False)
    for x in (unread((-1, 30, 30)), labelled(da.concatenate([held, held]))):
        assert "input's graph" not in repr(rp.plan(rp.pca, x - x.mean("time"), 5))


@pytest.mark.parametrize(
    "call",
    [lambda x: rp.pca(x, 2), lambda x: rp.tucker(x, 2), lambda x: rp.MatrixSketch(x.shape, 2).append(x)],
)
def test_the_calls_themselves_warn_before_they_read(call):
    with pytest.raises(UserWarning, match="seasonal="):
        call(PINNING["mean"](unread((8, -1, -1))))


def test_a_dataset_is_looked_through():
    x = unread((8, -1, -1))
    with pytest.warns(UserWarning, match="keeps about"):
        rp.plan(rp.pca, xr.Dataset({"a": x, "b": 2 * x - (2 * x).mean("time")}), 5, route="krylov")


def test_a_graph_that_shreds_the_array_gets_a_warning():
    x = unread((1000, -1, -1), (11_000, 20, 20))
    with pytest.warns(UserWarning, match="cuts 11 chunks into 11,000.*seasonal="):
        rp.plan(rp.pca, months(x) - MONTHS[:, :20, :20], 5)
    rp.plan(rp.pca, 2 * unread((1, -1, -1), x.shape), 5)  # which is stored that way


def test_a_plan_builds_little_of_the_graph():
    x = np.sqrt(2 * da.zeros((10**6, 1000), chunks=(100, 1000)))
    rp.plan(rp.svd, x, 5)
    assert not any(layer.is_materialized() for layer in x.dask.layers.values())


@pytest.fixture
def years(tmp_path):
    x = labelled(gaussian((120, 100, 200), dtype="f4").round(2)).rename("x")
    x.encoding = {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999, "zlib": True, "complevel": 1}
    for start in range(0, 120, 40):
        x[start : start + 40].to_netcdf(tmp_path / f"{start}.nc")
    return x, str(tmp_path / "*.nc")


def test_the_chunks_that_a_selection_is_cut_from_are_counted(years):
    with xr.open_mfdataset(years[1]) as files, dask.config.set(scheduler="sync"):
        rp.svd(files["x"][:, :2], 1)  # which imports what is needed
        tracemalloc.start()
        plan = rp.svd(files["x"][:, :2], 1).plan
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert peak < plan.memory_per_task < 3 * peak


@pytest.mark.parametrize("inline", [False, True])
def test_a_thread_keeps_the_cache_of_one_netcdf_file(years, inline, monkeypatch):
    (x, pattern), emptied = years, []

    class Spy:
        """The cache itself cannot be seen from Python."""

        def __init__(self, variable):
            self.variable = variable

        def __getattr__(self, name):
            emptied.extend([self.variable.group().filepath()] * (name == "set_var_chunk_cache"))
            return getattr(self.variable, name)

        def __getitem__(self, key):
            return self.variable[key]

    with xr.open_mfdataset(pattern, chunks={}, inline_array=inline) as files:
        lazy = Source.of(files["x"].data).array
        for file in list(xr.backends.file_manager.FILE_CACHE.values()):
            if isinstance(file, netCDF4.Dataset) and "x" in file.variables:
                monkeypatch.setitem(file.variables, "x", Spy(file.variables["x"]))
        np.testing.assert_allclose(lazy.compute(scheduler="sync"), x, atol=1e-6)
        assert len(set(emptied)) == 2
        np.testing.assert_allclose(pickle.loads(pickle.dumps(lazy)), x, atol=1e-6)
    with xr.open_mfdataset(pattern) as files:  # the last file of the read before is closed by now
        np.testing.assert_allclose(rp.svd(files["x"], 2).s, singular_values(x)[:2], rtol=1e-3)


def test_classic_netcdf_files_have_no_cache(tmp_path):
    x = labelled(gaussian((20, 5, 6))).rename("x")
    for start in (0, 10):
        x[start : start + 10].to_netcdf(tmp_path / f"{start}.nc", format="NETCDF3_64BIT")
    with xr.open_mfdataset(str(tmp_path / "*.nc")) as files, dask.config.set(scheduler="sync"):
        np.testing.assert_allclose(rp.svd(files["x"], 2).s, singular_values(x)[:2])


def test_gram_matrices_that_wait_to_be_added_are_counted(client):
    plan = rp.plan(rp.pca, unread((92, 45, 90), (2000, 180, 360)), 5, route="gram")
    assert plan.memory_per_worker > plan.memory_per_task + 2 * 8 * 2000**2


def test_chunks_that_are_on_the_workers_already_are_not_pinned(client, monkeypatch):
    monkeypatch.setattr("daskrp.engine.read.graph_cost._MOST_PINNED", 2**20)
    x = da.ones((400, 100, 100), chunks=(20, -1, -1)) + 1
    rp.plan(rp.pca, (held := x.persist()) - held.mean(0), 1, route="krylov")
    with pytest.warns(UserWarning, match="keeps about 32 MB"):
        rp.plan(rp.pca, x - x.mean(0), 1, route="krylov")
