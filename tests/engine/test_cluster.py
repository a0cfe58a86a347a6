"""Real worker processes, on loopback."""

import time

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import futures_of

import daskrp as rp
from daskrp.cluster.local import local_cluster
from daskrp.maps import entries
from tests.support import low_rank_tensor, relative_error, with_spectrum

X = low_rank_tensor((150, 30, 40), (12, 9, 9), 0.1, "f4")
CALLS = {
    "project": lambda x: rp.project(x, 9),
    **{
        route: lambda x, route=route: rp.svd(x, 6, route=route).vt
        for route in ["direct", "gram", "krylov", "alternating", "sketch"]
    },
    "tucker": lambda x: rp.tucker(x, 5).reconstruct(),
    "one-pass tucker": lambda x: rp.tucker(x, 5, passes=1).reconstruct(),
}


def assert_soon_empty(client):
    deadline = time.monotonic() + 20
    while tasks := client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks)):
        assert time.monotonic() < deadline, tasks
        time.sleep(0.05)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """X, repeated until it makes several tiles, in a Zarr store with chunks on every axis."""
    path = tmp_path_factory.mktemp("cluster") / "x.zarr"
    x = xr.DataArray(np.tile(X, (3, 2, 1)), dims=("t", "y", "x"), name="v").chunk(t=70, y=25, x=21)
    with dask.config.set(scheduler="sync"):
        x.to_zarr(path, consolidated=False)
    return xr.open_zarr(path, consolidated=False)["v"]


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_schedulers_agree(client, stored, call):
    results = []
    for scheduler in ("sync", "threads", client):
        with dask.config.set(scheduler=scheduler):
            results.append(call(stored).values)
    assert max(relative_error(results[0], other) for other in results[1:]) < 1e-6
    assert_soon_empty(client)


@pytest.mark.parametrize(
    "prepare",
    [lambda x: x.persist(), lambda x: x.persist() + 0, lambda x: x.rechunk((-1, 10, 10), method="p2p")],
    ids=["persisted", "derived from persisted", "shuffled"],
)
def test_arrays_that_are_more_than_a_read(client, stored, prepare):
    expected = rp.svd(stored.values, 4).s
    np.testing.assert_allclose(rp.svd(prepare(stored.data), 4, route="krylov").s, expected, rtol=1e-3)
    assert_soon_empty(client)


@pytest.mark.usefixtures("uncached")
def test_workers_read_each_chunk_once_a_pass(client, tmp_path):
    def read(block, block_id):
        with open(tmp_path / str(block_id), "a") as tally:
            tally.write("x")
        return block

    x = da.from_array(X, chunks=(40, 16, 21)).map_blocks(read, meta=X[:0])
    result = rp.svd(x, 5, passes=2, route="krylov")
    dask.compute(result.u, result.vt)
    assert [tally.read_text() for tally in tmp_path.iterdir()] == ["xx"] * x.npartitions


def test_a_long_factor_stays_on_the_workers_until_it_is_dropped(client):
    values = with_spectrum(200_000, 12, np.arange(12, 0, -1), "f4")
    result = rp.svd(da.from_array(values, chunks=(10_000, 12)), 10, memory="24MB")
    assert futures_of(result.u)
    assert not futures_of(result.vt)
    assert relative_error(values, result.reconstruct()) == pytest.approx(result.error, rel=1e-4)
    np.testing.assert_allclose(result.s, np.arange(12, 2, -1), rtol=1e-5)
    del result
    assert_soon_empty(client)


def test_bad_values_reach_the_client_and_leave_nothing_behind(client, stored):
    with pytest.raises(ValueError, match="NaN") as raised:
        rp.tucker(stored.where(stored < 0.1), 3)
    assert_soon_empty(client)  # although the traceback is still held, as a notebook holds it
    assert raised.traceback


@pytest.mark.parametrize("call", [CALLS["project"], CALLS["krylov"], CALLS["tucker"]])
def test_a_worker_with_other_maps_is_named(client, stored, call):
    def set_version(version):
        from daskrp.maps import entries

        entries.VERSION = version

    client.run(set_version, 0)
    try:
        with pytest.raises(ValueError, match=r"worker at tcp://127\.0\.0\.1:\d+ has version 0"):
            call(stored).compute()
    finally:
        client.run(set_version, entries.VERSION)


def test_a_worker_without_daskrp_is_named(stored):
    with local_cluster(1) as client:
        (worker,) = client.run(exec, "import sys; sys.modules['daskrp'] = None")
        with pytest.raises(ValueError, match=f"not installed on the worker at {worker}"):
            rp.svd(stored, 2)


def test_small_workers_get_a_warning(client):
    x = da.zeros((4000, 10**5), chunks=(1000, -1), dtype="f4")
    with pytest.warns(UserWarning, match="a worker has 1 GB"):
        rp.plan(rp.svd, x, 5)


def test_small_results_outlive_their_cluster(air):
    with local_cluster(1) as client:
        here = psutil.Process()
        sockets = [s for process in (here, *here.children(True)) for s in process.net_connections()]
        assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}
        result = rp.svd(client.persist(air.chunk(time=60)), 3)
    with dask.config.set(scheduler="sync"):
        assert relative_error(air, result.reconstruct().compute()) == pytest.approx(result.error, rel=1e-3)
        np.testing.assert_array_equal(result.u.compute().forecast_period, air.forecast_period)
