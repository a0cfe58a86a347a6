import subprocess
import sys

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cartopy import crs
from matplotlib.dates import date2num
from numpy.testing import assert_allclose, assert_array_equal

import daskrp as rp

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def _no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def noise(**sizes):
    return xr.DataArray(np.random.default_rng(0).normal(size=tuple(sizes.values())), dims=tuple(sizes))


@pytest.fixture
def sea():
    x = noise(time=12, lat=4, lon=5).assign_coords(
        time=pd.date_range("2000", periods=12, freq="MS"), lat=[-15, -5, 5, 15], lon=[0, 10, 20, 30, 40]
    )
    x[:, 0, 1] = np.nan
    return x.assign_attrs(units="K")


def cells(ax):
    return ax.collections[0].get_array().filled(np.nan)


def corners(ax):
    return np.moveaxis(np.asarray(ax.collections[0].get_coordinates()), -1, 0)


def curves(ax):
    return ax.lines[1:]  # the first marks zero


def ticks(ax):
    ax.figure.draw_without_rendering()
    return [label.get_text() for label in ax.get_xticklabels() if label.get_text()]


def first(result, **options):
    return rp.plot.modes(result, 1, **options).axes


def test_matplotlib_is_needed_only_to_draw():
    script = (
        "import sys, daskrp as rp; rp.plot.modes; assert 'matplotlib' not in sys.modules;"
        "sys.modules['matplotlib'] = None; rp.plot.spectrum(rp.svd([[1, 2], [3, 4]], 1))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install ".[plot]"' in done.stderr.splitlines()[-1]
    assert not hasattr(rp, "plots")


@pytest.mark.parametrize(("samples", "n"), [(None, 12), (5, 5)])
def test_the_spectrum_of_a_pca_has_norths_errors(sea, samples, n):
    p, (_, ax) = rp.pca(sea, 4), plt.subplots()
    assert rp.plot.spectrum(p, samples=samples, ax=ax) is ax
    line, _, (bars,) = ax.containers[0]
    shares = 100 * p.explained_variance_ratio.values
    assert_allclose(line.get_ydata().astype(float), shares)
    assert_allclose(
        np.array(bars.get_segments())[..., 1], np.outer(shares, 1 + np.sqrt(2 / n) * np.r_[-1, 1])
    )


def test_the_spectra_of_svd_and_tucker():
    x = noise(a=6, b=5, c=4)
    svd, tucker = rp.plot.spectrum(rp.svd(x, 6)), rp.plot.spectrum(rp.tucker(x, x.shape))
    assert svd.get_yscale() == "log"
    assert [label.get_text() for label in tucker.get_legend().texts] == ["a", "b", "c"]
    for line, axis in zip([*svd.lines, *tucker.lines], [0, 0, 1, 2], strict=True):
        unfolded = np.moveaxis(x.values, axis, 0).reshape(x.shape[axis], -1)
        assert_allclose(line.get_ydata().astype(float), np.linalg.svd(unfolded, compute_uv=False))


def test_each_row_has_a_map_and_its_series(sea):
    p = rp.pca(sea, 4)
    axes = rp.plot.modes(p, [3, 1]).axes
    for mode, (left, right) in zip([3, 1], [axes[:2], axes[2:4]], strict=True):
        mesh, peak = left.collections[0], float(abs(p.components[mode]).max())
        assert_array_equal(cells(left), p.components[mode])
        assert mesh.get_clim() == (-peak, peak)
        assert_allclose(mesh.cmap.get_bad(), [0.6, 0.6, 0.6, 1])
        assert left.get_title("left").startswith(f"mode {mode}: {p.explained_variance_ratio[mode]:.1%}")
        assert_array_equal(curves(right)[0].get_xydata().T, [date2num(sea.time), p.scores[:, mode]])
        assert right.get_ylabel() == "score [K]"


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.chunk(time=5, lon=2),
        lambda x: x[:, ::-1],
        lambda x: x.transpose("time", "lon", "lat"),
        lambda x: x.expand_dims(depth=[5], axis=1),
        lambda x: x.isel(time=np.r_[6:12, :6], lon=[3, 0, 4, 1, 2]),
        lambda x: x.stack(cell=["lon", "lat"]).dropna("cell"),
        lambda x: x.to_dataset(name="sst"),
    ],
    ids=["lazy", "descending", "longitude first", "size 1", "shuffled", "stacked", "dataset"],
)
def test_the_picture_does_not_depend_on_how_the_data_is_stored(sea, change):
    p, (left, right, _) = rp.pca(sea, 1), first(rp.pca(change(sea), 1))
    assert_allclose(cells(left), p.components[0], atol=1e-9)
    assert (left.get_xlim(), left.get_ylim()) == ((-5, 45), (-20, 20))
    assert_allclose(curves(right)[0].get_ydata(), p.scores[:, 0])


