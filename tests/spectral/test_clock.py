"""Finding the time axis, and times that speak against the arguments."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrp as rp
from tests.spectral.reference import periodogram
from tests.support import gaussian

pytestmark = pytest.mark.filterwarnings("error")

X, STEPS = gaussian((60, 20)), np.arange(60)
DAYS = pd.date_range("2000", periods=60)


@pytest.mark.parametrize(
    ("dim", "coords"),
    [
        ("Time", {}),
        ("valid_time", {"valid_time": DAYS}),
        ("T", {"T": xr.date_range("2000", periods=60, calendar="360_day")}),
        ("T", {"T": ("T", STEPS, {"units": "months since 1960-01-01"})}),
        ("sample", {"time": ("sample", DAYS)}),
    ],
)
def test_the_time_is_found_on_any_axis(dim, coords):
    f = rp.spectral_density(xr.DataArray(X.T, coords, ("region", dim)), [1], window=3)
    np.testing.assert_allclose(f.density, periodogram(X, [1], 3))


def test_a_gap_in_times_that_are_not_the_index():
    x = xr.DataArray(X, {"sample": STEPS, "time": ("sample", np.r_[:30, 40:70])}, ("sample", "region"))
    with pytest.raises(ValueError, match="'time' goes from 29 to 40"):
        rp.spectral_density(x, window=3)


@pytest.mark.parametrize(
    "x",
    [
        xr.DataArray(X, {"time": ("time", STEPS / 250, {"units": "seconds"})}, ("time", "region")),
        pd.DataFrame(X, pd.Index(4 * STEPS, name="Time (ms)")),
        pd.DataFrame(X, pd.to_timedelta(4 * STEPS, "ms")),
        pd.DataFrame(X, pd.date_range("2020", periods=60, freq="4ms")),
    ],
)
def test_times_in_seconds_check_fs(x):
    rp.spectral_density(x, window=3)
    rp.spectral_density(x, 2, window=3, fs=250)
    with pytest.warns(UserWarning, match="250 Hz, but without fs"):
        assert rp.spectral_density(x, 2, window=3).fs is None
    with pytest.warns(UserWarning, match="250 Hz, but fs is 500"):
        rp.spectral_density(x, window=3, fs=500)


def test_the_rate_of_a_slow_series_need_not_be_in_hertz():
    assert rp.spectral_density(pd.DataFrame(X, DAYS), 52, window=3, fs=365.25).fs == 365.25


def test_a_time_left_among_the_columns():
    with pytest.warns(UserWarning, match="'t' only rises.*set_index"):
        rp.spectral_density(pd.DataFrame(X).assign(t=STEPS / 250), window=3)
