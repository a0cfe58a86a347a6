"""`save` and `load`: equal objects, open formats, and damage that never goes unseen."""

import datetime
import json
import shutil
import time
import uuid
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskrp as rp
from tests.storage import examples
from tests.storage.examples import DATA
from tests.storage.support import assert_equal, files, finish
from tests.support import gaussian, relative_error

OBJECTS = examples.objects()
FORMATS = sorted(Path(__file__).parent.glob("format-*"))


@pytest.mark.parametrize("name", OBJECTS)
@pytest.mark.parametrize("target", ["{}/é [1]*.zarr", "{}/new/x.nc", "memory://{}/x", "memory://{}/x.nc"])
def test_load_gives_an_equal_object(name, target, tmp_path):
    path = target.format(tmp_path)
    for other in ("svd", "tucker-sketch", name):  # each replaces the last
        OBJECTS[other].save(path)
    assert_equal(rp.load(path), OBJECTS[name])


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
@pytest.mark.parametrize("dtype", ["f4", "c8", "c16"])
@pytest.mark.parametrize("kind", [np.asarray, lambda x: da.from_array(x, chunks=4)], ids=["numpy", "dask"])
def test_kinds_dtypes_and_plans_come_back(kind, dtype, suffix, tmp_path):
    x = kind(gaussian((5, 9, 6), dtype=dtype))
    for result in (rp.svd(x, 3, sample_dims=(2, 0), seed=None), rp.pca(x, 2), rp.tucker(x, 3, passes=2)):
        result.save(tmp_path / f"r{suffix}")
        loaded = rp.load(tmp_path / f"r{suffix}")
        assert_equal(loaded, result, atol=1e-6)
        assert loaded.plan == result.plan


