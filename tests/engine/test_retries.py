"""Reads that fail, on threads. tests/service has the same on a cluster."""

import dask
import dask.array as da
import numpy as np
import pytest

import daskrp as rp
from tests.support import Counted, gaussian

X = gaussian((60, 8))


class Flaky(Counted):
    """The first two reads of each chunk fail."""

    def __getitem__(self, box):
        values = super().__getitem__(box)
        if self.reads[tuple(span.start for span in box)] <= 2:
            raise OSError("no luck")
        return values


def test_retries_around_the_array_count_for_each_chunk():
    with dask.annotate(retries=2):
        x = Flaky(X, (10, 4))
    np.testing.assert_allclose(rp.svd(2 * x.lazy, 3).s, 2 * np.linalg.svd(X).S[:3])
    assert list(x.reads.values()) == [3] * 12


@pytest.mark.parametrize("lazy", [True, False])
def test_retries_around_the_call_count_for_each_chunk(lazy):
    x = Flaky(X, (10, 4))
    with dask.annotate(retries=2):
        np.testing.assert_allclose(rp.svd(x.lazy if lazy else x, 3).s, np.linalg.svd(X).S[:3])
    assert set(x.reads.values()) == {3}


@pytest.mark.parametrize("retries", [0, 1])
def test_with_too_few_the_error_is_that_of_the_read(retries):
    x = Flaky(X, (10, 4))
    with dask.annotate(retries=retries), pytest.raises(OSError, match="no luck"):
        rp.svd(x.lazy, 3)
    assert x.most == retries + 1


def test_bad_values_are_not_read_again():
    x = Counted(X * np.inf, -1)
    with dask.annotate(retries=2), pytest.raises(ValueError, match="infinite"):
        rp.svd(x.lazy, 3)
    assert x.most == 1


@pytest.mark.parametrize("annotations", [{"retries": 1, "priority": 2}, {"retries": len}])
def test_other_annotations_stay_on_the_users_tasks(annotations):
    found = []

    def get(graph, keys):
        found.append(graph.layers[x.name].annotations)
        return dask.get(dict(graph), keys)

    with dask.annotate(**annotations):
        x = da.from_array(X, (10, 4)) + 1
    with dask.config.set(scheduler=get):
        rp.svd(x, 3)
    assert found == [annotations]