@pytest.mark.parametrize("kind", [np.asarray, da.from_array])
def test_plain_arrays_are_drawn_as_images(kind):
    r = rp.svd(kind(noise(n=8, a=3, b=1, c=4, d=5).values), 2)
    left, right, *others = rp.plot.modes(r, select={2: 1}).axes
    assert len(others) == 4  # two rows, although three were asked for
    assert_array_equal(cells(left), r.vt[0, :, 0, 1])
    assert left.yaxis_inverted()
    assert (left.get_ylabel(), left.get_xlabel()) == ("feature axis 0", "")
    assert_array_equal(curves(right)[0].get_ydata(), r.u[:, 0])


def test_a_region_across_the_meridian_stays_whole(sea):
    p = rp.pca(sea.assign_coords(lon=[340, 350, 0, 10, 20]), 1)
    left = first(p)[0]
    assert_array_equal(cells(left), p.components[0])
    assert left.get_xlim() == (335, 385)


def test_curvilinear_grids():
    x, (j, i) = noise(time=6, j=4, i=5), np.mgrid[:4, :5]

    def drawn(lon, lat):
        return corners(first(rp.pca(x.assign_coords(lon=(("i", "j"), lon.T), lat=(("j", "i"), lat)), 1))[0])

    rows, columns = np.mgrid[:5, :6] - 0.5
    across_the_date_line = drawn((350 + 10 * i + j) % 360 - 180, 5 * j + i)
    assert_allclose(across_the_date_line, [170 + 10 * columns + rows, 5 * rows + columns])
    around_the_pole = drawn(np.degrees(np.arctan2(j - 1.5, i - 1.5)), 90 - np.hypot(j - 1.5, i - 1.5))
    assert_allclose(around_the_pole, [columns, rows])
    assert_allclose(drawn(np.where(i + j, i, np.nan), j), [columns, rows])


def test_three_feature_axes_need_a_selection():
    x = noise(time=6, lat=3, depth=2, lon=4).assign_coords(depth=("depth", [5, 50], {"positive": "down"}))
    p = rp.pca(x, 1)
    with pytest.raises(ValueError, match=r"select=\{'lat': 0\}"):
        rp.plot.modes(p)
    assert_array_equal(cells(first(p, select={"depth": 50})[0]), p.components[0, :, 1])
    section = first(p, select={"lon": 2})[0]
    assert_array_equal(cells(section), p.components[0, ..., 2].T)
    assert section.yaxis_inverted()


def test_variables_get_columns_and_names_are_not_formulas(sea):
    prices = noise(time=12, shop=2).assign_coords(shop=["$a^$", "b"])
    p = rp.pca(xr.Dataset({"sst": sea, "$x_$": prices, "index": noise(time=12)}), 1)
    sst, shops, index, *_ = first(p)
    assert_array_equal(cells(sst), p.components["sst"][0])
    assert_array_equal(curves(shops)[0].get_ydata(), p.components["$x_$"][0])
    assert_array_equal(curves(index)[0].get_ydata(), p.components["index"])
    assert (shops.get_title("left"), ticks(shops)) == (r"\$x_\$", [r"\$a^\$", "b"])


def test_regression_maps_have_their_units_and_standardised_scores(sea):
    p = rp.pca(sea.chunk(time=5), 4, weights="coslat")
    maps = p.regression(sea.chunk(time=5)).sel(mode=[3, 1])
    left, right, bar = rp.plot.modes(maps, [1], scores=p.scores).axes
    assert_array_equal(cells(left), maps[1])
    assert left.get_title("left") == f"mode 1: {p.explained_variance_ratio[1]:.1%} of the variance"
    assert bar.get_ylabel().split() == ["change", "per", "standard", "deviation", "[K]"]
    assert_allclose(curves(right)[0].get_ydata(), p.scores[:, 1] / p.explained_variance[1] ** 0.5)
    alone, bar = rp.plot.modes(p.correlation(sea).sel(mode=2)).axes
    assert (alone.get_title("left")[:7], bar.get_ylabel()) == ("mode 2:", "correlation")
    assert_array_equal(cells(first(maps.values, scores=p.scores.values)[0]), maps[0])


