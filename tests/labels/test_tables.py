"""Tables are matched by name wherever they meet something that has names."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrp as rp
from daskrp import sklearn as estimators

pytestmark = pytest.mark.filterwarnings(
    "error:.*(by position|taken for features)", "ignore:X .* feature names"
)

X = np.random.default_rng(0).standard_normal((30, 6)) * np.arange(1, 7)
TABLE, MIXED = pd.DataFrame(X, columns=list("abcdef")), [2, 0, 5, 1, 4, 3]
WEIGHTS = pd.Series(np.arange(1.0, 7), TABLE.columns)
KINDS = {
    "pandas": lambda table: table,
    "dask": lambda table: dd.from_pandas(table, 3, sort=False),
    "xarray": lambda table: xr.DataArray(table, dims=("sample", "channel")[-table.ndim :]),
}
kinds = pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
NAMES = {
    "text": list("abcdef"),
    "numbering": range(6),
    "floats": np.linspace(400, 700, 6),
    "mixed": ["a", 1, 2.5, "b", ("c", 1), "é"],
    "levels": pd.MultiIndex.from_product([["L", "R"], [1, 2, 3]]),
    "categories": pd.CategoricalIndex(list("abcdef")),
    "intervals": pd.interval_range(0, 6),
}


def mixed(table):
    return table.iloc[:, MIXED]


def close(got, expected):
    np.testing.assert_allclose(got, expected, atol=1e-9)


def variances(x):
    return np.linalg.svd(x - x.mean(0), compute_uv=False)[:2] ** 2 / (len(x) - 1)


def reloaded(thing, path):
    thing.save(path)
    return rp.load(path)


@pytest.mark.parametrize(("fit", "new"), [(a, b) for a in KINDS for b in KINDS if {a, b} != {"xarray"}])
def test_transform(fit, new):
    p = rp.pca(KINDS[fit](TABLE), 2)
    close(p.explained_variance, variances(X))
    close(p.transform(KINDS[new](mixed(TABLE).assign(more=1.0))), p.scores)
    with pytest.raises(ValueError, match=r"lacks \['c'\]"):
        p.transform(KINDS[new](TABLE.rename(columns={"c": "C"})))


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
@pytest.mark.parametrize("names", NAMES.values(), ids=NAMES)
def test_names_of_any_type_are_saved(names, suffix, tmp_path):
    table, sketch = pd.DataFrame(X, columns=names), rp.MatrixSketch((None, 6), 6)
    p = rp.pca(table, 2)
    scores = reloaded(p, tmp_path / f"pca{suffix}").transform(mixed(table))
    assert type(scores) is type(p.scores) is np.ndarray
    close(scores, p.scores)
    sketch.append(table[:10])
    sketch = reloaded(sketch, tmp_path / f"sketch{suffix}")
    sketch.append(mixed(table[10:]))
    close(sketch.svd().reconstruct(), X)


def test_transform_of_a_row_of_text_beside_the_numbers_and_of_features_in_rows():
    p = rp.pca(TABLE, 2)
    close(p.transform(mixed(TABLE).iloc[3]), p.scores[3])
    close(p.transform(mixed(TABLE).assign(label="x")), p.scores)
    close(p.transform(X), p.scores)
    genes = TABLE.T.rename(columns=str)
    for kind in ("pandas", "dask"):
        close(rp.pca(KINDS[kind](genes), 2, sample_dims=1).transform(genes.iloc[MIXED]), p.scores)


def test_names_that_cannot_be_matched():
    p = rp.pca(TABLE, 2)
    with pytest.warns(UserWarning, match="matched by position"):
        close(p.transform(pd.DataFrame(X)), p.scores)
    repeated = pd.DataFrame(X, columns=list("aabbcc"))
    close(rp.pca(repeated, 2).transform(repeated), p.scores)
    with pytest.raises(ValueError, match="comes twice"):
        rp.pca(repeated, 2).transform(mixed(repeated))
    with pytest.raises(TypeError, match=r"columns \['label'\]"):
        rp.pca(TABLE.assign(label="x"), 2)


@pytest.mark.parametrize("kind", ["pandas", "dask"])
@pytest.mark.parametrize("dtype", ["Int64", "category"])
def test_numbers_in_the_dtypes_of_pandas(dtype, kind):
    table = KINDS[kind](TABLE.astype(int).astype(dtype))
    close(rp.pca(table, 2).explained_variance, variances(X.astype(int)))


def test_scores_in_a_table_are_found_by_their_modes():
    p = rp.pca(TABLE, 6)
    close(p.inverse_transform(mixed(pd.DataFrame(p.scores))), X)
    close(p.inverse_transform(pd.DataFrame(p.scores).add_prefix("PC")), X)


@kinds
@pytest.mark.parametrize("data", ["pandas", "dask", "xarray"])
def test_weights(data, kind):
    x = KINDS[data](TABLE)
    close(rp.pca(x, 2, weights=kind(WEIGHTS.iloc[MIXED])).explained_variance, variances(X * WEIGHTS.values))
    with pytest.raises(ValueError, match=r"lacks \['f'\]|another grid"):
        rp.pca(x, 2, weights=kind(WEIGHTS.rename({"f": "g"})))


def test_a_series_of_weights_for_the_variables_of_a_dataset():
    x = xr.Dataset({"u": (("time", "x"), X[:, :2]), "v": (("time", "x"), X[:, 2:4])})
    p = rp.pca(x, 2, weights=pd.Series({"v": 3.0, "u": 1.0}))
    close(p.explained_variance, variances(X[:, :4] * [1, 1, 3, 3]))
    with pytest.raises(ValueError, match="lacks the variable 'u'"):
        rp.pca(x, 2, weights=pd.Series({"v": 3.0, "w": 1.0}))


def test_a_table_of_weights_for_a_field():
    values = np.random.default_rng(1).standard_normal((30, 3, 3))
    x = xr.DataArray(values, {"lat": np.float32([0.1, 0.2, 0.3]), "lon": [4, 5, 6]}, ("time", "lat", "lon"))
    w = np.arange(1.0, 10).reshape(3, 3)
    frame = pd.DataFrame(w, pd.Index([0.1, 0.2, 0.3], name="lat"), pd.Index([4, 5, 6], name="lon"))
    unnamed = frame.rename_axis(index=None, columns=None)
    for given, plain in [(frame[4][::-1], w[:, :1]), (frame.T[::-1], w), (unnamed.iloc[::-1, ::-1], w)]:
        close(rp.pca(x, 2, weights=given).explained_variance, variances((values * plain).reshape(30, 9)))


@kinds
@pytest.mark.parametrize("make", [rp.MatrixSketch, rp.TuckerSketch])
def test_blocks_of_a_sketch(make, kind):
    sketch = make((None, 6), 6)
    sketch.append(TABLE[:10])
    sketch.append(kind(mixed(TABLE[10:20])))
    sketch.append(mixed(TABLE).iloc[20])
    for wrong, fault in [(TABLE.drop(columns="b"), r"lacks \['b'\]"), (TABLE.assign(g=0), r"has \['g'\]")]:
        with pytest.raises(ValueError, match=fault):
            sketch.append(kind(wrong))
    sketch.update(kind(mixed(TABLE[15:])), (15, 0), overlap="skip")
    if make is rp.TuckerSketch:
        close(sketch.tucker(data=kind(mixed(TABLE))).reconstruct(), X)
    else:
        close(sketch.svd().reconstruct(), X)
        close(sketch.pca().transform(mixed(TABLE)), sketch.pca().scores)


def test_blocks_of_columns():
    named, numbered = (rp.TuckerSketch(X.shape, 6) for _ in range(2))
    named.update(TABLE[:10])
    named.update(TABLE[10:][["b", "a"]], (10, 0))
    with pytest.raises(ValueError, match="lacks"):
        named.update(TABLE[10:][["a", "b"]], (10, 2))
    named.update(TABLE[10:][["f", "e", "c", "d"]], (10, 2))
    numbered.update(pd.DataFrame(X[:10]))
    for start in (0, 1, 2):
        numbered.update(pd.DataFrame(X[10:, 2 * start : 2 * start + 2]), (10, 2 * start))
    close(named.tucker().reconstruct(), X)
    close(numbered.tucker().reconstruct(), X)


@kinds
def test_sketches_in_different_orders_are_not_merged(kind):
    early, late = (rp.MatrixSketch((None, 6), 6) for _ in range(2))
    early.update(TABLE[:10])
    late.update(kind(mixed(TABLE[10:])), (10, 0))
    for a, b in ((early, late), (late, early)):
        with pytest.raises(ValueError, match="different orders"):
            a + b


def test_parts_of_a_store(tmp_path):
    rp.SketchStore.create(tmp_path, rp.MatrixSketch((None, 6), 6)).add(TABLE[:10], key="a")
    rp.SketchStore(tmp_path).add(mixed(TABLE[10:20]), (10, 0), key="b")
    store = rp.SketchStore(tmp_path)
    store.sweep(KINDS["dask"](mixed(TABLE[20:])), (20, 0), key="c")
    with pytest.raises(ValueError, match="lacks"):
        store.add(TABLE.add_prefix("x"), (30, 0), key="d")
    close(store.read().svd().reconstruct(), X)


@pytest.mark.parametrize("kind", ["pandas", "dask"])
def test_both_sides_of_a_product(kind, tmp_path):
    w, wrap = TABLE[:7] ** 2, KINDS[kind]
    b = mixed(w).T.rename(columns=str)
    close(rp.matmul(wrap(TABLE), wrap(b), 4), rp.matmul(X, w.values.T, 4))
    close(rp.matmul(TABLE, wrap(WEIGHTS.iloc[MIXED]), 4), rp.matmul(X, WEIGHTS.values, 4))
    with pytest.raises(ValueError, match=r"b also has \['a'\]"):
        rp.matmul(TABLE.drop(columns="a"), wrap(b), 4)
    plain = rp.balance(X, w.values, 4)
    for x, other in [(TABLE, wrap(mixed(w))), (X, wrap(w)), (TABLE, xr.DataArray(w.values))]:
        pair = reloaded(rp.balance(x, other, 4), tmp_path / "pair.zarr")
        close(rp.project(wrap(mixed(TABLE)), pair.left), rp.project(X, plain.left))


def test_a_mask_of_channels():
    f = rp.spectral_density(TABLE, window=5)
    chosen = f.sel(channels=(WEIGHTS < 3).iloc[MIXED])
    assert chosen.density.channel.values.tolist() == ["a", "b"]


@pytest.mark.parametrize("make", [estimators.PCA, estimators.RandomProjection, estimators.TruncatedSVD])
def test_estimators(make):
    numbered, expected = pd.DataFrame(X), make(2, random_state=0).fit(X).transform(X)
    labelled = KINDS["xarray"]
    for fit, new in [
        (numbered, mixed(numbered)),
        (numbered, KINDS["dask"](mixed(numbered))),
        (TABLE, mixed(TABLE)),
        (labelled(TABLE), labelled(mixed(TABLE))),
        (labelled(TABLE), mixed(TABLE)),
    ]:
        model = pickle.loads(pickle.dumps(make(2, random_state=0).fit(fit)))
        if fit is TABLE:  # scikit-learn's own rule
            with pytest.raises(ValueError, match="same order"):
                model.transform(new)
            new = labelled(new)
        close(model.transform(new), expected)
        with pytest.raises(ValueError, match="lacks"):
            model.transform(labelled((numbered if fit is numbered else TABLE).iloc[:, 1:]))
    scores = pd.DataFrame(expected, columns=model.get_feature_names_out())
    close(model.inverse_transform(scores.iloc[:, ::-1]), model.inverse_transform(expected))


def test_targets_in_another_order():
    with pytest.warns(UserWarning, match=r"y.loc\[X.index\]"):
        estimators.ProjectedLinearRegression(3, exponent=0.0).fit(TABLE, TABLE.a[::-1])
