"""Local Zarr chunks that are read directly give Zarr's values, and Zarr's errors."""

import contextlib
import pickle
import sys
import threading

import dask
import dask.array as da
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.local import LocalFileSystem
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec, ZstdCodec
from zarr.storage import FsspecStore, LocalStore, WrapperStore

import daskrp as rp
from daskrp.engine.read.tiles import prepare
from daskrp.engine.read.zarr_arrays import checked
from daskrp.engine.source import Source
from daskrp.labels.view import View
from tests.support import gaussian

X = 20 * gaussian((21, 10, 7))
CHUNKS = (8, 5, 4)
WHOLE = [np.s_[:, :, :], np.s_[8:16, 5:, :4], np.s_[:16, :5, :4], np.s_[16:99, -5:, 4:7:1]]
PLAIN = {
    "zstd": {"compressors": ZstdCodec()},
    "zstd-checked": {"compressors": ZstdCodec(checksum=True)},
    "blosc": {"compressors": BloscCodec(cname="lz4", shuffle="bitshuffle")},
    "raw": {"compressors": None},
    "dotted": {"chunk_key_encoding": {"name": "default", "separator": "."}},
    "zstd-2": {"zarr_format": 2, "compressors": numcodecs.Zstd()},
    "blosc-2": {"zarr_format": 2, "compressors": numcodecs.Blosc()},
    "raw-2": {"zarr_format": 2, "compressors": None, "chunk_key_encoding": {"name": "v2", "separator": "/"}},
}
OTHER = {
    "gzip": {"compressors": GzipCodec()},
    "checksum": {"compressors": [ZstdCodec(), Crc32cCodec()]},
    "twice": {"compressors": [ZstdCodec(), ZstdCodec()]},
    "shards": {"shards": (16, 10, 4)},
    "transposed": {"filters": TransposeCodec(order=(2, 1, 0))},
    "big-endian": {"serializer": BytesCodec(endian="big")},
    "fortran": {"config": {"order": "F"}},
    "bool": {"dtype": bool},
    "big-endian-2": {"zarr_format": 2, "dtype": ">f4"},
    "fortran-2": {"zarr_format": 2, "order": "F"},
    "filter-2": {"zarr_format": 2, "dtype": "i4", "filters": numcodecs.Delta("i4")},
}


def write(store, values=X, **options):
    array = zarr.create_array(store, shape=values.shape, **{"chunks": CHUNKS, "dtype": "f4", **options})
    array[...] = (np.abs(values) if array.dtype.kind == "u" else values).astype(array.dtype)
    return array


@contextlib.contextmanager
def zarr_reads():
    """List the calls of Zarr's own `__getitem__`, which a profiler sees without changing anything."""
    calls, before = [], (sys.getprofile(), threading.getprofile())

    def note(frame, event, _):
        if event == "call" and frame.f_code is zarr.Array.__getitem__.__code__:
            calls.append(frame.f_locals["selection"])

    sys.setprofile(note)
    threading.setprofile(note)
    try:
        yield calls
    finally:
        sys.setprofile(before[0])
        threading.setprofile(before[1])


def outcome(array, key):
    try:
        values = array[key]
    except Exception as error:
        return type(error), str(error)
    return type(values), values.dtype, values.shape, values.flags.writeable, values.tobytes("A")


def assert_same(array, keys, *, directly):
    for key in keys:
        with zarr_reads() as calls:
            found = outcome(checked(array), key)
        assert found == outcome(array, key)
        assert bool(calls) != directly


def as_tile(array):
    """Return the values that the kernels of a pass get."""
    source = Source.of(array)
    reading = prepare(source, source.tiles(whole=tuple(range(array.ndim))))
    return reading.tiles[0].read({key: node() for key, node in reading.shared.items()})


@pytest.mark.parametrize("options", PLAIN.values(), ids=PLAIN)
def test_plain_arrays(tmp_path, options):
    assert_same(write(tmp_path, name="in/group", **options), WHOLE, directly=True)