COORDINATES = {
    "strings": np.array(["a", "", "<script>", "é\n"]),
    "objects": np.array(["a", "b", "c", "nul\0"], object),
    "bytes": np.array([b"a", b"\xff", b"", b"d"]),
    "bool": np.array([True, False, True, True]),
    "half": np.arange(4, dtype="f2"),
    "big-endian": np.arange(4, dtype=">i2"),
    "nanoseconds": np.array(["2000-01-01T00:00:00.000000001", "NaT", "1700", "2200"], "M8[ns]"),
    "seconds": np.array(["1700", "1900", "2000", "2200"], "M8[s]"),
    "durations": np.array([1, 2, 3, "NaT"], "m8[ns]"),
    "noleap": xr.date_range("0001", periods=4, freq="999D", calendar="noleap").values,
    "year zero": xr.date_range("0000", periods=4, freq="YS", calendar="360_day").values,
    "zoned": pd.date_range("2000", periods=4, tz="Europe/Paris"),
    "dates": np.array([datetime.date(2000, 1, day) for day in (1, 2, 3, 4)]),
    "periods": pd.period_range("2000", periods=4, freq="M"),
    "intervals": pd.interval_range(0.0, 4.0),
    "categories": pd.CategoricalIndex(list("abba"), list("cba"), ordered=True),
    "pandas text": pd.Index(list("abcd"), dtype="string"),
    "mixed": np.array([1, "a", None, 2.5], object),
}


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
@pytest.mark.parametrize("name", COORDINATES)
def test_coordinates_of_any_type(name, suffix, tmp_path):
    values = COORDINATES[name]
    index = {} if name in ("half", "big-endian") else {"s": values}
    x = xr.DataArray(gaussian((4, 3)), {**index, "also": ("s", values)}, ("s", "u"))
    x = x.assign_coords(one=x.also[0].variable) if isinstance(x.also.dtype, np.dtype) else x
    sketch = rp.MatrixSketch((None, 3), 3)
    for rows in (slice(0, 1), slice(1, 4)):
        sketch.append(x[rows])
    for saved, expected in ((rp.svd(x, 3), x), (sketch, x.drop_vars("one", errors="ignore"))):
        saved.save(tmp_path / f"r{suffix}")
        loaded = rp.load(tmp_path / f"r{suffix}")
        rebuilt = (loaded.svd() if saved is sketch else loaded).reconstruct()
        xr.testing.assert_identical(rebuilt.copy(data=x.data), expected)
        assert rebuilt.also.dtype.name == x.also.dtype.name
        with xr.open_dataset(tmp_path / f"r{suffix}") as plain:
            assert plain.load().also.size == 4


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
def test_odd_names_indexes_and_attributes(suffix, tmp_path):
    attrs = {"z": 1j, "nan": np.nan, "nested": {1: (2, b"3")}, "f": np.float32(0.1), 5: None, "_FillValue": 0}
    x = xr.DataArray(gaussian((2, 3, 2, 2)), dims=("member", "time", "../up", 7), name=("a", 1), attrs=attrs)
    x = x.assign_coords(member=["m", "n"], time=pd.date_range("2000", periods=3)).stack(
        run=("member", "time")
    )
    x = x.transpose("run", ...).assign_coords(
        {
            "../up": ("../up", [1.0, 2.0], {"units": "months since the flood", "scale_factor": 2}),
            "zarr.json": ((7, "../up"), gaussian((2, 2))),
            "VT": ("run", np.arange(6)),
        }
    )
    x = x.set_xindex("VT")
    sketch = rp.TuckerSketch.like(x, 2)
    sketch.update(x[2:], (2, 0, 0))
    sketch.update(x[:2])
    for saved in (rp.svd(x, 2), rp.pca(x, 2), rp.tucker(x, 2), sketch):
        saved.save(tmp_path / "in" / f"r{suffix}")
        loaded = rp.load(tmp_path / "in" / f"r{suffix}")
        rebuilt = (loaded.tucker() if saved is sketch else loaded).reconstruct()
        xr.testing.assert_identical(rebuilt.copy(data=x.data), x)
        assert set(rebuilt.xindexes) == set(x.xindexes)
        assert rebuilt.sel(member="n").sizes["time"] == 3
        assert rebuilt.attrs["f"].dtype == "f4"
        plain = xr.load_dataset(tmp_path / "in" / f"r{suffix}", decode_times=False)
        assert (list(plain["___up"]), plain["___up"].units) == ([1, 2], "months since the flood")
    assert [path.name for path in tmp_path.glob("*/*")] == [f"r{suffix}"]


def test_an_attribute_that_only_pickle_could_store_becomes_text(tmp_path):
    with pytest.warns(UserWarning, match="range .* saved as text"):
        rp.svd(DATA.assign_attrs(odd=range(3)), 2).save(tmp_path / "r")
    assert rp.load(tmp_path / "r").reconstruct().odd == "range(0, 3)"


@pytest.mark.parametrize(
    ("suffix", "options"), [(".zarr", {}), (".zarr", {"consolidated": False}), (".nc", {})]
)
def test_xarray_alone_opens_a_result(suffix, options, air, tmp_path):
    result = rp.svd(air, 3, seed=5)
    for _ in range(2):  # once under each spelling of the chunks
        result.save(tmp_path / f"r{suffix}", attrs={"history": "a test"})
        with xr.open_dataset(tmp_path / f"r{suffix}", **options) as saved:
            for name in ("u", "s", "vt"):
                xr.testing.assert_equal(saved[name], getattr(result, name))
            assert (saved.s.units, saved.latitude.units, saved.history) == ("K", "degrees_north", "a test")
            assert (saved.seed, saved.error, saved.daskrp_format) == (5, result.error, 1)


