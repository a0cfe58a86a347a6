"""CSV, TSV and their kin: rows are time steps, and columns are channels.

Text has no index, so unlike the other readers this one reads all values when the file is opened.
"""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from daskrp.readers.location import Location
from daskrp.readers.stored import Contents, held
from daskrp.readers.table.body import Body
from daskrp.readers.table.checks import ValueChecks
from daskrp.readers.table.columns import find_columns
from daskrp.readers.table.layout import find_layout
from daskrp.readers.table.spool import joined
from daskrp.readers.table.text import Block, Line, Settings, Text

FORMAT = "table"

# The layout is told from this many lines, or from fewer if they are long.
_HEAD_LINES, _HEAD_CHARACTERS, _FEWEST_LINES = 300, 2**16, 20


def read(location: Location, settings: Settings) -> Contents:
    """Return the table as the variable "data" along "time" and "channel"."""
    text = Text(location, settings)
    with ExitStack() as kept, ExitStack() as opened:
        head, blocks = _head(text.blocks(opened))
        layout = find_layout(text, head)
        columns = find_columns(text, layout)
        names = [columns.names[n] for n in columns.channels]
        body, checks = Body(text, layout, columns), ValueChecks(text, names)

        def checked() -> Iterator[Any]:
            for values, numbers in body.values(blocks):
                checks.add(values, numbers)
                yield values

        arrays = {"data": joined(checked(), ("time", "channel"), kept)}
        if body.times:
            arrays["time"] = held(body.times.finish(), ("time",), body.times.attrs)
        arrays["channel"] = held(np.array(names), ("channel",))
        checks.finish()
        attrs = {
            "delimiter": repr(layout.notation.delimiter),
            "decimal": repr(layout.notation.decimal),
            "header": layout.names is not None,
            "time_column": [columns.names[n] for n in columns.time],
            "channels": names,
            "left_out": [columns.names[n] for n in columns.unused],
        }
        return Contents(FORMAT, attrs, arrays, [kept.pop_all()])


def _head(blocks: Iterator[Block]) -> tuple[list[Line], Iterator[Block]]:
    """Return the first lines, and all the blocks again."""
    head, seen, count, size = [], [], 0, 0
    for block in blocks:
        seen.append(block)
        for line in block.lines():
            head.append(line)
            if not line.is_comment and not line.is_blank:
                count, size = count + 1, size + len(line.text)
            if count == _HEAD_LINES or (count >= _FEWEST_LINES and size > _HEAD_CHARACTERS):
                return head, itertools.chain(seen, blocks)
    return head, iter(seen)
