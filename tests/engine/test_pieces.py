"""Chunks that span a large grid are cut in pieces, and the tall matrices of that side stay on the workers."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import futures_of
from hypothesis import given
from hypothesis import strategies as st

import daskrp as rp
from daskrp.engine import batches
from daskrp.engine.passes import Passes
from daskrp.engine.plan import Budget
from daskrp.engine.reduction import Operand, Output, Reduction
from daskrp.engine.source import Side, Source, count, starts
from daskrp.engine.task import Pass
from daskrp.routes import svd_choice, svd_costs
from tests.support import (
    Counted,
    gaussian,
    reference_pca,
    relative_error,
    singular_values,
    svd_error,
    with_spectrum,
)

SHAPE = (60, 40, 50)
STEPS = (1, -1, -1)
pytestmark = pytest.mark.usefixtures("uncached")


def field(dtype="f4", power=0.7):
    return with_spectrum(60, 2000, np.arange(1, 61.0) ** -power, dtype).reshape(SHAPE)


@pytest.fixture
def in_pieces(monkeypatch):
    """Return a function that leaves the planner only the routes that cut, with all memory that they need."""
    choose = svd_choice.choose
    monkeypatch.setattr(batches, "CUT_BLOCKS", 3)
    monkeypatch.setattr(batches, "_PIECE_BYTES", 2**16)

    def restrict(halves=False, memory=600_000):
        def among(source, routes, passes, budget, advice):
            cut = [route for route in routes if "pieces" in route.summary]
            cut = [route for route in cut if halves == np.isfinite(route.settings.double_columns)]
            return choose(source, cut, passes, Budget.of(None), advice)

        monkeypatch.setattr(svd_choice, "choose", among)
        return {"memory": memory}

    with dask.config.set(scheduler="sync"):
        yield restrict


@given(
    st.lists(st.lists(st.integers(1, 40), min_size=1, max_size=3), min_size=1, max_size=3), st.integers(1, 24)
)
def test_each_piece_lies_in_one_tile_and_one_block(lengths, power):
    tiles = ((2, 2), *map(tuple, lengths))
    side = Side(tuple(range(1, len(tiles))), 2**power, cut=True)
    source = Source(da.empty(tuple(map(sum, tiles)), chunks=tiles), sides=(side,))
    blocks, pieces = batches.blocks(source, tiles), batches.pieces(source, tiles)
    assert pieces[0] == tiles[0]
    assert count(blocks) < 2 * batches.CUT_BLOCKS * count(tiles)
    for tile, block, piece in zip(tiles, blocks, pieces, strict=True):
        assert set(starts(tile)) <= set(starts(block)) <= set(starts(piece))
        assert (min(piece) > 0, sum(piece)) == (True, sum(tile))


def test_a_second_function_gets_the_sums_of_whole_rows():
    x, v, shapes = gaussian((12, 3, 50)), gaussian((3, 50, 2), 1), set()

    def first(block, where, v):
        shapes.add(block.shape)
        return {"y": np.tensordot(block, v)}

    def then(block, where, v, y):
        return {"w": np.tensordot(block, y, (0, 0))}

    source = Source(da.from_array(x, (4, -1, -1)), sides=(Side((1, 2), 16, cut=True),))
    reduction = Reduction("test", first, {"y": Output((0,)), "w": Output((1, 2), 2)}, then)
    found = Passes(source, source.chunks).run(reduction, v=Operand(v, (1, 2)))
    assert shapes == {(4, 1, 8), (4, 1, 9)}
    np.testing.assert_allclose(found["y"], np.tensordot(x, v))
    np.testing.assert_allclose(found["w"], np.tensordot(x, np.tensordot(x, v), (0, 0)))


@pytest.mark.parametrize("route", ["krylov", "alternating"])
@pytest.mark.parametrize(
    ("values", "halves"),
    [
        (field(), True),
        (field(power=4), True),
        (1000 * field() + 288, True),
        (1000 * field() + 288, False),
        (np.where(np.arange(40)[:, None] < 10, np.float32(1e18), 1) * field(), True),
        (field("c8"), True),
        ((1e4 * field()).astype("i2"), False),
    ],
    ids=["slow", "steep", "kelvins", "kelvins whole", "huge in part", "complex", "integers"],
)
def test_the_svd_is_right_and_each_pass_reads_each_chunk_once(in_pieces, values, halves, route):
    x = Counted(values, STEPS)
    result = rp.svd(x.lazy, 5, route=route, **in_pieces(halves))
    np.testing.assert_allclose(result.s, singular_values(values)[:5], rtol=1e-3)
    assert result.error == pytest.approx(svd_error(values, result), rel=2e-3)
    assert x.most == result.passes <= result.plan.max_passes


@pytest.mark.parametrize("passes", [1, 2, 3])
def test_under_a_pass_limit_pieces_give_what_whole_tiles_do(in_pieces, monkeypatch, passes):
    x = Counted(values := 1000 * field() + 288, STEPS)
    monkeypatch.setattr(svd_costs.Costs, "_incremental", lambda *_: [])
    whole = rp.svd(da.from_array(values, STEPS), 5, passes=passes, route="krylov")
    result = rp.svd(x.lazy, 5, passes=passes, route="krylov", **in_pieces())
    np.testing.assert_allclose(result.s, whole.s, rtol=1e-5)
    assert x.most == result.passes <= passes


@pytest.mark.parametrize(("chunks", "samples"), [((1, 15, -1), 0), ((-1, -1, 1), 2), ((-1, -1, 1), (0, 1))])
def test_other_layouts_reach_a_tolerance(in_pieces, chunks, samples):
    values = field(power=1.5) if samples == 0 else field(power=1.5).T
    result = rp.svd(da.from_array(values, chunks), tol=0.05, sample_dims=samples, **in_pieces(halves=True))
    s = singular_values(field(power=1.5))
    assert relative_error(values, result.reconstruct()) <= 0.05
    assert np.linalg.norm(s[len(result.s) - 1 :]) > 0.049 * np.linalg.norm(s)


def test_a_bad_value_in_a_piece_is_located(in_pieces):
    values = field()
    values[7, 33, 21] = np.inf
    with pytest.raises(ValueError, match=r"infinite values.*index \(7, 33, 21\)"):
        rp.svd(da.from_array(values, STEPS), 5, **in_pieces())


@pytest.mark.parametrize("mean", [0, 288])
@pytest.mark.parametrize(("memory", "route"), [("45MB", "alternating"), ("60MB", "krylov")])
def test_a_task_stays_within_the_plan_in_either_precision(monkeypatch, memory, route, mean):
    peaks, reduce = [], Pass.reduce

    def measured(self, supplied, *arguments):
        tracemalloc.start()
        try:
            return reduce(self, supplied, *arguments)
        finally:
            operands = sum(each.nbytes for each in supplied.values() if isinstance(each, np.ndarray))
            peaks.append(operands + tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()

    monkeypatch.setattr(Pass, "reduce", measured)
    x = da.random.default_rng(0).standard_normal((24, 400, 500), chunks=STEPS, dtype="f4") + np.float32(mean)
    with dask.config.set(scheduler="sync"):
        plan = rp.svd(x, 3, memory=memory).plan
    assert (plan.route, plan.max_passes) == (route, {"alternating": 96, "krylov": 48}[route])
    assert 0.5 * plan.memory_per_task < max(peaks) <= plan.memory_per_task


@pytest.mark.parametrize("function", [rp.svd, rp.pca])
def test_a_million_steps_of_a_huge_grid_need_under_4_gb(function):
    x = da.empty((10**6, 5000, 5000), chunks=STEPS, dtype="f4")
    with dask.config.set(scheduler="threads", num_workers=4000), pytest.MonkeyPatch.context() as patch:
        patch.setattr("daskrp._core.checks.fits_machine", lambda *_: None)  # it is meant for a cluster
        plan = rp.plan(function, x, 20)
    graph = 5000 * 10**6
    assert plan.route == "alternating"
    assert plan.memory_per_task < 4e9
    assert plan.client_memory - graph < 1e9


def test_a_pass_limit_costs_no_accuracy_unless_memory_is_given():
    x = da.empty((1000, 1000, 1000), chunks=STEPS, dtype="f4")
    assert rp.plan(rp.svd, x, 20, passes=4).route == "krylov"
    assert rp.plan(rp.svd, x, 20, passes=4, memory="400MB").route == "alternating"


def with_land(values):
    values = values.copy()
    values[:, :14], values[:, 20, 30:], values[11] = np.nan, np.nan, np.nan  # the first is a whole block
    return values


def with_gaps(values):
    values = with_land(values)
    values[5:9, 25, 3], values[30, 39, 49] = np.nan, np.nan
    return values


@pytest.mark.parametrize("route", ["krylov", "alternating"])
@pytest.mark.parametrize(
    ("values", "options"),
    [
        (1000 * field() + 288, {}),
        (field("c8") + 1j, {}),
        (with_land(field() + 1), {"weights": np.linspace(1, 2, 50)}),
        (with_land(field()), {"standardize": True}),
        (with_gaps(field()), {"missing": "drop"}),
        (with_gaps(field() + 1), {"missing": "mean"}),
    ],
    ids=["kelvins", "complex", "land", "standardize", "drop", "mean"],
)
def test_pca_is_right_with_its_statistics_on_the_workers(in_pieces, values, options, route):
    x = Counted(values, STEPS)
    p = rp.pca(x.lazy, 3, route=route, **options, **in_pieces(halves=True, memory=100_000))
    assert isinstance(p._fields[0].preprocessing.scale, da.Array)
    assert x.most == p.passes
    variances, _, _, mean, total = reference_pca(values, 3, **options)
    np.testing.assert_allclose(p.explained_variance, variances, rtol=2e-3)
    np.testing.assert_allclose(p.mean, mean, rtol=1e-6, atol=1e-8)
    assert p.total_variance == pytest.approx(total, rel=1e-5)
    for new in (values, x.lazy):
        np.testing.assert_allclose(p.transform(new), p.scores, atol=1e-4 * p.singular_values[0])


@pytest.mark.parametrize("missing", ["mask", "mean"])
@pytest.mark.parametrize("route", ["krylov", "alternating"])
def test_a_fit_on_the_workers_is_that_on_the_client(in_pieces, tmp_path, route, missing):
    values = (with_gaps if missing == "mean" else with_land)(
        field() + np.arange(60, dtype="f4")[:, None, None] / 99
    )
    months = {"time": np.arange("2000-01", "2005-01", dtype="M8[M]").astype("M8[ns]")}
    x = xr.DataArray(values, months, ("time", "y", "x"))
    options = {"seasonal": "month", "detrend": 1, "missing": missing}
    expected = rp.pca(x, 3, **options)
    p = rp.pca(x.chunk(time=1), 3, route=route, **options, **in_pieces(memory=100_000))
    assert isinstance(p._fields[0].preprocessing.coefficients, da.Array)
    np.testing.assert_allclose(p.singular_values, expected.singular_values, rtol=1e-3)
    p.save(tmp_path / "pca.zarr")
    for each in (p, rp.load(tmp_path / "pca.zarr")):
        for new in (x, x.chunk(time=30)):
            np.testing.assert_allclose(each.anomalies(new), expected.anomalies(x), atol=1e-6)
        for rebuilt in (each.reconstruct(), each.inverse_transform(each.scores.compute())):
            np.testing.assert_allclose(rebuilt, expected.reconstruct(), atol=1e-3)


@pytest.mark.parametrize("route", ["krylov", "alternating"])
def test_a_mask_on_the_workers_leaves_land_out_and_refuses_gaps(in_pieces, route):
    options = {"missing": "mask", "route": route, **in_pieces(memory=100_000)}
    values = with_land(field())
    result = rp.svd(da.from_array(values, STEPS), 3, **options)
    np.testing.assert_allclose(result.s, singular_values(np.nan_to_num(values))[:3], rtol=1e-3)
    np.testing.assert_array_equal(np.isnan(result.reconstruct()), np.isnan(values))
    with pytest.raises(ValueError, match=r"5 gaps.*index \(5, 25, 3\)"):
        rp.svd(da.from_array(with_gaps(field()), STEPS), 3, **options)


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize("trend", [None, np.arange(60.0)], ids=["mean", "trend"])
@pytest.mark.parametrize(
    ("route", "chunks"), [("gram", (-1, 10, 25)), ("krylov", (-1, 10, 25)), ("sketch", (20, 20, 25))]
)
def test_statistics_also_stay_where_the_chunks_cut_the_cells(monkeypatch, route, chunks, trend):
    choose, x = svd_choice.choose, da.from_array(with_land(field("f8", power=3) + 1), chunks)
    options = {"route": route, "covariates": trend, "weights": np.linspace(1, 2, 50)}
    expected = rp.pca(x, 3, **options)
    monkeypatch.setattr(svd_choice, "choose", lambda *given: choose(*given[:3], Budget.of(None), ""))
    with dask.config.set(scheduler="sync"):
        p = rp.pca(x, 3, memory=120_000 if trend is None else 240_000, **options)
    assert isinstance(p._fields[0].preprocessing.scale, da.Array)
    np.testing.assert_allclose(p.reconstruct(), expected.reconstruct(), atol=1e-5)


def test_statistics_that_are_small_enough_are_fetched_in_the_end(in_pieces):
    values = 1000 * field() + 288
    p = rp.pca(da.from_array(values, STEPS), 3, **in_pieces(memory=200_000))
    mean = p._fields[0].preprocessing.mean
    assert isinstance(mean, np.ndarray)
    np.testing.assert_allclose(mean, values.mean(0, dtype=float), rtol=1e-8)


def test_on_a_cluster_the_mean_stays_with_the_components(in_pieces, client):
    values = 1000 * field(power=2) + 288
    with dask.config.set(scheduler=client):
        p = rp.pca(da.from_array(values, (20, -1, -1)), 4, route="krylov", **in_pieces(memory=100_000))
        assert futures_of(p.mean)
        assert futures_of(p.components)
        np.testing.assert_allclose(p.mean, values.mean(0, dtype=float), rtol=1e-6)
    np.testing.assert_allclose(p.explained_variance, reference_pca(values, 4)[0], rtol=2e-3)
