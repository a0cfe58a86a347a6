"""The spectral density of 500 channels by a million steps from Zarr, and of fewer beside SciPy."""

import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import scipy.signal
import zarr

import daskrp as rp
from benchmarks.harness import READS, race, ratio, reads
from benchmarks.out_of_core import race_within_memory
from daskrp.cluster.local import local_cluster

STEPS, CHANNELS, ROWS = 10**6, 500, 20_000
FS, HERTZ, WINDOW = 1000, [6, 10, 20, 40], 101
CHECKED = [0, 1, 2, CHANNELS - 1]


def run() -> bool:
    return all([_out_of_core(), _beside_scipy()])


def _pairs(steps: int, channels: int, seed: int) -> np.ndarray:
    """Return noise around 288, in which each odd channel shares most of its power with the one before."""
    x = np.random.default_rng(seed).standard_normal((steps, channels), np.float32)
    x[:, 1::2] += 2 * x[:, ::2]
    return x + 288


def _error(found: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def _out_of_core() -> bool:
    plain, cut = f"{len(HERTZ)} frequencies, window {WINDOW}", "with threshold and edges (error: share wrong)"
    with tempfile.TemporaryDirectory() as folder:
        path, columns = Path(folder) / "x.zarr", []
        store = zarr.create_array(path, shape=(STEPS, CHANNELS), chunks=(ROWS, CHANNELS), dtype="float32")
        for start in range(0, STEPS, ROWS):
            store[start : start + ROWS] = block = _pairs(ROWS, CHANNELS, start)
            columns.append(block[:, CHECKED].astype(float))
        bins = np.array(HERTZ)[:, None] * STEPS // FS + np.arange(WINDOW) - WINDOW // 2
        d = np.fft.rfft(np.concatenate(columns), axis=0)[bins]
        exact, x = 2 / (FS * STEPS * WINDOW) * d.mT @ d.conj(), da.from_zarr(path)

        def density() -> float:
            f = rp.spectral_density(x, HERTZ, window=WINDOW, fs=FS)
            return _error(f.density[:, CHECKED][:, :, CHECKED], exact)

        def edges() -> float:
            found = rp.spectral_density(x, HERTZ, window=WINDOW, fs=FS, threshold="coherence").edges()
            true = {(r, r + 1) for r in range(0, CHANNELS, 2)}
            return len(true ^ set(zip(found["source"], found["target"], strict=True))) / len(true)

        with local_cluster(2, "750MB") as client:
            job, read = f"`spectral_density` of {STEPS:,} x {CHANNELS} float32 in Zarr", {READS: reads(x, 1)}
            scores, held = race_within_memory(job, client, {plain: density, cut: edges} | read)
    right = scores[plain].error <= 1e-6 and scores[cut].error <= 0.02
    job = f"{job}, at {len(HERTZ)} frequencies"
    return ratio(job, "only reading it", scores[plain].seconds, scores[READS].seconds, right=right) and held


def _beside_scipy(steps: int = 2**15, channels: int = 48, window: int = 65) -> bool:
    """Both give the same estimate: SciPy's periodogram of each pair, averaged over the same windows."""
    x = _pairs(steps, channels, 0).astype(float)
    centres = np.arange(1, 9) * steps // 20
    bins = centres[:, None] + np.arange(window) - window // 2
    d = np.fft.rfft(x, axis=0)[bins]
    exact, series = 2 / (FS * steps * window) * d.mT @ d.conj(), np.ascontiguousarray(x.T)

    def ours() -> float:
        return _error(rp.spectral_density(x, centres * FS / steps, window=window, fs=FS).density, exact)

    def scipys() -> float:
        f = np.empty_like(exact)
        for r in range(channels):  # each pair once, and a row of pairs in one call
            f[:, r, r:] = scipy.signal.csd(series[r:], series[r], FS, "boxcar", steps)[1].T[bins].mean(axis=1)
            f[:, r:, r] = f[:, r, r:].conj()
        return _error(f, exact)

    mine, peer = "daskrp", "scipy.signal.csd of each pair"
    scores = race({mine: ours, peer: scipys}, rounds=3)
    job = f"`spectral_density` of {steps:,} x {channels} float64, at 8 frequencies"
    agree = max(each.error for each in scores.values()) <= 1e-10
    return ratio(
        job, "`scipy.signal.csd` of each pair", scores[mine].seconds, scores[peer].seconds, 0.1, agree
    )
