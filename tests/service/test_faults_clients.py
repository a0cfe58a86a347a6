"""Clients share a cluster without meeting, and leave nothing on it."""

from contextlib import nullcontext

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import futures_of, worker_client

import daskrp as rp
from tests.service.faults import CALLS, PATIENCE, Notebook, array, assert_same, numbers, undisturbed, until
from tests.support import relative_error


def run(gate, name, seed):
    return numbers(CALLS[name](array(gate), seed))


def start_both(pair, gate, first, second, name, seeds):
    """Return once the scheduler has the first pass of each client."""

    def clients_at_work(dask_scheduler):
        return sum(bool(client.wants_what) for client in dask_scheduler.clients.values())

    pair.assert_soon_empty()
    gate.close(after=4)
    first.start(run, gate, name, seeds[0])
    until(gate.waiting)
    second.start(run, gate, name, seeds[1])
    until(lambda: pair.client.run_on_scheduler(clients_at_work) == 2)


@pytest.mark.parametrize("seceded", [False, True])
def test_tasks_that_fill_the_cluster_can_call_daskrp(pair, seceded):
    def task(size):
        with worker_client() if seceded else nullcontext():
            return rp.svd(da.ones((size, size), chunks=3), 1).s[0]

    sizes = range(5, 5 + sum(pair.client.nthreads().values()))
    assert [call.result(PATIENCE) for call in pair.client.map(task, sizes)] == pytest.approx(sizes)


@pytest.fixture(scope="module")
def notebooks(processes):
    with Notebook(processes.address) as first, Notebook(processes.address) as second:
        yield first, second


@pytest.mark.parametrize("seeds", [(1, 2), (1, 1)], ids=["other seeds", "same seed"])
@pytest.mark.parametrize("name", ["tall svd", "tucker", "sketch"])
def test_two_clients_get_their_own_answers(pair, gate, notebooks, name, seeds):
    start_both(pair, gate, *notebooks, name, seeds)
    gate.open()
    for notebook, seed in zip(notebooks, seeds, strict=True):
        assert_same(notebook.result(), undisturbed(name, seed))
    with pytest.raises(AssertionError):  # or the test could not tell whose answer is whose
        assert_same(undisturbed(name, 1), undisturbed(name, 2))


@pytest.mark.parametrize("name", ["pca", "sketch"])
def test_one_client_is_interrupted_and_its_twin_goes_on(pair, gate, notebooks, name):
    first, second = notebooks
    start_both(pair, gate, first, second, name, (1, 1))
    first.interrupt()
    gate.open()
    assert_same(second.result(), undisturbed(name, 1))
    pair.assert_soon_empty()


def projected(gate, seed):
    return rp.project(array(gate), 5, seed=seed).compute()


def test_projections_of_one_array_differ_by_seed_alone(pair, gate, notebooks):
    """Unlike the tasks of a pass, these are named by their content, so that clients can share them."""
    gate.close(after=4)
    for seed, notebook in enumerate(notebooks):
        notebook.start(projected, gate, seed)
    until(lambda: len({key[0] for key in pair.tasks() if "daskrp-project" in key[0]}) >= 2)
    gate.open()
    x = array().compute()
    for seed, notebook in enumerate(notebooks):
        assert relative_error(rp.project(x, 5, seed=seed), notebook.result()) < 1e-6


@pytest.mark.usefixtures("no_gc")
@pytest.mark.parametrize("name", CALLS)
def test_nothing_is_left_of_a_call_with_a_small_result(pair, name):
    result = CALLS[name](array())
    pair.assert_soon_empty()
    assert_same(numbers(result), undisturbed(name))


@pytest.mark.usefixtures("no_gc")
@pytest.mark.parametrize(("call", "factor"), [(rp.svd, "u"), (rp.pca, "scores")])
def test_only_a_long_factor_is_left_and_only_until_it_is_dropped(pair, call, factor):
    result = call(da.random.default_rng(0).random((200_000, 12), chunks=(25_000, 12)), 10, memory="40MB")
    keys = {future.key for future in futures_of(getattr(result, factor))}
    assert len(keys) == 8
    until(lambda: {key for key, state in pair.tasks().items() if state == "memory"} == keys)
    del result
    pair.assert_soon_empty()


@pytest.mark.usefixtures("no_gc")
@pytest.mark.parametrize("name", ["svd", "tall svd", "tall pca", "tucker", "sketch"])
def test_nothing_is_left_after_an_error_whose_traceback_is_kept(pair, gate, name):
    """Without a cache, the reads of the last pass fail; by then the first has left factors on the workers."""

    def spoil(block, block_id):
        gate.enter(block_id[0])
        last = [chunk for _, chunk in gate.reads()].count(17) == (1 if name == "sketch" else 2)
        return block[1:] if block_id[0] == 17 and last else block

    x = array().map_blocks(spoil, meta=np.empty((0, 0, 0)))
    with dask.config.set({"daskrp.cache": False}), pytest.raises(ValueError, match="shape") as raised:
        CALLS[name](x)
    pair.assert_soon_empty()
    assert raised.traceback
