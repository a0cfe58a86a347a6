"""`SketchStore`: each key counts once, whatever happens to the writers."""

import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import dask.array as da
import fsspec
import numpy as np
import pytest
import xarray as xr
from fsspec.implementations.dirfs import DirFileSystem

import daskrp as rp
from tests.support import Counted, low_rank_tensor, relative_error

X = low_rank_tensor((48, 9, 8), (3, 3, 3), 0.05)
KINDS = {
    "rows": partial(rp.MatrixSketch, (None, 9, 8), 3),
    "linear": partial(rp.MatrixSketch, X.shape, 3),
    "tucker": partial(rp.TuckerSketch, X.shape, 3),
}
every_kind = pytest.mark.parametrize("make", KINDS.values(), ids=KINDS)


def rebuilt(sketch):
    return (sketch.svd() if isinstance(sketch, rp.MatrixSketch) else sketch.tucker()).reconstruct()


def assert_holds(store, make, x=X):
    whole = make()
    whole.update(x)
    assert relative_error(rebuilt(whole), rebuilt(store.read())) < 1e-7


def add(store, t, steps=4, x=X):
    return store.add(x[t : t + steps], (t, 0, 0), key=f"step-{t}")


@pytest.fixture(params=["local", "memory", "without atomic writes"])
def url(request, tmp_path):
    if request.param == "without atomic writes":
        plain = type("Plain", (DirFileSystem,), {"async_impl": False, "protocol": "plain"})
        fsspec.register_implementation("plain", partial_class(plain, tmp_path), clobber=True)
        return "plain://store"
    return tmp_path / "store" if request.param == "local" else f"memory://{tmp_path}"


def partial_class(base, folder):
    class Rooted(base):
        cachable = False

        def __init__(self):
            super().__init__(str(folder), fsspec.filesystem("file"))

    return Rooted


@every_kind
def test_each_key_counts_once_before_and_after_compaction(make, url):
    store = rp.SketchStore.create(url, make())
    assert (store.keys(), store.read().length) == ([], 0)
    store.compact()
    for t in (20, 0, 44, 4, 8, 12, 16, 24, 28, 32, 36, 40):
        assert add(store, t)
        if t % 12 == 8:
            rp.SketchStore(url).compact()
        assert not add(rp.SketchStore(url), t, x=da.from_array(X * (1 + 1e-13), chunks=3))
    assert store.keys() == sorted(f"step-{t}" for t in range(0, 48, 4))
    assert ("step-4" in store, "step-5" in store) == (True, False)
    assert_holds(store, make)
    assert relative_error(rebuilt(rp.load(url)), rebuilt(store.read())) < 1e-12


@every_kind
@pytest.mark.parametrize("compacted", [False, True])
def test_other_content_under_a_known_key_is_refused(make, compacted, tmp_path):
    store, x = rp.SketchStore.create(tmp_path, make()), X + 288
    store.add(x[:24], key="a")
    if compacted:
        store.compact()
    nudged = x[:24].copy()
    nudged[3, 2, 1] += 0.01
    for block, t in [(nudged, 0), (-x[:24], 0), (x[:24][::-1], 0), (x[:24], 24), (x[:23], 0)]:
        with pytest.raises(ValueError, match="'a' is already in the store with other content"):
            store.add(block, (t, 0, 0), key="a")
    assert not store.add(x[:24].astype("f4"), key="a")
    assert_holds(store, make, x[:24])


def test_a_key_is_text_and_never_a_path(tmp_path):
    store = rp.SketchStore.create(tmp_path / "a" / "store", KINDS["linear"]())
    keys = ["../../out", "/etc/x", "a", "A", "é", "e\u0301", "*", "x" * 5000, "nul\0", "\ud800", "."]
    for key in keys:
        assert store.add(X / len(keys), key=key, overlap="add")
    assert store.keys() == sorted(keys)
    store.compact()
    assert store.keys() == sorted(keys)
    assert [path.name for path in tmp_path.glob("*/*")] == ["store"]
    assert len([path for path in tmp_path.rglob("*") if path.is_file()]) == 3
    assert_holds(store, KINDS["linear"])
    for key, error in ((17, TypeError), (None, TypeError), ("", ValueError)):
        with pytest.raises(error, match="step-17"):
            store.add(X, key=key)


