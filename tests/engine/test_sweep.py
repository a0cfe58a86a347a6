import threading
import time
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback
from dask.sizeof import sizeof
from hypothesis import given
from hypothesis import strategies as st

import daskrp as rp
from daskrp.engine.source import Source
from daskrp.engine.sweep import Operand, Output, Sweeper
from tests.support import blas_threads, chunked_arrays, exact


@given(chunked_arrays(), st.integers(1, 2000), st.booleans(), st.booleans())
def test_terms_add_up_for_any_tiles(arrays, nbytes, is_lazy, cache):
    source, x = Source.of(arrays[is_lazy]), exact(arrays[0])
    weights, last = np.arange(len(x), dtype=float), x.ndim - 1

    def kernel(block, offset, dtype, weights):
        assert weights[0] == offset[0]
        return {"y": np.tensordot(weights, exact(block), 1).reshape(-1, block.shape[-1]).sum(0)}

    plan = replace(rp.plan(rp.svd, np.eye(2), 1), cached=cache, max_passes=2)
    with Sweeper(source, source.tiles(nbytes=nbytes), plan=plan) as sweeper:
        for _ in range(2):
            found = sweeper.sweep("test", kernel, {"y": Output((last,))}, weights=Operand(weights, (0,)))
            expected = np.tensordot(weights, x, 1).reshape(-1, x.shape[-1]).sum(0)
            np.testing.assert_allclose(found["y"], expected, atol=1e-8)
    assert sweeper.energy == pytest.approx(np.vdot(x, x).real, rel=1e-5)


def test_chunks_add_up_in_double_precision():
    x = da.from_array(np.array([[1e8], [1], [1], [-1e8]], "f4"), chunks=1)
    found = Sweeper(Source.of(x), x.chunks).sweep("test", lambda block, *_: {"y": block[0]}, {"y": Output()})
    assert found["y"] == 2


def test_many_chunks_make_few_tasks_and_an_operand_is_one_of_them():
    sizes, x = [], da.ones((5000, 4), chunks=(1, 4))

    def measuring(graph, keys, **options):
        sizes.append(len(graph))
        return dask.get(graph, keys)

    with dask.config.set(scheduler=measuring, num_workers=4):
        sweeper = Sweeper(Source.of(x), x.chunks)
        found = sweeper.sweep(
            "test", lambda block, *_, v: {"y": block[0] * v}, {"y": Output()}, v=Operand(np.arange(4.0), (1,))
        )
    np.testing.assert_array_equal(found["y"], 5000 * np.arange(4))
    assert sizes == [12 + 11 + 1]  # runs, their sums, and the operand


def test_workers_see_the_true_size_of_partial_sums():
    sizes, x = [], da.ones((300, 4), chunks=(1, 4))

    def kernel(block, *_):
        return {"y": block[:, :1], "w": np.ones(10**5)}

    with (
        dask.config.set(scheduler="sync"),
        Callback(posttask=lambda _, sums, *__: sizes.append(sizeof(sums))),
    ):
        Sweeper(Source.of(x), x.chunks).sweep("test", kernel, {"y": Output((0,)), "w": Output()})
    assert len(sizes) == 5
    assert sizes == pytest.approx([8 * 10**5] * 5, rel=0.01)


def test_blas_gets_one_thread_per_task_and_all_of_them_afterwards():
    x, seen = da.ones((8, 4), chunks=(1, 4)), set()

    def kernel(block, *_):
        assert threading.current_thread() is not threading.main_thread()
        seen.update(blas_threads())
        time.sleep(0.01)  # so that the first task to arrive is not the last to leave
        return {"y": block[0]}

    before = blas_threads()
    with dask.config.set(scheduler="threads"):
        Sweeper(Source.of(x), x.chunks).sweep("test", kernel, {"y": Output()})
        assert (seen, blas_threads()) == ({1}, before)
