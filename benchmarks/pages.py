"""Putting what a benchmark finds into its place in the docs."""

import io
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"
_HEADS = {
    "ratios": ("Job", "Peer", "Our time", "Over the peer's", "Target", "Part"),
    "figures": ("What is measured", "Figure", "Target", "Part"),
}
_rows: dict[str, list[tuple[str, ...]]] = {table: [] for table in _HEADS}


def add_row(table: str, *cells: str) -> None:
    """Add a row to a table of the performance page, once the part that is running has ended."""
    print(_line(cells), file=sys.__stdout__, flush=True)
    _rows[table].append(cells)


class _Copy(io.StringIO):
    def write(self, text: str) -> int:
        print(text, end="", file=sys.__stdout__, flush=True)
        return super().write(text)


@contextmanager
def section(name: str, order: list[str]) -> Iterator[None]:
    """Replace this part's rows in the tables, which keep the `order` of the parts.

    If a page has a block for it, from <!-- bench name --> to <!-- end -->, what is printed goes there.
    """
    with redirect_stdout(_Copy()) as copy:
        yield
    _replace(name, lambda _: copy.getvalue())
    for table, head in _HEADS.items():
        new = [_line((*cells, f"`{name}`")) for cells in _rows[table]]
        _rows[table].clear()
        _replace(table, partial(_table, head, new, name, order))


def _table(head: tuple[str, ...], new: list[str], name: str, order: list[str], old: str) -> str:
    def part(line: str) -> str:
        return line.split("`")[-2]

    kept = [line for line in old.strip().splitlines()[2:] if part(line) in order and part(line) != name]
    rows = sorted(kept + new, key=lambda line: order.index(part(line)))
    return "\n".join([_line(head), "|---" * len(head) + "|", *rows])


def _line(cells: tuple[str, ...]) -> str:
    return f"| {' | '.join(cells)} |"


def _replace(name: str, change: Callable[[str], str]) -> None:
    block = re.compile(f"(?<=<!-- bench {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        if found := block.search(text := page.read_text(encoding="utf-8")):
            new = re.sub("\n{3,}", "\n\n", f"\n{change(found[0]).strip()}\n\n")
            page.write_text(text[: found.start()] + new + text[found.end() :], encoding="utf-8")
