"""Inputs whose samples are probably not where the defaults look for them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrp as rp
from daskrp.sklearn import PCA

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X, DAYS = np.random.default_rng(0).standard_normal((8, 6, 12)), pd.date_range("2001", periods=12)
LAST = xr.DataArray(X, {"time": DAYS}, ("lat", "lon", "time"), name="u")
CALLS = {
    "pca": lambda x, **more: rp.pca(x, 2, **more),
    "svd": lambda x, **more: rp.svd(x, 2, **more),
    "plan": lambda x, **more: rp.plan(rp.svd, x, 2, **more),
    "averaged_range": lambda x, **more: rp.averaged_range(x, 2, **more),
    "project": lambda x, **more: rp.project(x, 2, **more),
    "embed": lambda x, **more: rp.embed(x, 2, kernel="angular", **more),
    "balance": lambda x, **more: rp.balance(x, x, 2, **more),
    "recommend_k": lambda x, **more: rp.recommend_k(x, 0.9, **more),
}
calls = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@calls
def test_a_time_that_is_not_first(call):
    with pytest.warns(UserWarning, match=r"axis 2 \('time'\).*\('lat'\); give sample_dims='time'") as caught:
        call(LAST)
    assert [each.filename for each in caught] == [__file__]
    call(LAST, sample_dims="lat")
    call(LAST.transpose("time", ...))


@pytest.mark.parametrize(
    ("x", "dim"),
    [
        (LAST.to_dataset(), "'time'"),
        (LAST.drop_vars("time").rename(time="Time"), "'Time'"),
        (LAST.rename(time="day"), "'day'"),
        (
            LAST.assign_coords(time=xr.date_range("2001", periods=12, calendar="noleap")).rename(time="t"),
            "'t'",
        ),
        (LAST.assign_coords(time=("time", range(12), {"axis": "T"})).rename(time="t"), "'t'"),
        (pd.DataFrame(X[:, 0], columns=DAYS), "1"),
    ],
)
def test_how_a_time_is_known_and_that_the_default_stays(x, dim):
    with pytest.warns(UserWarning, match=f"sample_dims={dim}"):
        assert rp.pca(x, 2).n_samples == 8


def test_what_leaves_no_doubt():
    assert rp.pca(LAST[..., :1], 2).n_samples == 8
    assert rp.project(LAST[0, 0], 2).shape == (2,)
    assert rp.project(LAST.transpose("lat", "time", "lon"), rp.DenseMap(6, 2)).shape == (8, 12, 2)


def test_where_there_is_no_sample_dims():
    sketch = rp.MatrixSketch((None, 6, 12), 2)
    with pytest.warns(UserWarning, match="'time'.*transpose"):
        sketch.append(LAST)
    sketch.append(LAST)
    with pytest.warns(UserWarning, match="'time'.*transpose"):
        PCA(2).fit(LAST[:, 0])


@pytest.mark.parametrize(
    "call",
    [
        *(call for name, call in CALLS.items() if name not in ("svd", "pca", "averaged_range")),
        lambda x: rp.pca(x, 1),
        lambda x: rp.svd(tuple(x), 1),
        lambda x: rp.tucker(x, 1),
        lambda x: rp.MatrixSketch((None, *X.shape), 1).append(x),
        lambda x: rp.TuckerSketch((None, 2, *X.shape), 1).append(x),
        lambda x: PCA(1).fit([each[0, 0] for each in x]),
    ],
)
def test_a_list_of_fields(call):
    with pytest.warns(UserWarning, match="each counts as one sample.*Dataset"):
        call([LAST, LAST**2])


def test_a_list_of_rows_with_other_names():
    row = pd.Series(X[0, 0, :3], list("abc"))
    assert rp.pca([row, row**2], 1).n_samples == 2
    with pytest.warns(UserWarning, match="pandas.concat"):
        rp.pca([row, row[::-1] ** 2], 1)
