"""A figure as a file, in the format that its name says."""

import io
from typing import Any

from daskrp.readers.location import Location

SUFFIXES = (".png", ".pdf", ".svg")


def write_figure(figure: Any, target: Location) -> None:
    figure.savefig(drawn := io.BytesIO(), format=target.name.lower().rpartition(".")[2], dpi=150)
    target.fs.pipe_file(target.path, drawn.getvalue())
