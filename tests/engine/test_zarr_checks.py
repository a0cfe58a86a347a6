"""A Zarr chunk that is cut short is an error, and a missing one a warning, however the array came to us."""

import functools
import http.server
import os
import shutil
import threading
import warnings

import dask
import dask.array as da
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, BytesCodec, ShardingCodec
from zarr.storage import LocalStore, WrapperStore, ZipStore

import daskrp as rp
from daskrp.engine.read import zarr_checks
from daskrp.engine.read.zarr_arrays import checked
from daskrp.sklearn import PCA, ProjectedLinearRegression, RandomProjection, TruncatedSVD

# Blosc stores noise as it is, and then copies past the end of a short chunk without an error.
X = np.random.default_rng(0).integers(0, 256, (64, 40), "u1")
CUT, MISSING = "the chunk v/c/1/0 of .* is cut short", "1 of the 4 chunks of .*v are missing, such as c/1/0"


def shards(**options):
    codec = ShardingCodec(chunk_shape=(4, 40), codecs=[BytesCodec(), BloscCodec()], **options)
    return {"serializer": codec, "compressors": None}


LAYOUTS = {
    "format 3": {"compressors": BloscCodec()},
    "format 2": {"zarr_format": 2, "compressors": numcodecs.Blosc()},
    "as a filter": {"zarr_format": 2, "compressors": None, "filters": [numcodecs.Blosc()]},
    "shards": shards(),
    "shards, index first": shards(index_location="start"),
    "shards, no checksum": shards(index_codecs=[BytesCodec()]),
}


def write(path, layout="format 3"):
    """Write X as the variable v of a group, and return the file of its second chunk."""
    options = LAYOUTS[layout]
    version = options.get("zarr_format", 3)
    dims = {"dimension_names": "tx"} if version == 3 else {"attributes": {"_ARRAY_DIMENSIONS": list("tx")}}
    zarr.create_group(path, zarr_format=version)
    array = zarr.create_array(path, name="v", shape=X.shape, chunks=(16, 40), dtype="u1", **options, **dims)
    array[...] = X
    return path / "v" / array.metadata.encode_chunk_key((1, 0))


def bare(path):
    return zarr.open_array(path, path="v", mode="r")


def labelled(path, **options):
    return xr.open_dataset(path, engine="zarr", consolidated=False, **options)["v"]


def lazy(path):
    return xr.open_zarr(path, consolidated=False)["v"]


def assert_checked(call, path, layout="format 3", cut=CUT, missing=MISSING):
    file = write(path, layout)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*missing")
        call()
    os.truncate(file, file.stat().st_size - 50)
    with pytest.raises((OSError, ValueError), match=cut):
        call()
    file.unlink()
    with pytest.warns(UserWarning, match=missing):
        call()


INPUTS = {
    "bare": bare,
    "from_zarr": lambda path: da.from_zarr(path, component="v"),
    "inline": lambda path: da.from_zarr(bare(path), inline_array=True),
    "optimized": lambda path: dask.optimize(da.from_zarr(bare(path)) + 1)[0],
    "unknown sizes": lambda path: da.from_zarr(bare(path))[da.arange(64, chunks=16) != 3],
    "rechunked": lambda path: da.from_zarr(bare(path)).rechunk((24, 7)),
    "open_zarr": lazy,
    "arithmetic": lambda path: 2.0 * lazy(path)[5:, ::2] - lazy(path)[5:, ::2].mean("t"),
    "joined": lambda path: xr.concat([lazy(path)[:8], lazy(path)[8:]], "t"),
    "chunks": lambda path: labelled(path, chunks={"t": 32}, inline_array=True),
    "no chunks": labelled,
    "no chunks, picked": lambda path: labelled(path).isel(t=[1, 20, 21, 50]).T,
    "chunked later": lambda path: labelled(path)[3:].chunk(t=10),
}


@pytest.mark.parametrize("make", INPUTS.values(), ids=INPUTS)
@pytest.mark.parametrize("call", [lambda x: rp.svd(x, 2, passes=2), lambda x: np.asarray(rp.project(x, 2))])
def test_every_kind_of_input(tmp_path, make, call):
    assert_checked(lambda: call(make(tmp_path)), tmp_path, cut="c/1/0 of .* is cut short")