@pytest.mark.parametrize("dtype", ["u1", "i2", "i8", "f2", "f8", "c8"])
@pytest.mark.parametrize("version", [2, 3])
def test_dtypes(tmp_path, dtype, version):
    assert_same(write(tmp_path, dtype=dtype, zarr_format=version), WHOLE[-1:], directly=True)


@pytest.mark.parametrize("length", [255, 256, 2**16 + 255, 2**16 + 256, 2**22])
def test_each_form_of_the_zstd_header(tmp_path, length):
    array = write(tmp_path, np.resize(np.arange(251), length), chunks=(length,), dtype="u1")
    assert_same(array, [(slice(None),)], directly=True)


@pytest.mark.parametrize("options", OTHER.values(), ids=OTHER)
def test_other_arrays_are_left_to_zarr(tmp_path, options):
    assert_same(write(tmp_path, **options), WHOLE[1:2], directly=False)


def test_other_stores_are_left_to_zarr(tmp_path):
    class Own(LocalStore):
        pass

    write(tmp_path)
    for array in (
        zarr.open_array(Own(tmp_path)),
        zarr.open_array(WrapperStore(LocalStore(tmp_path))),
        write({}),
    ):
        assert_same(array, WHOLE[:1], directly=False)


def test_other_file_systems_are_left_to_zarr(tmp_path):
    class Own(LocalFileSystem):
        pass

    write(tmp_path)
    for kind in (LocalFileSystem, Own):
        store = FsspecStore(AsyncFileSystemWrapper(kind(), asynchronous=True), path=str(tmp_path))
        assert_same(zarr.open_array(store), WHOLE[:1], directly=kind is LocalFileSystem)


def test_blosc_with_its_own_threads_is_left_to_zarr(tmp_path, monkeypatch):
    array = write(tmp_path, **PLAIN["blosc"])
    monkeypatch.setattr(numcodecs.blosc, "use_threads", True)
    assert_same(array, WHOLE[:1], directly=False)


def test_other_selections_are_left_to_zarr(tmp_path):
    firsts = [np.s_[1:8], np.s_[:7], np.s_[::2], np.s_[::-1], np.s_[8:8], 8, [0, 8], ..., None]
    keys = [(first, slice(5), slice(4)) for first in firsts]
    keys += [np.s_[:8], np.s_[:8, :5], np.s_[:, :, :, :], list(WHOLE[1])]
    assert_same(write(tmp_path), keys, directly=False)


@pytest.mark.filterwarnings("ignore:1 of the 12 chunks")
def test_a_missing_chunk_is_the_fill_value(tmp_path):
    array = write(tmp_path, fill_value=7)
    (tmp_path / "c/1/1/0").unlink()
    assert_same(array, WHOLE[:2], directly=False)
    assert_same(array, WHOLE[2:], directly=True)
    assert (checked(array)[WHOLE[1]] == 7).all()


@pytest.mark.parametrize("name", ["zstd", "blosc", "raw", "zstd-2", "blosc-2", "raw-2"])
def test_chunks_of_another_size_raise_as_in_zarr(tmp_path, name):
    array, key = write(tmp_path / "x", **PLAIN[name]), WHOLE[1]
    for rows in (4, 9):
        other = write(tmp_path / str(rows), X[:rows, :5, :4], chunks=(rows, 5, 4), **PLAIN[name])
        found = (other.store.root / other.metadata.encode_chunk_key((0, 0, 0))).read_bytes()
        (tmp_path / "x" / array.metadata.encode_chunk_key((1, 1, 0))).write_bytes(found)
        assert_same(array, [key], directly=False)
        assert outcome(array, key)[0] is ValueError


DAMAGE = {
    "magic": lambda data: data[:3],
    "header": lambda data: data[:6],
    "cut": lambda data: data[:-4],
    "doubled": lambda data: 2 * data,
    "tail": lambda data: data + b"more",
}


@pytest.mark.parametrize("name", ["zstd", "raw", "zstd-2"])
def test_damaged_chunks_raise_as_in_zarr(tmp_path, name):
    array = write(tmp_path, **PLAIN[name])
    file = tmp_path / array.metadata.encode_chunk_key((1, 1, 0))
    data = file.read_bytes()
    for damage in DAMAGE.values():
        file.write_bytes(damage(data))
        assert_same(array, WHOLE[1:2], directly=False)
        assert issubclass(outcome(array, WHOLE[1])[0], Exception)


