"""What the folder release-0.1.0 holds: pickles and files from that release, and the values that they gave.

They are never made again. `python tests/storage/released.py FOLDER` writes those of a later release.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import xarray as xr

import daskrp as rp
from daskrp import sklearn

X = np.sin(np.arange(144.0).reshape(12, 12) ** 2)
Y = X[:, 0] > 0
FIELD = xr.DataArray(
    X.reshape(12, 3, 4),
    {
        "time": np.arange("2000-01-01", "2000-01-13", dtype="M8[D]").astype("M8[ns]"),
        "lead": ("time", np.array([*range(11), "NaT"], "m8[h]").astype("m8[ns]")),
        "y": ("y", [-1.5, 0.0, 1.5], {"valid_range": np.array([-150, 150], "i2")}),
        "issued": ("y", xr.date_range("1999", periods=3, calendar="noleap").values),
    },
    ("time", "y", "x"),
    name="tas",
    attrs={"units": "K"},
)


def maps():
    return {
        "dense": rp.DenseMap(12, 4, seed=2**100, entries="sparse"),
        "khatri-rao": rp.KhatriRaoMap(12, 4, seed=1, modes=(3, 4), replicates=2),
        "tensor-train": rp.TensorTrainMap(12, (2, 2), seed=2, modes=(3, 4), rank=2),
        "structured": rp.StructuredMap(12, 4, seed=3, kind="low-displacement", rank=2),
    }


def pickled():
    found = maps() | {"train": rp.TensorTrain([X[:2, :3].reshape(1, 3, 2), X[:2, :4].reshape(2, 4, 1)])}
    found["balance"] = rp.balance(X, X**2, 4)
    for name in sklearn.__all__:
        kind = getattr(sklearn, name)
        if hasattr(kind, "partial_fit"):
            found[name] = kind(2, random_state=0).fit(X)
            found[f"{name}-partial"] = kind(2, random_state=0).partial_fit(X[:5]).partial_fit(X[5:])
        else:
            found |= {f"{name}-{m}": kind(4, map=m, random_state=0).fit(X, Y) for m in ("auto", *maps())}
    found["RandomProjection-ready"] = sklearn.RandomProjection(map=maps()["tensor-train"]).fit(X)
    return found


def saved():
    sketches = {
        "rows": rp.MatrixSketch((None, 3, 4), 2, seed=1),
        "linear": rp.MatrixSketch(FIELD.shape, 2, seed=2, missing="mask"),
        "tucker-sketch": rp.TuckerSketch(FIELD.shape, 2, seed=3),
    }
    for sketch in sketches.values():
        sketch.append(FIELD)
    return {
        **maps(),
        **sketches,
        "balance": rp.balance(FIELD, FIELD**2, 4),
        "spectrum": rp.spectral_density(FIELD, window=4, threshold="coherence"),
        "svd": rp.svd(FIELD, 2),
        "pca": rp.pca(FIELD.where(FIELD.x > 0), 2, weights=2.0, standardize=True),
        "pca-of-dataset": rp.pca(xr.Dataset({"tas": FIELD, "pr": FIELD**2}), 2),
        "tucker": rp.tucker(FIELD, 2),
    }


def values(thing):
    """Use an object as its owner would, and return what it gives."""
    if hasattr(thing, "partial_fit"):
        return np.c_[thing.transform(X), thing.partial_fit(X**2).transform(X)]
    if hasattr(thing, "fit"):
        method = next(each for each in ("transform", "predict_proba", "predict") if hasattr(thing, each))
        return getattr(thing, method)(X)
    if hasattr(thing, "matrix"):
        return thing.matrix()
    if hasattr(thing, "left"):
        return np.c_[thing.left.matrix(), thing.right.matrix()]
    if hasattr(thing, "density"):
        return thing.density[:, :2]
    if hasattr(thing, "update"):
        thing = thing.svd() if hasattr(thing, "svd") else thing.tucker()
    rebuilt = thing.reconstruct()
    return rebuilt.to_dataarray() if isinstance(rebuilt, xr.Dataset) else rebuilt


def load(path):
    return pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else rp.load(path)


def write(folder):
    folder.mkdir()
    for name, thing in pickled().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    for name, thing in saved().items():
        thing.save(folder / f"{name}.nc")
    saved()["svd"].save(folder / "svd.zarr")
    store = rp.SketchStore.create(folder / "store", rp.MatrixSketch((None, 3, 4), 2, seed=1))
    store.add(FIELD[:6], key="first")
    store.compact()
    store.add(FIELD[6:], (6, 0, 0), key="second")
    np.savez_compressed(folder / "values", **{path.name: values(load(path)) for path in folder.iterdir()})


if __name__ == "__main__":
    write(Path(sys.argv[1]))