FITTED = functools.cache(lambda: rp.pca(X, 2))
CALLS = {
    "pca": lambda x: rp.pca(x, 2),
    "transform": lambda x: np.asarray(FITTED().transform(x)),
    "tucker": lambda x: rp.tucker(x, 2),
    "averaged_range": lambda x: rp.averaged_range(x, 2),
    "embed": lambda x: np.asarray(rp.embed(x, 8, kernel="angular")),
    "hamming": lambda x: np.asarray(rp.hamming(x, X)),
    "matmul": lambda x: np.asarray(rp.matmul(x, X.T, 8)),
    "balance": lambda x: rp.balance(x, X, 8),
    "recommend_k": lambda x: rp.recommend_k(x, 0.5),
    "spectrum": lambda x: rp.spectral_density(x, [0.1], window=16),
    "MatrixSketch": lambda x: rp.MatrixSketch(X.shape, 2).update(x),
    "TuckerSketch": lambda x: rp.TuckerSketch((None, 40), 2).append(x),
    "PCA": lambda x: PCA(2).fit(x),
    "TruncatedSVD": lambda x: TruncatedSVD(2).fit(x),
    "regression": lambda x: ProjectedLinearRegression(4).fit(x, X[:, 0]),
    "predict": lambda x: np.asarray(ProjectedLinearRegression(4).fit(X, X[:, 0]).predict(x)),
    "projection": lambda x: np.asarray(RandomProjection(2).fit_transform(x)),
}


@pytest.mark.filterwarnings("ignore::daskrp.AccuracyWarning")
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("make", [bare, lazy, labelled])
def test_every_call(tmp_path, make, call):
    assert_checked(lambda: call(make(tmp_path)), tmp_path)


@pytest.mark.parametrize("make", [bare, lazy, labelled, lambda path: lazy(path).to_dataset()])
def test_weights(tmp_path, make):
    x = xr.DataArray([X, X[::-1]], dims=("sample", "t", "x"), name="v")
    assert_checked(lambda: rp.pca(x, 1, weights=make(tmp_path)), tmp_path)


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_dataset(tmp_path, chunks):
    def call():
        x = labelled(tmp_path, chunks=chunks)
        rp.pca(xr.Dataset({"a": x.copy(data=X), "b": x}), 2)

    assert_checked(call, tmp_path)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("rows", [16, 4])  # whole shards, and parts of them
def test_every_layout(tmp_path, layout, rows):
    def call():
        return rp.project(da.from_array(bare(tmp_path), (rows, 40)), 2).compute(scheduler="sync")

    cut = "checksum" if (layout, rows) == ("shards", 4) else "cut short"
    assert_checked(call, tmp_path, layout, cut, "1 of the 4 chunks")
    file = write(shutil.rmtree(tmp_path) or tmp_path, layout)
    np.testing.assert_allclose(call(), rp.project(X, 2), rtol=1e-5)
    os.truncate(file, 0)
    with pytest.raises(OSError, match="cut short"):
        call()


def test_a_shard_may_leave_out_inner_chunks(tmp_path):
    write(tmp_path, "shards, index first")
    array = zarr.open_array(tmp_path / "v")
    array[20:28] = 0
    np.testing.assert_allclose(rp.project(array, 2), rp.project(array[...], 2), rtol=1e-5)


@pytest.mark.parametrize("version", [2, 3])
def test_land_is_not_taken_for_lost_chunks(tmp_path, version):
    x = xr.DataArray(np.where(np.arange(40) < 10, np.nan, X), dims=("time", "x"), name="v")
    x.chunk(time=32, x=10).to_zarr(tmp_path, zarr_format=version, consolidated=False)
    assert bare(tmp_path).nchunks_initialized == 6
    with warnings.catch_warnings(action="error"):
        found = rp.pca(lazy(tmp_path), 2).explained_variance
    np.testing.assert_allclose(found, rp.pca(X[:, 10:].astype(float), 2).explained_variance)
    (tmp_path / "v" / bare(tmp_path).metadata.encode_chunk_key((1, 2))).unlink()
    with pytest.warns(UserWarning, match="3 of the 8 chunks"):
        rp.pca(lazy(tmp_path), 2, missing="mean")