def test_a_flipped_bit_fails_the_zstd_checksum(tmp_path):
    array, file = write(tmp_path, **PLAIN["zstd-checked"]), tmp_path / "c/1/1/0"
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)
    assert_same(array, WHOLE[1:2], directly=False)


def test_a_checked_array_pickles(tmp_path):
    array = write(tmp_path)
    with zarr_reads() as calls:
        found = pickle.loads(pickle.dumps(checked(array)))[WHOLE[0]]
    assert not calls
    np.testing.assert_array_equal(found, array[...])


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """A group with X as it is, and packed with a gap."""
    path = tmp_path_factory.mktemp("direct")
    dims, gapped = ("t", "y", "x"), X.copy()
    gapped[:, 3, 2] = np.nan
    packing = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 3.0, "_FillValue": -32768}
    encoding = {"x0": {"chunks": CHUNKS}, "packed": {"chunks": CHUNKS, **packing}}
    xr.Dataset({"x0": (dims, X), "packed": (dims, gapped)}).to_zarr(
        path, encoding=encoding, consolidated=False
    )
    return path


def open_dataset(path, **options):
    return xr.open_dataset(path, engine="zarr", consolidated=False, **options)


INPUTS = {
    "bare": lambda path: zarr.open_array(path / "x0"),
    "from_zarr": lambda path: da.from_zarr(zarr.open_array(path / "x0")),
    "from_zarr, by path": lambda path: da.from_zarr(path, component="x0"),
    "from_array": lambda path: da.from_array(zarr.open_array(path / "x0"), chunks=(16, 10, 4)),
    "elementwise": lambda path: 2 * da.from_zarr(zarr.open_array(path / "x0"))[8:],
    "open_zarr": lambda path: xr.open_zarr(path, consolidated=False)["x0"],
    "packed": lambda path: open_dataset(path, chunks={"t": 16})["packed"],
    "inline": lambda path: open_dataset(path, chunks={}, inline_array=True)["packed"],
    "unchunked": lambda path: open_dataset(path)["packed"],
    "chunked later": lambda path: open_dataset(path)["packed"].isel(t=slice(8, None)).chunk(t=8),
}


@pytest.mark.parametrize("make", INPUTS.values(), ids=INPUTS)
def test_calls_read_directly_and_leave_their_input_alone(path, make):
    x = make(path)
    array = View.of(x).array
    with dask.config.set(scheduler="sync"):
        with zarr_reads() as calls:
            rp.pca(x, 2)
            np.asarray(rp.project(x, 2, missing="mask"))
            found = as_tile(array)
        assert not calls
        with zarr_reads() as calls:
            expected = np.asarray(x)
        assert calls
    np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize("key", [np.s_[3:19, 1:], np.s_[::-2], np.s_[:, 5], np.s_[[1, 9, 20]]])
def test_slices(path, key):
    np.testing.assert_array_equal(as_tile(da.from_zarr(zarr.open_array(path / "x0"))[key]), X[key])
    packed = open_dataset(path)["packed"][key]
    np.testing.assert_array_equal(as_tile(packed.chunk(t=8).data), packed.values)


def test_a_getter_of_the_user_finds_the_rest_of_zarr(path):
    stored = zarr.open_array(path / "x0")
    array = da.from_array(stored, CHUNKS, getitem=lambda z, key: z.oindex[key], meta=X)
    np.testing.assert_array_equal(as_tile(array), X)


def test_schedulers_agree_with_memory(client, path):
    x = INPUTS["packed"](path)
    expected = rp.pca(x.compute(scheduler="sync"), 2, seed=0).singular_values
    for scheduler in ("threads", client):
        with dask.config.set(scheduler=scheduler):
            np.testing.assert_allclose(rp.pca(x, 2, seed=0).singular_values, expected, rtol=1e-9)
