"""Showing things to people. For a notebook, an object fills in a `Card`, and only this module writes HTML.

Styles are inline and take their colours from the text, so that a card survives Jupyter's sanitiser and
suits light and dark themes.
"""

import html
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from rich.cells import cell_len

from daskrp._core.checks import byte_size

_MOST_BARS = 60
_FILL = "background-color:#3b82c4"
_FAINT = "opacity:0.7"


class Card(NamedTuple):
    """What there is to say about an object, as plain text and numbers."""

    title: str
    subtitle: str
    facts: Mapping[str, Any]
    caption: str = ""  # of the bars
    bars: Sequence[float] = ()
    logarithmic: bool = False


class Displayed:
    """An object that Jupyter shows as a card. Making one never computes anything lazy."""

    def _card(self) -> Card:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        card = self._card()
        rows = "".join(
            _tag("div", "display:flex", _tag("div", f"flex:0 0 11em;{_FAINT}", text(name)), _value(value))
            for name, value in card.facts.items()
            if value is not None
        )
        head = _tag("b", "margin-right:0.6em", text(card.title)) + _tag("span", _FAINT, text(card.subtitle))
        body = _tag("div", "flex:1 1 22em", rows) + _chart(card)
        return _frame(
            "max-width:54em;padding:0.6em 0.9em;border:1px solid rgba(128,128,128,0.35);border-radius:6px",
            _tag("div", "margin-bottom:0.4em", head),
            _tag("div", "display:flex;flex-wrap:wrap;gap:0.5em 1.5em", body),
        )


def progress_line(message: str, share: float | None) -> str:
    """Return a message, after a bar that is filled to `share`."""
    done = _tag("div", f"height:100%;width:{share or 0:.1%};{_FILL}")
    bar = _tag(
        "div", "width:14em;height:0.6em;margin-right:0.8em;background-color:rgba(128,128,128,0.25)", done
    )
    return _frame(
        "display:flex;align-items:center", "" if share is None else bar, _tag("span", _FAINT, text(message))
    )


def printable(text: object) -> str:
    r"""Spell out the characters that a terminal would obey, since names come from files and other machines.

    >>> print(printable("été\x1b[2J\n"))
    été\x1b[2J\n
    """
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def in_columns(rows: Iterable[Iterable[object]]) -> list[str]:
    """Return the lines of a table for a terminal, where some characters are two cells wide.

    >>> in_columns([("name", "size"), ("東京", 1), ("x", 20)])
    ['name  size', '東京  1', 'x     20']
    """
    cells = [list(map(printable, row)) for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    return [
        "  ".join(cell + " " * (n - cell_len(cell)) for cell, n in zip(row, widths, strict=True)).rstrip()
        for row in cells
    ]


def text(value: Any) -> str:
    """Return `value` as HTML that shows it letter for letter.

    >>> text("<b>")
    '&lt;b&gt;'
    """
    return html.escape(printable(value))


def extent(shape: Iterable[int | None], dims: Iterable[Any] | None = None) -> str:
    """Write a shape, with the names of its axes if it has any.

    >>> extent((None, 3)), extent((12, 3), ("time", "x"))
    ('growing × 3', 'time: 12 × x: 3')
    """
    lengths = ["growing" if length is None else f"{length}" for length in shape]
    return " × ".join(lengths if dims is None else map("{}: {}".format, dims, lengths)) or "scalar"


def array(x: Any) -> str:
    """Describe an array of any kind, or the variables of a Dataset."""
    if hasattr(x, "data_vars"):
        return "; ".join(f"{name} ({array(variable)})" for name, variable in x.data_vars.items())
    lazy = ", lazy" if getattr(x, "chunks", None) else ""
    return f"{extent(x.shape, getattr(x, 'dims', None))}, {x.dtype}, {byte_size(x.nbytes)}{lazy}"


def _tag(name: str, style: str, *inner: str, title: str = "") -> str:
    tip = f' title="{text(title)}"' if title else ""
    return f'<{name} style="{style}"{tip}>{"".join(inner)}</{name}>'


def _frame(style: str, *inner: str) -> str:
    # The classes keep MathJax 2 and 3 from reading a name between dollar signs as a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore" style="line-height:1.5;{style}">{"".join(inner)}</div>'
    )


def _value(value: Any) -> str:
    return _tag("div", "min-width:0;overflow-wrap:anywhere", text(value))


def _chart(card: Card) -> str:
    values = [float(value) for value in card.bars[:_MOST_BARS]]
    if len(values) < 2 or not 0 < max(values) < math.inf:
        return ""
    heights = [value / max(values) for value in values]
    if card.logarithmic:
        decades = 0.5 - math.log10(max(min(filter(None, heights)), 1e-16))
        heights = [max(0, 1 + math.log10(height) / decades) if height else 0 for height in heights]
    bars = (
        _tag(
            "div", f"flex:1;margin-right:1px;min-height:1px;height:{height:.1%};{_FILL}", title=f"{value:.4g}"
        )
        for value, height in zip(values, heights, strict=True)
    )
    which = f", first {_MOST_BARS}" if len(card.bars) > _MOST_BARS else ""
    caption = f"{card.caption}{which}: {values[0]:.3g} to {values[-1]:.3g}{', log scale' * card.logarithmic}"
    return _tag(
        "div",
        "flex:0 0 15em",
        _tag("div", "display:flex;align-items:flex-end;height:5em", *bars),
        _tag("div", f"font-size:0.85em;{_FAINT}", text(caption)),
    )
