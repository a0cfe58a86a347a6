import signal
import sys

import numpy as np
import pytest

import daskrp as rp
from daskrp.sketches.sums import Sum
from tests.support import low_rank_tensor

X = low_rank_tensor((20, 9, 8), (3, 3, 3), 0.05)


@pytest.mark.parametrize("kind", [rp.MatrixSketch, rp.TuckerSketch])
def test_an_interrupt_waits_until_all_sums_have_the_block(kind):
    def interrupt(frame, event, argument):
        if event == "return" and frame.f_code is Sum.add.__code__:
            sys.setprofile(None)
            signal.raise_signal(signal.SIGINT)

    sketch, whole = kind(X.shape, 3), kind(X.shape, 3)
    whole.update(X)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.setprofile(interrupt)
    try:
        with pytest.raises(KeyboardInterrupt):
            sketch.update(X)
    finally:
        sys.setprofile(None)
        signal.signal(signal.SIGINT, before)
    assert sketch.length == len(X)
    found, expected = (each.svd() if kind is rp.MatrixSketch else each.tucker() for each in (sketch, whole))
    np.testing.assert_array_equal(found.reconstruct(), expected.reconstruct())
