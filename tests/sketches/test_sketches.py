"""What every sketch object must do, and what each kind adds."""

import copy
import operator
import pickle
from functools import partial

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import daskrp as rp
from tests.support import Counted, chunkings, gaussian, low_rank_tensor, relative_error

SHAPE = (50, 9, 8)
X = low_rank_tensor(SHAPE, (3, 3, 3), 0.05)
LINEAR = {
    "matrix": partial(rp.MatrixSketch, method="linear"),
    "kronecker": partial(rp.TuckerSketch, factors="kronecker"),
    "khatri-rao": partial(rp.TuckerSketch, factors="khatri-rao"),
    "auto, signs": partial(rp.TuckerSketch, entries="rademacher"),
}
ALL = {**LINEAR, "rows": partial(rp.MatrixSketch, method="rows")}
every_linear = pytest.mark.parametrize("make", LINEAR.values(), ids=LINEAR)
every_sketch = pytest.mark.parametrize("make", ALL.values(), ids=ALL)
growing_or_not = pytest.mark.parametrize("shape", [SHAPE, (None, *SHAPE[1:])], ids=["fixed", "growing"])


def finish(sketch, *arguments):
    return (sketch.svd if isinstance(sketch, rp.MatrixSketch) else sketch.tucker)(*arguments)


def sketch_of(make, x, shape=SHAPE, offset=None, **options):
    sketch = make(shape, 3, **options)
    sketch.update(x, offset)
    return sketch


def assert_same(a, b):
    assert relative_error(finish(a).reconstruct(), finish(b).reconstruct()) < 1e-7
    assert finish(a).error == pytest.approx(finish(b).error, rel=1e-7)


@every_sketch
@growing_or_not
@settings(max_examples=8)
@given(data=st.data())
def test_any_split_in_any_order_merged_in_any_tree(make, shape, data):
    whole = sketch_of(make, X, shape)
    chunks = data.draw(chunkings(SHAPE))
    chunks = (chunks[0], *SHAPE[1:]) if make is ALL["rows"] else chunks
    boxes = [
        box for box in da.core.slices_from_chunks(da.core.normalize_chunks(chunks, SHAPE)) if X[box].size
    ]
    parts = [make(shape, 3) for _ in range(4)]
    for box in data.draw(st.permutations(boxes)):
        block = data.draw(st.sampled_from([X[box], da.from_array(X[box], chunks=4)]))
        data.draw(st.sampled_from(parts)).update(block, [span.start for span in box])
    while len(parts) > 1:
        first = parts.pop(data.draw(st.integers(0, len(parts) - 1)))
        parts.append(pickle.loads(pickle.dumps(first)) + parts.pop(0))
    assert_same(whole, parts[0])


@every_linear
def test_sums_differences_and_multiples(make):
    y = gaussian(SHAPE) / 100
    a, b = sketch_of(make, X), sketch_of(make, y)
    assert_same(np.float64(0.9) * a - b * 2j, sketch_of(make, 0.9 * X - 2j * y))
    with pytest.warns(UserWarning, match="overlap"):
        assert_same(sum([a, b]), sketch_of(make, X + y))
    assert_same(a, sketch_of(make, X))  # untouched by the above
    a.update(y, overlap="add")
    assert_same(a, sketch_of(make, X + y))


@every_sketch
@growing_or_not
@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_an_appended_stream_of_low_rank_is_recovered(make, shape, dtype):
    x, sketch = low_rank_tensor(SHAPE, (3, 3, 3), dtype=dtype), make(shape, 3)
    for part in (x[0], x[1:2], da.from_array(x[2:30], chunks=5), x[30:]):
        sketch.append(part)
    result = finish(-2 * sketch)
    assert relative_error(-2 * x, result.reconstruct()) < (1e-5 if dtype == "f4" else 1e-10)
    assert (result.reconstruct().dtype, result.passes, result.error_is_estimate) == (dtype, 1, True)
    assert finish(sketch, 2).error > 0.01


