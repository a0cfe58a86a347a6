"""`project` to Parquet, as pyarrow and pandas read it back."""

import datetime
import decimal
import json
import os
import re
import tracemalloc

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr

import daskrp as rp
from daskrp.readers.inputs import Inputs
from daskrp.readers.location import Location
from daskrp.writers.parquet import write_table
from tests.cli.support import projected
from tests.support import gaussian

X = gaussian((90, 12), dtype="f4")
TABLE = pa.table(
    {
        "id": pa.array(2**60 + np.arange(90)),
        "embedding": pa.array(list(X)),
        "text": [None if i % 7 == 0 else f"é{i}" for i in range(90)],
        "count": pa.array([None if i % 5 == 0 else i for i in range(90)], pa.int8()),
        "kind": pa.array(["a", "b", "c"] * 30).dictionary_encode(),
        "when": pa.array(np.arange(90), pa.timestamp("ms", "Asia/Tokyo")),
        "price": [decimal.Decimal(i) / 4 for i in range(90)],
        "tags": [["x"] * (i % 3) for i in range(90)],
        "source": [{"page": i, "raw": b"\0"} for i in range(90)],
    }
)


def write(table, folder="in.parquet", edges=(0, 40, 40, 55, 90)):
    os.mkdir(folder)
    for name, start, stop in zip((2, 9, 10, 11), edges, edges[1:], strict=False):
        pq.write_table(table[start:stop], f"{folder}/part-{name}.parquet", row_group_size=16)


def vectors(table, name="embedding"):
    return table[name].combine_chunks().flatten().to_numpy().reshape(len(table), -1)


def assert_carried(table, expected, name="embedding"):
    assert table.schema.names == expected.schema.names
    assert table.drop_columns(name).to_pylist() == expected.drop_columns(name).to_pylist()
    assert table.drop_columns(name).schema.equals(expected.drop_columns(name).schema)


@pytest.mark.parametrize("inputs", ["in.parquet", "in.parquet/*.parquet"])
def test_the_other_columns_come_along_as_they_are(daskrp, inputs):
    write(TABLE)
    daskrp.json("project", inputs, "--var", "embedding", "-k", 5, "--chunks", "row=25", "-o", "out.parquet")
    table = pq.read_table("out.parquet")
    assert table["embedding"].type == pa.list_(pa.float32(), 5)
    np.testing.assert_allclose(vectors(table), projected(X, 5), atol=1e-5)
    assert_carried(table, TABLE)
    assert json.loads(table.schema.metadata[b"daskrp"])["seed"] == 0
    np.testing.assert_array_equal(rp.open("out.parquet", "embedding"), vectors(table))


def test_a_selection_and_files_out_of_order(daskrp):
    days = [datetime.datetime(2020, 1, 1) + datetime.timedelta(i) for i in range(90)]
    table = TABLE.select(["text", "embedding"]).append_column("time", pa.array(days))
    pq.write_table(table[50:], "a.parquet"), pq.write_table(table[:50], "b.parquet", row_group_size=10)
    daskrp.json(
        "project", "a.parquet", "b.parquet", "-k", 5, "--select", "time=2020-02-05:2020-03-01", "-o", "y.pq"
    )
    assert_carried(found := pq.read_table("y.pq"), table[35:61])
    np.testing.assert_allclose(vectors(found), projected(X[35:61], 5), atol=1e-5)


def test_the_keys_of_folders_and_the_index_of_pandas(daskrp):
    frame = pd.DataFrame(
        {"embedding": list(X), "year": np.repeat([2020, 2021], 45), "n": pd.array([1, None] * 45)}
    )
    frame.set_axis(pd.Index([f"doc{i}" for i in range(90)], name="doc")).to_parquet(
        "in", partition_cols=["year"]
    )
    daskrp.json("project", "in", "-k", 5, "-o", "out.parquet")
    found = pd.read_parquet("out.parquet")
    assert (found.index[-1], found.year.tolist(), found.n.dtype) == ("doc89", frame.year.tolist(), "Int64")
    np.testing.assert_allclose(np.stack(found.embedding), projected(X, 5), atol=1e-5)


def test_only_vectors_and_files_whose_columns_differ(daskrp):
    pq.write_table(TABLE.select(["embedding"])[:30], "a.parquet")
    daskrp.json("project", "a.parquet", "-k", 5, "-o", "alone.parquet")
    np.testing.assert_allclose(vectors(pq.read_table("alone.parquet")), projected(X[:30], 5), atol=1e-5)
    pq.write_table(TABLE.select(["embedding", "text"])[30:], "b.parquet")
    daskrp.json("project", "a.parquet", "b.parquet", "-k", 5, "-o", "both.parquet")
    assert pq.read_table("both.parquet")["text"].to_pylist() == [None] * 30 + TABLE["text"].to_pylist()[30:]


