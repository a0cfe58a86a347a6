"""AnnData's .h5ad files: a matrix X of observations by variables, and a table for each axis.

The layout is that of anndata's "On-disk format". h5py reads it, as the anndata package would limit the
versions of pandas, and loads more than is asked for.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskrp.linalg.formats import from_lines
from daskrp.readers.formats import hdf5
from daskrp.readers.location import Location
from daskrp.readers.stored import Box, Contents, Stored, held

_BY_ROWS = {"csr_matrix": True, "csc_matrix": False, "csr": True, "csc": False}


def is_anndata(location: Location, file: Any) -> bool:
    named = location.name.lower().endswith(".h5ad") and "obs" in file and "var" in file
    return named or hdf5.attributes(file).get("encoding-type") == "anndata"


def read(location: Location, file: Any) -> Contents:
    obs = dict(_table(location, file["obs"], "obs"))
    arrays = dict(obs)
    for prefix in ("", "raw/"):
        if f"{prefix}var" not in file:
            continue
        var = {
            f"var_{name}" if name in obs else name: column
            for name, column in _table(location, file[f"{prefix}var"], "var")
        }
        arrays |= {prefix + name: column for name, column in var.items()}
        matrices = {f"{prefix}X": "var"}
        if not prefix:
            matrices |= {f"layers/{name}": "var" for name in file.get("layers", ())}
            matrices |= {f"obsm/{name}": f"{name}_dim" for name in file.get("obsm", ())}
        for path, across in matrices.items():
            if path in file and (matrix := _matrix(location, path, file[path])):
                names = [*obs, *(var if across == "var" else ())]
                arrays[path] = replace(matrix, dims=("obs", across), attrs={"coordinates": names})
    data = ["X"] if "X" in arrays else [path for path, stored in arrays.items() if len(stored.shape) == 2]
    return Contents("AnnData", {}, arrays, data=data, records=True)


def _matrix(location: Location, path: str, item: Any) -> Stored | None:
    if hasattr(item, "shape"):
        return hdf5.stored(location, path, item) if item.ndim == 2 else None
    attrs = hdf5.attributes(item)
    if (by_rows := _BY_ROWS.get(str(attrs.get("encoding-type", attrs.get("h5sparse_format"))))) is None:
        return None
    m, n = map(int, attrs["shape" if "shape" in attrs else "h5sparse_shape"])
    read, chunks = partial(_read_sparse, location, path, by_rows, (m, n)), (1, n) if by_rows else (m, 1)
    density = len(item["data"]) / max(math.prod((m, n)), 1)
    return Stored(read, (m, n), item["data"].dtype, chunks=chunks, fortran=not by_rows, density=density)


def _read_sparse(location: Location, path: str, by_rows: bool, shape: tuple[int, int], box: Box) -> Any:
    """Read only the rows of a CSR matrix, or the columns of a CSC matrix, that meet the box."""
    major, minor = box if by_rows else box[::-1]
    with hdf5.opened(location) as file:
        group = file[path]
        pointers = hdf5.values(location, group["indptr"], (slice(major.start, major.stop + 1),))
        span = (slice(pointers[0], pointers[-1]),)
        data, indices = (hdf5.values(location, group[name], span) for name in ("data", "indices"))
    lines = from_lines(data, indices, pointers, shape[by_rows])
    return lines[:, minor] if by_rows else lines[:, minor].T


def _table(location: Location, table: Any, dim: str) -> Iterator[tuple[str, Stored]]:
    """Yield the index, under the name `dim`, and the columns."""
    if hasattr(table, "dtype"):  # before anndata 0.7, an array of records
        index, *names = table.dtype.names
        columns = {name: table[name] for name in (index, *names)}
    else:
        index = hdf5.attributes(table)["_index"]
        names = [name for name in np.ravel(table.attrs.get("column-order", ())).astype(str) if name != index]
        columns = {name: _column(location, table[name]) for name in (index, *names)}
    for name, values in columns.items():
        if values is not None and values.ndim == 1:
            text = np.char.decode(values).astype(object) if values.dtype.kind == "S" else values
            own = f"{name}_column" if name in ("obs", "var", "X", "mode", "component") else str(name)
            coded = values.dtype.kind in "iuf" and _is_categorical(table[name])
            attrs = {"flag_values": np.unique(values)} if coded else {}  # as CF marks categories
            yield dim if name == index else own.replace("/", "_"), held(text, (dim,), attrs)


def _is_categorical(item: Any) -> bool:
    return "categories" in (getattr(item, "attrs", ()) if hasattr(item, "shape") else item)


def _column(location: Location, item: Any) -> Any:
    """Return the values, with categories spelt out. What is missing is NaN, or an empty text."""
    if hasattr(item, "shape"):
        values = hdf5.values(location, item)
        if "categories" not in item.attrs:
            return values
        values, missing = hdf5.values(location, item.file[item.attrs["categories"]]), values < 0
        values = values[item[()]] if len(values) else np.zeros(len(missing))
    elif "codes" in item:
        values, codes = _column(location, item["categories"]), hdf5.values(location, item["codes"])
        values, missing = values[codes] if len(values) else np.zeros(len(codes)), codes < 0
    elif "mask" in item:
        values, missing = hdf5.values(location, item["values"]), hdf5.values(location, item["mask"])
    else:
        return None
    return np.where(missing, "" if values.dtype.kind == "O" else np.nan, values) if missing.any() else values
