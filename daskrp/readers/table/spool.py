"""Keeping a table's numbers, so that its text is parsed only once however many passes follow."""

import atexit
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from daskrp.readers.location import Location
from daskrp.readers.stored import BadFile, Box, Raw, Stored, c_strides, held

MEMORY_BYTES = 2**24  # what is no larger stays in memory, and travels to a cluster with the tasks
_DOUBLE = np.dtype(float)


def joined(blocks: Iterable[Any], dims: tuple[str, ...], stack: ExitStack) -> Stored:
    """Join blocks of rows, in memory or else in a temporary file.

    That lasts until `stack` is closed or the process ends: a cluster may read it after the array is gone.
    """
    waiting, file, shape = [], None, (0, 0)
    for block in blocks:
        waiting.append(block)
        shape = shape[0] + len(block), block.shape[1]
        if shape[0] * shape[1] * _DOUBLE.itemsize > MEMORY_BYTES:
            try:
                if file is None:
                    folder = tempfile.TemporaryDirectory(prefix="daskrp-")
                    atexit.register(stack.callback(folder.cleanup))
                    file = f"{folder.name}/table"
                with open(file, "ab") as opened:
                    opened.writelines(each.tobytes() for each in waiting)
            except OSError as error:
                raise BadFile(
                    f"the table's numbers cannot be kept in {tempfile.gettempdir()}: {error.strerror}; "
                    "set TMPDIR to another directory"
                ) from error
            waiting.clear()
    if file is None:
        return held(np.concatenate(waiting), dims)
    raw = Raw(Location.named(file), 0, c_strides(shape, _DOUBLE.itemsize), _DOUBLE)
    return Stored(partial(_read, raw), shape, _DOUBLE, dims)


def _read(raw: Raw, box: Box) -> Any:
    try:
        return raw(box)
    except FileNotFoundError as error:
        raise BadFile(
            f"a worker cannot see {raw.location}, which holds the table's numbers; set TMPDIR to a directory "
            "that the cluster shares"
        ) from error
