import itertools
import threading

import dask
import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback

import daskrp as rp
from daskrp.engine.progress import listening
from tests.support import with_spectrum

VALUES = with_spectrum(3000, 400, 0.98 ** np.arange(400))
X = da.from_array(VALUES, chunks=(200, 50))


@pytest.fixture(params=["sync", "threads", "cluster"])
def scheduler(request):
    chosen = request.getfixturevalue("client") if request.param == "cluster" else request.param
    with dask.config.set(scheduler=chosen):
        yield


@pytest.mark.usefixtures("scheduler")
def test_every_pass_is_counted_from_none_to_all():
    heard, threads = [], set()
    with listening(lambda progress: (heard.append(progress), threads.add(threading.get_ident()))):
        result = rp.svd(X, 5, route="krylov")
    passes = {number: list(steps) for number, steps in itertools.groupby(heard, lambda step: step.number)}
    assert list(passes) == list(range(1, result.passes + 1))
    for steps in passes.values():
        assert [step.done for step in steps] == list(range(steps[0].total + 1))
    assert (heard[0].label, heard[-1].label) == ("sketch", "multiply")
    assert heard[0].total > 1
    assert threads == {threading.get_ident()}
    np.testing.assert_allclose(result.s, 0.98 ** np.arange(5), rtol=1e-3)


@pytest.mark.usefixtures("scheduler")
def test_a_failed_pass_raises_its_error_and_is_not_called_done():
    heard = []
    with listening(heard.append), pytest.raises(ValueError, match="inf"):
        rp.svd(da.concatenate([X, da.full((1, 400), np.inf)]), 5, route="krylov")
    assert heard[-1].done < heard[-1].total
    assert not Callback.active


def test_a_listener_hears_only_its_own_block_and_thread():
    heard = []
    with listening(heard.append):
        other = threading.Thread(target=rp.svd, args=(VALUES, 2))
        other.start()
        other.join()
    rp.svd(VALUES, 2)
    assert not heard