def test_bad_parts_are_refused_and_change_nothing(air, tmp_path):
    x = air[:20, :9, :8]
    store = rp.SketchStore.create(tmp_path, KINDS["rows"]())
    store.add(x[:10], key="first")
    for part, offset, message in [
        (x[10:].where(x[10:] < 0), (10, 0, 0), "NaN"),
        (x[10:], (10, 1, 0), "outside"),
        (x[10:].values, (5, 0, 0), "already in the sketch"),
        (x[10:].sortby("latitude", ascending=False), (10, 0, 0), "'latitude' differs"),
        (KINDS["rows"](seed=1), None, "differ in seed"),
        (KINDS["tucker"](), None, "differ in kind"),
    ]:
        with pytest.raises(ValueError, match=message):
            rp.SketchStore(tmp_path).add(part, offset, key="second")
    assert store.keys() == ["first"]
    rest = KINDS["rows"]()
    rest.update(x[10:], (10, 0, 0))
    store.add(rest, key="second")
    xr.testing.assert_identical(rebuilt(store.read()).time.variable, x.time.variable)


def test_a_contradiction_that_slipped_in_is_named_and_can_be_discarded(tmp_path):
    store, other = (rp.SketchStore.create(tmp_path / name, KINDS["rows"]()) for name in "ab")
    store.add(X, key="right")
    other.add(X[:3], key="wrong")
    shutil.copytree(tmp_path / "b/parts", tmp_path / "a/parts", dirs_exist_ok=True)
    for attempt in (store.read, store.compact):
        with pytest.raises(ValueError, match=r"(right|wrong)' contradicts the part '(right|wrong)'.*discard"):
            attempt()
    store.discard("wrong")
    store.compact()
    assert_holds(store, KINDS["rows"])
    for key, message in (("right", "has been compacted"), ("typo", "no part 'typo'")):
        with pytest.raises(ValueError, match=message):
            store.discard(key)


def test_creating_and_opening(tmp_path):
    start = KINDS["linear"]()
    start.update(X[:24])
    store = rp.SketchStore.create(tmp_path / "s", start)
    add(pickle.loads(pickle.dumps(store)), 24, 24)
    assert_holds(rp.SketchStore.create(tmp_path / "s", start, exist_ok=True), KINDS["linear"])
    for attempt, error, message in [
        (partial(rp.SketchStore.create, tmp_path / "s", start), FileExistsError, "exist_ok"),
        (partial(rp.SketchStore.create, tmp_path / "s", 2 * start, exist_ok=True), ValueError, "other data"),
        (
            partial(rp.SketchStore.create, tmp_path / "s", KINDS["rows"](), exist_ok=True),
            ValueError,
            "differ",
        ),
        (
            partial(rp.SketchStore.create, tmp_path, start, exist_ok=True),
            FileExistsError,
            "not a sketch store",
        ),
        (partial(start.save, tmp_path / "s"), FileExistsError, "left as it is"),
        (partial(rp.SketchStore, tmp_path), ValueError, "no sketch store"),
        (partial(rp.SketchStore, tmp_path / "absent"), FileNotFoundError, "no sketch store"),
    ]:
        with pytest.raises(error, match=message):
            attempt()


