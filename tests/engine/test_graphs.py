"""The size of graphs, which decides how far a call scales before it reads anything."""

import itertools
import pickle

import cloudpickle
import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from dask.task_spec import DataNode
from hypothesis import given
from hypothesis import strategies as st

import daskrp as rp
from daskrp.engine import batches, capacity
from daskrp.engine.read.tiles import prepare
from daskrp.engine.source import Side, Source, count
from tests.support import gaussian, relative_error, with_spectrum

CALLS = {
    "svd": lambda x: rp.svd(x, 5),
    "pca": lambda x: rp.pca(x, 5),
    "tucker": lambda x: rp.tucker(x, 5),
    "project": lambda x: rp.project(x, 16).compute(),
    "sketch": lambda x: rp.MatrixSketch(x.shape, 5).update(x),
    "spectrum": lambda x: rp.spectral_density(x[:, :2, :2], [0.1], window=16),
}
INPUTS = {
    "from_zarr": da.from_zarr,
    "from_array": lambda stored: da.from_array(stored, chunks=stored.chunks),
    "elementwise": lambda stored: 2 * da.from_zarr(stored) - da.ones(stored.shape[1:], dtype="f4"),
}


class BuiltError(Exception):
    pass


def nodes(graph):
    return dict(graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph)


def first_graph(call):
    """Return the graph of a call's first pass, which is not run."""

    def stop(graph, keys, **options):
        raise BuiltError(nodes(graph))

    with dask.config.set(scheduler=stop, num_workers=4), pytest.raises(BuiltError) as built:
        call()
    return built.value.args[0]


def all_graphs(call):
    graphs = []

    def record(graph, keys, **options):
        graphs.append(nodes(graph))
        return dask.get(graphs[-1], keys)

    with dask.config.set(scheduler=record, num_workers=2):
        return call(), graphs


@pytest.mark.parametrize(
    ("call", "read"),
    [*itertools.product(CALLS, ["from_zarr"]), ("svd", "from_array"), ("pca", "elementwise")],
)
def test_graphs_grow_no_faster_than_the_chunks(call, read):
    tasks, nbytes = [], []
    for chunks in (100, 1000):
        stored = zarr.create_array({}, shape=(128 * chunks, 256, 256), chunks=(128, 256, 256), dtype="f4")
        graph = first_graph(lambda stored=stored: CALLS[call](INPUTS[read](stored)))
        tasks.append(len(graph))
        nbytes.append(len(cloudpickle.dumps(graph)))
    assert tasks[1] - tasks[0] <= 900 * (2 if call == "project" else 0.1)
    assert nbytes[1] - nbytes[0] <= 900 * 600


@pytest.mark.usefixtures("uncached", "small_tiles")
@pytest.mark.parametrize("function", [rp.svd, rp.pca, rp.tucker])
@pytest.mark.usefixtures("sketched_tucker")
def test_no_task_carries_a_factor(function):
    options = {} if function is rp.tucker else {"route": "alternating"}
    x = da.random.default_rng(0).random((60, 20_000), chunks=(5, -1))
    _, graphs = all_graphs(lambda: function(x, 3, passes=3, **options))
    sizes = {True: [], False: []}
    for node in itertools.chain(*map(dict.values, graphs)):
        sizes[isinstance(node, DataNode)].append(len(cloudpickle.dumps(node)))
    column = 8 * 20_000
    assert max(sizes[False]) < column / 10 < column < max(sizes[True])


