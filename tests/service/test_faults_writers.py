"""The writers of a store are killed at any moment."""

import subprocess
import sys

import numpy as np
import pytest

import daskrp as rp
from tests.sketches.test_store import KINDS, X, assert_holds, rebuilt
from tests.support import relative_error

WRITER = """
import os, random, signal, sys
import numpy as np
import daskrp as rp
folder, seed = sys.argv[1], int(sys.argv[2])
x, rng = np.load(f"{folder}/x.npy"), random.Random(seed)

def write(doom):
    left = iter(range(doom))
    def count(event, arguments):
        if event in ("open", "os.link", "os.rename", "os.remove") and next(left, None) is None:
            os.kill(os.getpid(), signal.SIGKILL)
    sys.addaudithook(count)
    store = rp.SketchStore.create(f"{folder}/store", rp.load(f"{folder}/empty"), exist_ok=True)
    for t in rng.sample(range(0, 48, 2), 24):
        store.add(x[t : t + 2], (t, 0, 0), key=f"step-{t}")
        if rng.random() < 0.3:
            store.compact()

for doom in [rng.randrange(10, 70) for _ in range(8)] + [10**9]:
    rng.random()
    if not os.fork():
        write(doom)
        os._exit(0)
    assert os.waitstatus_to_exitcode(os.wait()[1]) == (0 if doom == 10**9 else -signal.SIGKILL)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.* have not come")
@pytest.mark.parametrize("kind", ["rows", "tucker"])
def test_four_writers_with_the_same_keys_are_killed_and_retried(kind, tmp_path):
    np.save(tmp_path / "x.npy", X)
    KINDS[kind]().save(tmp_path / "empty")
    writers = [subprocess.Popen([sys.executable, "-c", WRITER, tmp_path, str(seed)]) for seed in range(4)]
    try:
        store = rp.SketchStore.create(tmp_path / "store", KINDS[kind](), exist_ok=True)
        while any(writer.poll() is None for writer in writers):
            before, sketch, after = store.keys(), store.read(), store.keys()
            if before and before == after:  # then that is what was read
                steps = [int(key[5:]) for key in before]
                seen = np.isin(np.arange(48) // 2 * 2, steps)[:, None, None] * X
                whole = KINDS[kind]()
                whole.update(seen[: sketch.length])
                assert relative_error(rebuilt(whole), rebuilt(sketch)) < 1e-7
        assert [writer.returncode for writer in writers] == [0] * 4
    finally:
        for writer in writers:
            writer.kill()
    assert len(store.keys()) == 24
    assert_holds(store, KINDS[kind])