def test_large_factors_are_streamed_and_stay_lazy(tmp_path, monkeypatch):
    monkeypatch.setattr("daskrp.storage.grid._CHUNK_ENTRIES", 500)
    monkeypatch.setattr("daskrp.storage.folder._AT_ONCE", 1000)
    x = gaussian((3, 30001, 4))
    result = rp.svd(da.from_array(x, chunks=(2, 9000, 4)), 1, sample_dims=(0, 1), memory="11MB")
    result.save(tmp_path / "r")
    assert_equal(rp.load(tmp_path / "r"), result)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "r").u, result.u)
    lazy = rp.load(tmp_path / "r")
    (tmp_path / "r/u/c.2.60.0").unlink()
    for attempt in (lazy.u.compute, lambda: rp.load(tmp_path / "r")):
        with pytest.raises(ValueError, match=r"c\.2\.60\.0' is missing"):
            attempt()


@pytest.mark.parametrize("name", ["dense", "svd", "tucker", "rows"])
def test_damage_to_any_one_file_is_detected(name, tmp_path):
    OBJECTS[name].save(tmp_path)
    for path, data in files(tmp_path).items():
        middle = len(data) // 2
        flipped = data[:middle] + bytes([data[middle] ^ 1]) + data[middle + 1 :]
        for changed, message in [(b"", "cut short"), (data[:-1], "cut short"), (flipped, "damaged")]:
            path.write_bytes(changed)
            with pytest.raises(ValueError, match=message):
                rp.load(tmp_path)
        path.unlink()
        with pytest.raises(ValueError, match="is missing"):
            rp.load(tmp_path)
        path.write_bytes(data)
    assert_equal(rp.load(tmp_path), OBJECTS[name])


def test_damage_to_a_netcdf_file_is_detected(tmp_path):
    path = tmp_path / "r.nc"
    OBJECTS["svd"].save(path)
    data, s = path.read_bytes(), OBJECTS["svd"].s.values
    for changed in (b"", data[:100], data[:-1], data.replace(s.tobytes(), (2 * s).tobytes())):
        path.write_bytes(changed)
        with pytest.raises(ValueError, match="damaged"):
            rp.load(path)


def test_a_newer_format_is_neither_read_nor_replaced(tmp_path):
    OBJECTS["svd"].save(tmp_path)
    root = json.loads((tmp_path / "zarr.json").read_text())
    root["attributes"]["daskrp_format"] = 99
    (tmp_path / "zarr.json").write_text(json.dumps(root))
    for attempt in (rp.load, OBJECTS["svd"].save):
        with pytest.raises(ValueError, match=r"newer daskrp.*version 99.*upgrade"):
            attempt(tmp_path)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_what_is_not_ours_is_neither_read_nor_replaced(tmp_path):
    plain = xr.Dataset({"a": ("x", [1.0])})
    plain.to_zarr(tmp_path / "v3")
    plain.to_zarr(tmp_path / "v2", zarr_format=2)
    plain.to_netcdf(tmp_path / "data.nc")
    for name in ("thesis/text", "folder.nc/text", "file"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("years of work")
    before = files(tmp_path)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="not saved by daskrp"):
            rp.load(path)
        with pytest.raises(FileExistsError, match="left as it is"):
            OBJECTS["svd"].save(path)
    assert files(tmp_path) == before
    with pytest.raises(ValueError, match="not saved by daskrp"):
        rp.load(tmp_path)
    with pytest.raises(FileNotFoundError, match="nothing at"):
        rp.load(tmp_path / "absent")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
def test_what_a_user_derived_from_a_save_is_not_replaced(suffix, tmp_path):
    OBJECTS["svd"].save(tmp_path / f"r{suffix}")
    saved = xr.load_dataset(tmp_path / f"r{suffix}").drop_encoding()
    for name, derived in (("more", saved.assign(mine=("q", [1.0]))), ("flipped", saved.assign(u=-saved.u))):
        (derived.to_zarr if suffix == ".zarr" else derived.to_netcdf)(tmp_path / f"{name}{suffix}")
        before = files(tmp_path)
        with pytest.raises(FileExistsError, match="changed since"):
            OBJECTS["svd"].save(tmp_path / f"{name}{suffix}")
        assert files(tmp_path) == before


