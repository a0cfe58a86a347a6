"""Parquet: columns of numbers, columns of vectors, and folders."""

import tracemalloc
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import daskrp as rp
from daskrp.readers import inputs, stored
from tests.cli.support import assert_projects
from tests.support import gaussian

VALUES = gaussian((30, 6))
FRAME = pd.DataFrame(VALUES, columns=list("abcdef"))
VECTORS = {
    "list": lambda x: pa.array(list(x)),
    "large": lambda x: pa.array(list(x), pa.large_list(pa.float32())),
    "fixed": lambda x: pa.FixedSizeListArray.from_arrays(x.ravel(), x.shape[1]),
    "tensor": pa.FixedShapeTensorArray.from_numpy_ndarray,
}


def test_ids_and_times_are_labels_and_text_is_left_out(daskrp):
    days = pd.date_range("2024-01-01", periods=30, name="day")
    kind = pd.Categorical([1, 2] * 15).rename_categories(["x", "y"])
    FRAME.assign(user_id=2**60 + np.arange(30), kind=kind).set_axis(days).to_parquet("t", row_group_size=7)
    with pytest.warns(UserWarning, match="left out, as no numbers: 'kind'"):
        x = rp.open("t", select={"kind": "y", "column": ["b", "c", "e"], "day": slice("2024-01-05", None)})
    np.testing.assert_array_equal(x, VALUES[5::2, [1, 2, 4]])
    np.testing.assert_array_equal(x.day, days[5::2])
    assert x.user_id.values.tolist() == list(range(2**60 + 5, 2**60 + 30, 2))
    np.testing.assert_array_equal(rp.open("t", "c"), FRAME.c)
    assert_projects(daskrp, VALUES, "t", warns=True)
    assert daskrp.json("info", "t")["variables"]["data"]["chunks"] == [7, 6]


def test_a_lone_column_of_dates_is_the_time(daskrp):
    days = pd.date_range("2024-01-20", periods=30)
    FRAME.rename(columns={"a": "uv_index"}).assign(date=days.date).to_parquet("t")
    x = rp.open("t", select={"month": 2})
    np.testing.assert_array_equal(x, VALUES[12:])
    np.testing.assert_array_equal(x.indexes["date"], days[12:])


def test_nulls_are_missing_values(daskrp):
    table = {"a": [1, None, 3], "b": [True, False, None], "c": pa.array([1, 2, None], pa.decimal128(5, 2))}
    pq.write_table(pa.table(table), "t.parquet")
    np.testing.assert_array_equal(rp.open("t.parquet"), [[1, 1, 1], [np.nan, 0, 2], [3, np.nan, np.nan]])


@pytest.mark.parametrize("kind", VECTORS)
def test_a_column_of_vectors_is_read_by_row_group(daskrp, kind, monkeypatch, tmp_path):
    monkeypatch.setattr(inputs, "_CHUNK_BYTES", 20 * 6 * 4)
    values, ids = VALUES.astype("f4"), [f"doc{i}" for i in range(30)]
    pq.write_table(pa.table({"id": ids, "text": ids, "e": VECTORS[kind](values)}), "t.pq", row_group_size=8)
    fsspec.filesystem("memory").put("t.pq", url := f"memory://{tmp_path}/t.pq")
    for x in map(rp.open, ("t.pq", url)):
        assert (x.name, x.dtype, x.chunks, x.id.values.tolist()) == ("e", "f4", ((16, 14), (6,)), ids)
        np.testing.assert_array_equal(x, values)
    np.testing.assert_array_equal(rp.open("t.pq", chunks=(5, 4)), values)
    daskrp.json("pca", "t.pq", "-r", 2, "-o", "p.nc")
    assert rp.load("p.nc").scores.id.values.tolist() == ids


@pytest.mark.parametrize(
    ("row", "bad", "text"),
    [(19, None, "is null"), (0, None, "is null"), (19, [1.0], "has 1 values, and the first has 6")],
)
def test_a_null_or_ragged_vector_is_named_by_its_row(daskrp, row, bad, text):
    vectors = VALUES.tolist()
    vectors[row] = bad
    pq.write_table(pa.table({"e": vectors}), "t.parquet", row_group_size=8)
    message = daskrp.error("svd", "t.parquet", "-r", 2, "--chunks", 3)
    assert f"t.parquet, row {row} (from 0): the vector in 'e' {text}" in message


def test_a_folder_is_one_table(daskrp):
    for year, name, rows in (
        (2020, "part.2", slice(9)),
        (2020, "part.10", slice(9, 20)),
        (2021, "a", slice(20, 30)),
    ):
        (folder := Path(f"t/year={year}")).mkdir(parents=True, exist_ok=True)
        FRAME[rows].iloc[:, :: 1 if year == 2020 else -1].to_parquet(folder / f"{name}.parquet", index=False)
    FRAME[:0].to_parquet("t/year=2021/empty.parquet", index=False)
    Path("t/_SUCCESS").touch(), Path("t/year=2020/.part.2.parquet").touch()
    assert_projects(daskrp, VALUES, "t")
    assert_projects(daskrp, VALUES, "t/*/*.parquet")
    assert_projects(daskrp, VALUES[20:], "t", "--select", "year=2021")
    FRAME.drop(columns="c").to_parquet("t/z.parquet")
    assert "only one has 'c'" in daskrp.error("svd", "t", "-r", 1)
    Path("t/z.parquet").write_bytes(Path("t/z.parquet").read_bytes()[:-5])
    assert "z.parquet is cut short" in daskrp.error("svd", "t", "-r", 1)


def test_files_whose_labels_overlap_stay_as_they_are_given(daskrp):
    for name, rows in {"a.parquet": slice(15), "b.parquet": slice(15, 30)}.items():
        FRAME[rows].set_axis(np.arange(15)[::-1] ** 2).to_parquet(name)
    assert_projects(daskrp, VALUES, "*.parquet")


def test_a_large_row_group_is_never_in_memory_whole(daskrp, monkeypatch):
    monkeypatch.setattr(stored, "_STREAM", 2**22)
    monkeypatch.setattr(inputs, "_CHUNK_BYTES", 2**22)
    values = np.arange(2**23, dtype="f4").reshape(-1, 256)
    pq.write_table(pa.table({"e": VECTORS["fixed"](values)}), "t.parquet", use_dictionary=False)
    x = rp.open("t.parquet")
    assert x.chunks[0] == (4096,) * 8
    tracemalloc.start()
    try:
        block = x.data.blocks[5].compute()
        assert tracemalloc.get_traced_memory()[1] < values.nbytes / 2
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(block, values[5 * 4096 : 6 * 4096])
