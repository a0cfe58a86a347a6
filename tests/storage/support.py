"""Comparing what was saved with what is loaded."""

import numpy as np
import pytest
import xarray as xr

import daskrp as rp


def finish(sketch):
    return sketch.svd() if isinstance(sketch, rp.MatrixSketch) else sketch.tucker()


def assert_equal(a, b, atol=0):
    assert type(a) is type(b)
    if hasattr(a, "matrix"):
        assert a == b
    elif hasattr(a, "left"):
        assert (a.base, a.kind) == (b.base, b.kind)
        np.testing.assert_allclose(*(p.left.matrix() @ p.right.matrix().T for p in (a, b)), atol=atol)
    elif hasattr(a, "density"):
        assert (a.window, a.fs, a.threshold) == (b.window, b.fs, b.threshold)
        xr.testing.assert_allclose(a.density, b.density, rtol=0, atol=atol)
    elif hasattr(a, "residual"):
        assert (a.rank, a.error) == (b.rank, pytest.approx(b.error, abs=atol))
        for mine, theirs in ((a.x, b.x), (a.residual, b.residual)):
            assert (type(mine), mine.dtype) == (type(theirs), theirs.dtype)
            xr.testing.assert_allclose(xr.DataArray(mine), xr.DataArray(theirs), rtol=0, atol=atol)
    elif hasattr(a, "update"):
        assert (a.shape, a.length, a.seed) == (b.shape, b.length, b.seed)
        assert_equal(finish(a), finish(b), atol)
    else:
        assert (a.seed, a.error_is_estimate) == (b.seed, b.error_is_estimate)
        assert a.passes == b.passes or atol  # a result that is computed anew may take another route
        assert a.error == pytest.approx(b.error, abs=atol)
        mine, theirs = a.reconstruct(), b.reconstruct()
        assert (type(mine), mine.dtype, getattr(mine, "chunks", 0)) == (
            type(theirs),
            theirs.dtype,
            getattr(theirs, "chunks", 0),
        )
        np.testing.assert_allclose(mine, theirs, atol=atol + 1e-14, rtol=1e-6 * (mine.dtype.itemsize < 16))
        if isinstance(mine, xr.DataArray):
            xr.testing.assert_identical(mine.copy(data=theirs.data), theirs)


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
