"""Data that changes between passes is refused, and a result that cannot be right is never called sound."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
import scipy.sparse

import daskrp as rp
from daskrp.engine.progress import Tally
from tests.support import Counted, gaussian, singular_values, svd_error

pytestmark = pytest.mark.usefixtures("uncached")

X = gaussian((400, 300), dtype="f4") * np.float32(0.95) ** np.arange(300, dtype="f4")
CALLS = {
    "krylov": partial(rp.svd, rank=5, route="krylov"),
    "gram": partial(rp.svd, rank=5, route="gram"),
    "masked": partial(rp.svd, rank=5, route="alternating", missing="mask"),
    "pca": partial(rp.pca, rank=5, route="krylov"),
    "standardized": partial(rp.pca, rank=5, route="gram", standardize=True),
    "tucker": partial(rp.tucker, ranks=5),
    "averaged": partial(rp.averaged_range, map_or_k=5),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


class Changing(Counted):
    """Chunk (1, 1) goes through `change` from its second read on."""

    def __init__(self, values, change):
        self.change = change
        super().__init__(values, (100, 150))

    def __getitem__(self, box):
        chunk, start = super().__getitem__(box), tuple(span.start for span in box)
        return self.change(chunk.copy()) if start == (100, 150) and self.reads[start] > 1 else chunk


def one_entry(value):
    def change(chunk):
        chunk[7, 9] = value
        return chunk

    return change


CHANGES = {"doubled": lambda x: 2 * x, "negated": np.negative, "reversed": np.flipud, "one": one_entry(1)}


@every_call
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
@pytest.mark.usefixtures("sketched_tucker")
def test_the_chunk_that_changed_is_named(call, change):
    with pytest.raises(ValueError, match=r"changed between passes, in chunk \(1, 1\)"):
        call(Changing(X, change).lazy)


@every_call
@pytest.mark.parametrize(("value", "message"), [(np.nan, r"missing values \(NaN\)"), (np.inf, "infinite")])
@pytest.mark.usefixtures("sketched_tucker")
def test_a_bad_value_that_comes_late(call, value, message):
    with pytest.raises(ValueError, match=message) as caught:
        call(Changing(X, one_entry(value)).lazy)
    assert "chunk (1, 1)" in str(caught.value)


@pytest.mark.parametrize("kind", ["complex", "integer", "sparse", "huge", "land"])
def test_other_kinds_of_values(kind):
    x = {"complex": 1j * X, "integer": (100 * X[:, ::-1]).astype("i2"), "huge": np.float32(1e30) * X}.get(
        kind, X
    )
    x = Changing(np.where(np.arange(300) % 7, x, np.nan) if kind == "land" else x, np.flipud).lazy
    with pytest.raises(ValueError, match=r"changed between passes, in chunk \(1, 1\)"):
        rp.pca(x.map_blocks(scipy.sparse.csr_array) if kind == "sparse" else x, 5, route="krylov")


def test_other_rounding_is_no_change():
    x = Changing(X, lambda chunk: np.nextafter(chunk, np.float32(np.inf)))
    np.testing.assert_allclose(CALLS["krylov"](x.lazy).s, singular_values(X)[:5], rtol=1e-3)


def test_unseeded_noise_on_a_cluster(client):
    x = da.from_array(X, (100, -1)).map_blocks(lambda x: x + np.random.default_rng().random(x.shape, "f4"))
    with pytest.raises(ValueError, match=r"changed between passes, in chunk \(0, 0\).*set a seed"):
        CALLS["krylov"](x)


@pytest.fixture
def before_the_second_pass(monkeypatch):
    actions, start = [], Tally.start

    def starting(number, *arguments):
        for action in actions * (number == 2):
            action()
        return start(number, *arguments)

    monkeypatch.setattr(Tally, "start", starting)
    return actions.append


def test_a_file_that_is_written_under_its_memory_map(tmp_path, before_the_second_pass):
    np.save(tmp_path / "x.npy", X)
    before_the_second_pass(lambda: np.load(tmp_path / "x.npy", mmap_mode="r+")[5].fill(3))
    with pytest.raises(ValueError, match="changed between passes, in the block"):
        CALLS["krylov"](np.load(tmp_path / "x.npy", mmap_mode="r"))


@pytest.mark.parametrize("name", ["krylov", "gram", "pca", "tucker"])
def test_more_than_the_whole_is_not_sound(name, before_the_second_pass):
    x = X.astype(float)  # in memory, where nothing is compared
    before_the_second_pass(lambda: np.multiply(x, 3, out=x))
    with pytest.warns(rp.AccuracyWarning, match="cannot be right"):
        assert not CALLS[name](x, passes=4).converged


def test_the_error_of_a_sketch_of_rows_is_never_above_one():
    for seed in range(10):
        x, sketch = gaussian((300, 2000), seed), rp.MatrixSketch((None, 2000), 1, seed=seed)
        sketch.append(x)
        assert sketch.svd().error == pytest.approx(svd_error(x, sketch.svd()), rel=1e-9)


def test_a_mean_that_swamps_a_sketch_of_rows_says_so():
    sketch = rp.MatrixSketch((None, 30), 1)
    sketch.append(1e8 + gaussian((200, 30)))
    with pytest.warns(rp.AccuracyWarning, match="times the variation"):
        sketch.pca()