@pytest.mark.parametrize(("terabytes", "blocks"), [(10, 1335), (100, 4096)])
def test_a_huge_array_makes_no_more_tasks_than_its_threads_and_factors_need(terabytes, blocks):
    x = da.empty((terabytes * 10**7, 25_000), chunks=(10**5, -1), dtype="f4")
    grid = ((1000,) * (len(x) // 1000), (25_000,))
    with dask.config.set(scheduler="threads", num_workers=1000):
        source = Source(x, sides=(Side((0,), 448), Side((1,), 448)))
        assert batches.number(source, grid) == 5000
    assert count(batches.blocks(source, grid)) == pytest.approx(blocks, rel=0.02)


@pytest.mark.parametrize(("steps", "least"), [(1000, 6), (100_000, 400)])
def test_runs_are_few_where_their_sums_would_rival_the_data(steps, least):
    x = da.empty((steps, 10**7), chunks=(1, -1), dtype="f4")
    with dask.config.set(scheduler="threads", num_workers=2):
        number = batches.number(Source(x, sides=(Side((1,), 80),)), x.chunks)
    assert least <= number <= x.nbytes / 8 / (80 * 10**7) + 1


@given(st.lists(st.integers(1, 7), min_size=1, max_size=4), st.integers(1, 40), st.booleans())
def test_each_tile_is_in_one_run_and_runs_are_equal(shape, number, with_sides):
    x = da.empty(shape, chunks=1)
    source = Source(x, sides=tuple(Side((axis,), 8) for axis in range(x.ndim) if with_sides))
    shares = batches.share_out(source, x.chunks, min(number, x.size))
    assert sorted(np.concatenate(shares)) == list(range(x.size))
    assert np.ptp(list(map(len, shares))) <= 1


def test_runs_of_boxes_are_square():
    x = da.empty((64, 64), chunks=1)
    for share in batches.share_out(Source(x, sides=(Side((0,), 8), Side((1,), 8))), x.chunks, 64):
        assert [len(set(along)) for along in np.unravel_index(share, x.shape)] == [8, 8]


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize(
    ("function", "route"), [(rp.svd, "gram"), (rp.svd, "alternating"), (rp.pca, "krylov"), (rp.pca, "sketch")]
)
def test_a_long_factor_in_blocks_of_many_tiles_gives_the_same(monkeypatch, function, route):
    values = with_spectrum(60_000, 12, 0.5 ** np.arange(12), "f8").reshape(100, 600, 12)
    x, results = da.from_array(values, chunks=(25, 130, 12)), []
    for least in (1000, 2):
        monkeypatch.setattr(batches, "_LEAST_BLOCKS", least)
        result, graphs = all_graphs(
            lambda: function(x, 3, sample_dims=(0, 1), memory="20MB", route=route, passes=2)
        )
        results.append((result.reconstruct().compute(), sum(map(len, graphs))))
    (fine, many), (coarse, few) = results
    assert relative_error(fine, coarse) < 1e-9
    assert few < 0.7 * many


def test_plain_reads_are_pickled_once_and_arrays_are_left_to_the_graph():
    def wrapped(x):
        return batches.pickled([[tile] for tile in prepare(Source(x), x.chunks).tiles])

    table = list(range(10**5))
    assert all(isinstance(batch, bytes) for batch in wrapped(da.ones(6, chunks=2) + 1))
    assert all(isinstance(batch, bytes) for batch in wrapped(da.from_zarr(zarr.ones(6, chunks=2))))
    assert not any(isinstance(batch, bytes) for batch in wrapped(da.from_array(np.ones(6), chunks=2)))
    holding = da.ones(6, chunks=2).map_blocks(lambda block: block + len(table))
    assert len(cloudpickle.dumps(wrapped(holding))) < 1.1 * len(pickle.dumps(table))


@pytest.mark.parametrize("function", [rp.svd, rp.pca, rp.tucker])
def test_a_call_asks_for_the_capacity_once(monkeypatch, function):
    asked, ask = [], capacity.Capacity.of
    monkeypatch.setattr(capacity.Capacity, "of", lambda get: asked.append(get) or ask(get))
    function(da.from_array(gaussian((40, 30)), chunks=10), 2)
    assert len(asked) == 1


def fitted(function):
    return function(gaussian((20, 8, 8)), 2)


LAZY = {
    "project": lambda x: rp.project(x, 4),
    "masked": lambda x: rp.project(x, 4, missing="mask"),
    "embed": lambda x: rp.embed(x, 4, kernel="angular", missing="mask"),
    "transform": lambda x: fitted(rp.pca).transform(x),
    "inverse_transform": lambda x: fitted(rp.pca).inverse_transform(x[:, 0, :2]),
    "svd": lambda x: rp.svd(x, 2, passes=2).reconstruct(),
    "tucker": lambda x: rp.tucker(x, 2, passes=1).reconstruct(),
}


@pytest.mark.parametrize("call", LAZY.values(), ids=LAZY)
def test_ordering_a_lazy_result_grows_in_step_with_the_chunks(call):
    """Before any task runs, Dask finds for each task all the leaves that it stems from."""

    def ancestry(bands):
        y = call(da.ones((2 * bands, 8, 8), chunks=(2, 4, 8)))
        graph, leaves = dict(y.__dask_optimize__(y.dask, y.__dask_keys__())), {}
        for key in dask.core.toposort(graph):
            leaves[key] = set().union(*map(leaves.get, dask.core.get_dependencies(graph, key))) or {key}
        return sum(map(len, leaves.values()))

    assert ancestry(100) < 11 * ancestry(10)
