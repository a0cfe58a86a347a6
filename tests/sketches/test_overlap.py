"""Data that comes twice: it is added with a warning, added on purpose, or skipped."""

import copy
import json
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr

import daskrp as rp
from daskrp.sketches.region import Region
from daskrp.sketches.store.fingerprint import Fingerprint
from tests.storage.examples import DATA

pytestmark = pytest.mark.filterwarnings("error:.*overlap")

X = np.random.default_rng(0).standard_normal((12, 3, 4))
RELEASED = Path(__file__).parents[1] / "storage" / "format-1"
# At full rank, each gives back exactly what it was given.
LINEAR = {
    "tucker": lambda: rp.TuckerSketch((None, 3, 4), (12, 3, 4)),
    "linear": lambda: rp.MatrixSketch(X.shape, 12, method="linear"),
    "masked": lambda: rp.MatrixSketch(X.shape, 12, missing="mask"),
}
linear = pytest.mark.parametrize("make", LINEAR.values(), ids=LINEAR)


def assert_holds(sketch, x):
    result = sketch.tucker() if isinstance(sketch, rp.TuckerSketch) else sketch.svd()
    np.testing.assert_allclose(result.reconstruct(), x, atol=1e-6)


def holding(make, *box, x=X):
    sketch = make()
    sketch.update(x[box], [span.start or 0 for span in box] + [0] * (3 - len(box)))
    return sketch


def twice(*box):
    x = X.copy()
    x[box] *= 2
    return x


def mask_of(region):
    count = np.zeros((9, 5, 4), int)
    for box in region.boxes():
        count[box] += 1
    return count


@pytest.mark.parametrize("seed", range(10))
def test_a_region_is_the_set_of_its_entries(seed):
    rng, region, known = np.random.default_rng(seed), Region(), np.zeros((9, 5, 4), bool)
    for _ in range(15):
        new, wanted = Region(), np.zeros_like(known)
        for _ in range(2):
            start = rng.integers(known.shape)
            stop = rng.integers(start, known.shape) + 1
            new.add(Region.box(tuple(start.tolist()), (stop - start).tolist()))
            wanted[tuple(map(slice, start, stop))] = True
        np.testing.assert_array_equal(mask_of(region.common(new)), known & wanted)
        np.testing.assert_array_equal(mask_of(region.lacking(new)), ~known & wanted)
        region.add(new)
        region, known = Region.unpack(json.loads(json.dumps(region.pack()))), known | wanted
        np.testing.assert_array_equal(mask_of(region), known)


def test_the_record_of_a_stream_of_tiles_is_one_box():
    region = Region()
    for step in np.random.default_rng(0).permutation(500).tolist():
        for corner in [(0, 0), (2, 3), (0, 3), (2, 0)]:
            region.add(Region.box((step, *corner), (1, 2, 3)))
    assert region == Region.box((0, 0, 0), (500, 4, 6))


@linear
def test_an_overlap_is_added_with_a_warning_or_on_purpose(make):
    warned, meant = holding(make, slice(8)), holding(make, slice(8))
    with pytest.warns(UserWarning, match=r'overlap at \[5:8, 0:3, 0:4\].*overlap="skip"') as caught:
        warned.update(X[5:], (5, 0, 0))
    assert [each.filename for each in caught] == [__file__]
    meant.update(X[5:], (5, 0, 0), overlap="add")
    assert_holds(warned, twice(slice(5, 8)))
    assert_holds(meant, twice(slice(5, 8)))


@linear
@pytest.mark.parametrize(
    "wrap", [np.asarray, lambda x: da.from_array(x, 2), xr.DataArray, zarr.array, scipy.sparse.coo_array]
)
def test_skip_keeps_what_came_first_in_any_box(make, wrap):
    box = slice(3, 8), slice(1, 2), slice(1, 3)
    sketch, replayed = holding(make, *box), X.copy()
    replayed[box] = 99
    sketch.update(wrap(replayed), overlap="skip")
    sketch.update(wrap(X + 1), overlap="skip")
    assert_holds(sketch, X)


