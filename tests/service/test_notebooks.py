"""The notebooks against a real scheduler, and what a real kernel shows while it works.

Each executed notebook is left in build/notebooks, as a web page.
"""

import os
from html import escape

import nbformat
import pytest
from nbclient import NotebookClient
from nbconvert import HTMLExporter

from tests.service.deployments import ROOT, environment, local

NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
# What each story rests on. It runs as one more cell.
CLAIMS = {
    "1": "box.to_series().corr(first.to_series()) > 0.98 and 0.6 < p.explained_variance_ratio[0] < 0.7",
    "2": "height.nbytes > 1.4 * memory and abs((last - rebuilt).std() * 48**0.5 - 1) < 0.05",
    "3": "len(store.keys()) == 32 and t.error < 0.01 and error < 0.03",
    "4": "all(np.mean(found == scene) > 0.98 for found in rows.values())",
    "5": "wrong.mean() < 0.08 and len(pickle.dumps(features)) < 1000",
    "6": "all(edges.source[:4].str[1:] == edges.target[:4].str[1:])",
}


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The environment in which a Client finds the cluster: the user's own, or else one with TLS."""
    if "DASK_SCHEDULER_ADDRESS" in os.environ:
        yield dict(os.environ)
        return
    state = tmp_path_factory.mktemp("cluster")
    with local(state, "--workers=2", "--threads=1", "--memory-limit=750MB"):
        yield environment(DASK_CONFIG=state / "client.yaml")


class Kernel(NotebookClient):
    """Keeps every state of an output that is redrawn."""

    def run(self, env):
        self.drawn = []
        self.resources = {"metadata": {"path": ROOT / "notebooks"}}
        self.execute(env=env)
        return self

    def process_message(self, msg, cell, cell_index):
        if msg["msg_type"].endswith("display_data"):
            self.drawn.append(msg["content"]["data"])
        return super().process_message(msg, cell, cell_index)


def run_cells(env, *sources, **options):
    start = "import dask, dask.array as da, numpy as np, daskrp as rp"
    data = "x = da.random.default_rng(0).random((6000, 100), chunks=(1000, 100))"
    cells = map(nbformat.v4.new_code_cell, (f"{start}\n{data}", *sources))
    return Kernel(nbformat.v4.new_notebook(cells=list(cells)), **options).run(env)


@pytest.mark.timeout(900)
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_its_story_holds(path, cluster):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "clear the outputs before committing"
    notebook.cells.append(nbformat.v4.new_code_cell(f"assert {CLAIMS[path.name[0]]}"))
    # The first one starts a cluster of its own, as it does for a newcomer.
    Kernel(notebook).run(environment() if path == NOTEBOOKS[0] and "DASK_CONFIG" in cluster else cluster)
    notebook.cells.pop()

    (ROOT / "build/notebooks").mkdir(parents=True, exist_ok=True)
    page, _ = HTMLExporter().from_notebook_node(notebook)
    (ROOT / f"build/notebooks/{path.stem}.html").write_text(page, encoding="utf-8")
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert any("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.parametrize("connect", ["", "import distributed; client = distributed.Client()"])
def test_progress_is_one_line_that_follows_the_passes(connect, cluster):
    kernel = run_cells(
        cluster if connect else environment(),
        connect,
        "r = rp.svd(x, 5, passes=3, route='alternating')",
        "with dask.config.set({'daskrp.progress': False}): rp.svd(x, 5)",
        "_ = rp.svd(np.eye(9), 2)",
    )
    (line,), off, small = (cell.outputs for cell in kernel.nb.cells[2:])
    assert line.data["text/plain"].startswith("daskrp: 3 passes in ")
    assert off == small == []
    texts = [data["text/plain"] for data in kernel.drawn]
    assert texts[0].startswith("daskrp: pass 1: sketch, 0 of ")
    assert any(", 1 of " in text for text in texts)
    assert all(escape(data["text/plain"]) in data["text/html"] for data in kernel.drawn)


def test_a_loop_does_not_flood_and_a_failure_ends_the_bar():
    kernel = run_cells(
        environment(),
        "import time; start = time.monotonic()\n"
        "for _ in range(30): rp.svd(x[:, :5], 2, passes=1)\n"
        "print(time.monotonic() - start)",
        "rp.svd(x * np.nan, 2)",
        allow_errors=True,
    )
    (line, seconds), (stopped, error) = (cell.outputs for cell in kernel.nb.cells[1:])
    assert line.data["text/plain"].startswith("daskrp: 30 passes")
    assert len(kernel.drawn) < 2 * (13 + 10 * float(seconds.text))
    assert (stopped.data["text/plain"], error.ename) == ("daskrp: stopped in pass 1", "GapError")


def test_an_interrupt_as_the_bar_appears_leaves_one_line():
    source = """
import signal
publisher = get_ipython().display_pub
def publish_once(*arguments, **options):
    del publisher.publish
    publisher.publish(*arguments, **options)
    signal.raise_signal(signal.SIGINT)
publisher.publish = publish_once
rp.svd(x, 2)
"""
    line, error = run_cells(environment(), source, allow_errors=True).nb.cells[1].outputs
    assert (line.data["text/plain"], error.ename) == ("daskrp: stopped in pass 1", "KeyboardInterrupt")
