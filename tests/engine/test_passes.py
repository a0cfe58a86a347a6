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
from daskrp.engine.passes import Passes
from daskrp.engine.reduction import Operand, Output, Reduction
from daskrp.engine.source import Source
from daskrp.operators.array import ChunkedArray
from tests.support import blas_threads, chunked_arrays, exact, gaussian


def reduced(x, tile, outputs, **operands):
    return Passes(Source.of(x), x.chunks).run(Reduction("test", tile, outputs), **operands)


@given(chunked_arrays(), st.integers(1, 2000), st.booleans(), st.booleans())
def test_terms_add_up_for_any_tiles(arrays, nbytes, is_lazy, cache):
    source, x = Source.of(arrays[is_lazy]), exact(arrays[0])
    weights, last = np.arange(len(x), dtype=float), x.ndim - 1

    def kernel(block, offset, dtype, weights):
        assert weights[0] == offset[0]
        return {"y": np.tensordot(weights, exact(block), 1).reshape(-1, block.shape[-1]).sum(0)}

    plan = replace(rp.plan(rp.svd, np.eye(2), 1), cached=cache, max_passes=2)
    with Passes(source, source.tiles(nbytes=nbytes), plan) as passes:
        array = ChunkedArray(passes)
        for _ in range(2):
            found = array.reduce(
                "test", kernel, {"y": Output((last,))}, precise=False, weights=Operand(weights, (0,))
            )
            expected = np.tensordot(weights, x, 1).reshape(-1, x.shape[-1]).sum(0)
            np.testing.assert_allclose(found["y"], expected, atol=1e-8)
    assert array.squared_norm == pytest.approx(np.vdot(x, x).real, rel=1e-5)


def test_chunks_add_up_in_double_precision():
    x = da.from_array(np.array([[1e8], [1], [1], [-1e8]], "f4"), chunks=1)
    found = reduced(x, lambda block, *_: {"y": block[0]}, {"y": Output()})
    assert found["y"] == 2


def test_many_chunks_make_few_tasks_and_an_operand_is_one_of_them():
    sizes, x = [], da.ones((5000, 4), chunks=(1, 4))

    def measuring(graph, keys, **options):
        sizes.append(len(graph))
        return dask.get(graph, keys)

    with dask.config.set(scheduler=measuring, num_workers=4):
        found = reduced(
            x, lambda block, *_, v: {"y": block[0] * v}, {"y": Output()}, v=Operand(np.arange(4.0), (1,))
        )
    np.testing.assert_array_equal(found["y"], 5000 * np.arange(4))
    assert sizes == [12 + 11 + 1]  # batches, their sums, and the operand


def test_workers_see_the_true_size_of_partial_sums():
    sizes, x = [], da.ones((300, 4), chunks=(1, 4))

    def kernel(block, *_):
        return {"y": block[:, :1], "w": np.ones(10**5)}

    with (
        dask.config.set(scheduler="sync"),
        Callback(posttask=lambda _, sums, *__: sizes.append(sizeof(sums))),
    ):
        reduced(x, kernel, {"y": Output((0,)), "w": Output()})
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
        reduced(x, kernel, {"y": Output()})
        assert (seen, blas_threads()) == ({1}, before)


def stack_and_triangulate(left, right):
    return np.linalg.qr(np.vstack([left, right]), mode="r")


def test_r_factors_merge_beside_a_sum():
    x = gaussian((900, 6))
    outputs = {"r": Output(combine=stack_and_triangulate), "total": Output()}
    found = reduced(da.from_array(x, (20, -1)), lambda block, _: {"r": block, "total": block.sum(0)}, outputs)
    np.testing.assert_allclose(np.abs(found["r"]), np.abs(np.linalg.qr(x, mode="r")), atol=1e-12)
    np.testing.assert_allclose(found["total"], x.sum(0))


@pytest.mark.parametrize("width", [None, 1])
def test_a_combine_that_is_no_sum_has_the_same_tree_on_every_scheduler(client, width):
    x, found = da.from_array(gaussian((200, 4)), (1, 2)), []
    outputs = {"y": Output((1,), width, combine=lambda left, right: 0.9 * left - np.sin(right))}
    for settings in (
        {},
        {"scheduler": "sync"},
        *({"scheduler": "threads", "num_workers": n} for n in (2, 25)),
    ):
        with dask.config.set(settings):
            found.append(np.asarray(reduced(x, lambda block, _: {"y": block.T}, outputs)["y"]))
    assert found[0].shape == (4, 1)
    for other in found[1:]:
        np.testing.assert_array_equal(other, found[0])
