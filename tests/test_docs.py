"""The docs cover the API, and every example in them is one that the tests run."""

import re
from pathlib import Path

import pytest

import daskrp as rp
import daskrp.sklearn

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.MULTILINE))
    modules = (rp, rp.plot, daskrp.sklearn)
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert public - listed == {"daskrp.plot"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_python_examples_are_doctests(page):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    assert [block for block in blocks if not block.lstrip().startswith(">>>")] == []