@pytest.mark.parametrize("maps", [lambda p, x: p, lambda p, x: p.regression(x)])
def test_variables_of_one_unit_share_a_scale(sea, maps):
    sizes = {"u": (1, "m/s"), "v": (3, "m/s"), "t": (9, "K")}
    x = xr.Dataset({name: (size * sea).assign_attrs(units=units) for name, (size, units) in sizes.items()})
    u, v, t, *_ = first(maps(rp.pca(x, 1), x))
    peak = np.nanmax(abs(cells(v)))
    assert_allclose([ax.collections[0].get_clim() for ax in (u, v, t)], np.outer([1, 1, 3], [-peak, peak]))


def colour_at(ax, lon, lat):
    """Return the sign of red less blue in the rendered picture."""
    ax.figure.canvas.draw()
    column, row = ax.transData.transform(ax.projection.transform_point(lon, lat, crs.PlateCarree()))
    red, _, blue, _ = np.asarray(ax.figure.canvas.buffer_rgba())[-int(row), int(column)].tolist()
    return np.sign(red - blue)


@pytest.mark.parametrize("curvilinear", [False, True])
def test_a_projection_puts_each_cell_in_its_place(curvilinear):
    if curvilinear:  # around the pole
        j, i = np.mgrid[-12:12, -12:12] + 0.5
        places = {"lon": np.degrees(np.arctan2(j, i)), "lat": 90 - 3 * np.hypot(i, j)}
        grid = xr.Dataset(coords={name: (("j", "i"), values) for name, values in places.items()})
    else:
        grid = xr.Dataset(coords={"lon": np.arange(0, 360, 10), "lat": np.arange(90, 30, -5)})
    values = (np.sin(np.radians(grid.lon)) + 0 * grid.lat).where(grid.lat < 80).expand_dims("mode")
    maps = xr.Dataset({"map": values, "line": noise(mode=1, station=3)})
    globe, line, _ = first(maps, projection=crs.NorthPolarStereo())
    assert [colour_at(globe, *place) for place in [(100, 65), (-100, 65), (100, 87)]] == [1, -1, 0]
    assert not hasattr(line, "projection")


def test_maps_that_cannot_be_drawn_are_refused(sea):
    p = rp.pca(sea, 3)
    maps, rotated = p.regression(sea), sea.lat.assign_attrs(standard_name="grid_latitude")
    for result, options, message in [
        (sea, {}, "need the dimension 'mode'"),
        (p, {"scores": p.scores}, "brings its own series"),
        (maps, {"scores": p.scores[:, :2]}, "scores lack some of the modes"),
        (maps[1:], {"which": [0]}, r"modes from \[1, 2\]"),
        (maps, {"projection": "Robinson"}, "one of cartopy's"),
        (maps.drop_vars("lon").rename(lon="x"), {"projection": crs.Robinson()}, "longitude of every cell"),
        (maps.assign_coords(lat=rotated), {"projection": crs.Robinson()}, "rotated pole"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            rp.plot.modes(result, **options)
    assert not plt.get_fignums()


def test_each_member_has_a_line():
    x = noise(time=3, member=4, cell=5).assign_coords(member=list("abcd"))
    p = rp.pca(x, 1, sample_dims=["time", "member"])
    right = first(p)[1]
    assert_array_equal([line.get_ydata() for line in curves(right)], p.scores[..., 0].T)
    assert [label.get_text() for label in right.get_legend().texts] == [f"member {m}" for m in "abcd"]
    (line,) = curves(first(p, select={"member": "c"})[1])
    assert_array_equal(line.get_ydata(), p.scores[:, 2, 0])


def calendar(freq):
    return xr.date_range("2000-02-30", periods=6, freq=freq, calendar="360_day", use_cftime=True)


@pytest.mark.parametrize(
    ("coordinate", "places", "tick"),
    [
        (calendar("2D"), 2 * np.arange(6), "2000-02-30"),
        (calendar("360D"), 2000 + 59 / 360 + np.arange(6), "2003"),
        (pd.to_timedelta(12 * np.arange(6), "h"), np.arange(6) / 2, "1.5"),
        ([7, 7, 8, 8, 9, 9], np.arange(6), "9"),
        (pd.MultiIndex.from_product([["a", "b"], [1, 2, 3]], names=["run", "step"]), np.arange(6), "a\n1"),
    ],
    ids=["days", "years", "timedelta", "repeated", "multiindex"],
)
def test_coordinates_of_every_type(coordinate, places, tick):
    stacked = isinstance(coordinate, pd.MultiIndex)
    coords = xr.Coordinates.from_pandas_multiindex(coordinate, "t") if stacked else {"t": coordinate}
    right = first(rp.pca(noise(t=6, cell=3).assign_coords(coords), 1))[1]
    assert_allclose(curves(right)[0].get_xdata(), places)
    assert tick in ticks(right)


def test_complex_modes_show_both_parts():
    x = noise(part=2, n=6, y=3, x=4).values
    u, _, vt = r = rp.svd(x[0] + 1j * x[1], 1)
    real, imaginary, right, *_ = first(r)
    assert_array_equal(cells(real) + 1j * cells(imaginary), vt[0])
    assert real.collections[0].get_clim() == imaginary.collections[0].get_clim()
    assert_array_equal([line.get_ydata() for line in curves(right)], [u[:, 0].real, u[:, 0].imag])


def test_constant_data_can_be_drawn():
    for result in (rp.pca(np.ones((4, 3, 2)), 1), rp.svd(np.zeros((4, 3)), 1)):
        rp.plot.modes(result).draw_without_rendering()
        assert_array_equal(rp.plot.spectrum(result).lines[0].get_ydata(), [0])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: rp.plot.spectrum(x), TypeError, "not DataArray"),
        (lambda x: rp.plot.spectrum(rp.svd(x, 2), samples=5), ValueError, "only the result of pca"),
        (lambda x: rp.plot.modes(rp.tucker(x, 2)), TypeError, "use spectrum"),
        (lambda x: rp.plot.modes(rp.pca(x, 2), [2]), ValueError, "from 0 to 1"),
        (lambda x: rp.plot.modes(rp.pca(x, 2), 0), ValueError, "from 0 to 1"),
        (lambda x: rp.plot.modes(rp.pca(x, 2), 1.5), ValueError, "from 0 to 1"),
        (lambda x: rp.plot.modes(rp.pca(x, 2), select={"z": 0}), ValueError, "'lat', 'lon', 'time'"),
        (lambda x: rp.plot.modes(rp.pca(x, 2), select={"lat": slice(9, -9)}), ValueError, "leaves nothing"),
    ],
)
def test_refusals_leave_no_figure(sea, call, error, message):
    with pytest.raises(error, match=message):
        call(sea.fillna(0))
    assert not plt.get_fignums()