@every_sketch
def test_labels_arrive_with_the_stream(make, air):
    sketch = make((None, 37, 49), 3)
    sketch.append(air.isel(time=0))
    sketch.append(air[1:100].chunk(time=30).transpose("longitude", ...))
    sketch.append(air[100:])
    result = finish(sketch)
    rebuilt = result.reconstruct()
    assert (rebuilt.dims, rebuilt.name, rebuilt.attrs) == (air.dims, air.name, air.attrs)
    for dim in air.dims:
        xr.testing.assert_identical(rebuilt[dim].variable, air[dim].variable)
    assert 1 / 1.5 < result.error / relative_error(air, rebuilt) < 1.5
    with pytest.raises(ValueError, match="'latitude' differs"):
        sketch.append(air[:5].sortby("latitude", ascending=False))


@every_sketch
def test_coordinates_are_compared_wherever_blocks_overlap(make):
    x = xr.DataArray(X, {"t": np.arange(50), "y": np.arange(9) / 2}, ("t", "y", "x"))
    first, last = sketch_of(make, x[:30]), sketch_of(make, x[29:40], offset=(28, 0, 0))
    for attempt in (partial(first.update, x[29:40], (28, 0, 0)), partial(operator.add, first, last)):
        with pytest.raises(ValueError, match="'t' differs"):
            attempt()
    with pytest.raises(ValueError, match="'y' differs"):
        rp.TuckerSketch.like(x, 3).update(x[:5, 2:4], (0, 3, 0))


@every_sketch
@pytest.mark.parametrize("noise", [0.3, 1, 100])
def test_the_error_is_honest_even_if_the_result_is_worse_than_zeros(make, noise):
    x = low_rank_tensor((300, 40, 30), (3, 3, 3), noise)
    result = finish(sketch_of(make, x, x.shape))
    assert result.error == pytest.approx(relative_error(x, result.reconstruct()), rel=0.15)


def test_a_single_step_names_its_axis_or_is_refused():
    x = xr.DataArray(X, {"step": np.arange(50), "height": ((), 2, {"positive": "up"})}, ("step", "y", "x"))
    sketch = rp.MatrixSketch((None, 9, 8), 3)
    for unclear in (x.assign_coords(run=1)[0], x.expand_dims(time=[0]).stack(both=("time", "step"))[..., 0]):
        with pytest.raises(ValueError, match="keep that dimension"):
            sketch.append(unclear)
    with pytest.raises(TypeError, match="Dataset"):
        sketch.append(x.to_dataset(name="a"))
    for step in x[:4]:
        sketch.append(step)
    assert list(sketch.svd().u.step) == [0, 1, 2, 3]


def test_a_sparse_step_may_leave_out_its_first_axis():
    sketch = rp.MatrixSketch((None, 9, 8), 3)
    for step in X:
        sketch.append(scipy.sparse.csr_array(step))
    assert_same(sketch, sketch_of(rp.MatrixSketch, X, (None, 9, 8)))


@every_sketch
@pytest.mark.parametrize(
    ("block", "offset", "message"),
    [
        (X[:20], (40, 0, 0), r"\(20, 9, 8\) at offset \(40, 0, 0\) lies outside .*\(50, 9, 8\)"),
        (X[:20], (-1, 0, 0), "at least 0"),
        (X[:20], (30, 0), "3 axes"),
        (np.where(X[:20] > 0.1, np.nan, X[:20]), (30, 0, 0), "NaN"),
        (da.concatenate([da.ones((10, 9, 8)), da.full((10, 9, 8), np.inf)]), (30, 0, 0), "infinite"),
    ],
)
def test_a_failed_update_changes_nothing(make, block, offset, message):
    sketch = sketch_of(make, X[:30])
    with pytest.raises(ValueError, match=message):
        sketch.update(block, offset)
    sketch.append(X[30:])
    assert_same(sketch, sketch_of(make, X))


@every_sketch
def test_only_like_sketches_merge(make):
    sketch = make(SHAPE, 3)
    other_kind = (rp.TuckerSketch if isinstance(sketch, rp.MatrixSketch) else rp.MatrixSketch)(SHAPE, 3)
    others = {"seed": make(SHAPE, 3, seed=1), "shape": make((51, 9, 8), 3), "rank": make(SHAPE, 2)}
    for what, other in {**others, "kind": other_kind}.items():
        with pytest.raises(ValueError, match=f"differ in {what}"):
            sketch + other
    with pytest.raises(ValueError, match="empty"):
        finish(sketch)
    with pytest.raises(ValueError, match=r"between 1 and .*3.*not 4"):
        finish(sketch_of(make, X), 4)
    with pytest.raises(ValueError, match="whole steps"):
        sketch.append(X[:5, :4])


