"""Hamming distances against SciPy."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import daskrp as rp
from tests.support import Counted, gaussian


def test_hamming_on_any_kind_and_chunking(monkeypatch):
    for name, value in {"_PAIRS": 6, "_WIDTH": 3, "_CHUNK_PAIRS": 16}.items():
        monkeypatch.setattr(f"daskrp.methods.hamming.{name}", value)
    a, b = (np.random.default_rng(n).integers(0, 256, (n, 19), np.uint8) for n in (12, 7))
    expected = np.rint(152 * cdist(np.unpackbits(a, axis=1), np.unpackbits(b, axis=1), "hamming"))
    np.testing.assert_array_equal(rp.hamming(np.asfortranarray(a), b), expected)
    np.testing.assert_array_equal(rp.hamming(a.reshape(3, 4, 19), b[2]), expected[:, 2].reshape(3, 4))
    counted = Counted(a, ((5, 0, 7), (10, 9)))
    table = rp.hamming(counted.lazy, b)
    assert counted.most == 0
    assert math.prod(table.chunksize) <= 16
    assert table.name.rpartition("-")[0] == "daskrp-hamming"
    np.testing.assert_array_equal(table, expected)
    np.testing.assert_array_equal(
        rp.hamming(b, counted.lazy[counted.lazy[:, 0] > 99]), expected[a[:, 0] > 99].T
    )


def test_hamming_keeps_labels():
    x = xr.DataArray(gaussian((3, 6)), {"id": list("abc"), "size": ("id", [5, 6, 7])}, ("id", "x"))
    bits = rp.embed(x, 50, kernel="angular", packed=True)
    table = rp.hamming(bits, bits[1:].T)
    assert table.dims == ("id", "id_other")
    assert (table.id_other.values.tolist(), table.size_other.values.tolist()) == (["b", "c"], [6, 7])
    np.testing.assert_array_equal(table, rp.hamming(bits.values)[:, 1:])
    assert rp.hamming(bits, bits.rename(id="query")).dims == ("id", "query")
    assert rp.hamming(bits.values, bits).dims == ("dim_0", "id")


def test_hamming_refuses_what_it_cannot_compare():
    x = xr.DataArray(gaussian((3, 6)))
    bits = rp.embed(x, 50, kernel="angular", packed=True)
    for k, seed, message in [
        (80, 0, "bytes, 7 and 10"),
        (51, 0, "bits, 50 and 51"),
        (50, 1, "seed, 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            rp.hamming(bits, rp.embed(x, k, kernel="angular", packed=True, seed=seed))
    with pytest.raises(TypeError, match="packed=True"):
        rp.hamming(rp.embed(x, 50, kernel="angular"))
    with pytest.raises(ValueError, match=r"needs 400 TB .* Dask"):
        rp.hamming(np.broadcast_to(np.uint8(0), (10**7, 1)))