def network(names, **options):
    """The last channel follows the first."""
    x = np.random.default_rng(0).normal(size=(300, len(names)))
    x[:, -1] += 3 * x[:, 0]
    return rp.spectral_density(pd.DataFrame(x, columns=names), **{"window": 21} | options)


def test_coherence_matrix_is_the_mean_over_a_band(monkeypatch):
    monkeypatch.setattr(rp.plot.network, "_ENTRIES_AT_ONCE", 100)
    f = network(["$a$", "b\x1b", "c"], fs=100)
    for frequencies, part in {10: slice(9.9, 10.1), (8, 20): slice(7.9, 20.1)}.items():
        ax = rp.plot.coherence(f, frequencies)
        expected = f.coherence.sel(frequency=part).mean("frequency") + np.diag([np.nan] * 3)
        assert_allclose(ax.images[0].get_array().filled(np.nan), expected)
    ax.figure.canvas.draw()
    assert [tick.get_text() for tick in ax.get_yticklabels() if tick.get_text()] == [r"\$a\$", "b ", "c"]
    assert ax.get_title() == "8 to 20 Hz"


def test_names_of_many_channels_are_thinned_and_do_not_overlap():
    ax = rp.plot.coherence(network([f"region {n}" for n in range(500)], frequencies=1))
    ax.figure.draw_without_rendering()
    labels = [label for label in ax.get_yticklabels() if label.get_text()]
    assert [label.get_text() for label in labels] == [f"region {n}" for n in range(0, 500, 10)]
    assert not labels[0].get_window_extent().overlaps(labels[1].get_window_extent())


def test_coherence_of_pairs_against_frequency():
    f = network(["_a", "b", "c"], frequencies=[2, 0.5, 1])
    for pairs in (1, ("_a", "c"), [("_a", "c")]):
        ax = rp.plot.coherence(f, pairs=pairs)
        assert_allclose(ax.lines[0].get_data(), [[0.5, 1, 2], f.coherence[[1, 2, 0], 0, 2]])
        assert [each.get_text().strip() for each in ax.get_legend().get_texts()] == ["_a – c"]
    for pairs, message in [
        ("b", "pairs must be"),
        ([("b", "z")], "unknown"),
        ([("b", "c")] * 31, "at most 30"),
    ]:
        with pytest.raises(ValueError, match=message):
            rp.plot.coherence(f, pairs=pairs)
    with pytest.raises(TypeError, match="use coherence"):
        rp.plot.spectrum(f)