@every_sketch
def test_memory_grows_only_by_the_sketchs_own_rows(make):
    sketch, sizes = make((None, 20, 20), 2), []
    for _ in range(3):
        sketch.append(gaussian((6000, 20, 20)))
        sizes.append(sketch.nbytes)
    assert 0 < sizes[2] - sizes[1] < 6000 * 130 * 8 + 2**19


def test_rows_refuses_what_it_cannot_do():
    sketch = sketch_of(ALL["rows"], X[10:20], offset=(10, 0, 0))
    for start in (5, 10, 15, 19):
        with pytest.raises(ValueError, match=r"already in the sketch.*method='linear'"):
            sketch.update(X[:6], (start, 0, 0))
    for attempt, message in [
        (partial(sketch.update, X[:30]), "already in the sketch"),
        (partial(sketch.update, X[:5, :4]), "only whole rows"),
        (partial(operator.add, sketch, sketch), "already in the sketch"),
        (partial(operator.sub, sketch, ALL["rows"](SHAPE, 3)), "differences"),
    ]:
        with pytest.raises(ValueError, match=message):
            attempt()
    assert (rp.MatrixSketch((None, 5), 2).method, rp.MatrixSketch((9, 5), 2).method) == ("rows", "linear")


@pytest.mark.usefixtures("sketched_tucker")
def test_a_sketch_object_gives_what_one_pass_gives():
    x = low_rank_tensor((100, 110, 120), (4, 4, 4), 0.2)
    one_pass = rp.tucker(x, 3, passes=1), rp.svd(x, 3, route="sketch")
    for make, expected in zip((rp.TuckerSketch, rp.MatrixSketch), one_pass, strict=True):
        found = finish(sketch_of(make, x, x.shape))
        assert relative_error(expected.reconstruct(), found.reconstruct()) < 1e-10


@pytest.mark.parametrize("factors", ["khatri-rao", "kronecker"])
def test_two_pass_and_untruncated_recovery(factors):
    x = Counted(low_rank_tensor((70, 80, 90), (4, 4, 4), 0.1), 40)
    labelled = xr.DataArray(x.lazy, dims=("t", "y", "x"))
    sketch = rp.TuckerSketch.like(labelled, 4, factors=factors, k=9, s=19)
    assert x.most == 0
    sketch.update(x.lazy)
    one, two = sketch.tucker(truncate=False), sketch.tucker(data=labelled, truncate=False)
    assert (one.ranks, two.passes, x.most, two.core.dims[0]) == ((9, 9, 9), 2, 2, "t_mode")
    projected = np.einsum("ijk,ia,jb,kc->abc", x.values, *(f.values for f in two.factors), optimize=True)
    np.testing.assert_allclose(two.core, projected, atol=1e-10)
    assert relative_error(x.values, two.reconstruct()) < relative_error(x.values, one.reconstruct())
    assert sketch.tucker({"y": 2}).ranks == (4, 2, 4)


def test_tucker_sizes_follow_the_budget():
    x = gaussian((120, 120, 120))
    large, small = (sketch_of(rp.TuckerSketch, x, x.shape, memory=memory).nbytes for memory in (None, "4MB"))
    assert small < large / 2
    with pytest.raises(ValueError, match=r"needs .*B.*khatri-rao"):
        rp.TuckerSketch((1000,) * 6, 20, factors="kronecker")
    with pytest.raises(ValueError, match="whole length"):
        rp.TuckerSketch((None, 5, 5), 2, entries="spherical")


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_goes_its_own_way(duplicate):
    sketch = rp.MatrixSketch((None, 3), 2)
    sketch.append(np.diag([1.0, 5, 3]))
    other = duplicate(sketch)
    other.append(np.diag([0.0, 0, 4]))
    np.testing.assert_allclose(sketch.svd().s, [5, 3])
    np.testing.assert_allclose(other.svd().s, [5, 5])
