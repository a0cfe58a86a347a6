"""Dask's tables, and columns of vectors, become arrays without being read."""

import itertools

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import daskrp as rp
from tests.support import gaussian

X = gaussian((100, 6), dtype="f4")
TABLE, OMEGA = pd.DataFrame(X, columns=list("abcdef")), rp.DenseMap(6, 3)
Y = X @ OMEGA.matrix()
EDGES = [0, 50, 57, 57, 80, 100]


def never(*args, **kwargs):
    raise AssertionError("something was computed")


def write(folder, vectors=X, kind=None):
    """The files' names are not in the order of their index, and the text makes Dask want to join them."""
    for i, (start, stop) in enumerate(itertools.pairwise(EDGES)):
        part = TABLE[start:stop].assign(
            text=[f"{n}" * 200 for n in range(start, stop)], at=range(-stop, -start)
        )
        column = pa.array(list(vectors[start:stop]), kind or pa.list_(pa.float32()))
        table = pa.Table.from_pandas(part.astype({"text": str}), preserve_index=False)
        pq.write_table(table.append_column("embedding", column), folder / f"{i}.parquet", row_group_size=20)
    return folder


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write(tmp_path_factory.mktemp("table"))


STATED = {
    "pandas": lambda folder: dd.from_pandas(TABLE, 3),
    "parquet": lambda folder: dd.read_parquet(folder),
    "row groups": lambda folder: dd.read_parquet(folder, split_row_groups=True),
    "sorted": lambda folder: dd.read_parquet(folder, index="at", calculate_divisions=True),
    "arithmetic": lambda folder: dd.read_parquet(folder).assign(a=lambda table: table.a * 1),
}
COUNTED = {
    "mask": lambda folder: (table := dd.read_parquet(folder))[table.a > 0],
    "filters": lambda folder: dd.read_parquet(folder, filters=[("at", "<", -60)]),
    "partitions": lambda folder: dd.read_parquet(folder).partitions[[3, 1]],
    "partitions of pandas": lambda folder: dd.from_pandas(TABLE, 3).partitions[[2, 0]],
    "arrow": lambda folder: dd.read_parquet(folder, filesystem="arrow"),
    "repartitioned": lambda folder: dd.read_parquet(folder).repartition(npartitions=2),
    "mapped": lambda folder: dd.from_pandas(TABLE, 3).map_partitions(lambda part: part[::2]),
}


@pytest.mark.parametrize("name", STATED)
def test_stated_lengths_cost_no_compute(name, folder):
    table = STATED[name](folder)[list("abcdef")]
    with dask.config.set(scheduler=never):
        y = rp.project(table, OMEGA)
        rp.plan(rp.pca, table, 2)
    assert (type(y), y.shape, y.dtype, y.numblocks[0]) == (da.Array, (100, 3), "f4", table.npartitions)
    np.testing.assert_allclose(y, table.compute() @ OMEGA.matrix(), atol=1e-5)


@pytest.mark.parametrize("name", COUNTED)
def test_other_lengths_are_counted(name, folder):
    table = COUNTED[name](folder)[list("abcdef")]
    np.testing.assert_allclose(rp.project(table, OMEGA), table.compute() @ OMEGA.matrix(), atol=1e-5)


VECTORS = {
    "arrays": lambda folder: pd.Series(list(X)),
    "one column": lambda folder: pd.DataFrame({"embedding": list(X)}),
    "arrow": lambda folder: pd.read_parquet(folder, dtype_backend="pyarrow")["embedding"],
    "dask": lambda folder: dd.read_parquet(folder)["embedding"],
    "dask, one column": lambda folder: dd.read_parquet(folder, columns=["embedding"]),
    "dask, arrow": lambda folder: dd.read_parquet(folder, dtype_backend="pyarrow")["embedding"],
}


@pytest.mark.parametrize("name", VECTORS)
def test_a_column_of_vectors_is_a_matrix(name, folder):
    column = VECTORS[name](folder)
    y = rp.project(column, OMEGA)
    assert (type(y), y.dtype) == (da.Array if "dask" in name else np.ndarray, "f4")
    assert "dask" not in name or y.chunks[0] == tuple(np.diff(EDGES))
    np.testing.assert_allclose(y, Y, atol=1e-5)
    p = rp.pca(column, 2)
    np.testing.assert_allclose(p.transform(column), rp.pca(X, 2).scores, atol=1e-4)
    np.testing.assert_allclose(rp.lstsq(column, TABLE.b.to_numpy()).x, np.eye(6)[1], atol=1e-6)


def test_vectors_of_a_fixed_size_cost_no_compute(tmp_path):
    table = dd.read_parquet(write(tmp_path, kind=pa.list_(pa.float32(), 6)), dtype_backend="pyarrow")
    with dask.config.set(scheduler=never):
        y = rp.project(table["embedding"], OMEGA)
    np.testing.assert_allclose(y, Y, atol=1e-5)


def test_lists_that_begin_with_whole_numbers():
    np.testing.assert_allclose(rp.svd(pd.Series([[3, 0], [0, 4.5]]), 2).s, [4.5, 3])


@pytest.mark.parametrize("name", ["arrow", "dask", "dask, arrow"])
@pytest.mark.parametrize("row", [0, 61])
@pytest.mark.parametrize(("bad", "fault"), [(None, "is null"), ([], "has 0 values, and the first has 6")])
def test_a_bad_vector_is_named(name, row, bad, fault, tmp_path):
    column = VECTORS[name](write(tmp_path, [*X[:row], bad, *X[row + 1 :]]))
    with pytest.raises(ValueError, match=rf"row {row} \(from 0\) {fault}"):
        np.asarray(rp.project(column, 3))


def test_what_is_no_column_of_vectors(folder):
    with pytest.raises(ValueError, match=r"row 1 \(from 0\) has a null"):
        rp.project(pd.Series([[1.0, 2], [None, 3]]), 3)
    with pytest.raises(TypeError, match=r"\['embedding'\].*alone"):
        rp.project(dd.read_parquet(folder, columns=["a", "embedding"]), 3)
    with pytest.raises(TypeError, match="convert-string"):
        rp.project(dd.from_pandas(pd.DataFrame({"embedding": list(X)}), 2)["embedding"], 3)
    with pytest.raises(TypeError, match="table of numbers"):
        rp.project(pd.Series([["a"], ["b"]]), 3)
