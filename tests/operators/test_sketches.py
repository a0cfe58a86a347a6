"""Kernels used as a stream would use them: blocks in any order, added up by hand, with no engine."""

import pickle

import numpy as np
import pytest

from daskrp.linalg.tucker.tensor import compress
from daskrp.linalg.unfolding import Unfolding
from daskrp.operators.matrix_sketches import LinearSketch, RangeSketch
from daskrp.operators.tensor_sketches import ModeSketches
from tests.support import expand, gaussian, low_rank_tensor, orthonormal

SHAPE = (40, 30, 20)
A = Unfolding(SHAPE, (0,), (1, 2))
LINEAR = {
    "matrix": LinearSketch.of(A, 9, 0),
    "kronecker": ModeSketches.sized(SHAPE, (2, 2, 2), 0, 10**7, core=True, error=True),
    "khatri-rao": ModeSketches.sized(SHAPE, (2, 2, 2), 0, 4000, core=True, error=True),
}


def add_up(kernel, blocks):
    sums = {}
    for offset, block in blocks:
        for name, term in kernel(block, offset, np.dtype(float)).items():
            axes = kernel.outputs[name][0]
            total = sums.setdefault(name, np.zeros([SHAPE[n] for n in axes] + list(term.shape[len(axes) :])))
            total[tuple(slice(offset[n], offset[n] + block.shape[n]) for n in axes)] += term
    return sums


def assert_same_sketch(kernel, x, blocks):
    whole, parts = add_up(kernel, [((0, 0, 0), x)]), add_up(pickle.loads(pickle.dumps(kernel)), blocks)
    assert whole.keys() == kernel.outputs.keys()
    for name, total in whole.items():
        np.testing.assert_allclose(parts[name], total, atol=1e-12 * np.abs(total).max())


@pytest.mark.parametrize("kernel", LINEAR.values(), ids=LINEAR)
def test_overlapping_blocks_add_up_to_the_whole(kernel):
    x, blocks = np.zeros(SHAPE), []
    for offset, extent in [((30, 7, 0), (10, 9, 20)), ((0, 0, 0), SHAPE), ((25, 3, 11), (9, 27, 2))]:
        blocks.append((offset, gaussian(extent, len(blocks))))
        x[tuple(map(slice, offset, np.add(offset, extent)))] += blocks[-1][1]
    assert_same_sketch(kernel, x, blocks)


def test_whole_rows_add_up_in_the_fused_kernel():
    x = gaussian(SHAPE)
    blocks = [((start, 0, 0), x[start:stop]) for start, stop in [(17, 40), (0, 1), (1, 17)]]
    assert_same_sketch(RangeSketch(A, LINEAR["matrix"].maps, "w"), x, blocks)


def test_the_tucker_error_estimate_is_unbiased_and_knows_its_spread():
    x = low_rank_tensor((70, 80, 90), (4, 4, 4), 0.2)
    factors = [orthonormal(n, 4, i)[:, :3] for i, n in enumerate(x.shape)]
    core, estimates = compress(x, factors), []
    for seed in range(100):
        kernel = ModeSketches.sized(x.shape, (1, 1, 1), seed, 10**7, core=False, error=True)
        estimates.append(kernel.squared_error(kernel(x, (0, 0, 0), x.dtype), core, factors))
    values, spreads = np.transpose(estimates)[:2] / np.sum((x - expand(core, factors)) ** 2)
    assert values.mean() == pytest.approx(1, abs=0.07)  # four standard errors
    assert spreads.mean() == pytest.approx(values.std(), rel=0.3)