def test_columns_of_numbers_become_one_of_vectors(daskrp):
    pd.DataFrame(X).add_prefix("f").assign(id=range(90)).to_parquet("in.parquet")
    daskrp.json("project", "in.parquet", "-k", 5, "-o", "out.parquet")
    found = pd.read_parquet("out.parquet")
    assert (found.columns.tolist(), found.id.tolist()) == (["data", "id"], list(range(90)))
    np.testing.assert_allclose(np.stack(found.data), projected(X, 5), atol=1e-5)


def test_other_inputs_bring_their_coordinates(daskrp):
    time = xr.date_range("2000", periods=30, calendar="360_day", use_cftime=True)
    x = xr.DataArray(X.reshape(3, 30, 12), {"time": time, "height": 2.0}, ("member", "time", "cell"), "tas")
    x.to_netcdf("x.nc")
    daskrp.json(
        "project", "x.nc", "-k", 5, "--sample-dims", "member,time", "--chunks", "2,7,5", "-o", "y.parquet"
    )
    table = pq.read_table("y.parquet")
    np.testing.assert_allclose(vectors(table, "tas"), projected(X, 5), atol=1e-5)
    assert table.drop_columns("tas").to_pylist()[59] == {
        "member": 1,
        "time": "2000-01-30 00:00:00",
        "height": 2,
    }
    for values in (X, X[0]):
        np.save("x.npy", values)
        daskrp.json("project", "x.npy", "-k", 5, "-o", "y.parquet", "--overwrite")
        (name,) = (table := pq.read_table("y.parquet")).schema.names
        np.testing.assert_allclose(vectors(table, name), projected(values.reshape(-1, 12), 5), atol=1e-5)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (None, r"part-11.parquet, row 15 \(from 0\).* is null"),
        ([1.0], r"part-11.parquet, row 15 \(from 0\).* has 1 values"),
        ([None] * 12, r"missing values.*'row': 70"),
    ],
)
def test_a_bad_vector_is_named_and_the_old_output_stays(daskrp, bad, message):
    write(TABLE.set_column(1, "embedding", pa.array([*X[:70].tolist(), bad, *X[71:].tolist()])))
    pq.write_table(TABLE, "out.parquet")
    assert re.search(
        message,
        daskrp.error("project", "in.parquet", "--var=embedding", "-k5", "-o", "out.parquet", "--overwrite"),
    )
    assert pq.read_table("out.parquet")["embedding"].to_pylist() == X.tolist()


def test_outputs_that_are_refused(daskrp):
    write(TABLE)
    np.save("complex.npy", X + 1j)
    assert "no complex numbers" in daskrp.error("project", "complex.npy", "-k5", "-o", "out.parquet")
    assert "would change the input" in daskrp.error(
        "project", "in.parquet", "-k5", "-o", "in.parquet/out.parquet"
    )
    assert "not even --overwrite" in daskrp.error(
        "project", "complex.npy", "-k5", "-o", "in.parquet", "--overwrite"
    )


def test_memory_does_not_grow_with_the_table(tmp_path):
    part = pa.table({"v": pa.FixedSizeListArray.from_arrays(gaussian(2**18, dtype="f4"), 256)})
    for i in range(32):
        pq.write_table(
            part.append_column("text", [[f"{i} {n}" * 100 for n in range(1024)]]), tmp_path / f"{i}.pq"
        )
    inputs, target = Inputs(tmp_path, chunks={"row": 1024}), tmp_path / "_out.parquet"
    y, pool, held = rp.project(inputs.arrays()["v"], rp.DenseMap(256, 256)), pa.default_memory_pool(), []
    y.data = y.data.map_blocks(lambda block: held.append(pool.bytes_allocated()) or block, meta=y.data._meta)
    tracemalloc.start()
    with dask.config.set(scheduler="synchronous"):
        write_table(y, inputs.parquet_rows(["row"]), Location.named(str(target)), {}, group_bytes=2**20)
    peak = tracemalloc.get_traced_memory()[1] + max(held) - min(held)
    tracemalloc.stop()
    assert peak < y.nbytes / 2
    assert pq.read_table(target)["text"][-1].as_py() == "31 1023" * 100