def test_a_time_zone_without_a_name_is_saved_as_utc(tmp_path):
    times = pd.date_range("2020-06", periods=12, tz=datetime.timezone(datetime.timedelta(hours=1), "ours"))
    with pytest.warns(UserWarning, match="UTC"):
        rp.svd(DATA.assign_coords(time=times), 2).save(tmp_path)
    assert list(rp.load(tmp_path).u.indexes["time"]) == list(times)


def test_replacing_leaves_nothing_old_but_the_users_files(tmp_path):
    OBJECTS["tucker"].save(tmp_path)
    notes = [tmp_path / "notes.txt", tmp_path / "core/notes.txt"]
    for path in notes:
        path.write_text("mine")
    OBJECTS["dense"].save(tmp_path)
    assert set(files(tmp_path)) == {tmp_path / "zarr.json", *notes}


@pytest.mark.parametrize("name", ["r.zarr", "r.nc"])
def test_a_failed_save_changes_nothing(name, tmp_path):
    def fail(block):
        raise RuntimeError("the worker is gone")

    failing = rp.svd(gaussian((6, 4)), 2)
    failing._w = da.from_array(failing._w).map_blocks(fail, meta=failing._w)
    for _ in ("a first save", "a replacement"):
        before = files(tmp_path), sorted(tmp_path.rglob("*"))
        with pytest.raises(RuntimeError, match="gone"):
            failing.save(tmp_path / name)
        assert (files(tmp_path), sorted(tmp_path.rglob("*"))) == before
        OBJECTS["svd"].save(tmp_path / name)


@pytest.mark.parametrize("target", ["{}", "{}/r.nc", "memory://{}"])
def test_readers_and_writers_at_once_see_whole_objects(target, tmp_path):
    path = target.format(tmp_path)
    results = [rp.svd(gaussian((6, 4)), rank) for rank in (1, 2, 3)]
    results[0].save(path)

    def work(i):
        results[i % 3].save(path)
        time.sleep(0.001 * (i % 5))
        return rp.load(path)

    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(work, range(40)):
            assert_equal(found, results[found.rank - 1])


def test_a_saved_object_opens_from_a_zip_url(tmp_path):
    OBJECTS["svd"].save(tmp_path / "r")
    with zipfile.ZipFile(archive := tmp_path / f"{uuid.uuid4().hex}.zip", "w") as file:
        for path in files(tmp_path / "r"):
            file.write(path, path.relative_to(tmp_path))
    assert_equal(rp.load(f"zip://r::file://{archive}"), OBJECTS["svd"])


@pytest.mark.parametrize("path", [path for each in FORMATS for path in sorted(each.iterdir())], ids=str)
def test_files_of_every_format_version_open(path, tmp_path):
    loaded = rp.load(path)
    if path.stem in examples.SKETCHES:  # the rest of the stream must meet the same maps
        loaded.append(DATA[6:])
        assert relative_error(DATA, finish(loaded).reconstruct()) < 0.02
        assert path.stem == "tucker-sketch" or relative_error(DATA.mean("time"), loaded.pca().mean) < 1e-12
        assert finish(loaded).error < 0.03
        xr.testing.assert_identical(finish(loaded).reconstruct().copy(data=DATA.data), DATA)
    elif path.stem == "store":
        store = rp.SketchStore(shutil.copytree(path, tmp_path / "store"))
        assert [store.add(DATA[:3], key="first"), store.add(DATA[8:], (8, 0, 0), key="third")] == [
            False,
            True,
        ]
        assert store.sweep(DATA[6:8], (6, 0, 0), key="swept") == []
        assert relative_error(DATA, store.read().svd().reconstruct()) < 0.02
    else:
        assert_equal(loaded, OBJECTS[path.stem], atol=1e-4)


def test_every_kind_has_a_file_in_the_format_that_it_is_written_in(tmp_path):
    for name, example in OBJECTS.items():
        example.save(tmp_path)
        assert (Path(__file__).parent / f"format-{xr.open_zarr(tmp_path).daskrp_format}/{name}.zarr").exists()
