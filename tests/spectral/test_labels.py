"""Channel names, time axes, and saving."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrp as rp
from tests.spectral.reference import periodogram
from tests.support import Counted, gaussian

pytestmark = pytest.mark.filterwarnings("ignore:the times are", "ignore:rank 2 leaves out")

N, SOME = 240, [0.5, 2.0]
X = gaussian((N, 4))
NAMES = ["Fz", "Cz", "<b>Pz", "Oz"]


def table():
    return pd.DataFrame(X, pd.date_range("2020", periods=N, freq="4ms"), NAMES)


def field():
    coords = {"lat": [20.0, 10.0], "time": np.arange(N), "lon": [1, 2], "height": 2}
    x = xr.DataArray(
        X.reshape(N, 2, 2).transpose(1, 0, 2), coords, ("lat", "time", "lon"), attrs={"units": "K"}
    )
    return x.assign_coords(area=(("lat", "lon"), [[1, 2], [3, 4]]))


def nested():
    return pd.DataFrame(X, columns=pd.MultiIndex.from_product([["L", "R"], [1, 2]], names=["side", None]))


def test_a_table_names_both_axes():
    f = rp.spectral_density(table(), SOME, window=9)
    assert f.density.dims == f.coherence.dims == ("frequency", "channel", "channel_2")
    assert list(f.density.channel) == list(f.density.channel_2) == list(f.channels) == NAMES
    np.testing.assert_allclose(f.density, periodogram(X, SOME, 9))
    assert set(f.edges()["source"]) == set(NAMES[:3])
    for channels in (["Oz", "Cz"], ("Oz", "Cz"), np.array(["Oz", "Cz"])):
        pair = {"channel": ["Oz", "Cz"], "channel_2": ["Oz", "Cz"]}
        xr.testing.assert_allclose(f.sel(2, channels).density, f.density.sel(pair | {"frequency": [2.0]}))
    assert list(f.sel(channels=slice("Cz", "Oz")).channels) == NAMES[1:]
    assert list(f.sel(channels=f.power[0] == f.power[0].max()).channels) == [f.power[0].idxmax().item()]
    assert repr(f) == "<SpectralResult 4 channels at 2 frequencies from 0.5 to 2 rad/step, window=9, 1.15 kB>"


def test_names_stay_text_in_a_notebook():
    card = rp.spectral_density(table(), SOME, window=9, threshold="hard")._repr_html_()
    assert "&lt;b&gt;Pz" in card
    assert "<b>Pz" not in card


def test_plain_channels_keep_their_numbers():
    part = rp.spectral_density(X, SOME, window=9).sel(channels=[3, 1, 2]).sel(channels=[3, 1])
    assert part.edges()[["source", "target"]].to_numpy().tolist() == [[3, 1]]


def test_channels_on_several_axes():
    f = rp.spectral_density(field().chunk(lat=1), SOME, window=9, fs=2 * np.pi)
    expected = periodogram(X, SOME, 9) / np.pi
    np.testing.assert_allclose(f.density, expected)
    np.testing.assert_allclose(f.density.sel(lat=20, lon=2).sel(lat_2=10, lon_2=1), expected[:, 1, 2])
    assert f.power.unstack().dims == ("frequency", "lat", "lon")
    assert f.density.area_2.values.tolist() == [1, 2, 3, 4]
    assert (f.density.units, f.density.frequency.units) == ("K^2/Hz", "Hz")
    edge = f.sel(channels=[(10, 2), (20, 1)]).edges().iloc[0]
    assert (edge["source"], edge["target"]) == ((10, 2), (20, 1))


@pytest.mark.parametrize(
    ("x", "dims"),
    [
        (xr.DataArray(X, dims=("t", "region")), ("region", "region_2")),
        (xr.DataArray(X, {"a_2": ("a", NAMES)}, ("t", "a")), ("a", "a_2_")),
        (xr.DataArray(X.reshape(N, 2, 2), dims=("t", "subject", "channel")), ("channel_", "channel__2")),
        (xr.DataArray(X[:, 0], dims="t"), ("channel", "channel_2")),
        (field().stack(cell=("lat", "lon")).expand_dims(run=1), ("channel", "channel_2")),
        (table()["Fz"], ("channel", "channel_2")),
        (table().astype("Float64").rename_axis(columns="site"), ("site", "site_2")),
        (pd.DataFrame(X, columns=list("aabb")), ("channel", "channel_2")),
        (nested(), ("channel", "channel_2")),
    ],
)
def test_awkward_labels(x, dims):
    f = rp.spectral_density(x, SOME, window=9)
    assert f.density.dims[1:] == dims
    np.testing.assert_allclose(f.density, periodogram(X[:, : len(f.channels)], SOME, 9))
    assert len(f.edges()) == len(f.channels) * (len(f.channels) - 1) // 2


def test_columns_that_are_no_numbers():
    with pytest.raises(TypeError, match=r"\['index'\] hold datetime.*set_index"):
        rp.spectral_density(table().reset_index(), window=9)


STEPS = np.arange(N)
MONTHS = pd.date_range("1990", periods=N, freq="MS")
EVEN = {
    "integers": 3 * STEPS.astype("u2"),
    "nanoseconds": 1_700_000_000 * 10**9 + 100 * STEPS,
    "three decimals": np.round(STEPS / 256, 3),
    "four digits": np.array([float(f"{9.5 + t / 37:.4g}") for t in STEPS]),
    "float32": (50_000 + STEPS / 30).astype("f4"),
    "milliseconds": pd.to_datetime(np.round(STEPS * 1000 / 256), unit="ms"),
    "durations": pd.to_timedelta(STEPS, "s"),
    "months": MONTHS,
    "month ends": pd.date_range("1990", periods=N, freq="ME"),
    "years": pd.date_range("1800", periods=N, freq="YS"),
    "periods": MONTHS.to_period("M"),
    "undecoded months": xr.Variable("time", (MONTHS - MONTHS[0]).days, {"units": "days since 1990-01-01"}),
    "text": MONTHS.strftime("%Y-%m-%d"),
    "summer time": pd.date_range("2021-02", periods=N, tz="Europe/Paris"),
    "no-leap months": xr.date_range("0001", periods=N, freq="MS", calendar="noleap", use_cftime=True),
    "360 days": xr.date_range("2000", periods=N, calendar="360_day", use_cftime=True),
}


@pytest.mark.parametrize("name", EVEN)
def test_even_times_pass_and_gaps_do_not(name):
    times = EVEN[name]
    source = Counted(X, 100)
    x = xr.DataArray(source.lazy, {"time": times}, ("time", "channel"))
    for steps, message in (
        (np.delete(STEPS, 120), "gap.* position 120"),
        (np.delete(STEPS, 1), "gap.* position 1,"),
        (STEPS[::-1], "does not increase.*Sort"),
        (np.r_[0:50, 49:N], "does not increase.* position 50"),
    ):
        with pytest.raises(ValueError, match=message):
            rp.spectral_density(x[steps], SOME, window=9)
    assert not source.most
    np.testing.assert_allclose(rp.spectral_density(x, SOME, window=9).density, periodogram(X, SOME, 9))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (STEPS + 0.1 * (STEPS == 50), "uneven"),
        (STEPS + 0.1 * gaussian(N), "uneven"),
        (STEPS * (1 + STEPS * 2e-5), "uneven"),
        (pd.bdate_range("2020", periods=N), "3 times the usual"),
        (np.where(STEPS == 7, np.nan, STEPS), "missing at position 7"),
        (MONTHS.where(STEPS != 7), "missing at position 7"),
    ],
)
def test_uneven_times(times, message):
    with pytest.raises(ValueError, match=message):
        rp.spectral_density(pd.DataFrame(X, times), SOME, window=9)


@pytest.mark.parametrize("suffix", ["zarr", "nc"])
@pytest.mark.parametrize(
    ("make", "threshold"),
    [
        (lambda: X.astype("c8"), None),
        (table, "adaptive"),
        (nested, None),
        (lambda: rp.pca(field(), 2, sample_dims="time"), "hard"),
    ],
)
def test_save_and_load(tmp_path, suffix, make, threshold):
    f = rp.spectral_density(make(), [3, 1, 0.5], window=9, fs=8, threshold=threshold, seed=5)
    f.save(tmp_path / f"f.{suffix}")
    back = rp.load(tmp_path / f"f.{suffix}")
    xr.testing.assert_identical(xr.DataArray(back.density), xr.DataArray(f.density))
    pd.testing.assert_frame_equal(back.edges(), f.edges())
    assert (repr(back), back.seed, back.density.dtype) == (repr(f), 5, f.density.dtype)
    np.testing.assert_equal([back.level, back.error_bound], [f.level, f.error_bound])
