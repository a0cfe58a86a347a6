"""The scheduler goes away. The error says so at once, and a store keeps what was done."""

import os
import subprocess
import sys

import dask
import numpy as np
import psutil
import pytest
import zarr

import daskrp as rp
from daskrp.engine.progress import listening
from daskrp.sklearn import PCA
from tests.service.faults import (
    CALLS,
    CHUNKS,
    PATIENCE,
    Processes,
    array,
    assert_same,
    in_background,
    numbers,
    undisturbed,
    until,
)


@pytest.fixture
def doomed(tmp_path):
    # The client would try to reconnect for longer than any test waits, so an error cannot come from that.
    with Processes(tmp_path) as cluster, cluster.connect(timeout=10 * PATIENCE) as cluster.client:
        cluster.scale(1)
        yield cluster


def lost(cluster, more=""):
    return pytest.raises(ConnectionError, match=f"scheduler at {cluster.address} was lost.*{more}")


@pytest.mark.parametrize(
    ("name", "how"),
    [("tall svd", "kill"), ("pca", "kill"), ("tucker", "kill"), ("sketch", "kill"), ("svd", "terminate")],
)
def test_in_a_pass(doomed, gate, name, how):
    gate.close(after=7)
    call = in_background(CALLS[name], array(gate))
    until(gate.waiting)
    getattr(doomed.scheduler, how)()
    with lost(doomed):
        call.result(PATIENCE)


@pytest.mark.parametrize("moment", [(1, 1), (1, 3), (2, 0)], ids=["following", "gathering", "between passes"])
def test_at_other_moments(doomed, moment):
    def kill(progress):
        if (progress.number, progress.done) == moment:
            doomed.scheduler.kill()
            doomed.scheduler.join()

    with listening(kill), lost(doomed):
        in_background(CALLS["tall svd"], array()).result(PATIENCE)
    with lost(doomed):
        in_background(CALLS["tucker"], array()).result(PATIENCE)


FETCHES = {
    "unknown chunk sizes": lambda x: rp.tucker(x[x[:, 0, 0] > 0], 4),
    "recommend_k": lambda x: rp.recommend_k(x[:9], 0.5),
    "score": lambda x: PCA(1).fit(np.eye(10)).score(x[:, 0]),
}


@pytest.mark.parametrize("fetch", FETCHES.values(), ids=FETCHES)
def test_outside_a_pass(doomed, gate, fetch):
    gate.close()
    call = in_background(fetch, array(gate))
    until(gate.waiting)
    doomed.scheduler.kill()
    with lost(doomed):
        call.result(PATIENCE)


def test_a_silent_scheduler_is_named(doomed):
    scheduler, message = psutil.Process(doomed.scheduler.pid), f"{doomed.address} did not answer within 1 s"
    scheduler.suspend()
    try:
        with (
            dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
            pytest.raises(OSError, match=message),
        ):
            rp.tucker(array(), 2)
    finally:
        scheduler.resume()


def test_a_sweep_into_a_store_resumes_on_another_cluster(doomed, gate, tmp_path):
    x = array(gate)
    store = rp.SketchStore.create(tmp_path / "store", rp.MatrixSketch(x.shape, 4))

    def sweep():
        return store.sweep(x, key="run", part_size=x.nbytes // 6)

    gate.close(after=7)
    call = in_background(sweep)
    until(gate.waiting)
    doomed.scheduler.kill()
    with lost(doomed, "has the first 2 of the 6 parts of 'run'"):
        call.result(PATIENCE)
    doomed.kill(*doomed.workers)
    gate.open()
    with Processes(tmp_path) as cluster, cluster.connect():
        pid = cluster.add()
        assert len(sweep()) == 4
    assert sorted(chunk for reader, chunk in gate.reads() if reader == pid) == list(range(6, CHUNKS))
    assert_same(numbers(store.read().svd()), undisturbed("sketch"))


def test_the_command_gives_one_line_and_resumes(tmp_path):
    """A chunk's file is a pipe that nobody writes to, so its read waits."""
    with dask.config.set(scheduler="sync"):
        x = array().compute()
    zarr.create_array(tmp_path / "x.zarr", data=x, chunks=(1400, 10, 10), compressors=None)
    files = [tmp_path / f"x.zarr/c/{chunk}/0/0" for chunk in range(CHUNKS)]
    saved = files[5].read_bytes()
    files[5].unlink()
    os.mkfifo(files[5])
    command = [sys.executable, "-m", "daskrp", "sketch", "x.zarr", "--rank", "4", "--key", "run", "-o", "s"]
    command += ["--shape", str(len(x)), "--chunks", "0=1400"]
    options = {"cwd": tmp_path, "text": True, "stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}

    with Processes(tmp_path) as cluster:
        cluster.add()
        with subprocess.Popen([*command, "--scheduler", cluster.address], **options) as process:
            try:
                with open(files[5], "wb"):  # which returns once the worker has opened it
                    cluster.scheduler.kill()
                    errors = process.communicate(timeout=PATIENCE)[1]
            finally:
                process.kill()
    (line,) = (line for line in errors.splitlines() if "no workers yet" not in line)
    assert process.returncode == 1
    assert f"scheduler at {cluster.address} was lost" in line
    assert f"the first 5 of the {CHUNKS} parts" in line

    files[5].unlink()
    files[5].write_bytes(saved)
    for file in files[:5]:
        file.write_bytes(b"this is not to be read again")
    subprocess.run(command, check=True, **options)
    assert_same(numbers(rp.load(tmp_path / "s").svd()), undisturbed("sketch"))
