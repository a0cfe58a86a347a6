import dask
import iris_sample_data
import pytest
import xarray as xr
from hypothesis import HealthCheck, settings

from daskrp.cluster.local import local_cluster
from tests.support import only_tucker_routes

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def air():
    with xr.open_dataset(f"{iris_sample_data.path}/A1B_north_america.nc") as dataset:
        return dataset["air_temperature"].load()


@pytest.fixture(scope="module")
def client():
    """A client of two worker processes, which is the active scheduler for the rest of the module."""
    with local_cluster(2, "1GB") as client:
        yield client


@pytest.fixture
def uncached():
    """Make every pass read the source again, as it does when the array is larger than memory."""
    with dask.config.set({"daskrp.cache": False}):
        yield


@pytest.fixture
def sketched_tucker(monkeypatch):
    """Let `tucker` sketch a small array, as it does a large one."""
    only_tucker_routes(monkeypatch, "sketch", "refine")


@pytest.fixture
def small_tiles(monkeypatch):
    """Keep small chunks apart, as large ones are, so that statistics must merge across tiles."""
    monkeypatch.setattr("daskrp.engine.source._TILE_BYTES", 2**14)
    monkeypatch.setattr("daskrp.routes.svd_costs._BLOCK_ROWS", 1)