def test_steps_that_were_never_written_are_not_taken_for_land(tmp_path):
    x = xr.DataArray(np.where(np.arange(40) < 30, X, np.nan), dims=("x", "time"), name="v")
    x.chunk(x=32, time=10).to_zarr(tmp_path, consolidated=False)
    with pytest.warns(UserWarning, match="2 of the 8 chunks"):
        rp.pca(lazy(tmp_path), 2, sample_dims="time")


class Counting(WrapperStore):
    def __init__(self, store):
        super().__init__(store)
        self.asked = []

    async def get(self, key, prototype, byte_range=None):
        self.asked.append(key)
        return await super().get(key, prototype, byte_range)

    def list_prefix(self, prefix):
        self.asked.append("listing")
        return super().list_prefix(prefix)


def test_the_checks_ask_nothing_more_of_a_sound_store(tmp_path):
    write(tmp_path)
    store = Counting(LocalStore(tmp_path, read_only=True))
    x = da.from_zarr(bare(store))
    for call in (lambda: rp.svd(x, 2, passes=1), lambda: dask.compute(rp.project(x, 2), x.sum())):
        store.asked.clear()
        call()
        assert sorted(store.asked) == [f"v/c/{i}/0" for i in range(4)]


@pytest.mark.usefixtures("uncached")
def test_a_call_warns_once_and_only_of_what_it_reads(tmp_path, monkeypatch):
    write(tmp_path).unlink()
    (tmp_path / "v/c/2/0").unlink()
    x = da.from_zarr(bare(tmp_path))
    with warnings.catch_warnings(record=True, action="always") as caught:
        rp.pca(x[:16], 2)
        assert not caught
        rp.tucker(x, 2, passes=2)
        monkeypatch.setattr(zarr_checks, "_MOST_LISTED", 3)
        rp.tucker(x, 2, passes=2)
    assert [str(each.message).split(" of /")[0] for each in caught] == ["2 of the 4 chunks", "some chunks"]


@pytest.mark.filterwarnings("error:.*missing")
def test_a_coordinate_may_leave_out_a_single_zero(tmp_path):
    for shape, chunks in [((), ()), ((3,), (1,))]:
        array = zarr.create_array(tmp_path / str(len(shape)), shape=shape, chunks=chunks, dtype="i8")
        assert not checked(array)[...].any()


def test_a_store_that_cannot_be_seen_is_not_read_as_zeros(tmp_path):
    write(tmp_path)
    x = lazy(tmp_path)
    shutil.rmtree(tmp_path)
    with dask.annotate(retries=1), pytest.raises(FileNotFoundError, match="every worker must see it"):
        rp.svd(x, 2)


def test_a_zip_file(tmp_path):
    def call():
        with ZipStore(shutil.make_archive(tmp_path / "x", "zip", tmp_path / "x"), mode="r") as store:
            rp.svd(bare(store), 2, passes=2)

    assert_checked(call, tmp_path / "x")


def test_a_web_server(tmp_path):
    pytest.importorskip("aiohttp")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            assert_checked(lambda: rp.svd(bare(url), 2, passes=2), tmp_path, missing="some chunks of http")
        finally:
            server.shutdown()


def test_an_unknown_release_of_zarr_is_read_with_a_warning(tmp_path, monkeypatch):
    write(tmp_path)
    array = bare(tmp_path)
    monkeypatch.delattr(zarr.Array, "path")
    with pytest.warns(RuntimeWarning, match="does not know zarr"):
        np.testing.assert_allclose(rp.project(array, 2), rp.project(X, 2), rtol=1e-5)


@pytest.mark.parametrize("call", [CALLS["pca"], CALLS["transform"]])
def test_on_a_cluster(client, tmp_path, call):
    assert_checked(lambda: call(lazy(tmp_path)), tmp_path)


def test_a_pass_is_checked_while_the_cluster_holds_the_array_for_other_work(client, tmp_path):
    def call():
        x = da.from_zarr(bare(tmp_path))
        held = (x[:16] + x[48:]).persist()
        held.compute()
        rp.pca(x, 2)

    assert_checked(call, tmp_path)
