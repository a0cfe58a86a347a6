"""What Dask's dashboard makes of the keys of our tasks."""

import re

import dask
import dask.array as da
import pytest
from dask.utils import key_split

import daskrp as rp
from daskrp.engine.names import unique
from tests.support import gaussian

X = da.from_array(gaussian((600, 20, 40)), chunks=(200, 10, 40))
LONG = da.from_array(gaussian((40_000, 12)), chunks=(10_000, 12))


def shown(call):
    """Return the prefixes of all tasks that `call` computes."""
    prefixes = set()

    def get(graph, keys, **options):
        graph = graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph
        prefixes.update(map(key_split, graph))
        return dask.get(graph, keys)

    with dask.config.set(scheduler=get):
        call()
    return prefixes - {"finalize-hlgfinalizecompute", "finalize", "array"}  # which are Dask's own


@pytest.mark.parametrize(
    ("method", "steps", "call"),
    [
        ("svd", "sketch multiply read operand sum", lambda: rp.svd(X, 3, route="alternating", passes=2)),
        (
            "svd",
            "gram multiply multiply-tall multiply-small term inner coefficients read operand sum",
            lambda: rp.svd(LONG, 10, memory="10MB", route="gram"),
        ),
        ("pca", "sketch multiply read operand sum", lambda: rp.pca(X, 3, route="alternating", passes=2)),
        ("tucker", "sketch Compress read operand sum", lambda: rp.tucker(X, 3, passes=2)),
        ("update", "sketch sum", lambda: rp.MatrixSketch(X.shape, 3).update(X)),
        ("append", "sketch sum", lambda: rp.TuckerSketch(X.shape, 3).append(X)),
    ],
)
@pytest.mark.usefixtures("sketched_tucker")
def test_a_pass_shows_its_method_and_step(method, steps, call):
    assert shown(call) == {f"daskrp-{method}-{step}" for step in steps.split()}


@pytest.mark.parametrize(
    ("method", "lazy"),
    [
        ("project", lambda: rp.project(X, 3)),
        ("project", lambda: rp.project(X, 3, missing="mask")),
        ("embed", lambda: rp.embed(X, 4, kernel="gaussian")),
        ("transform", lambda: rp.pca(X, 2, passes=1).transform(X)),
        ("reconstruct", lambda: rp.tucker(X, 2, passes=2).reconstruct()),
    ],
)
def test_a_lazy_result_shows_its_method_although_dask_fuses_its_tasks(method, lazy):
    prefixes = shown(lazy().compute)
    assert prefixes
    assert all(re.match(f"(array-)?daskrp-{method}", prefix) for prefix in prefixes), prefixes
    assert max(map(len, prefixes)) < 80  # at 115, Dask would cut the token off a key


@pytest.mark.parametrize(
    ("label", "expected"),
    [("sum", "sum"), ("features", "Features"), ("multiply", "multiply"), ("q_0, batch 2", "q-batch")],
)
def test_all_of_a_label_is_shown_and_nothing_of_the_token(label, expected):
    names = {unique(label) for _ in range(2000)}
    assert len(names) == 2000
    assert {key_split((name, 0)) for name in names} == {f"daskrp-{expected}"}
