import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest

import daskrp as rp
from tests.support import Counted, gaussian


@pytest.mark.parametrize(
    ("shape", "chunks", "passes", "route"),
    [
        ((100, 30), 10, None, "direct"),
        ((100, 30), 10, 1, "direct"),
        ((10**7, 100), (10**5, 100), None, "gram"),
        ((100, 10**7), (100, 10**5), None, "gram"),
        ((10**6, 100), (10**5, 100), 1, "krylov"),
        ((16384, 256, 256), (128, 256, 256), 3, "krylov"),
        ((20000, 500, 500), (20000, 20, 20), None, "krylov"),
        ((10**5, 10**5), 3000, None, "alternating"),
        ((10**5, 10**5), 3000, 1, "sketch"),
    ],
)
def test_the_route_follows_shape_chunks_and_passes(shape, chunks, passes, route):
    plan = rp.plan(rp.svd, da.zeros(shape, chunks=chunks, dtype="f4"), 20, passes=passes)
    assert plan.route == route
    assert plan.passes <= plan.max_passes <= (passes or 24)
    assert max(plan.memory_per_task, plan.client_memory) <= 2**30


def test_memory_changes_the_route():
    x = da.zeros((10**5, 10**5), chunks=3000, dtype="f4")
    assert rp.plan(rp.svd, x, 20, memory="16GB").route == "krylov"


@pytest.mark.parametrize("function", [rp.svd, rp.tucker])
def test_a_plan_reads_nothing_and_is_the_one_followed(function):
    x = Counted(gaussian((50, 40, 30)), 16)
    plan = rp.plan(function, x.lazy, 3, passes=2)
    assert x.most == 0
    for word in (plan.route, "passes", "bytes read", "memory per worker", "50 x 40 x 30 float64"):
        assert word in str(plan)
    assert function(x.lazy, 3, passes=2).plan == plan


def test_an_array_that_fits_is_read_once_and_a_larger_one_again():
    x = Counted(gaussian((300, 300)), 100)
    result = rp.svd(x.lazy, 3, passes=3, route="krylov")
    assert (result.passes, x.most, result.plan.bytes_read) == (3, 1, x.values.nbytes)
    huge = da.zeros((10**6, 10**5), chunks=(200, -1), dtype="f4")
    plan = rp.plan(rp.svd, huge, 3, passes=3)
    assert (plan.cached, plan.bytes_read) == (False, 2 * huge.nbytes)


@pytest.mark.usefixtures("uncached")
@pytest.mark.parametrize(
    ("function", "shape", "chunks", "options"),
    [
        (rp.svd, (6000, 100, 100), (300, 100, 100), {"passes": 2, "route": "krylov"}),
        (rp.svd, (6000, 100, 100), (1000, 50, 50), {"passes": 1, "route": "sketch"}),
        (rp.svd, (600_000, 100), (20_000, 100), {}),
        (rp.tucker, (6000, 100, 100), (300, 100, 100), {"passes": 1}),
        (rp.tucker, (400, 400, 400), 130, {"passes": 3}),
    ],
)
@pytest.mark.usefixtures("sketched_tucker")
def test_peak_memory_stays_within_the_plan(function, shape, chunks, options):
    x = da.random.default_rng(0).random(shape, dtype=np.float32, chunks=chunks)
    with dask.config.set(scheduler="sync"):
        tracemalloc.start()
        try:
            plan = function(x, 5, **options).plan
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert peak <= plan.memory_per_worker + plan.client_memory
    assert peak < 0.7 * x.nbytes
