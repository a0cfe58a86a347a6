"""Workers die and join, and reads fail. The answer is that of an undisturbed run."""

from collections import Counter
from contextlib import nullcontext

import dask
import dask.array as da
import numpy as np
import pytest
from dask.utils import key_split
from distributed import KilledWorker, futures_of, wait

import daskrp as rp
from daskrp.cluster.local import local_cluster
from daskrp.engine.progress import listening
from tests.service.faults import (
    CALLS,
    CHUNKS,
    PATIENCE,
    array,
    assert_same,
    in_background,
    numbers,
    on_this_thread,
    undisturbed,
    until,
)


def replace(cluster, pid):
    cluster.kill(pid)
    cluster.add()


# What the workers keep of a first pass: its sums as they are, or less the mean.
KEPT = {"tall svd": "sketch-tall", "tall pca": "combine"}


def holder(cluster, step):
    """Return the process of a worker that holds a result of `step`, if there is one."""

    def holds(dask_worker):
        import os

        return any(key_split(key).endswith(step) for key in dask_worker.data) and os.getpid()

    return next(filter(None, cluster.client.run(holds).values()), None)


@pytest.mark.parametrize("name", CALLS)
def test_every_worker_is_killed_in_the_first_pass(pair, gate, name):
    gate.close(after=7)  # runs are of three chunks, so one is finished and another has sums under way
    call = in_background(CALLS[name], array(gate))
    until(lambda: gate.waiting() == set(pair.workers))
    for pid in list(pair.workers):
        replace(pair, pid)
    gate.open()
    assert_same(numbers(call.result(PATIENCE)), undisturbed(name))
    assert {chunk for pid, chunk in gate.reads() if pid in pair.workers} == set(range(CHUNKS))


@pytest.mark.parametrize("cached", [True, False], ids=["cached", "uncached"])
@pytest.mark.parametrize("name", [name for name in CALLS if name != "sketch"])
def test_every_worker_is_killed_in_a_later_pass(pair, gate, name, cached):
    """The first dies with what it kept of the first pass, and the other while that is made again."""
    before = set(pair.workers)

    def kill_the_first(progress):
        if (progress.number, progress.done) == (2, 0):
            victim = until(lambda: holder(pair, KEPT[name])) if name in KEPT else min(before)
            assert bool(holder(pair, "read")) == cached
            gate.close(after=1)
            pair.kill(holder(pair, "read") or victim)

    with listening(kill_the_first), dask.config.set({"daskrp.cache": cached}):
        call = in_background(CALLS[name], array(gate))
        until(lambda: gate.waiting() or (call.done() and call.result()))
    (last,) = gate.waiting()
    replace(pair, last)
    gate.open()
    result = call.result(PATIENCE)
    assert (result.passes, result.plan.cached) == (2, cached)
    assert before.isdisjoint(pair.workers)
    assert_same(numbers(result), undisturbed(name))


def test_a_factor_that_was_returned_is_made_again(pair):
    x = da.random.default_rng(0).random((200_000, 12), chunks=(10_000, 12))
    result = rp.svd(x, 10, memory="24MB")
    assert wait(futures_of(result.u)).done
    expected = numbers(result)
    for pid in list(pair.workers):
        replace(pair, pid)
    assert_same(numbers(result), expected)


@pytest.mark.usefixtures("no_gc")
@pytest.mark.parametrize("follows", [False, True], ids=["quiet", "with progress"])
@pytest.mark.parametrize("deaths", [6, 7])
def test_a_task_outlasts_twice_the_allowed_failures_and_no_more(pair, gate, deaths, follows):
    pair.scale(1)
    gate.close(after=1)
    with listening(lambda progress: None) if follows else nullcontext():
        call = in_background(CALLS["tucker"], array(gate)[:2800].rechunk(-1))  # one tile, so one task
    for _ in range(deaths):
        (pid,) = until(lambda: gate.waiting() & set(pair.workers))
        replace(pair, pid)
    gate.open()
    if deaths == 6:
        found = numbers(call.result(PATIENCE))
        assert_same(found, on_this_thread(CALLS["tucker"], array()[:2800].rechunk(-1)))
    else:
        with pytest.raises(KilledWorker, match=r"(?s)daskrp-tucker.*smaller chunks.*allowed-failures"):
            call.result(PATIENCE)
    pair.assert_soon_empty()


