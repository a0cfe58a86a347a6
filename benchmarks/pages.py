"""Putting what a benchmark prints into its place in the docs."""

import io
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


class _Copy(io.StringIO):
    def write(self, text: str) -> int:
        print(text, end="", file=sys.__stdout__, flush=True)
        return super().write(text)


@contextmanager
def section(name: str) -> Iterator[None]:
    """Let what is printed replace the text between <!-- bench name --> and <!-- end -->."""
    block = re.compile(f"(?<=<!-- bench {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    (page,) = (page for page in DOCS.glob("*.md") if block.search(page.read_text(encoding="utf-8")))
    with redirect_stdout(_Copy()) as copy:
        yield
    printed = re.sub("\n{3,}", "\n\n", f"\n{copy.getvalue().strip()}\n\n")
    text = block.sub(lambda _: printed, page.read_text(encoding="utf-8"), count=1)
    page.write_text(text, encoding="utf-8")
