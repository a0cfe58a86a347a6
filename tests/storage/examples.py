"""One object of each kind that can be saved. `python -m tests.storage.examples FOLDER` writes them there.

The folder format-N holds what the daskrp of that format wrote. Its files are never made again.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr

import daskrp as rp

t, y, x = np.ogrid[:12, :3, :4]
DATA = xr.DataArray(
    np.sin(0.5 * t + y + 2 * x) + 0.01 * np.cos(t * y * x),
    {"time": xr.date_range("2000", periods=12, freq="MS", calendar="360_day"), "y": ["a", "b", "é"]},
    ("time", "y", "x"),
    name="tas",
    attrs={"units": "K", "valid_range": np.array([0, 400], "f4")},
)
SKETCHES = {
    "rows": lambda: rp.MatrixSketch((None, 3, 4), 2, seed=1),
    "linear": lambda: rp.MatrixSketch(DATA.shape, 2, seed=2, missing="mask"),
    "tucker-sketch": lambda: rp.TuckerSketch(DATA.shape, 2, seed=3),
}


def half_full(name):
    sketch = SKETCHES[name]()
    sketch.append(DATA[:6])
    return sketch


def objects():
    return {
        "dense": rp.DenseMap((3, 4), 5, seed=2**100, entries="sparse"),
        "khatri-rao": rp.KhatriRaoMap(100, 5, seed=4, replicates=2),
        "tensor-train": rp.TensorTrainMap(100, (3, 2), seed=5, rank=2),
        "structured": rp.StructuredMap((4, 5), 7, seed=3, kind="low-displacement", rank=2),
        "sparse-sign": rp.SparseSignMap((4, 5), 7, seed=2**70, nonzeros=3),
        "diagonal": rp.balance(DATA.where(DATA.x > 0, 0), DATA**2, 3),
        "full": rp.balance(DATA[:5], DATA**2, 3, kind="full"),
        "spectrum": rp.spectral_density(DATA, [1.0, 2.0], window=4, threshold="coherence"),
        "spectrum-of-svd": rp.spectral_density(rp.svd(DATA, 2), window=3, fs=12),
        "svd": rp.svd(DATA, 2),
        "pca": rp.pca(DATA.where(DATA.x > 0), 2, weights=2.0, standardize=True),
        "pca-with-fit": rp.pca(DATA, 2, seasonal=1, detrend=True, covariates={"run": list("ab") * 6}),
        "pca-with-gaps": rp.pca(DATA.where((t + 2 * y + 3 * x) % 7 > 0), 2, missing="fit"),
        "tucker": rp.tucker(DATA, 2),
        "lstsq": rp.lstsq(DATA.isel(x=0, drop=True), DATA.sel(y="a", drop=True) ** 2, ridge=0.5),
        **{name: half_full(name) for name in SKETCHES},
    }


def write(folder):
    for name, example in objects().items():
        example.save(folder / f"{name}.zarr")
    objects()["svd"].save(folder / "svd.nc")
    store = rp.SketchStore.create(folder / "store", SKETCHES["rows"]())
    store.add(DATA[:3], key="first")
    store.compact()
    store.add(DATA[3:6], (3, 0, 0), key="second")
    store.sweep(DATA[6:8], (6, 0, 0), key="swept", part_size=200)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
