"""What a notebook shows of each object. Progress needs a real kernel, and is tested in tests/service."""

from html.parser import HTMLParser

import dask
import numpy as np
import pytest
import xarray as xr

import daskrp as rp
from tests.storage.examples import objects
from tests.support import gaussian

HOSTILE = "<script>alert(1)</script>\"'&amp; $x$"


class Page(HTMLParser):
    def __init__(self, thing):
        super().__init__()
        self.text, self.tags, self.tips, self.depth = "", set(), [], 0
        self.feed(thing._repr_html_())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.tips += [float(value) for name, value in attrs if name == "title"]
        self.depth += 1

    def handle_endtag(self, tag):
        self.depth -= 1

    def handle_data(self, data):
        self.text += data + "|"


def test_all_that_can_be_saved_has_a_card():
    for name, thing in objects().items():
        page = Page(thing)
        assert (page.depth, page.tags) == (0, {"div", "b", "span"}), name


def test_a_card_shows_the_figures():
    page = Page(rp.svd(np.diag([4.0, 3.0, 0.5]), 2))
    assert page.tips == [4, 3]
    assert "relative error|0.0995|" in page.text
    assert "vt|2 × 3, float64, 48 B|" in page.text
    assert Page(rp.svd(np.zeros((3, 3)), 2)).tips == []


def test_names_stay_text_and_nothing_is_computed():
    x = xr.DataArray(gaussian((9, 4, 5)), dims=("time", HOSTILE, "x"), name=HOSTILE * 2).chunk(time=4)
    sketch = rp.MatrixSketch((None, 4, 5), 2)
    sketch.append(x)
    things = [rp.svd(x, 2), rp.pca(x, 2), rp.pca(x.to_dataset(), 2), rp.tucker(x, 2), sketch]
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("a card computed something")):
        for page in map(Page, things):
            assert HOSTILE in page.text
            assert "script" not in page.tags


def test_a_plan_shows_what_it_prints():
    plan = rp.plan(rp.svd, np.ones((300, 200)), 5)
    for line in repr(plan).splitlines()[1:]:
        assert f"{line[:20].strip()}|{line[21:]}|" in Page(plan).text
