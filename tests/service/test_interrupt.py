"""A real SIGINT to a process that keeps the traceback, as Jupyter does."""

import os
import signal
import threading
import tracemalloc

import dask
import numpy as np
import pytest

import daskrp as rp
from daskrp.engine.progress import listening
from tests.service.faults import CALLS, CHUNKS, Notebook, array, assert_same, numbers, undisturbed, until


@pytest.fixture(scope="module")
def notebook(processes):
    with Notebook(processes.address) as notebook:
        yield notebook


@pytest.fixture(scope="module")
def threaded():
    with Notebook(None) as notebook:
        yield notebook


def run(gate, name, follows=False):
    if not follows:
        return numbers(EVERY_CALL[name](array(gate)))
    with listening(lambda progress: None):
        return run(gate, name)


def into_a_store(x):
    store = rp.SketchStore.create(f"memory://{os.urandom(8).hex()}", rp.TuckerSketch(x.shape, 3))
    store.sweep(x, key="run", part_size=x.nbytes)


EVERY_CALL = CALLS | {
    "project": lambda x: rp.project(x, 5).compute(),
    "tucker sketch": lambda x: rp.TuckerSketch(x.shape, 3).append(x),
    "store": into_a_store,
    "balance": lambda x: rp.balance(x, x, 5),
    "spectrum": lambda x: rp.spectral_density(x, [0.1], window=5),
}


@pytest.mark.parametrize(
    ("name", "follows"), [*((name, False) for name in EVERY_CALL), ("svd", True), ("sketch", True)]
)
def test_a_cluster_reads_no_further_tile_and_is_left_empty(pair, gate, notebook, name, follows):
    def states(dask_worker):
        return {task.state for task in dask_worker.state.tasks.values()}

    gate.close(after=8)  # runs are of three chunks, so the two that wait cannot both be the last of theirs
    notebook.start(run, gate, name, follows)
    until(lambda: len(gate.waiting()) == 2)
    notebook.interrupt()
    until(lambda: not pair.tasks())
    until(lambda: set().union(*pair.client.run(states).values()) <= {"cancelled", "released"})
    gate.open()
    pair.assert_soon_empty()
    assert len(gate.reads()) == 8 + 2


def interrupted_between_passes(name):
    def interrupt(progress):
        if progress.number == 2:
            signal.raise_signal(signal.SIGINT)

    with listening(interrupt):
        CALLS[name](array())


@pytest.mark.parametrize("name", ["tall svd", "tall pca", "tucker"])
def test_what_earlier_passes_kept_is_freed_and_the_next_call_works(pair, notebook, name):
    notebook.start(interrupted_between_passes, name)
    assert isinstance(notebook.outcome(), KeyboardInterrupt)
    pair.assert_soon_empty()
    assert_same(notebook.call(run, None, name), undisturbed(name))


def occupy_both_threads():
    """Return once the tasks that were running in Dask's pool have ended."""
    barrier = threading.Barrier(2)
    dask.compute(*(dask.delayed(barrier.wait, pure=False)() for _ in range(2)))


@pytest.mark.parametrize("name", ["svd", "tall pca", "tucker", "sketch", "store"])
def test_threads_read_no_further_tile(gate, threaded, name):
    gate.close(after=8)
    threaded.start(run, gate, name)
    until(lambda: len(gate.reads()) == 8 + 2)
    threaded.interrupt()
    gate.open()
    threaded.call(occupy_both_threads)
    assert len(gate.reads()) == 8 + 2


@pytest.mark.parametrize("moment", ["in the first pass", "between passes"])
def test_threads_free_the_cache(gate, threaded, moment):
    threaded.call(tracemalloc.start)
    if moment == "between passes":
        threaded.start(interrupted_between_passes, "tall svd")
        assert isinstance(threaded.outcome(), KeyboardInterrupt)
    else:
        gate.close(after=13)
        threaded.start(run, gate, "tall svd")
        until(lambda: len(gate.reads()) == 13 + 2)
        threaded.interrupt()
        gate.open()
    threaded.call(occupy_both_threads)
    now, peak = threaded.call(tracemalloc.get_traced_memory)
    threaded.call(tracemalloc.stop)
    chunk = array().nbytes / CHUNKS
    assert now < 4 * chunk < 12 * chunk < peak  # a thin sum may be left


SKETCHES = {}


def begin(kind):
    SKETCHES[kind] = kind((None, 10, 10), 4)
    SKETCHES[kind].append(array()[:1400])


def append_the_rest(gate, kind):
    SKETCHES[kind].append(array(gate)[1400:])


def sketch_so_far(kind):
    return SKETCHES[kind]


def rebuilt(sketch):
    return np.asarray(
        (sketch.svd() if isinstance(sketch, rp.MatrixSketch) else sketch.tucker()).reconstruct()
    )


@pytest.mark.parametrize("kind", [rp.MatrixSketch, rp.TuckerSketch])
@pytest.mark.parametrize("where", ["notebook", "threaded"])
def test_a_sketch_is_unchanged_and_takes_the_block_again(pair, gate, request, where, kind):
    client = request.getfixturevalue(where)
    client.call(begin, kind)
    before = client.call(sketch_so_far, kind)
    gate.close(after=7)
    client.start(append_the_rest, gate, kind)
    until(gate.waiting)
    client.interrupt()
    gate.open()
    np.testing.assert_array_equal(rebuilt(client.call(sketch_so_far, kind)), rebuilt(before))

    client.call(append_the_rest, gate, kind)
    whole = kind((None, 10, 10), 4)
    with dask.config.set(scheduler="sync"):  # in the same blocks, on which an incremental SVD depends
        whole.append(array()[:1400])
        whole.append(array()[1400:])
    assert_same([rebuilt(client.call(sketch_so_far, kind))], [rebuilt(whole)])