@pytest.mark.parametrize("x", [DATA, DATA.assign_coords(time=np.arange(12) * 0.1)])
def test_append_warns_once_when_the_time_goes_back(x):
    sketch, backwards = LINEAR["tucker"](), LINEAR["tucker"]()
    sketch.append(x[:8])
    with pytest.warns(UserWarning, match="time goes back.*update"):
        sketch.append(x[5])
    sketch.append(x[6:])
    for step in x[::-1]:
        backwards.append(step)
    assert (sketch.length, backwards.length) == (15, 12)


def test_a_sketch_of_rows_can_skip_but_not_add():
    sketch = holding(lambda: rp.MatrixSketch((None, 3, 4), 12), slice(4, 8))
    with pytest.raises(ValueError, match=r'rows 4 to 7 .*overlap="skip"'):
        sketch.update(X, overlap="add")
    sketch.update(X, overlap="skip")
    assert_holds(sketch, X)


def test_a_skipping_update_that_fails_changes_nothing():
    sketch, bad = holding(LINEAR["tucker"], slice(4, 8)), X.copy()
    bad[-1] = np.inf
    with pytest.raises(ValueError, match="infinit"):
        sketch.update(bad, overlap="skip")
    with pytest.raises(ValueError, match="'warn', 'add', 'skip'"):
        sketch.update(X, overlap="replace")
    sketch.update(X[:4])
    sketch.append(X[8:])
    assert_holds(sketch, X)


@linear
def test_merging(make):
    early, late, inner = (holding(make, span) for span in (slice(8), slice(5, None), slice(2, 4)))
    with pytest.warns(UserWarning, match=r"overlap at \[5:8, .*a.update\(b\)"):
        assert_holds(early + late, twice(slice(5, 8)))
    with pytest.warns(UserWarning, match="overlap"):
        copy.copy(early).update(late)
    with pytest.raises(ValueError, match="cannot be skipped"):
        early.update(late, overlap="skip")
    early.update(inner, overlap="skip")
    early.update(late, overlap="add")
    assert_holds(early - holding(make, slice(5, 8)), X)


@pytest.mark.parametrize("name", ["sketch.zarr", "sketch.nc"])
def test_a_saved_sketch_knows_its_boxes(name, tmp_path):
    holding(LINEAR["tucker"], slice(8), slice(2)).save(tmp_path / name)
    sketch = rp.load(tmp_path / name)
    sketch.update(X[:8, 2:], (0, 2, 0))
    sketch.update(X[5:], (5, 0, 0), overlap="skip")
    assert_holds(sketch, X)


@pytest.mark.parametrize("name", ["tucker-sketch", "linear"])
def test_the_steps_of_a_released_sketch_are_found_from_its_sums(name):
    skipping, exact, warned = (rp.load(RELEASED / f"{name}.zarr") for _ in range(3))
    exact.update(DATA[6:], (6, 0, 0))
    with pytest.warns(UserWarning, match=r"overlap at \[4:6, 0:3, 0:4\]"):
        warned.update(DATA[4:], (4, 0, 0))
    with pytest.warns(UserWarning, match="not that they came whole"):
        skipping.update(DATA[4:], (4, 0, 0), overlap="skip")
    np.testing.assert_allclose(Fingerprint.of(skipping).projection, Fingerprint.of(exact).projection)
    skipping.update(DATA[6:], (6, 0, 0), overlap="skip")


@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize("how", ["add", "sweep"])
@pytest.mark.parametrize("overlap", ["warn", "add", "skip"])
def test_parts_of_a_store(overlap, how, compact, tmp_path):
    store = rp.SketchStore.create(tmp_path, LINEAR["tucker"]())
    store.add(X[:8], key="first")
    if compact:
        store.compact()
    options = {"part_size": 400} if how == "sweep" else {}
    with warnings.catch_warnings(record=True, action="always") as caught:
        for new in (True, False):
            call = getattr(rp.SketchStore(tmp_path), how)
            assert bool(call(X[5:], (5, 0, 0), key="again", overlap=overlap, **options)) == new
        store.add(X[:2], key="nothing new", overlap="skip")
    named = ["the key 'first' and the key 'again' overlap at [5:8," in str(each.message) for each in caught]
    assert named == [True] * (overlap == "warn")
    assert_holds(store.read(), X if overlap == "skip" else twice(slice(5, 8)))
