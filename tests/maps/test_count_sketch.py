import numpy as np
import pytest

from daskrp.maps.count_sketch import CountSketch
from tests.support import gaussian


def explicit(sketch):
    """Build S entry by entry, from its definition."""
    s, j, start = np.zeros((sketch.shape[0], sketch.k)), np.arange(sketch.shape[0]), 0
    for period, turns in zip(sketch.periods, sketch._signs[1:], strict=True):
        s[j, start + j % period] = sketch._signs[0] * turns[j // period] / np.sqrt(3)
        start += period
    return s


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(
    ("rows", "length", "least"), [(3, 1, 1), (5, 10, 60), (70, 20_000, 90), (2, 600_000, 12)]
)
@pytest.mark.parametrize(("dtype", "working"), [("f8", "f8"), (">i2", "f8"), ("c8", "c16")])
def test_equals_the_explicit_matrix(order, rows, length, least, dtype, working):
    sketch = CountSketch(length, least, seed=1)
    a = (50 * gaussian((rows, length), dtype=working)).astype(dtype, order=order)
    np.testing.assert_allclose(sketch._apply(a, (0,), np.dtype(working)), a @ explicit(sketch), atol=1e-8)


def test_is_isotropic_in_the_mean():
    maps = (CountSketch(40, 12, seed)._apply(np.eye(40), (0,), np.dtype(float)) for seed in range(600))
    np.testing.assert_allclose(np.mean([s @ s.T for s in maps], axis=0), np.eye(40), atol=0.08)


def test_two_entries_share_one_bin_at_most():
    s = CountSketch(900, 90, seed=0)._apply(np.eye(900), (0,), np.dtype(float))
    assert np.abs(s @ s.T - np.eye(900)).max() == pytest.approx(1 / 3)
