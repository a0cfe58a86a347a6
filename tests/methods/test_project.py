from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

import daskrp as rp
from daskrp.engine.progress import listening
from daskrp.maps import RandomMap
from tests.support import Counted, chunked_arrays, exact, gaussian, rounding


@given(chunked_arrays(), st.data())
def test_equals_numpy(arrays, data):
    x, lazy = arrays
    order = data.draw(st.permutations(range(x.ndim)))
    rows = order[: data.draw(st.integers(0, x.ndim - 1))]
    moved = exact(x).transpose([*rows, *sorted(order[len(rows) :])])
    omega = rp.KhatriRaoMap(moved.shape[len(rows) :], 4)
    expected = moved.reshape(*moved.shape[: len(rows)], -1) @ omega.matrix()
    for array in (x, lazy):
        y = rp.project(array, omega, sample_dims=rows)
        assert type(y) is type(array)
        assert np.asarray(y).dtype == y.dtype
        np.testing.assert_allclose(y, expected, atol=rounding(x.dtype) * np.linalg.norm(moved))


def test_is_lazy_and_reads_each_chunk_once():
    x = Counted(gaussian((20, 12, 10)), (7, 5, 4))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed while the graph was built")):
        y = rp.project(x.lazy, 6)
    assert x.most == 0
    y.compute()
    assert set(x.reads.values()) == {1}


def test_graph_names_follow_the_arguments():
    x = da.ones((4, 6, 6), chunks=3)
    names = [rp.project(x, 3), rp.project(x, 3, seed=1), rp.project(x, 4), rp.project(x, 3, sample_dims=1)]
    assert len({y.name for y in names}) == 4
    assert rp.project(x, 3).name == names[0].name


@pytest.mark.parametrize(
    ("given", "expected"),
    [("f2", "f4"), ("f4", "f4"), (">f4", "f4"), ("c8", "c8"), ("u1", "f8"), ("?", "f8")],
)
def test_dtype(given, expected):
    assert rp.project(np.ones((2, 3), given), 2).dtype == expected


def test_single_and_double_precision_see_the_same_map():
    x = gaussian((5, 300))
    np.testing.assert_allclose(rp.project(x.astype("f4"), 8), rp.project(x, 8), atol=1e-4)


def test_default_sample_axes():
    x = gaussian((2, 3, 4, 5))
    assert rp.project(x, 7).shape == (2, 7)
    assert rp.project(x, rp.DenseMap((4, 5), 7)).shape == (2, 3, 7)
    assert rp.project(x, rp.DenseMap(x.shape, 7)).shape == (7,)
    np.testing.assert_allclose(rp.project(x[0, 0, 0], 7), rp.project(x[0, 0], 7)[0])


def test_labels(air):
    y = rp.project(air.chunk(time=50, latitude=20), 8, seed=None)
    assert y.dims == ("time", "component")
    assert isinstance(y.data, da.Array)
    assert (y.name, y.attrs["units"]) == ("air_temperature", "K")
    assert set(y.coords) == {"time", "component", "forecast_period", "forecast_reference_time", "height"}
    xr.testing.assert_identical(y.time, air.time)
    again = rp.project(air.transpose("latitude", "time", ...), 8, sample_dims="time", seed=y.attrs["seed"])
    xr.testing.assert_allclose(again, y, atol=0.05)
    assert rp.project(y, 3).dims == ("time", "component")


def test_a_map_of_another_shape():
    with pytest.raises(ValueError, match=r"\(4, 6\).*\(5, 4, 5\)"):
        rp.project(da.ones((5, 4, 5)), rp.DenseMap((4, 6), 2))


@pytest.mark.parametrize(("k", "error"), [(0, ValueError), (2.0, TypeError), (np.eye(3), TypeError)])
def test_bad_k(k, error):
    with pytest.raises(error, match="map_or_k"):
        rp.project(np.ones((2, 3)), k)


WAYS = [
    rp.project,
    partial(rp.project, missing="mask"),
    partial(rp.embed, kernel="angular"),
    lambda x, omega: rp.matmul(x, x[0], omega, balance=None),
]


@pytest.mark.filterwarnings("ignore::daskrp.AccuracyWarning")
@pytest.mark.parametrize("way", WAYS)
def test_a_map_that_wants_whole_samples_gets_them(way):
    lengths = set()

    class Whole(RandomMap):
        stored, _whole_samples = 0, True

        def _contract(self, block, offset, dtype):
            lengths.add(block.shape[1])
            return np.ones((len(block), self.k))

    way(np.broadcast_to(1, (3, 2**22)), Whole(2**22, 2, 0))
    assert lengths == {2**22}


@pytest.mark.parametrize("way", WAYS)
def test_what_is_too_large_is_refused_at_the_call(way):
    with pytest.raises(ValueError, match=r"structured map.*needs 132 TB"):
        way(da.ones((2, 2**40), chunks=(1, 2**38)), rp.StructuredMap(2**40, 4))
    for x, advice in [(np.ones((1000, 3)), "pass a Dask array"), (da.ones((1000, 3)), "chunk the samples")]:
        with pytest.raises(ValueError, match=f"TB.*lower k, or {advice}"):
            way(x, rp.DenseMap(3, 10**10, entries="gaussian"))


@pytest.mark.parametrize("kind", [np.asarray, csr_array])
def test_row_blocks_land_in_their_places(kind, monkeypatch):
    monkeypatch.setattr("daskrp.engine.samplewise._TERM_BYTES", 2**10)
    x, omega, seen = gaussian((1501, 12)).astype("f4"), rp.SparseSignMap(12, 30), []
    with listening(seen.append):
        y = rp.project(kind(x), omega)
    assert (y.dtype, seen[-1].total > 1) == ("f4", True)
    np.testing.assert_allclose(y, x @ omega.matrix(), atol=1e-5)