def test_damage_is_detected(tmp_path):
    store = rp.SketchStore.create(tmp_path, KINDS["linear"]())
    add(store, 0)
    store.compact()
    add(store, 4)
    for path in tmp_path.rglob("*.zip"):
        data = path.read_bytes()
        flipped = (
            data.replace(b"sum_y", b"sum_q") if path.name != "start.zip" else data.replace(b"ank", b"ink")
        )
        for changed in (b"", data[: len(data) // 2], data[:-1], flipped):
            path.write_bytes(changed)
            with pytest.raises(ValueError, match="damaged"):
                rp.load(tmp_path)
        path.unlink()
        if path.parent.name == "parts":  # a part that is gone is one that has yet to be added
            assert store.keys() == ["step-0"]
        else:
            with pytest.raises(ValueError, match="missing"):
                rp.load(tmp_path)
        path.write_bytes(data)
    shutil.copy(next(tmp_path.glob("parts/*")), tmp_path / "parts/copy.zip")
    with pytest.raises(ValueError, match="count twice"):
        store.read()


def test_compactions_that_overlap_lose_nothing(tmp_path):
    """One compaction sums {0, 4} and is slow to write; another sums {0, 8}, and removes those parts."""
    slow, store = (rp.SketchStore.create(tmp_path / name, KINDS["linear"]()) for name in ("slow", "store"))
    for each, second in ((slow, 4), (store, 8)):
        add(each, 0)
        add(each, second)
        each.compact()
    add(store, 4)
    shutil.copytree(tmp_path / "slow/totals", tmp_path / "store/totals", dirs_exist_ok=True)
    store._files.prune()
    assert_holds(store, KINDS["linear"], X[:12])
    store.compact()
    assert_holds(store, KINDS["linear"], X[:12])
    assert len(list(tmp_path.glob("store/*/*"))) == 1


def test_of_rivals_for_one_key_exactly_one_wins(tmp_path):
    store = rp.SketchStore.create(tmp_path, KINDS["linear"]())

    def rival(factor):
        try:
            return factor * rp.SketchStore(tmp_path).add(factor * X, key="k")
        except ValueError:
            return 0

    with ThreadPoolExecutor(6) as pool:
        (winner,) = filter(None, pool.map(rival, range(1, 7)))
    assert_holds(store, KINDS["linear"], winner * X)


@every_kind
def test_a_sweep_resumes_where_it_failed(make, tmp_path):
    x, failing = Counted(X.copy(), (3, 5, 8)), X.copy()
    failing[30, 7, 0] = np.nan
    labelled = partial(xr.DataArray, coords={"t": np.arange(48), "y": np.arange(9)}, dims=("t", "y", "x"))
    store = rp.SketchStore.create(tmp_path, make())
    with pytest.raises(ValueError, match=r"part 'run\[30:33, .*NaN.*'t': 0, 'y': 7"):
        store.sweep(labelled(da.from_array(failing, chunks=(3, 5, 8))), key="run")
    store.compact()
    added = store.sweep(labelled(x.lazy), key="run")
    assert added[0].startswith("run[30:33, ")
    assert (min(x.reads)[0], x.most) == (30, 1)
    assert (store.sweep(x.lazy, key="run"), x.most) == ([], 1)
    assert_holds(store, make)
    assert list(rebuilt(store.read()).t) == list(range(48))
    assert store.sweep(x.lazy.rechunk(7), key="run", part_size="1kB") == []
    with pytest.raises(ValueError, match=r"'run' stands for .*\(48, 9, 8\).*\(20, 9, 8\)"):
        store.sweep(x.lazy[:20], key="run")


def test_sweeps_and_parts_do_not_share_a_key(tmp_path):
    store = rp.SketchStore.create(tmp_path, KINDS["linear"]())
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda rows: store.sweep(da.from_array(X / 2, rows), key="sweep"), (5, 7, 16)))
    store.add(X / 2, key="part", overlap="add")
    for attempt in (partial(store.add, X, key="sweep"), partial(store.sweep, X, key="part")):
        with pytest.raises(ValueError, match=r"give .*key"):
            attempt()
    assert_holds(store, KINDS["linear"])


def test_steps_that_never_came_are_noticed(tmp_path):
    store = rp.SketchStore.create(tmp_path, KINDS["rows"]())
    with pytest.raises(ValueError, match="give its offset"):
        store.add(X[0], key="where")
    for t in (0, 8):
        add(store, t)
    with pytest.warns(UserWarning, match="4 of the 12 samples, from number 4 on"):
        store.read().svd()


def test_workers_add_to_a_store(client, tmp_path):
    store = rp.SketchStore.create(tmp_path, KINDS["rows"]())
    jobs = client.map(add, [store] * 12, [*range(0, 24, 4)] * 2, pure=False)
    assert sum(client.gather(jobs)) == 6
    assert len(store.sweep(da.from_array(X[24:], chunks=6), (24, 0, 0), key="rest", part_size="7kB")) == 2
    assert_holds(store, KINDS["rows"])


@pytest.mark.parametrize("method", ["add", "sweep"])
def test_a_single_step_needs_an_offset(tmp_path, method):
    store = rp.SketchStore.create(tmp_path / "steps", rp.TuckerSketch((None, 3, 3), 1))
    with pytest.raises(ValueError, match="where a step belongs"):
        getattr(store, method)(np.eye(3), key="a")
    assert getattr(store, method)(np.eye(3), (4, 0, 0), key="a")
    assert store.read().length == 5