def test_a_cluster_is_replaced_one_worker_at_a_time(pair, gate):
    """There are more deaths than Dask allows a task, and many tasks to blame."""
    pair.scale(1)
    gate.close(after=7)
    call = in_background(CALLS["tall svd"], array(gate))
    for _ in range(5):
        (pid,) = until(lambda: gate.waiting() & set(pair.workers))
        replace(pair, pid)
    gate.open()
    assert_same(numbers(call.result(PATIENCE)), undisturbed("tall svd"))


def test_scattered_data_that_died_is_named(pair):
    chunk = pair.client.scatter(np.eye(50))
    x = da.from_delayed(dask.delayed(chunk), (50, 50), float)
    pair.scale(0)
    until(chunk.cancelled)
    with pytest.raises(ConnectionError, match="scattered"):
        rp.svd(x, 2)


@pytest.mark.parametrize("name", ["tall svd", "tucker", "sketch"])
def test_a_worker_that_joins_takes_a_share(pair, gate, name):
    pair.scale(1)
    gate.close(after=2)
    call = in_background(CALLS[name], array(gate))
    until(gate.waiting)
    new = pair.add()
    until(lambda: new in gate.waiting())
    gate.open()
    assert_same(numbers(call.result(PATIENCE)), undisturbed(name))


@pytest.mark.parametrize("name", ["tall svd", "pca", "tucker", "sketch"])
def test_a_call_waits_for_the_first_workers(pair, name):
    pair.scale(0)
    pair.assert_soon_empty()
    call = in_background(CALLS[name], array())
    until(pair.tasks)
    pair.scale(2)
    assert_same(numbers(call.result(PATIENCE)), undisturbed(name))


def test_an_adaptive_cluster_grows_from_none_and_shrinks_to_none():
    with local_cluster(0, "2GB") as client:
        client.cluster.adapt(minimum=0, maximum=2, interval="100ms", wait_count=10)
        for name in ("tall svd", "tucker"):
            assert_same(numbers(CALLS[name](array())), undisturbed(name))
        until(lambda: not client.nthreads())


def retrying(where, name, x, retries):
    with dask.annotate(retries=retries) if where == "array" else nullcontext():
        made = x()
    with dask.annotate(retries=retries) if where == "call" else nullcontext():
        return CALLS[name](made)


@pytest.mark.parametrize("where", ["array", "call"])
@pytest.mark.parametrize("name", CALLS)
def test_every_chunk_fails_once_and_one_retry_is_enough(pair, gate, name, where):
    result = retrying(where, name, lambda: array(gate, failures=1), retries=1)
    assert_same(numbers(result), undisturbed(name))
    assert Counter(chunk for _, chunk in gate.reads()) == dict.fromkeys(range(CHUNKS), 2)


@pytest.mark.parametrize("where", ["array", "call"])
def test_retries_reach_reads_that_stay_tasks_of_their_own(pair, gate, where):
    def differences(x):  # most chunks are used twice
        return x[1400:] - x[:-1400]

    result = retrying(where, "tucker", lambda: differences(array(gate, failures=1)), retries=1)
    assert_same(numbers(result), on_this_thread(CALLS["tucker"], differences(array())))


@pytest.mark.parametrize(("where", "retries"), [("call", 0), ("array", 1), ("call", 1)])
def test_a_read_that_keeps_failing_raises_its_own_error(pair, gate, where, retries):
    with pytest.raises(OSError, match=r"chunk \d+ cannot be read"):
        retrying(where, "svd", lambda: array(gate, failures=100), retries)
    pair.assert_soon_empty()


def test_retries_around_the_compute_of_a_lazy_result(pair, gate):
    projected = rp.project(array(gate, failures=1), 5)
    with dask.annotate(retries=1):
        found = projected.compute()
    assert_same([found], [rp.project(array().compute(), 5)])
